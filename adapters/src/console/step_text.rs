//! Gathers all that a board says in one step, beside the reply itself.

use std::sync::Arc;
use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::Instant;

use super::action::Input;
use super::late::{note_surplus_reply, report_unsolicited};
use super::session::{LineState, Session};
use super::step::Step;
use crate::lines::MAX_LINE_BYTES;
use crate::target::{Fault, FaultKind};
use crate::text::framer::{Event, OUTPUT_GAP};
use crate::text::pattern::append_line;
use crate::text::terminal::NOISE;

/// Why the listening in a step ended, if not by a fault.
#[derive(PartialEq)]
pub(super) enum Outcome {
    Quiet,
    Rebooted,
}

impl Step {
    /// Begins a step with `input`. Text that has come since the last step belongs to this one if the input
    /// listens or the board has rebooted. Otherwise it is a fault.
    pub(super) fn take_text_ahead_of(
        &mut self,
        session: &mut Session,
        input: &Arc<Input>,
    ) -> Result<Outcome, Fault> {
        session.connection.framer.flush();
        let events = &session.connection.framer.events;
        let is_taken = events.iter().any(|event| matches!(event, Event::Banner { .. })) || input.listens();
        let mut fault = None;
        while !is_taken && let Some(event) = session.connection.framer.events.pop_front() {
            // A prompt alone is no fault, because shells redraw it for many reasons.
            if event.text().is_empty() && session.config.protocol.prompt().is_some() {
                note_surplus_reply(session, self);
            } else {
                let unasked = report_unsolicited(session, self, event.text());
                fault.get_or_insert(unasked);
            }
        }
        self.text.clear();
        (self.input, self.request, self.slowest_reply) = (Some(input.clone()), None, Duration::ZERO);
        fault.map_or_else(|| self.add_events(session), Err)
    }

    /// What comes while the board settles after a reset belongs to the trace's first output.
    pub(super) async fn settle_after_reset(
        &mut self,
        session: &mut Session,
        output: Output,
    ) -> Result<Output, Fault> {
        self.text.clear();
        (self.input, self.request, self.replied_at) = (None, None, Some(Instant::now()));
        let shared = session.shared.clone();
        if shared.settle.is_zero() {
            return Ok(output);
        }
        let state = std::mem::replace(&mut session.state, LineState::Unknown);
        let outcome = self.settle(session, shared.settle).await;
        let text = std::mem::take(&mut self.text);
        if outcome.as_ref().is_ok_and(|outcome| *outcome == Outcome::Quiet) {
            session.state = state;
            if !text.is_empty() {
                session.skipped_log.line("after reset", text.as_bytes());
            }
            let logged = shared.propositions_in(&session.connection.take_logged(false));
            return Ok(Output::from_names([
                output.text(),
                shared.propositions_in(&text).text(),
                logged.text(),
            ]));
        }
        session.unattributed.in_reset(shared.propositions_in(&text), &text);
        outcome?;
        let message =
            "the board booted after its reset had ended; make `ready` fit the last line of the boot";
        Err(Fault::new(FaultKind::Rebooted, message))
    }

    /// Adds to the step all that comes within `time`, and the rest of what has begun by then.
    pub(super) async fn settle(&mut self, session: &mut Session, time: Duration) -> Result<Outcome, Fault> {
        if time.is_zero() {
            return Ok(Outcome::Quiet);
        }
        let deadline = Instant::now() + time;
        while session.connection.advance_until(deadline).await? {
            if self.add_events(session)? == Outcome::Rebooted {
                return Ok(Outcome::Rebooted);
            }
        }
        // On a busy host, bytes that came before the deadline may not have been read yet.
        session.connection.read_available()?;
        self.finish_output(session, deadline + session.shared.step_timeout / 2).await
    }

    /// Adds the rest of an unfinished reply to the step, until it ends, the board pauses, or `deadline`
    /// comes.
    pub(super) async fn finish_output(
        &mut self,
        session: &mut Session,
        deadline: Instant,
    ) -> Result<Outcome, Fault> {
        loop {
            if self.add_events(session)? == Outcome::Rebooted {
                return Ok(Outcome::Rebooted);
            }
            let framer = &session.connection.framer;
            let pause = OUTPUT_GAP + framer.significant_pause().unwrap_or_default();
            let until = deadline.min(session.connection.read_at + pause);
            if !framer.is_in_reply() || !session.connection.advance_until(until).await? {
                break;
            }
        }
        session.flush_what_fits();
        self.add_events(session)
    }

    /// Adds to the step, which has ended in `answer`, what the `log` has brought meanwhile.
    pub(super) fn with_logged(
        &mut self,
        session: &mut Session,
        answer: Result<Output, Fault>,
    ) -> Result<Output, Fault> {
        if session.connection.log_line.is_none() {
            return answer;
        }
        // The next step meets a loss of the line, or a banner on it.
        let _ = session.connection.read_available_log();
        let logged = session.connection.take_logged(answer.as_ref().map_or(true, Output::is_final));
        let Ok(output) = answer else {
            append_line(&mut self.text, &logged);
            return answer;
        };
        if session.shared.rules.needs(&logged) {
            append_line(&mut self.text, &logged);
        }
        let all = Output::from_names([output.text(), session.shared.propositions_in(&logged).text()]);
        Ok(if output.is_final() { all.into_final() } else { all })
    }

    /// Adds to the step what the board said before it fell silent or went away.
    pub(super) fn take_last_text(&mut self, session: &mut Session) {
        session.connection.framer.flush_all();
        while let Some(event) = session.connection.framer.events.pop_front() {
            self.add_text(event.text());
        }
    }

    pub(super) fn add_events(&mut self, session: &mut Session) -> Result<Outcome, Fault> {
        while let Some(event) = session.connection.framer.events.pop_front() {
            if self.add_event(session, event)? == Outcome::Rebooted {
                return Ok(Outcome::Rebooted);
            }
        }
        Ok(Outcome::Quiet)
    }

    pub(super) fn add_event(&mut self, session: &mut Session, event: Event) -> Result<Outcome, Fault> {
        self.add_text(event.text());
        match event {
            Event::Banner { .. } => Ok(Outcome::Rebooted),
            Event::Garbled { message, .. } => {
                session.state = LineState::Unknown;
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
