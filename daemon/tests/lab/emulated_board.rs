//! The example logger on QEMU, judged by the model that follows from its source.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::lab::eventually;
use crate::lab::programs::{emulator, firmware, ser2net};
use crate::lab::pty::{Port, open_raw, plug};
use crate::learned::transitions;
use crate::support::deadline::Finish;
use crate::support::deadline::PATIENCE;
use crate::support::{Ended, Sandbox, project_path};
use crate::{SURE, assert_interval_holds};

const INPUTS: [&str; 5] = ["mount", "sample", "eject", "sync", "battery"];
const FLAGS: [&str; 8] = ["--out", "out", "--seed", "1", "--max-steps", "16000", "--precision", "0.1"];
const STEP_TIMEOUT: Duration = Duration::from_millis(40);

/// What the example's rules should make of a reply.
fn label(reply: &str) -> &'static str {
    match reply {
        "OK" => "ok",
        "OK mounted" => "mounted",
        "(reboot)" => "reboot",
        _ if reply.starts_with("ERR") => "error",
        _ if reply.starts_with("3.5") => "sagging",
        _ if reply.starts_with("3.7") => " ",
        _ => panic!("the firmware has a new reply: {reply}"),
    }
}

/// Compiles the logger's logic for this host, and turns all that it can do into a model in DOT.
fn true_model(sandbox: &Sandbox) -> String {
    let (explore, sources) = (sandbox.path("explore"), firmware().join("logger"));
    let mut compiler = Command::new("cc");
    compiler.arg("-o").arg(&explore).args(["explore.c", "logger.c"]).current_dir(sources);
    assert!(compiler.finish().status.success());
    let table = String::from_utf8(Command::new(explore).args(INPUTS).finish().stdout).unwrap();
    let mut outcomes: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for line in table.lines() {
        let [state, input, next, reply] = line.splitn(4, ' ').collect::<Vec<_>>().try_into().unwrap();
        outcomes.entry((state, input)).or_default().push((next, label(reply)));
    }

    let name = |(state, label): (&str, &str)| format!("s{state}_{}", label.trim());
    let states: BTreeSet<_> = outcomes.values().flatten().copied().chain([("0", "idle")]).collect();
    let mut dot = String::from("digraph logger {\n__start0 -> s0_idle;\n");
    for &state in &states {
        dot += &format!("{} [label=\"{}\"];\n", name(state), state.1);
        for input in INPUTS {
            let outcomes = if state.1 == "reboot" { &vec![state] } else { &outcomes[&(state.0, input)] };
            for &next in BTreeSet::from_iter(outcomes) {
                let share = outcomes.iter().filter(|it| **it == next).count() as f64 / outcomes.len() as f64;
                dot += &format!("{} -> {} [label=\"{input}:{share}\"];\n", name(state), name(next));
            }
        }
    }
    dot + "}\n"
}

fn run_example(sandbox: &Sandbox, port: &str, flags: &[&str]) {
    let (spec, port) = (project_path("specs/serial/logger.toml"), format!("target.port={port}"));
    sandbox
        .probbbc(&[&["run", spec.to_str().unwrap(), "--set", &port], &FLAGS[..], &SURE, flags].concat())
        .exits(0);
}

fn assert_answer_is_right(sandbox: &Sandbox) {
    let (truth, result) = (true_model(sandbox), sandbox.result());
    sandbox.write("truth.dot", &truth);
    let check = |flags: &[&str]| {
        let question = ["check", "truth.dot", result["property"].as_str().unwrap(), "--json"];
        sandbox.probbbc(&[&question, flags].concat()).exits(0).json()["probability"].as_f64().unwrap()
    };
    let (optimum, value) = (check(&[]), check(&["--strategy", "out/strategy.json"]));
    assert_eq!(format!("{optimum:.3}"), "0.737", "docs/serial.md states this");
    assert!(value >= 0.975 * optimum, "the strategy gives {value}, and the best one {optimum}");
    assert_interval_holds(&result, value, 0.25);

    let (learned, possible) = (transitions(&sandbox.read("out/model.dot")), transitions(&truth));
    // In the true model these can be loops.
    let impossible = learned.difference(&possible).filter(|[from, _, to]| from != to);
    // No answer shows the hidden sequence, so the model may give its last step a small chance everywhere.
    let impossible: Vec<_> = impossible.filter(|[_, input, to]| input != "sync" || to != "reboot").collect();
    assert!(learned.len() > 20 && impossible.is_empty(), "{impossible:?} of {learned:?}");
}

