//! The summary, and what becomes of the report when things go wrong.

use std::fs;

use serde_json::{Value, json};

use crate::support::{Ended, Sandbox};
use crate::{SPEC, broker, run_on};

const REBUILT: [&str; 5] = ["result.json", "strategy.json", "model.dot", "model.prism", "report.html"];

/// Leaves the run in `folder` as if it had been killed after this `share` of its journal's lines.
pub(crate) fn cut_journal(sandbox: &Sandbox, folder: &str, share: f64) {
    let journal = sandbox.read(&format!("{folder}/journal"));
    let lines: Vec<&str> = journal.split_inclusive('\n').collect();
    sandbox.write(&format!("{folder}/journal"), lines[..(lines.len() as f64 * share) as usize].concat());
    for name in REBUILT {
        let _ = fs::remove_file(sandbox.path(&format!("{folder}/{name}")));
    }
}

#[test]
fn the_summary_has_the_recipe_the_shortest_trace_and_random_testing() {
    let (sandbox, ended) = run_on(&broker(0.5), &[]);
    let ended = ended.exits(0).shows("Report      out/report.html");
    // The chances are estimates, and decide the order of a step's answers.
    let words = |line: &str| {
        line.split_whitespace().filter(|word| !word.ends_with('%')).collect::<Vec<_>>().join(" ")
    };
    let lines: Vec<String> = ended.stdout.lines().map(words).collect();
    for expected in
        ["0 (reset) idle go on", "1 connect online go on", "2 publish crash done", "online repeat"]
    {
        assert!(lines.contains(&expected.into()), "no {expected:?} in {lines:#?}");
    }
    assert!(lines.join("|").contains("(reset) -> idle|connect -> online|publish -> crash|"), "{lines:#?}");
    let random = sandbox.result()["random_value"].as_f64().unwrap();
    assert!((random - 0.218_75).abs() < 0.02, "{random}");
    ended.shows(&format!("random testing {random:.3}"));
}

#[test]
fn the_journal_and_the_spec_rebuild_everything_without_the_target() {
    let (sandbox, ended) = run_on(&broker(0.5), &[]);
    let files = || REBUILT.map(|name| sandbox.read(&format!("out/{name}")));
    let (ended, original) = (ended.exits(0), files());
    cut_journal(&sandbox, "out", 1.0);
    fs::remove_file(sandbox.path("model.dot")).unwrap();
    assert_eq!(sandbox.probbbc(&["report", "out"]).exits(0).stdout, ended.stdout);
    assert!(files() == original);
}

#[test]
fn the_report_does_not_say_where_the_spec_lay() {
    let (sandbox, ended) = run_on(&broker(0.5), &["--max-steps", "100"]);
    ended.exits(0);
    let home = sandbox.path("").file_name().unwrap().display().to_string();
    assert!(sandbox.read("out/spec.toml").contains(&home));
    assert!(!sandbox.read("out/report.html").contains(&home));

    sandbox.probbbc(&["init", "robot"]).exits(0);
    sandbox.probbbc(&["run", "robot.toml", "--out", "robot", "--max-steps", "100"]).exits(0);
    assert!(!sandbox.read("robot/spec.toml").contains(&home));
}

#[test]
fn a_killed_run_is_summed_up_and_can_still_go_on() {
    for share in [0.01, 0.1, 0.95] {
        let (sandbox, ended) = run_on(&broker(0.5), &[]);
        ended.exits(0);
        cut_journal(&sandbox, "out", share);
        fs::remove_file(sandbox.path("model.dot")).unwrap();
        sandbox.probbbc(&["report", "out"]).exits(0).notes("probbbc run --resume out");
        let result = sandbox.result();
        assert_eq!((&result["stopped"], result["estimate"].is_f64()), (&json!("cancelled"), share > 0.9));
        assert!(sandbox.read("out/report.html").contains("The run was interrupted"));

        sandbox.write("model.dot", broker(0.5)).probbbc(&["run", "--resume", "out"]).exits(0);
        assert!(!sandbox.read("out/report.html").contains("interrupted"));
    }
}

#[test]
fn a_report_that_cannot_be_written_loses_no_result() {
    let sandbox = Sandbox::new();
    sandbox.write("model.dot", broker(0.5)).write("out/.report.html.draft/in the way", "");
    sandbox.run(SPEC, &[]).exits(0).notes("warning: cannot write out/report.html").shows("Probability 0.7");
    assert!(sandbox.result()["estimate"].is_f64());
    sandbox.probbbc(&["report", "out"]).exits(3).notes("cannot write out/report.html");
}

