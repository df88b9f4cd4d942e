//! Plays the actions of a reset, and skips the text between them.
//!
//! A dialogue is written for a board at its prompt. A board that is booting or logged out stops instead at
//! text that another `expect` step fits. The dialogue then jumps to that step and runs to its end, and is
//! played once more from the top.

use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::Instant;

use super::action::{Action, Expect, Flow, Player, begins_with_restart, play};
use super::expect::{MAX_JUMPS, Progress};
use super::handshake::Handshake;
use super::restart::Restart;
use super::session::{LineState, Session};
use crate::target::{Fault, FaultKind};
use crate::text::framer::Event;
use crate::text::protocol::Request;

pub(super) struct Dialogue<'a> {
    pub(super) session: &'a mut Session,
    pub(super) progress: Progress,
}

impl<'a> Dialogue<'a> {
    pub(super) fn new(session: &'a mut Session) -> Self {
        Self { session, progress: Progress::default() }
    }

    /// An upper bound on the time that `steps` take, with all their jumps and repeats.
    pub(super) fn longest(session: &Session, steps: &[Action]) -> Duration {
        let each = 2 * (session.shared.reset_timeout + session.shared.step_timeout);
        steps.iter().map(|step| each + session.own_time(step)).sum::<Duration>() * (MAX_JUMPS + 3)
    }

    pub(super) async fn hard_reset(mut self, steps: &[Action]) -> Result<(), Fault> {
        self.open_for(steps).await?;
        self.play_from_top(steps, false).await?;
        self.session.connection.framer.end_dialogue();
        Ok(())
    }

    /// Resets a board in this `state` by `steps`, and then by any `request`.
    pub(super) async fn reset(
        mut self,
        steps: &[Action],
        request: Option<&Request>,
        state: LineState,
        handshake: &mut Handshake,
    ) -> Result<Output, Fault> {
        let protocol = self.session.config.protocol.clone();
        self.open_for(steps).await?;
        let is_unsure = state != LineState::Synchronised && !begins_with_restart(steps);
        if is_unsure && state == LineState::Booting {
            self.follow_boot(steps, request).await?;
        }
        self.play_from_top(steps, is_unsure && state != LineState::Booting).await?;
        if self.progress.jumps > 0 {
            self.send_and_skip_reply(request).await?;
            self.play_from_top(steps, false).await?;
        }
        if let Some(ready) = &protocol.ready
            && request.is_none()
            && self.progress.ready_line.is_none()
        {
            self.await_text(&[Action::Expect(Expect { pattern: ready.clone(), unless: None })], 0).await?;
        }
        self.finish_line().await?;
        let Self { session, progress } = self;
        session.connection.framer.end_dialogue();

        let ends_silently = matches!(steps.last(), Some(Action::Send { .. })) && protocol.ready.is_none();
        let output = match request {
            Some(request) => {
                session.connection.skip_all();
                session.connection.framer.awaits_ready =
                    protocol.ready.is_some() && progress.ready_line.is_none();
                handshake.request_reset(session, request).await?
            }
            None if ends_silently => Output::parse(""),
            None => {
                await_prompt(session, matches!(steps.last(), Some(Action::Restart(_)))).await?;
                session
                    .shared
                    .rules
                    .output_of_ready_line(progress.ready_line.as_ref().unwrap_or(&progress.line))
            }
        };
        let quiet = match state {
            LineState::Synchronised | LineState::Booting => protocol.silence().unwrap_or_default(),
            LineState::ReplyPending if steps.len() == 1 => session.pending_reply_time,
            _ => session.quiet_time(),
        };
        session.skip_until_quiet(quiet).await?;
        Ok(output)
    }

    async fn open_for(&mut self, steps: &[Action]) -> Result<(), Fault> {
        if let Some(Action::Restart(restart)) = steps.first() {
            self.session.open_for(restart).await;
            return Ok(());
        }
        self.session.connection.open(self.session.shared.reset_timeout).await
    }

    /// Plays the dialogue from its first `expect`, for a board that is already booting. This way nothing is
    /// sent that could interrupt the boot.
    async fn follow_boot(&mut self, steps: &[Action], request: Option<&Request>) -> Result<(), Fault> {
        let Some(first) = steps.iter().position(|step| matches!(step, Action::Expect(_))) else {
            return self.session.skip_until_quiet(self.session.shared.step_timeout).await;
        };
        self.session.connection.framer.begin_dialogue();
        self.progress = Progress { may_jump: true, ..Progress::default() };
        match play(self, steps, first).await {
            Ok(_) => self.send_and_skip_reply(request).await,
            // The boot may have ended at the prompt, where the dialogue begins.
            Err(fault) if fault.kind == FaultKind::Timeout => Ok(()),
            Err(fault) => Err(fault),
        }
    }

    async fn play_from_top(&mut self, steps: &[Action], may_jump: bool) -> Result<(), Fault> {
        let connection = &mut self.session.connection;
        connection.framer.end_dialogue();
        // If the first step is an `expect`, the text that has already come may be what it waits for.
        if !matches!(steps.first(), Some(Action::Expect(_))) {
            connection.skip_all();
        }
        connection.framer.begin_dialogue();
        self.progress = Progress { may_jump, ..Progress::default() };
        play(self, steps, 0).await.map(drop)
    }

    async fn send_and_skip_reply(&mut self, request: Option<&Request>) -> Result<(), Fault> {
        let Some(request) = request else { return Ok(()) };
        self.send(request, true).await.map(drop)
    }
}

impl Player for Dialogue<'_> {
    /// To await the reply is to wait for it to begin, and then for the prompt or a pause.
    async fn send(&mut self, request: &Request, awaits_reply: bool) -> Result<Flow, Fault> {
        self.skip_earlier_text();
        let session = &mut *self.session;
        session.send(request).await?;
        let deadline = Instant::now() + session.shared.step_timeout;
        let mut until = deadline;
        while awaits_reply && session.advance_through_boot(until).await? && !session.shows_prompt() {
            if !session.connection.framer.events.is_empty() || session.connection.framer.is_in_line() {
                until = deadline.min(Instant::now() + session.quiet_time());
            }
        }
        Ok(Flow::Next)
    }

    async fn restart(&mut self, restart: &Restart) -> Result<Flow, Fault> {
        self.skip_earlier_text();
        self.session.restart(restart).await?;
        self.progress.may_jump = false;
        Ok(Flow::Next)
    }

    async fn wait(&mut self, time: Duration) -> Result<Flow, Fault> {
        let deadline = Instant::now() + time;
        while self.session.advance_through_boot(deadline).await? {}
        Ok(Flow::Next)
    }

    async fn expect(&mut self, _: &Expect, actions: &[Action], index: usize) -> Result<Flow, Fault> {
        self.await_text(actions, index).await.map(Flow::After)
    }
}

/// Skips all text up to the prompt, if the spec has one. A missing prompt is a fault only after a restart.
async fn await_prompt(session: &mut Session, follows_restart: bool) -> Result<(), Fault> {
    if session.config.protocol.prompt().is_none() {
        return Ok(());
    }
    let limit = if follows_restart { session.shared.reset_timeout } else { session.shared.step_timeout };
    let deadline = Instant::now() + limit;
    while let Some(event) = session.connection.listen_until(deadline).await? {
        session.skip(&event);
        if matches!(event, Event::Reply(_)) {
            return Ok(());
        }
    }
    if follows_restart { Err(session.no_answer_fault()) } else { Ok(()) }
}
