//! One board as a [`Target`]: its steps, and the ladder that recovery climbs.

mod reset;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use probbbc_engine::Output;
use tokio::time::Instant;

use super::address::Address;
use super::dialect::{Dialect, Ending, Request, spaced_hex};
use super::framer::Heard;
use super::meaning::Meaning;
use super::restart::Restart;
use super::settings::Settings;
use super::wire::Wire;
use crate::log::{Log, escape};
use crate::target::{Fault, FaultKind, Target};

/// Boot messages come with every reset, and must not crowd the faults out of the run's log.
const SKIPPED_LOG_BYTES: u64 = 256 * 1024;

/// What all boards of a run have in common.
pub(super) struct Shared {
    pub(super) settings: Settings,
    pub(super) requests: Vec<Request>,
    pub(super) meaning: Meaning,
    pub(super) declared: Option<BTreeSet<String>>,
    pub(super) on_reboot: Option<Output>,
    pub(super) hangs_are_expected: bool,
    pub(super) step_timeout: Duration,
    pub(super) reset_timeout: Duration,
    pub(super) raw_log_bytes: u64,
}

/// Where one board is, and how it is reset: by `restart`, by `request`, or by both in that order.
#[derive(Clone)]
pub(super) struct Plan {
    pub(super) address: Address,
    pub(super) dialect: Arc<Dialect>,
    pub(super) restart: Option<Restart>,
    pub(super) request: Option<Request>,
    pub(super) hard_reset: Option<Restart>,
    pub(super) power_cycle: Option<Restart>,
}

impl Plan {
    /// Whether the last thing in a reset is the ready line or a boot's prompt, rather than a reply.
    pub(super) fn ends_at_ready_line(&self) -> bool {
        self.request.is_none() || (self.restart.is_none() && self.dialect.ready.is_some())
    }
}

/// How unsure it is that the next reply will belong to the next request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Doubt {
    None,
    /// A step made the board boot, and it may not be listening yet.
    Booting,
    Unknown,
    /// A step has not been answered, and still may be.
    ReplyOwed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rung {
    Resynchronise,
    HardReset,
    Reopen,
    PowerCycle,
}

pub(super) struct Board {
    shared: Arc<Shared>,
    plan: Arc<Plan>,
    wire: Wire,
    ladder: Vec<Rung>,
    doubt: Doubt,
    /// A senseless reply, held back in case it is the start of a boot.
    held: Option<Result<Output, Fault>>,
    /// The answers that reset has given while the line was in step.
    usual_answers: Vec<Output>,
    /// How long the latest handshake had to wait.
    reset_time: Duration,
    has_echoed: bool,
    log: Log,
    skipped_log: Log,
}

impl Board {
    pub(super) fn new(shared: Arc<Shared>, plan: Plan, log: &Log) -> Self {
        let raw_log = log.with_own_limit(shared.raw_log_bytes);
        let ladder = [
            Some(Rung::Resynchronise),
            plan.hard_reset.as_ref().map(|_| Rung::HardReset),
            Some(Rung::Reopen),
            plan.power_cycle.as_ref().map(|_| Rung::PowerCycle),
        ];
        Self {
            wire: Wire::new(plan.address.clone(), shared.settings, plan.dialect.clone(), raw_log),
            shared,
            plan: Arc::new(plan),
            ladder: ladder.into_iter().flatten().collect(),
            doubt: Doubt::Unknown,
            held: None,
            usual_answers: Vec::new(),
            reset_time: Duration::ZERO,
            has_echoed: false,
            log: log.clone(),
            skipped_log: log.with_own_limit(SKIPPED_LOG_BYTES),
        }
    }

    fn makes_sense(&self, answer: &Result<Output, Fault>) -> bool {
        let declared = self.shared.declared.as_ref().filter(|_| !self.shared.meaning.has_rules());
        let is_declared = |name: &str| declared.is_none_or(|names| names.contains(name));
        answer.as_ref().is_ok_and(|output| output.propositions().all(is_declared))
    }

    fn rebooted(&mut self, doubt: Doubt) -> Result<Output, Fault> {
        self.doubt = doubt;
        self.shared.on_reboot.clone().ok_or_else(|| {
            let message = "the board rebooted in mid-trace; set `on_reboot` to make that an observation";
            Fault::new(FaultKind::Rebooted, message)
        })
    }

    fn unasked(&mut self, text: &str) -> Fault {
        self.doubt = Doubt::Unknown;
        let remedy =
            "put log lines in `ignore`, set `echo`, or end longer replies with `prompt` or `silence`";
        Fault::new(FaultKind::Garbled, format!("the board said \"{text:.80}\" unasked; {remedy}"))
    }

