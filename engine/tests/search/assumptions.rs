//! A target that is no finite, resettable, steady MDP is called that.

use probbbc_engine::{Conclusion, Output};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::driver::{drive, search};
use crate::generators::random_protocol;
use crate::{property, settings};

/// Searches a target with two inputs. `answer` gives its output as text, from the input and the number of the
/// step.
fn run(formula: &str, mut answer: impl FnMut(Option<usize>, u64, &mut Pcg64Mcg) -> String) -> Conclusion {
    let (mut random, mut step, mut settings) = (Pcg64Mcg::seed_from_u64(1), 0, settings(1, 30_000));
    settings.stop_early = false;
    let target = |input| {
        step += 1;
        Some(Output::from_names(answer(input, step, &mut random).split(' ')))
    };
    drive(&property(formula), &["a".into(), "b".into()], &settings, (0, false), target).conclusion
}

fn crash_or_ok(is_crash: bool) -> String {
    if is_crash { "crash" } else { "ok" }.into()
}

#[track_caller]
fn assert_warns(conclusion: &Conclusion, words: &str) {
    assert!(conclusion.warnings.iter().any(|warning| warning.contains(words)), "{:?}", conclusion.warnings);
}

#[test]
fn outputs_with_a_time_stamp() {
    let conclusion = run("F<=5 crash", |input, step, random| {
        format!("{} t{step}", crash_or_ok(input == Some(1) && random.random_bool(0.1)))
    });
    assert_warns(&conclusion, "a counter or a time stamp");
    assert!(conclusion.model.unwrap().states() <= 5_000 && conclusion.interval.is_some());
}

#[test]
fn a_reset_that_does_not_reset() {
    let mut last_input = None;
    let conclusion = run("F<=3 crash", |input, _, random| {
        let is_crash = (last_input, input) == (Some(0), Some(1)) && random.random_bool(0.5);
        last_input = input.or(last_input);
        crash_or_ok(is_crash)
    });
    assert_warns(&conclusion, "reset does not seem to reset");
}

#[test]
fn behaviour_that_drifts() {
    let conclusion = run("F<=3 crash", |input, step, random| {
        crash_or_ok(input == Some(1) && random.random_bool(if step < 15_000 { 0.05 } else { 0.5 }))
    });
    assert_warns(&conclusion, "drifts");
}

#[test]
fn a_proposition_that_never_comes() {
    let conclusion = run("F<=3 crsh", |input, _, _| crash_or_ok(input == Some(1)));
    assert_warns(&conclusion, "the nearest name seen is \"crash\"");
}

#[test]
fn sound_targets_raise_no_alarm() {
    for seed in 0..10 {
        let outcome =
            search(&random_protocol(seed, 10, 3), &property("F<=10 crash"), &settings(seed, 20_000));
        assert_eq!(outcome.conclusion.warnings, [""; 0], "seed {seed}");
    }
}
