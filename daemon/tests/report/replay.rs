//! `probbbc replay`.

use std::fs;

use serde_json::{Value, json};

use crate::junit::{JUNIT, junit};
use crate::summary::cut_journal;
use crate::support::{Ended, Sandbox};
use crate::{broker, run_on};

const GATE: [&str; 2] = ["--property", "P<=0.05 [ F<4 crash ]"];

/// A run on the broker, which is then changed to crash with this probability.
fn after_a_fix(crash: f64) -> Sandbox {
    let (sandbox, ended) = run_on(&broker(0.5), &[]);
    ended.exits(0);
    sandbox.write("model.dot", broker(crash));
    sandbox
}

fn replay(sandbox: &Sandbox, flags: &[&str]) -> Ended {
    sandbox.probbbc(&[&["replay", "spec.toml", "--strategy", "out/strategy.json"], flags].concat())
}

#[test]
fn it_tells_a_change_from_chance() {
    for (crash, change, word) in
        [(0.5, "none", "NO CHANGE SHOWN"), (0.4, "lower", "LOWER"), (0.6, "higher", "HIGHER")]
    {
        let sandbox = after_a_fix(crash);
        let result = replay(&sandbox, &["--json", "--out", "again", "--confidence", "0.999"]).exits(0).json();
        assert_eq!((&result["change"], &result["method"]), (&json!(change), &json!("replay")));
        assert_eq!(result["baseline"]["estimate"], sandbox.result()["estimate"]);
        let [low, high] = [0, 1].map(|end| result["interval"][end].as_f64().unwrap());
        assert!((low..high).contains(&(1.0 - (1.0 - crash) * (1.0 - crash))), "{result}");
        assert_eq!(result, sandbox.json("again/result.json"));
        assert_eq!(sandbox.json("again/strategy.json"), sandbox.json("out/strategy.json"));
        assert!(sandbox.read("again/report.html").contains(word));
    }
}

#[test]
fn a_gate_stops_as_soon_as_it_is_decided() {
    for (crash, exit, verdict, most_steps) in [(0.5, 1, "fail", 70), (1e-12, 0, "pass", 400)] {
        let sandbox = after_a_fix(crash);
        let result = replay(&sandbox, &[GATE[0], GATE[1], JUNIT[0], JUNIT[1], "--json"]).exits(exit).json();
        assert_eq!((&result["verdict"], &result["stopped"]), (&json!(verdict), &json!("converged")));
        assert!(result["steps"].as_u64().unwrap() <= most_steps, "{result}");
        assert_eq!((&result["sufficient_steps"], &result["warnings"]), (&Value::Null, &json!([])));
        assert_eq!(junit(&sandbox)["counts"], json!([1, exit, 0]));
    }
    let fixed = replay(&after_a_fix(1e-12), &GATE).exits(0);
    fixed.shows("PASS: the replayed strategy stays below 0.05").shows("LOWER: it was 0.7");
}

#[test]
fn an_undecided_gate_keeps_to_its_budget() {
    let flags = ["--property", "P<=0.75 [ F<=3 crash ]", "--max-steps", "500", "--json"];
    let result = replay(&after_a_fix(0.5), &flags).exits(4).json();
    assert_eq!((&result["verdict"], &result["stopped"]), (&json!("inconclusive"), &json!("budget")));
    assert!((490..=500).contains(&result["steps"].as_u64().unwrap()), "{result}");
}

#[test]
fn it_compares_only_like_with_like() {
    let sandbox = after_a_fix(0.5);
    let uncompared = |flags: &[&str], reason: &str| {
        let ended =
            replay(&sandbox, &[flags, &["--json", "--max-steps", "300"]].concat()).exits(0).notes(reason);
        assert!(ended.json()["estimate"].is_f64() && ended.json()["change"].is_null());
    };
    uncompared(&["--property", "F<=2 crash"], "is about another formula");
    let result = sandbox.read("out/result.json");
    sandbox.write("out/result.json", result.replace("F<=3", "F"));
    uncompared(&["--property", "F crash", "--max-trace-length", "7"], "had max_trace_length = 100");
    sandbox.write("out/result.json", &result[..40]);
    uncompared(&[], "out/result.json: EOF");
    fs::remove_file(sandbox.path("out/result.json")).unwrap();
    uncompared(&[], "there is no out/result.json");

    sandbox.write("out/result.json", result);
    sandbox.write("out/other.json", r#"{"format": 1, "inputs": ["connect"], "start": {}, "nodes": []}"#);
    let other = sandbox.probbbc(&["replay", "spec.toml", "--strategy", "out/other.json"]);
    other.exits(0).notes("is that of another strategy").shows("Probability 0.000");
}

#[test]
fn a_strategy_that_does_not_fit_is_refused() {
    let sandbox = after_a_fix(0.5);
    sandbox.write("model.dot", broker(0.5).replace("publish", "publish_qos0"));
    replay(&sandbox, &[])
        .exits(2)
        .notes("out/strategy.json: the strategy sends \"publish\"")
        .notes("publish_qos0");
    sandbox.write("out/strategy.json", "{");
    replay(&sandbox, &[]).exits(2).notes("give a strategy.json");
    assert!(!sandbox.path("runs").exists());
}

#[test]
fn a_crash_that_became_a_fault_is_no_fix() {
    let sandbox = after_a_fix(0.5);
    let program = "import random, sys
lines = open('lines', 'ab', buffering=0)
for line in sys.stdin:
    lines.write(b'.')
    is_lost = 'publish' in line and random.Random(lines.tell()).random() < 0.5
    print('garbage' if is_lost else 'idle' if 'reset' in line else 'online', flush=True)";
    let spec = "property = 'F<=3 crash'\n[search]\nseed = 1\nmax_steps = 100\n[target]\nkind = 'process'
        command = ['python3', '-S', 'lossy.py']\ninputs = ['connect', 'publish']\nstep_timeout = '60s'
        propositions = ['idle', 'online', 'crash']";
    sandbox.write("lossy.py", program).write("spec.toml", spec);
    let ended = replay(&sandbox, &["--out", "again"]).exits(0);
    ended.shows("UNCLEAR").shows("However the discarded traces would have ended");
    assert_eq!(sandbox.json("again/result.json")["estimate"], 0.0);
    assert!(sandbox.read("again/report.html").contains("garbled"));
}

#[test]
fn a_killed_replay_goes_on() {
    let sandbox = after_a_fix(0.3);
    let whole = replay(&sandbox, &["--out", "again", "--json"]).exits(0).json();
    cut_journal(&sandbox, "again", 0.5);
    let resumed = sandbox.probbbc(&["run", "--resume", "again", "--json"]).exits(0).json();
    for field in ["method", "validation_traces", "change", "model_states", "warnings"] {
        assert_eq!(resumed[field], whole[field], "{field}");
    }
}

#[test]
fn a_replay_of_format_1_is_still_read() {
    let sandbox = Sandbox::new();
    sandbox.write("old/journal", include_str!("../samples/replay-1/journal"));
    sandbox
        .probbbc(&["report", "old"])
        .exits(0)
        .shows("PASS: the replayed strategy")
        .shows("LOWER: it was 0.7");
    assert_eq!(sandbox.read("old/result.json"), include_str!("../samples/replay-1/result.json"));
}
