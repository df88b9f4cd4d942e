//! Faults that real brokers have had, each put in front of a Mosquitto by a relay.

use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::fixtures::{Mosquitto, TestTarget};

const CONNECT: u8 = 0x10;
const SUBSCRIBE: u8 = 0x82;
const UNSUBSCRIBE: u8 = 0xa2;
const DISCONNECT: u8 = 0xe0;
const DUP: u8 = 0x08;

/// What a relay does with one packet.
enum RelayAction {
    Pass,
    Replace(Vec<u8>),
    Delay(Duration),
    Answer(Vec<u8>),
    Close,
}

/// Takes the packet, whether a client sent it, and bytes of its own that last as long as the connection.
type Fault = fn(&[u8], bool, &mut Vec<u8>) -> RelayAction;

fn is_publish(packet: &[u8]) -> bool {
    packet[0] >> 4 == 3
}

/// Takes a short PUBLISH with QoS 0. In MQTT 5, one byte after the topic is the length of its properties.
fn has_payload(packet: &[u8]) -> bool {
    packet[1] > 3 + packet[3]
}

fn with_first_byte(packet: &[u8], first: u8) -> RelayAction {
    RelayAction::Replace([&[first], &packet[1..]].concat())
}

async fn relay(client: TcpStream, port: u16, fault: Fault) -> std::io::Result<()> {
    let broker = TcpStream::connect(("127.0.0.1", port)).await?;
    [&client, &broker].iter().try_for_each(|socket| socket.set_nodelay(true))?;
    let ((mut from_client, to_client), (mut from_broker, to_broker)) =
        (client.into_split(), broker.into_split());
    let writers = [to_client, to_broker].map(|it| std::sync::Arc::new(tokio::sync::Mutex::new(it)));
    let (mut up, mut down, mut note, mut is_open) = (BytesMut::new(), BytesMut::new(), Vec::new(), true);
    loop {
        let (count, is_from_client) = tokio::select! {
            count = from_client.read_buf(&mut up), if is_open => (count?, true),
            count = from_broker.read_buf(&mut down) => (count?, false),
        };
        let (bytes, onward) =
            (if is_from_client { &mut up } else { &mut down }, &writers[usize::from(is_from_client)]);
        let mut closes = count == 0;
        while let Ok(header) = rumqttc::mqttbytes::check(bytes.iter(), usize::MAX) {
            let packet = bytes.split_to(header.frame_length());
            match fault(&packet, is_from_client, &mut note) {
                RelayAction::Pass => onward.lock().await.write_all(&packet).await?,
                RelayAction::Replace(other) => onward.lock().await.write_all(&other).await?,
                RelayAction::Answer(answer) => {
                    writers[usize::from(!is_from_client)].lock().await.write_all(&answer).await?
                }
                RelayAction::Close => closes = true,
                RelayAction::Delay(time) => {
                    let onward = onward.clone();
                    tokio::spawn(async move {
                        tokio::time::sleep(time).await;
                        onward.lock().await.write_all(&packet).await
                    });
                }
            }
        }
        if closes {
            onward.lock().await.shutdown().await?;
            is_open = false;
            if !is_from_client {
                return Ok(());
            }
        }
    }
}

async fn target_behind_relay(broker: &Mosquitto, fault: Fault, keys: &str) -> TestTarget {
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), broker.port);
    let url = format!("url = 'mqtt://{}'", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client, port, fault));
        }
    });
    TestTarget::new(&format!("{url}\nstep_timeout = '60s'\ndelivery_timeout = '1s'\ninputs = 'full'\n{keys}"))
}

/// Checks that the last of `inputs` shows `proposition`, and that `clause` is named for it.
async fn check(version: &str, fault: Fault, inputs: &str, proposition: &str, clause: &str) {
    let broker = Mosquitto::start(&[]);
    let mut target = target_behind_relay(&broker, fault, &format!("version = '{version}'")).await;
    let output = target.play(inputs).await;
    assert!(output.split(' ').any(|name| name == proposition), "{inputs} gave {output}");
    let violations = target.device.take_violations();
    let shown = violations.iter().find(|it| it.clause == clause).unwrap_or_else(|| panic!("{violations:?}"));
    assert_eq!(shown.inputs.join(" "), inputs);
    assert!(shown.packets[1].contains("> CONNECT"), "{shown:?}");
}

fn drops_disconnect(packet: &[u8], _: bool, _: &mut Vec<u8>) -> RelayAction {
    if packet[0] == DISCONNECT { RelayAction::Close } else { RelayAction::Pass }
}

const WILL_AND_DISCONNECT: &str = "c1_connect c1_subscribe c2_connect_will c2_disconnect";

#[tokio::test]
async fn a_will_after_disconnect() {
    check("3.1.1", drops_disconnect, WILL_AND_DISCONNECT, "unexpected_will", "MQTT-3.14.4-3").await;
}

