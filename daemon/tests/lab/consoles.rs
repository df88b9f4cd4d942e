//! `init`, `probe` and `run` on scripted consoles that do not answer each line with one tidy reply.

use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::Duration;

use crate::lab::pty::{Port, plug};
use crate::support::Sandbox;

/// The next line, for a board that ends lines at CR.
fn line_up_to_return(port: &mut Port) -> Option<String> {
    let mut line = Vec::new();
    while line.last() != Some(&b'\r') {
        line.push(port.byte()?);
    }
    Some(String::from_utf8(line).unwrap().trim().into())
}

/// An RTOS shell that logs an error after the prompt is back, unless a reboot comes first.
fn late_logger(port: &mut Port, mut note: impl FnMut(&str)) {
    while let Some(line) = line_up_to_return(port) {
        note(&line);
        let reply = match line.as_str() {
            "" => "",
            "reboot" => "*** Booting v3.1 ***\r\nup\r\n",
            "send" => "queued\r\n",
            _ => "T=21.5 \"a\" 'b'\u{202e}\r\n",
        };
        port.say(format!("{line}\r\n{reply}\x1b[32muart:~$ \x1b[m"));
        if line == "send" && port.is_quiet_for(Duration::from_millis(20)) {
            port.say("\x1b[8D\x1b[J[00:00:01.250] <err> overflow\r\nuart:~$ ");
        }
    }
}

const NAIVE: &str = "property = 'P<=0.05 [ F<=2 error ]'
    [target]
    kind = 'serial'
    port = 'port'
    line_end = \"\\r\"
    prompt = 'uart:~$ '
    echo = true
    reset.send = 'reboot'
    ready = '^up$'
    inputs.send = 'send'
    replies = { queued = '^queued$', error = '<err>' }";

#[test]
fn an_error_after_the_prompt_stands_against_a_pass_and_probe_gives_the_line_to_add() {
    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), |port| late_logger(port, |_| {}));
    sandbox
        .run(NAIVE, &["--seed", "1", "--max-steps", "400", "--set", "target.linger=800ms"])
        .exits(4)
        .shows("settle = ");

    let probed =
        sandbox.probbbc(&["probe", "spec.toml", "--rounds", "1"]).exits(0).shows("outside every step");
    let line = probed.stdout.lines().find(|line| line.starts_with("  settle = ")).expect(&probed.stdout);
    let mended = format!("{NAIVE}\n{line}");
    sandbox.write("mended.toml", mended).probbbc(&["run", "mended.toml", "--max-steps", "24"]).exits(1);
}

#[test]
fn probe_finds_state_that_survives_a_reset_and_shows_only_later() {
    let sandbox = Sandbox::new();
    let cases = "reset) m=0;; *menu) m=1;; *on) n=1;; *off) n=0;; *show) [ $m = 0 ] || r=n$n;;";
    let spec = format!(
        "[target]\nkind = 'process'\ninputs = ['menu', 'show', 'on', 'off']
        command = ['sh', '-c', 'n=0; while read -r q; do r=ok; case $q in {cases} esac; echo $r; done']"
    );
    let probe = |spec: &str| {
        sandbox.write("spec.toml", spec).probbbc(&["probe", "spec.toml", "--seed", "1", "--rounds", "8"])
    };
    probe(&spec).shows("Reset does not seem to work: the answer to reset and `menu`, `show`");
    probe(&spec.replace("m=0;;", "m=0 n=0;;")).shows("Reset seems to work");
}

/// Drafts a spec for the board, and checks that it holds each of `lines` and that `probe` finds no fault.
fn check_draft(board: impl FnOnce(&mut Port) + Send + 'static, flags: &[&str], lines: &[&str]) {
    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), board);
    sandbox.probbbc(&[&["init", "serial", "folder", "--port", "port"], flags].concat()).exits(0);
    let spec = sandbox.read("folder/serial.toml");
    for expected in lines {
        assert!(spec.lines().any(|line| line.trim().starts_with(expected)), "no {expected} in:\n{spec}");
    }
    assert!(!spec.contains(['\x1b', '\u{202e}']), "{spec:?}");
    sandbox.probbbc(&["probe", "folder/serial.toml", "--rounds", "1"]).exits(0).shows("No fault");
}

