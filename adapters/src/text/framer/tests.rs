//! Property tests of reply framing. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make a long fuzz run of them.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::console::Keys;
use crate::link::telnet::Telnet;
use crate::text::number::NumberType;

const PROTOCOLS: [&str; 4] =
    ["", "prompt = 'uart:~$ '", "silence = '5ms'", "silence = '5ms'\nbinary = true\nreplies.any = '.'"];

fn request(text: &str) -> Request {
    Request {
        bytes: format!("{text}\n").into_bytes().into(),
        echo: Some(text.replace(' ', "").into()),
        must_echo: true,
        is_secret: false,
    }
}

fn framer(keys: &str) -> Framer {
    let keys = format!("inputs = ['go']\necho = true\nignore = '^log:'\nbanner = '^boot'\n{keys}");
    let mut framer =
        Framer::new(toml::from_str::<Keys>(&keys).unwrap().protocol(false).unwrap().into(), false);
    framer.note_sent(&request("step go"));
    framer
}

fn events_of<'a>(keys: &str, reads: impl IntoIterator<Item = &'a [u8]>) -> Vec<Event> {
    let mut framer = framer(keys);
    reads.into_iter().for_each(|bytes| framer.push(bytes));
    while framer.significant_pause().is_some() {
        framer.note_pause();
    }
    framer.events.into()
}

fn replies(texts: &[&str]) -> Vec<Event> {
    texts.iter().map(|text| Event::Reply((*text).into())).collect()
}

#[test]
fn bytes_become_replies() {
    let check = |keys, bytes: &[u8], texts: &[&str]| {
        assert_eq!(events_of(keys, [bytes]), replies(texts), "{}", bytes.escape_ascii());
    };
    let [line, prompt, silence, binary] = PROTOCOLS;
    check(line, b"a\r\n\r\nb\n\rc\rd\n\n", &["a", "", "b", "c", "d", ""]);
    check(line, b"\x1b]0;title\x07\x1b(B\x1b[1;32mok\x1b[m\x07\n", &["ok"]);
    check(line, "cafe\x08é\x08è\n".as_bytes(), &["cafè"]);
    check(line, b"\x1b]unfinished\nok\n", &["", "ok"]);
    check(line, b"\xff\x00ok\n", &["\u{fffd}\u{fffd}ok"]);
    check(line, "\u{9b}2J\n".as_bytes(), &["\u{fffd}2J"]);
    check(line, b"step go\nstep go\n", &["step go"]);
    check(prompt, b"uart:~$ step go\r\nx -> uart:~$ y\r\n\r\nz\r\nuart:~$ ", &["x -> uart:~$ y\nz"]);
    check(prompt, b"step go\r\nuart:~$ ", &[""]);
    check("prompt = '\\[\\d+\\]> '", b"step go\nok\n[12]> ", &["ok"]);
    check(silence, b"step go\r\na\r\nlog: x\r\nb", &["a\nb"]);
    check(binary, b"\x01\r\n\x1b\xff", &["01 0d 0a 1b ff"]);
}

#[test]
fn controls_besides_colour_leave_what_a_terminal_shows() {
    let cases: [(&[u8], &str); 8] = [
        (b"\x1b[1mFAIL\x1b[m\x0f", "FAIL"),
        (b"\x0e\x1b)0\x0fFA\x11IL\x7f", "FAIL"),
        (b"working\x1b[7D\x1b[KFAIL", "FAIL"),
        (b"working\x1b[2K\x1b[1GFAIL", "FAIL"),
        ("XéIL\x1b[4DFA".as_bytes(), "FAIL"),
        (b"test\x1b[8G[FAIL]", "test   [FAIL]"),
        (b"\x1b]2;PASS\x1b\\\x1bP+q\x1b\\\x1b[?25lFAIL", "FAIL"),
        (b"\x1b[2J\x1b[Hmenu\x1b[5;1HFAIL", "menu\nFAIL"),
    ];
    for (bytes, shown) in cases {
        let events = events_of(PROTOCOLS[1], [b"step go\r\n", bytes, b"\r\nuart:~$ "]);
        assert_eq!(events, replies(&[shown]), "{}", bytes.escape_ascii());
    }
}

