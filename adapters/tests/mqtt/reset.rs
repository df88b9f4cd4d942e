//! Reset and close remove all that is the run's own, and nothing else.

use std::fs;

use nix::sys::signal::Signal;
use rumqttc::{AsyncClient, Event, EventLoop, MqttOptions, Packet, QoS};

use crate::fixtures::{Mosquitto, varied_inputs};

const LEAVES_SESSION_AND_RETAINED: &str =
    "c1_resume c1_subscribe2 c1_drop c2_connect_kept_will c2_heat c2_publish_retained c2_drop";

/// Somebody else on the broker, with rumqttc's own client.
struct OtherClient(AsyncClient, EventLoop);

impl OtherClient {
    fn new(broker: &Mosquitto) -> Self {
        let (client, events) = AsyncClient::new(MqttOptions::new("c1", "127.0.0.1", broker.port), 10);
        Self(client, events)
    }

    /// The topics of all retained messages. Panics if the connection was ever closed.
    async fn retained_topics(&mut self) -> Vec<String> {
        self.0.subscribe("#", QoS::AtMostOnce).await.unwrap();
        self.0.unsubscribe("#").await.unwrap();
        let mut topics = Vec::new();
        loop {
            match self.1.poll().await.unwrap() {
                Event::Incoming(Packet::Publish(message)) => topics.push(message.topic),
                Event::Incoming(Packet::UnsubAck(_)) => return topics,
                _ => {}
            }
        }
    }
}

#[tokio::test]
async fn retained_messages_and_sessions_do_not_outlive_a_trace() {
    let broker = Mosquitto::start(&[]);
    for version in ["3.1.1", "5"] {
        let mut target = broker.target(&format!("version = '{version}'\n{}", varied_inputs()));
        for earlier_trace in [LEAVES_SESSION_AND_RETAINED, "c1_resume c1_subscribe2 c2_connect_kept_will"] {
            for (inputs, expected) in [("c1_resume", "c1_connack"), ("c1_connect c1_subscribe", "c1_suback")]
            {
                target.play(earlier_trace).await;
                target.check(&[(inputs, expected)]).await;
            }
        }
    }
}

#[tokio::test]
async fn other_clients_and_runs_are_neither_seen_nor_touched() {
    let broker = Mosquitto::start(&[]);
    let mut other_client = OtherClient::new(&broker);
    other_client.0.publish("probbbc/data", QoS::AtMostOnce, true, "mine").await.unwrap();
    assert_eq!(other_client.retained_topics().await, ["probbbc/data"]);

    let (mut one, mut other) = (broker.target(&varied_inputs()), broker.target(&varied_inputs()));
    other.check(&[("c1_connect c1_subscribe", "c1_suback")]).await;
    one.play(LEAVES_SESSION_AND_RETAINED).await;
    assert_eq!(other_client.retained_topics().await.len(), 4);
    assert_eq!(other.step("c2_publish").await, "c1_online c1_subscribed c2_not_connected");

    one.device.close().await;
    assert_eq!(other_client.retained_topics().await, ["probbbc/data"]);
}

#[tokio::test]
async fn a_message_retained_by_raw_bytes_is_cleared_too() {
    let broker = Mosquitto::start(&[]);
    let mut other_client = OtherClient::new(&broker);
    let mut target = broker.target(
        "inputs = ['c1_connect', { name = 'x', client = 'c1', action = 'raw', hex = '31 04 0001 61 62' }]",
    );
    target.play("c1_connect x").await;
    assert_eq!(other_client.retained_topics().await, ["a"]);
    target.play("").await;
    assert!(other_client.retained_topics().await.is_empty());
}

#[tokio::test]
async fn nothing_of_the_run_stays_in_the_brokers_database_even_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let database = folder.path().join("mosquitto.db");
    let mentions_the_run = || String::from_utf8_lossy(&fs::read(&database).unwrap()).contains("probbbc");
    let location = format!("persistence_location {}/", folder.path().display());
    let mut broker = Mosquitto::start(&["persistence true", &location]);
    let mut target = broker.target(&varied_inputs());

    target.play(LEAVES_SESSION_AND_RETAINED).await;
    broker.end(Signal::SIGTERM);
    assert!(mentions_the_run());
    broker.start_again();
    target.play("").await;
    // This brings back what the reset has just cleared.
    broker.end(Signal::SIGKILL);
    broker.start_again();
    target.check(&[("c1_resume c1_subscribe", "c1_suback")]).await;

    target.play(LEAVES_SESSION_AND_RETAINED).await;
    target.device.close().await;
    broker.end(Signal::SIGTERM);
    assert!(!mentions_the_run());
}
