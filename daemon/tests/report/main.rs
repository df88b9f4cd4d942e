//! What a run leaves for people and for other tools: the summary, the report, exports, replay and JUnit.

mod browser;
mod diff;
mod exports;
mod figures;
mod junit;
mod replay;
mod summary;

use std::process::Command;

use probbbc_daemon_testing::{daemon, support, trap};
use serde_json::Value;
use support::deadline::Finish;
use support::{Ended, Sandbox, project_path};

/// The model of a broker. Once a client is connected, each publication crashes it with the probability `crash`.
fn broker(crash: f64) -> String {
    format!(
        r#"digraph {{ __start0 -> idle; idle -> online [label="connect:1"]; online -> idle [label="connect:1"]
           online -> crash [label="publish:{crash}"]; online -> online [label="publish:{}"] }}"#,
        1.0 - crash
    )
}

/// For the [`broker`] of 0.5, the probability is 0.75.
const SPEC: &str = "property = 'Pmax=? [ F<=3 \"crash\" ]'
[target]\nkind = 'model'\npath = 'model.dot'\n[search]\nseed = 1\nmax_steps = 20000";

/// Runs [`SPEC`] on a `model`, with more `flags`.
fn run_on(model: &str, flags: &[&str]) -> (Sandbox, Ended) {
    let sandbox = Sandbox::new();
    let ended = sandbox.write("model.dot", model).run(SPEC, flags);
    (sandbox, ended)
}

/// Inputs and outputs that mean something in HTML, XML, DOT, PRISM or a terminal.
const HOSTILE_INPUTS: [&str; 5] =
    ["<img src=x onerror=alert(1)>", "a:b \"c\" -> \\N", "module", "9 ]]> é", "a_b__c_____N"];
const HOSTILE_OUTPUTS: [&str; 5] = [
    "</svg></pre><script>alert(1)</script>",
    "\u{1b}[2J\u{202e}\u{ffff}",
    "",
    "init start0 a->b {x}",
    "_x__y_ &#60; \\",
];

/// A chain in which each hostile input leads on to the next hostile output, half the time, and then to `crash`.
fn hostile() -> String {
    let coded = |name: &str| name.chars().map(|c| format!("&#{};", u32::from(c))).collect::<String>();
    let mut text = String::from("digraph { __start0 -> s0; s5 [label=crash]\n");
    for (state, (input, output)) in HOSTILE_INPUTS.iter().zip(HOSTILE_OUTPUTS).enumerate() {
        let label = output.split(' ').map(coded).collect::<Vec<_>>().join("__");
        text += &format!("s{state} [label=\"{label} \"]\n");
        for next in [state, state + 1] {
            text += &format!("s{state} -> s{next} [label=\"{}:0.5\"]\n", coded(input));
        }
    }
    text + "}"
}

/// Runs `third_party.py`, which reads our files with AALpy, Storm or a JUnit reader, and gives its findings.
fn third_party(sandbox: &Sandbox, arguments: &[&str]) -> Value {
    let output = Command::new(project_path("target/venvs/report/bin/python"))
        .arg(project_path("daemon/tests/report/third_party.py"))
        .args(arguments)
        .current_dir(sandbox.path(""))
        .env("PYTHONUTF8", "1")
        .finish();
    let ended = Ended::from(output).exits(0);
    serde_json::from_str(ended.stdout.lines().last().unwrap()).unwrap()
}
