//! Property tests of reply framing. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make a long fuzz run of them.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::serial::Spec;
use crate::serial::rfc2217::Telnet;

const DIALECTS: [&str; 4] =
    ["", "prompt = 'uart:~$ '", "silence = '5ms'", "silence = '5ms'\nbinary = true\nreplies.any = '.'"];

fn framer(keys: &str) -> Framer {
    let keys = format!("inputs = ['go']\necho = true\nignore = '^log:'\nbanner = '^boot'\n{keys}");
    let mut framer = Framer::new(toml::from_str::<Spec>(&keys).unwrap().dialect().unwrap().into());
    framer.note_sent(&Request { bytes: Arc::default(), echo: Some("step go".into()) });
    framer
}

fn hear<'a>(keys: &str, reads: impl IntoIterator<Item = &'a [u8]>) -> Vec<Heard> {
    let mut framer = framer(keys);
    reads.into_iter().for_each(|bytes| framer.push(bytes));
    if keys.contains("silence") {
        framer.note_silence();
    }
    framer.heard.into()
}

fn replies(texts: &[&str]) -> Vec<Heard> {
    texts.iter().map(|text| Heard::Reply((*text).into())).collect()
}

#[test]
fn bytes_become_replies() {
    let check = |keys, bytes: &[u8], texts: &[&str]| {
        assert_eq!(hear(keys, [bytes]), replies(texts), "{}", bytes.escape_ascii());
    };
    let [line, prompt, silence, binary] = DIALECTS;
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
fn a_flood_is_cut_into_replies_that_are_marked_as_noise() {
    for (keys, flood) in DIALECTS.into_iter().map(|keys| (keys, "x")).chain([(DIALECTS[1], "x\n")]) {
        let heard = hear(keys, [flood.repeat(MAX_LINE_BYTES + 1).as_bytes()]);
        assert!(matches!(&heard[0], Heard::Reply(text) if text.ends_with(NOISE)), "{keys}");
    }
}

fn config() -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

/// Bytes of every value, among the pieces that mean something.
fn soup() -> impl Strategy<Value = Vec<u8>> {
    let pieces = [
        "\r", "\n", "\r\n", "\x1b", "\x1b[", "\x1b]", "0;1m", "\x07", "\x08", "é", "\u{9b}", "\u{85}", " ",
        "\t", "uart:~$ ", "step go", "log:", "boot", "ok",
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
    fn s6_any_bytes_give_the_same_printable_replies_however_they_are_split(
        bytes in soup(),
        size in 1..9usize,
        keys in prop::sample::select(DIALECTS.to_vec()),
    ) {
        let whole = hear(keys, [&bytes[..]]);
        prop_assert_eq!(&hear(keys, bytes.chunks(size)), &whole);
        for heard in whole {
            let Heard::Reply(text) = heard else { continue };
            prop_assert!(!text.contains(|c: char| c.is_control() && !c.is_whitespace()), "{text:?}");
        }
    }

    #[test]
    fn s7_a_shell_s_decoration_leaves_the_reply_as_it_is(
        text in "[A-Zé€=][A-Zé€= ]{0,12}[0-9]",
        end in prop::sample::select(vec!["\r", "\n", "\r\n", "\n\r"]),
        colour in "(\x1b\\[[0-9;]{0,5}[mKJ])?",
        logs in prop::array::uniform3("(log:[ -~]{0,9}\n){0,2}"),
        dialect in 0..3usize,
    ) {
        let prompt = if dialect == 1 { format!("{colour}uart:~$ {colour}") } else { String::new() };
        let [a, b, c] = logs;
        let bytes = format!("{a}{prompt}step go\n{b}{colour}{text}{colour}\n{c}{prompt}").replace('\n', end);
        prop_assert_eq!(hear(DIALECTS[dialect], [bytes.as_bytes()]), replies(&[&text]));
    }

    #[test]
    fn after_any_noise_a_line_end_brings_the_next_reply_whole(bytes in soup(), dialect in 0..2usize) {
        let mut framer = framer(DIALECTS[dialect]);
        framer.push(&bytes);
        framer.push(b"\r\n");
        while framer.take_unasked().is_some() {}
        framer.note_sent(&Request { bytes: Arc::default(), echo: Some("step go".into()) });
        framer.push(b"step go\r\nfine\r\nuart:~$ ");
        prop_assert_eq!(Vec::from(framer.heard), replies(&["fine"]));
    }

    #[test]
    fn telnet_carries_any_bytes_past_its_own_commands(
        data in prop::collection::vec(prop_oneof![Just(255u8), any::<u8>()], 0..40),
        cut in any::<prop::sample::Index>(),
        baud in prop_oneof![Just(0xff_f0ffu32), 1..u32::MAX],
        size in 1..9usize,
    ) {
        let (mut sender, mut receiver) = (Telnet::new(), Telnet::new());
        let (before, after) = data.split_at(cut.index(data.len() + 1));
        sender.send(before);
        sender.configure(crate::serial::settings::Settings::new(Some(baud), None, None).unwrap());
        sender.send(after);
        let mut received = Vec::new();
        for read in sender.outbox.chunks_mut(size) {
            let count = receiver.receive(read);
            received.extend_from_slice(&read[..count]);
        }
        prop_assert_eq!(received, data);
    }
}
