//! Two Unicode spellings of one name are one name.

use std::collections::BTreeSet;

use probbbc_engine::{Output, Strategy};
use serde_json::json;

use crate::{assert_optimum, model, property};

const COMPOSED: &str = "caf\u{e9}";
const DECOMPOSED: &str = "cafe\u{301}";

#[test]
fn in_outputs_and_properties() {
    assert_eq!(Output::from_names([COMPOSED, DECOMPOSED]), Output::parse(COMPOSED));
    assert!(Output::parse(COMPOSED).holds(DECOMPOSED));
    for [written, other] in [[COMPOSED, DECOMPOSED], [DECOMPOSED, COMPOSED]] {
        let dot = format!(r#"digraph {{ __start0 -> a; a -> b [label="go:1"]; b [label="{other}"] }}"#);
        assert_optimum(&dot, &format!("X ({written} & \"{written}\")"), 1.0);
        property(written).check_propositions(&BTreeSet::from([other.into()])).unwrap();
    }
}

#[test]
fn in_the_states_and_inputs_of_a_model() {
    let dot = format!(
        r#"digraph {{ __start0 -> {COMPOSED}
        {COMPOSED} -> yes [label="{DECOMPOSED}:0.25"]; {DECOMPOSED} -> no [label="{COMPOSED}:0.75"] }}"#
    );
    assert_eq!(model(&dot).inputs(), [DECOMPOSED]);
    assert_optimum(&dot, "X yes", 0.25);
}

#[test]
fn in_a_stored_strategy_that_lists_both() {
    let dot = format!(
        r#"digraph {{ __start0 -> {COMPOSED}; {COMPOSED} -> yes [label="{COMPOSED}:1"]; {COMPOSED} -> no [label="x:1"] }}"#
    );
    let node = json!({ "input": DECOMPOSED, "next": {}, "fallback": null });
    let fields = json!({
        "format": 1, "inputs": [DECOMPOSED, "x"], "start": { COMPOSED: 0, DECOMPOSED: 1 }, "nodes": [node, node],
    });
    let strategy: Strategy = serde_json::from_value(fields).unwrap();
    assert_eq!(model(&dot).value_of(&property("X yes"), &strategy).unwrap(), 1.0);
}
