//! `--against`, baseline files, and raised budgets.

use std::fs;

use serde_json::json;

use crate::support::{Ended, Sandbox, project_path};
use crate::trap::{self, MODEL, spec};

/// A door that opens after a badge.
const DOOR: &str = r#"digraph { __start0 -> shut
    shut -> shut [label="open/denied"];  shut -> armed [label="badge/ok"];  shut -> shut [label="ping/pong"]
    armed -> shut [label="open/opened"]; armed -> armed [label="badge/ok"]; armed -> armed [label="ping/pong"]
}"#;
const TARGET: &str = "[target]\nkind = 'model'\npath = 'door.dot'\npropositions = ['start', 'denied', 'ok', 'pong', 'opened', 'crash']\n";

/// A sandbox with the gate of this `door` in the folder `out`, and the spec `bare.toml` without a property.
fn gated(door: &str, code: i32) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("door.dot", door).write("bare.toml", TARGET);
    sandbox.run(&format!("never = ['crash']\n{TARGET}"), &["--seed", "1"]).exits(code);
    sandbox
}

fn against(sandbox: &Sandbox, spec: &str, source: &str, out: &str, flags: &[&str]) -> Ended {
    sandbox.probbbc(&[&["run", spec, "--against", source, "--out", out, "--seed", "2"], flags].concat())
}

#[test]
fn a_change_is_shown_replayed_and_accepted_in_one_line() {
    let sandbox = gated(DOOR, 0);
    sandbox.probbbc(&["accept", "out", "baseline.toml"]).exits(0);
    let before = sandbox.read("baseline.toml");
    against(&sandbox, "bare.toml", "baseline.toml", "same", &["--accept"])
        .exits(0)
        .shows("UNCHANGED")
        .notes("up to date");
    let steps = |folder: &str| sandbox.json(&format!("{folder}/result.json"))["steps"].as_u64().unwrap();
    assert!(10 * steps("same") < steps("out"));

    sandbox.write("door.dot", DOOR.replace("armed -> armed [label=\"ping", "armed -> shut [label=\"ping"));
    for (source, out) in [("out", "a"), ("baseline.toml", "b"), ("same", "c")] {
        against(&sandbox, "bare.toml", source, out, &["--exit-code", "--junit", "junit.xml"])
            .exits(1)
            .shows("open after badge, ping gives \"denied\", where it gave \"opened\"");
        assert!(
            sandbox.read("junit.xml").contains("<failure")
                && sandbox.read(&format!("{out}/report.html")).contains("Change 1")
        );
    }
    let change = &sandbox.json("a/result.json")["changes"][0];
    assert_eq!([&change["inputs"], &change["answer"]], [&json!(["badge", "ping", "open"]), &json!("denied")]);
    let replay = [
        "replay",
        "a/spec.toml",
        "--strategy",
        "a/change-1.json",
        "--json",
        "--property",
        change["property"].as_str().unwrap(),
    ];
    assert_eq!(sandbox.probbbc(&replay).exits(0).json()["estimate"], 1.0);
    sandbox.probbbc(&["accept", "a", "baseline.toml"]).exits(2).notes("before it had learned all changes");

    against(&sandbox, "bare.toml", "baseline.toml", "d", &["--accept"]).exits(0).shows("CHANGED");
    let after = sandbox.read("baseline.toml");
    let differing = Vec::from_iter(after.lines().zip(before.lines()).filter(|(a, b)| a != b).map(|it| it.0));
    assert_eq!(differing, ["ping = { answer = \"pong\", next = 1 }"]);
    for (source, out) in [("baseline.toml", "e"), ("d", "f")] {
        against(&sandbox, "bare.toml", source, out, &["--exit-code"]).exits(0);
    }
}

#[test]
fn a_known_failure_comes_first_and_a_fixed_one_passes() {
    let sandbox = gated(&DOOR.replace("open/opened", "open/crash"), 1);
    let again = against(&sandbox, "spec.toml", "out", "again", &[]).exits(1).shows("came again");
    assert_eq!(
        trap::records(&sandbox.read("again/journal"), "trace").next().unwrap().matches(':').count(),
        2,
        "{again:?}"
    );
    sandbox.write("door.dot", DOOR);
    against(&sandbox, "spec.toml", "out", "fixed", &[]).exits(0).shows("did not come in").shows("PASS");
    assert_eq!(sandbox.json("fixed/result.json")["changes"][0]["answer"], "opened");
}

