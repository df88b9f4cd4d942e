//! Requests, and what their replies mean.

use std::thread::sleep;

use futures_util::future::join_all;
use nix::sys::termios::ControlFlags;
use probbbc_adapters::{FaultKind, Log};

use crate::lab::pty::{Counter, plug};
use crate::*;

/// A board that says each request back, with `|` for a line end and then `after`.
fn repeating_board(after: &'static str) -> Fixture {
    Fixture::with(move |port| {
        while let Some(line) = port.line() {
            port.say(line.replace('|', "\r\n") + after);
        }
    })
}

/// What each of `texts` comes to as a reply: its propositions, or a fault's message.
async fn check(fixture: &Fixture, keys: &str, cases: &[(&str, Result<&str, &str>)]) {
    let inputs: String =
        cases.iter().enumerate().map(|(n, case)| format!("inputs.i{n} = '{}'\n", case.0)).collect();
    let mut device = fixture.device(&format!("reset.send = 'OK'\n{inputs}{keys}"));
    for (input, (text, expected)) in cases.iter().enumerate() {
        device.reset().await.unwrap();
        match (device.step(input).await, expected) {
            (Ok(output), Ok(expected)) => assert_eq!(output.text(), *expected, "{text}"),
            (Err(fault), Err(expected)) => assert_says(&fault, &[expected]),
            (answer, _) => panic!("{text}: {answer:?}"),
        }
    }
}

const RULES: &str = r"
[replies]
ok = '^OK$'
hot = { match = 'T=(\S+)', above = 50 }
mild = { match = 'T=(\S+)', at_least = 10, at_most = 50 }
";

#[tokio::test]
async fn the_line_protocol_needs_only_port_and_inputs() {
    support::conforms(&Fixture::with(Counter::serve_plainly).factory(COUNTER), SCRIPT).await;
}

#[tokio::test]
async fn rules_and_thresholds_give_the_propositions() {
    let cases = [
        ("|OK", Ok("ok")),
        ("T=50", Ok("mild")),
        ("T=50.5", Ok("hot")),
        ("T=0x40", Ok("hot")),
        ("T=-3", Ok("")),
        ("T=NaN", Err("\"NaN\", which is no number")),
        ("OKAY", Err("\"OKAY\" fits nothing in `replies`")),
        ("OK|T=60", Err("\"T=60\" unasked")),
    ];
    check(&repeating_board("\n"), RULES, &cases).await;
    check(&repeating_board("\n"), &format!("on_unmatched = 'other'{RULES}"), &[("OKAY", Ok("other"))]).await;
}

#[tokio::test]
async fn a_reply_ends_at_a_prompt_or_at_silence() {
    let cases =
        [("T=70|OK", Ok("hot ok")), ("T=20|note|T=70", Ok("hot mild")), ("what", Err("fits nothing"))];
    check(&repeating_board("\r\n$ "), &format!("prompt = '$ '{RULES}"), &cases).await;
    check(&repeating_board(""), &format!("silence = '30ms'{RULES}"), &cases).await;
}

#[tokio::test]
async fn binary_frames_go_out_as_hex_and_come_back_as_hex() {
    let fixture = Fixture::with(|port| {
        while let (Some(0xff), Some(value)) = (port.byte(), port.byte()) {
            port.say([0xff, value, 0x0a, value, 0x00]);
        }
    });
    let keys = "binary = true\nsilence = '50ms'\necho = true\nreset.hex = 'ff00'
        inputs = { low.hex = 'FF 0d', high.hex = '0xff, 0x11' }
        replies = { zero = '^0a 00', big = { match = '^0a (.. ..)$', above = 4096 } }";
    support::conforms(&fixture.factory(keys), &[("high", "big"), ("low", "")]).await;
}

#[tokio::test]
async fn the_settings_and_the_line_end_reach_the_port() {
    let fixture = Fixture::with(|port| {
        while let Some(line) = port.line() {
            let flags = port.settings().control_flags;
            let speed = (flags & ControlFlags::CBAUD).bits();
            let is_set = flags.contains(ControlFlags::CSTOPB | ControlFlags::CRTSCTS) && speed != 0;
            port.say(if is_set && line.ends_with('\r') { "right\n" } else { "wrong\n" });
        }
    });
    let keys =
        "inputs = ['a']\nbaud = 9600\nframing = '8n2'\nflow_control = 'hardware'\nline_end = \"\\r\\n\"";
    assert_eq!(fixture.device(keys).reset().await.unwrap().text(), "right");
}

#[tokio::test]
async fn boot_noise_is_skipped_and_logged() {
    let check = async |noise: &'static [u8]| {
        let fixture = Fixture::with(move |port| {
            Counter::serve(port, |port, request, answer| {
                if request == "reset" {
                    port.say(noise);
                    sleep(ms(5));
                }
                port.say(format!("{answer}\n"));
            });
        });
        support::conforms(&fixture.factory(COUNTER), SCRIPT).await;
        fixture.counter("").await;
        assert!(fixture.log().contains(r"\xfe\u{0}\x81"), "{}", fixture.log());
    };
    join_all(
        [&b"\xfe\x00\x81rom\xff\r\n"[..], b"\xfe\x00\x81", b"\xfe\x00\x81rom\r\nloader v2\r\n"]
            .iter()
            .map(|noise| check(noise)),
    )
    .await;
}

