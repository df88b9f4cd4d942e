//! What each input shows.

use std::fs;

use crate::fixtures::{Bench, Mosquitto, PATIENT, blueprint, rich_inputs};
use crate::support;

#[tokio::test]
async fn a_url_alone_gives_the_standard_inputs_and_conforms() {
    let broker = Mosquitto::start(&[]);
    let blueprint = blueprint(&format!("{}\n{PATIENT}", broker.url()), ".".as_ref()).unwrap();
    let of_c1 = "c1_connect c1_connect_will c1_subscribe c1_unsubscribe c1_publish c1_publish_retained \
                 c1_clear_retained c1_disconnect c1_drop";
    assert_eq!(blueprint.inputs().join(" "), format!("{of_c1} {}", of_c1.replace("c1", "c2")));
    let script = [
        ("c1_connect", "c1_connack c1_online"),
        ("c1_subscribe", "c1_online c1_suback c1_subscribed"),
        ("c2_connect_will", "c1_online c1_subscribed c2_connack c2_has_will c2_online"),
        ("c2_publish_retained", "c1_message c1_online c1_subscribed c2_has_will c2_online retained_stored"),
        ("c2_drop", "c1_online c1_subscribed c1_will c2_closed retained_stored"),
    ];
    support::conforms(&blueprint, &script).await;
}

const IN_BOTH_VERSIONS: &[(&str, &str)] = &[
    ("c1_publish", "c1_not_connected"),
    ("c1_drop", "c1_not_connected"),
    ("c1_ping", "c1_not_connected"),
    ("c1_connect c1_connect_will", "c1_already_connected"),
    ("c1_connect c1_subscribe c1_unsubscribe", "c1_unsuback"),
    ("c1_connect c1_subscribe c1_unsubscribe c1_publish", ""),
    ("c1_connect c1_subscribe2", "c1_granted_qos2 c1_suback"),
    ("c1_connect c1_subscribe2 c2_connect c2_publish1", "c1_message c1_qos1 c2_puback"),
    ("c1_connect c1_subscribe2 c2_connect c2_publish2", "c1_message c1_qos2 c2_pubcomp c2_pubrec"),
    ("c1_connect c1_subscribe c1_publish2", "c1_message c1_pubcomp c1_pubrec"),
    ("c1_connect c1_subscribe_rooms c1_publish", ""),
    ("c1_connect c1_subscribe_rooms c2_connect c2_heat", "c1_got_heat c1_message c1_qos1 c2_puback"),
    ("c1_connect c1_publish_retained c1_subscribe", "c1_message c1_retained c1_suback"),
    ("c1_connect c1_publish_retained c1_clear_retained c1_subscribe", "c1_suback"),
    ("c1_connect c1_subscribe c1_clear_retained", "c1_empty_message"),
    ("c1_connect c1_subscribe c2_connect_will c2_disconnect", "c2_closed"),
    ("c1_connect c1_subscribe c2_connect_will c2_drop", "c1_will c2_closed"),
    ("c1_connect c1_subscribe c2_connect_will c2_half_a_packet", "c1_will c2_closed"),
    ("c2_connect_kept_will c2_drop c1_connect c1_subscribe", "c1_retained c1_suback c1_will"),
    ("c1_resume c1_disconnect c1_resume", "c1_connack c1_session_present"),
    ("c1_resume c1_disconnect c1_connect c1_disconnect c1_resume", "c1_connack"),
    (
        "c1_resume c1_subscribe2 c1_drop c2_connect c2_publish1 c2_publish1 c1_resume",
        "c1_connack c1_message c1_qos1 c1_session_present",
    ),
    ("c1_connect c1_subscribe c1_ping c1_publish", "c1_message"),
];

