use std::process::{Command, Stdio};

use crate::support::deadline::Finish;
use crate::support::{Sandbox, project_path, wait_until};

/// Puts the example gateway behind a pseudo-terminal named `port`, until its own input closes.
const BOARD: &str = "
import os, subprocess, sys, tty
board, port = os.openpty()
tty.setraw(port)
firmware = subprocess.Popen([sys.executable, sys.argv[1]], stdin=board, stdout=board)
os.symlink(os.ttyname(port), 'port')
sys.stdin.read()
firmware.kill()
";

fn estimate(sandbox: &Sandbox, kind: &str, flags: &[&str]) -> f64 {
    sandbox.probbbc(&["init", kind]).exits(0).shows(&format!("probbbc probe {kind}.toml"));
    let spec = format!("{kind}.toml");
    sandbox.probbbc(&[&["run", &spec, "--out", "out", "--seed", "1"], flags].concat()).exits(0);
    sandbox.result()["estimate"].as_f64().unwrap()
}

#[test]
fn the_serial_spec_needs_only_its_port() {
    let sandbox = Sandbox::new();
    let mut board = Command::new("python3");
    board.args(["-c", BOARD]).arg(project_path("specs/process.py"));
    let mut board = board.current_dir(sandbox.path("")).stdin(Stdio::piped()).spawn().unwrap();
    wait_until("the port exists", || sandbox.path("port").exists());
    let port = format!("target.port={}", sandbox.path("port").display());
    let estimate =
        estimate(&sandbox, "serial", &["--set", &port, "--max-steps", "10000", "--property", "F<=10 crash"]);
    board.wait().unwrap();
    assert!(estimate > 0.3, "{estimate}");
}

#[test]
fn the_mqtt_spec_needs_only_its_broker() {
    let broker = format!("target.broker_command=[{:?}, '{{port}}']", project_path("specs/mqtt/mosquitto.sh"));
    let keys =
        ["target.url=mqtt://127.0.0.1:0", &broker, "target.delivery_timeout=10s", "target.step_timeout=60s"];
    let flags = keys.map(|key| ["--set", key]).concat();
    let sandbox = Sandbox::new();
    sandbox.probbbc(&["init", "mqtt"]).exits(0).shows("probbbc probe mqtt.toml");
    // So few steps earn no pass, but each property gets its verdict.
    sandbox
        .probbbc(&[&["run", "mqtt.toml", "--out", "out", "--max-steps", "3000"], &flags[..]].concat())
        .exits(4);
    let result = sandbox.result();
    assert_eq!(result["results"]["violation"]["verdict"], "inconclusive");
    assert!(result["results"].as_object().unwrap().len() > 5 && result["violations"].is_null());
}

#[test]
fn it_names_the_prompt_and_says_where_a_failing_reply_belongs() {
    let never = "add the replies that mean a failure to `never`";
    Sandbox::new().probbbc(&["init", "console"]).exits(0).shows("`prompt`").shows(never);
    for kind in ["tcp", "mqtt-device"] {
        Sandbox::new().probbbc(&["init", kind]).exits(0).shows(never);
    }
}

#[test]
fn it_never_overwrites_and_then_writes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("model.dot", "mine");
    sandbox.probbbc(&["init", "model"]).exits(2).notes("model.dot exists already");
    assert_eq!(sandbox.read("model.dot"), "mine");
    assert!(!sandbox.path("model.toml").exists());

    sandbox.probbbc(&["init", "Model", "à part"]).exits(0).shows("probbbc run 'à part/model.toml'");
    sandbox.probbbc(&["check", "à part/model.toml"]).exits(0);
    sandbox.probbbc(&["init", "robto"]).exits(2).notes("robot");
}

#[test]
fn bash_completes_commands_and_flags() {
    let sandbox = Sandbox::new();
    sandbox.write("script", sandbox.probbbc(&["completions", "bash"]).exits(0).stdout);
    for (words, expected) in [("probbbc che", "check\n"), ("probbbc check --sav", "--save-strategy\n")] {
        let complete = format!(
            "source ./script; COMP_WORDS=({words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             _probbbc probbbc \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"; echo \"${{COMPREPLY[@]}}\""
        );
        let output = Command::new("bash").args(["-c", &complete]).current_dir(sandbox.path("")).finish();
        assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
    }
}
