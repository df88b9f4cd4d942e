//! A second broker, which shares no code with Mosquitto and answers pings ahead of other work.

use crate::fixtures::{SCRIPTS, TestTarget, varied_inputs};

fn amqtt() -> TestTarget {
    let python = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/venvs/mqtt/bin/python");
    assert!(std::fs::exists(python).unwrap(), "amqtt is missing; run scripts/install-test-tools");
    TestTarget::new(&format!(
        "url = 'mqtt://127.0.0.1:0'
        broker_command = ['{python}', '{SCRIPTS}/amqtt_broker.py', '{{port}}']
        settle = '20ms'
        step_timeout = '60s'
        delivery_timeout = '2s'
        {}",
        varied_inputs()
    ))
}

#[tokio::test]
async fn amqtt_agrees_on_the_basics_and_differs_as_the_manual_says() {
    let agreed = [
        ("c1_connect c1_subscribe c2_connect c2_publish2", "c1_message c2_pubcomp c2_pubrec"),
        ("c1_connect c1_subscribe c2_connect_will c2_drop", "c1_will c2_closed"),
        ("c1_connect c1_subscribe c2_connect_will c2_disconnect", "c2_closed"),
        ("c1_connect c1_publish_retained c1_subscribe", "c1_message c1_retained c1_suback"),
        ("c1_connect c1_subscribe", "c1_suback"),
    ];
    let different = [
        (
            "c1_connect c1_subscribe c1_publish_retained c2_connect",
            "c2_connack c2_message c2_retained unexpected_message violation",
        ),
        ("c1_connect c1_subscribe2 c1_publish", "c1_message c1_qos2 violation wrong_qos"),
        ("c1_connect c1_disconnect c1_resume", "c1_connack c1_session_present violation wrong_session"),
        ("c1_connect c2_connect_as_c1", "c2_connack violation wrong_session"),
        ("c1_connect c1_second_connect", ""),
    ];
    let mut target = amqtt();
    target.check(&agreed).await;
    assert_eq!(target.clauses(), "");
    target.check(&different).await;
    assert_eq!(target.clauses(), "MQTT 3.1.1 section 3.3.1.3, MQTT-3.8.4-6, MQTT-3.2.2-3, MQTT-3.1.4-2");
}
