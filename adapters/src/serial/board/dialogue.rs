//! Plays a dialogue: the requests, restarts and waits of a reset, and the text that it expects between them.
//!
//! A dialogue is written for a board at its prompt. A board that is booting or logged out stops instead at
//! text that another `expect` step fits. The dialogue then jumps to that step and runs to its end, and is
//! played once more from the top.

use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::Instant;

use super::expect::{MAX_JUMPS, Progress};
use super::{Board, LineState};
use crate::serial::config::{DialogueStep, begins_with_restart};
use crate::serial::framer::Event;
use crate::serial::protocol::Request;
use crate::target::{Fault, FaultKind};

impl Board {
    /// An upper bound on the time that `steps` take, with all their jumps and repeats.
    pub(super) fn longest_dialogue(&self, steps: &[DialogueStep]) -> Duration {
        let own = |step: &DialogueStep| match step {
            DialogueStep::Send { request, .. } => self.shared.settings.sending_time(request.bytes.len()),
            DialogueStep::Restart(restart) => restart.hold(),
            DialogueStep::Wait(time) => *time,
            DialogueStep::Expect(_) => Duration::ZERO,
        };
        let each = 2 * (self.shared.reset_timeout + self.shared.step_timeout);
        steps.iter().map(|step| each + own(step)).sum::<Duration>() * (MAX_JUMPS + 3)
    }

    pub(super) async fn play_hard_reset(&mut self, steps: &[DialogueStep]) -> Result<(), Fault> {
        self.open_for(steps).await?;
        self.play_from_top(steps, false).await?;
        self.connection.framer.end_dialogue();
        Ok(())
    }

    /// Resets a board in this `state` by `steps`, and then by any `request`.
    pub(super) async fn reset_by_dialogue(
        &mut self,
        steps: &[DialogueStep],
        request: Option<&Request>,
        state: LineState,
    ) -> Result<Output, Fault> {
        let protocol = self.config.protocol.clone();
        self.open_for(steps).await?;
        let is_unsure = state != LineState::Synchronised && !begins_with_restart(steps);
        if is_unsure && state == LineState::Booting {
            self.follow_boot(steps, request).await?;
        }
        let mut progress = self.play_from_top(steps, is_unsure && state != LineState::Booting).await?;
        if progress.jumps > 0 {
            self.send_and_skip_reply(request, &mut progress).await?;
            progress = self.play_from_top(steps, false).await?;
        }
        if let Some(ready) =
            protocol.ready.as_ref().filter(|_| request.is_none() && progress.ready_line.is_none())
        {
            self.expect(&[DialogueStep::Expect(ready.clone())], 0, &mut progress).await?;
        }
        self.finish_line(&mut progress).await?;
        self.connection.framer.end_dialogue();

        let ends_silently =
            matches!(steps.last(), Some(DialogueStep::Send { .. })) && protocol.ready.is_none();
        let output = match request {
            Some(request) => {
                self.connection.skip_all();
                self.connection.framer.awaits_ready =
                    protocol.ready.is_some() && progress.ready_line.is_none();
                self.request_reset(request).await?
            }
            None if ends_silently => Output::parse(""),
            None => {
                self.await_prompt(matches!(steps.last(), Some(DialogueStep::Restart(_)))).await?;
                self.shared.rules.output_of_ready_line(progress.ready_line.as_ref().unwrap_or(&progress.line))
            }
        };
        let quiet = match state {
            LineState::Synchronised | LineState::Booting => protocol.silence().unwrap_or_default(),
            LineState::ReplyPending if steps.len() == 1 => self.pending_reply_time(),
            _ => self.quiet_time(),
        };
        self.skip_until_quiet(quiet).await?;
        Ok(output)
    }

    async fn open_for(&mut self, steps: &[DialogueStep]) -> Result<(), Fault> {
        let limit = self.shared.reset_timeout;
        if begins_with_restart(steps) {
            self.open_if_there().await;
            return Ok(());
        }
        self.connection.open(limit).await
    }

