//! What each input shows.

use crate::fixtures::{LONG_TIMEOUTS, Mosquitto, TestTarget, factory, varied_inputs};
use crate::support;

#[tokio::test]
async fn a_url_alone_gives_the_standard_inputs_and_conforms() {
    let broker = Mosquitto::start(&[]);
    let factory = factory(&format!("{}\n{LONG_TIMEOUTS}", broker.url()), ".".as_ref()).unwrap();
    let of_c1 = "c1_connect c1_connect_will c1_subscribe c1_unsubscribe c1_publish c1_publish_retained \
                 c1_clear_retained c1_disconnect c1_drop";
    assert_eq!(factory.inputs().join(" "), format!("{of_c1} {}", of_c1.replace("c1", "c2")));
    let script = [
        ("c1_connect", "c1_connack c1_online"),
        ("c1_subscribe", "c1_online c1_suback c1_subscribed"),
        ("c2_connect_will", "c1_online c1_subscribed c2_connack c2_has_will c2_online"),
        ("c2_publish_retained", "c1_message c1_online c1_subscribed c2_has_will c2_online retained_stored"),
        ("c2_drop", "c1_online c1_subscribed c1_will c2_closed retained_stored"),
    ];
    support::conforms(&factory, &script).await;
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
    let mut target = broker.target(&varied_inputs());
    target.check(IN_BOTH_VERSIONS).await;
    let cases = [
        ("c1_connect c1_publish1", "c1_puback"),
        ("c1_connect c2_connect_as_c1", "c1_closed c2_connack"),
        ("c1_connect c1_second_connect", "c1_closed"),
        ("c1_connect c1_subscribe c2_connect_will c2_reserved_packet", "c1_will c2_closed"),
    ];
    target.check(&cases).await;
}

#[tokio::test]
async fn version_5_adds_reason_codes() {
    let broker = Mosquitto::start(&[]);
    let mut target = broker.target(&format!("version = 5\n{}", varied_inputs()));
    target.check(IN_BOTH_VERSIONS).await;
    let cases = [
        ("c1_connect c1_publish1", "c1_no_matching_subscribers c1_puback"),
        ("c1_connect c1_unsubscribe", "c1_no_subscription_existed c1_unsuback"),
        ("c1_connect c1_reserved_packet", "c1_closed c1_protocol_error"),
    ];
    target.check(&cases).await;
}

#[tokio::test]
async fn lost_and_repeated_messages_are_named() {
    let cases = [
        ("lose-message", "c1_connect c1_subscribe c1_publish", "message_lost violation"),
        ("lose-message", "c1_connect c1_publish_retained c1_subscribe", "c1_suback message_lost violation"),
        ("lose-will", "c1_connect c1_subscribe c2_connect_will c2_drop", "c2_closed violation will_lost"),
        (
            "repeat",
            "c1_connect c1_subscribe c1_publish",
            "c1_duplicate c1_message unexpected_message violation",
        ),
    ];
    for (fault, inputs, expected) in cases {
        TestTarget::faulty(fault, "step_timeout = '60s'\nmay_refuse = false")
            .check(&[(inputs, expected)])
            .await;
    }
}

#[tokio::test]
async fn a_missing_acknowledgement_is_no_hang() {
    let mut target = TestTarget::faulty("mute", "step_timeout = '5s'");
    assert_eq!(target.play("c1_connect c1_subscribe").await, "c1_no_answer violation");
    assert_eq!(target.step("c1_unsubscribe").await, "c1_online c1_unsuback");
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_broker_without_nodelay_is_pointed_out() {
    for (setting, is_pointed_out) in [("set_tcp_nodelay false", true), ("set_tcp_nodelay true", false)] {
        let broker = Mosquitto::start(&[setting]);
        let mut target = broker.target("");
        target.check(&[("c1_connect c1_subscribe c1_publish", "c1_message")]).await;
        assert_eq!(target.device.advice().concat().contains("set_tcp_nodelay true"), is_pointed_out);
    }
}

#[tokio::test]
async fn acknowledgements_can_be_withheld_and_packets_sent_again() {
    let broker = Mosquitto::start(&[]);
    for version in ["3.1.1", "5"] {
        let mut target = broker.target(&format!("version = '{version}'\ninputs = 'full'"));
        target.play("c1_resume_and_subscribe c2_connect c1_withhold c2_publish_qos2").await;
        assert!(target.step("c1_reconnect").await.contains("c1_message"));
        let packets = target.device.raw_reply().unwrap();
        assert!(packets.contains("QoS 2, id 1, DUP; c1: PUBREL"), "{packets}");
        assert!(!target.step("c1_reconnect").await.contains("c1_message"));
        target.step("c1_reconnect_and_resend").await;
        let packets = target.device.raw_reply().unwrap();
        assert_eq!(["PUBREC", "PUBLISH"].map(|it| packets.matches(it).count()), [2, 1], "{packets}");
        assert_eq!(target.clauses(), "");
    }
}

#[tokio::test]
async fn the_options_of_version_5_take_effect() {
    let broker = Mosquitto::start(&[]);
    let mut target = broker.target(
        "version = 5
        inputs = ['full',
          { name = 'no_local', client = 'c1', action = 'subscribe', no_local = true },
          { name = 'as_published', client = 'c1', action = 'subscribe', retain_as_published = true },
          { name = 'no_retained', client = 'c1', action = 'subscribe', retain_handling = 2 },
          { name = 'join1', client = 'c1', action = 'subscribe', topic = '$share/g/data' },
          { name = 'join2', client = 'c2', action = 'subscribe', topic = '$share/g/data' },
          { name = 'end', client = 'c1', action = 'disconnect', session_expiry = '0s' },
        ]",
    );
    let cases = [
        ("c1_connect no_local c1_publish", ""),
        ("c1_connect as_published c1_publish_retained", "c1_message c1_retained"),
        ("c1_connect c1_publish_retained no_retained", "c1_suback"),
        ("c1_connect c2_connect join1 join2 c1_publish", "c1_message"),
        ("c1_connect c2_connect join1 join2 c1_publish c1_publish", "c2_message"),
        ("c1_resume end c1_resume", "c1_connack"),
        ("c1_connect c1_subscribe c2_connect_will c2_disconnect_with_will", "c1_will c2_closed"),
        (
            "c1_resume_one_at_a_time c1_subscribe_qos1 c1_withhold c1_publish_qos1 c1_publish_qos1",
            "c1_puback",
        ),
    ];
    target.check(&cases).await;
    assert!(target.step("c1_acknowledge").await.contains("c1_message"));
}

#[tokio::test]
async fn sessions_and_messages_expire_and_a_will_is_delayed() {
    let broker = Mosquitto::start(&[]);
    let mut target = broker.target(
        "version = 5
        clients = ['c1', 'c2', 'c3']
        inputs = ['full',
          { name = 'brief', client = 'c3', action = 'connect', session_expiry = '1s' },
          { name = 'delayed', client = 'c2', action = 'connect', persistent = true, will = { delay = '2s' } },
          { name = 'perishable', client = 'c1', action = 'publish', retain = true, expiry = '1s' },
          { name = 'wait', action = 'wait', time = '5s' },
        ]",
    );
    target
        .check(&[("c1_connect c1_subscribe perishable brief c3_drop delayed c2_drop wait", "c1_will")])
        .await;
    assert!(!target.step("c3_resume").await.contains("c3_session_present"));
    assert!(!target.step("c3_subscribe").await.contains("c3_message"));
    assert_eq!(target.clauses(), "");
}
