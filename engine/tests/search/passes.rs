//! A pass says what it has ruled out, and comes only once that is enough.

use probbbc_engine::{Conclusion, Coverage, ObstacleKind, Settings, Verdict};
use probbbc_engine_testing::driver::Driver;
use probbbc_engine_testing::scripts::{crash_if, letters, run_script, says, scripted};

use crate::{NEVER, property, settings};

/// Runs a gate on a healthy target with so many `inputs`. It must pass, or else be `unexplored`.
#[track_caller]
fn check(formula: &str, inputs: usize, settings: &Settings, passes: bool) -> (Conclusion, u64) {
    let mut run = run_script(formula, inputs, settings, |_| says("ok"));
    let conclusion = run.conclusions.remove(0);
    let is_unexplored = conclusion.obstacles.iter().any(|it| it.kind == ObstacleKind::Unexplored);
    let verdict = if passes { Verdict::Pass } else { Verdict::Inconclusive };
    assert_eq!((conclusion.verdict, is_unexplored), (Some(verdict), !passes), "{:?}", conclusion.obstacles);
    (conclusion, run.steps)
}

#[test]
fn a_plain_gate_passes_only_with_its_coverage() {
    for formula in [NEVER, "P>=1 [ G !crash ]"] {
        check(formula, 3, &settings(1, 300), false);
        let (conclusion, _) = check(formula, 3, &settings(1, 200_000), true);
        let coverage = conclusion.coverage.unwrap();
        let Coverage { chance, ordered, accumulation, first_inputs, .. } = coverage;
        assert!(chance.is_some_and(|it| it <= 0.01) && accumulation >= Some(300), "{coverage:?}");
        assert!(ordered >= Some(2) && first_inputs >= Some(3), "{coverage:?}");
        assert_eq!(conclusion.bound, None);
    }
}

#[test]
fn a_gate_goes_on_until_its_bound_meets_the_threshold() {
    let (conclusion, steps) = check("P<=0.02 [ F<=10 crash ]", 3, &settings(1, 200_000), true);
    // Ten tries at 0.002 would reach the threshold, and 1,500 tries of each input rule that out.
    assert!(
        conclusion.bound.is_some_and(|it| it <= 0.02) && steps >= 4_400,
        "{:?}, {steps}",
        conclusion.bound
    );
    let (conclusion, _) = check("P>=0.98 [ G<=10 !crash ]", 3, &settings(1, 200_000), true);
    assert!(conclusion.bound.is_some_and(|it| (0.98..1.0).contains(&it)), "{:?}", conclusion.bound);
}

#[test]
fn a_bound_above_the_threshold_blocks_a_pass_only_if_the_spec_says_so() {
    let (formula, mut settings) = ("P<=0.1 [ F<=10 crash ]", settings(1, 3_000));
    let (conclusion, _) = check(formula, 20, &settings, true);
    assert!(conclusion.bound > Some(0.1), "{:?}", conclusion.bound);
    settings.coverage.bound = Some(true);
    check(formula, 20, &settings, false);
    settings.max_steps = 30_000;
    check(formula, 20, &settings, true);
}

#[test]
fn the_replay_of_a_plain_gate_passes_once_it_rules_out_chance() {
    let (properties, inputs) = ([property(NEVER)], letters(3));
    let target = |is_broken: bool| scripted(move |keys| crash_if(is_broken && keys.ends_with("cab")));
    let found =
        Driver::new(&properties, &inputs, &settings(1, 100_000)).run(target(true)).conclusions.remove(0);
    for (is_broken, max_steps, verdict, least_traces) in [
        (true, 100_000, Verdict::Fail, 20),
        // It takes 299 traces to rule out 1% at a confidence of 95%.
        (false, 100_000, Verdict::Pass, 299),
        (false, 300, Verdict::Inconclusive, 1),
    ] {
        let replay = Driver::new(&properties, &inputs, &settings(2, max_steps))
            .replay(&found.strategy, target(is_broken));
        let Conclusion { verdict: given, model, validation_traces, .. } = &replay.conclusions[0];
        assert_eq!(*given, Some(verdict));
        assert!(
            model.is_none() && *validation_traces >= least_traces,
            "{verdict:?}: {validation_traces} traces"
        );
    }
}
