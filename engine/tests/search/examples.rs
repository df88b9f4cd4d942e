//! A sure failure is shown in its shortest form, and the strategy is as good as that form.

use probbbc_engine::Verdict;
use probbbc_engine_testing::driver::Reply;
use probbbc_engine_testing::scripts::{crash_if, is_nth, keys_of, run_script, says};

use crate::{NEVER, settings};

/// The target of `rule` has three inputs, and `shortest` is its only failure without a needless step.
#[track_caller]
fn check(formula: &str, rule: fn(&str) -> Reply, shortest: &str) {
    for seed in 1..=3 {
        let conclusion = run_script(formula, 3, &settings(seed, 300_000), rule).conclusions.remove(0);
        let case = format!("{formula}, seed {seed}");
        assert_eq!(conclusion.verdict, Some(Verdict::Fail), "{case}");
        assert_eq!(keys_of(&conclusion.shortest_trace).as_deref(), Some(shortest), "{case}");
        assert!(conclusion.is_shrunk && conclusion.late_trace.is_none(), "{case}");
        let [failures, tries] = conclusion.recurred.expect(&case);
        assert!(failures == tries && tries > 0, "{case}: it recurred {failures} times of {tries}");
        let (estimate, traces) = (conclusion.estimate, conclusion.validation_traces);
        assert!(estimate == Some(1.0) && traces >= 20, "{case}: {estimate:?} on {traces} fresh traces");
    }
}

#[test]
fn one_input() {
    for formula in [NEVER, "P<=0.5 [ F<=1 crash ]", "P<=0.01 [ F<=20 crash ]"] {
        check(formula, |keys| crash_if(keys.ends_with('b')), "b");
    }
}

#[test]
fn four_inputs_are_shown_as_four() {
    for formula in [NEVER, "P<=0.01 [ F<=8 crash ]", "P<=0.01 [ F<=40 crash ]"] {
        check(formula, |keys| crash_if(keys.ends_with("abca")), "abca");
    }
}

#[test]
fn steps_between_those_that_matter_are_left_out() {
    let in_order = |keys: &str| {
        crash_if(keys.ends_with('b') && keys.split_once('a').is_some_and(|(_, rest)| rest.contains('c')))
    };
    for formula in [NEVER, "P<=0.01 [ F<=12 crash ]"] {
        check(formula, in_order, "acb");
    }
}

#[test]
fn a_byte_that_wraps() {
    for formula in [NEVER, "P<=0.01 [ F crash ]", "P<=0.01 [ F<=300 crash ]"] {
        check(formula, |keys| crash_if(is_nth(keys, 'a', 256)), &"a".repeat(256));
    }
}

#[test]
fn the_thirteenth_leaked_session() {
    // `a` opens a session, `b` takes memory once in it, and `c` closes it without giving that back.
    let board = |keys: &str| {
        let (mut state, mut leaked) = ("down", 0);
        for key in keys.chars() {
            leaked += usize::from((state, key) == ("up", 'b'));
            state = match (state, key) {
                ("down", 'a') => "up",
                ("up", 'b') => "busy",
                (_, 'c') => "down",
                _ => state,
            };
        }
        says(match state {
            _ if leaked >= 13 => "crash",
            "down" => "ok",
            _ => state,
        })
    };
    for formula in [NEVER, "P<=0.01 [ F<=100 crash ]"] {
        check(formula, board, &("abc".repeat(12) + "ab"));
    }
}
