//! Waits for the text that a dialogue expects.

use std::time::Duration;

use regex::Regex;
use tokio::time::Instant;

use super::Board;
use crate::serial::config::DialogueStep;
use crate::serial::framer::{Event, OUTPUT_GAP};
use crate::serial::protocol::fits_past_noise;
use crate::target::{Fault, FaultKind};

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

impl Board {
    /// Waits for the text of the `expect` at `index`. Returns the index of the one that was met.
    pub(super) async fn expect(
        &mut self,
        steps: &[DialogueStep],
        index: usize,
        progress: &mut Progress,
    ) -> Result<usize, Fault> {
        let pattern_at = |index: usize| match &steps[index] {
            DialogueStep::Expect(pattern) => Some(pattern),
            _ => None,
        };
        let Some(pattern) = pattern_at(index) else { return Ok(index) };
        let start = Instant::now();
        let deadline = start + self.shared.reset_timeout;
        loop {
            if self.has_matched(pattern, progress) {
                return Ok(index);
            }
            let may_jump = progress.may_jump && progress.jumps < MAX_JUMPS;
            let stuck_at = self.connection.read_at.max(start) + STUCK_AFTER;
            if may_jump && Instant::now() >= stuck_at {
                let mut others = (index + 1..steps.len()).chain(0..index);
                if let Some(other) =
                    others.find(|&other| pattern_at(other).is_some_and(|it| self.has_matched(it, progress)))
                {
                    progress.jumps += 1;
                    return Ok(other);
                }
            }
            let until = if may_jump && Instant::now() < stuck_at { deadline.min(stuck_at) } else { deadline };
            if !self.advance_through_boot(until).await? && until == deadline {
                let (address, limit) =
                    (&self.connection.address, humantime::format_duration(self.shared.reset_timeout));
                let message = format!(
                    "nothing that fits '{pattern:.80}' came from {address} within {limit}; check that `expect`, \
                     the step before it, `baud` and `line_end`, or raise `reset_timeout`"
                );
                return Err(self.with_received_tail(Fault::new(FaultKind::Timeout, message)));
            }
        }
    }

    /// Whether text that fits `pattern` has come. The lines before that text are skipped.
    fn has_matched(&mut self, pattern: &Regex, progress: &mut Progress) -> bool {
        while let Some(event) = self.connection.framer.events.pop_front() {
            let line = event.text();
            let rest = progress.used.map_or(line, |used| line.get(used..).unwrap_or_default());
            if pattern.is_match(rest) || (progress.used.is_none() && fits_past_noise(Some(pattern), line)) {
                (progress.line, progress.used) = (line.to_owned(), None);
                self.note_ready_line(line, progress);
                return true;
            }
            self.skip_line(event, progress);
        }
        let line = self.connection.framer.unfinished_line();
        let (line, used) = (line.trim_start(), progress.used.unwrap_or(0));
        let rest = line.get(used..).unwrap_or_default();
        let is_echo = self.connection.framer.expected_echo().is_some_and(|echo| echo.may_be(line));
        let found = pattern.find(rest).or_else(|| pattern.find(rest.trim_end()));
        let Some(found) = found.filter(|_| !rest.is_empty() && !is_echo) else { return false };
        (progress.line, progress.used) = (line.to_owned(), Some(used + found.end()));
        true
    }

    /// Skips a line, unless it is the rest of one that an `expect` has fitted.
    fn skip_line(&mut self, event: Event, progress: &mut Progress) {
        let is_named =
            self.note_ready_line(event.text(), progress) || self.config.protocol.ignore.fits(event.text());
        if progress.used.take().is_some() {
            event.text().clone_into(&mut progress.line);
        } else if !is_named {
            self.skip(&event);
        }
    }

    fn note_ready_line(&self, line: &str, progress: &mut Progress) -> bool {
        let is_ready = fits_past_noise(self.config.protocol.ready.as_ref(), line);
        if is_ready {
            progress.ready_line = Some(line.to_owned());
        }
        is_ready
    }

    /// Waits for the end of the line that the last `expect` fitted, so that the rest of it is not taken for a
    /// reply.
    pub(super) async fn finish_line(&mut self, progress: &mut Progress) -> Result<(), Fault> {
        let deadline = Instant::now() + self.shared.step_timeout;
        while progress.used.is_some() {
            if let Some(event) = self.connection.framer.events.pop_front() {
                self.skip_line(event, progress);
            } else if self.shows_prompt() {
                (progress.line, progress.used) = (String::new(), None);
            } else if !self.connection.advance_until(deadline.min(Instant::now() + OUTPUT_GAP)).await? {
                self.connection.framer.clear_line();
                progress.used = None;
            }
        }
        Ok(())
    }

    pub(super) fn shows_prompt(&self) -> bool {
        let line = self.connection.framer.unfinished_line();
        self.config.protocol.prompt().is_some_and(|prompt| prompt.find_at_end(&line).is_some())
    }

    /// Skips all text so far, so that the next `expect` sees only what follows the next request or restart.
    pub(super) fn skip_earlier_text(&mut self, progress: &mut Progress) {
        while let Some(event) = self.connection.framer.events.pop_front() {
            self.skip_line(event, progress);
        }
        if progress.used.take().is_some() {
            self.connection.framer.clear_line();
        }
        self.connection.framer.skip_all();
    }

    /// Waits for more bytes, and reopens the port if it goes away: a board with USB on its own chip drops the
    /// port while it boots. False if `deadline` came first.
    pub(super) async fn advance_through_boot(&mut self, deadline: Instant) -> Result<bool, Fault> {
        match self.connection.advance_until(deadline).await {
            Err(fault) if fault.kind != FaultKind::Fatal => {
                self.connection.reopen_after_pause(self.shared.reset_timeout).await.map(|()| true)
            }
            advanced => advanced,
        }
    }
}
