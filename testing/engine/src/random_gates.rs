//! Small random targets with a threshold, whose true verdict is known.

use std::time::Duration;

use probbbc_engine::{Method, Output, Property, Settings, Verdict};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::driver::{Reply, drive_each, simulated};
use crate::generators::flawed_protocol;

/// A number of steps that is enough for every method on every such target.
pub const SUFFICIENT_BUDGET: u64 = 400_000;

/// Where the target's optimum lies against the threshold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Truth {
    /// The optimum breaks the threshold.
    Broken,
    /// The optimum is above half the threshold, and does not break it.
    BarelySafe,
    /// The optimum is at most half the threshold.
    ClearlySafe,
}

/// Draws a target, a line, a method and a threshold from `seed`, and runs the gate on `max_steps`.
pub fn run_gate(seed: u64, max_steps: u64) -> (Truth, Verdict) {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let (states, inputs) = (random.random_range(1..=8), random.random_range(2..=4));
    let risk = *[0.0, 0.002, 0.02, 0.1, 0.5, 1.0].choose(&mut random).unwrap();
    let model = flawed_protocol(seed, states, inputs, risk);
    let (horizon, threshold) =
        (random.random_range(2..=10), *[0.01, 0.05, 0.2, 0.5].choose(&mut random).unwrap());
    let optimum = model.optimum(&Property::parse(&format!("F<={horizon} crash")).unwrap()).unwrap();
    let formula = match random.random() {
        true => format!("P<={threshold} [ F<={horizon} crash ]"),
        false => format!("P>={} [ G<={horizon} !crash ]", 1.0 - threshold),
    };
    let truth = match optimum / threshold {
        ..=0.5 => Truth::ClearlySafe,
        ..=1.0 => Truth::BarelySafe,
        _ => Truth::Broken,
    };

    let mut settings = Settings::default();
    (settings.seed, settings.max_steps) = (seed, max_steps);
    let methods = [Method::Merging, Method::Lstar, Method::LstarUnguided, Method::Blackreach, Method::Random];
    settings.method = if random.random() { Method::Merging } else { *methods.choose(&mut random).unwrap() };
    let reset_cost = *[0, 0, 5, 100].choose(&mut random).unwrap();
    // A step takes a second. The time allows for a reset in every ten steps.
    settings.max_time =
        random.random_bool(0.3).then(|| Duration::from_secs(max_steps * (10 + reset_cost) / 10));

    let lost_replies = *[0.0, 0.0, 0.001, 0.01].choose(&mut random).unwrap();
    // A target that breaks the threshold may exit in place of showing its crash, or right after showing it.
    let exits_silently = truth == Truth::Broken && random.random_bool(0.2);
    let exits_afterwards = random.random_bool(0.3);
    let (mut target, mut has_crashed) = (simulated(&model, seed), false);
    let behind_line = |input: Option<usize>| {
        let output: Output = target(input).unwrap();
        let had_crashed = std::mem::replace(&mut has_crashed, output.holds("crash"));
        match input {
            Some(_) if (has_crashed && exits_silently) || (had_crashed && exits_afterwards) => {
                Reply::Departure
            }
            Some(_) if random.random_bool(lost_replies) => Reply::Timeout,
            _ => Reply::Output(output),
        }
    };
    let properties = [Property::parse(&formula).unwrap()];
    let (conclusions, ..) =
        drive_each(&properties, model.inputs(), &settings, (reset_cost, true), behind_line);
    (truth, conclusions[0].verdict.unwrap())
}
