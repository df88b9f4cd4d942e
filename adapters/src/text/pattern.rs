//! The regular expressions of a spec, and the text that they see.

use regex::{Regex, RegexBuilder};

use crate::spec_error::SpecError;

/// Ample for a pattern over one reply, and small enough that a thousand of them fit in memory.
const MAX_COMPILED_PATTERN_BYTES: usize = 1 << 20;

/// Compiles `text`, the value of `key`.
pub(crate) fn pattern(key: &str, text: &str) -> Result<Regex, SpecError> {
    if text.is_empty() {
        return Err(SpecError::new(key, "an empty pattern fits everything; write '^$' for an empty reply"));
    }
    RegexBuilder::new(text).multi_line(true).size_limit(MAX_COMPILED_PATTERN_BYTES).build().map_err(|error| {
        let error = error.to_string();
        let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
        let remedy = r"put \ before any of ()[]{}.*+?|^$ that is meant as text, in single quotes";
        SpecError::new(key, format!("{text:?} is not a regular expression: {cause}; {remedy}"))
    })
}

/// `bytes` as patterns see them: `01 a0 ff`.
pub(crate) fn spaced_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" ")
}

/// Adds `line` to the lines of a reply.
pub(crate) fn append_line(lines: &mut String, line: &str) {
    if !lines.is_empty() && !line.is_empty() {
        lines.push('\n');
    }
    lines.push_str(line);
}

pub(crate) fn without_white_space(text: &str) -> String {
    text.split_whitespace().collect()
}
