//! Escapes names for DOT labels. A character that a program could misread is written as Graphviz's `&#NUMBER;`.
//!
//! A backslash would not do: AALpy reads DOT line by line, and knows no escapes.

use crate::{Output, printable};

/// The name of an input, which a colon will part from its probability.
pub(super) fn input_label(name: &str) -> String {
    let inner = name.len() - name.trim_start().len()..name.trim_end().len();
    escaped(name, |index, character| character == ':' || !inner.contains(&index))
}

/// The propositions of `output`, joined by `__`.
pub(super) fn state_label(output: &Output) -> String {
    if output.text().is_empty() {
        // AALpy fails on an empty label.
        return " ".into();
    }
    let names: Vec<&str> = output.propositions().collect();
    let splits_wrongly = !names.join("__").split("__").eq(names.iter().copied());
    let names: Vec<String> =
        names.iter().map(|name| escaped(name, |_, character| splits_wrongly && character == '_')).collect();
    names.join("__").replace("__start0", "__start&#48;")
}

fn escaped(text: &str, is_special: impl Fn(usize, char) -> bool) -> String {
    let mut label = String::new();
    for (index, character) in text.char_indices() {
        let plain = &text[index..][..character.len_utf8()];
        let misleads =
            matches!(character, '"' | '&' | '\\' | '{') || text[..index].ends_with('-') && plain == ">";
        if misleads || printable(plain) != plain || is_special(index, character) {
            label += &format!("&#{};", u32::from(character));
        } else {
            label.push(character);
        }
    }
    label
}

/// The name that `label` stands for.
pub(super) fn unescaped(label: &str) -> String {
    let mut parts = label.split("&#");
    let mut text = String::from(parts.next().unwrap_or_default());
    for part in parts {
        let entity =
            part.split_once(';').and_then(|(code, rest)| Some((char::from_u32(code.parse().ok()?)?, rest)));
        match entity {
            Some((character, rest)) => text.extend([character].into_iter().chain(rest.chars())),
            None => text.extend(["&#", part]),
        }
    }
    text
}