    async fn reply(&mut self, request: &Request) -> Result<Output, Fault> {
        // A boot may print other things before its banner. Only a prompt shows that none will come.
        let may_be_boot =
            self.shared.on_reboot.is_some() && !matches!(self.plan.dialect.ending, Ending::Prompt(_));
        loop {
            let Heard::Reply(text) = self.wire.listen().await? else { return self.rebooted(Doubt::Booting) };
            self.has_echoed |=
                request.echo.is_none() && self.wire.received.starts_with(request.bytes.trim_ascii_end());
            let answer = self.shared.meaning.of_reply(&text);
            if self.held.is_some() || (may_be_boot && !self.makes_sense(&answer)) {
                self.held.get_or_insert(answer);
                continue;
            }
            self.doubt = if self.makes_sense(&answer) { Doubt::None } else { Doubt::Unknown };
            return match self.wire.framer.heard.front().cloned() {
                Some(Heard::Reply(next)) if !next.is_empty() && answer.is_ok() => Err(self.unasked(&next)),
                _ => answer,
            };
        }
    }

    /// Adds to `fault` what came instead of an answer.
    fn with_last_words(&self, mut fault: Fault) -> Fault {
        if let Some(words) = self.wire.last_words() {
            fault.message += &format!(" (it sent only \"{words}\")");
        }
        fault
    }

    async fn restart(&mut self, restart: &Restart) -> Result<(), Fault> {
        let limit = self.shared.reset_timeout;
        self.wire.framer.awaits_ready = false;
        restart.apply(&mut self.wire, limit, &self.log).await?;
        self.doubt = Doubt::Unknown;
        // Input can stop a boot loader. But the banner may have gone by before the port was back.
        let deadline = Instant::now() + limit / 2;
        while self.plan.dialect.banner.is_some()
            && self.wire.listen_until(deadline).await?.is_some_and(|heard| heard != Heard::Banner)
        {}
        Ok(())
    }
}

#[async_trait]
impl Target for Board {
    async fn reset(&mut self) -> Result<Output, Fault> {
        self.held = None;
        let answer = self.bring_to_start().await;
        self.wire.framer.awaits_ready = false;
        if self.makes_sense(&answer) || (answer.is_ok() && self.plan.ends_at_ready_line()) {
            self.doubt = Doubt::None;
        }
        answer
    }

    async fn step(&mut self, input: usize) -> Result<Output, Fault> {
        if !self.wire.was_just_drained() {
            self.wire.catch_up()?;
        }
        match self.wire.framer.take_unasked() {
            Some(Heard::Reply(text)) => return Err(self.unasked(&text)),
            Some(_) => return self.rebooted(Doubt::Unknown),
            None => {}
        }
        let shared = self.shared.clone();
        self.doubt = Doubt::ReplyOwed;
        self.wire.send(&shared.requests[input]).await?;
        self.reply(&shared.requests[input]).await
    }

    fn step_timed_out(&mut self, fault: Fault) -> Result<Output, Fault> {
        let Some(held) = self.held.take() else { return Err(self.with_last_words(fault)) };
        self.doubt = Doubt::Unknown;
        held
    }

    async fn recover(&mut self, attempt: u32) -> Result<(), Fault> {
        let mut ladder = &self.ladder[..];
        // Asking a board that is known to hang would cost a whole `reset_timeout` every time.
        if self.shared.hangs_are_expected && self.doubt == Doubt::ReplyOwed && self.plan.restart.is_none() {
            let first_restart =
                ladder.iter().position(|rung| matches!(rung, Rung::HardReset | Rung::PowerCycle));
            ladder = &ladder[first_restart.filter(|_| self.wire.is_open()).unwrap_or(0)..];
        }
        let rung = ladder[(attempt as usize).min(ladder.len() - 1)];
        let plan = self.plan.clone();
        let (name, restart) = match rung {
            Rung::Resynchronise => return Ok(()),
            Rung::HardReset => ("hard reset", &plan.hard_reset),
            Rung::Reopen => ("reopening the port", &None),
            Rung::PowerCycle => ("power cycle", &plan.power_cycle),
        };
        self.log.line("recovery", name.as_bytes());
        if rung != Rung::HardReset {
            self.wire.close();
        }
        match restart {
            Some(restart) => self.restart(restart).await,
            None => Ok(()),
        }
    }

    fn harshest_attempt(&self) -> u32 {
        self.ladder.len() as u32 - 1
    }

    async fn close(&mut self) {
        self.wire.close();
    }

    fn recovery_allowance(&self) -> Duration {
        2 * self.shared.reset_timeout + self.plan.hard_reset.as_ref().map(Restart::hold).unwrap_or_default()
    }

    fn reset_allowance(&self) -> Duration {
        self.longest_reset()
    }

    fn raw_reply(&self) -> Option<String> {
        let bytes = &self.wire.received;
        Some(if self.plan.dialect.is_binary { spaced_hex(bytes) } else { format!("\"{}\"", escape(bytes)) })
    }

    fn take_evidence(&mut self) -> Option<String> {
        let lines = self.wire.received.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty());
        Some(lines.map(escape).collect::<Vec<_>>().join("\n")).filter(|text| !text.is_empty())
    }

    fn advice(&self) -> Vec<String> {
        let echo =
            "The board repeats what it is sent. Set `echo = true`, so that this is not read as its reply.";
        self.has_echoed.then(|| echo.to_owned()).into_iter().collect()
    }
}
