//! What a model in DOT says of its target, whatever its states are called.

use std::collections::{BTreeMap, BTreeSet};

use regex::Regex;

/// An input, between the labels of two states.
pub(crate) type Transition = [String; 3];

/// Loops are left out, as they also stand for inputs that were never tried.
pub(crate) fn transitions(dot: &str) -> BTreeSet<Transition> {
    let state = Regex::new(r#"(?m)^(\w+) \[label="(.*?)""#).unwrap();
    let labels: BTreeMap<_, _> =
        state.captures_iter(dot).map(|it| (it[1].to_owned(), it[2].trim().replace("__", " "))).collect();
    let named = |[from, to, input, _]: [&str; 4]| [labels[from].clone(), input.into(), labels[to].clone()];
    edges(dot).into_iter().filter(|[from, to, ..]| from != to).map(named).collect()
}

pub(crate) fn probabilities(dot: &str) -> Vec<f64> {
    edges(dot).iter().map(|[.., probability]| probability.parse().unwrap()).collect()
}

fn edges(dot: &str) -> Vec<[&str; 4]> {
    let edge = Regex::new(r#"(?m)^(\w+) -> (\w+) \[label="(\w+):(.*?)""#).unwrap();
    edge.captures_iter(dot).map(|it| it.extract().1).collect()
}
