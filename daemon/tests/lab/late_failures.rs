//! Failures of consoles that no single step shows, and drafts that must not hide them.

use std::time::{Duration, Instant};

use crate::lab::pty::{Port, plug};
use crate::support::Sandbox;

const SHELL: &str = "[target]
    kind = 'serial'
    port = 'port'
    prompt = '> '
    reset.send = 'reboot'
    ready = '^app ready$'
    on_reboot = 'crash'
    inputs = { start = 'start', stop = 'stop' }
    replies.ok = '^ok$'
";

/// With `starves`, a `stop` after a `start` makes the watchdog bite, once the line has been quiet for 1.5 s.
fn watched(starves: bool) -> impl FnOnce(&mut Port) {
    move |port| {
        let (mut is_running, mut is_starved) = (false, false);
        loop {
            if is_starved && port.is_quiet_for(Duration::from_millis(1500)) {
                port.say("watchdog reset\r\napp ready\r\n> ");
                (is_running, is_starved) = (false, false);
            }
            let Some(line) = port.line() else { return };
            is_starved = line != "reboot" && (is_starved || (starves && is_running && line == "stop"));
            is_running = line == "start";
            port.say(if line == "reboot" { "app ready\r\n> " } else { "ok\r\n> " });
        }
    }
}

#[test]
fn a_watchdog_that_every_reset_disarms_is_heard_before_a_pass() {
    let spec = format!("property = 'P<=0.2 [ F<=4 crash ]'\n{SHELL}");
    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), watched(true));
    let ended = sandbox.run(&spec, &["--seed", "1"]).exits(4);
    assert_eq!(sandbox.result()["obstacles"][0]["kind"], "unattributed");
    let advice = ended.stdout.split('`').find(|it| it.starts_with("inputs.idle")).expect(&ended.stdout);
    let idle = advice.split_whitespace().collect::<Vec<_>>().join(" ").replace("inputs.", "");
    let mended = spec.replace("stop = 'stop'", &format!("stop = 'stop', {idle}"));
    let replay = ["replay", "mended.toml", "--inputs", "start,stop,idle", "--max-steps", "12"];
    sandbox.write("mended.toml", mended).probbbc(&replay).exits(1).shows("< watchdog reset");

    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), watched(false));
    sandbox.run(&format!("{spec}linger = '700ms'"), &["--seed", "1"]).exits(0);
    assert_eq!(sandbox.result()["coverage"]["listened_seconds"], 0.7);
}

/// A modem that refuses the command right after `AT+LEN?`, unless it comes after a pause.
fn hasty_modem(port: &mut Port) {
    let mut busy_since: Option<Instant> = None;
    while let Some(line) = port.line() {
        let is_busy = busy_since.take().is_some_and(|since| since.elapsed() < Duration::from_millis(200));
        port.say(match line.trim() {
            "" => "",
            "AT+READ" if is_busy => "\r\nERROR\r\n",
            "AT+LEN?" => "\r\n+LEN: 12\r\n\r\nOK\r\n",
            _ => "\r\nOK\r\n",
        });
        busy_since = (line == "AT+LEN?").then(Instant::now);
    }
}

#[test]
fn a_draft_ends_replies_at_their_final_code_and_makes_no_pause() {
    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), hasty_modem);
    let flags = ["--port", "port", "--reset", "ATZ", "--try", "AT+LEN?", "--try", "AT+READ"];
    sandbox.probbbc(&[&["init", "serial"], &flags[..]].concat()).exits(0);
    let spec = sandbox.read("serial.toml");
    assert!(spec.contains("prompt = '^(") && !spec.contains("settle"), "{spec}");
    sandbox.probbbc(&["run", "serial.toml", "--out", "out", "--property", "P<=0 [ F error ]"]).exits(1);
}

#[test]
fn a_draft_resets_a_board_whose_port_goes_away_with_its_banner() {
    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), |port| {
        while let Some(line) = port.line() {
            match line.trim() {
                "reboot" => {
                    port.pull_out();
                    port.plug_in();
                }
                "" => port.say("> "),
                _ => port.say("pong\r\n> "),
            }
        }
    });
    sandbox.probbbc(&["init", "serial", "--port", "port", "--reset", "reboot", "--try", "ping"]).exits(0);
    assert!(sandbox.read("serial.toml").contains("on_disconnect = \"reboot\""));
    sandbox.probbbc(&["probe", "serial.toml", "--rounds", "1"]).exits(0).shows("No fault").shows("pong");
}

#[test]
fn a_draft_is_a_gate_that_a_mistyped_command_fails() {
    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), |port| {
        let mut is_lit = false;
        while let Some(line) = port.line() {
            is_lit = line.trim() != "reboot" && is_lit != (line.trim() == "toggle");
            port.say(match line.trim() {
                "" | "reboot" => "> ",
                "ping" => "pong\r\n> ",
                "toggle" if is_lit => "lit\r\n> ",
                "toggle" => "dark\r\n> ",
                _ => "Unknown command\r\n> ",
            });
        }
    });
    let tries = ["ping", "toggle", "pnig"].map(|command| ["--try", command]).concat();
    sandbox
        .probbbc(&[&["init", "serial", "--port", "port", "--reset", "reboot"], &tries[..]].concat())
        .exits(0);
    let spec = sandbox.read("serial.toml");
    assert!(spec.contains("\nnever = [\"error\", \"other\"]\nmust_reach = [\"pong\"] "), "{spec}");
    sandbox.run(&spec, &["--max-steps", "300"]).exits(1);
    assert_eq!(sandbox.result()["results"]["error"]["shortest_trace"]["steps"][0]["input"], "pnig");
    let question = spec.replace("\nnever = ", "\n# ").replace("# property = ", "property = ");
    sandbox.write("question.toml", question).probbbc(&["probe", "question.toml", "--rounds", "1"]).exits(0);
}
