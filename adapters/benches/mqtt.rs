//! Steps a second on a local Mosquitto, resets included: `cargo bench -p probbbc-adapters --bench mqtt`.

use std::time::{Duration, Instant};

use probbbc_adapters_testing::mqtt::Mosquitto;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

const ROUND: Duration = Duration::from_secs(1);
const ROUNDS: usize = 5;
/// Each of these sends a packet, whereas about half of all random inputs make no sense and only ping.
const BUSY_TRACE: [&str; 10] = [
    "c1_connect",
    "c1_subscribe",
    "c2_connect_will",
    "c2_publish",
    "c2_publish_retained",
    "c2_subscribe",
    "c1_clear_retained",
    "c2_drop",
    "c1_unsubscribe",
    "c1_disconnect",
];

/// The rates of the rounds, in rising order.
async fn rates(nodelay: bool, is_random: bool) -> Vec<f64> {
    let broker = Mosquitto::start(&[&format!("set_tcp_nodelay {nodelay}")]);
    let mut target = broker.target("");
    let inputs = target.factory.inputs();
    let busy = BUSY_TRACE.map(|name| inputs.iter().position(|input| input == name).unwrap());
    let (mut random, mut rates) = (Pcg64::seed_from_u64(1), Vec::new());
    for _ in 0..ROUNDS {
        let (start, steps_before) = (Instant::now(), target.device.steps());
        while start.elapsed() < ROUND {
            target.device.reset().await.unwrap();
            for scripted in busy {
                let input = if is_random { random.random_range(..inputs.len()) } else { scripted };
                assert!(!target.device.step(input).await.unwrap().is_final());
            }
        }
        rates.push((target.device.steps() - steps_before) as f64 / start.elapsed().as_secs_f64());
    }
    rates.sort_by(f64::total_cmp);
    rates
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    for (name, nodelay, is_random) in [
        ("every step sends a packet", true, false),
        ("random inputs", true, true),
        ("every step sends a packet, broker without NODELAY", false, false),
    ] {
        let rates = rates(nodelay, is_random).await;
        let (least, median, most) = (rates[0], rates[ROUNDS / 2], rates[ROUNDS - 1]);
        println!("{name}: {median:.0} steps a second ({least:.0} to {most:.0})");
    }
}