/// A door that opens whenever it is asked, and then has crashed with this `chance`.
fn crashing(chance: f64) -> String {
    format!(
        r#"digraph {{ __start0 -> shut; shut [label="ok"]; open [label="opened"]; down [label="crash"]
        shut -> open [label="open:{}"]; shut -> down [label="open:{chance}"]; shut -> shut [label="ping:1"]
        open -> shut [label="open:1"]; open -> shut [label="ping:1"]
        down -> shut [label="open:1"]; down -> shut [label="ping:1"] }}"#,
        1.0 - chance
    )
}

/// The baseline of that door when it never crashes, with these keys added to the line for opening it.
fn sound_baseline(keys: &str) -> String {
    format!(
        "format = 1\ninputs = ['open', 'ping']\nreset = {{ answer = 'ok', next = 1 }}
        \n[states.1]\nopen = {{ answer = 'opened', next = 2{keys} }}\nping = {{ answer = 'ok', next = 1 }}
        \n[states.2]\nopen = {{ answer = 'ok', next = 1 }}\nping = {{ answer = 'ok', next = 1 }}\n"
    )
}

#[test]
fn a_new_answer_that_a_baseline_cannot_prove_is_not_called_unchanged() {
    let sandbox = Sandbox::new();
    sandbox.write("door.dot", crashing(0.4)).write("bare.toml", TARGET);
    let guessed = sound_baseline("").replacen("next = 1 }", "next = 1, guess = true }", 1);
    for (baseline, out) in [(sound_baseline(", seen = 16"), "thin"), (guessed, "guessed")] {
        sandbox.write("baseline.toml", baseline);
        against(&sandbox, "bare.toml", "baseline.toml", out, &["--exit-code"])
            .exits(4)
            .shows("too few tries");
    }
}

#[test]
fn a_fixed_failure_that_comes_again_is_not_called_unchanged() {
    let sandbox = gated(&DOOR.replace("open/opened", "open/crash"), 1);
    sandbox.probbbc(&["accept", "out", "baseline.toml"]).exits(0);
    sandbox.write("door.dot", DOOR);
    against(&sandbox, "bare.toml", "baseline.toml", "fixed", &["--accept"]).exits(0);
    assert!(sandbox.read("baseline.toml").contains("\nfixed = true\n"));
    against(&sandbox, "bare.toml", "baseline.toml", "same", &["--exit-code"]).exits(0);

    let failure = "[[failures]]\ninputs = ['open']\nanswer = 'crash'\nrecurred = [0, 4]\nfixed = true\n";
    sandbox.write("door.dot", crashing(0.25)).write("baseline.toml", sound_baseline(", seen = 4") + failure);
    against(&sandbox, "bare.toml", "baseline.toml", "back", &["--exit-code"]).exits(4).shows("was fixed");
    sandbox.probbbc(&["accept", "back", "baseline.toml"]).exits(0);
    against(&sandbox, "bare.toml", "baseline.toml", "accepted", &["--exit-code"]).exits(0);
}

#[test]
fn a_new_answer_where_the_earlier_run_has_one_try_is_not_called_unchanged() {
    let sandbox = Sandbox::new();
    sandbox.write("door.dot", crashing(0.4)).write("bare.toml", TARGET);
    sandbox.write("baseline.toml", sound_baseline(", seen = 1"));
    against(&sandbox, "bare.toml", "baseline.toml", "a", &["--exit-code"]).exits(4).shows("accept this run");
    sandbox.probbbc(&["accept", "a", "baseline.toml"]).exits(0);
    against(&sandbox, "bare.toml", "baseline.toml", "b", &["--exit-code"]).exits(0);
}

#[test]
fn accepting_takes_in_a_new_answer_that_was_not_proven() {
    let sandbox = Sandbox::new();
    sandbox.write("door.dot", crashing(0.12)).write("bare.toml", TARGET);
    sandbox.write("baseline.toml", sound_baseline(", seen = 32, guess = true"));
    against(&sandbox, "bare.toml", "baseline.toml", "a", &["--exit-code"]).exits(4).shows("accept this run");
    sandbox.probbbc(&["accept", "a", "baseline.toml"]).exits(0);
    against(&sandbox, "bare.toml", "baseline.toml", "b", &["--exit-code"]).exits(0);
}

