//! Compares names, and quotes in messages what a user or a device wrote.

use std::borrow::Cow;

use icu_normalizer::ComposingNormalizerBorrowed;
use icu_normalizer::properties::CanonicalCombiningClassMapBorrowed;

/// How deeply a formula or a file may be nested. Deeper input could overflow the stack.
pub(crate) const MAX_DEPTH: usize = 100;

/// Longer names are compared by their beginnings, as the edit distance takes quadratic time.
const LONGEST_COMPARED_NAME: usize = 64;
/// Only this many candidates are compared, so that a message about a huge model still comes at once.
const MOST_CANDIDATES: usize = 10_000;

/// `name` in Unicode's composed form (NFC). Two spellings that look alike, such as `é` as one character and
/// as `e` with an accent, have the same one. Every proposition is kept in this form.
pub fn normalized(name: &str) -> Cow<'_, str> {
    if name.is_ascii() { name.into() } else { ComposingNormalizerBorrowed::new_nfc().normalize(name) }
}

/// The index of `name` among `names`: of that very spelling, or else of another Unicode spelling of it.
pub fn position_of_name(names: &[String], name: &str) -> Option<usize> {
    names.iter().position(|it| it == name).or_else(|| {
        let name = normalized(name);
        names.iter().position(|it| normalized(it) == name)
    })
}

/// Whether `character` is an accent or a like mark, which belongs to the letter before it.
pub(crate) fn is_combining_mark(character: char) -> bool {
    CanonicalCombiningClassMapBorrowed::new().get_u8(character) != 0
}

/// The candidate that `name` is most likely a misspelling of.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let folded = |text: &str| text.chars().take(LONGEST_COMPARED_NAME).collect::<String>().to_lowercase();
    let name = folded(name);
    let likeness = |candidate: &str| {
        let candidate = folded(candidate);
        let is_part =
            name.len().min(candidate.len()) > 2 && (candidate.contains(&name) || name.contains(&candidate));
        strsim::normalized_damerau_levenshtein(&name, &candidate) + if is_part { 0.25 } else { 0.0 }
    };
    candidates
        .into_iter()
        .take(MOST_CANDIDATES)
        .map(|candidate| (likeness(candidate), candidate))
        .max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(a.1)))
        .map(|(_, candidate)| candidate)
}

/// The name among those `seen` that is spelt so nearly like `name` that it may have been meant.
pub(crate) fn likely_misspelling<'a>(name: &str, seen: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    /// In shorter names, one letter is the whole difference: `on` and `ok`.
    const LETTERS_PER_TYPO: usize = 4;
    /// As in `crashed` and `crashing`.
    const LONGEST_ENDING: usize = 3;
    let words = |text: &str| -> Vec<String> {
        let text = text.chars().take(LONGEST_COMPARED_NAME).collect::<String>().to_lowercase();
        text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(String::from).collect()
    };
    let own_words = words(name);
    let own = own_words.concat();
    let is_alike = |other: &&str| {
        let other_words = words(other);
        let other = other_words.concat();
        let (shorter, longer) = if own.len() <= other.len() { (&own, &other) } else { (&other, &own) };
        // A beginning such as `un`, `dis` or `no_` makes the opposite, which is no typo.
        let is_opposite = longer
            .strip_suffix(shorter.as_str())
            .is_some_and(|start| ["un", "dis", "de", "in", "no", "not", "non"].contains(&start));
        let typos = strsim::damerau_levenshtein(&own, &other);
        let has_ending = longer.strip_prefix(shorter.as_str()).is_some_and(|end| end.len() <= LONGEST_ENDING);
        let is_word_of_other =
            !own_words.is_empty() && other_words.windows(own_words.len()).any(|it| it == own_words);
        !shorter.is_empty()
            && !is_opposite
            && (typos == 0
                || is_word_of_other
                || (typos <= 2 && longer.len() >= typos * LETTERS_PER_TYPO)
                || (has_ending && shorter.len() >= LONGEST_ENDING))
    };
    nearest(name, seen.filter(is_alike))
}

/// `text` with every character that could steer a terminal escaped.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers = |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for character in text.chars() {
        if steers(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    Cow::Owned(escaped)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nearest_finds_typos_and_parts() {
        assert_eq!(nearest("crsah", ["idle", "crash", "ack"]), Some("crash"));
        assert_eq!(nearest("crash", ["trash_can", "c1_crash"]), Some("c1_crash"));
        assert_eq!(nearest("x", []), None);
    }

    #[test]
    fn a_misspelling_is_told_from_another_word() {
        let is_alike = |(name, seen)| likely_misspelling(name, [seen].into_iter()).is_some();
        let typos = ["crahs", "Crash", "crsh", "crashed", "CRASH!"].map(|name| (name, "crash"));
        let spellings = [
            ("crash", "c1_crash"),
            ("messageLost", "message_lost"),
            ("err", "ERROR"),
            ("timout", "time-out"),
        ];
        for pair in typos.into_iter().chain(spellings) {
            assert!(is_alike(pair), "{pair:?}");
        }
        let opposites = [("disconnected", "connected"), ("unlocked", "locked"), ("error", "no_error")];
        for pair in opposites.into_iter().chain([("crash", "ok"), ("on", "ok"), ("message_lost", "message")])
        {
            assert!(!is_alike(pair), "{pair:?}");
        }
    }

    #[test]
    fn printable_escapes_terminal_codes_only() {
        assert_eq!(printable("caf\u{e9} \u{1b}[2J\n"), "caf\u{e9} \\u{1b}[2J\\n");
    }
}
