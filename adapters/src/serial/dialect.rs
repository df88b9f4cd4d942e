//! How a board talks: the bytes of a request, and what ends or interrupts a reply.

use std::sync::Arc;
use std::time::Duration;

use regex::{Regex, RegexBuilder};

use crate::blueprint::SpecError;

/// Ample for a pattern over one reply, and small enough that a thousand of them fit in memory.
const MAX_COMPILED_PATTERN_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Dialect {
    pub(super) ending: Ending,
    /// Whether replies are frames of bytes, which patterns see as hex.
    pub(super) is_binary: bool,
    pub(super) always_echoes: bool,
    pub(super) empty_line_is_reply: bool,
    pub(super) ignore: Vec<Regex>,
    pub(super) ready: Option<Regex>,
    pub(super) banner: Option<Regex>,
}

#[derive(Clone)]
pub(super) enum Ending {
    Line,
    Prompt(Regex),
    Silence(Duration),
}

impl Ending {
    /// A prompt is the whole of an unfinished line. Most hold `$` or `[`, so the text itself fits too.
    pub(super) fn prompt(text: &str) -> Result<Self, SpecError> {
        let text = text.trim_start();
        if text.is_empty() || text.contains(char::is_control) {
            let message = r#"write what the shell shows on its last line, like "> ", without colour codes"#;
            return Err(SpecError::new("prompt", message));
        }
        let literal = regex::escape(text);
        let either =
            pattern("prompt", text).and_then(|_| pattern("prompt", &format!("^(?:{literal}|{text})$")));
        either.or_else(|_| pattern("prompt", &format!("^{literal}$"))).map(Self::Prompt)
    }
}

#[derive(Clone)]
pub(super) struct Request {
    pub(super) bytes: Arc<[u8]>,
    /// How the request looks among the replies if the board repeats it.
    pub(super) echo: Option<Arc<str>>,
}

/// Compiles `text`, the value of `key`.
pub(super) fn pattern(key: &str, text: &str) -> Result<Regex, SpecError> {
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
pub(super) fn spaced_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" ")
}
