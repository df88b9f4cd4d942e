//! What a finished line is: the echo, a log line, a sign of a boot, or part of a reply.

use std::mem::take;

use super::{Boot, Event, Framer, Skipped};
use crate::text::echo::Fit;
use crate::text::protocol::{Ending, fits_past_noise};
use crate::text::terminal::after_noise;

/// The start of a line that was interrupted, and that the next line may continue.
pub(super) enum LineStart {
    /// An ignored log line interrupted this text, which is in no reply yet.
    Withheld(String),
    /// What looks like a log line followed this text, and the whole line has been handled as it stood.
    Possible(String),
    /// This text was taken for the prompt, but may be the start of a line of output.
    Prompt(String),
}

impl Framer {
    pub(super) fn end_line(&mut self) {
        let line = self.terminal.take_line();
        if !self.takes_code(&line) {
            self.take_line(&line);
        }
    }

    pub(super) fn take_line(&mut self, line: &str) {
        let overwritten = self.terminal.take_overwritten();
        if self.takes_echo(line) {
            return;
        }
        self.check_overwritten(&overwritten, line);
        if self.is_in_dialogue {
            return self.classify_line(line.trim());
        }
        let log = self.protocol.ignore.find_log(line.trim_start());
        let is_log = log.is_some_and(|(start, _)| start == 0);
        let joined = self.join_to_line_start(line, is_log, log.is_some());
        match joined {
            Some(joined) => self.split_off_log(&joined),
            None if log.is_some() && !is_log => self.split_off_log(line),
            None => self.classify_line(line.trim()),
        }
    }

    /// Reports earlier states of a line that fit a rule which its final state does not.
    pub(super) fn check_overwritten(&mut self, states: &[String], line: &str) {
        let protocol = &self.protocol;
        let matters = |state: &&String| {
            !protocol.ignore.fits(state.trim()) && protocol.rules.fits_further_rule(state, &[line])
        };
        if let Some(state) = states.iter().find(matters) {
            self.skip(if self.is_in_reset { Skipped::InReset } else { Skipped::Overwritten }, state.trim());
        }
    }

    /// Adds the interrupted start of a line to the reply, because no line will continue it.
    pub(super) fn flush_line_start(&mut self) {
        match self.line_start.take_if(|start| !matches!(start, LineStart::Prompt(_))) {
            Some(LineStart::Withheld(start)) => self.classify_line(start.trim()),
            Some(LineStart::Possible(start)) if self.protocol.rules.fits_further_rule(&start, &[]) => {
                self.add_line(start.trim())
            }
            _ => {}
        }
    }

    /// Consumes `line` if it belongs to the echo. A log line that interrupted the echo is handled as a line
    /// of its own.
    fn takes_echo(&mut self, line: &str) -> bool {
        let Some(echo) = &mut self.echo else { return false };
        let had_begun = echo.has_begun();
        let (mut fit, mut log) = (echo.take(line), "");
        if matches!(fit, Fit::Not)
            && echo.is_required
            && let Some((start, _)) = self.protocol.ignore.find_log(line)
        {
            (fit, log) = (echo.take(&line[..start]), line[start..].trim());
        }
        if matches!(fit, Fit::Not) {
            return false;
        }
        self.flush_line_start();
        if !had_begun && !self.lines.is_empty() {
            self.events.push_back(Event::BeforeEcho(take(&mut self.lines)));
        }
        (self.line_start, self.boot, self.is_echo_overdue) = (None, Boot::Over, false);
        if let Fit::End { before } = fit {
            (self.echo, self.has_echoed) = (None, true);
            self.skip(if self.is_in_reset { Skipped::InReset } else { Skipped::BeforeEcho }, before.trim());
        }
        if !log.is_empty() {
            self.classify_line(log);
        }
        true
    }

