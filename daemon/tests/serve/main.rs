//! `probbbc serve` and its clients.

mod control;
#[path = "../support/daemon.rs"]
mod daemon;
mod deploy;
mod python;
mod restarts;
mod safety;
#[path = "../support/mod.rs"]
mod support;
#[path = "../support/trap.rs"]
mod trap;

/// A budget that no test waits for on a slow target.
const ENDLESS: u64 = 1_000_000;

/// A config with the slow targets `left` and `right`.
fn two_boards() -> String {
    ["left", "right"].map(|name| format!("[targets.{name}]\n{}step_latency = '1ms'\n", trap::MODEL)).concat()
}
