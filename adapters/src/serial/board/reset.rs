//! Resetting a board, so that afterwards every reply belongs to the request before it.
//!
//! Replies carry no sequence number. When one may still be on its way, or the board may be booting,
//! the reset is repeated until it gives the same answer twice, with a quiet line after each.

use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::{Instant, timeout};

use super::{Board, Doubt};
use crate::serial::dialect::{Ending, Request};
use crate::serial::framer::Heard;
use crate::serial::screen::{NOISE, after_noise};
use crate::target::{Fault, FaultKind};

/// A line that is quiet this long holds no answer that was queued behind the last one.
const SETTLE: Duration = Duration::from_millis(100);
/// The same after a reboot that a step caused. A run that hunts reboots pays this for every trace.
const BRIEF_SETTLE: Duration = Duration::from_millis(3);
/// A booting board hears nothing, so a handshake asks again: soon at first, then once a second.
const FIRST_RESEND: Duration = Duration::from_millis(250);
const SLOWEST_RESEND: Duration = Duration::from_secs(1);
/// A reset whose answer is random gets this many rounds to repeat one.
const MAX_ROUNDS: u32 = 6;
const MAX_USUAL_ANSWERS: usize = 64;

/// What the board said to a reset.
struct Answer {
    meaning: Result<Output, Fault>,
    /// Whether noise came before it on its line, so that it may be the end of the noise.
    follows_noise: bool,
}

impl Board {
    /// Every wait below has a deadline of its own, which can name its cause. This bounds their sum.
    pub(super) fn longest_reset(&self) -> Duration {
        let hold = self.plan.restart.as_ref().map(|restart| restart.hold()).unwrap_or_default();
        (self.shared.reset_timeout + self.shared.step_timeout) * 4 * MAX_ROUNDS + hold
    }

    pub(super) async fn bring_to_start(&mut self) -> Result<Output, Fault> {
        let (plan, limit) = (self.plan.clone(), self.shared.reset_timeout);
        let mut doubt = self.doubt;
        self.doubt = doubt.max(Doubt::Unknown);
        if self.wire.catch_up().is_err() {
            doubt = Doubt::Unknown;
        }
        while let Some(heard) = self.wire.framer.take_unasked() {
            self.skip(&heard);
            if doubt == Doubt::None {
                doubt = Doubt::Unknown;
            }
        }
        self.wire.framer.awaits_ready = plan.dialect.ready.is_some();

        if let Some(restart) = &plan.restart {
            // Open first if it can be done, so as to hear the boot. A command may be what brings the port.
            let _ = self.wire.open(SETTLE.min(limit)).await;
            restart.apply(&mut self.wire, limit, &self.log).await?;
            if plan.dialect.ready.is_some() || plan.request.is_none() {
                let mut answer =
                    self.answer_by(Instant::now() + limit).await?.ok_or_else(|| self.no_answer())?;
                if doubt != Doubt::None {
                    answer = self.last_answer(answer, self.settle()).await?;
                }
                if plan.request.is_none() {
                    return answer.meaning;
                }
                self.wire.framer.awaits_ready = false;
            }
            doubt = doubt.clamp(Doubt::Booting, Doubt::Unknown);
        }
        self.wire.open(limit).await?;
        let request = plan.request.as_ref().expect("a plan without a restart has a request");
        if doubt == Doubt::None { self.ask(request).await } else { self.shake_hands(request, doubt).await }
    }

    /// The reset of a line that is in step.
    async fn ask(&mut self, request: &Request) -> Result<Output, Fault> {
        self.send(request).await?;
        let deadline = Instant::now() + self.shared.reset_timeout;
        let mut answer = self.answer_by(deadline).await?.ok_or_else(|| self.no_answer())?;
        // An unusual answer may be a boot message, with the real one behind it.
        let mut is_trusted = self.wire.framer.awaits_ready || self.is_usual(&answer);
        while !is_trusted && Instant::now() < deadline {
            let quiet = self.quiet_after(&answer, self.settle());
            let Some(next) = self.answer_by(Instant::now() + quiet).await? else { return self.adopt(answer) };
            answer = next;
            is_trusted = self.is_usual(&answer);
        }
        if is_trusted { answer.meaning } else { Err(self.keeps_talking()) }
    }

