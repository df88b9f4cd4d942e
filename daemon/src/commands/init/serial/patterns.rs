//! From what a board has said to patterns, names and TOML.

use std::sync::LazyLock;
use std::time::Duration;

use probbbc_engine::printable;
use regex::Regex;

/// A pattern covers at most this many characters of a line: the start tells lines apart, and the rest often
/// varies.
const MAX_PATTERN_CHARACTERS: usize = 60;
/// A gap this wide separates the columns of a table, such as a hex dump and its text. A pattern ends there.
const COLUMN_GAP: &str = "        ";
/// Noise often holds a letter or two by chance.
const SHORTEST_WORD: usize = 3;
const MAX_NAME_WORDS: usize = 3;
const MAX_NAME_CHARACTERS: usize = 32;

/// What varies from one time to the next, each with the pattern that stands for it.
const VARYING: [(&str, &str); 8] = [
    (r"\b0[xX][0-9a-fA-F]+\b", "0[xX][0-9a-fA-F]+"),
    (r"\b(?:[0-9a-fA-F]{8}|[0-9a-fA-F]{16})\b", "[0-9a-fA-F]+"),
    (r"\b(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun|Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)\b", "[A-Z][a-z]+"),
    (r"[0-9][0-9.]*(?:[-:][0-9][0-9.]*)+", r"[-\d.:]+"),
    (r"(?:\B-)?[0-9]+(?:\.[0-9]+)*", r"[-\d.]+"),
    (r"\[ *", r"\[ *"),
    (" +", " +"),
    // The character that replaces bytes which are not text.
    ("\u{fffd}+", ".*"),
];

static ANY_VARYING: LazyLock<Regex> =
    LazyLock::new(|| compile(&VARYING.map(|(found, _)| format!("({found})")).join("|")));

/// Compiles a pattern that is known to be valid.
pub(super) fn compile(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is valid")
}

/// A pattern for `text` with other numbers, dates and padding.
pub(super) fn generalised(text: &str) -> String {
    let (mut pattern, mut end) = (String::new(), 0);
    for groups in ANY_VARYING.captures_iter(text) {
        let found =
            groups.iter().skip(1).zip(VARYING).find_map(|(group, (_, general))| Some((group?, general)));
        let Some((found, general)) = found else { continue };
        pattern += &escaped(&text[end..found.start()]);
        // A space is padding only beside another, or ahead of a number.
        let is_plain_space =
            found.as_str() == " " && !text[found.end()..].starts_with(|it: char| it.is_ascii_digit());
        pattern += if is_plain_space { " " } else { general };
        end = found.end();
    }
    pattern + &escaped(&text[end..])
}

/// A pattern for the lines that are like `line`.
pub(super) fn line_pattern(line: &str) -> String {
    let mut start = line.split(COLUMN_GAP).next().unwrap_or_default();
    if let Some((limit, _)) = start.char_indices().nth(MAX_PATTERN_CHARACTERS) {
        start = start[..limit].rsplit_once(' ').map_or(&start[..limit], |(words, _)| words);
    }
    // Noise generalises to `.*`, which with no word beside it would fit every line.
    let pattern = if is_only_noise(start) {
        generalised(start).replace(".*", r"\x{fffd}+")
    } else {
        generalised(start)
    };
    format!("^{pattern}{}", if start == line { "$" } else { "" })
}

/// A pattern for the words of `line` up to its first number, which may be a version. What follows that, such as a
/// suffix, a commit or a date, changes from build to build in ways that no pattern foresees.
pub(super) fn up_to_version(line: &str) -> Option<String> {
    let has_word =
        |text: &str| text.split(|it: char| !it.is_alphabetic()).any(|it| it.len() >= SHORTEST_WORD);
    let starts = line.match_indices(|it: char| it.is_ascii_digit());
    let before = starts.map(|(index, _)| line[..index].trim_end_matches(|it: char| it.is_alphanumeric()));
    before.into_iter().find(|words| has_word(words)).map(|words| match words.strip_suffix(' ') {
        Some(words) => format!(r"^{} +\S*\d", generalised(words.trim_end())),
        None => format!(r"^{}\S*\d", generalised(words)),
    })
}

/// Whether `line` holds bytes that are not text, and no word by which to recognise it.
pub(super) fn is_only_noise(line: &str) -> bool {
    let mut words = line.split(|character: char| !character.is_alphabetic());
    line.contains(char::REPLACEMENT_CHARACTER) && words.all(|word| word.chars().count() < SHORTEST_WORD)
}

