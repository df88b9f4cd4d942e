//! What the costliest requests take to read: `cargo bench --workspace --bench requests`. It needs Linux.

use std::time::Instant;

use daemon::Daemon;
use probbbc_daemon_testing::{costly, daemon};
use probbbc_proto::v1::StartRunRequest;

/// Square maps up to the largest size, which must all be accepted.
fn maps() -> impl Iterator<Item = (String, StartRunRequest)> {
    [60, 130, 200].into_iter().map(|side| {
        let map = format!("{}\n", "m".repeat(side)).repeat(side).replacen("mm", "SG", 1);
        let target = format!("kind = 'robot'\nstep_latency = '1h'\nmap = '''{map}'''");
        let spec = format!("property = 'F<=3 goal'\n[target]\n{target}");
        (format!("a map of {side} by {side}"), StartRunRequest { spec, ..Default::default() })
    })
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    println!("{:<30}{:>9}{:>18}  outcome", "request", "seconds", "daemon's peak MB");
    for (name, request) in costly::requests().into_iter().map(|(name, it)| (name.into(), it)).chain(maps()) {
        let daemon = Daemon::start(&costly::config());
        let (mut client, start) = (daemon.client().await, Instant::now());
        let outcome =
            client.start_run(request).await.map_or_else(|it| it.message().into(), |_| "accepted".to_owned());
        let (seconds, peak) = (start.elapsed().as_secs_f64(), daemon.memory_bytes("VmHWM") / 1_000_000);
        println!("{name:<30}{seconds:>9.2}{peak:>18}  {:.120}", outcome.lines().next().unwrap_or_default());
    }
}
