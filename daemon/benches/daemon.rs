//! The daemon under load: `cargo bench --workspace --bench daemon`. It needs Linux, for `/proc`.

#[path = "../tests/support/daemon.rs"]
mod daemon;
#[path = "../tests/support/mod.rs"]
mod support;
#[path = "../tests/support/trap.rs"]
mod trap;

use std::fs;
use std::time::{Duration, Instant};

use daemon::Daemon;
use probbbc_proto::v1::run_service_client::RunServiceClient;
use probbbc_proto::v1::{GetRunRequest, WatchRunRequest};
use tokio::time::sleep;
use tonic::transport::Endpoint;

const RUNS: usize = 50;
const WATCHERS: usize = 200;
/// One watcher in so many never reads.
const STALLED_SHARE: usize = 4;
/// So small that a stalled watcher has no room left within seconds.
const WINDOW_BYTES: u32 = 4096;
const ROUND: Duration = Duration::from_secs(15);

fn resident_mebibytes(process: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmRSS")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

async fn watch(address: String, id: String, is_stalled: bool) {
    let endpoint =
        Endpoint::from_shared(format!("http://{address}")).unwrap().initial_stream_window_size(WINDOW_BYTES);
    let mut client = RunServiceClient::connect(endpoint).await.unwrap();
    let mut stream = client.watch_run(WatchRunRequest { id }).await.unwrap().into_inner();
    if is_stalled {
        std::future::pending::<()>().await;
    }
    while let Ok(Some(_)) = stream.message().await {}
}

/// Asks for the status of one run after another, and prints a row.
async fn round(daemon: &Daemon, ids: &[String], label: &str) {
    let mut client = daemon.client().await;
    let (start, mut times) = (Instant::now(), Vec::new());
    let mut speeds = vec![0.0; ids.len()];
    for (index, id) in ids.iter().enumerate().cycle().take_while(|_| start.elapsed() < ROUND) {
        let asked = Instant::now();
        let run = client.get_run(GetRunRequest { id: id.clone() }).await.unwrap().into_inner().run.unwrap();
        times.push(asked.elapsed().as_secs_f64() * 1e3);
        speeds[index] = run.progress.unwrap().steps_per_second;
        sleep(Duration::from_millis(5)).await;
    }
    times.sort_by(f64::total_cmp);
    let [median, tail] = [50, 99].map(|percent| times[times.len() * percent / 100]);
    let (speed, memory) = (speeds.iter().sum::<f64>(), resident_mebibytes(daemon.id()));
    println!("{label:<10}{speed:>16.0}{memory:>14.1}{median:>12.2}{tail:>12.2}");
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let daemon = Daemon::start("");
    let spec = trap::spec(&format!("{}step_latency = '5ms'", trap::MODEL), 1_000_000);
    // Random testing on three steps soon has seen every trace, so the runs themselves grow little.
    let ids: Vec<String> = (0..RUNS).map(|_| daemon.submit(&spec, &["--method", "random"])).collect();
    println!("{RUNS} runs at 5 ms a step; a status call's median and 99th percentile");
    println!("watchers    steps a second  resident MiB   median ms     99th ms");
    round(&daemon, &ids, "0").await;
    for (index, id) in ids.iter().cycle().take(WATCHERS).enumerate() {
        tokio::spawn(watch(daemon.address.clone(), id.clone(), index % STALLED_SHARE == 0));
    }
    for _ in 0..6 {
        round(&daemon, &ids, &WATCHERS.to_string()).await;
    }
    assert!(daemon.states().iter().all(|state| state == "running"));
}
