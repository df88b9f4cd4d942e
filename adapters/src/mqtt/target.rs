//! The [`Target`]: resets, steps, and telling the kinds of crash apart.

use std::time::Duration;

use async_trait::async_trait;
use probbbc_engine::Output;
use tokio::time::timeout;

use super::broker::Broker;
use super::cleanup::disconnect;
use super::clients::Clients;
use super::conformance::{CLOSED_WITHOUT_CAUSE, PING_UNANSWERED};
use super::connection::Connection;
use super::connector::{ConnectError, Connector};
use super::packet::Connect;
use super::policy_check::PolicyCheck;
use super::propositions::{BROKER_DOWN, BROKER_HUNG, CONNECTION_LOST, CRASH, StepOutput, VIOLATION};
use super::run_names::{PORTABLE_ID_BYTES, PORTABLE_PREFIX_BYTES};
use super::step::{Step, StepError};
use super::timing::Timing;
use crate::log::Log;
use crate::target::{
    Deadlines, Diagnostics, Fault, FaultKind, Harness, Listening, Target, Unattributed, Violation,
};

/// Half of the shortest delay of a TCP acknowledgement on Linux.
const NAGLE_LAG: Duration = Duration::from_millis(20);
/// A busy machine can cause one such lag, but hardly this many in a row.
const NAGLE_TRIALS: usize = 3;

/// What the first reset may take beyond `reset_timeout`, to try each sort of message on a slow broker.
const POLICY_CHECK_TIME: Duration = Duration::from_secs(120);

pub(super) struct BrokerTarget {
    clients: Clients,
    connector: Connector,
    broker: Broker,
    timing: Timing,
    log: Log,
    monitor: Option<Connection>,
    /// Set while a reset or a step is under way. It stays set if that fails or is given up at its deadline.
    is_unfinished: bool,
    needs_restart: bool,
    needs_policy_check: bool,
    uses_nagle: Option<bool>,
    evidence: Option<String>,
}

impl BrokerTarget {
    pub(super) fn new(
        clients: Clients,
        connector: Connector,
        broker: Broker,
        timing: Timing,
        log: Log,
    ) -> Self {
        Self {
            needs_policy_check: !clients.model.policy.refuses_nothing,
            clients,
            connector,
            broker,
            timing,
            log,
            monitor: None,
            is_unfinished: false,
            needs_restart: false,
            uses_nagle: None,
            evidence: None,
        }
    }

    /// Ends the trace's connections and removes what it left. Returns the monitor, which has just answered a
    /// ping.
    async fn clean(&mut self) -> Result<Connection, Fault> {
        let answer_timeout = self.timing.answer_timeout_in_reset();
        self.clients.end_trace(answer_timeout).await;
        let mut monitor = match self.live_monitor().await {
            Some(monitor) => monitor,
            None => {
                self.clients.cleanup.include_all_traces();
                self.broker
                    .reach(&mut self.connector, self.clients.names.monitor_id(), answer_timeout)
                    .await?
            }
        };
        self.remove_leftovers(&mut monitor).await?;
        Ok(monitor)
    }

    async fn live_monitor(&mut self) -> Option<Connection> {
        let mut monitor = self.monitor.take()?;
        if matches!(timeout(self.timing.answer_timeout_in_reset(), monitor.round_trip()).await, Ok(Ok(()))) {
            return Some(monitor);
        }
        // A paused run sends no pings, and the broker may then close the monitor's connection.
        if !monitor.has_missed_keep_alive() {
            self.note_crash_outside(
                "between the last step of a trace and the reset; raise `settle`, so that a step waits for it",
            );
        }
        None
    }

    async fn remove_leftovers(&mut self, monitor: &mut Connection) -> Result<(), Fault> {
        let Clients { cleanup, names, model, plan, .. } = &mut self.clients;
        let (connector, answer_timeout) = (&self.connector, self.timing.answer_timeout_in_reset());
        let connections = model.policy.most_connections.unwrap_or(usize::MAX);
        let removal = async {
            cleanup.end_sessions(connector, connections, answer_timeout).await?;
            let was_closed = cleanup.clear_retained(monitor, connector, names.monitor_id()).await?;
            Ok::<_, ConnectError>(was_closed && !model.policy.closes_on_anything() && !plan.may_close())
        };
        let outcome = self.timing.in_reset(removal).await;
        monitor.events.clear();
        let has_crashed = match &outcome {
            Some(Ok(was_closed)) => *was_closed,
            Some(Err(error)) => matches!(error, ConnectError::Down(_)),
            None => true,
        };
        if has_crashed {
            let when = "in a reset, on a clean CONNECT or on clearing a retained message; add these to the inputs, to see it within a trace";
            self.note_crash_outside(when);
        }
        let late = || {
            Fault::new(
                FaultKind::Timeout,
                "the broker did not answer in a reset; raise `step_timeout` if it is just slow",
            )
        };
        outcome.ok_or_else(late)?.map(drop).map_err(Fault::from)
    }