#[test]
fn an_answer_that_stops_coming_behind_a_guess_is_not_called_unchanged() {
    let sandbox = Sandbox::new();
    let baseline = sound_baseline("").replacen("next = 1 }", "next = 1, guess = true }", 1).replace(
        "{ answer = 'opened', next = 2 }",
        "[{ answer = 'opened', next = 2 }, { answer = 'denied', next = 2 }]",
    );
    sandbox.write("door.dot", crashing(0.0)).write("bare.toml", TARGET).write("baseline.toml", baseline);
    against(&sandbox, "bare.toml", "baseline.toml", "a", &["--exit-code"]).exits(4).shows("accept this run");
    sandbox.probbbc(&["accept", "a", "baseline.toml"]).exits(0);
    against(&sandbox, "bare.toml", "baseline.toml", "b", &["--exit-code"]).exits(0);
}

/// A door that opens with this `chance` after three badges, each of which gets one of two answers.
fn fickle(chance: f64) -> String {
    let mut dot = String::from("digraph { __start0 -> ok0\n");
    for (answer, count) in
        ["ok", "pong", "opened", "denied"].iter().flat_map(|it| (0..4).map(move |n| (it, n)))
    {
        let (from, next, share) = (format!("{answer}{count}"), (count + 1) % 4, 1.0 - chance);
        dot += &format!("{from} [label={answer}]\n");
        dot += &format!(
            "{from} -> ok{next} [label=\"badge:0.5\"]; {from} -> pong{next} [label=\"badge:0.5\"]\n"
        );
        dot += &match count {
            3 => format!(
                "{from} -> opened0 [label=\"open:{chance}\"]; {from} -> ok0 [label=\"open:{share}\"]\n"
            ),
            _ => format!("{from} -> denied{count} [label=\"open:1\"]\n"),
        };
    }
    dot + "}"
}

#[test]
fn a_rate_that_has_moved_is_found_where_no_single_history_has_many_tries() {
    let code_after_move = |seed: u32| {
        let seed = &seed.to_string();
        let sandbox = Sandbox::new();
        sandbox.write("door.dot", fickle(0.25)).write("bare.toml", TARGET);
        sandbox
            .run(&format!("never = ['crash']\n{TARGET}"), &["--seed", seed, "--max-steps", "16000"])
            .exits(4);
        against(&sandbox, "bare.toml", "out", "same", &["--exit-code"]).exits(0);
        sandbox.write("door.dot", fickle(0.75));
        let moved = against(&sandbox, "bare.toml", "out", "moved", &["--exit-code"]);
        assert_eq!(moved.code == Some(1), moved.stdout.contains("more often"), "{}", moved.stdout);
        moved.code.unwrap()
    };
    // So short a first run may have too few tries for a proof, but then the door is not called unchanged.
    let codes = Vec::from_iter((1..=6).map(code_after_move));
    assert!(codes.iter().filter(|&&it| it == 1).count() >= 4 && !codes.contains(&0), "{codes:?}");
}

#[test]
fn a_known_failure_does_not_excuse_the_same_answer_to_other_inputs() {
    let sandbox = Sandbox::new();
    let row =
        |it: u32| format!("s{it} -> s{it} [label=\"open/ok\"]; s{it} -> s{} [label=\"ping/ok\"]\n", it + 1);
    let rows = String::from_iter((0..8).map(row));
    sandbox.write("door.dot", format!("digraph {{ __start0 -> s0\n{rows}s8 -> s0 [label=\"ping/crash\"]; s8 -> s8 [label=\"open/ok\"] }}"));
    let baseline = "format = 1\ninputs = ['open', 'ping']\nreset = { answer = 'start', next = 1 }
        \n[[failures]]\ninputs = ['open', 'open', 'open']\nanswer = 'crash'\nrecurred = [1, 50]
        \n[states.1]\nopen = { answer = 'ok', next = 1 }\nping = { answer = 'ok', next = 1 }\n";
    sandbox.write("bare.toml", TARGET).write("baseline.toml", baseline);
    against(&sandbox, "bare.toml", "baseline.toml", "a", &["--exit-code"]).exits(1).shows("ping ×8");
}