/// Unlike `regex::escape`, this leaves alone what is special only inside a class.
pub(super) fn escaped(text: &str) -> String {
    let escape = |character: char| match character {
        '#' | '&' | '-' | '~' => character.to_string(),
        _ => regex::escape(character.encode_utf8(&mut [0; 4])),
    };
    text.chars().map(escape).collect()
}

/// A name from the first words of `text`, that is not among the `taken` ones.
pub(super) fn name(text: &str, fallback: &str, taken: &[&str]) -> String {
    let words = text.split(|character: char| !character.is_ascii_alphanumeric());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).take(MAX_NAME_WORDS).collect();
    let mut base = if words.is_empty() { fallback.into() } else { words.join("_").to_lowercase() };
    base.truncate(MAX_NAME_CHARACTERS);
    let mut choices = std::iter::once(base.clone()).chain((2..).map(|number| format!("{base}_{number}")));
    choices.find(|name| !taken.contains(&name.as_str())).unwrap_or_default()
}

/// The words of `line` that stay the same.
pub(super) fn constant_words(line: &str) -> String {
    ANY_VARYING.replace_all(line, " ").into()
}

/// `text` as a TOML string on one line, in which nothing can steer a terminal.
pub(super) fn quoted(text: &str) -> String {
    let escape = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        '\r' => r"\r".into(),
        '\n' => r"\n".into(),
        _ if is_printable(character.encode_utf8(&mut [0; 4])) => character.into(),
        _ => format!("\\u{:04x}", u32::from(character)),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

/// `pattern` as a TOML string, in single quotes where possible, so that backslashes need no escaping.
pub(super) fn quoted_pattern(pattern: &str) -> String {
    if is_printable(pattern) && !pattern.contains('\'') { format!("'{pattern}'") } else { quoted(pattern) }
}

fn is_printable(text: &str) -> bool {
    printable(text) == text
}

/// The first of 50ms, 100ms, 200ms, 500ms, 1s and so on that is at least `time`.
pub(super) fn rounded_up(time: Duration) -> String {
    let mut choices =
        (1..9).flat_map(|power| [5, 10, 20].map(|digit| Duration::from_millis(digit * 10u64.pow(power))));
    quoted(&humantime::format_duration(choices.find(|choice| *choice >= time).unwrap_or(time)).to_string())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_pattern_fits_other_numbers_and_no_other_words() {
        let cases = [
            ("T=61.5 C", "T=-3 C", "T=hot C"),
            ("[    1.250000] link up", "[12345.000001] link up", "[    1.250000] link down"),
            (
                "40000000: edfe0dd0                 ....",
                "4000000a: 00000000                 a!b.",
                "data abort",
            ),
            ("Tue Mar  3 10:15:00 2026", "Wed Nov 18 09:00:59 2027", "date: not found"),
            ("\u{fffd}\u{fffd}", "\u{fffd}", "FAIL"),
            ("\u{fffd}L\u{fffd}", "\u{fffd}\u{fffd}L\u{fffd}", "FAIL"),
        ];
        for (line, alike, other) in cases {
            let pattern = compile(&line_pattern(line));
            assert!(pattern.is_match(alike) && !pattern.is_match(other), "{pattern}");
        }
    }

    #[test]
    fn a_banner_fits_the_next_build() {
        for (line, next, other) in [
            ("loader 2.0", "loader 2.1-rc1", "loader failed"),
            ("*** Booting OS build v3.5.0-12-gabc12 ***", "*** Booting OS build v3.6.0-dirty ***", "Booting"),
            ("app-1.2.3+g4f (Mar  3 2026) ready", "app-1.3.0 (Nov 18 2027) ready", "app-error"),
            ("[    0.100] esp32 build 9ac41f", "[    0.250] esp32 build fe0b21", "[    0.250] esp32 busy"),
        ] {
            let pattern = compile(&up_to_version(line).unwrap());
            assert!(
                pattern.is_match(line) && pattern.is_match(next) && !pattern.is_match(other),
                "{pattern}"
            );
        }
        assert_eq!(up_to_version("esp32 ready"), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_line_fits_its_own_pattern_after_a_trip_through_toml(line in r"(\PC|[ -~]|[0-9 '\t\\+s]|\u{202e}|\u{fffd}){1,90}") {
            let text = format!("rule = {}\ntext = {}", quoted_pattern(&line_pattern(&line)), quoted(&line));
            prop_assert!(text.lines().count() == 2 && text.lines().all(is_printable));
            let table: toml::Table = text.parse().unwrap();
            prop_assert_eq!(table["text"].as_str(), Some(line.as_str()));
            prop_assert!(compile(table["rule"].as_str().unwrap()).is_match(&line), "{text}");
        }
    }
}
