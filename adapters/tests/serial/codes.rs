//! Replies that end in a final code, and boots that `banner` does not fit.

use std::thread::sleep;

use crate::*;

const MODEM: &str = r"prompt = '^(OK|ERROR(: \d+)?|\[busy\])$'
    reset.send = 'ATZ'
    inputs.go = 'go'
    linger = '0s'
";
const RULES: &str = r"replies = { ok = '^OK$', error = '^ERROR', full = ': 10$', busy = 'busy', length = '^\+LEN' }
";

/// A modem that gives `reply` to `go`. With `is_slow`, each byte comes by itself.
fn modem(reply: &'static str, is_slow: bool) -> Fixture {
    Fixture::with(move |port| {
        while let Some(line) = port.line() {
            let text = if line == "go" { reply } else { "\r\nOK\r\n" };
            for piece in text.as_bytes().chunks(if is_slow { 1 } else { text.len() }) {
                port.say(piece);
                sleep(ms(is_slow.into()));
            }
        }
    })
}

#[tokio::test]
async fn a_final_code_meets_the_rules() {
    let unmatched = format!("{RULES}on_unmatched = 'other'");
    for (reply, keys, expected) in [
        ("\r\nERROR\r\n", RULES, "error"),
        ("\r\n+LEN: 2\r\n\r\nOK\r\n", RULES, "length ok"),
        ("\r\nERROR: 10\r\n", RULES, "error full"),
        ("\r\n[busy]\r\n", RULES, "busy"),
        ("\r\nERROR", RULES, "error"),
        ("OK +LEN: 2\r\n", RULES, "length"),
        ("\r\nnews\r\n\r\nOK\r\n", RULES, "ok"),
        ("\r\nnews\r\n\r\nOK\r\n", &unmatched, "ok other"),
        ("\r\nERROR\r\n", "replies.ok = '^OK$'\non_unmatched = 'other'", ""),
        ("\r\nERROR\r\n", "", "ERROR"),
        ("\r\nup\r\nOK\r\n", "propositions = ['up']", "up"),
        ("\r\nOK\r\n\r\nERROR\r\n", &format!("{RULES}settle = '300ms'"), "error ok"),
    ] {
        let fixture = modem(reply, false);
        let mut device = fixture.device(&format!("{MODEM}{keys}"));
        assert_eq!(play(&mut device, &[0, 0]).await, [expected; 2], "{reply:?} with {keys}");
    }
    let fixture = modem("\r\n+LEN: 2\r\n\r\nERROR\r\n", true);
    assert_eq!(play(&mut fixture.device(&format!("{MODEM}{RULES}")), &[0, 0]).await, ["error length"; 2]);
}

#[tokio::test]
async fn a_second_code_is_a_surplus_reply_unless_the_board_echoes() {
    let fixture = modem("OK\r\nOK\r\n", false);
    let mut device = fixture.device(&format!("{MODEM}{RULES}"));
    for _ in 0..3 {
        assert!(play(&mut device, &[0]).await[0].contains("\"OK\" unasked"));
    }
    assert_reports(&mut device, "error", "more replies than it gets requests");

    let fixture = Fixture::with(|port| {
        while let Some(line) = port.line() {
            port.say(format!("{line}\r\nOK\r\nOK\r\n"));
        }
    });
    let mut device = fixture.device(&format!("{MODEM}{RULES}echo = true"));
    assert_eq!(play(&mut device, &[0, 0, 0]).await, ["ok"; 3]);
    assert_eq!(device.take_unattributed(), []);
}

#[tokio::test]
async fn a_step_that_repeats_a_boot_without_its_banner_is_reported() {
    const BOOT: &str = "loader 2.1\r\n[0.1] memory is fine\r\nstarting";
    for (boot, reply, banner, is_doubt) in [
        (BOOT, "oops\r\nloader 2.1\r\n[0.2] memory is fine\r\nstarting", "loader 2.0", Some(false)),
        (BOOT, "[0.2] memory is fine\r\nstarting", "loader", Some(true)),
        (BOOT, BOOT, "starting", None),
        (BOOT, "loader 2.1", "loader 2.0", None),
        ("app 2.1 is up", "app 2.1 is up", "app 2.0", Some(false)),
        ("done", "done", "app 2.0", None),
    ] {
        let fixture = Fixture::with(move |port| {
            while let Some(line) = port.line() {
                port.say(format!("{}\r\n> ", if line == "go" { reply } else { boot }));
            }
        });
        let keys =
            "prompt = '> '\nreset.send = 'reboot'\ninputs.go = 'go'\nlinger = '0s'\non_reboot = 'crash'
            on_unmatched = 'other'\nreplies.ok = '^ok$'";
        let ready = boot.lines().last().unwrap();
        let mut device = fixture.device(&format!("{keys}\nbanner = '^{banner}'\nready = '^{ready}'"));
        play(&mut device, &[0]).await;
        device.close().await;
        let entries = device.take_unattributed();
        let entry = entries.iter().find(|it| it.output.holds("crash") && it.message.contains("`banner`"));
        assert_eq!(entry.map(|it| it.is_doubt), is_doubt, "{reply:?} with {banner}: {entries:?}");
    }
}