#[test]
fn the_demo_finds_the_hidden_sequence() {
    let sandbox = Sandbox::new();
    let mut demo = Command::new(project_path("scripts/serial-demo"));
    demo.args(FLAGS).args(SURE).env("PROBBBC", env!("CARGO_BIN_EXE_probbbc")).current_dir(sandbox.path(""));
    Ended::from(demo.finish()).exits(0);
    assert_answer_is_right(&sandbox);
    assert!(sandbox.read("out/evidence.log").contains("logger 1.0"));
}

#[test]
fn ser2net_changes_nothing() {
    let (sandbox, (_qemu, pty)) = (Sandbox::new(), emulator());
    let (_server, url) = ser2net(&pty, "rfc2217");
    run_example(&sandbox, &url, &[]);
    assert_answer_is_right(&sandbox);
}

/// Passes requests on to the logger at `pty`. One reply in a hundred is lost, late or garbled, and once
/// the cable is pulled.
fn faulty_cable(pty: &Path) -> impl FnOnce(&mut Port) + Send + 'static {
    let mut board = open_raw(pty);
    let mut try_to_ask = move |request: &str, end: &[u8], patience: Duration| {
        board.write_all(format!("{request}\n").as_bytes()).unwrap();
        let (mut reply, mut buffer) = (Vec::new(), [0; 256]);
        while !reply.ends_with(end) {
            let mut readable = [PollFd::new(board.as_fd(), PollFlags::POLLIN)];
            if poll(&mut readable, PollTimeout::try_from(patience).unwrap()).unwrap() == 0 {
                return None;
            }
            let count = board.read(&mut buffer).unwrap();
            assert!(count > 0, "QEMU has ended");
            reply.extend(&buffer[..count]);
        }
        Some(reply)
    };
    // A request that comes during the boot is lost, in whole or in part.
    eventually("the logger to answer", || try_to_ask("init", b"idle\r\n> ", Duration::from_secs(3)));
    // One that was only slow has been answered twice. This waits for a reply that never comes.
    try_to_ask("init", b"no such reply", Duration::from_secs(1));
    let mut ask = move |request: &str, end: &[u8]| {
        try_to_ask(request, end, PATIENCE).unwrap_or_else(|| panic!("the logger did not answer {request:?}"))
    };
    move |port| {
        let (mut random, mut requests) = (StdRng::seed_from_u64(1), 0);
        while let Some(request) = port.line() {
            let mut reply = ask(&request, b"> ");
            let place = random.random_range(0..reply.len());
            match random.random_range(0..300) {
                0 => reply.clear(),
                1 => sleep(STEP_TIMEOUT.mul_f64(random.random_range(1.1..2.5))),
                2 => reply[place] = [b'#', 0xff][place % 2],
                _ => {}
            }
            requests += 1;
            if requests == 1000 {
                port.pull_out();
                sleep(Duration::from_millis(500));
                port.plug_in();
            } else {
                port.say(reply);
            }
        }
    }
}

#[test]
fn a_bad_cable_costs_traces_and_not_the_answer() {
    let (sandbox, (_qemu, pty)) = (Sandbox::new(), emulator());
    let _cable = plug(&sandbox.path("port"), faulty_cable(&pty));
    let keys = [
        &format!("target.step_timeout={}ms", STEP_TIMEOUT.as_millis()),
        "target.reset_timeout=300ms",
        "target.retries=8",
        "target.propositions=['idle', 'mounted', 'ok', 'error', 'sagging']",
    ];
    run_example(
        &sandbox,
        sandbox.path("port").to_str().unwrap(),
        keys.map(|key| ["--set", key]).as_flattened(),
    );
    assert_answer_is_right(&sandbox);
    let faults = &sandbox.result()["faults"];
    assert!(faults["timeout"].as_u64() > Some(10) && faults["garbled"].as_u64() > Some(0), "{faults}");
    assert!(sandbox.read("out/run.log").contains("check the cable"));
}