    /// Joins `line` to the interrupted start before it, if that start was withheld or the joined line fits a
    /// further rule.
    fn join_to_line_start(&mut self, line: &str, is_log: bool, holds_log: bool) -> Option<String> {
        let rules = &self.protocol.rules;
        // A second log line may come before the first line goes on.
        match self.line_start.take_if(|start| !is_log || matches!(start, LineStart::Prompt(_)))? {
            LineStart::Withheld(start) => Some(start + line),
            LineStart::Possible(start) => {
                let joined = start + line;
                (rules.fits_further_rule(&joined, &[line]) || (holds_log && rules.has_rules()))
                    .then_some(joined)
            }
            LineStart::Prompt(prompt) => Some(format!("{prompt}{line}"))
                .filter(|joined| rules.fits_further_rule(joined, &[line, &prompt])),
        }
    }

    /// Handles a line that a log line may have interrupted.
    fn split_off_log(&mut self, line: &str) {
        let protocol = self.protocol.clone();
        let found = protocol.ignore.find_log(line).filter(|(start, _)| !line[..*start].trim().is_empty());
        let Some((start, has_time_stamp)) = found else { return self.classify_line(line.trim()) };
        let (line_start, log) = (&line[..start], line[start..].trim());
        if has_time_stamp && protocol.ignore.fits(log) && !protocol.ignore.fits(line.trim()) {
            self.classify_line(log);
            self.line_start = Some(LineStart::Withheld(line_start.into()));
            return;
        }
        self.classify_line(line.trim());
        let is_ignored = protocol.ignore.fits(line.trim());
        let takes_more_lines = !matches!(protocol.ending, Ending::Line);
        if has_time_stamp && !is_ignored && takes_more_lines && protocol.rules.fits_further_rule(log, &[line])
        {
            self.add_line(log);
        }
        if takes_more_lines || (is_ignored && has_time_stamp) {
            self.line_start = Some(LineStart::Possible(line_start.into()));
        }
    }

    /// Decides whether a whole line is the ready line, the banner, ignored, or part of the reply.
    pub(super) fn classify_line(&mut self, line: &str) {
        if self.is_in_reset && self.protocol.rules.needs(line) {
            self.to_remember.push_back(line.into());
            self.to_remember.drain(..self.to_remember.len().saturating_sub(super::MAX_SKIPPED));
        }
        let is_expected_boot = self.watch_line(line);
        if !is_expected_boot {
            self.compare_with_boots(line);
        }
        let protocol = &self.protocol;
        if self.is_in_dialogue {
            self.events.extend((!line.is_empty()).then(|| Event::Line(line.into())));
        } else if line.is_empty() && !protocol.empty_line_is_reply {
            // Blank lines say nothing.
        } else if self.awaits_ready && fits_past_noise(protocol.ready.as_ref(), line) {
            (self.echo, self.is_echo_overdue, self.is_answered) = (None, false, false);
            self.boot = Boot::Over;
            self.skip_lines();
            self.events.push_back(Event::Ready(after_noise(line).to_owned()));
        } else if !is_expected_boot && fits_past_noise(protocol.banner.as_ref(), line) {
            (self.echo, self.is_echo_overdue, self.is_answered) = (None, false, false);
            self.boot = Boot::AfterRequest;
            self.events.push_back(Event::Banner { before: take(&mut self.lines) });
            if self.protocol.rules.has_rules() {
                self.skip(Skipped::InReset, line);
            }
        } else if protocol.ignore.fits(line) {
            self.has_ignored = true;
            self.skip(Skipped::Ignored, line);
        } else {
            self.add_line(line);
        }
    }

    fn compare_with_boots(&mut self, line: &str) {
        let protocol = &self.protocol;
        if protocol.banner.is_none() || protocol.is_binary || line.is_empty() {
            // Nothing is taken for a boot.
        } else if fits_past_noise(protocol.banner.as_ref(), line) {
            self.boot_lines.note_banner();
        } else if self.is_in_reset {
            self.boot_lines.add(line, || protocol.ignore.fits(line) || protocol.rules.explains(line));
        } else {
            self.boot_lines.note_line(line);
        }
    }

    pub(super) fn skip_lines(&mut self) {
        let lines = take(&mut self.lines);
        self.skip(Skipped::InReset, &lines);
    }
}
