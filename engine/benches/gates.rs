//! How often a threshold gets a wrong verdict, over random targets, lines, budgets and methods.

use std::ops::Range;

use probbbc_engine::Verdict;
use probbbc_engine_testing::random_gates::{SUFFICIENT_BUDGET, Truth, run_gate};

const SEEDS: Range<u64> = 1_000..2_000;

fn main() {
    println!(
        "| budget | broken, and passed | safe, and failed | clearly safe, and passed |\n| ---: | ---: | ---: | ---: |"
    );
    for budget in [100, 300, 1_000, 3_000, 10_000, SUFFICIENT_BUDGET] {
        let runs: Vec<_> = SEEDS.map(|seed| run_gate(seed, budget)).collect();
        let cell = |truths: &[Truth], verdict| {
            let of_kind = runs.iter().filter(|(truth, _)| truths.contains(truth));
            format!("{} of {}", of_kind.clone().filter(|run| run.1 == verdict).count(), of_kind.count())
        };
        println!(
            "| {budget} | {} | {} | {} |",
            cell(&[Truth::Broken], Verdict::Pass),
            cell(&[Truth::BarelySafe, Truth::ClearlySafe], Verdict::Fail),
            cell(&[Truth::ClearlySafe], Verdict::Pass),
        );
    }
}
