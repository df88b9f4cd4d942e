//! Wherever a run is cut off, it ends with the same verdict once it is resumed.

use probbbc_engine::{Output, Verdict};
use probbbc_engine_testing::driver::{Driver, Reply};
use probbbc_engine_testing::scripts::{crash_if, is_nth, letters, says, scripted};

use crate::{NEVER, property, settings};

const BOUNDED: &str = "P<=0.05 [ F<=6 crash ]";

#[track_caller]
fn check(formula: &str, max_steps: u64, rule: fn(&str) -> Reply, verdict: Verdict) {
    let (properties, inputs, settings) = ([property(formula)], letters(3), settings(1, max_steps));
    let driver = Driver::new(&properties, &inputs, &settings);
    let whole = driver.run(scripted(rule));
    assert_eq!(
        whole.conclusions[0].verdict,
        Some(verdict),
        "{formula}: {:?}",
        whole.conclusions[0].obstacles
    );
    let entries = whole.log.len();
    for kept in [entries / 10, entries / 2, entries * 7 / 10, entries - 1, entries] {
        let resumed = driver.resume(&whole.log[..kept], scripted(rule));
        let (conclusion, case) = (&resumed.conclusions[0], format!("{formula}, cut at {kept} of {entries}"));
        assert_eq!(conclusion.verdict, Some(verdict), "{case}: {:?}", conclusion.obstacles);
        assert!(resumed.steps <= max_steps, "{case}: {} steps", resumed.steps);
    }
}

#[test]
fn a_healthy_target() {
    for formula in [NEVER, BOUNDED] {
        check(formula, 100_000, |_| says("ok"), Verdict::Pass);
    }
}

#[test]
fn a_failure() {
    check(BOUNDED, 100_000, |keys| crash_if(keys.ends_with("abc")), Verdict::Fail);
    check(NEVER, 100_000, |keys| crash_if(is_nth(keys, 'a', 30)), Verdict::Fail);
}

#[test]
fn a_failure_beyond_the_horizon() {
    check(BOUNDED, 100_000, |keys| crash_if(is_nth(keys, 'a', 8)), Verdict::Pass);
}

#[test]
fn a_fault_that_recurs() {
    let exits = |keys: &str| if keys.ends_with("abcab") { Reply::Departure } else { says("ok") };
    let hangs = |keys: &str| if keys.ends_with("cabb") { Reply::Timeout } else { says("ok") };
    for formula in [NEVER, BOUNDED] {
        check(formula, 5_000, exits, Verdict::Inconclusive);
        check(formula, 100_000, exits, Verdict::Inconclusive);
        check(formula, 100_000, hangs, Verdict::Inconclusive);
    }
}

#[test]
fn text_between_steps() {
    let mutters =
        |keys: &str| if keys == "bc" { Reply::Late("crash", Output::parse("ok")) } else { says("ok") };
    for formula in [NEVER, BOUNDED] {
        check(formula, 100_000, mutters, Verdict::Inconclusive);
    }
}