#[tokio::test]
async fn a_reply_may_come_byte_by_byte() {
    let fixture = Fixture::with(|port| {
        Counter::serve(port, |port, _, answer| {
            for byte in format!("{answer} 5€\r\n").bytes() {
                port.say([byte]);
                sleep(ms(2));
            }
        });
    });
    support::conforms(&fixture.factory(COUNTER), &[("up", "5€ n1"), ("quiet", "5€")]).await;
}

#[tokio::test]
async fn line_ends_echo_prompts_colours_and_logs_change_nothing() {
    let check = async |end: &'static str, prompt: &'static str| {
        let fixture = Fixture::with(move |port| {
            Counter::serve(port, |port, request, answer| {
                let prompt = format!("\x1b[1;32m{prompt}\x1b[m");
                port.say(format!("{request}{end}[12] tick{end}\x1b[31m{answer}\x1b[0m{end}{prompt}"));
                port.say(format!("\x1b[4D\x1b[J[13] tock{end}{prompt}"));
            });
        });
        let prompt = if prompt.is_empty() { String::new() } else { format!("prompt = '{prompt}'") };
        let keys = format!("{COUNTER}\n{prompt}\necho = true\nignore = '^\\[\\d+\\]'");
        support::conforms(&fixture.factory(&keys), SCRIPT).await;
    };
    join_all(["\r", "\n", "\r\n"].into_iter().flat_map(|end| [check(end, ""), check(end, "sh$ ")])).await;
}

#[tokio::test]
async fn an_echo_of_the_line_protocol_needs_no_key() {
    let fixture = Fixture::with(|port| {
        Counter::serve(port, |port, request, answer| port.say(format!("{request}\r\n{answer}\r\n")))
    });
    support::conforms(&fixture.factory(COUNTER), SCRIPT).await;
}

#[tokio::test]
async fn a_reply_that_is_not_text_or_has_no_end_is_a_fault() {
    let floods =
        [(b"n\xff3\n".to_vec(), "not text; check `baud`"), (vec![b'x'; 70_000], "limit of 65536 bytes")];
    for (reply, message) in floods {
        let fixture = Fixture::with(move |port| {
            Counter::serve(port, |port, request, answer| match request {
                "step odd" => port.say(&reply),
                _ => port.say(format!("\n{answer}\n")),
            });
        });
        let mut device = fixture.counter("ignore = '^$'").await;
        let fault = device.step(ODD).await.unwrap_err();
        assert_eq!(fault.kind, FaultKind::Garbled);
        assert_says(&fault, &[message]);
        counts_from_reset(&mut device).await;
    }
}

#[tokio::test]
async fn the_raw_log_stops_at_its_cap_and_leaves_room_for_faults() {
    let fixture = Fixture::with(Counter::serve_plainly);
    let mut device = fixture.counter("raw_log_bytes = 2000\npropositions = ['n0', 'n1', 'n2', 'n3']").await;
    for _ in 0..50 {
        counts_from_reset(&mut device).await;
    }
    device.step(UP).await.unwrap_err();
    let log = fixture.log();
    assert!(log.contains("sent: step up\\n") && log.contains("received: n1\\n"), "{log}");
    assert!(log.len() < 2400 && log.contains("size limit") && log.contains("fault: step"), "{log}");
}

#[tokio::test]
async fn each_board_of_a_list_is_a_device_of_its_own() {
    let fixture = Fixture::empty();
    let _boards = ["a", "b"].map(|name| plug(&fixture.path(name), Counter::serve_plainly));
    let own =
        "boards = [{ port = 'a' }, { port = 'b', reset.command = ['sh', '-c', 'touch $PROBBBC_INSTANCE'] }]";
    for boards in ["port = ['a', 'b']", own] {
        let keys = format!("kind = 'serial'\n{COUNTER}\n{boards}");
        let mut devices = support::factory(&keys, fixture.folder.path()).unwrap().devices(1, &Log::default());
        counts_from_reset(&mut devices[0]).await;
        counts_from_reset(&mut devices[1]).await;
        assert_eq!(devices[0].step(UP).await.unwrap().text(), "n4");
    }
    assert!(fixture.path("1").exists() && !fixture.path("0").exists());
}

#[tokio::test]
async fn a_request_and_a_reply_that_overfill_the_driver_s_buffers_arrive_whole() {
    const LENGTH: usize = 50_000;
    let fixture = Fixture::with(|port| {
        while let Some(line) = port.line() {
            port.say(format!("{line} n{}\n", line.len()));
        }
    });
    let keys = format!(
        "reset.send = 'x'\ninputs.long = '{}'\nreplies = {{ any = 'x n', whole = 'x n{LENGTH}$' }}\nstep_timeout = '60s'",
        "x".repeat(LENGTH)
    );
    assert_eq!(play(&mut fixture.device(&keys), &[0, 0]).await, ["any whole"; 2]);
}
