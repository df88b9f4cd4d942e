//! `never`, `must_reach` and `input="…"`: the keys, and what their results say.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::{Ended, Sandbox};
use crate::trap::{journal, records};

/// Its argument is a Python expression for the answer, over the inputs since reset as the text `sent`.
const PROGRAM: &str = "import sys
sent, rule = '', compile(sys.argv[1], 'rule', 'eval')
for line in sys.stdin:
    sent = '' if line.startswith('reset') else sent + line.split()[1]
    print(eval(rule) if sent else 'ok', flush=True)
";
const HEALTHY: &str = "'ok'";
const CRASHES_ON_B: &str = "'crash' if sent[-1] == 'b' else 'ok'";
const NEVER: &str = "never = ['crash']";
const DECLARED: [&str; 2] = ["--set", "target.propositions=['ok', 'crash']"];

fn run(question: &str, rule: &str, flags: &[&str]) -> (Sandbox, Ended) {
    let (sandbox, command) = (Sandbox::new(), ["python3", "-S", "program.py", rule]);
    let spec = format!(
        "{question}\n[target]\nkind = 'process'\ncommand = {command:?}\ninputs = ['a', 'b']\n\
         step_timeout = '60s'\n[search]\nseed = 1\n"
    );
    let ended = sandbox.write("program.py", PROGRAM).run(&spec, flags);
    (sandbox, ended)
}

fn inputs(trace: &Value) -> String {
    trace["steps"].as_array().unwrap().iter().map(|step| step["input"].as_str().unwrap()).collect()
}

