//! Scripted boards that speak the line protocol, and die.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::assert_warns;
use crate::lab::pty::{Counter, Port, plug};
use crate::support::Sandbox;

fn spec(port: &str) -> String {
    format!(
        "property = 'F<=3 n3'
        search = {{ seed = 1, max_steps = 4000, stop_early = false }}
        [target]
        kind = 'serial'
        port = {port}
        inputs = ['up', 'ask']
        reset_timeout = '2s'
        retries = 0"
    )
}

/// A counter that is unplugged after so many requests.
fn unplugged_after(requests: usize) -> impl FnOnce(&mut Port) {
    move |port| {
        let mut counter = Counter::default();
        for _ in 0..requests {
            let Some(request) = port.line() else { return };
            port.say(counter.answer(&request) + "\n");
        }
    }
}

#[test]
fn a_board_that_stays_dead_ends_the_run_and_its_work_is_kept() {
    let sandbox = Sandbox::new();
    let board = plug(&sandbox.path("port"), unplugged_after(1000));
    sandbox.run(&spec("'port'"), &[]).exits(3).notes("does not exist").notes("probbbc run --resume out");
    let failed = sandbox.result();
    assert!(failed["stopped"] == "failed" && failed["steps"].as_u64() > Some(500), "{failed}");
    assert!(sandbox.read("out/model.dot").contains("n3"));

    drop(board);
    let (sender, requests) = std::sync::mpsc::channel();
    let _board = plug(&sandbox.path("port"), move |port| {
        Counter::serve(port, |port, request, answer| {
            sender.send(request.starts_with("step")).unwrap();
            port.say(format!("{answer}\n"));
        });
    });
    let result = sandbox.probbbc(&["run", "--resume", "out", "--json"]).exits(0).json();
    assert_eq!(result["counterexample"], json!(["up", "up", "up"]));
    let new_steps = requests.try_iter().filter(|is_step| *is_step).count() as u64;
    assert_eq!(result["steps"], failed["steps"].as_u64().unwrap() + new_steps);
}

#[test]
fn boards_share_a_run_and_one_that_dies_is_dropped() {
    let sandbox = Sandbox::new();
    let log = sandbox.path("out/run.log");
    let _first = plug(&sandbox.path("first"), move |port| {
        let mut is_alone = false;
        Counter::serve(port, |port, _, answer| {
            // The run must last until the other board has been given up.
            if !is_alone {
                sleep(Duration::from_millis(20));
                is_alone = fs::read_to_string(&log).is_ok_and(|log| log.contains("#2 fault: reset"));
            }
            port.say(format!("{answer}\n"));
        });
    });
    let _second = plug(&sandbox.path("second"), unplugged_after(100));
    sandbox.run(&spec("['first', 'second']"), &[]).exits(0).shows("Device 2 of 2 was dropped");
    let result = sandbox.result();
    assert_warns(&result, "Device 2 of 2 was dropped");
    assert_eq!(result["estimate"], 1.0);
}

#[test]
fn ports_lists_the_same_for_people_and_for_scripts() {
    let sandbox = Sandbox::new();
    let ports = sandbox.probbbc(&["ports", "--json"]).exits(0).json();
    let (ports, text) = (ports.as_array().unwrap(), sandbox.probbbc(&["ports"]).exits(0));
    assert_eq!(text.stdout.matches("port = ").count(), ports.len());
    assert_eq!(text.stderr.contains("No serial port"), ports.is_empty());
    for port in ports {
        assert!(text.stdout.contains(port["path"].as_str().unwrap()) && port["description"].is_string());
    }
}
