//! Finds the answer to a reset, so that afterwards every reply belongs to the request before it.
//!
//! Replies carry no sequence number. When one may still be on its way, or the board may be booting,
//! the reset is repeated until it gives the same answer twice, with a quiet line after each.

use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::Instant;

use super::{Board, LineState};
use crate::serial::config::Reset;
use crate::serial::framer::{Event, Skipped};
use crate::serial::protocol::{Ending, Request};
use crate::serial::terminal::{NOISE, after_noise};
use crate::target::{Fault, FaultKind};

/// How long the line must be quiet after a reboot that a step caused. It is short, because a run that looks
/// for reboots waits this long after most traces.
const BRIEF_QUIET: Duration = Duration::from_millis(3);
/// A booting board ignores input, so a handshake repeats its request: soon at first, then once a second.
const FIRST_RESEND: Duration = Duration::from_millis(250);
const SLOWEST_RESEND: Duration = Duration::from_secs(1);
/// A request that may have started a boot is sent at most this many times within `reset_timeout`.
const RESENDS_DURING_BOOT: u32 = 3;
/// A reset whose answer is random gets this many rounds to repeat one.
pub(super) const MAX_ROUNDS: u32 = 6;
const MAX_USUAL_ANSWERS: usize = 64;

/// What the board said to a reset.
pub(super) struct Answer {
    pub(super) output: Result<Output, Fault>,
    /// Whether noise came before the answer on its line, so that the answer may be just the end of that
    /// noise.
    follows_noise: bool,
    text: String,
}

impl Board {
    /// Resets a synchronised board: sends `request` once, and reads its answer.
    pub(super) async fn request_reset(&mut self, request: &Request) -> Result<Output, Fault> {
        self.send(request).await?;
        let deadline = Instant::now() + self.shared.reset_timeout;
        let mut answer = self.answer_by(deadline).await?.ok_or_else(|| self.no_answer_fault())?;
        // An unusual answer may be a boot message, with the real one behind it.
        let mut is_trusted = self.connection.framer.awaits_ready || self.is_usual(&answer);
        while !is_trusted && Instant::now() < deadline {
            let quiet = self.quiet_after(&answer, self.quiet_time());
            let Some(next) = self.answer_by(Instant::now() + quiet).await? else {
                return self.accept_answer(answer);
            };
            self.skip_answer(std::mem::replace(&mut answer, next));
            is_trusted = self.is_usual(&answer);
        }
        if is_trusted { answer.output } else { Err(self.never_quiet_fault()) }
    }

    /// Resets a board that is not synchronised, by repeating `request` until its answer can be trusted.
    pub(super) async fn handshake(&mut self, request: &Request, state: LineState) -> Result<Output, Fault> {
        if state != LineState::Booting {
            self.connection.framer.skip_all();
        }
        let quiet =
            if state == LineState::ReplyPending { self.pending_reply_time() } else { self.quiet_time() };
        let mut earlier = Vec::new();
        for round in 1..=MAX_ROUNDS {
            let (answer, was_asked_once) = self.ask_until_answered(request).await?;
            let is_routine = state == LineState::Booting && was_asked_once && self.is_usual(&answer);
            let quiet = match (is_routine, round) {
                (true, _) => BRIEF_QUIET,
                // The first wait may have been for a boot, and says nothing of how long a reset takes.
                (false, 1) => quiet,
                (false, _) => quiet + (self.reset_time * 3 / 2).min(self.shared.reset_timeout),
            };
            let answer = self.last_answer(answer, quiet).await?;
            let output = answer.output.as_ref().ok().cloned();
            let is_repeated = earlier.contains(&output) || (round > 1 && self.is_usual(&answer));
            if is_routine || (was_asked_once && is_repeated) || round == MAX_ROUNDS {
                return self.accept_answer(answer);
            }
            earlier.push(output);
            self.skip_answer(answer);
        }
        unreachable!("the last round returns")
    }

    /// Repeats `request` until an answer comes. Also returns whether the first request was enough.
    async fn ask_until_answered(&mut self, request: &Request) -> Result<(Answer, bool), Fault> {
        let start = Instant::now();
        let deadline = start + self.shared.reset_timeout;
        let first_wait = FIRST_RESEND.min(self.shared.step_timeout).max(2 * self.reset_time);
        let (mut wait, mut is_first) = (first_wait, true);
        while Instant::now() < deadline {
            self.send(request).await?;
            let sent = Instant::now();
            let mut answer = self.answer_by(deadline.min(sent + wait)).await?;
            // The request may have started a boot, which a second request could interrupt. So wait longer.
            let has_begun = self.config.protocol.prompt().is_some() && !self.connection.received.is_empty();
            if answer.is_none() && (has_begun || self.connection.framer.awaits_ready) {
                answer = self
                    .answer_by(deadline.min(sent + self.shared.reset_timeout / RESENDS_DURING_BOOT))
                    .await?;
            }
            if let Some(answer) = answer {
                self.reset_time = start.elapsed();
                return Ok((answer, is_first));
            }
            (wait, is_first) = ((2 * wait).min(SLOWEST_RESEND.max(first_wait)), false);
        }
        self.reset_time = Duration::ZERO;
        Err(self.no_answer_fault())
    }

