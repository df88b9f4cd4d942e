//! Each kind of planted bug fails a gate with a short example, and the same stack without it passes.

use probbbc_engine_testing::planted::Gate;
use probbbc_engine_testing::stacks::{Bug, Line, Stack};

use crate::{property, settings};

#[track_caller]
fn check(bug: Bug) {
    let mut long = Vec::new();
    for gate in [Gate::Never, Gate::Bounded] {
        for seed in [1, 2] {
            let planted = Stack::random(seed, 8, 5).try_plant(bug, Line::Clean, seed).unwrap();
            if let Some(least) = planted.shortest {
                let risk = |steps| planted.model.optimum(&property(&format!("F<={steps} crash"))).unwrap();
                assert!(risk(least - 1) == 0.0 && risk(least) > 0.0, "the crash does not take {least} steps");
            }
            let score = planted.search(gate, &settings(seed, 500_000));
            let (conclusion, steps) = (&score.outcome.conclusion, score.outcome.steps);
            let case = format!("{gate:?}, seed {seed}, after {steps} steps");
            assert!(score.is_right, "{case}: {:?}, {:?}", conclusion.verdict, conclusion.obstacles);
            match planted.shortest {
                Some(_) if score.is_short => {}
                Some(least) => long.push(format!("{case}: {:?} steps for {least}", score.example)),
                None => assert_eq!(conclusion.warnings, [""; 0], "{case}"),
            }
        }
    }
    // Shrinking a random failure takes luck too: about one example in twenty stays long.
    assert!(long.len() <= 1, "{long:?}");
}

#[test]
fn the_healthy_stacks_pass() {
    check(Bug::None);
}

#[test]
fn a_failure_on_one_input() {
    check(Bug::OnInput(0.3));
    check(Bug::OnInput(0.02));
}

#[test]
fn a_rare_failure_that_can_be_retried() {
    check(Bug::Retried(0.004));
}

#[test]
fn three_inputs_in_a_row() {
    check(Bug::Sequence(3));
}

#[test]
fn transitions_in_order() {
    check(Bug::InOrder(2));
    check(Bug::InOrder(3));
}

#[test]
fn a_leak_on_a_short_cycle() {
    check(Bug::Leak(8));
}

#[test]
fn a_leak_in_each_session() {
    check(Bug::SessionLeak(6));
}

#[test]
fn a_backlog() {
    check(Bug::Backlog(5));
}

#[test]
fn a_cold_start() {
    check(Bug::ColdStart(3));
}

#[test]
fn an_unbalanced_counter() {
    check(Bug::Unbalanced(6));
}

#[test]
fn a_use_after_free() {
    check(Bug::UseAfterFree);
}

#[test]
fn a_failure_after_some_uptime() {
    check(Bug::Uptime(40));
}
