//! What a board says outside every step is reported, with the key that would catch it.

use std::thread::sleep;

use crate::*;

/// Makes the shortest pause after a trace half a second.
const LINGER: &str = "linger = '10s'\n";

/// A shell that answers `go` with OK and its prompt, and says `late` a moment after.
fn saying_late(late: &'static str) -> Fixture {
    Fixture::with(move |port| {
        while let Some(line) = port.line() {
            if line == "init" {
                port.say("init\r\nfresh\r\nsh# ");
                continue;
            }
            port.say("go\r\nOK\r\nsh# ");
            sleep(ms(200));
            port.say(late);
        }
    })
}

#[tokio::test]
async fn text_after_the_last_step_is_heard_before_the_reset_cuts_it_off() {
    let check = async |late: &'static str, proposition: &str| {
        let fixture = saying_late(late);
        let mut device = fixture.device(&format!("{SHELL}{LINGER}banner = '^boot'\non_reboot = 'reboot'"));
        assert_eq!(play(&mut device, &[0]).await, ["ok"]);
        device.reset().await.unwrap();
        assert_reports(&mut device, proposition, "`settle = \"");
    };
    tokio::join!(
        check("\x1b[4D\x1b[JFAIL\r\nsh# ", "failed"),
        check("FAIL\r\n", "failed"),
        check("FAIL", "failed"),
        check("\r\nboot 1\r\nsh# ", "reboot"),
    );
}

#[tokio::test]
async fn text_that_fits_no_rule_is_shown_and_a_new_prompt_or_an_ignored_line_is_not() {
    let outputs = async |late: &'static str| {
        let fixture = saying_late(late);
        let mut device = fixture.device(&format!("{SHELL}{LINGER}ignore = '^tick'"));
        play(&mut device, &[0]).await;
        device.linger(ms(1000)).await;
        device.take_unattributed().iter().map(|entry| entry.output.text().to_owned()).collect::<Vec<_>>()
    };
    let (unknown, ignored) = tokio::join!(outputs("hello\r\nsh# "), outputs("\r\ntick\r\nsh# \r\nsh# "));
    assert_eq!((unknown, ignored), (vec![String::new()], vec![]));
}

#[tokio::test]
async fn text_that_crosses_the_next_request_is_not_its_answer() {
    let fixture = saying_late("FAIL\r\nsh# ");
    let mut device = fixture.device(SHELL);
    let outputs = play(&mut device, &[0, 0]).await;
    assert!(outputs[1].contains("\"FAIL\" unasked"), "{outputs:?}");
    assert_reports(&mut device, "failed", "`settle = \"");
}

#[tokio::test]
async fn text_that_breaks_into_an_echo_is_reported() {
    let fixture = Fixture::with(|port| {
        while let Some(line) = port.line() {
            port.say(if line == "init" { "init\r\nfresh\r\nsh# " } else { "gFAIL\r\no\r\nOK\r\nsh# " });
        }
    });
    let mut device = fixture.device(SHELL);
    assert!(play(&mut device, &[0]).await[0].starts_with("garbled"));
    assert_reports(&mut device, "failed", "break into the echo");
}

#[tokio::test]
async fn a_line_of_a_reset_that_fits_a_rule_is_reported_unless_the_spec_names_it() {
    let fixture = Fixture::with(|port| {
        while port.line().is_some() {
            port.say("init\r\nloader\r\nFAIL\r\nfresh\r\nsh# ");
        }
    });
    let dialogue = SHELL.replace("reset.send = 'init'", "reset = [{ send = 'init' }, { expect = 'loader' }]");
    let cases = [
        (SHELL.to_owned(), Some(false)),
        (format!("{SHELL}ignore = 'FAIL'"), Some(true)),
        (format!("{dialogue}ignore = 'FAIL'"), Some(true)),
        (SHELL.replace("'^FAIL$'", "{ match = 'FAIL', unless = '^FAIL$' }"), None),
        (dialogue.replace("loader", "FAIL"), None),
        (dialogue, Some(false)),
    ];
    for (keys, is_doubt) in cases {
        let mut device = fixture.device(&keys);
        device.reset().await.unwrap();
        assert_eq!(device.take_unattributed(), [], "what came before the first trace is not this run's");
        device.reset().await.unwrap();
        let entries = device.take_unattributed();
        let entry = entries.iter().find(|entry| entry.output.holds("failed"));
        assert_eq!(entry.map(|entry| entry.is_doubt), is_doubt, "{keys}");
        assert!(entry.is_none_or(|entry| entry.message.contains("`unless`")));
    }
}

