//! Properties, DOT models, strategies, and the checker that joins them.

mod automata;
mod brute_force;
mod dot;
mod fuzz;
mod hard_cases;
mod inputs;
mod properties;
mod random_models;
mod strategies;
mod unicode;

use probbbc_engine::{Model, Property};
use proptest::test_runner::{Config, RngSeed};

/// Seeded. `scripts/fuzz` changes the seed and the number of cases through the environment.
fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

#[track_caller]
fn model(dot: &str) -> Model {
    Model::from_dot(dot).unwrap_or_else(|error| panic!("line {}: {error}\n{dot}", error.line))
}

#[track_caller]
fn property(text: &str) -> Property {
    Property::parse(text).unwrap_or_else(|error| panic!("{text}: {error}"))
}

#[track_caller]
fn assert_close(value: f64, expected: f64, context: &str) {
    assert!((value - expected).abs() < 1e-9, "{value} is not {expected}: {context}");
}

/// Asserts the optimum, and that the exported strategy attains it.
#[track_caller]
fn assert_optimum(dot: &str, text: &str, expected: f64) {
    let (model, property) = (model(dot), property(text));
    let context = format!("{text}\n{dot:.2000}");
    assert_close(model.optimum(&property).unwrap(), expected, &context);
    let strategy = model.best_strategy(&property).unwrap();
    assert_close(model.value_of(&property, &strategy).unwrap(), expected, &format!("strategy for {context}"));
}
