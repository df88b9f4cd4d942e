//! The kinds of crash, and the ways back from them.

use std::fs;
use std::net::TcpStream;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use probbbc_adapters::{FaultKind, Log};

use crate::fixtures::{LONG_TIMEOUTS, Mosquitto, SCRIPTS, TestTarget};
use crate::lab::{eventually, free_port};

const SEQUENCE: &str = "c1_connect_will c1_subscribe c1_publish_retained";
const DELIVERY: (&str, &str) = ("c1_connect c1_subscribe c1_publish", "c1_message");

fn pid_in(target: &TestTarget) -> Pid {
    Pid::from_raw(fs::read_to_string(target.folder.path().join("pid")).unwrap().trim().parse().unwrap())
}

#[tokio::test]
async fn a_dead_broker_is_down_whatever_the_input_and_is_waited_for() {
    let mut broker = Mosquitto::start(&[]);
    let mut target = broker.target("");
    for input in ["c1_publish", "c1_disconnect", "c1_drop", "c2_connect", "c2_publish"] {
        target.play("c1_connect").await;
        broker.end(Signal::SIGKILL);
        assert_eq!(target.step(input).await, "broker_down crash violation", "on {input}");
        let restart = async {
            tokio::time::sleep(Duration::from_millis(50)).await;
            broker.start_again();
        };
        tokio::join!(target.check(&[DELIVERY]), restart);
    }
}

#[tokio::test]
async fn a_broker_that_is_back_at_once_has_still_lost_its_connections() {
    let mut broker = Mosquitto::start(&[]);
    let mut target = broker.target("");
    target.play("").await;
    broker.end(Signal::SIGKILL);
    broker.start_again();
    assert_eq!(target.step("c1_connect").await, "connection_lost crash violation");
}

#[tokio::test]
async fn a_broker_that_stays_down_ends_the_run_with_a_remedy() {
    let mut broker = Mosquitto::start(&[]);
    let mut target = broker.target("restart_timeout = '100ms'");
    target.play("c1_connect").await;
    broker.end(Signal::SIGKILL);
    target.step("c1_publish").await;
    let fault = target.device.reset().await.unwrap_err();
    assert!(fault.kind == FaultKind::Fatal && fault.message.contains("`restart_command`"), "{fault}");
}

#[tokio::test]
async fn a_stopped_broker_hangs_within_the_step_timeout() {
    let broker = Mosquitto::start(&[]);
    let mut target = TestTarget::new(&format!("{}\nstep_timeout = '3s'", broker.url()));
    for input in ["c1_publish_retained", "c1_drop", "c2_connect"] {
        target.play("c1_connect").await;
        broker.signal(Signal::SIGSTOP);
        assert_eq!(target.step(input).await, "broker_hung crash violation", "on {input}");
        broker.signal(Signal::SIGCONT);
        target.check(&[("c1_connect c1_subscribe", "c1_suback")]).await;
    }
}

#[tokio::test]
async fn a_stall_on_this_side_is_no_hang() {
    let broker = Mosquitto::start(&[]);
    let mut target = TestTarget::new(&format!("{}\nstep_timeout = '8s'", broker.url()));
    target.play("").await;
    let stall = async { std::thread::sleep(Duration::from_secs(4)) };
    assert_eq!(tokio::join!(target.step("c1_connect"), stall).0, "c1_connack c1_online");
}

#[tokio::test]
async fn a_cut_connection_is_lost_and_needs_no_restart() {
    let mut target = TestTarget::faulty("cut", LONG_TIMEOUTS);
    assert_eq!(target.play(SEQUENCE).await, "connection_lost crash violation");
    assert!(target.device.take_evidence().unwrap().contains("c1 lost its connection"));
    target.check(&[DELIVERY]).await;
    assert_eq!(target.log().matches("starting it").count(), 1);
}

#[tokio::test]
async fn an_owned_broker_leaves_its_last_output_and_is_restarted() {
    let mut target = TestTarget::faulty("crash", LONG_TIMEOUTS);
    for _ in 0..3 {
        assert_eq!(target.play(SEQUENCE).await, "broker_down crash violation");
        let evidence = target.device.take_evidence().unwrap();
        assert!(evidence.contains("exit status: 1") && evidence.contains("killing Mosquitto"), "{evidence}");
    }
    target.check(&[DELIVERY]).await;
}