#[tokio::test]
async fn a_forbidden_message_that_trails_the_pings_is_seen_every_time() {
    let fault: Fault = |packet, is_from_client, note| match is_publish(packet) && !is_from_client {
        true => RelayAction::Delay(Duration::from_millis(15)),
        false => drops_disconnect(packet, is_from_client, note),
    };
    let broker = Mosquitto::start(&[]);
    let mut target = target_behind_relay(&broker, fault, "").await;
    let mut seen = 0;
    for _ in 0..20 {
        seen += usize::from(target.play(WILL_AND_DISCONNECT).await.contains("unexpected_will"));
    }
    // A stall of the machine may still hide one or two.
    assert!(seen >= 16, "{seen} of 20");
}

#[tokio::test]
async fn a_will_that_was_asked_for_is_withdrawn() {
    let fault: Fault = |packet, _, _| {
        if packet[0] == DISCONNECT { RelayAction::Replace(vec![DISCONNECT, 0]) } else { RelayAction::Pass }
    };
    check("5", fault, &format!("{WILL_AND_DISCONNECT}_with_will"), "will_lost", "MQTT-3.1.2-8").await;
}

#[tokio::test]
async fn a_message_after_unsubscribe() {
    let fault: Fault = |packet, _, _| match packet[0] {
        UNSUBSCRIBE => RelayAction::Answer(vec![0xb0, 2, packet[2], packet[3]]),
        _ => RelayAction::Pass,
    };
    let inputs = "c1_connect c1_subscribe c1_unsubscribe c1_publish";
    check("3.1.1", fault, inputs, "unexpected_message", "MQTT-3.10.4-2").await;
}

#[tokio::test]
async fn a_forgotten_session_still_owes_its_messages() {
    let fault: Fault = |packet, _, _| match packet[0] {
        CONNECT => RelayAction::Replace([&packet[..9], &[packet[9] | 2], &packet[10..]].concat()),
        _ => RelayAction::Pass,
    };
    check("3.1.1", fault, "c1_resume c1_reconnect", "wrong_session", "MQTT-3.2.2-2").await;
    check("3.1.1", fault, "c1_resume_and_subscribe c1_miss_burst", "message_lost", "MQTT-3.1.2-5").await;
}

#[tokio::test]
async fn swapped_messages() {
    let fault: Fault = |packet, is_from_client, held| match (is_from_client, packet[0]) {
        (false, 0x32) if held.is_empty() => {
            *held = packet.to_vec();
            RelayAction::Replace(Vec::new())
        }
        (false, 0x32) => RelayAction::Replace([packet, &std::mem::take(held)].concat()),
        _ => RelayAction::Pass,
    };
    check("3.1.1", fault, "c1_resume_and_subscribe c1_burst", "out_of_order", "MQTT-4.6.0-6").await;
}

#[tokio::test]
async fn a_subscription_gets_less_than_it_was_granted() {
    let fault: Fault = |packet, _, _| match packet[0] {
        SUBSCRIBE => RelayAction::Replace([&packet[..packet.len() - 1], &[0]].concat()),
        0x90 => RelayAction::Replace([&packet[..packet.len() - 1], &[2]].concat()),
        _ => RelayAction::Pass,
    };
    check("5", fault, "c1_resume_and_subscribe c1_publish_qos1", "wrong_qos", "MQTT-3.8.4-8").await;
}

#[tokio::test]
async fn flags_are_lost() {
    let fault: Fault = |packet, is_from_client, _| match is_publish(packet) && !is_from_client {
        true => with_first_byte(packet, packet[0] & !(DUP | 1)),
        false => RelayAction::Pass,
    };
    check("3.1.1", fault, "c1_connect c1_publish_retained_qos1 c1_subscribe", "wrong_retain", "MQTT-3.3.1-8")
        .await;
    let inputs = "c1_resume_and_subscribe c1_reconnect_without_acks";
    check("3.1.1", fault, inputs, "wrong_packet", "MQTT-3.3.1-1").await;
}

#[tokio::test]
async fn nothing_is_sent_again() {
    let fault: Fault = |packet, _, _| {
        if is_publish(packet) && packet[0] & DUP != 0 {
            RelayAction::Replace(Vec::new())
        } else {
            RelayAction::Pass
        }
    };
    check("5", fault, "c1_resume_and_subscribe c1_reconnect_without_acks", "message_lost", "MQTT-4.4.0-1")
        .await;
}

#[tokio::test]
async fn the_client_is_blamed_without_cause() {
    let fault: Fault = |packet, _, note| match packet[0] {
        SUBSCRIBE => {
            note.push(1);
            RelayAction::Answer(vec![DISCONNECT, 1, 0x82])
        }
        _ if !note.is_empty() => RelayAction::Close,
        _ => RelayAction::Pass,
    };
    check("5", fault, "c1_connect c1_subscribe", "connection_lost", "MQTT 5 section 4.13").await;
}

#[tokio::test]
async fn a_retained_message_that_outlives_the_reset_is_reported_outside_the_traces() {
    let fault: Fault =
        |packet, is_from_client, _| match is_from_client && packet[0] == 0x31 && !has_payload(packet) {
            true => RelayAction::Replace(Vec::new()),
            false => RelayAction::Pass,
        };
    let broker = Mosquitto::start(&[]);
    let mut target = target_behind_relay(&broker, fault, "").await;
    target.play("c1_connect c1_publish_retained").await;
    target.check(&[("c1_connect c1_subscribe", "c1_suback")]).await;
    assert_eq!(target.unattributed(), "unexpected_message violation");
}

