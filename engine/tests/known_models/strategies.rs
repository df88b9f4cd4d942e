//! `strategy.json`: its format, its meaning, and what is refused.

use probbbc_engine::Strategy;

use crate::{assert_close, model, property};

/// As the first release wrote it. Never change this file.
const FROZEN: &str = include_str!("samples/strategy-1.json");

const DOOR: &str = r#"digraph { __start0 -> hall; answer [label="loud__answer"]
    hall -> answer [label="knock:0.5"]; hall -> hall [label="knock:0.3"]; hall -> odd [label="knock:0.2"]
    answer -> inside [label="open door:1"]; odd -> inside [label="open door:1"] }"#;

fn value(json: &str, text: &str) -> Result<f64, String> {
    let strategy: Strategy = serde_json::from_str(json).map_err(|error| error.to_string())?;
    model(DOOR).value_of(&property(text), &strategy).map_err(|error| error.to_string())
}

#[test]
fn the_frozen_sample_is_read_and_written_alike() {
    let strategy: Strategy = serde_json::from_str(FROZEN).unwrap();
    assert_eq!(serde_json::to_string(&strategy).unwrap(), FROZEN.trim_end());
}

#[test]
fn an_output_leads_to_next_then_to_the_fallback_then_to_chance() {
    // After `odd`, half of the random inputs open the door, and the others change nothing.
    let (in_one, in_two) = (0.5 + 0.2 * 0.5, 0.5 + 0.2 * 0.75);
    assert_close(value(FROZEN, "F<=2 inside").unwrap(), in_one, "two steps");
    assert_close(value(FROZEN, "F<=3 inside").unwrap(), in_two + 0.3 * in_one, "three steps");
    assert_close(value(FROZEN, "Pmin=? [ F<=2 inside ]").unwrap(), in_one, "least");
    let reordered =
        FROZEN.replace("answer loud", "loud  answer").replace("\"start\"", "\"later\":0,\"start\"");
    assert_close(value(&reordered, "F<=2 inside").unwrap(), in_one, "another order, and a field to come");
    let uniform = serde_json::to_string(&Strategy::uniform(model(DOOR).inputs())).unwrap();
    assert_close(value(&uniform, "X answer").unwrap(), 0.25, "uniform");
}

#[test]
fn a_bad_strategy_is_refused_with_its_place() {
    for (good, bad, words) in [
        (r#""format":1,"inputs":["#, r#""format":2,"inputs":[7,"#, "reads format 1, but finds format 2"),
        (r#""format":1,"#, "", "missing field `format`"),
        (r#""input":"knock""#, r#""input":"knok\u001b""#, r#""knok\u{1b}", which the target does not take"#),
        (r#"["knock","open door"]"#, "[]", "`inputs` must list"),
        (r#"["knock","#, r#"["knock","knock","#, "each once"),
        (r#""start":{"hall":0}"#, r#""start":{"hall":2}"#, "`start` leads to node 2"),
        (r#"loud":1"#, r#"loud":9"#, "node 0 leads to node 9"),
        (r#"loud":1"#, r#"loud":1,"loud answer":0"#, "node 0 lists one output twice"),
        (r#"[{"hall":0}]"#, r#"[{"hall":5}]"#, "fallback 0 leads to node 5"),
        (r#""fallback":0"#, r#""fallback":1"#, "node 0 names fallback 1"),
    ] {
        assert!(FROZEN.contains(good));
        let message = value(&FROZEN.replace(good, bad), "F inside").unwrap_err();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn no_strategy_is_saved_that_would_have_to_see_hidden_states() {
    let dot = r#"digraph { __start0 -> a; b [label=x]; c [label=x]; a -> b [label="l:0.5"]; a -> c [label="l:0.5"]
        b -> goal [label="l:1"]; c -> goal [label="r:1"] }"#;
    let error = model(dot).best_strategy(&property("F goal")).unwrap_err();
    assert!(error.to_string().contains("two states with the same label"), "{error}");
}
