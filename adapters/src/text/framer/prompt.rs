//! Finds the prompt, and the output that shares a line with it.

use std::mem::{replace, take};

use super::lines::LineStart;
use super::{Boot, Framer, Skipped};
use crate::text::terminal::after_noise;

/// A longer line is not checked for the prompt. The check runs after every byte, and so takes quadratic time.
const LONGEST_PROMPT_LINE: usize = 256;

impl Framer {
    /// Consumes the unfinished line if all of it is the prompt.
    pub(super) fn seek_prompt(&mut self) {
        let Some(prompt) = self.protocol.prompt() else { return };
        if self.is_in_dialogue || self.terminal.line().len() > LONGEST_PROMPT_LINE {
            return;
        }
        let line = String::from_utf8_lossy(self.terminal.line());
        if prompt.is(after_noise(&line)) {
            let line = self.unfinished_line();
            let start = line.len() - after_noise(&line).len();
            if start > 0 || !self.holds_prompt(&line) {
                self.take_prompt(start);
            }
        } else if let Some(LineStart::Withheld(start) | LineStart::Possible(start)) = &self.line_start
            && prompt.is(&format!("{start}{line}"))
        {
            // A log line broke into the prompt.
            self.line_start = None;
            self.terminal.take_line();
            self.watch_prompt(&self.usual_prompt.clone());
            self.end_at_prompt();
        }
    }

    /// Where the prompt begins if the unfinished line ends in it, as after output without a line end.
    pub(super) fn prompt_after_text(&self) -> Option<usize> {
        let prompt = self.protocol.prompt().filter(|_| !self.is_in_dialogue && self.is_in_line())?;
        let line = self.unfinished_line();
        let is_echo = self.echo.as_ref().is_some_and(|echo| echo.may_be(&line));
        prompt.find_at_end(&line).filter(|_| !is_echo)
    }

    /// Consumes the unfinished line, which is output up to `start` and the prompt from there on.
    pub(super) fn take_prompt(&mut self, start: usize) {
        let line = self.unfinished_line();
        self.terminal.take_line();
        self.codes.held = None;
        let overwritten = self.terminal.take_overwritten();
        if self.echo.is_none() {
            self.check_overwritten(&overwritten, &line);
        }
        let (text, prompt) = line.split_at(start);
        let (swallowed, prompt) = self.split_prompt(prompt.trim_start());
        let text = format!("{text}{swallowed}");
        if !text.trim().is_empty() {
            self.take_line(&text);
        }
        self.flush_line_start();
        if text.is_empty() && prompt.ends_with(char::is_alphanumeric) {
            self.add_code(prompt);
        }
        self.watch_prompt(prompt);
        self.end_at_prompt();
        self.line_start = Some(LineStart::Prompt(prompt.into()));
    }

    pub(super) fn end_at_prompt(&mut self) {
        // Shells draw their prompt anew after a log line.
        let is_redrawn = take(&mut self.has_ignored) && self.is_answered && self.lines.is_empty();
        if replace(&mut self.boot, Boot::Over) == Boot::BeforeRequest {
            self.skip_lines();
        } else if !is_redrawn {
            self.complete_reply();
        }
    }

    /// Splits `text` into output and the prompt after it, because a pattern such as `.* # ` fits both
    /// together.
    fn split_prompt<'a>(&mut self, text: &'a str) -> (&'a str, &'a str) {
        if self.is_in_reset || self.usual_prompt.is_empty() || self.usual_prompt.ends_with(text) {
            text.clone_into(&mut self.usual_prompt);
            return ("", text);
        }
        let protocol = self.protocol.clone();
        let fits_a_rule = |output: &str| protocol.rules.fits_further_rule(output, &[]);
        let doubtful = match text.strip_suffix(&self.usual_prompt) {
            Some(output) if fits_a_rule(output) => return text.split_at(output.len()),
            Some(output) => Some(output),
            // The prompt has changed, so nothing shows where it begins.
            None => text.char_indices().map(|(index, _)| text.split_at(index)).find_map(|(output, rest)| {
                let is_possible = protocol.prompt().is_some_and(|prompt| prompt.is(rest));
                (is_possible && !self.usual_prompt.starts_with(output) && fits_a_rule(output))
                    .then_some(output)
            }),
        };
        self.skip(Skipped::InPrompt, doubtful.unwrap_or_default().trim());
        ("", text)
    }
}
