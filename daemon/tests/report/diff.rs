//! `probbbc diff`.

use std::path::Path;
use std::process::Command;

use crate::support::deadline::Finish;
use crate::support::{Ended, Sandbox};
use crate::{SPEC, broker, hostile};

/// Runs each model into a folder with its name.
fn run_each(models: &[(&str, &str)], flags: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    for (seed, (name, model)) in models.iter().enumerate() {
        let (spec, seed) = (format!("{name}.toml"), seed.to_string());
        sandbox
            .write(&format!("{name}.dot"), model)
            .write(&spec, SPEC.replace("model.dot", &format!("{name}.dot")));
        let arguments = ["run", &spec, "--out", name, "--seed", &seed, "--stop-early", "false"];
        sandbox.probbbc(&[&arguments, flags].concat()).exits(0);
    }
    sandbox
}

/// Types the commands that confirm the first difference into a shell.
fn confirm(sandbox: &Sandbox) -> Ended {
    let commands: Vec<String> =
        serde_json::from_value(sandbox.json("out/diff.json")["differences"][0]["commands"].clone()).unwrap();
    let programs = Path::new(env!("CARGO_BIN_EXE_probbbc")).parent().unwrap();
    let mut shell = Command::new("/bin/sh");
    shell.args(["-ec", &commands.join("\n")]).env("PATH", programs).current_dir(sandbox.path(""));
    Ended::from(shell.finish()).exits(0)
}

#[test]
fn a_changed_chance_is_found_and_confirmed_and_another_seed_is_no_difference() {
    let sandbox = run_each(&[("v1", &broker(0.5)), ("v1 again", &broker(0.5)), ("v2", &broker(0.3))], &[]);
    sandbox.probbbc(&["diff", "v1", "v1 again", "--exit-code"]).exits(0).shows("No difference was shown");
    sandbox.probbbc(&["diff", "v1", "v2", "--exit-code"]).exits(1).shows("The targets differ in 1 way.");
    let result = sandbox.probbbc(&["diff", "v1 again", "v2", "--out", "out", "--json"]).exits(0).json();
    assert_eq!(result, sandbox.json("out/diff.json"));
    assert_eq!(result["differences"][0]["inputs"], serde_json::json!(["connect", "publish"]));
    confirm(&sandbox).shows("HIGHER");
}

#[test]
fn the_counts_of_the_shown_steps_are_told_from_those_of_their_state() {
    let sandbox = run_each(&[("v1", &broker(0.5)), ("v2", &broker(0.3))], &[]);
    let ended = sandbox.probbbc(&["diff", "v1", "v2", "--out", "out"]).exits(0);
    let answers = sandbox.json("out/diff.json")["differences"][0]["answers"].clone();
    let total =
        |key: &str| answers.as_array().unwrap().iter().map(|it| it[key][0].as_u64().unwrap()).sum::<u64>();
    // A trace that survives its first publication publishes again, in the same state.
    let (exact, pooled) = (total("exact_counts"), total("counts"));
    assert!(
        0 < exact && exact < pooled && exact <= sandbox.json("v1/result.json")["resets"].as_u64().unwrap()
    );
    for text in [ended.stdout, sandbox.read("out/report.html")] {
        let text = text.replace(',', "");
        let (own, of_state) =
            text.split_once("After exactly").unwrap().1.split_once("After any steps").unwrap();
        assert!(
            own.contains(&format!(" of {exact}")) && of_state.contains(&format!(" of {pooled}")),
            "{text}"
        );
    }
}

#[test]
fn an_answer_and_an_input_that_only_one_target_has() {
    let new = broker(0.5).replace(
        "online -> idle [",
        "warned [label=idle__warning]; idle -> idle [label=\"ping:1\"]; online -> warned [",
    );
    let sandbox = run_each(&[("v1", &broker(0.5)), ("v2", &new)], &[]);
    let ended = sandbox.probbbc(&["diff", "v1", "v2", "--out", "out"]).exits(0);
    ended.shows("Only B has these inputs, which are left out: ping.").shows("-> idle, and");
    confirm(&sandbox).shows("HIGHER");
}

#[test]
fn hostile_names_stay_text() {
    let changed = hostile().replacen(":0.5", ":0.9", 1).replacen(":0.5", ":0.1", 1);
    let sandbox = run_each(&[("<b>", &hostile()), ("$(x)", &changed)], &[]);
    let ended = sandbox.probbbc(&["diff", "<b>", "$(x)", "--out", "out"]).exits(0).shows("<img src=x");
    let page = sandbox.read("out/report.html");
    assert!(!ended.stdout.contains('\u{1b}') && !page.contains('\u{1b}'));
    assert!(page.contains("img src=x") && !page.contains("<img") && !page.contains("<script"));
    confirm(&sandbox).shows("HIGHER");
}

#[test]
fn what_cannot_be_compared_is_refused_with_the_remedy() {
    let other = broker(0.5).replace("connect", "open").replace("publish", "send");
    let sandbox = run_each(&[("v1", &broker(0.5)), ("other", &other)], &["--max-steps", "2000"]);
    sandbox.probbbc(&["replay", "v1.toml", "--strategy", "v1/strategy.json", "--out", "replay"]).exits(0);
    for (arguments, cause) in [
        (&["v1", "absent"][..], "absent holds no run"),
        (&["v1", "other"], "have no input in common"),
        (&["replay", "v1"], "replay holds no learned model"),
        (&["v1", "v1", "--out", "other"], "already holds a run"),
        (&["v1", "v1", "--confidence", "99"], "from 0.5 to below 1"),
    ] {
        sandbox.probbbc(&[&["diff"], arguments].concat()).exits(2).notes(cause);
    }
}