    /// Reports a crash that no step saw.
    fn note_crash_outside(&mut self, when: &str) {
        self.log.line("crash", format!("at {}, {when}", self.connector.address).as_bytes());
        self.clients.recorder.violation_outside(PING_UNANSWERED, when, &self.clients.names);
    }

    /// Learns once what the broker refuses, and cleans up after that.
    async fn check_policy(&mut self, monitor: &mut Connection) -> Result<(), Fault> {
        let Clients { plan, names, cleanup, model, .. } = &mut self.clients;
        let (connector, policy, timing) = (&self.connector, &mut model.policy, self.timing);
        if (PolicyCheck { plan, names, connector, cleanup, policy, timing, monitor }).run().await.is_err() {
            self.log.line("broker", b"it failed in the check of what it refuses, which is cut short");
            if !matches!(timeout(timing.answer_timeout_in_reset(), monitor.round_trip()).await, Ok(Ok(()))) {
                self.note_crash_outside("while each sort of message was tried before the first trace");
                return Err(Fault::new(
                    FaultKind::Gone,
                    "the broker went down while its limits were checked",
                ));
            }
        }
        self.remove_leftovers(monitor).await
    }

    async fn start_trace(&mut self) -> Result<Connection, Fault> {
        let mut monitor = self.clean().await?;
        if self.uses_nagle.is_none() {
            self.uses_nagle = Some(uses_nagle(&mut monitor).await?);
        }
        self.connector.uses_quick_ack = self.uses_nagle == Some(true);
        monitor.uses_quick_ack = self.connector.uses_quick_ack;
        if std::mem::take(&mut self.needs_policy_check) {
            self.check_policy(&mut monitor).await?;
        }
        self.clients.begin_trace();
        Ok(monitor)
    }

    /// Tells the three crashes apart by whether a new connection is answered.
    async fn classify_crash(&mut self, was_silent: bool) -> Result<&'static str, Fault> {
        if self.broker.has_exited() {
            return Ok(BROKER_DOWN);
        }
        if was_silent {
            return Ok(BROKER_HUNG);
        }
        let (connector, id) = (&self.connector, self.clients.names.monitor_id());
        let probe = async {
            let connection = connector.open(Connect::clean(id.into())).await?;
            Ok(connector.accepted(connection).await)
        };
        let Some(opened) = self.timing.wait(probe).await else { return Ok(BROKER_HUNG) };
        match opened {
            Err(ConnectError::Fault(fault)) => Err(fault),
            Err(ConnectError::Down(_)) | Ok(Err(ConnectError::Down(_))) => Ok(BROKER_DOWN),
            // Even a refusal shows that the broker is there.
            Ok(_) => Ok(CONNECTION_LOST),
        }
    }
}

async fn uses_nagle(connection: &mut Connection) -> Result<bool, Fault> {
    for _ in 0..NAGLE_TRIALS {
        let lag = (connection.lag_of_second_answer().await).map_err(|_| {
            Fault::new(FaultKind::Gone, "the broker closed the connection after a ping; see its log")
        })?;
        if lag < NAGLE_LAG {
            return Ok(false);
        }
    }
    Ok(true)
}

#[async_trait]
impl Target for BrokerTarget {
    async fn reset(&mut self) -> Result<Output, Fault> {
        // Both flags stay set if the reset fails or is given up, so that `recover` and `close` restart the
        // broker.
        (self.is_unfinished, self.needs_restart, self.evidence) = (true, true, None);
        self.monitor = Some(self.start_trace().await?);
        (self.is_unfinished, self.needs_restart) = (false, false);
        Ok(StepOutput::default().output())
    }

