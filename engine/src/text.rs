//! Helpers for messages that quote what a user or a device wrote.

use std::borrow::Cow;

/// Longer names are compared by their beginnings, as the edit distance takes quadratic time.
const LONGEST_COMPARED_NAME: usize = 64;
/// Comparing this many takes a moment at worst.
const MOST_CANDIDATES: usize = 10_000;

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
    fn printable_escapes_terminal_codes_only() {
        assert_eq!(printable("caf\u{e9} \u{1b}[2J\n"), "caf\u{e9} \\u{1b}[2J\\n");
    }
}