    async fn shake_hands(&mut self, request: &Request, doubt: Doubt) -> Result<Output, Fault> {
        if doubt != Doubt::Booting {
            self.wire.framer.forget();
        }
        let quiet = if doubt == Doubt::ReplyOwed { self.shared.step_timeout } else { self.settle() };
        let mut earlier = Vec::new();
        for round in 1..=MAX_ROUNDS {
            let (answer, was_asked_once) = self.ask_until_answered(request).await?;
            let is_routine = doubt == Doubt::Booting && was_asked_once && self.is_usual(&answer);
            let quiet = match (is_routine, round) {
                (true, _) => BRIEF_SETTLE,
                // The first wait may have been for a boot, and says nothing of how long a reset takes.
                (false, 1) => quiet,
                (false, _) => quiet + (self.reset_time * 3 / 2).min(self.shared.reset_timeout),
            };
            let answer = self.last_answer(answer, quiet).await?;
            let output = answer.meaning.as_ref().ok().cloned();
            let is_repeated = earlier.contains(&output) || (round > 1 && self.is_usual(&answer));
            if is_routine || (was_asked_once && is_repeated) || round == MAX_ROUNDS {
                return self.adopt(answer);
            }
            earlier.push(output);
        }
        unreachable!("the last round returns")
    }

    /// The first answer, and whether a single request brought it.
    async fn ask_until_answered(&mut self, request: &Request) -> Result<(Answer, bool), Fault> {
        let start = Instant::now();
        let deadline = start + self.shared.reset_timeout;
        let first_wait = FIRST_RESEND.min(self.shared.step_timeout).max(2 * self.reset_time);
        let (mut wait, mut is_first) = (first_wait, true);
        while Instant::now() < deadline {
            self.send(request).await?;
            if let Some(answer) = self.answer_by(deadline.min(Instant::now() + wait)).await? {
                self.reset_time = start.elapsed();
                return Ok((answer, is_first));
            }
            (wait, is_first) = ((2 * wait).min(SLOWEST_RESEND.max(first_wait)), false);
        }
        self.reset_time = Duration::ZERO;
        Err(self.no_answer())
    }

    /// Listens until the line has held no answer for `quiet`.
    async fn last_answer(&mut self, mut answer: Answer, quiet: Duration) -> Result<Answer, Fault> {
        let deadline = Instant::now() + self.shared.reset_timeout + quiet;
        while let Some(next) = self.answer_by(Instant::now() + self.quiet_after(&answer, quiet)).await? {
            if Instant::now() > deadline {
                return Err(self.keeps_talking());
            }
            answer = next;
        }
        Ok(answer)
    }