#[test]
fn a_folder_without_a_run_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.probbbc(&["report", "nowhere"]).exits(2).notes("there is no folder nowhere");
    sandbox.probbbc(&["report", "."]).exits(2).notes("holds no run");
}

#[test]
fn odd_runs_have_reports_too() {
    let cases: [(&[&str], &str); 7] = [
        (&["--max-steps", "1"], "The run ended before its strategy was measured"),
        (&["--property", "F<=0 idle"], "came within 0 steps in "),
        (&["--property", "F<=1 crash"], "No trace of this run satisfies the formula"),
        (&["--property", "G !crash", "--max-trace-length", "20"], "Cut before the formula was decided"),
        (&["--property", "Pmin=? [ G<=3 !crash ]"], "is not yet violated"),
        (&["--method", "random"], "The whole model"),
        (&["--method", "lstar"], "How to make it happen"),
    ];
    for (flags, text) in cases {
        let (sandbox, ended) = run_on(&broker(0.5), flags);
        ended.exits(0);
        let html = sandbox.read("out/report.html");
        assert!(html.contains(text) && !html.contains("NaN"), "{flags:?}");
    }
}

/// Sets these `fields` of the result in the journal's last line, and gives the summary that follows from it.
fn summary_with(sandbox: &Sandbox, fields: Value) -> Ended {
    let journal = sandbox.read("out/journal");
    let (before, last) = journal.trim_end().rsplit_once('\n').unwrap();
    let [_, tag, body] = last.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{last}") };
    let mut ending: Value = serde_json::from_str(body).unwrap();
    ending["result"].as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    let record = format!("{tag} {ending}");
    let checksum = crc32fast::hash(record.as_bytes());
    sandbox.write("out/journal", format!("{before}\n{checksum:08x} {record}\n")).probbbc(&["report", "out"])
}

#[test]
fn the_verdict_says_when_the_bound_misses_the_threshold() {
    for (gate, bound, words) in [
        ("P<=0.2 [ F<=1 crash ]", 0.1994, "to at most 0.200. That"),
        ("P<=0.2 [ F<=1 crash ]", 0.2001, "to at most 0.201, which is above the threshold. That"),
        ("P>=0.8 [ G<=1 !crash ]", 0.8006, "to at least 0.800. That"),
        ("P>=0.8 [ G<=1 !crash ]", 0.7999, "to at least 0.799, which is below the threshold. That"),
    ] {
        let (sandbox, _) = run_on(&broker(0.5), &["--property", gate]);
        summary_with(&sandbox, json!({ "bound": bound })).exits(0).shows("PASS: ").shows(words);
    }
}

#[test]
fn a_value_of_the_model_that_the_target_has_refuted_is_left_out() {
    let (sandbox, ended) = run_on(&broker(0.5), &[]);
    ended.exits(0).shows("By it, the best strategy gives 0.7");
    for value in [0.0, 1.0] {
        let ended = summary_with(&sandbox, json!({ "model_value": value })).shows("states learned.");
        assert!(
            !ended.stdout.contains("By it") && !sandbox.read("out/report.html").contains("Best by the model")
        );
    }
}

#[test]
fn a_recipe_that_promises_far_less_than_the_example_did_is_left_out() {
    let (sandbox, ended) = run_on(&broker(0.2), &["--property", "F<=2 crash"]);
    let mut trace = sandbox.result()["shortest_trace"].clone();
    ended.exits(0).shows("Recipe");
    trace["recurred"] = json!([103, 103]);
    let ended = summary_with(&sandbox, json!({ "shortest_trace": trace })).shows("recurred in 103 of 103");
    assert!(!ended.stdout.contains("Recipe"), "{}", ended.stdout);
}

#[test]
fn a_long_trace_is_folded_and_its_text_stays_text() {
    let (sandbox, _) = run_on(&broker(0.5), &[]);
    let step = |input: &str| json!({ "input": input, "output": "<b>\u{1b}" });
    let steps: Vec<Value> = ["open", "close"].into_iter().cycle().take(2000).map(step).collect();
    let late_trace = json!({ "start": "idle", "steps": steps, "recurred": [3, 20] });
    let ended = summary_with(&sandbox, json!({ "late_trace": late_trace }));
    let ended = ended.shows("2,000 steps: (open, close) ×1,000. It recurred in 3 of 20 fresh traces.");
    let html = sandbox.read("out/report.html");
    assert!(html.contains("(open, close) <i>×1000</i></b><span>&#60;b&#62;"), "{html}");
    assert!(!(html + &ended.stdout).contains('\u{1b}'));
}
