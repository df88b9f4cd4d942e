//! Final codes: prompts that are whole lines and say something, such as a modem's `OK` and `ERROR`.

use super::lines::LineStart;
use super::{Framer, Skipped};
use crate::text::pattern::append_line;

#[derive(Default)]
pub(crate) struct Codes {
    /// The start of the unfinished line that has fitted the prompt, while the line's end is awaited.
    pub(super) held: Option<String>,
    /// The last character of a prompt that had no line end, so that the next is not waited for.
    pub(super) open_end: Option<char>,
    latest: String,
    /// Whether a code has answered the latest request.
    pub(super) has_answered: bool,
    /// A further one, from a board that has no echo to show which request it answers.
    pub(crate) surplus: Option<String>,
    pub(crate) has_come: bool,
}

impl Framer {
    /// Holds `prompt` back if it may be a code, because more of its line may follow. Returns whether it did.
    pub(super) fn holds_prompt(&mut self, prompt: &str) -> bool {
        let may_be_code = prompt.ends_with(char::is_alphanumeric)
            || (!prompt.ends_with(' ') && self.protocol.rules.fits_further_rule(prompt, &[]));
        let holds = may_be_code && prompt.chars().last() != self.codes.open_end;
        if holds {
            self.codes.held = Some(prompt.into());
        }
        holds || self.codes.held.is_some()
    }

    /// Takes a held prompt that a pause has followed, and so has no line end.
    pub(super) fn release_prompt(&mut self) {
        let line = self.unfinished_line();
        if self.protocol.prompt().is_some_and(|prompt| prompt.is(&line)) {
            (self.codes.held, self.codes.open_end) = (None, line.chars().last());
            self.take_prompt(0);
        } else {
            self.end_line();
        }
    }

    /// Ends the reply with `line`, if that began with a held prompt. Returns whether it did.
    pub(super) fn takes_code(&mut self, line: &str) -> bool {
        if line.is_empty() && matches!(self.line_start, Some(LineStart::Prompt(_))) {
            self.codes.open_end = None;
        }
        let Some(held) = self.codes.held.take() else { return false };
        let is_echo = self.echo.as_ref().is_some_and(|echo| echo.is_whole_in(line));
        let Some(rest) = line.strip_prefix(&held).filter(|_| !is_echo) else { return false };
        let (protocol, line) = (self.protocol.clone(), line.trim());
        self.terminal.take_overwritten();
        self.flush_line_start();
        self.line_start = None;
        if rest.trim().is_empty() || protocol.prompt().is_some_and(|prompt| prompt.is(line)) {
            self.add_code(line);
        } else {
            // More than the prompt is on the line, as in `ok T=20`.
            self.classify_line(rest.trim());
            if protocol.rules.fits_further_rule(line, &[rest]) {
                self.add_line(line);
            }
        }
        self.watch_prompt(line);
        self.end_at_prompt();
        true
    }

    /// Adds `code` to the reply if it gives a proposition. It is no fault if it does not.
    pub(super) fn add_code(&mut self, code: &str) {
        self.codes.has_come = true;
        let is_same = self.codes.latest == code;
        code.clone_into(&mut self.codes.latest);
        let is_answer = self.pending_echo().is_none();
        let is_second = std::mem::replace(&mut self.codes.has_answered, is_answer);
        if is_second && !self.has_echoed {
            self.codes.surplus = Some(code.into());
        }
        // The echo keeps such a board's replies apart, so a repeated code does no harm.
        let is_unasked = is_second || !is_answer;
        let is_repeat = self.has_echoed && is_unasked && is_same && self.lines.is_empty();
        if is_repeat || self.awaits_ready || !self.protocol.gives_proposition(code) {
            return;
        }
        if self.protocol.ignore.fits(code) {
            return self.skip(Skipped::Ignored, code);
        }
        append_line(&mut self.lines, code);
    }
}
