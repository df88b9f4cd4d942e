//! How a board talks: the bytes of a request, and what ends or interrupts a reply.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use probbbc_engine::normalized;
use regex::Regex;

use super::checksum::Checksum;
use super::pattern::{pattern, spaced_hex, without_white_space};
use super::replies::ReplyRules;
use super::terminal::NOISE;
use crate::spec_error::SpecError;

/// How Linux and most RTOS loggers begin a line: `[   12.345678]`, `[00:00:01.234,567]`.
static TIME_STAMP: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\[ *[0-9][0-9:]*\.[0-9][0-9,]*\]").expect("the pattern is valid"));

#[derive(Clone)]
pub(crate) struct Protocol {
    pub(crate) ending: Ending,
    /// Whether replies are frames of bytes, which patterns see as hex.
    pub(crate) is_binary: bool,
    pub(crate) checksum: Option<Checksum>,
    /// Whether the spec asks for XON/XOFF on a line whose data may hold those two bytes.
    pub(crate) has_ambiguous_flow_control: bool,
    pub(crate) empty_line_is_reply: bool,
    pub(crate) ignore: Ignore,
    pub(crate) ready: Option<Regex>,
    pub(crate) banner: Option<Regex>,
    pub(crate) rules: Arc<ReplyRules>,
    /// The words that a reply may hold, if the spec lists them.
    pub(crate) declared: Option<BTreeSet<String>>,
}

impl Protocol {
    /// The protocol for a board of which nothing is known: plain lines of text.
    pub(crate) fn unknown() -> Result<Self, SpecError> {
        Ok(Self {
            ending: Ending::Line,
            is_binary: false,
            checksum: None,
            has_ambiguous_flow_control: false,
            empty_line_is_reply: false,
            ignore: Ignore::new(&[])?,
            ready: None,
            banner: None,
            declared: None,
            rules: ReplyRules::new(None, None, false)?.into(),
        })
    }

    pub(crate) fn prompt(&self) -> Option<&Prompt> {
        if let Ending::Prompt(prompt) = &self.ending { Some(prompt) } else { None }
    }

    /// Whether `line` as a reply would make a proposition hold.
    pub(crate) fn gives_proposition(&self, line: &str) -> bool {
        let is_allowed = |word| self.declared.as_ref().is_none_or(|names| names.contains(&*normalized(word)));
        match self.rules.has_rules() {
            true => self.rules.fits_further_rule(line, &[]),
            false => line.split_whitespace().all(is_allowed),
        }
    }

    pub(crate) fn silence(&self) -> Option<Duration> {
        if let Ending::Silence(gap) = self.ending { Some(gap) } else { None }
    }
}

/// Whether `pattern` fits any noise-free part of `line`. A boot's first line often begins with noise.
pub(crate) fn fits_past_noise(pattern: Option<&Regex>, line: &str) -> bool {
    pattern.is_some_and(|pattern| line.split(NOISE).any(|part| pattern.is_match(part.trim())))
}

/// What ends a reply.
#[derive(Clone)]
pub(crate) enum Ending {
    Line,
    Prompt(Prompt),
    Silence(Duration),
}

#[derive(Clone)]
pub(crate) struct Prompt {
    whole: Regex,
    at_end: Regex,
}

impl Prompt {
    /// Reads `text` both as a pattern and as literal text, because most prompts hold `$` or `[`.
    pub(crate) fn new(text: &str) -> Result<Self, SpecError> {
        let text = text.trim_start();
        if text.is_empty() || text.contains(char::is_control) {
            let message = r#"write what the shell shows on its last line, like "> ", without colour codes"#;
            return Err(SpecError::new("prompt", message));
        }
        let compile = |choices: &str| {
            let at_end = pattern("prompt", &format!("(?:{choices})$"))?;
            Ok(Self { whole: pattern("prompt", &format!("^(?:{choices})$"))?, at_end })
        };
        let literal = regex::escape(text);
        let either = pattern("prompt", text).and_then(|_| compile(&format!("{literal}|{text}")));
        either.or_else(|_| compile(&literal))
    }

    pub(crate) fn is(&self, line: &str) -> bool {
        self.whole.is_match(line.trim_start())
    }

    /// Where the prompt begins if it ends the line. The end of `-> ` or `=> ` is not taken for the prompt `>
    /// `.
    pub(crate) fn find_at_end(&self, line: &str) -> Option<usize> {
        let found = self.at_end.find(line).or_else(|| self.at_end.find(line.strip_suffix(' ')?))?;
        let is_arrow = found.as_str().starts_with('>') && line[..found.start()].ends_with(['-', '=']);
        (!found.is_empty() && !is_arrow).then_some(found.start())
    }
}

/// The patterns for log lines.
#[derive(Clone)]
pub(crate) struct Ignore {
    patterns: Vec<Regex>,
    /// The patterns without a leading `^`, to find a log line that begins inside another line.
    unanchored: Vec<Regex>,
}

impl Ignore {
    pub(crate) fn new(texts: &[String]) -> Result<Self, SpecError> {
        let unanchored = |text: &String| pattern("ignore", text.trim_start_matches('^')).ok();
        Ok(Self {
            patterns: texts.iter().map(|text| pattern("ignore", text)).collect::<Result<_, _>>()?,
            unanchored: texts.iter().filter_map(unanchored).filter(|it| !it.is_match("")).collect(),
        })
    }

    pub(crate) fn fits(&self, line: &str) -> bool {
        self.patterns.iter().any(|pattern| pattern.is_match(line))
    }

    /// Where a log line seems to begin in `line`, and whether a time stamp shows that.
    pub(crate) fn find_log(&self, line: &str) -> Option<(usize, bool)> {
        let stamped = line.contains('[').then(|| TIME_STAMP.find(line)).flatten();
        let by_pattern = || self.unanchored.iter().filter_map(|it| Some(it.find(line)?.start())).min();
        stamped.map(|found| (found.start(), true)).or_else(|| Some((by_pattern()?, false)))
    }
}

#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) bytes: Arc<[u8]>,
    /// The request without white space, or in hex, if the board may repeat it.
    pub(crate) echo: Option<Arc<str>>,
    /// Whether the board must repeat the request. A damaged echo then shows that the board received it
    /// damaged.
    pub(crate) must_echo: bool,
    pub(crate) is_secret: bool,
}

impl Request {
    /// `echo` is the spec's key: `None` leaves open whether the board repeats requests.
    pub(crate) fn new(bytes: Vec<u8>, echo: Option<bool>, is_binary: bool) -> Self {
        // Terminals show control characters in many ways, or not at all.
        let text =
            str::from_utf8(&bytes).ok().map(without_white_space).filter(|it| !it.contains(char::is_control));
        let text = if is_binary { Some(spaced_hex(&bytes)) } else { text };
        let text = text.filter(|text| echo != Some(false) && !text.is_empty());
        let must_echo = echo == Some(true) && text.is_some() && !is_binary;
        Self { bytes: bytes.into(), echo: text.map(Into::into), must_echo, is_secret: false }
    }
}
