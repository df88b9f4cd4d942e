//! One board as a [`Target`]: its state, and its recovery.

mod between_steps;
mod dialogue;
mod expect;
mod farm;
mod handshake;
mod reset;
mod step;
mod step_text;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use probbbc_engine::Output;
use tokio::time::Instant;

use super::address::Address;
use super::config::{BoardConfig, HardReset, Reset, SharedConfig};
use super::connection::Connection;
use super::framer::Event;
use super::pattern::spaced_hex;
use super::pauses::PauseSchedule;
use super::reply_cache::ReplyCache;
use super::unattributed::UnattributedText;
use crate::labgrid::Lease;
use crate::log::{Log, escape};
use crate::target::{Fault, Target, Unattributed};

/// Boot messages come with every reset, and must not crowd the faults out of the run's log.
const SKIPPED_LOG_BYTES: u64 = 256 * 1024;

/// How sure it is that the next reply will belong to the next request, from most to least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum LineState {
    /// Every request has had its reply.
    Synchronised,
    /// A step made the board boot, and it may not be listening yet.
    Booting,
    /// The board may be in any state, and text may still be on its way.
    Unknown,
    /// A step has not been answered, and still may be.
    ReplyPending,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Recovery {
    Resynchronise,
    HardReset,
    Reopen,
    PowerCycle,
}

pub(super) struct Board {
    shared: Arc<SharedConfig>,
    config: Arc<BoardConfig>,
    connection: Connection,
    /// Declared after `connection`, so that a dropped board closes its console before it releases its place.
    lease: Option<Lease>,
    /// Set from the acquisition of a labgrid place until its power has been cycled.
    needs_power_up: bool,
    state: LineState,
    /// The latest input of the trace under way.
    input: Option<usize>,
    /// What the board has said in the latest step.
    text: String,
    /// When the reply to the latest request ended, if it has.
    replied_at: Option<Instant>,
    /// Set while the `text` of a discarded step has not been reported. It says how to avoid the fault.
    discarded_text_remedy: Option<String>,
    /// The output that ended the last trace, if it was final.
    final_output: Option<Output>,
    /// Whether the last trace ended in a fault.
    follows_fault: bool,
    /// The answers that earlier resets have given. An answer that is not among them may be a boot message.
    usual_answers: Vec<Output>,
    /// How long the latest handshake had to wait.
    reset_time: Duration,
    /// Why the latest answer to a reset was refused.
    reset_refusal: Option<String>,
    was_ever_reset: bool,
    /// False once a boot has ended without the prompt or the ready line.
    boot_ends_visibly: bool,
    has_unexpected_echo: bool,
    /// The length of the longest request that the board has answered.
    longest_answered: usize,
    reply_cache: ReplyCache,
    pauses: PauseSchedule,
    unattributed: UnattributedText,
    log: Log,
    skipped_log: Log,
}

impl Board {
    pub(super) fn new(shared: Arc<SharedConfig>, config: BoardConfig, log: &Log) -> Self {
        let raw_log = log.with_own_limit(shared.raw_log_bytes);
        Self {
            connection: Connection::new(
                config.address.clone(),
                shared.settings,
                config.protocol.clone(),
                raw_log,
            ),
            lease: config.labgrid.clone().map(|request| Lease::new(request, log.clone())),
            pauses: PauseSchedule::new(
                shared.linger,
                shared.speaks_line_protocol && !shared.rules.has_rules(),
            ),
            unattributed: UnattributedText::new(shared.clone()),
            shared,
            config: Arc::new(config),
            needs_power_up: false,
            reply_cache: ReplyCache::default(),
            state: LineState::Unknown,
            input: None,
            text: String::new(),
            replied_at: None,
            discarded_text_remedy: None,
            final_output: None,
            follows_fault: false,
            usual_answers: Vec::new(),
            reset_time: Duration::ZERO,
            reset_refusal: None,
            was_ever_reset: false,
            boot_ends_visibly: true,
            has_unexpected_echo: false,
            longest_answered: 0,
            log: log.clone(),
            skipped_log: log.with_own_limit(SKIPPED_LOG_BYTES),
        }
    }

