//! Gathers all that a board says in one step, beside the reply itself.

use std::time::Duration;

use tokio::time::Instant;

use super::{Board, LineState};
use crate::lines::MAX_LINE_BYTES;
use crate::serial::framer::{Event, OUTPUT_GAP};
use crate::serial::pattern::append_line;
use crate::serial::terminal::NOISE;
use crate::target::{Fault, FaultKind};

/// Why the listening in a step ended, if not by a fault.
#[derive(PartialEq)]
pub(super) enum Outcome {
    Quiet,
    Rebooted,
}

impl Board {
    /// Adds to the step all that comes within `time`, and the rest of what has begun by then.
    pub(super) async fn settle(&mut self, time: Duration) -> Result<Outcome, Fault> {
        if time.is_zero() {
            return Ok(Outcome::Quiet);
        }
        let deadline = Instant::now() + time;
        while self.connection.advance_until(deadline).await? {
            if self.add_events()? == Outcome::Rebooted {
                return Ok(Outcome::Rebooted);
            }
        }
        // On a busy host, bytes that came before the deadline may not have been read yet.
        self.connection.read_available()?;
        self.finish_output(deadline + self.shared.step_timeout / 2).await
    }

    /// Adds the rest of an unfinished reply to the step, until it ends, the board pauses, or `deadline`
    /// comes.
    pub(super) async fn finish_output(&mut self, deadline: Instant) -> Result<Outcome, Fault> {
        loop {
            if self.add_events()? == Outcome::Rebooted {
                return Ok(Outcome::Rebooted);
            }
            let framer = &self.connection.framer;
            let pause = OUTPUT_GAP + framer.significant_pause().unwrap_or_default();
            let until = deadline.min(self.connection.read_at + pause);
            if !framer.is_in_reply() || !self.connection.advance_until(until).await? {
                break;
            }
        }
        self.flush_what_fits();
        self.add_events()
    }

    /// Adds to the step what the board said before it fell silent or went away.
    pub(super) fn take_last_text(&mut self) {
        self.connection.framer.flush_all();
        while let Some(event) = self.connection.framer.events.pop_front() {
            self.add_text(event.text());
        }
    }

    pub(super) fn add_events(&mut self) -> Result<Outcome, Fault> {
        while let Some(event) = self.connection.framer.events.pop_front() {
            if self.add_event(event)? == Outcome::Rebooted {
                return Ok(Outcome::Rebooted);
            }
        }
        Ok(Outcome::Quiet)
    }

    pub(super) fn add_event(&mut self, event: Event) -> Result<Outcome, Fault> {
        self.add_text(event.text());
        match event {
            Event::Banner { .. } => Ok(Outcome::Rebooted),
            Event::Garbled { message, .. } => {
                self.state = LineState::Unknown;
                Err(Fault::new(FaultKind::Garbled, message))
            }
            _ => Ok(Outcome::Quiet),
        }
    }

    pub(super) fn add_text(&mut self, text: &str) {
        if self.text.len() <= MAX_LINE_BYTES {
            append_line(&mut self.text, text);
            self.text.extend((self.text.len() > MAX_LINE_BYTES).then_some(NOISE));
        }
    }
}
