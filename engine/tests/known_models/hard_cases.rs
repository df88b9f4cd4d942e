//! Models on which simple checkers go wrong.

use std::fmt::Write;

use probbbc_engine::{Property, TooLarge};
use rand::{RngExt, SeedableRng};

use crate::{assert_optimum, model, property};

#[test]
fn the_strategy_leaves_a_cycle_of_equal_values() {
    // In both orders of the inputs, as a tie goes to the first.
    for (circle, leave) in [("a", "z"), ("z", "a")] {
        let dot = format!(
            r#"digraph {{ __start0 -> left
            left -> right [label="{circle}:1"]; left -> left [label="{leave}:1"]
            right -> left [label="{circle}:1"]; right -> door [label="{leave}:1"]
            door -> left [label="{circle}:1"]
            door -> goal [label="{leave}:0.7"]; door -> pit [label="{leave}:0.3"] }}"#
        );
        assert_optimum(&dot, "Pmax=? [ F goal ]", 0.7);
        assert_optimum(&dot, "Pmin=? [ G !goal ]", 0.3);
        assert_optimum(&dot, "Pmin=? [ F goal ]", 0.0);
        assert_optimum(&dot, "Pmax=? [ G !pit ]", 1.0);
    }
}

/// The middle leads into one of two ladders, and each rung falls back to it half of the time.
fn ladders(rungs: usize) -> String {
    let mut dot = String::from("digraph { __start0 -> middle\n");
    for (end, fair, biased) in [("goal", 0.5, 0.7), ("pit", 0.5, 0.3)] {
        writeln!(dot, "middle -> {end}{rungs} [label=\"even:{fair}\"]").unwrap();
        writeln!(dot, "middle -> {end}{rungs} [label=\"odd:{biased}\"]").unwrap();
        for rung in 1..=rungs {
            writeln!(dot, "{end}{rung} -> {end}{} [label=\"climb:0.5\"]", rung - 1).unwrap();
            writeln!(dot, "{end}{rung} -> middle [label=\"climb:0.5\"]").unwrap();
        }
    }
    dot + "}"
}

#[test]
fn a_slow_chain_gets_its_true_value() {
    for rungs in [1, 10, 20, 40, 100, 500] {
        assert_optimum(&ladders(rungs), "Pmax=? [ F goal0 ]", 0.7);
        assert_optimum(&ladders(rungs), "Pmin=? [ F goal0 ]", 0.5);
    }
    let leaking = r#"digraph { __start0 -> a; a -> b [label="go:1"]; b -> a [label="go:0.999999999996"]
        b -> goal [label="go:1e-12"]; b -> pit [label="go:3e-12"] }"#;
    assert_optimum(leaking, "F goal", 0.25);
}

/// Each input leads to two random states, and once in a billion steps ends the trace. After `bold` that is the
/// goal 7 times in 10, and after `meek` 2 times in 10.
fn densely_linked(states: usize) -> String {
    let mut random = rand_pcg::Pcg64::seed_from_u64(1);
    let mut dot = String::from("digraph { __start0 -> 0\n");
    for state in 0..states {
        for (input, goal, pit) in [("bold", 7e-10, 3e-10), ("meek", 2e-10, 8e-10)] {
            for next in [random.random_range(..states), random.random_range(..states)] {
                writeln!(dot, "{state} -> {next} [label=\"{input}:0.4999999995\"]").unwrap();
            }
            writeln!(dot, "{state} -> goal [label=\"{input}:{goal:e}\"]").unwrap();
            writeln!(dot, "{state} -> pit [label=\"{input}:{pit:e}\"]").unwrap();
        }
    }
    dot + "}"
}

#[test]
fn a_densely_linked_model_that_is_rarely_left_gets_its_true_value() {
    let dot = densely_linked(5_000);
    assert_optimum(&dot, "Pmax=? [ F goal ]", 0.7);
    assert_optimum(&dot, "Pmin=? [ F goal ]", 0.2);
}

#[test]
fn certainty_is_decided_without_rounding() {
    // The crash takes two steps of 1e-200 each, whose product is 0 in floating point.
    let model = model(
        r#"digraph { __start0 -> a; a -> b [label="go:1e-200"]; a -> safe [label="go:1"]
        b -> crash [label="go:1e-200"]; b -> safe [label="go:1"] }"#,
    );
    for (text, is_met) in [
        ("P<=0 [ F crash ]", false),
        ("P<=0 [ F<=1 crash ]", true),
        ("P<=0 [ G !safe ]", false),
        ("P<=0 [ G a ]", true),
        ("P>=1 [ G !crash ]", false),
        ("P>=1 [ F safe ]", false),
        ("P>=1 [ F (safe | crash) ]", true),
    ] {
        let property = Property::parse_exact(text).unwrap();
        let under_strategy = model.value_of(&property, &model.best_strategy(&property).unwrap());
        for value in [model.optimum(&property).unwrap(), under_strategy.unwrap()] {
            assert_eq!(property.is_met_by(value), Some(is_met), "{text}: {value}");
        }
    }
}

#[test]
fn a_long_fair_walk_is_solved_without_deep_recursion() {
    let mut dot = String::from("digraph { __start0 -> s5000\n");
    for state in 1..20_000 {
        for target in [state - 1, state + 1] {
            writeln!(dot, "s{state} -> s{target} [label=\"go:0.5\"]").unwrap();
        }
    }
    assert_optimum(&(dot + "}"), "F s20000", 0.25);
}

#[test]
fn an_input_that_a_state_lacks_is_not_on_offer() {
    let dot = r#"digraph { __start0 -> a; a -> b [label="go:1"]; b -> b [label="wait:1"] }"#;
    assert_optimum(dot, "Pmin=? [ X b ]", 1.0);
}

#[test]
fn a_product_past_the_limit_is_refused() {
    let refusal = model(&ladders(500)).optimum(&property("F<=50000 goal0"));
    assert!(matches!(refusal, Err(TooLarge::Product(_))));
}
