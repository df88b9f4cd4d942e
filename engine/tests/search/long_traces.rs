//! Long horizons and long traces starve nothing, and keep to the user's limits.

use std::time::Duration;

use probbbc_engine::{Settings, Verdict};
use probbbc_engine_testing::driver::{Driver, Reply, Run, search};
use probbbc_engine_testing::scripts::{crash_if, is_nth, letters, says, scripted};
use probbbc_engine_testing::stacks::{Bug, Line, Stack};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{NEVER, property, settings};

/// Searches a target with three inputs, of which `c` takes `slow_seconds`. Asserts the verdict, and that the
/// limits held.
#[track_caller]
fn check(
    formula: &str,
    settings: &Settings,
    slow_seconds: u64,
    rule: impl FnMut(&str) -> Reply,
    verdict: Verdict,
) -> Run {
    let (properties, inputs) = ([property(formula)], letters(3));
    let mut driver = Driver::new(&properties, &inputs, settings);
    driver.input_costs[2] = slow_seconds;
    let run = driver.run(scripted(rule));
    let conclusion = &run.conclusions[0];
    assert_eq!(conclusion.verdict, Some(verdict), "{formula}: {:?}", conclusion.obstacles);
    let cap = settings.trace_length_cap.unwrap_or(u32::MAX).max(properties[0].horizon().unwrap_or(0));
    let longest = run.traces().map(|played| played.attempt.steps()).max().unwrap();
    assert!(
        longest <= cap.into() && run.steps <= settings.max_steps,
        "{formula}: {longest} of {}",
        run.steps
    );
    // The two may differ by an input that met a fault.
    assert!(longest.abs_diff(conclusion.longest_trace) <= 1, "{longest}, not {}", conclusion.longest_trace);
    run
}

fn capped(steps: u32) -> Settings {
    let mut settings = settings(1, 100_000);
    (settings.max_trace_length, settings.trace_length_cap) = (steps, Some(steps));
    settings
}

fn timed(seconds: u64) -> Settings {
    let mut settings = settings(1, 1_000_000);
    settings.max_time = Some(Duration::from_secs(seconds));
    settings
}

fn wraps(keys: &str) -> Reply {
    crash_if(is_nth(keys, 'a', 256))
}

#[test]
fn a_longer_horizon_gives_no_less() {
    let model = Stack::random(3, 20, 8).plant(Bug::OnInput(0.3), Line::Clean, 3);
    for horizon in [100, 10_000] {
        let formula = property(&format!("F<={horizon} crash"));
        let interval = search(&model, &formula, &settings(1, 100_000)).conclusion.interval;
        assert!(interval.is_some_and(|[low, _]| low > 0.9), "{horizon} steps: {interval:?}");
    }
    let gate = search(&model, &property("P<=0.9 [ F<=3000 crash ]"), &settings(1, 100_000));
    assert_eq!(gate.conclusion.verdict, Some(Verdict::Fail));
}

#[test]
fn noise_hides_no_late_failure() {
    let mut random = Pcg64Mcg::seed_from_u64(1);
    let noisy = |keys: &str| if random.random_bool(0.001) { Reply::Garbled } else { wraps(keys) };
    check(NEVER, &settings(1, 300_000), 1, noisy, Verdict::Fail);
}

#[test]
fn a_cap_holds_for_every_trace_but_not_below_the_horizon() {
    check("P<=0.05 [ F<=10 crash ]", &capped(12), 1, wraps, Verdict::Pass);
    check("P<=0.05 [ F crash ]", &capped(40), 1, wraps, Verdict::Pass);
    check(NEVER, &capped(40), 1, |keys| crash_if(is_nth(keys, 'a', 8)), Verdict::Fail);
    check("P<=0.05 [ F<=10 crash ]", &capped(5), 1, |keys| crash_if(is_nth(keys, 'a', 8)), Verdict::Fail);
}

#[test]
fn a_slow_input_gets_its_share_by_time() {
    let run = check(NEVER, &timed(100_000), 1_000, |_| says("ok"), Verdict::Inconclusive);
    let steps = run.traces().flat_map(|played| &played.attempt.trace.steps);
    let slow = steps.filter(|&&(input, _)| input == 2).count() as u64;
    // Once the quick inputs are covered, the rest of the time rightly goes to the slow one.
    assert!(slow >= 10 && run.steps >= 10 * slow, "{slow} slow steps of {}", run.steps);
}

#[test]
fn a_slow_input_hides_no_failure() {
    // 256 rounds over all three inputs would take longer than this.
    check(NEVER, &timed(200_000), 1_000, wraps, Verdict::Fail);
    check(NEVER, &timed(200_000), 1_000, |keys| crash_if(keys.ends_with("ac")), Verdict::Fail);
}

#[test]
fn a_cap_that_keeps_a_plain_gate_from_its_coverage_is_named_early() {
    let mut settings = capped(20);
    settings.max_steps = 1_000_000;
    let run = check(NEVER, &settings, 1, |_| says("ok"), Verdict::Inconclusive);
    assert!(run.conclusions[0].obstacles[0].text.contains("`max_trace_length`"));
    assert!(run.steps < 100_000, "{} steps", run.steps);
}

#[test]
fn a_replay_that_is_cut_before_its_failure_does_not_pass() {
    let run = check(NEVER, &settings(1, 300_000), 1, wraps, Verdict::Fail);
    let (properties, inputs, settings) = ([property(NEVER)], letters(3), capped(50));
    let replay =
        Driver::new(&properties, &inputs, &settings).replay(&run.conclusions[0].strategy, scripted(wraps));
    assert_eq!(replay.conclusions[0].verdict, Some(Verdict::Inconclusive));
    assert!(replay.conclusions[0].obstacles[0].text.contains("`max_trace_length`"));
}

/// Where resets are slow, other stages play long traces of one input, which fill the queue and never read it.
#[test]
fn a_queue_that_the_repetitions_fill_is_also_read() {
    let (properties, inputs, overflow) = ([property(NEVER)], letters(2), "a".repeat(150) + "b");
    for seed in 0..6 {
        let mut settings = settings(seed, 15_000);
        settings.coverage.repetitions = Some(150);
        let mut driver = Driver::new(&properties, &inputs, &settings);
        driver.reset_cost = 200;
        let run = driver.run(scripted(|sent: &str| crash_if(sent.ends_with(&overflow))));
        assert_eq!(run.conclusions[0].verdict, Some(Verdict::Fail), "seed {seed}");
    }
}

#[test]
fn a_full_queue_is_also_read_by_an_input_that_is_slow() {
    for (seed, filling) in (0..6).zip(["a".repeat(150), "ab".repeat(150)].iter().cycle()) {
        let mut settings = settings(seed, 100_000);
        settings.coverage.repetitions = Some(150);
        // Once the queue is full, it stays so.
        let rule = |sent: &str| crash_if(sent.ends_with('c') && sent.contains(filling));
        check(NEVER, &settings, 40, rule, Verdict::Fail);
    }
}