#[tokio::test]
async fn a_broker_does_not_pass_by_refusing_every_subscription() {
    let fault: Fault = |packet, _, _| match packet[0] {
        SUBSCRIBE => RelayAction::Answer(vec![0x90, 3, packet[2], packet[3], 0x80]),
        _ => RelayAction::Pass,
    };
    let broker = Mosquitto::start(&[]);
    let mut target = target_behind_relay(&broker, fault, "").await;
    target.check(&[("c1_connect c1_subscribe", "c1_refused c1_suback c1_unspecified_error")]).await;
    assert_eq!(target.unattributed(), "message_lost violation");
}

/// Replaces the first `from` in `packet` by `to`, which has the same length.
fn with_text(packet: &[u8], from: &[u8], to: &[u8]) -> RelayAction {
    let Some(start) = packet.windows(from.len()).position(|it| it == from) else { return RelayAction::Pass };
    RelayAction::Replace([&packet[..start], to, &packet[start + from.len()..]].concat())
}

#[tokio::test]
async fn a_wildcard_matches_too_much_or_too_little() {
    let inputs = "c1_connect c1_match_filters";
    let too_much: Fault = |packet, _, _| with_text(packet, b"/a/+/c", b"/+/+/#");
    check("3.1.1", too_much, inputs, "unexpected_message", "MQTT-3.3.2-3").await;
    let too_little: Fault = |packet, _, _| with_text(packet, b"/b/#", b"/b/+");
    check("3.1.1", too_little, inputs, "message_lost", "MQTT-4.5.0-1").await;
}

#[tokio::test]
async fn subscription_options_are_ignored() {
    let fault: Fault = |packet, _, _| match packet.split_last() {
        Some((options, rest)) if packet[0] == SUBSCRIBE => {
            RelayAction::Replace([rest, &[options & 3]].concat())
        }
        _ => RelayAction::Pass,
    };
    let broker = Mosquitto::start(&[]);
    let mut target = target_behind_relay(&broker, fault, "version = 5").await;
    target.play("c1_connect c1_use_options").await;
    assert_eq!(target.clauses(), "MQTT-3.3.1-11, MQTT-3.3.1-13, MQTT-3.3.1-10, MQTT-3.8.3-3");
}

#[tokio::test]
async fn a_takeover_loses_the_will() {
    // Mosquitto never learns of the will, so the connection's end does not publish it.
    let fault: Fault = |packet, _, _| match packet[0] {
        CONNECT => {
            let id_end = 14 + usize::from(packet[13]);
            let header = [CONNECT, id_end as u8 - 2];
            RelayAction::Replace([&header, &packet[2..9], &[packet[9] & 2], &packet[10..id_end]].concat())
        }
        _ => RelayAction::Pass,
    };
    let inputs = "c2_connect_will_retained c1_take_over c1_resume_and_subscribe";
    check("3.1.1", fault, inputs, "will_lost", "MQTT-3.1.2-17").await;
}

#[tokio::test]
async fn a_malformed_packet_is_a_violation_and_the_trace_goes_on() {
    let pubrel_without_flag: Fault = |packet, is_from_client, _| match (is_from_client, packet[0]) {
        (false, 0x62) => with_first_byte(packet, 0x60),
        _ => RelayAction::Pass,
    };
    let inputs = "c1_resume_and_subscribe c1_publish_qos2";
    check("3.1.1", pubrel_without_flag, inputs, "wrong_packet", "MQTT 3.1.1 section 2").await;
    let reserved_type: Fault = |packet, is_from_client, _| match (is_from_client, packet[0]) {
        (false, 0x34) => with_first_byte(packet, 0x04),
        _ => RelayAction::Pass,
    };
    check("5", reserved_type, inputs, "message_lost", "MQTT 5 section 2").await;
}

#[tokio::test]
async fn a_suback_comes_twice() {
    let fault: Fault = |packet, _, _| match packet[0] {
        0x90 => RelayAction::Replace(packet.repeat(2)),
        _ => RelayAction::Pass,
    };
    check("5", fault, "c1_connect c1_subscribe", "wrong_packet", "MQTT 5 section 2.2.1").await;
}

#[tokio::test]
async fn a_broker_that_retains_no_qos_0_message_is_not_blamed() {
    let fault: Fault = |packet, is_from_client, _| match (is_from_client, packet[0]) {
        (true, 0x31) if has_payload(packet) => with_first_byte(packet, 0x30),
        _ => RelayAction::Pass,
    };
    let broker = Mosquitto::start(&[]);
    for version in ["3.1.1", "5"] {
        let mut target = target_behind_relay(&broker, fault, &format!("version = '{version}'")).await;
        target.check(&[("c1_connect c1_publish_retained c1_subscribe", "c1_suback")]).await;
        assert_eq!(target.unattributed(), "message_lost violation");
    }
}