    /// Listens until no further answer has come for `quiet`, and returns the latest.
    pub(super) async fn last_answer(&mut self, mut answer: Answer, quiet: Duration) -> Result<Answer, Fault> {
        let deadline = Instant::now() + self.shared.reset_timeout + quiet;
        while let Some(next) = self.answer_by(Instant::now() + self.quiet_after(&answer, quiet)).await? {
            if Instant::now() > deadline {
                return Err(self.never_quiet_fault());
            }
            self.skip_answer(std::mem::replace(&mut answer, next));
        }
        Ok(answer)
    }

    /// The next event that could be an answer to the reset, unless `deadline` comes first. Other events are
    /// skipped.
    pub(super) async fn answer_by(&mut self, deadline: Instant) -> Result<Option<Answer>, Fault> {
        let awaits_ready = self.connection.framer.awaits_ready;
        let config = self.config.clone();
        let (ending, has_request) =
            (&config.protocol.ending, !matches!(config.reset, Reset::Plain { request: None, .. }));
        let is_only_noise = |text: &str| matches!(ending, Ending::Line) && text.ends_with(NOISE);
        loop {
            let event = match self.connection.listen_until(deadline).await {
                Ok(Some(event)) => event,
                Ok(None) => return Ok(None),
                Err(fault) if fault.kind == FaultKind::Fatal => return Err(fault),
                // A board with USB on its own chip drops the port while it boots.
                Err(_) if awaits_ready || !has_request => {
                    let is_late = Instant::now() >= deadline;
                    self.connection.reopen_after_pause(self.shared.reset_timeout).await?;
                    if is_late {
                        return Ok(None);
                    }
                    continue;
                }
                Err(fault) => return Err(fault),
            };
            let (output, text) = match &event {
                Event::Ready(line) => {
                    if let Ending::Prompt(_) = ending {
                        let rest =
                            self.connection.listen_until(Instant::now() + self.shared.step_timeout).await?;
                        rest.inspect(|rest| self.skip(rest));
                    }
                    (Ok(self.shared.rules.output_of_ready_line(line)), "")
                }
                Event::Reply(_) if !awaits_ready && !has_request => {
                    self.skip(&event);
                    (Ok(self.shared.rules.output_of_ready_line("")), "")
                }
                Event::Reply(text) if !awaits_ready && !is_only_noise(text) => {
                    let clean = after_noise(text);
                    self.connection.framer.skip(Skipped::InReset, &text[..text.len() - clean.len()]);
                    (self.shared.rules.output_of_reply(clean.trim()), text.as_str())
                }
                _ => {
                    self.skip(&event);
                    continue;
                }
            };
            if str::from_utf8(&self.connection.received).is_err() && !config.protocol.is_binary {
                self.skipped_log.line("skipped noise in", &self.connection.received);
            }
            return Ok(Some(Answer { output, follows_noise: text.contains(NOISE), text: text.into() }));
        }
    }

    /// How long to wait for a further answer. The wait is longer if `answer` may be just a boot message.
    fn quiet_after(&self, answer: &Answer, quiet: Duration) -> Duration {
        let is_likely = self.connection.framer.awaits_ready
            || self.is_usual(answer)
            || (!answer.follows_noise && self.shared.is_understood(&answer.output));
        if is_likely { quiet } else { quiet.max(self.shared.step_timeout) }
    }

    fn is_usual(&self, answer: &Answer) -> bool {
        answer.output.as_ref().is_ok_and(|output| self.usual_answers.contains(output))
    }

    /// Takes `answer` as the output of the reset, and remembers it as a usual one.
    fn accept_answer(&mut self, answer: Answer) -> Result<Output, Fault> {
        let is_sound = self.connection.framer.awaits_ready || self.shared.is_understood(&answer.output);
        if is_sound && !self.is_usual(&answer) && self.usual_answers.len() < MAX_USUAL_ANSWERS {
            self.usual_answers.extend(answer.output.iter().cloned());
        }
        answer.output
    }

    /// Skips what seemed to be the answer until another came.
    fn skip_answer(&mut self, answer: Answer) {
        if !self.is_usual(&answer) {
            self.skip_reply(&Event::Reply(answer.text), self.state == LineState::ReplyPending);
        }
    }

    fn never_quiet_fault(&self) -> Fault {
        let words = self.connection.received_tail().unwrap_or_default();
        let message =
            format!("the board keeps talking (\"{words}\"); put its log lines in `ignore`, or check `baud`");
        Fault::new(FaultKind::Garbled, message)
    }
}
