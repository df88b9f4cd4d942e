//! No request can exhaust the daemon's memory. `benches/requests.rs` measures the time that each takes.

use std::process::Command;

use tonic::Code;

use crate::daemon::Daemon;
use crate::support::Ended;
use crate::support::deadline::Finish;
use crate::trap::{MODEL, spec};
use crate::{ENDLESS, costly};

/// Gives the daemon 200 MB more than it has now. Past that, an allocation fails and the daemon aborts.
fn cap_memory(daemon: &Daemon) {
    let limit = format!("--data={}", daemon.memory_bytes("VmData") + 200_000_000);
    Ended::from(Command::new("prlimit").args([&limit, "--pid", &daemon.id().to_string()]).finish()).exits(0);
}

#[tokio::test]
async fn each_is_refused_under_a_cap_on_memory_and_other_runs_go_on() {
    let daemon = Daemon::start(&costly::config());
    let id = daemon.submit(&spec(&format!("{MODEL}step_latency = '10ms'"), ENDLESS), &[]);
    daemon.wait_for_more_steps(&id);
    cap_memory(&daemon);
    let mut client = daemon.client().await;
    for (name, request) in costly::requests() {
        let refusal = client.start_run(request).await.expect_err(name);
        assert_eq!(refusal.code(), Code::InvalidArgument, "{name}: {refusal}");
        assert!(refusal.message().len() < 3_000 && refusal.message().contains("; "), "{name}: {refusal}");
    }
    daemon.wait_for_more_steps(&id);
    assert_eq!(daemon.states(), ["running"]);
}

#[tokio::test]
async fn many_large_requests_at_once_stay_under_the_cap() {
    let daemon = Daemon::start("");
    cap_memory(&daemon);
    let request = probbbc_proto::v1::StartRunRequest { model: " ".repeat(4_000_000), ..Default::default() };
    let send = async |_| daemon.client().await.start_run(request.clone()).await.unwrap_err().code();
    for code in futures_util::future::join_all((0..60).map(send)).await {
        assert!([Code::InvalidArgument, Code::ResourceExhausted].contains(&code), "{code}");
    }
    daemon.submit(&spec(MODEL, 10), &[]);
}

#[test]
fn submit_itself_refuses_a_spec_of_nested_tables() {
    let (_, request) = costly::requests().swap_remove(0);
    Daemon::start("").try_submit(&request.spec, &[]).exits(2).notes("more than the limit of 100,000");
}