    async fn step(&mut self, input: usize) -> Result<Output, Fault> {
        let Some(monitor) = &mut self.monitor else {
            return Err(Fault::new(FaultKind::Gone, "there is no connection to the broker"));
        };
        self.is_unfinished = true;
        self.clients.recorder.input(input);
        let (plan, connector, clients) = (self.clients.plan.clone(), &self.connector, &mut self.clients);
        let step = Step { connector, timing: self.timing, clients, monitor, seen: StepOutput::default() };
        let (crash, cause) = match step.play(&plan.inputs[input]).await {
            Ok(output) => {
                self.is_unfinished = false;
                return Ok(output);
            }
            Err(StepError::Fault(fault)) => return Err(fault),
            Err(StepError::Closed(cause)) => (self.classify_crash(false).await?, cause),
            Err(StepError::Silent(cause)) => (self.classify_crash(true).await?, cause),
        };
        self.needs_restart = crash != CONNECTION_LOST;
        let rule = if self.needs_restart { PING_UNANSWERED } else { CLOSED_WITHOUT_CAUSE };
        self.clients.recorder.violation(rule, &cause, &plan, &self.clients.names);
        let mut lines = vec![format!("{crash} at {}: {cause}", self.connector.address)];
        self.log.line("crash", lines[0].as_bytes());
        lines.extend(self.broker.last_output(crash == BROKER_DOWN).await);
        self.evidence = Some(lines.join("\n"));
        // Which client noticed first is a race, so the output says no more than this.
        Ok(Output::from_names([CRASH, crash, VIOLATION]).into_final())
    }

    async fn recover(&mut self, attempt: u32) -> Result<(), Fault> {
        self.clients.connections.fill_with(|| None);
        self.monitor = None;
        self.clients.cleanup.include_all_traces();
        if self.needs_restart || attempt > 0 {
            let (id, answer_timeout) =
                (self.clients.names.monitor_id(), self.timing.answer_timeout_in_reset());
            self.monitor = Some(self.broker.restart(&mut self.connector, id, answer_timeout).await?);
            self.needs_restart = false;
        }
        Ok(())
    }

    async fn close(&mut self) {
        let must_restart = self.needs_restart && self.broker.has_restart_command();
        if self.broker.was_ever_up() && (self.clients.cleanup.has_work() || must_restart) {
            // This is shorter than `restart_timeout`, because whoever ends a run should not wait for a dead
            // broker.
            let limit = self.timing.answer_timeout_in_reset() * 2;
            let cleaning = async {
                if self.is_unfinished {
                    self.recover(0).await?;
                }
                self.clean().await
            };
            self.monitor = timeout(limit, cleaning).await.ok().and_then(Result::ok);
            if self.monitor.is_none() {
                let warning = format!(
                    "could not clean up {}: retained messages may remain under {}",
                    self.connector.address,
                    self.clients.names.topic("#")
                );
                self.log.line("fault", warning.as_bytes());
                tracing::warn!("{warning}");
            }
        }
        disconnect(self.monitor.take().as_mut_slice(), self.timing.answer_timeout_in_reset()).await;
        self.broker.stop().await;
        (self.clients.cleanup, self.needs_restart) = Default::default();
    }
}

impl Deadlines for BrokerTarget {
    fn recovery_allowance(&self) -> Duration {
        self.timing.restart + self.timing.answer_timeout_in_reset() * 2
    }

    fn reset_allowance(&self) -> Duration {
        if self.needs_policy_check { POLICY_CHECK_TIME } else { Duration::ZERO }
    }
}

impl Harness for BrokerTarget {}

impl Listening for BrokerTarget {
    fn take_unattributed(&mut self) -> Vec<Unattributed> {
        self.clients.recorder.take_unattributed()
    }
}

impl Diagnostics for BrokerTarget {
    fn raw_reply(&self) -> Option<String> {
        Some(self.clients.recorder.latest_reply(&self.clients.plan, &self.clients.names))
    }

    fn take_evidence(&mut self) -> Option<String> {
        self.evidence.take()
    }

    fn take_violations(&mut self) -> Vec<Violation> {
        self.clients.recorder.take_violations()
    }

    fn advice(&self) -> Vec<String> {
        let nagle = "The broker holds back small packets (Nagle's algorithm), which slows steps by up to 40 ms. \
                     Turn on its TCP_NODELAY; for Mosquitto, add `set_tcp_nodelay true` to its configuration.";
        let long_ids = format!(
            "The client ids are longer than the {PORTABLE_ID_BYTES} bytes that every broker must take. \
             Shorten `client_id_prefix` to {PORTABLE_PREFIX_BYTES} bytes."
        );
        let has_long_ids = self.clients.names.monitor_id().len() > PORTABLE_ID_BYTES;
        let advice = [(self.uses_nagle == Some(true), nagle.into()), (has_long_ids, long_ids)];
        advice.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect()
    }
}
