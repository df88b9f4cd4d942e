//! A plain gate passes only once the values have been read back.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use probbbc_engine::Verdict;
use probbbc_engine_testing::driver::Reply;
use probbbc_engine_testing::scripts::{crash_if, says};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde_json::{Value, json};

use super::{Case, Rule, Sent, check_failure, reads_saved, setting};
use crate::NEVER;

/// None of the `seeds` may pass the target whose rule `for_seed` makes.
#[track_caller]
fn check_no_pass<R: Fn(&[Sent]) -> Reply>(
    inputs: &[(&'static str, Value)],
    seeds: Range<u64>,
    max_steps: u64,
    for_seed: impl Fn(u64) -> R,
) {
    let passes = |&seed: &u64| {
        let mut case = Case::new(NEVER, inputs, seed);
        case.settings.max_steps = max_steps;
        case.run(&for_seed(seed)).verdict == Some(Verdict::Pass)
    };
    assert_eq!(Vec::from_iter(seeds.filter(passes)), [0; 0]);
}

fn luck(seed: u64) -> RefCell<Pcg64Mcg> {
    RefCell::new(Pcg64Mcg::seed_from_u64(seed))
}

#[test]
fn no_budget_lets_a_value_pass_that_was_not_read_back() {
    let inputs = ["set", "clear", "save", "login", "get"]
        .map(|name| (name, if name == "set" { json!({ "v": "0..255" }) } else { Value::Null }));
    let at_once = |sent: &[Sent]| matches!(sent, [.., ("set", value), ("save", _)] if *value == [200]);
    let after_login = |sent: &[Sent]| match sent {
        _ if sent.iter().all(|it| it.0 != "login") => says("denied"),
        [earlier @ .., ("set", value), ("get", _)] if earlier.iter().any(|it| it.0 == "login") => {
            crash_if(*value == [200])
        }
        _ => says("ok"),
    };
    let cases: [(&[_], Rule<'_>); 3] = [
        (&inputs, &|sent| crash_if(at_once(sent))),
        (&inputs, &after_login),
        (&setting(json!("0..255")), &|sent| crash_if(reads_saved(sent, |value| value == 200))),
    ];
    for (index, (inputs, rule)) in cases.into_iter().enumerate() {
        let verdicts = [2_000, 4_000, 8_000, 16_000, 64_000].map(|steps| {
            let mut case = Case::new(NEVER, inputs, steps);
            case.settings.max_steps = steps;
            case.run(rule).verdict.unwrap()
        });
        assert!(!verdicts.contains(&Verdict::Pass) && verdicts[4] == Verdict::Fail, "{index}: {verdicts:?}");
    }
    let mut healthy = Case::new(NEVER, &setting(json!("0..255")), 1);
    healthy.settings.max_steps = 16_000;
    assert_eq!(healthy.run(&|_| says("ok")).verdict, Some(Verdict::Pass));
}

/// No input leads back from the state after `login`, and it answers all alike, as a dead target does.
#[test]
fn values_are_also_tried_in_a_state_that_no_input_leaves() {
    let inputs = [("login", Value::Null), ("get", Value::Null), ("set", json!({ "v": "0..255" }))];
    let rule = |sent: &[Sent]| match sent {
        _ if sent.iter().all(|it| it.0 != "login") => says("denied"),
        [.., ("set", value), ("get", _)] => crash_if(*value == [200]),
        _ => says("ok"),
    };
    check_no_pass(&inputs, 0..8, 12_000, |_| rule);
    check_failure(&inputs, &rule, &["login", "set v=200", "get"]);
}

/// After `halt` the target is dead, and reading back there takes fewer steps than where `get` locks it.
#[test]
fn a_dead_state_does_not_stand_for_a_live_one_with_the_same_answers() {
    let inputs = [("halt", Value::Null), ("get", Value::Null), ("set", json!({ "v": "0..255" }))];
    let rule = |sent: &[Sent]| {
        let earlier = |input| sent[..sent.len() - 1].iter().any(|it| it.0 == input);
        match sent {
            _ if earlier("halt") => says("ok"),
            _ if earlier("get") => says("locked"),
            [.., ("set", value), ("get", _)] => crash_if(*value == [200]),
            [.., ("halt", _)] => says("halted"),
            _ => says("ok"),
        }
    };
    check_no_pass(&inputs, 0..8, 12_000, |_| rule);
    check_failure(&inputs, &rule, &["set v=200", "get"]);
}

#[test]
fn a_dead_state_that_an_input_leaves_does_not_stand_for_a_live_one() {
    let plain = ["halt", "reboot", "get"].map(|name| (name, Value::Null));
    let inputs = [&plain[..], &[("set", json!({ "v": "0..255" }))]].concat();
    let rule = |sent: &[Sent]| {
        let since_boot = sent.rsplit(|it| it.0 == "reboot").next().unwrap();
        let earlier = |input| since_boot.iter().rev().skip(1).any(|it| it.0 == input);
        match since_boot {
            [] => says("booted"),
            _ if earlier("halt") => says("ok"),
            _ if earlier("get") => says("locked"),
            [.., ("set", value), ("get", _)] => crash_if(*value == [200]),
            [.., ("halt", _)] => says("halted"),
            _ => says("ok"),
        }
    };
    check_no_pass(&inputs, 0..12, 20_000, |_| rule);
    check_failure(&inputs, &rule, &["set v=200", "get"]);
}

#[test]
fn a_dead_state_does_not_stand_for_one_that_an_input_seldom_ends() {
    let inputs = [("connect", Value::Null), ("get", Value::Null), ("set", json!({ "v": "0..255" }))];
    check_no_pass(&inputs, 0..24, 24_000, |seed| {
        let luck = luck(seed);
        let is_dead = Cell::new(false);
        move |sent: &[Sent]| {
            is_dead.set(is_dead.get() && sent.len() > 1);
            match sent {
                _ if is_dead.get() => says("ok"),
                [.., ("connect", _)] if luck.borrow_mut().random_bool(0.3) => {
                    is_dead.set(true);
                    says("halted")
                }
                [.., ("set", value), ("get", _)] => crash_if(*value == [200]),
                _ => says("ok"),
            }
        }
    });
}

/// No seed may pass a target on which `get` crashes right after 200 was stored. `set` is accepted with the
/// `chances` of the modes, which `mode` goes round, and stores only in the mode that is `storing`.
#[track_caller]
fn check_stored_value(chances: &[f64], storing: usize, max_steps: u64) {
    let plain = ["mode", "get", "a", "b"].map(|name| (name, Value::Null));
    let inputs = [&plain[..], &[("set", json!({ "v": "0..255" }))]].concat();
    check_no_pass(&inputs, 0..12, max_steps, |seed| {
        let luck = luck(seed);
        let is_stored = Cell::new(false);
        move |sent: &[Sent]| {
            let mode = sent.iter().filter(|it| it.0 == "mode").count() % chances.len();
            match sent {
                [.., ("set", _)] => {
                    let is_accepted = luck.borrow_mut().random_bool(chances[mode]);
                    is_stored.set(is_accepted && mode == storing);
                    says(if is_accepted { "ok" } else { "busy" })
                }
                [.., ("set", value), ("get", _)] => crash_if(is_stored.get() && *value == [200]),
                [.., ("mode", _)] if mode == 0 && chances.len() > 2 => says("bye"),
                _ => says("ok"),
            }
        }
    });
}

#[test]
fn values_are_read_back_in_states_that_differ_only_in_their_odds() {
    check_stored_value(&[0.1, 0.9], 1, 60_000);
}

#[test]
fn values_are_read_back_in_states_that_differ_only_a_step_later() {
    check_stored_value(&[1.0; 3], 1, 50_000);
}

#[test]
fn a_value_that_was_refused_by_chance_is_read_back_again() {
    check_stored_value(&[0.5], 0, 30_000);
}

#[test]
fn a_value_that_was_refused_by_chance_is_read_back_again_among_many_that_always_are() {
    let inputs = [("get", Value::Null), ("ping", Value::Null), ("set", json!({ "v": "0..255" }))];
    check_no_pass(&inputs, 0..12, 30_000, |seed| {
        let luck = luck(seed);
        let is_stored = Cell::new(false);
        move |sent: &[Sent]| match sent {
            [.., ("set", value)] if value[0] > 100 => says("too_large"),
            [.., ("set", _)] => {
                is_stored.set(luck.borrow_mut().random_bool(0.25));
                says(if is_stored.get() { "ok" } else { "busy" })
            }
            [.., ("set", value), ("get", _)] => crash_if(is_stored.get() && *value == [77]),
            _ => says("ok"),
        }
    });
}

#[test]
fn a_target_that_refuses_values_by_chance_and_by_size_passes() {
    for (seed, busy) in (1..).zip([0.0, 0.5]) {
        let luck = luck(seed);
        let rule = |sent: &[Sent]| match sent {
            [.., ("set", _)] if luck.borrow_mut().random_bool(busy) => says("busy"),
            [.., ("set", value)] if value[0] > 130 => says("too_large"),
            _ => says("ok"),
        };
        let conclusion = Case::new(NEVER, &setting(json!("0..255")), seed).run(&rule);
        assert_eq!(conclusion.verdict, Some(Verdict::Pass), "{busy}");
    }
}
