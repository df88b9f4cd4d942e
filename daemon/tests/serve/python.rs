//! A client in another language, generated from `proto/`.

use std::fs;
use std::process::Command;

use crate::daemon::Daemon;
use crate::support::deadline::Finish;
use crate::support::{Ended, Sandbox, project_path};
use crate::trap::{self, MODEL};

fn python(sandbox: &Sandbox, arguments: &[&str]) -> Ended {
    let mut command = Command::new(project_path("target/venvs/grpc/bin/python"));
    let output = command.args(arguments).current_dir(sandbox.path("")).env("no_proxy", "127.0.0.1").finish();
    Ended::from(output).exits(0)
}

/// Generates the Python code for the `.proto` below this `folder` of the project.
fn generate(sandbox: &Sandbox, folder: &str) {
    let include = format!("-I{}", project_path(folder).display());
    let outputs = ["--python_out=.", "--grpc_python_out=."];
    python(
        sandbox,
        &[&["-m", "grpc_tools.protoc", &include, "probbbc/v1/probbbc.proto"], &outputs[..]].concat(),
    );
}

#[test]
fn a_client_of_the_first_release_works_unchanged() {
    let daemon =
        Daemon::start(&format!("[targets.board]\n{MODEL}groups = ['rack']\n[targets.held]\n{MODEL}"));
    daemon.ask(&["hold", "held"]).exits(0);
    daemon.ask(&["probe", "--target", "board"]).exits(0);
    generate(
        daemon.sandbox.write("client.py", include_str!("release_client.py")),
        "daemon/tests/samples/proto-1",
    );
    python(&daemon.sandbox, &["client.py", &daemon.address]).shows(
        "board RUN_STATE_FINISHED\nrack RUN_STATE_FINISHED\nboard HEALTH_GOOD\nheld HEALTH_UNSPECIFIED\n",
    );
}

#[test]
fn the_example_in_the_manual_controls_runs() {
    let daemon = Daemon::start("");
    let manual = fs::read_to_string(project_path("docs/grpc.md")).unwrap();
    let example = manual.split_once("```python\n").unwrap().1.split_once("```").unwrap().0;
    generate(daemon.sandbox.write("client.py", example), "proto");
    let ended = python(&daemon.sandbox, &["client.py", &daemon.address]);
    ended
        .shows("RUN_STATE_PAUSED\nRUN_STATE_RUNNING\nRUN_STATE_CANCELLED\n")
        .shows("RUN_STATE_FINISHED")
        .shows("best strategy: 0.");
    assert_eq!(daemon.states(), ["cancelled", "finished"]);
}

#[test]
fn health_is_open_and_reflection_needs_the_token() {
    let sandbox = trap::sandbox();
    sandbox.write("token", "sesame").write("standard_services.py", include_str!("standard_services.py"));
    let daemon = Daemon::start_in(sandbox, &format!("token_file = 'token'\n[targets.board]\n{MODEL}"));
    python(&daemon.sandbox, &["standard_services.py", &daemon.address, "sesame"]).shows("StartRun");
}