#[tokio::test]
async fn text_that_is_overwritten_or_ignored_is_not_lost_without_a_word() {
    let fixture = Fixture::shell(|port, _| port.say("FAIL\x1b[4D\x1b[KOK\r\nlog: FAIL\r\n"));
    let mut device = fixture.device(&format!("{}ignore = '^log:'", SHELL.replace("^FAIL$", "FAIL")));
    assert_eq!(play(&mut device, &[0]).await, ["ok"]);
    let entries = device.take_unattributed();
    assert!(entries.iter().all(|entry| entry.output.holds("failed")));
    assert!(entries[0].message.contains("overwritten") && !entries[0].is_doubt);
    assert!(entries[1].message.contains("\"log: FAIL\" fits a rule, but `ignore`") && entries[1].is_doubt);
}

#[tokio::test]
async fn answers_that_slip_because_crlf_draws_two_put_every_proposition_in_doubt() {
    let fixture = Fixture::with(|port| {
        while let Some(byte) = port.byte() {
            if b"\r\n".contains(&byte) {
                sleep(ms(10));
                port.say("OK\r\n");
            }
        }
    });
    let keys =
        "reset.send = 'init'\ninputs.go = 'go'\nreplies = { ok = '^OK$', failed = '^FAIL$' }\nline_end = ";
    let mut device = fixture.device(&format!("{LINGER}{keys}\"\\r\\n\""));
    for _ in 0..4 {
        play(&mut device, &[0]).await;
    }
    device.linger(ms(500)).await;
    assert_reports(&mut device, "failed", r#"`line_end = "\r"`"#);
    device.close().await;

    let mut device = fixture.device(&format!("{keys}\"\\r\""));
    assert_eq!(play(&mut device, &[0, 0]).await, ["ok", "ok"]);
    device.linger(ms(100)).await;
    assert_eq!(device.take_unattributed(), []);
}

#[tokio::test]
async fn the_words_of_a_discarded_or_final_step_are_reported_without_rules_too() {
    let check = async |reply: &'static [u8], keys: &str, remedy: &str| {
        let fixture = Fixture::with(move |port| {
            while let Some(line) = port.line() {
                port.say(if line == "reset" { b"idle\n" } else { reply });
            }
        });
        let mut device = fixture.device(&format!("inputs = ['go']\nstep_timeout = '500ms'\n{keys}"));
        assert!(!play(&mut device, &[0]).await[0].starts_with("crash"));
        assert_reports(&mut device, "crash", remedy);
    };
    let declared = "propositions = ['idle', 'crash']";
    tokio::join!(
        check(b"crash pc=42\n", declared, "not in `propositions`"),
        check(b"crash\xff\n", declared, "discarded"),
        check(b"crash\nbacktrace\n", "", "discarded"),
        check(b"crash", "on_timeout = 'hang'", "declare `propositions`"),
        check(b"crash\nboot\n", "banner = '^boot'\non_reboot = 'reboot'", "declare `propositions`"),
    );
}

#[tokio::test]
async fn a_number_that_is_garbled_does_not_hide_the_one_beside_it() {
    let fixture = Fixture::shell(|port, _| port.say("T=70\r\nT=7#\r\n"));
    let mut device = fixture.device(&format!(r"{SHELL}replies.hot = {{ match = 'T=(\S+)', above = 60 }}"));
    assert!(play(&mut device, &[0]).await[0].starts_with("garbled"));
    assert_reports(&mut device, "hot", "discarded");
}

#[tokio::test]
async fn a_flood_of_ignored_lines_does_not_crowd_other_text_out() {
    let fixture = Fixture::shell(|port, _| port.say("log: OK\r\n".repeat(1100) + "FAIL\x1b[4D\x1b[KOK\r\n"));
    let keys = format!("{}ignore = '^log:'\nstep_timeout = '60s'", SHELL.replace("^OK$", "OK"));
    let mut device = fixture.device(&keys);
    assert_eq!(play(&mut device, &[0]).await, ["ok"]);
    assert_reports(&mut device, "failed", "overwritten");
}