#[test]
fn each_name_in_never_is_a_property_of_that_name() {
    let table = "never = ['crash', 'a+b', 'a/b', 'crash']\n[properties]\nup = 'F<=1 ok'";
    for (question, flags, names, first) in [
        (NEVER, &[][..], &[][..], r#"P<=0 [ F "crash" ]"#),
        ("never = ['lost', 'crash']", &[], &["lost", "crash"], r#"P<=0 [ F "lost" ]"#),
        ("never = 'crash'\nproperty = 'F<=1 ok'", &[], &["property", "crash"], "F<=1 ok"),
        (table, &[], &["up", "crash", "a_b", "a_b_2"], "F<=1 ok"),
        (table, &["--property", "a+b"], &[], r#"P<=0 [ F "a+b" ]"#),
        (table, &["--property", "F<=2 ok"], &[], "F<=2 ok"),
        ("", &["--set", "never=lost"], &[], r#"P<=0 [ F "lost" ]"#),
    ] {
        let (sandbox, _) = run(question, HEALTHY, &[flags, &["--max-steps", "20"]].concat());
        let (result, spec) = (sandbox.result(), sandbox.read("out/spec.toml"));
        let results = result["results"].as_object().cloned().unwrap_or_default();
        assert!(results.len() == names.len() && names.iter().all(|it| results.contains_key(*it)), "{spec}");
        assert_eq!(names.first().map_or(&result, |name| &results[*name])["property"], first, "{spec}");
    }
}

#[test]
fn a_mistake_names_its_place_and_its_remedy() {
    for (question, words) in [
        ("", r#"a line like never = ["crash"]"#),
        ("never = []", r#"a line like never = ["crash"]"#),
        (
            "never = ['ok', 'crsah']",
            r#"`never[1]`: the target never shows "crsah"; the nearest one that it has is "crash""#,
        ),
        ("never = ['F crash']", "a formula belongs in `property`"),
        (r#"never = ['ok"|"crash']"#, "is no proposition"),
        ("never = [1]", "`never[0]`: `1` will not do; write text in quotes"),
        ("never = ['crash']\nproperties.Crash = 'F ok'", "another property is called crash"),
        ("never = ['crash']\nmust_reach = ['okk']", r#"`must_reach[0]`: the target never shows "okk""#),
        ("property = 'F ok'\nstatistics.never = ['crash']", "it belongs at the top"),
        (r#"property = 'F input="bb"'"#, r#"no input "bb"; the nearest one that it has is "b""#),
        ("property = 'F b'", r#"that is an input, so write input="b""#),
        ("property = 'P>=1 [ F ok ]'", "give it a bound"),
    ] {
        run(question, HEALTHY, &DECLARED).1.exits(2).notes(words);
    }
    run(NEVER, HEALTHY, &["--set", "search.coverage.ordered=5"]).1.exits(2).notes("from 0 to 4");
}

#[test]
fn the_runs_spec_holds_what_was_given_and_no_default_that_would_bind() {
    let coverage = "search.coverage={ ordered = 1, accumulation = 9, first_inputs = 2, bound = true }";
    let flags = ["--max-steps", "20", "--max-trace-length", "7", "--set", coverage, "--set", "must_reach=ok"];
    let given = run(NEVER, HEALTHY, &flags).0.read("out/spec.toml");
    let plain = run(NEVER, HEALTHY, &flags[..2]).0.read("out/spec.toml");
    for (key, value) in [
        ("must_reach", r#"["ok"]"#),
        ("max_trace_length", "7"),
        ("ordered", "1"),
        ("accumulation", "9"),
        ("first_inputs", "2"),
        ("bound", "true"),
    ] {
        assert!(given.contains(&format!("{key} = {value}\n")) && !plain.contains(key), "{given}\n{plain}");
    }
}

#[test]
fn a_length_of_100_in_the_folder_of_a_released_run_is_the_default() {
    let journal = include_str!("../samples/run-2/journal");
    let spec = "never = ['a']\n[target]\nkind = 'model'\ndot = 'digraph { __start0 -> a; a -> a [label=\"go:1\"] }'\n\
                [search]\nmax_trace_length = 100\nmax_steps = 10\n";
    let sandbox = Sandbox::new();
    sandbox.write("old/journal", journal).write("old/spec.toml", spec).write("own/spec.toml", spec);
    for (folder, is_given) in [("old", false), ("own", true)] {
        sandbox.probbbc(&["run", &format!("{folder}/spec.toml"), "--out", &format!("{folder}/out")]);
        assert_eq!(sandbox.read(&format!("{folder}/out/spec.toml")).contains("max_trace_length"), is_given);
    }
}

#[test]
fn a_formula_can_ask_which_input_led_to_an_output() {
    let gate = |input: &str| format!(r#"property = 'P>=0.9 [ G<=3 (input="{input}" => !"crash") ]'"#);
    let (sandbox, ended) = run(&gate("b"), CRASHES_ON_B, &[]);
    ended.exits(1);
    assert_eq!(inputs(&sandbox.result()["shortest_trace"]), "b");
    // The commonest success is folded into the example if it has the same steps.
    let report = sandbox.read("out/report.html");
    let has_success = ["(Also ", "The strategy succeeds: "].iter().any(|it| report.contains(it));
    assert!(has_success, "the report judges the measured traces alike");
    run(&gate("a"), CRASHES_ON_B, &[]).1.exits(0);
    let check = ["check", "out/model.dot", r#"F (input="a" & crash)"#, "--json"];
    assert_eq!(sandbox.probbbc(&check).exits(0).json()["probability"], 0.0);
}

#[test]
fn probe_forecasts_a_plain_gate_and_goes_on_past_a_mistaken_one() {
    let (sandbox, _) = run(NEVER, HEALTHY, &["--max-steps", "1"]);
    let probe = |flags: &[&str]| sandbox.probbbc(&[&["probe", "spec.toml"], &DECLARED[..], flags].concat());
    assert!(!probe(&[]).exits(0).shows("A run that finds nothing stops").stderr.contains("warning"));
    probe(&["--set", "never=crsah", "--set", "must_reach=okk"]).exits(0).notes("needs a sound property");
}

#[test]
fn a_failure_is_shown_shrunk_folded_and_first() {
    let rule = "'crash' if sent.count('a') == 40 else 'ok'";
    let (sandbox, ended) = run(NEVER, rule, &["--junit", "junit.xml"]);
    let result = sandbox.result();
    let (trace, recurred) = (&result["shortest_trace"], &result["shortest_trace"]["recurred"]);
    assert_eq!((inputs(trace), &trace["is_shrunk"]), ("a".repeat(40), &json!(true)));
    assert!(recurred[0] == recurred[1] && recurred[1].as_u64() >= Some(20), "{recurred}");
    assert!(result.get("bound").is_none() && result["longest_trace"].as_u64() >= Some(40));

    let words = format!(
        "40 steps: a ×40. No step can be left out. It recurred in {0} of {0} fresh traces",
        recurred[0]
    );
    let summary = ended.exits(1).shows(r#"FAIL: "crash" came"#).shows(&words).shows("a ×39").stdout;
    let labels: Vec<&str> =
        summary.lines().filter_map(|line| line.split(' ').next()).filter(|it| !it.is_empty()).collect();
    assert_eq!(labels[..3], ["Verdict", "Property", "Example"]);
    assert!(
        sandbox
            .read("junit.xml")
            .contains(&format!("message=\"FAIL: &#34;crash&#34; came. It takes {words}"))
    );
    assert!(sandbox.read("out/report.html").split_once("class=\"tiles\"").unwrap().0.contains(&words));
}

#[test]
fn a_pass_claims_no_more_of_a_queue_than_its_repetitions() {
    // `a` fills the queue, and `b` drains it.
    let overflows = "'crash' if sent.endswith('a' * 280 + 'b') else 'ok'";
    let (sandbox, ended) = run(NEVER, overflows, &DECLARED);
    let coverage = &sandbox.result()["coverage"];
    assert!(coverage["accumulation"].as_u64() > Some(280), "{coverage}");
    assert!(coverage["repetitions"].as_u64() < Some(280), "{coverage}");
    let limit = format!("such as a queue's length, is tried only up to {} ", coverage["repetitions"]);
    ended.exits(0).shows("unless other inputs undo its effect").shows(&limit);
    assert!(sandbox.read("out/report.html").contains("A count that other inputs lower"));
    run(NEVER, overflows, &["--set", "search.coverage.repetitions=280"]).1.exits(1);
}

#[test]
fn a_failed_gate_is_announced_while_the_run_goes_on_for_the_others() {
    let (sandbox, _) = run("never = ['lost', 'crash']", CRASHES_ON_B, &["--max-steps", "1"]);
    let endless = ["--max-steps", "1000000000", "--set", "search.coverage.chance=0.000001"];
    let mut command = sandbox.command(&[&["run", "spec.toml", "--out", "long"], &endless[..]].concat());
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut notes = BufReader::new(child.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    let note = notes.find(|line| line.contains("goes on")).unwrap();
    Command::new("kill").args(["-INT", &child.id().to_string()]).status().unwrap();
    let ended = Ended::from(child.wait_with_output().unwrap());
    assert_eq!(note, "FAIL: crash failed. The run goes on for lost. Ctrl-C ends it, and gives the report.");
    let ended =
        ended.shows("1 of 2 properties failed").shows("in 20 of 20 traces").shows("No step can be left out");
    assert!(!ended.stdout.contains("Raise"), "{}", ended.stdout);
}

#[test]
fn fail_fast_ends_the_run_at_the_first_failed_gate() {
    let gates = "never = ['lost', 'crash']\nproperty = 'P<=0.01 [ F<=5 hang ]'";
    let (sandbox, ended) = run(gates, CRASHES_ON_B, &["--set", "search.fail_fast=true"]);
    assert!(!ended.exits(1).shows("in 20 of 20 traces").stderr.contains("budget"));
    let result = sandbox.result();
    assert!(result["steps"].as_u64() < Some(1000) && result["stopped"] == "converged", "{result}");
    for name in ["property", "lost"] {
        let (result, obstacle) = (&result["results"][name], &result["results"][name]["obstacles"][0]["text"]);
        assert!(
            result["verdict"] == "inconclusive" && obstacle.to_string().contains("`fail_fast`"),
            "{result}"
        );
    }
}

#[test]
fn a_pass_says_what_it_has_ruled_out_and_has_no_probability() {
    let (sandbox, mut ended) = run("never = ['crash']\nmust_reach = ['ok']", HEALTHY, &[]);
    for words in [
        r#"PASS: no trace showed "crash""#,
        "particular transitions in order",
        "once any one transition has been taken",
        "as the first after reset",
        "The longest trace had",
    ] {
        ended = ended.exits(0).shows(words);
    }
    assert!(!ended.stdout.contains("Probability") && !ended.stdout.contains("strategy"), "{}", ended.stdout);
    let result = sandbox.result();
    assert!(result["estimate"].is_null() && result["interval"].is_null() && result.get("bound").is_none());
    for (figure, least) in [("ordered", 2), ("accumulation", 32), ("first_inputs", 3)] {
        assert!(result["coverage"][figure].as_u64() >= Some(least), "{result}");
    }
    assert!(!sandbox.read("out/report.html").contains("before its strategy"));
}

#[test]
fn a_pass_names_what_was_seen_and_is_not_forbidden() {
    let rule = "'corrupt' if sent[-1] == 'b' else 'ok'";
    let (_, ended) = run("never = ['crash', 'hang']\nmust_reach = ['ok']", rule, &[]);
    ended.exits(0).shows("Seen, and not in `never`: corrupt.");
}

#[test]
fn no_gate_passes_without_what_it_must_reach() {
    let (sandbox, ended) =
        run("never = ['crash']\nmust_reach = ['open']", HEALTHY, &["--max-steps", "50000"]);
    ended.exits(4).shows(r#"UNDECIDED: no trace showed "crash", but"#).shows("open");
    assert_eq!(sandbox.result()["obstacles"][0]["kind"], "vacuous");
}

#[test]
fn a_plain_replay_fails_until_the_bug_is_fixed() {
    let (sandbox, ended) = run(NEVER, CRASHES_ON_B, &[]);
    ended.exits(1);
    let replay = ["replay", "spec.toml", "--strategy", "out/strategy.json"];
    sandbox.probbbc(&replay).exits(1).shows(r#"FAIL: "crash" came"#);
    sandbox.write("program.py", PROGRAM.replace("eval(rule)", HEALTHY));
    let ended = sandbox.probbbc(&replay).exits(0).shows("The interval is wider than the verdict's limit");
    ended.shows(r#"PASS: no trace of the replayed strategy showed "crash""#);
}

#[test]
fn the_first_sentence_of_a_pass_gives_the_bound() {
    let gate = "property = 'P<=0.02 [ F<=10 crash ]'";
    let (sandbox, ended) = run(gate, HEALTHY, &[]);
    let ended = ended
        .exits(0)
        .shows("stays below 0.02; the tries bound any strategy on the learned model to at most 0.0");
    assert!(sandbox.result()["bound"].as_f64().unwrap() <= 0.02 && !ended.stdout.contains("threshold"));
}

#[test]
fn a_failure_beyond_the_horizon_is_shown_beside_the_pass() {
    let rule = "'crash' if sent.count('a') >= 19 else 'ok'";
    let (sandbox, ended) = run("property = 'P<=0.05 [ F<=10 crash ]'", rule, &[]);
    let words = "It takes 19 steps: a ×19.";
    ended.exits(0).shows(words).shows("WARNING");
    assert_eq!(inputs(&sandbox.result()["late_trace"]), "a".repeat(19));
    assert!(sandbox.read("out/report.html").contains(words));
}

#[test]
fn a_gate_that_no_budget_can_pass_does_not_blame_the_budget() {
    let (sandbox, ended) = run(NEVER, "'ok,crash'", &["--max-steps", "300"]);
    assert!(!ended.exits(4).shows("more traces would not earn a pass").stderr.contains("larger budget"));
    assert!(sandbox.result()["steps"].as_u64().unwrap() < 270);
}

#[test]
fn a_run_claims_to_have_used_its_time_only_if_it_has() {
    let (sandbox, ended) = run(NEVER, "__import__('time').sleep(0.02) or 'ok'", &["--max-time", "3s"]);
    let journal = journal(&sandbox.path("out"));
    let (_, totals) = records(&journal, "totals").last().unwrap().split_once(" totals ").unwrap();
    let totals: Value = serde_json::from_str(totals).unwrap();
    let has_time_left = totals["seconds"].as_f64().unwrap() < 3.0;
    ended.exits(4).shows(if has_time_left { "too short to go on" } else { "used its budget" });
}

#[test]
fn traces_from_before_a_fix_are_the_only_thing_to_mend() {
    let (sandbox, ended) = run(NEVER, "'crash' if sent.endswith('aba') else 'ok'", &[]);
    ended.exits(1);
    let fixed = sandbox.read("spec.toml").replace("'aba'", "'never'");
    let again = ["run", "fixed.toml", "--from", "out", "--max-steps", "5000", "--out", "again"];
    let ended = sandbox.write("fixed.toml", fixed).probbbc(&again).exits(4).shows("without the old traces");
    assert!(!ended.stdout.contains("max_steps") && !ended.stderr.contains("budget"), "{}", ended.stdout);
}
