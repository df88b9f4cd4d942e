//! Brokers that refuse things, as the standard lets them.

use std::fs;
use std::time::Duration;

use crate::fixtures::{LONG_TIMEOUTS, Mosquitto, SCRIPTS, TestTarget, varied_inputs};
use crate::random_walks::walk;

const CONNECTION_LOST: &str = "connection_lost crash violation";

#[tokio::test]
async fn a_refusal_shows_its_code_and_loses_no_message() {
    let folder = tempfile::tempdir().unwrap();
    let rules = folder.path().join("acl");
    fs::write(&rules, "topic readwrite lab/bench/+/data\n").unwrap();
    let broker = Mosquitto::start(&[&format!("acl_file {}", rules.display())]);
    let mut target =
        broker.target(&format!("version = '5'\ntopic_prefix = 'lab/bench'\n{}", varied_inputs()));
    let cases = [
        ("c1_connect c1_subscribe c1_heat", "c1_not_authorized c1_puback c1_refused"),
        ("c1_connect c1_subscribe c1_publish", "c1_message"),
    ];
    target.check(&cases).await;
}

#[tokio::test]
async fn a_payload_over_the_brokers_limit_is_in_doubt_unless_the_input_may_close() {
    let broker = Mosquitto::start(&["max_packet_size 3000000"]);
    let mut target = broker.target(
        "clients = ['pump']
        inputs = [
          'pump_connect',
          'pump_subscribe',
          { name = 'large', client = 'pump', action = 'publish', payload_size = 2_500_000 },
          { name = 'huge', client = 'pump', action = 'publish', payload_size = 16_777_216 },
          { name = 'excused', client = 'pump', action = 'publish', payload_size = 4_000_000, may_close = true },
        ]",
    );
    let cases = [
        ("pump_connect pump_subscribe large", "pump_message"),
        ("pump_connect pump_subscribe excused", "pump_closed"),
    ];
    target.check(&cases).await;
    assert_eq!(target.unattributed(), "");
    target.check(&[("pump_connect huge", "pump_closed")]).await;
    assert_eq!(target.unattributed(), CONNECTION_LOST);
}

#[tokio::test]
async fn a_broker_without_retained_messages_still_resets() {
    let broker = Mosquitto::start(&["retain_available false"]);
    let refused = ("c1_connect c1_publish_retained", "c1_closed c1_retain_not_supported");
    broker.target("version = 5").check(&[refused, ("c1_connect", "c1_connack")]).await;
}

#[tokio::test]
async fn a_limit_is_no_violation_and_is_in_doubt_where_the_protocol_cannot_state_it() {
    let folder = tempfile::tempdir().unwrap();
    let rules = folder.path().join("acl");
    fs::write(&rules, "topic readwrite probbbc/#\ntopic deny probbbc/+/will\n").unwrap();
    let access = format!("acl_file {}", rules.display());
    let cases = [
        ("max_qos 1", [CONNECTION_LOST, ""]),
        ("retain_available false", [CONNECTION_LOST, ""]),
        ("max_connections 1", [CONNECTION_LOST, CONNECTION_LOST]),
        (&access, ["violation will_lost"; 2]),
    ];
    for (setting, unattributed) in cases {
        for (version, expected) in ["3.1.1", "5"].into_iter().zip(unattributed) {
            // Mosquitto 2.0.11 miscounts its connections after one that `Mosquitto::start` opens to see it up.
            let mut target = TestTarget::new(&format!(
                "url = 'mqtt://127.0.0.1:0'
                broker_command = ['{SCRIPTS}/mosquitto.sh', '{{port}}', '{setting}']
                version = '{version}'
                inputs = 'full'
                {LONG_TIMEOUTS}"
            ));
            walk(&mut target, 150).await;
            target.play("c1_connect c1_subscribe c2_connect_will c2_drop").await;
            assert_eq!(target.unattributed(), expected, "{setting} in {version}");
        }
    }
}

#[tokio::test]
async fn a_broker_that_is_said_to_refuse_nothing_is_blamed() {
    let broker = Mosquitto::start(&["retain_available false"]);
    let case = ("c1_connect c1_publish_retained", "connection_lost crash violation");
    broker.target("may_refuse = false").check(&[case]).await;
}

#[tokio::test]
async fn a_pause_keeps_connections_alive_and_an_idle_run_blames_nobody() {
    let broker = Mosquitto::start(&[]);
    let mut target = broker.target(
        "keep_alive = '2s'\ninputs = ['c1_connect', { name = 'wait', action = 'wait', time = '5s' }]",
    );
    target.check(&[("c1_connect wait", "")]).await;
    tokio::time::sleep(Duration::from_secs(5)).await;
    target.check(&[("c1_connect", "c1_connack")]).await;
    assert_eq!(target.unattributed(), "");
}
