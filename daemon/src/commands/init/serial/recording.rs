//! What a board has said, and when.

use std::time::Duration;

use probbbc_adapters::ConsoleEcho;
use regex::Regex;

use super::patterns::{escaped, generalised};

/// All that came after one request. Times count from the request.
pub(super) struct Recording {
    pub(super) lines: Vec<(Duration, String)>,
    /// The unfinished line each time that the bytes stopped coming, if there was one.
    pub(super) pauses: Vec<(Duration, String)>,
    /// The unfinished line at the end.
    pub(super) last: String,
    pub(super) echo: ConsoleEcho,
    /// Where the board waited for something other than a command.
    pub(super) interactions: Vec<Interaction>,
    /// Whether the port went away.
    pub(super) has_lost_port: bool,
}

/// A countdown or a login prompt, and what got past it.
pub(super) struct Interaction {
    pub(super) pattern: String,
    pub(super) answer: String,
    /// How many lines had come before.
    pub(super) position: usize,
}

impl Recording {
    pub(super) fn new() -> Self {
        Self {
            lines: Vec::new(),
            pauses: Vec::new(),
            last: String::new(),
            echo: ConsoleEcho::Missing,
            interactions: Vec::new(),
            has_lost_port: false,
        }
    }

    pub(super) fn is_silent(&self) -> bool {
        self.lines.is_empty() && self.last.trim().is_empty()
    }

    /// Whether the prompt has come, even if a log line has followed it.
    pub(super) fn has_shown(&self, prompt: &Prompt) -> bool {
        self.pauses.iter().any(|(_, line)| prompt.is_like(line))
            || self.lines.iter().any(|(_, line)| line.starts_with(prompt.text.trim_end()))
    }

    pub(super) fn duration(&self) -> Duration {
        self.lines.iter().chain(&self.pauses).map(|(time, _)| *time).max().unwrap_or_default()
    }

    /// When the reply ended: at the first prompt, or without one at the first line.
    pub(super) fn reply_time(&self, prompt: Option<&Prompt>) -> Duration {
        let end = match prompt {
            Some(prompt) => self.pauses.iter().find(|(_, line)| prompt.is_like(line)),
            None => self.lines.first().or(self.pauses.first()),
        };
        end.map_or(self.duration(), |(time, _)| *time)
    }

    /// How long after the end of the reply its last line came, if any came later.
    pub(super) fn lateness(&self, prompt: Option<&Prompt>) -> Option<Duration> {
        let (end, (last, _)) = (self.reply_time(prompt), self.lines.last()?);
        (*last > end || (prompt.is_none() && self.lines.len() > 1)).then(|| last.saturating_sub(end))
    }

    /// The same for a reply that ends at the first line that fits `code`.
    pub(super) fn lateness_after(&self, code: &Regex) -> Option<Duration> {
        let mut rest = self.lines.iter().skip_while(|(_, line)| !code.is_match(line));
        let (end, _) = rest.next()?;
        rest.last().map(|(last, _)| last.saturating_sub(*end))
    }

    /// The lines as the rules will see them.
    pub(super) fn output(&self, prompt: Option<&Prompt>) -> Vec<&str> {
        let end = self.reply_time(prompt);
        let lines = self.lines.iter().map(|(time, line)| match prompt.filter(|_| *time > end) {
            Some(prompt) => line.strip_prefix(prompt.text.trim_end()).unwrap_or(line),
            None => line,
        });
        let last = prompt.map_or(Some(self.last.as_str()), |prompt| prompt.strip_from(&self.last));
        lines.chain(last).map(str::trim).filter(|line| !line.is_empty()).collect()
    }
}

/// The prompt, and how it has varied.
pub(super) struct Prompt {
    /// As it was first seen.
    pub(super) text: String,
    /// `None` while it has always been the same.
    pub(super) pattern: Option<String>,
}

impl Prompt {
    /// `line` as a prompt, unless it ends in a letter or digit: that is more likely a reply without a line
    /// end.
    pub(super) fn of(line: &str) -> Option<Self> {
        let last = line.trim_end().chars().last()?;
        (!last.is_alphanumeric() && !line.contains(char::REPLACEMENT_CHARACTER))
            .then(|| Self { text: line.into(), pattern: None })
    }

    /// Whether `line` ends in the same symbol as the prompt, as it does when only a folder or a count in it
    /// has changed.
    pub(super) fn is_like(&self, line: &str) -> bool {
        let sign = self.text.trim_end().char_indices().last().map_or("", |(index, _)| &self.text[index..]);
        line.ends_with(sign)
    }

    /// The output in front of the prompt, if `line` ends in one.
    pub(super) fn strip_from<'a>(&self, line: &'a str) -> Option<&'a str> {
        line.strip_suffix(&self.text).or_else(|| self.is_like(line).then_some(""))
    }

    /// Sets `pattern` so that it fits every prompt among `lines`, which are the last lines of the replies.
    pub(super) fn generalise_over<'a>(&mut self, lines: impl Iterator<Item = &'a str>) {
        let others: Vec<_> = lines.filter(|line| self.is_like(line) && !line.ends_with(&self.text)).collect();
        if others.is_empty() {
            return;
        }
        let general = generalised(&self.text);
        if others.iter().all(|line| generalised(line) == general) {
            return self.pattern = Some(general);
        }
        let (mut start, mut end) = (self.text.as_str(), self.text.as_str());
        for line in others {
            while !line.starts_with(start) {
                start = &start[..start.floor_char_boundary(start.len() - 1)];
            }
            while !line.ends_with(end) {
                end = &end[end.ceil_char_boundary(1)..];
            }
        }
        // The part that varies is a word, such as a folder. It may be empty, so the two ends may overlap.
        let start =
            start.trim_end_matches(|character: char| character.is_alphanumeric() || end.contains(character));
        self.pattern =
            Some(format!(r"{}\S*{}", escaped(start), escaped(end.trim_start_matches(char::is_alphanumeric))));
    }

    /// A pattern for an `expect` step.
    pub(super) fn as_expected(&self) -> String {
        format!("{}$", self.pattern.clone().unwrap_or_else(|| escaped(&self.text)))
    }
}
