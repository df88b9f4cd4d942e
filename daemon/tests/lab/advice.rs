//! Follows the remedy for each kind of fault, which must then fail the broken target.

use crate::evidence::{program, run};
use crate::lab::pty::plug;
use crate::support::Sandbox;

const GATE: &str = "property = 'P<=0.05 [ F<=4 crash ]'";

#[test]
fn each_kind_of_fault_has_its_own_remedy() {
    for (behaviour, keys, advised, not_advised, mended) in [
        ("sys.exit()", "", "`on_exit`", "on_timeout", "on_exit = 'bad'"),
        (
            "'bad'",
            "propositions = ['ok', 'crash']",
            "`propositions`",
            "on_timeout",
            "propositions = ['ok', 'crash', 'bad']",
        ),
        ("__import__('time').sleep(600)", "", "`on_timeout", "on_exit", "on_timeout = 'bad'"),
    ] {
        let (sandbox, rule) = (Sandbox::new(), format!("{behaviour} if keys == 'ab' else 'ok'"));
        let write = |question: &str, keys: &str| {
            let spec = program(&sandbox, question, &rule)
                .read("spec.toml")
                .replace("seed = 1", "seed = 1\nmax_steps = 300");
            let timeout =
                if advised == "`on_timeout" { "step_timeout = '300ms'" } else { "step_timeout = '60s'" };
            sandbox.write("spec.toml", spec.replace("step_timeout = '60s'", timeout) + keys)
        };
        let ended = run(write(GATE, keys), "before").exits(4).shows(advised).shows("to `never`");
        assert!(!ended.stdout.contains(not_advised), "{}", ended.stdout);
        run(write(&format!("{GATE}\nnever = ['bad']"), mended), "after").exits(1).shows("FAIL");
    }
}

const BOARD: &str = "never = ['error']\n[target]\nkind = 'serial'\nport = 'port'\nreset = { send = 'reboot' }
    reset_timeout = '60s'\nlinger = '0s'\ninputs = { connect = 'connect' }\nreplies = { ok = '^(ok|connected)$', error = '^error$' }\n";

#[test]
fn an_input_that_hangs_now_and_then_is_not_said_to_draw_no_reply() {
    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), |port| {
        let mut count = 0;
        while let Some(request) = port.line() {
            count += u32::from(request == "connect");
            if request != "connect" || count % 9 != 5 {
                port.say("ok\r\n");
            }
        }
    });
    let spec = format!("{BOARD}step_timeout = '300ms'\n");
    let probed = sandbox.write("spec.toml", &spec).probbbc(&["probe", "spec.toml"]).shows("to `never`");
    assert!(!probed.stdout.contains("reply = false"), "{}", probed.stdout);
    let line = probed.stdout.lines().find(|line| line.starts_with("  on_timeout")).unwrap();
    sandbox.run(&(spec.replace("['error']", "['hang']") + line), &[]).exits(1).shows("FAIL: \"hang\" came");
}

#[test]
fn an_answer_that_begins_like_its_request_is_no_echo() {
    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), |port| {
        while let Some(request) = port.line() {
            port.say(if request == "connect" { "connected\r\n" } else { "ok\r\n" });
        }
    });
    sandbox.write("spec.toml", format!("{BOARD}step_timeout = '60s'"));
    let probed = sandbox.probbbc(&["probe", "spec.toml"]).exits(0).shows("No fault");
    assert!(!probed.stdout.contains("echo"), "{}", probed.stdout);
}