#[tokio::test]
async fn an_owned_broker_that_hangs_is_replaced_and_ends_with_the_run() {
    let port = free_port();
    let mut target = TestTarget::new(&format!(
        "url = 'mqtt://localhost:{port}'
        step_timeout = '3s'
        broker_command = ['sh', '-c', 'echo $$ > pid; exec {SCRIPTS}/mosquitto.sh {port}']"
    ));
    target.play("c1_connect").await;
    let hung = pid_in(&target);
    kill(hung, Signal::SIGSTOP).unwrap();
    assert_eq!(target.step("c1_publish").await, "broker_hung crash violation");
    target.check(&[DELIVERY]).await;
    assert_ne!(pid_in(&target), hung);
    target.device.close().await;
    assert!(TcpStream::connect(("127.0.0.1", port)).is_err());
}

#[tokio::test]
async fn the_restart_command_brings_the_broker_back_even_after_the_last_trace() {
    let mut broker = Mosquitto::start(&[]);
    let port = broker.port;
    let mut target = broker.target(&format!(
        "restart_command = ['sh', '-c', 'timeout 120 {SCRIPTS}/mosquitto.sh {{port}} & echo $! > pid']"
    ));
    target.play("c1_connect").await;
    broker.end(Signal::SIGKILL);
    assert_eq!(target.step("c1_publish").await, "broker_down crash violation");
    target.check(&[DELIVERY]).await;

    kill(pid_in(&target), Signal::SIGTERM).unwrap();
    eventually("the broker to end", || TcpStream::connect(("127.0.0.1", port)).err());
    assert_eq!(target.step("c1_publish").await, "broker_down crash violation");
    target.device.close().await;
    assert!(TcpStream::connect(("127.0.0.1", port)).is_ok());
    kill(pid_in(&target), Signal::SIGTERM).unwrap();
}

#[tokio::test]
async fn a_broker_that_cannot_be_had_is_explained() {
    let other = Mosquitto::start(&[]);
    let nowhere = format!("url = 'mqtt://127.0.0.1:{}'", free_port());
    let cases = [
        (nowhere.clone(), "that the broker is running"),
        (format!("{nowhere}\nbroker_command = ['sh', '-c', 'echo bad config; exit 3']"), "bad config"),
        (format!("{nowhere}\nbroker_command = ['./absent']"), "cannot start"),
        (format!("{nowhere}\nrestart_command = ['false']"), "exit status: 1"),
        (format!("{}\nbroker_command = ['sleep', '60']", other.url()), "already listens"),
    ];
    for (keys, cause) in cases {
        let fault = TestTarget::new(&format!("{keys}\nretries = 1")).device.reset().await.unwrap_err();
        assert!(fault.message.contains(cause), "{fault}");
    }
}

#[tokio::test]
async fn each_url_is_a_device_and_a_crash_stays_on_its_own() {
    let (mut first, second) = (Mosquitto::start(&[]), Mosquitto::start(&[]));
    let urls = format!("url = ['mqtt://127.0.0.1:{}', 'mqtt://127.0.0.1:{}']", first.port, second.port);
    let mut devices =
        TestTarget::new(&format!("{urls}\n{LONG_TIMEOUTS}")).factory.devices(1, &Log::default());
    for device in &mut devices {
        device.reset().await.unwrap();
    }
    first.end(Signal::SIGKILL);
    assert_eq!(devices.len(), 2);
    assert_eq!(devices[0].step(0).await.unwrap().text(), "broker_down crash violation");
    assert_eq!(devices[1].step(0).await.unwrap().text(), "c1_connack c1_online");
}

#[tokio::test]
async fn a_crash_after_the_last_step_is_reported_outside_the_traces() {
    let mut broker = Mosquitto::start(&[]);
    let mut target = broker.target("");
    target.check(&[DELIVERY, DELIVERY]).await;
    assert_eq!(target.unattributed(), "");
    broker.end(Signal::SIGKILL);
    broker.start_again();
    target.check(&[DELIVERY]).await;
    assert_eq!(target.unattributed(), "broker_down broker_hung connection_lost crash violation");
}
