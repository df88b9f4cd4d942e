//! Consoles that do not answer each line with one tidy reply, and the keys that serve them.

use std::thread::sleep;

use crate::*;

/// Far longer than the boards here delay anything, so that a busy host changes nothing.
const SETTLE: &str = "settle = '400ms'\n";

/// A shell that says all of `reply` in one write, its own prompt included.
fn replying(reply: &'static str) -> Fixture {
    Fixture::with(move |port| {
        while let Some(line) = port.line() {
            port.say(if line == "init" { "init\r\nfresh\r\nsh# " } else { reply });
        }
    })
}

#[tokio::test]
async fn settle_gives_a_log_line_after_the_prompt_to_its_step() {
    let fixture = Fixture::shell(|port, _| {
        port.say(format!("OK\r\n{PROMPT}"));
        sleep(ms(20));
        port.say("\x1b[4D\x1b[JFAIL\r\n");
    });
    let mut device = fixture.device(&format!("{SHELL}{SETTLE}"));
    assert_eq!(play(&mut device, &[0, 0]).await, ["failed ok", "failed ok"]);
    assert_eq!(device.take_unattributed(), []);
}

#[tokio::test]
async fn an_input_has_its_own_timing_or_only_waits() {
    let fixture = Fixture::with(|port| {
        while let Some(line) = port.line() {
            sleep(ms(if line == "slow" { 1200 } else { 0 }));
            port.say("\r\nOK\r\n");
            if line == "open" {
                sleep(ms(150));
                port.say("\r\n+OPEN: 3\r\n");
            }
        }
    });
    let keys = "reset.send = 'ATZ'\nreplies = { ok = '^OK$', failed = 'OPEN: 3' }\nstep_timeout = '1s'
        inputs.open = { send = 'open', settle = '1200ms' }
        inputs.idle = { wait = '600ms' }
        inputs.slow = { send = 'slow', timeout = '10s' }
        inputs.blind = { send = 'open', reply = false }
        inputs.hasty = { send = 'slow', timeout = '50ms' }";
    let outputs = play(&mut fixture.device(keys), &[0, 1, 2, 3, 1, 4]).await;
    assert_eq!(outputs[..5], ["failed ok", "", "ok", "", "failed ok"]);
    assert!(outputs[5].starts_with("timeout: no answer within 50ms; raise `timeout`"), "{outputs:?}");
}

#[tokio::test]
async fn a_board_that_loses_bytes_is_noticed_by_its_echo_and_served_by_char_delay() {
    let fixture = Fixture::with(|port| {
        let mut line = String::new();
        while let Some(burst) = port.burst() {
            let kept =
                if burst.len() > 8 { [&burst[..7], &burst[burst.len() - 2..]].concat() } else { burst };
            line += str::from_utf8(&kept).unwrap();
            if let Some(command) = line.strip_suffix('\n') {
                let answer = if command == "init" { "fresh" } else { "OK" };
                port.say(format!("{command}\r\n{answer}\r\n{PROMPT}"));
                line.clear();
            }
        }
    });
    let keys = format!("{SHELL}inputs.long = 'set clock 8000'\non_timeout = 'hang'\n");
    let outputs = play(&mut fixture.device(&keys), &[1]).await;
    assert!(outputs[0].starts_with("garbled") && outputs[0].contains("`char_delay = "), "{outputs:?}");
    let outputs = play(&mut fixture.device(&keys.replace("echo = true", "")), &[1]).await;
    assert!(outputs[0].contains("`char_delay = "), "also if the spec does not name the echo: {outputs:?}");
    assert_eq!(play(&mut fixture.device(&format!("{keys}char_delay = '40ms'")), &[1]).await, ["ok"]);
}

#[tokio::test]
async fn an_echo_that_is_cut_short_is_a_hang_once_lost_bytes_are_ruled_out() {
    let fixture = Fixture::with(|port| {
        let mut replies = ["g", "go\r\nOK\r\nsh# ", "g"].into_iter();
        while let Some(line) = port.line() {
            port.say(if line == "init" { "init\r\nfresh\r\nsh# " } else { replies.next().unwrap() });
        }
    });
    let mut device = fixture.device(&format!("{SHELL}on_timeout = 'hang'\nstep_timeout = '500ms'"));
    assert!(play(&mut device, &[0]).await[0].starts_with("garbled"));
    assert_reports(&mut device, "hang", "`char_delay = ");
    assert_eq!(play(&mut device, &[0, 0]).await, ["ok", "hang"]);
}