#[tokio::test]
async fn version_3_1_1() {
    let broker = Mosquitto::start(&[]);
    let mut bench = broker.bench(&rich_inputs());
    bench.check(IN_BOTH_VERSIONS).await;
    let cases = [
        ("c1_connect c1_publish1", "c1_puback"),
        ("c1_connect c2_connect_as_c1", "c1_closed c2_connack"),
        ("c1_connect c1_second_connect", "c1_closed"),
        ("c1_connect c1_subscribe c2_connect_will c2_reserved_packet", "c1_will c2_closed"),
    ];
    bench.check(&cases).await;
}

#[tokio::test]
async fn version_5_adds_reason_codes() {
    let broker = Mosquitto::start(&[]);
    let mut bench = broker.bench(&format!("version = 5\n{}", rich_inputs()));
    bench.check(IN_BOTH_VERSIONS).await;
    let cases = [
        ("c1_connect c1_publish1", "c1_no_matching_subscribers c1_puback"),
        ("c1_connect c1_unsubscribe", "c1_no_subscription_existed c1_unsuback"),
        ("c1_connect c1_reserved_packet", "c1_closed c1_protocol_error"),
    ];
    bench.check(&cases).await;
}

#[tokio::test]
async fn a_refusal_shows_its_code_and_loses_no_message() {
    let folder = tempfile::tempdir().unwrap();
    let rules = folder.path().join("acl");
    fs::write(&rules, "topic readwrite lab/bench/+/data\n").unwrap();
    let broker = Mosquitto::start(&[&format!("acl_file {}", rules.display())]);
    let mut bench = broker.bench(&format!("version = '5'\ntopic_prefix = 'lab/bench'\n{}", rich_inputs()));
    let cases = [
        ("c1_connect c1_subscribe c1_heat", "c1_not_authorized c1_puback c1_refused"),
        ("c1_connect c1_subscribe c1_publish", "c1_message"),
    ];
    bench.check(&cases).await;
}

#[tokio::test]
async fn a_payload_over_the_brokers_limit_is_a_crash_unless_the_input_may_close() {
    let broker = Mosquitto::start(&["max_packet_size 3000000"]);
    let mut bench = broker.bench(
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
        ("pump_connect huge", "connection_lost crash"),
        ("pump_connect pump_subscribe excused", "pump_closed"),
    ];
    bench.check(&cases).await;
}

#[tokio::test]
async fn a_broker_without_retained_messages_still_resets() {
    let broker = Mosquitto::start(&["retain_available false"]);
    let refused = ("c1_connect c1_publish_retained", "c1_closed c1_retain_not_supported");
    broker.bench("version = 5").check(&[refused, ("c1_connect", "c1_connack")]).await;
}

#[tokio::test]
async fn lost_and_repeated_messages_are_named() {
    let cases = [
        ("lose-message", "c1_connect c1_subscribe c1_publish", "message_lost"),
        ("lose-message", "c1_connect c1_publish_retained c1_subscribe", "c1_suback message_lost"),
        ("lose-will", "c1_connect c1_subscribe c2_connect_will c2_drop", "c2_closed will_lost"),
        ("repeat", "c1_connect c1_subscribe c1_publish", "c1_duplicate c1_message"),
    ];
    for (fault, inputs, expected) in cases {
        Bench::faulty(fault, "step_timeout = '60s'").check(&[(inputs, expected)]).await;
    }
}

#[tokio::test]
async fn a_missing_acknowledgement_is_no_hang() {
    let mut bench = Bench::faulty("mute", "step_timeout = '5s'");
    assert_eq!(bench.play("c1_connect c1_subscribe").await, "c1_no_answer");
    assert_eq!(bench.step("c1_unsubscribe").await, "c1_online c1_unsuback");
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_broker_without_nodelay_is_pointed_out() {
    for (setting, is_pointed_out) in [("set_tcp_nodelay false", true), ("set_tcp_nodelay true", false)] {
        let broker = Mosquitto::start(&[setting]);
        let mut bench = broker.bench("");
        bench.check(&[("c1_connect c1_subscribe c1_publish", "c1_message")]).await;
        assert_eq!(bench.device.advice().concat().contains("set_tcp_nodelay true"), is_pointed_out);
    }
}