    /// The methods of recovery, from the mildest to the strongest.
    fn escalation(&self) -> Vec<Recovery> {
        let methods = [
            Some(Recovery::Resynchronise),
            self.config.hard_reset.as_ref().map(|_| Recovery::HardReset),
            Some(Recovery::Reopen),
            self.can_cycle_power().then_some(Recovery::PowerCycle),
        ];
        methods.into_iter().flatten().collect()
    }

    /// Adds to `fault` what came instead of an answer.
    fn with_received_tail(&self, mut fault: Fault) -> Fault {
        if let Some(words) = self.connection.received_tail() {
            fault.message += &format!(" (it sent only \"{words}\")");
        }
        fault
    }

    /// Restarts the board without help from its firmware, and waits for the boot.
    async fn hard_reset(&mut self, way: &HardReset) -> Result<(), Fault> {
        let limit = self.shared.reset_timeout;
        (self.connection.framer.awaits_ready, self.connection.framer.is_in_reset) = (false, true);
        self.connection.framer.end_dialogue();
        self.state = LineState::Unknown;
        let restart = match way {
            HardReset::Plain(restart) => restart,
            HardReset::Dialogue(steps) => return self.play_hard_reset(steps).await,
        };
        restart.apply(&mut self.connection, limit, &self.log).await?;
        if matches!(self.config.reset, Reset::Dialogue { .. }) {
            self.state = LineState::Booting;
            return Ok(());
        }
        // Input can stop a boot loader, so nothing is sent until the boot has ended. The wait is limited,
        // because the banner may have been printed before the port was back.
        let deadline = Instant::now() + limit / 2;
        while self.config.protocol.banner.is_some()
            && let Some(event) = self.connection.listen_until(deadline).await?
        {
            self.skip(&event);
            if matches!(event, Event::Banner { .. }) {
                return self.await_end_of_boot().await;
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Target for Board {
    async fn acquire(&mut self) -> Result<(), Fault> {
        self.acquire_place().await
    }

    async fn reset(&mut self) -> Result<Output, Fault> {
        self.end_trace();
        self.power_up().await?;
        self.connection.framer.is_in_reset = true;
        let answer = self.perform_reset().await;
        self.connection.framer.awaits_ready = false;
        if self.shared.is_understood(&answer) || (answer.is_ok() && self.config.ends_at_ready_line()) {
            self.state = LineState::Synchronised;
        }
        let answer = match answer {
            Ok(output) => self.settle_after_reset(output).await,
            fault => fault,
        };
        self.collect_skipped();
        let known: Vec<_> = answer.iter().chain(&self.final_output).chain(&self.usual_answers).collect();
        self.unattributed.end_reset(&known, self.follows_fault);
        if !self.was_ever_reset {
            self.unattributed.clear();
        }
        if answer.is_ok() {
            (self.was_ever_reset, self.final_output, self.follows_fault) = (true, None, false);
            self.connection.framer.is_in_reset = false;
        }
        answer
    }

    async fn step(&mut self, input: usize) -> Result<Output, Fault> {
        let answer = self.take_step(input).await;
        self.end_step(answer)
    }

    fn step_timed_out(&mut self, fault: Fault) -> Result<Output, Fault> {
        let answer = self.step_at_deadline(fault);
        self.end_step(answer)
    }

    fn step_allowance(&self, input: usize) -> Duration {
        self.extra_time(&self.shared.inputs[input])
    }

    async fn check_harness(&mut self) -> Result<(), Fault> {
        self.confirm_place().await
    }

    fn take_output_before_fault(&mut self) -> Option<Output> {
        self.discarded_text_remedy.take()?;
        self.follows_fault = false;
        self.unattributed.report_before_final_output(&self.text);
        self.final_output = Some(self.shared.propositions_in(&self.text));
        self.final_output.clone()
    }

    async fn linger(&mut self, at_least: Duration) {
        self.listen_after_trace(at_least).await;
    }

    async fn recover(&mut self, attempt: u32) -> Result<(), Fault> {
        self.end_trace();
        // The next reset cycles the power anyway.
        if self.needs_power_up {
            return Ok(());
        }
        let mut escalation = &self.escalation()[..];
        // A board that is known to hang is restarted at once. To send it a reset first would cost a whole
        // `reset_timeout` after every hang.
        let is_hung = self.shared.on_timeout.is_some() && self.state == LineState::ReplyPending;
        if is_hung && !self.config.resets_a_hung_board() {
            let first_restart = escalation
                .iter()
                .position(|means| matches!(means, Recovery::HardReset | Recovery::PowerCycle));
            escalation = &escalation[first_restart.filter(|_| self.connection.is_open()).unwrap_or(0)..];
        }
        let means = escalation[(attempt as usize).min(escalation.len() - 1)];
        let config = self.config.clone();
        let (name, way) = match means {
            Recovery::Resynchronise => return Ok(()),
            Recovery::HardReset => ("hard reset", &config.hard_reset),
            Recovery::Reopen => ("reopening the port", &None),
            Recovery::PowerCycle => ("power cycle", &config.power_cycle),
        };
        self.log.line("recovery", name.as_bytes());
        if means != Recovery::HardReset {
            self.connection.close();
        }
        if means == Recovery::PowerCycle && self.lease.is_some() {
            // A farm's serial server has power of its own, so it can be listened to throughout the boot.
            self.open_if_there().await;
        }
        match way {
            Some(way) => self.hard_reset(way).await,
            None => Ok(()),
        }
    }

    fn strongest_attempt(&self) -> u32 {
        self.escalation().len() as u32 - 1
    }

    async fn close(&mut self) {
        self.end_trace();
        self.connection.close();
        if let Some(lease) = &mut self.lease {
            self.connection.address = Address::Labgrid(None);
            lease.release().await;
        }
    }

    fn recovery_allowance(&self) -> Duration {
        3 * self.shared.reset_timeout
            + match &self.config.hard_reset {
                Some(HardReset::Plain(restart)) => restart.hold(),
                Some(HardReset::Dialogue(steps)) => self.longest_dialogue(steps),
                None => Duration::ZERO,
            }
    }

    fn reset_allowance(&self) -> Duration {
        self.longest_reset() + if self.needs_power_up { self.recovery_allowance() } else { Duration::ZERO }
    }

    fn raw_reply(&self) -> Option<String> {
        let bytes = &self.connection.received;
        Some(if self.config.protocol.is_binary {
            spaced_hex(bytes)
        } else {
            format!("\"{}\"", escape(bytes))
        })
    }

    fn take_evidence(&mut self) -> Option<String> {
        let lines =
            self.connection.received.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty());
        Some(lines.map(escape).collect::<Vec<_>>().join("\n")).filter(|text| !text.is_empty())
    }

    fn take_unattributed(&mut self) -> Vec<Unattributed> {
        self.report_discarded_text();
        self.collect_skipped();
        self.unattributed.take()
    }

    fn advice(&self) -> Vec<String> {
        let echo =
            "The board repeats what it is sent. Set `echo = true`, so that this is not read as its reply.";
        let ignored = self.unattributed.ignored_match.as_ref().map(|line| {
            format!(
                "The line \"{line:.80}\" fits a rule, but `ignore` hides it. Narrow `ignore` if it matters."
            )
        });
        let echo = self.has_unexpected_echo.then(|| echo.to_owned());
        echo.into_iter().chain(ignored).chain(self.connection.unset_level.clone()).collect()
    }
}