/// A door that crashes at its 50th opening, or else stays at that count.
fn wearing(last: &str) -> String {
    let row = |it: u32| {
        format!("s{it} -> s{} [label=\"open/opened\"]; s{it} -> s{it} [label=\"ping/pong\"]\n", it + 1)
    };
    let rows = String::from_iter((0..49).map(row));
    format!(
        "digraph {{ __start0 -> s0\n{rows}s49 -> s49 [label=\"open/{last}\"]; s49 -> s49 [label=\"ping/pong\"] }}"
    )
}

#[test]
fn a_known_failure_that_takes_a_count_is_no_change_and_its_fix_is_accepted() {
    let sandbox = gated(&wearing("crash"), 1);
    sandbox.probbbc(&["accept", "out", "baseline.toml"]).exits(0);
    for (source, out) in [("out", "a"), ("baseline.toml", "b")] {
        against(&sandbox, "bare.toml", source, out, &["--exit-code"]).exits(0).shows("came again");
    }
    against(&sandbox, "spec.toml", "out", "short", &["--set", "search.max_trace_length=20"])
        .exits(2)
        .notes("known failure of 50 steps");

    sandbox.write("door.dot", wearing("opened"));
    against(&sandbox, "bare.toml", "baseline.toml", "fixed", &["--accept"]).exits(0).shows("CHANGED");
    against(&sandbox, "bare.toml", "baseline.toml", "same", &["--exit-code"]).exits(0);
    sandbox.write("door.dot", wearing("crash"));
    against(&sandbox, "bare.toml", "baseline.toml", "back", &["--exit-code"]).exits(1);
}

#[test]
fn what_could_not_be_compared_is_named() {
    let sandbox = gated(&DOOR.replace("open/opened", "open/crash"), 1);
    sandbox.write("door.dot", DOOR.replace("badge/", "card/"));
    let result = against(&sandbox, "bare.toml", "out", "a", &["--json"]).exits(0).json();
    assert_eq!(result["against"]["known_failures"][0]["recurred"], json!([0, 0]), "{result}");
    assert_eq!(result["against"]["compared"], 3, "{result}");

    let lacking = sound_baseline("").replacen("ping = { answer = 'ok', next = 1 }", "", 1);
    sandbox.write("door.dot", crashing(0.4)).write("baseline.toml", lacking);
    against(&sandbox, "bare.toml", "baseline.toml", "b", &[]).exits(0).shows("1 pair for which");
}

#[test]
fn added_and_removed_inputs_are_named_and_no_change() {
    let sandbox = gated(DOOR, 0);
    sandbox.write("door.dot", DOOR.replace("ping/", "poll/"));
    against(&sandbox, "bare.toml", "out", "a", &["--exit-code"])
        .exits(0)
        .shows("Added       Inputs: poll")
        .shows("Removed     Inputs: ping");
    sandbox.probbbc(&["accept", "a", "baseline.toml"]).exits(0);
    let baseline = sandbox.read("baseline.toml");
    assert_eq!(
        [baseline.matches("\npoll = ").count(), baseline.matches("ping").count()],
        [2, 0],
        "{baseline}"
    );
}

#[test]
fn a_recheck_that_lacks_budget_is_undecided_and_goes_on() {
    let sandbox = gated(DOOR, 0);
    against(&sandbox, "bare.toml", "out", "a", &["--exit-code", "--max-steps", "50"])
        .exits(4)
        .shows("a larger --max-steps");
    sandbox.probbbc(&["run", "--resume", "a", "--max-steps", "20"]).exits(2).notes("can only be raised");
    sandbox.probbbc(&["run", "--resume", "a", "--seed", "20"]).exits(2);
    sandbox.probbbc(&["run", "--resume", "a", "--max-steps", "1e4"]).exits(0).shows("UNCHANGED");
    let asks_more = ["--exit-code", "--json", "--set", "search.coverage.accumulation=200"];
    let result = against(&sandbox, "bare.toml", "out", "b", &asks_more).exits(0).json();
    assert!(result["coverage"]["accumulation"].as_u64().unwrap() >= 200, "{result}");
}

