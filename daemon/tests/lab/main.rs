//! The real binary against real firmware on an emulated board, scripted boards on ptys, and real brokers.

mod advice;
mod boards;
mod brokers;
mod consoles;
mod emulated_board;
mod evidence;
mod labgrid;
mod late_failures;
mod learned;
mod links;
mod manual;
mod probe;
mod third_party;
mod tutorial;
mod values;

use probbbc_adapters_testing::lab;
use probbbc_daemon_testing::{daemon, support, trap};
use serde_json::Value;

/// Real devices answer in their own time, so a seed does not fix a run. At this level, an interval
/// that misses the true value is a fault and not chance.
const SURE: [&str; 2] = ["--confidence", "0.9999"];

#[track_caller]
fn assert_interval_holds(result: &Value, truth: f64, widest: f64) {
    let [low, high]: [f64; 2] = serde_json::from_value(result["interval"].clone()).unwrap();
    assert!((low..=high).contains(&truth) && high - low <= widest, "the truth is {truth}: {result}");
}

#[track_caller]
fn assert_warns(result: &Value, text: &str) {
    assert!(result["warnings"].to_string().contains(text), "no {text:?} in {result}");
}
