//! Cuts a board's bytes into replies, without I/O.

use std::collections::VecDeque;
use std::sync::Arc;

use regex::Regex;

use super::dialect::{Dialect, Ending, Request};
use super::screen::{Effect, NOISE, Screen, after_noise, decode};
use crate::lines::MAX_LINE_BYTES;

/// The prompt is sought after every byte, which must not make a long line cost quadratic time.
const LONGEST_PROMPT_LINE: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Heard {
    /// The lines of a reply, joined by `\n`.
    Reply(String),
    /// The ready line, while a reset waits for it.
    Ready(String),
    Banner,
}

pub(super) struct Framer {
    dialect: Arc<Dialect>,
    screen: Screen,
    /// The finished lines of a reply that has not ended yet.
    lines: String,
    /// The echo that is still to come.
    echo: Option<Arc<str>>,
    boot: Boot,
    pub(super) awaits_ready: bool,
    pub(super) heard: VecDeque<Heard>,
}

/// A shell ends its boot with a prompt, which must not pass for the end of a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Boot {
    Over,
    AfterRequest,
    BeforeRequest,
}

impl Framer {
    pub(super) fn new(dialect: Arc<Dialect>) -> Self {
        Self {
            dialect,
            screen: Screen::default(),
            lines: String::new(),
            echo: None,
            boot: Boot::Over,
            awaits_ready: false,
            heard: VecDeque::new(),
        }
    }

    pub(super) fn note_sent(&mut self, request: &Request) {
        self.echo.clone_from(&request.echo);
        if self.boot == Boot::AfterRequest {
            self.boot = Boot::BeforeRequest;
        }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            match if self.dialect.is_binary { self.screen.show(byte) } else { self.screen.push(byte) } {
                Effect::Nothing => {}
                Effect::Grew => self.seek_prompt(),
                Effect::LineEnded => self.end_line(),
            }
        }
    }

    /// Whether something has come that is not a whole reply yet.
    pub(super) fn is_in_reply(&self) -> bool {
        !self.lines.is_empty() || !self.screen.line().is_empty()
    }

    /// Tells that the line has been silent for the gap that ends a reply.
    pub(super) fn note_silence(&mut self) {
        self.end_line();
        if !self.lines.is_empty() {
            self.end_reply();
        }
    }

    /// Takes the first thing that the board has said although no request was open.
    pub(super) fn take_unasked(&mut self) -> Option<Heard> {
        if self.dialect.is_binary {
            self.end_line();
        }
        if matches!(self.dialect.ending, Ending::Prompt(_)) {
            // Shells draw their prompt anew after a log line.
            self.heard.retain(|heard| !matches!(heard, Heard::Reply(text) if text.is_empty()));
        }
        if let Some(banner) = self.heard.iter().position(|heard| *heard == Heard::Banner) {
            return self.heard.remove(banner);
        }
        if !self.lines.is_empty() {
            self.end_reply();
        }
        self.heard.pop_front()
    }

    /// Drops all that has come so far.
    pub(super) fn forget(&mut self) {
        *self = Self { awaits_ready: self.awaits_ready, ..Self::new(self.dialect.clone()) };
    }

    fn seek_prompt(&mut self) {
        let Ending::Prompt(prompt) = &self.dialect.ending else { return };
        if self.screen.line().len() > LONGEST_PROMPT_LINE {
            return;
        }
        let line = String::from_utf8_lossy(self.screen.line());
        if !prompt.is_match(after_noise(&line).trim_start()) {
            return;
        }
        if line.contains(NOISE) {
            self.add_line(&NOISE.to_string());
        }
        self.screen.clear_line();
        if std::mem::replace(&mut self.boot, Boot::Over) == Boot::BeforeRequest {
            self.lines.clear();
        } else if !(self.lines.is_empty() && self.echo.is_some() && self.dialect.always_echoes) {
            self.end_reply();
        }
    }

    fn end_line(&mut self) {
        let line = if self.dialect.is_binary { self.frame_as_hex() } else { decode(self.screen.line()) };
        self.screen.clear_line();
        let dialect = self.dialect.clone();
        let fits = |pattern: &Regex| line.split(NOISE).any(|part| pattern.is_match(part.trim()));
        if line.is_empty() && !dialect.empty_line_is_reply {
            return;
        }
        if !dialect.is_binary && self.echo.take_if(|echo| line.ends_with(&**echo)).is_some() {
            // What came before the echo cannot be the request's answer.
            self.boot = Boot::Over;
            if !self.lines.is_empty() {
                self.end_reply();
            }
        } else if self.awaits_ready && dialect.ready.as_ref().is_some_and(fits) {
            (self.echo, self.boot) = (None, Boot::Over);
            self.lines.clear();
            self.heard.push_back(Heard::Ready(after_noise(&line).to_owned()));
        } else if dialect.banner.as_ref().is_some_and(fits) {
            (self.echo, self.boot) = (None, Boot::AfterRequest);
            self.lines.clear();
            self.heard.push_back(Heard::Banner);
        } else if !dialect.ignore.iter().any(|pattern| pattern.is_match(&line)) {
            self.add_line(&line);
        }
    }

    fn frame_as_hex(&mut self) -> String {
        let frame = self.screen.line();
        let mut text = super::dialect::spaced_hex(frame);
        if let Some(echo) = self.echo.take_if(|echo| text.starts_with(&**echo)) {
            text = text[echo.len()..].trim_start().to_owned();
        }
        if frame.len() > MAX_LINE_BYTES {
            text.push(NOISE);
        }
        text
    }

    fn add_line(&mut self, line: &str) {
        if !self.lines.is_empty() {
            self.lines.push('\n');
        }
        self.lines.push_str(line);
        if self.lines.len() > MAX_LINE_BYTES {
            self.lines.push(NOISE);
        } else if !matches!(self.dialect.ending, Ending::Line) {
            return;
        }
        self.end_reply();
    }

    fn end_reply(&mut self) {
        self.heard.push_back(Heard::Reply(std::mem::take(&mut self.lines)));
    }
}

#[cfg(test)]
mod tests;