#[test]
fn a_byte_that_the_driver_marks_as_damaged_spoils_its_frame() {
    let first_event_of = |bytes: &[u8]| {
        let mut framer = Framer::new(framer(PROTOCOLS[3]).protocol, true);
        framer.push(bytes);
        framer.note_pause();
        framer.events.pop_front().unwrap()
    };
    assert_eq!(first_event_of(b"\x01\xff\xff\x00"), Event::Reply("01 ff 00".into()));
    let damaged = first_event_of(b"\x01\xff\x00\x42");
    assert!(matches!(&damaged, Event::Garbled { message, .. } if message.contains("parity")), "{damaged:?}");
}

#[test]
fn a_flood_is_cut_into_replies_that_are_marked_as_noise() {
    for (keys, flood) in PROTOCOLS.into_iter().map(|keys| (keys, "x")).chain([(PROTOCOLS[1], "x\n")]) {
        let events = events_of(keys, [flood.repeat(MAX_LINE_BYTES + 1).as_bytes()]);
        assert!(events[0].text().ends_with(NOISE) || matches!(events[0], Event::Garbled { .. }), "{keys}");
    }
}

fn config() -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

/// Random bytes, mixed with line ends, escape sequences and the words that the protocols here look for.
fn arbitrary_bytes() -> impl Strategy<Value = Vec<u8>> {
    let pieces = [
        "\r", "\n", "\r\n", "\x1b", "\x1b[", "\x1b]", "0;1m", "\x07", "\x08", "é", "\u{9b}", "\u{85}", " ",
        "\t", "3D", "G", "2K", "[1.0]", "uart:~$ ", "step go", "log:", "boot", "ok",
    ];
    let piece = prop_oneof![
        4 => prop::sample::select(pieces.to_vec()).prop_map(|text| text.as_bytes().to_vec()),
        1 => any::<u8>().prop_map(|byte| vec![byte]),
    ];
    prop::collection::vec(piece, 0..60).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_bytes_give_the_same_printable_replies_however_they_are_split(
        bytes in arbitrary_bytes(),
        size in 1..9usize,
        keys in prop::sample::select(PROTOCOLS.to_vec()),
    ) {
        let whole = events_of(keys, [&bytes[..]]);
        prop_assert_eq!(&events_of(keys, bytes.chunks(size)), &whole);
        for events in whole {
            let Event::Reply(text) = events else { continue };
            prop_assert!(!text.contains(|c: char| c.is_control() && !c.is_whitespace()), "{text:?}");
        }
    }

    #[test]
    fn a_shell_s_decoration_leaves_the_reply_as_it_is(
        text in "[A-Zé€=][A-Zé€= ]{0,12}[0-9]",
        end in prop::sample::select(vec!["\r", "\n", "\r\n", "\n\r"]),
        colour in "(\x1b\\[([0-9;]{0,5}m|0?[KJ]))?",
        logs in prop::array::uniform3("(log:[ -~]{0,9}\n){0,2}"),
        protocol in 0..3usize,
    ) {
        let prompt = if protocol == 1 { format!("{colour}uart:~$ {colour}") } else { String::new() };
        let [a, b, c] = logs;
        let bytes = format!("{a}{prompt}step go\n{b}{colour}{text}{colour}\n{c}{prompt}").replace('\n', end);
        prop_assert_eq!(events_of(PROTOCOLS[protocol], [bytes.as_bytes()]), replies(&[&text]));
    }

    #[test]
    fn an_echo_that_is_wrapped_and_broken_into_stays_out_of_the_reply(
        command in "[a-k][a-k ]{20,60}FAIL",
        breaks in prop::collection::btree_map(
            1..20usize,
            prop::sample::select(vec![" \r", "\r\n", "\r\r\n", "[ 1.000000] log: x\r\n", "log: x\r\n"]),
            0..4,
        ),
    ) {
        let keys = "inputs = ['go']\nprompt = '# '\necho = true\nignore = ['^log:', '^\\[']";
        let mut framer = Framer::new(toml::from_str::<Keys>(keys).unwrap().protocol(false).unwrap().into(), false);
        framer.note_sent(&request(&command));
        let mut echo = command.clone();
        breaks.iter().rev().for_each(|(place, text)| echo.insert_str(*place, text));
        framer.push(format!("{echo}\r\nPASS\r\n# ").as_bytes());
        prop_assert_eq!(Vec::from(framer.events), replies(&["PASS"]));
    }

    #[test]
    fn a_kernel_line_anywhere_in_a_reply_hides_no_word_from_the_rules(
        place in 0..=8usize,
        ignore in prop::sample::select(vec!["", r"ignore = '^\[ *\d+\.\d+\]'", r"ignore = '\[ *\d+\.\d+\]'"]),
    ) {
        let keys = format!("inputs = ['go']\nprompt = '# '\necho = true\nreplies.failed = '^FAIL$'\n{ignore}");
        let mut framer = Framer::new(toml::from_str::<Keys>(&keys).unwrap().protocol(false).unwrap().into(), false);
        framer.note_sent(&request("go"));
        let mut reply = String::from("FAIL\r\n# ");
        reply.insert_str(place, "[    7.250000] usb 1-1: reset\r\n");
        framer.push(format!("go\r\n{reply}").as_bytes());
        prop_assert_eq!(framer.protocol.rules.matching_propositions(framer.events[0].text()), ["failed"]);
    }

    #[test]
    fn numbers_are_read_as_the_standard_library_writes_them(whole in any::<i32>(), real in -1e9f32..1e9) {
        let read = |name: &str, bytes: &[u8]| NumberType::parse(name).unwrap().read(bytes);
        prop_assert_eq!(read("i8", &(whole as i8).to_be_bytes()), Some((whole as i8).into()));
        prop_assert_eq!(read("i16le", &(whole as i16).to_le_bytes()), Some((whole as i16).into()));
        prop_assert_eq!(read("u16be", &(whole as u16).to_be_bytes()), Some((whole as u16).into()));
        prop_assert_eq!(read("i32be", &whole.to_be_bytes()), Some(whole.into()));
        prop_assert_eq!(read("f32le", &real.to_le_bytes()), Some(real.into()));
        prop_assert_eq!(read("f64be", &f64::from(real).to_be_bytes()), Some(real.into()));
        prop_assert_eq!(read("u8", &whole.to_be_bytes()), None);
    }

    #[test]
    fn after_any_noise_a_line_end_brings_the_next_reply_whole(bytes in arbitrary_bytes(), protocol in 0..2usize) {
        let mut framer = framer(PROTOCOLS[protocol]);
        framer.push(&bytes);
        framer.push(b"\r\n");
        framer.flush();
        framer.events.clear();
        framer.note_sent(&request("step go"));
        framer.push(b"step go\r\nfine\r\nuart:~$ ");
        prop_assert_eq!(Vec::from(framer.events), replies(&["fine"]));
    }

    #[test]
    fn telnet_carries_any_bytes_past_its_own_commands(
        data in prop::collection::vec(prop_oneof![Just(255u8), any::<u8>()], 0..40),
        cut in any::<prop::sample::Index>(),
        baud in prop_oneof![Just(0xff_f0ffu32), 1..u32::MAX],
        size in 1..9usize,
    ) {
        let (mut sender, mut receiver) = (Telnet::new(true), Telnet::new(true));
        let (before, after) = data.split_at(cut.index(data.len() + 1));
        sender.send(before);
        sender.configure(crate::link::Settings::new(Some(baud), None, None).unwrap());
        sender.send(after);
        let mut received = Vec::new();
        for read in sender.outbox.chunks_mut(size) {
            let count = receiver.receive(read);
            received.extend_from_slice(&read[..count]);
        }
        prop_assert_eq!(received, data);
    }
}