#[tokio::test]
async fn what_shares_a_line_with_the_echo_or_the_prompt_reaches_the_rules() {
    let cases = [
        ("g \ro\r\nOK\r\nsh# ", "", "ok"),
        (
            "g[  1.500000] eth0: up\r\no\r\nFA[  1.600000] eth0: down\r\nIL\r\nsh# ",
            r"ignore = '^\['",
            "failed",
        ),
        ("go\r\nOK\r\nFA[  1.600000] eth0: down\r\nIL\r\nsh# ", "", "failed ok"),
        ("go\r\nFAILsh# ", "", "failed"),
        ("go\r\nsh# not ok 1\r\nFAIL\r\nsh# ", "replies.tap = '^sh# not ok'", "failed tap"),
    ];
    for (reply, keys, expected) in cases {
        let fixture = replying(reply);
        let mut device = fixture.device(&format!("{SHELL}{keys}"));
        assert_eq!(play(&mut device, &[0, 0]).await, [expected; 2], "{reply:?}");
        assert_eq!(device.take_unattributed(), [], "{reply:?}");
    }
}

#[tokio::test]
async fn a_pattern_for_the_prompt_swallows_no_output() {
    let keys = SHELL.replace("'sh# '", "'.*# '");
    let fixture = replying("go\r\nFAILsh# ");
    assert_eq!(play(&mut fixture.device(&keys), &[0]).await, ["failed"]);

    let fixture = replying("go\r\nFAIL/tmp# ");
    let mut device = fixture.device(&keys);
    assert_eq!(play(&mut device, &[0]).await, [""]);
    assert_reports(&mut device, "failed", "narrow `prompt`");
}

#[tokio::test]
async fn a_panic_counts_with_the_reboot_the_hang_or_the_loss_that_follows() {
    let check = async |aftermath: fn(&mut Port), key: &str, name: &str, has_prompt: bool| {
        let script = move |port: &mut Port| {
            while port.is_plugged_in()
                && let Some(line) = port.line()
            {
                if line == "init" {
                    port.say(if has_prompt { "init\r\nfresh\r\nsh# " } else { "init\r\nfresh\r\n" });
                } else {
                    port.say("go\r\npc 0x42\r\nFAIL");
                    aftermath(port);
                }
            }
        };
        let keys = format!("{SHELL}banner = '^boot'\nstep_timeout = '1s'\n");
        let keys = if has_prompt { keys } else { keys.replace("prompt = 'sh# '", "") };
        let (fixture, other) = (Fixture::with(script), Fixture::with(script));
        let mut device = fixture.device(&format!("{keys}{key} = '{name}'"));
        assert_eq!(play(&mut device, &[0]).await, [format!("failed {name}")]);
        assert_eq!(device.take_unattributed(), []);

        let mut device = other.device(&keys);
        assert!(play(&mut device, &[0]).await[0].contains(':'), "without {key} it is a fault");
        assert_reports(&mut device, "failed", if has_prompt { key } else { "discarded" });
    };
    let reboot = |port: &mut Port| port.say("\r\nboot 1\r\nsh# ");
    let vanish = |port: &mut Port| {
        sleep(ms(300));
        port.pull_out();
    };
    tokio::join!(
        check(reboot, "on_reboot", "reboot", true),
        check(reboot, "on_reboot", "reboot", false),
        check(|_| {}, "on_timeout", "hang", true),
        check(vanish, "on_disconnect", "gone", true),
    );
}

#[tokio::test]
async fn an_instrument_answers_only_queries() {
    let fixture = Fixture::with(|port| {
        let mut is_on = false;
        while let Some(line) = port.line() {
            is_on = line == "ON" || (is_on && line != "*RST");
            if line == "ON?" {
                port.say(if is_on { "yes\n" } else { "no\n" });
            }
        }
    });
    let keys = "reset = { send = '*RST', reply = false }\ninputs = { ask = 'ON?', on = { send = 'ON', reply = false } }";
    support::conforms(&fixture.factory(keys), &[("ask", "no"), ("on", ""), ("ask", "yes")]).await;

    let keys = "reset = { send = '*RST', reply = false }\ninputs.on = 'ON'\nstep_timeout = '50ms'";
    let outputs = play(&mut fixture.device(keys), &[0]).await;
    assert!(outputs[0].contains(r#"`inputs.on = { send = "ON", reply = false }`"#), "{outputs:?}");
    let keys = "reset.send = '*RST'\ninputs.on = 'ON'\nreset_timeout = '50ms'\nretries = 0";
    assert_says(&fixture.device(keys).reset().await.unwrap_err(), &["reply = false"]);
}

#[tokio::test]
async fn a_board_that_speaks_unasked_is_served_by_settle() {
    let fixture = Fixture::with(|port| {
        while port.is_in_use() {
            let is_idle = port.burst_within(ms(20)).is_empty();
            port.say(if is_idle { "T=61\n" } else { "OK\n" });
        }
    });
    let keys =
        "reset.send = 'init'\nready = '^OK$'\ninputs.go = 'go'\nreplies = { ok = '^OK$', hot = '^T=6' }";
    assert_eq!(play(&mut fixture.device(&format!("{keys}\n{SETTLE}")), &[0, 0]).await, ["hot ok"; 2]);
}