/// A modem that echoes, gives a result after its OK, and ticks while it is idle.
fn modem(port: &mut Port) {
    for tick in 0.. {
        if port.is_quiet_for(Duration::from_millis(400)) {
            port.say(format!("\r\n+CSQ: {tick}\r\n"));
            if port.is_in_use() {
                continue;
            }
        }
        let Some(line) = line_up_to_return(port) else { return };
        port.say(if line.starts_with("AT") { format!("{line}\r\r\nOK\r\n") } else { "\r".into() });
        if line == "AT+OPEN" {
            sleep(Duration::from_millis(30));
            port.say("\r\n+OPEN: 0\r\n");
        }
    }
}

fn instrument(port: &mut Port) {
    while let Some(line) = port.line() {
        if line.ends_with('?') {
            port.say("+1.25E+01\n");
        }
    }
}

/// The three mostly wait, so they run side by side.
#[test]
fn init_drafts_a_spec_for_a_shell_a_modem_and_an_instrument() {
    let (sender, requests) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| {
            let lines = [
                r#"line_end = "\r""#,
                "echo = true",
                r#"at_open = { send = "AT+OPEN", settle = "#,
                r"'^\+CSQ:",
            ];
            check_draft(modem, &["--try", "AT+OPEN", "--try", "ATZ"], &lines);
        });
        scope.spawn(|| {
            let lines =
                [r#"line_end = "\n""#, "echo = false", r#"volt_1 = { send = "VOLT 1", reply = false }"#];
            check_draft(instrument, &["--try", "VOLT?", "--try", "VOLT 1", "--reset", "*RST"], &lines);
        });
        let shell = move |port: &mut Port| late_logger(port, |line| sender.send(line.to_owned()).unwrap());
        let lines = [
            r#"prompt = "uart:~$ ""#,
            "settle = ",
            "ready = '^up$'",
            r"banner = '^\*\*\* Booting",
            "err_overflow =",
        ];
        check_draft(shell, &["--try", "send", "--try", "temp", "--reset", "reboot"], &lines);
    });
    assert!(requests.iter().all(|line| ["", "send", "temp", "reboot"].contains(&line.as_str())));
}

#[test]
fn init_does_not_take_a_pause_in_the_boot_for_the_prompt() {
    let board = |port: &mut Port| {
        line_up_to_return(port);
        port.say("\r\nFlash: ");
        line_up_to_return(port);
        port.say("64 MiB\r\nuart:~$ ");
        late_logger(port, |_| {});
    };
    check_draft(board, &["--try", "temp", "--reset", "reboot"], &[r#"prompt = "uart:~$ ""#]);
}

#[test]
fn init_says_why_it_cannot_draft_a_spec_and_writes_nothing() {
    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), |port| {
        while line_up_to_return(port).is_some() {
            port.say("\r\nbox login: ");
        }
    });
    let init = |flags: &[&str]| sandbox.probbbc(&[&["init", "serial"], flags].concat());
    init(&["--port", "port", "--try", "ls"]).exits(3).notes("--login USER");
    init(&["--port", "absent", "--try", "ls"]).exits(3).notes("does not exist");
    init(&["--port", "port", "--try", "ls", "--baud", "0"]).exits(2).notes("--baud: must be above zero");
    init(&["--port", "port"]).exits(2).notes("--try status");
    init(&["--try", "ls"]).exits(2).notes("--port");
    sandbox.probbbc(&["init", "mqtt", "--port", "port"]).exits(2).notes("init serial");
    assert!(!sandbox.path("serial.toml").exists());
}