    /// Plays the dialogue from its first `expect`, for a board that is already booting. This way nothing is
    /// sent that could interrupt the boot.
    async fn follow_boot(&mut self, steps: &[DialogueStep], request: Option<&Request>) -> Result<(), Fault> {
        let Some(first) = steps.iter().position(|step| matches!(step, DialogueStep::Expect(_))) else {
            return self.skip_until_quiet(self.shared.step_timeout).await;
        };
        self.connection.framer.begin_dialogue();
        let mut progress = Progress { may_jump: true, ..Progress::default() };
        match self.play(steps, first, &mut progress).await {
            Ok(()) => self.send_and_skip_reply(request, &mut progress).await,
            // The boot may have ended at the prompt, where the dialogue begins.
            Err(fault) if fault.kind == FaultKind::Timeout => Ok(()),
            Err(fault) => Err(fault),
        }
    }

    async fn play_from_top(&mut self, steps: &[DialogueStep], may_jump: bool) -> Result<Progress, Fault> {
        self.connection.framer.end_dialogue();
        // If the first step is an `expect`, the text that has already come may be what it waits for.
        if !matches!(steps.first(), Some(DialogueStep::Expect(_))) {
            self.connection.skip_all();
        }
        self.connection.framer.begin_dialogue();
        let mut progress = Progress { may_jump, ..Progress::default() };
        self.play(steps, 0, &mut progress).await?;
        Ok(progress)
    }

    async fn play(
        &mut self,
        steps: &[DialogueStep],
        mut index: usize,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        while let Some(step) = steps.get(index) {
            match step {
                DialogueStep::Send { request, expects_reply } => {
                    let is_read_next =
                        matches!(steps.get(index + 1), Some(DialogueStep::Expect(_) | DialogueStep::Wait(_)));
                    if *expects_reply && !is_read_next {
                        self.send_and_skip_reply(Some(request), progress).await?;
                    } else {
                        self.send_in_dialogue(request, progress).await?;
                    }
                }
                DialogueStep::Restart(restart) => {
                    self.skip_earlier_text(progress);
                    restart.apply(&mut self.connection, self.shared.reset_timeout, &self.log).await?;
                    progress.may_jump = false;
                }
                DialogueStep::Wait(time) => {
                    let deadline = Instant::now() + *time;
                    while self.advance_through_boot(deadline).await? {}
                }
                DialogueStep::Expect(_) => index = self.expect(steps, index, progress).await?,
            }
            index += 1;
        }
        Ok(())
    }

    async fn send_in_dialogue(&mut self, request: &Request, progress: &mut Progress) -> Result<(), Fault> {
        self.skip_earlier_text(progress);
        self.send(request).await
    }

    /// Sends `request`, waits for its reply to begin, and then waits for the prompt or a pause.
    async fn send_and_skip_reply(
        &mut self,
        request: Option<&Request>,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        let Some(request) = request else { return Ok(()) };
        self.send_in_dialogue(request, progress).await?;
        let deadline = Instant::now() + self.shared.step_timeout;
        let mut until = deadline;
        while self.advance_through_boot(until).await? && !self.shows_prompt() {
            if !self.connection.framer.events.is_empty() || self.connection.framer.is_in_line() {
                until = deadline.min(Instant::now() + self.quiet_time());
            }
        }
        Ok(())
    }

    /// Skips all text up to the prompt, if the spec has one. A missing prompt is a fault only after a
    /// restart.
    async fn await_prompt(&mut self, follows_restart: bool) -> Result<(), Fault> {
        if self.config.protocol.prompt().is_none() {
            return Ok(());
        }
        let limit = if follows_restart { self.shared.reset_timeout } else { self.shared.step_timeout };
        let deadline = Instant::now() + limit;
        while let Some(event) = self.connection.listen_until(deadline).await? {
            self.skip(&event);
            if matches!(event, Event::Reply(_)) {
                return Ok(());
            }
        }
        if follows_restart { Err(self.no_answer_fault()) } else { Ok(()) }
    }
}
