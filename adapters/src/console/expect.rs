//! Waits for the text that the dialogue of a reset expects.

use std::time::Duration;

use regex::Regex;
use tokio::time::Instant;

use super::action::Action;
use super::dialogue::Dialogue;
use crate::target::{Fault, FaultKind};
use crate::text::framer::{Event, OUTPUT_GAP, Skipped};
use crate::text::protocol::fits_past_noise;

/// A board that shows the text of another `expect` and then stays quiet this long is waiting for input there.
const STUCK_AFTER: Duration = Duration::from_millis(600);
/// Enough jumps between the steps of a dialogue to get past two failed logins.
pub(super) const MAX_JUMPS: u32 = 6;

/// How far a dialogue has come.
#[derive(Default)]
pub(super) struct Progress {
    /// The line that the latest `expect` fitted.
    pub(super) line: String,
    /// If the latest `expect` fitted the unfinished line: the length of that line up to the end of the match.
    pub(super) used: Option<usize>,
    pub(super) ready_line: Option<String>,
    /// Whether the board may be at any step of the dialogue, so that any `expect` may fit next.
    pub(super) may_jump: bool,
    pub(super) jumps: u32,
}

impl Dialogue<'_> {
    /// Waits for the text of the `expect` at `index`. Returns the index of the one that was met.
    pub(super) async fn await_text(&mut self, steps: &[Action], index: usize) -> Result<usize, Fault> {
        let pattern_at = |index: usize| match &steps[index] {
            Action::Expect(expect) => Some(&expect.pattern),
            _ => None,
        };
        let Some(pattern) = pattern_at(index) else { return Ok(index) };
        let start = Instant::now();
        let deadline = start + self.session.shared.reset_timeout;
        loop {
            if self.has_matched(pattern) {
                return Ok(index);
            }
            let may_jump = self.progress.may_jump && self.progress.jumps < MAX_JUMPS;
            let stuck_at = self.session.connection.read_at.max(start) + STUCK_AFTER;
            if may_jump && Instant::now() >= stuck_at {
                let mut others = (index + 1..steps.len()).chain(0..index);
                if let Some(other) =
                    others.find(|&other| pattern_at(other).is_some_and(|it| self.has_matched(it)))
                {
                    self.progress.jumps += 1;
                    return Ok(other);
                }
            }
            let until = if may_jump && Instant::now() < stuck_at { deadline.min(stuck_at) } else { deadline };
            if !self.session.advance_through_boot(until).await? && until == deadline {
                let (address, limit) = (
                    &self.session.connection.endpoint,
                    humantime::format_duration(self.session.shared.reset_timeout),
                );
                let baud = self.session.baud_key();
                let message = format!(
                    "nothing that fits '{pattern:.80}' came from {address} within {limit}; check that `expect`, \
                     the step before it{baud} and `line_end`, or raise `reset_timeout`"
                );
                return Err(self.session.with_received_tail(Fault::new(FaultKind::Timeout, message)));
            }
        }
    }

    /// Whether text that fits `pattern` has come. The lines before that text are skipped.
    fn has_matched(&mut self, pattern: &Regex) -> bool {
        while let Some(event) = self.session.connection.framer.events.pop_front() {
            let line = event.text();
            let rest = self.progress.used.map_or(line, |used| line.get(used..).unwrap_or_default());
            if pattern.is_match(rest)
                || (self.progress.used.is_none() && fits_past_noise(Some(pattern), line))
            {
                (self.progress.line, self.progress.used) = (line.to_owned(), None);
                self.note_ready_line(line);
                return true;
            }
            self.skip_line(event);
        }
        let line = self.session.connection.framer.unfinished_line();
        let (line, used) = (line.trim_start(), self.progress.used.unwrap_or(0));
        let rest = line.get(used..).unwrap_or_default();
        let is_echo = self.session.connection.framer.expected_echo().is_some_and(|echo| echo.may_be(line));
        let found = pattern.find(rest).or_else(|| pattern.find(rest.trim_end()));
        let Some(found) = found.filter(|_| !rest.is_empty() && !is_echo) else { return false };
        (self.progress.line, self.progress.used) = (line.to_owned(), Some(used + found.end()));
        true
    }

    /// Skips a line, unless it is the rest of one that an `expect` has fitted.
    fn skip_line(&mut self, event: Event) {
        let is_ready = self.note_ready_line(event.text());
        if self.progress.used.take().is_some() {
            event.text().clone_into(&mut self.progress.line);
        } else if !is_ready && self.session.config.protocol.ignore.fits(event.text()) {
            self.session.connection.framer.skip(Skipped::Ignored, event.text());
        } else if !is_ready {
            self.session.skip(&event);
        }
    }

    fn note_ready_line(&mut self, line: &str) -> bool {
        let is_ready = fits_past_noise(self.session.config.protocol.ready.as_ref(), line);
        if is_ready {
            self.progress.ready_line = Some(line.to_owned());
        }
        is_ready
    }

    /// Waits for the end of the line that the last `expect` fitted, so that the rest of it is not taken for a
    /// reply.
    pub(super) async fn finish_line(&mut self) -> Result<(), Fault> {
        let deadline = Instant::now() + self.session.shared.step_timeout;
        while self.progress.used.is_some() {
            if let Some(event) = self.session.connection.framer.events.pop_front() {
                self.skip_line(event);
            } else if self.session.shows_prompt() {
                (self.progress.line, self.progress.used) = (String::new(), None);
            } else if !self
                .session
                .connection
                .advance_until(deadline.min(Instant::now() + OUTPUT_GAP))
                .await?
            {
                self.session.connection.framer.clear_line();
                self.progress.used = None;
            }
        }
        Ok(())
    }

    /// Skips all text so far, so that the next `expect` sees only what follows the next request or restart.
    pub(super) fn skip_earlier_text(&mut self) {
        while let Some(event) = self.session.connection.framer.events.pop_front() {
            self.skip_line(event);
        }
        if self.progress.used.take().is_some() {
            self.session.connection.framer.clear_line();
        }
        self.session.connection.framer.skip_all();
    }
}
