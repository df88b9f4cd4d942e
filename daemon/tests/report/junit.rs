//! The verdict as JUnit XML.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::daemon::Daemon;
use crate::support::{Sandbox, wait_until};
use crate::{HOSTILE_INPUTS, SPEC, broker, hostile, run_on, third_party, trap};

pub(crate) fn junit(sandbox: &Sandbox) -> Value {
    third_party(sandbox, &["junit", "ci/verdict.xml"])
}

pub(crate) const JUNIT: [&str; 2] = ["--junit", "ci/verdict.xml"];

#[test]
fn only_a_pass_is_green() {
    for (threshold, exit, counts, problem) in [
        (0.9, 0, [1, 0, 0], ""),
        (0.1, 1, [1, 1, 0], "failure threshold: FAIL: \"crash\" came within 3 steps in "),
        (0.75, 4, [1, 0, 1], "error inconclusive: The threshold is undecided"),
    ] {
        let property = format!("P<={threshold} [ F<=3 \"crash\" ]");
        let flags = ["--property", &property, "--confidence", "0.9999", JUNIT[0], JUNIT[1]];
        let (sandbox, ended) = run_on(&broker(0.5), &flags);
        let (ended, found) = (ended.exits(exit), junit(&sandbox));
        assert_eq!(found["problem"].to_string().contains("It takes 2 steps: connect, publish."), exit == 1);
        assert_eq!((&found["counts"], &found["name"]), (&json!(counts), &json!(property)));
        assert!(found["problem"][0].as_str().unwrap_or_default().starts_with(problem), "{found}");
        assert_eq!(found["properties"]["estimate"], sandbox.result()["estimate"].to_string());
        ended.shows(found["summary"].as_str().unwrap());

        sandbox.write("ci/verdict.xml", "").probbbc(&["report", "out", JUNIT[0], JUNIT[1]]).exits(0);
        assert_eq!(junit(&sandbox), found);
    }
}

#[test]
fn an_error_replaces_an_earlier_pass() {
    let (sandbox, ended) = run_on(&broker(0.5), &JUNIT);
    ended.exits(0);
    sandbox.run(&SPEC.replace("crash", "crsah"), &JUNIT).exits(2);
    let found = junit(&sandbox);
    assert_eq!(found["counts"], json!([1, 0, 1]));
    assert!(found["problem"][0].as_str().unwrap().contains("never shows \"crsah\""), "{found}");
}

#[test]
fn a_bad_path_costs_no_steps() {
    let (sandbox, ended) = run_on(&broker(0.5), &["--junit", "model.dot/verdict.xml"]);
    ended.exits(3).notes("cannot write model.dot/verdict.xml");
    assert!(!sandbox.path("out").exists());
}

#[test]
fn hostile_names_stay_text_there_and_on_the_terminal() {
    let (sandbox, ended) = run_on(&hostile(), &["--property", "P<0.01 [ F<=9 crash ]", JUNIT[0], JUNIT[1]]);
    let ended = ended.exits(1).shows("Example").shows("\\u{1b}[2J\\u{202e}");
    assert!(!(ended.stdout + &ended.stderr).contains(['\u{1b}', '\u{202e}']));
    let found = junit(&sandbox);
    assert!(HOSTILE_INPUTS.iter().all(|input| found["summary"].as_str().unwrap().contains(input)), "{found}");
}

#[test]
fn watch_writes_the_verdict_of_a_daemons_run() {
    let daemon = Daemon::start("");
    let id = daemon.submit(&trap::spec(trap::MODEL, 5_000), &["--property", "P<=0.1 [ F<=3 crash ]"]);
    let ended = daemon.ask(&["watch", &id, JUNIT[0], JUNIT[1]]).exits(1);
    let found = junit(&daemon.sandbox);
    assert_eq!((&found["counts"], &found["name"]), (&json!([1, 1, 0]), &json!("P<=0.1 [ F<=3 crash ]")));
    ended.shows("Example").shows(found["summary"].as_str().unwrap());
    daemon.ask(&["fetch", &id, "--out", "out"]).exits(0);
    assert!(daemon.sandbox.read("out/report.html").contains("FAIL"));
}

#[test]
fn a_run_that_is_stopped_is_not_green() {
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let sandbox = trap::sandbox();
        sandbox.write("spec.toml", trap::spec(&format!("{}step_latency = '1ms'", trap::MODEL), 1_000_000));
        let arguments = ["run", "spec.toml", "--out", "out", JUNIT[0], JUNIT[1]];
        let process = trap::Background::start(&mut sandbox.command(&arguments));
        wait_until("a trace is played", || trap::steps(&trap::journal(&sandbox.path("out"))) > 0);
        process.stop(signal);
        assert!(junit(&sandbox)["problem"][0].as_str().unwrap().starts_with("error interrupted"));
    }
}
