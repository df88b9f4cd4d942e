//! The part of a payload in JSON that a rule names.

use serde_json::Value;

/// So many places of a line are tried as the start of its payload, as each try may read the whole line.
const MAX_STARTS: usize = 8;

/// Whether `text` is a JSON pointer (RFC 6901).
pub(super) fn is_pointer(text: &str) -> bool {
    text.is_empty() || text.starts_with('/')
}

/// The value at `pointer` in each line of `text` that has one, a line each. Strings lose their quotes.
pub(super) fn values_at(pointer: &str, text: &str) -> Option<String> {
    let value = |payload: Value| match payload.pointer(pointer)? {
        Value::String(text) => Some(text.clone()),
        value => Some(value.to_string()),
    };
    let values: Vec<_> = text.lines().filter_map(payload).filter_map(value).collect();
    (!values.is_empty()).then(|| values.join("\n"))
}

/// The JSON with which `line` ends. Words may stand before it, such as a topic.
fn payload(line: &str) -> Option<Value> {
    let nested = line.match_indices(['{', '[']).map(|(index, _)| index);
    let after_space = line.match_indices(' ').map(|(index, _)| index + 1);
    // A damaged payload must not pass for one of its parts, so only the first bracket after a word counts.
    let mut nested = nested.filter(|&index| !line[..index].contains(['{', '"'])).take(MAX_STARTS).peekable();
    let parse = |start: usize| serde_json::from_str(&line[start..]).ok();
    if nested.peek().is_some() {
        return nested.find_map(parse);
    }
    [0].into_iter().chain(after_space).take(MAX_STARTS).find_map(parse)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pointer_finds_its_part_after_any_topic() {
        for (pointer, text, expected) in [
            ("/on", r#"lamp/state {"on": true}"#, Some("true")),
            ("/a/1", r#"hall lamp/state {"a": [1, "x y"]}"#, Some("x y")),
            ("/t", "[ 1.5] a {\"t\":1}\nb plain\n{\"t\":2.5}", Some("1\n2.5")),
            ("", "lamp/level 42", Some("42")),
            ("/off", r#"lamp/state {"on": true}"#, None),
            ("/on", r#"lamp/state {"old": {"on": true}"#, None),
        ] {
            assert_eq!(values_at(pointer, text).as_deref(), expected, "{text}");
        }
    }
}