    /// The next thing that could be an answer to the reset. The rest is skipped.
    async fn answer_by(&mut self, deadline: Instant) -> Result<Option<Answer>, Fault> {
        let awaits_ready = self.wire.framer.awaits_ready;
        let ending = &self.plan.clone().dialect.ending;
        let is_only_noise = |text: &str| matches!(ending, Ending::Line) && text.ends_with(NOISE);
        loop {
            let heard = match self.wire.listen_until(deadline).await {
                Ok(Some(heard)) => heard,
                Ok(None) => return Ok(None),
                // A board with USB on its own chip drops the port while it boots.
                Err(_) if (awaits_ready || self.plan.request.is_none()) && Instant::now() < deadline => {
                    self.wire.reopen_after_pause(self.shared.reset_timeout).await?;
                    continue;
                }
                Err(fault) => return Err(fault),
            };
            let (meaning, follows_noise) = match &heard {
                Heard::Ready(line) => {
                    if let Ending::Prompt(_) = ending {
                        self.wire.listen_until(Instant::now() + self.shared.step_timeout).await?;
                    }
                    (Ok(self.shared.meaning.of_ready_line(line)), false)
                }
                Heard::Reply(_) if !awaits_ready && self.plan.request.is_none() => {
                    (Ok(self.shared.meaning.of_ready_line("")), false)
                }
                Heard::Reply(text) if !awaits_ready && !is_only_noise(text) => {
                    (self.shared.meaning.of_reply(after_noise(text).trim()), text.contains(NOISE))
                }
                _ => {
                    self.skip(&heard);
                    continue;
                }
            };
            if str::from_utf8(&self.wire.received).is_err() && !self.plan.dialect.is_binary {
                self.skipped_log.line("skipped noise in", &self.wire.received);
            }
            return Ok(Some(Answer { meaning, follows_noise }));
        }
    }

    async fn send(&mut self, request: &Request) -> Result<(), Fault> {
        timeout(self.shared.reset_timeout, self.wire.send(request)).await.unwrap_or_else(|_| {
            let message = format!("{} takes no more bytes; check `flow_control`", self.wire.address);
            Err(Fault::new(FaultKind::Timeout, message))
        })
    }

    fn settle(&self) -> Duration {
        let gap = if let Ending::Silence(gap) = self.plan.dialect.ending { gap } else { Duration::ZERO };
        SETTLE.min(self.shared.step_timeout) + gap
    }

    /// An answer that may be a piece of a boot gets longer for a better one to follow.
    fn quiet_after(&self, answer: &Answer, quiet: Duration) -> Duration {
        let is_likely = self.wire.framer.awaits_ready
            || self.is_usual(answer)
            || (!answer.follows_noise && self.makes_sense(&answer.meaning));
        if is_likely { quiet } else { quiet.max(self.shared.step_timeout) }
    }

    fn is_usual(&self, answer: &Answer) -> bool {
        answer.meaning.as_ref().is_ok_and(|output| self.usual_answers.contains(output))
    }

    fn adopt(&mut self, answer: Answer) -> Result<Output, Fault> {
        let is_sound = self.wire.framer.awaits_ready || self.makes_sense(&answer.meaning);
        if is_sound && !self.is_usual(&answer) && self.usual_answers.len() < MAX_USUAL_ANSWERS {
            self.usual_answers.extend(answer.meaning.iter().cloned());
        }
        answer.meaning
    }

    fn skip(&self, heard: &Heard) {
        match heard {
            Heard::Reply(text) if text.contains(NOISE) => {
                self.skipped_log.line("skipped noise in", &self.wire.received)
            }
            Heard::Reply(text) if !text.is_empty() => self.skipped_log.line("skipped", text.as_bytes()),
            _ => {}
        }
    }

    fn no_answer(&self) -> Fault {
        let (awaited, keys) = match (self.wire.framer.awaits_ready, &self.plan.dialect.ending) {
            (true, _) => ("line that fits `ready`", "`ready`"),
            (false, Ending::Prompt(_)) => ("prompt", "`prompt`"),
            (false, _) => ("answer to the reset", "the board's power"),
        };
        let (address, limit) = (&self.wire.address, humantime::format_duration(self.shared.reset_timeout));
        let message = format!(
            "no {awaited} came from {address} within {limit}; check {keys}, `baud` and `line_end`, or raise `reset_timeout`"
        );
        self.with_last_words(Fault::new(FaultKind::Timeout, message))
    }

    fn keeps_talking(&self) -> Fault {
        let words = self.wire.last_words().unwrap_or_default();
        let message =
            format!("the board keeps talking (\"{words}\"); put its log lines in `ignore`, or check `baud`");
        Fault::new(FaultKind::Garbled, message)
    }
}