#[test]
fn bad_baselines_are_refused_with_their_place() {
    let sandbox = gated(DOOR, 0);
    sandbox.probbbc(&["accept", "out", "spec.toml"]).exits(2).notes("is no baseline");
    sandbox.probbbc(&["accept", "out", "good.toml"]).exits(0);
    let good = sandbox.read("good.toml");
    let edits = [
        ("format = 1", "format = 2", "upgrade"),
        ("next = 2", "next = 7", "no [states.7]"),
        ("\nping =", "\npong =", "not among"),
        ("reset = ", "reset = [] # ", "has no answer"),
        ("format = 1", "<<<<<<< HEAD", "bad.toml:3"),
    ];
    for (old, new, note) in edits {
        sandbox.write("bad.toml", good.replace(old, new));
        against(&sandbox, "bare.toml", "bad.toml", "a", &[]).exits(2).notes(note);
    }
    against(&sandbox, "bare.toml", "missing", "a", &[]).exits(2).notes("there is no missing");
    sandbox.write("windows.toml", format!("\u{feff}{}", good.replace('\n', "\r\n")));
    against(&sandbox, "bare.toml", "windows.toml", "a", &["--exit-code"]).exits(0);
}

#[test]
fn a_raised_budget_decides_a_gate_and_narrows_an_interval() {
    let sandbox = trap::sandbox();
    sandbox.run(&spec(MODEL, 1000), &[]).exits(0);
    let width = || {
        sandbox.result()["interval"][1].as_f64().unwrap() - sandbox.result()["interval"][0].as_f64().unwrap()
    };
    let before = width();
    sandbox.probbbc(&["run", "--resume", "out", "--max-steps", "20000"]).exits(0);
    trap::assert_solved(&sandbox, "out");
    assert!(width() < before / 2.0 && sandbox.result()["steps"].as_u64().unwrap() <= 20_000);

    for (command, threshold, code) in
        [("run", "0.7", 0), ("run", "0.5", 1), ("replay", "0.7", 0), ("replay", "0.5", 1)]
    {
        let (gate, out) = (format!("P<={threshold} [ F<=3 crash ]"), format!("{command}{code}"));
        let flags =
            ["spec.toml", "--property", &gate, "--out", &out, "--max-steps", "200", "--stop-early", "true"];
        let strategy: &[&str] = if command == "replay" { &["--strategy", "out/strategy.json"] } else { &[] };
        sandbox.probbbc(&[&[command], &flags[..], strategy].concat()).exits(4).notes("--max-steps N");
        sandbox.probbbc(&["run", "--resume", &out, "--max-steps", "100000"]).exits(code);
    }
}

#[test]
fn the_folders_of_both_releases_can_be_compared_with_and_given_more_budget() {
    // The first has used its budget, and of the second's two gates one has failed.
    for (sample, code) in [("run-1", 0), ("run-2", 1)] {
        let sandbox = trap::sandbox();
        for file in ["journal", "spec.toml"] {
            let text =
                fs::read_to_string(project_path(&format!("daemon/tests/samples/{sample}/{file}"))).unwrap();
            sandbox.write(
                &format!("old/{file}"),
                text.replace(", \"hang=14\"", "").replace("\"300ms\"", "\"60s\""),
            );
        }
        let recheck = against(&sandbox, "old/spec.toml", "old", "new", &["--json", "--max-steps", "600"]);
        let result = recheck.exits(code).json();
        assert_eq!(
            [&result["against"]["status"], &result["changes"]],
            [&json!("unchanged"), &json!([])],
            "{result}"
        );
        let steps = |flags: &[&str]| {
            let ended = sandbox.probbbc(&[&["run", "--resume", "old", "--json"], flags].concat());
            ended.exits(code).json()["steps"].as_u64().unwrap()
        };
        assert!(steps(&[]) < steps(&["--max-steps", "600"]), "{sample}");
    }
}

#[test]
fn the_frozen_baseline_still_reads_and_the_frozen_recheck_resumes() {
    let sample =
        |name: &str| fs::read_to_string(project_path("daemon/tests/samples/recheck-3").join(name)).unwrap();
    let sandbox = Sandbox::new();
    sandbox
        .write("door.dot", DOOR)
        .write("bare.toml", TARGET)
        .write("baseline.toml", sample("baseline.toml"));
    against(&sandbox, "bare.toml", "baseline.toml", "same", &["--accept"]).exits(0).notes("up to date");

    let whole = sample("journal");
    for journal in [&whole[..], &whole[..whole.rfind(" trace ").unwrap()]] {
        sandbox.write("old/journal", journal).write("old/spec.toml", sample("spec.toml"));
        sandbox.probbbc(&["run", "--resume", "old"]).exits(1).shows("open after badge gives \"crash\"");
    }
}
