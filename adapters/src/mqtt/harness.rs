//! The [`Target`]: resets, steps, and the naming of crashes.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use probbbc_engine::Output;
use tokio::time::timeout;

use super::broker::Broker;
use super::clients::{Clients, Step, Trouble};
use super::codec::Incoming;
use super::dialer::{Dialer, Miss};
use super::janitor::{Janitor, Names, part};
use super::link::Link;
use super::plan::Plan;
use super::propositions::{BROKER_DOWN, BROKER_HUNG, CONNECTION_LOST, CRASH, Seen};
use super::timing::Timing;
use crate::log::Log;
use crate::target::{Fault, FaultKind, Target};

/// Half of the shortest delay of a TCP acknowledgement on Linux.
const NAGLE_LAG: Duration = Duration::from_millis(20);
/// So many lags in a row are not a busy machine's doing.
const NAGLE_TRIALS: usize = 3;

pub(super) struct Harness {
    plan: Arc<Plan>,
    names: Names,
    dialer: Dialer,
    broker: Broker,
    timing: Timing,
    log: Log,
    clients: Clients,
    janitor: Janitor,
    monitor: Option<Link>,
    /// Set while a reset or step is under way, and so left set by one that fails or is given up.
    is_disturbed: bool,
    needs_restart: bool,
    uses_nagle: Option<bool>,
    evidence: Option<String>,
    /// Those of the latest step, each with its client.
    packets: Vec<(usize, Incoming)>,
}

impl Harness {
    pub(super) fn new(
        plan: Arc<Plan>,
        names: Names,
        dialer: Dialer,
        broker: Broker,
        timing: Timing,
        log: Log,
    ) -> Self {
        Self {
            clients: Clients::new(plan.clients.len()),
            plan,
            names,
            dialer,
            broker,
            timing,
            log,
            janitor: Janitor::default(),
            monitor: None,
            is_disturbed: false,
            needs_restart: false,
            uses_nagle: None,
            evidence: None,
            packets: Vec::new(),
        }
    }

    /// Ends the trace's connections and removes what it left. Returns the monitor, which has just been heard.
    async fn clean(&mut self) -> Result<Link, Fault> {
        let patience = self.timing.reset_patience();
        part(self.clients.end_trace(), patience).await;
        let mut monitor = match self.live_monitor().await {
            Some(monitor) => monitor,
            None => {
                self.janitor.suspect_everything();
                self.broker.reach(&mut self.dialer, &self.names.monitor_id(), patience).await?
            }
        };
        self.janitor.sweep(&mut monitor, &self.dialer, &self.names, patience).await?;
        Ok(monitor)
    }

    /// The broker may have closed it while the run was paused.
    async fn live_monitor(&mut self) -> Option<Link> {
        let mut monitor = self.monitor.take()?;
        monitor.ping();
        timeout(self.timing.reset_patience(), monitor.catch_up(&mut Vec::new())).await.ok()?.ok()?;
        Some(monitor)
    }

    /// Tells the three crashes apart by whether a new connection is answered.
    async fn name_crash(&mut self, was_silent: bool) -> Result<&'static str, Fault> {
        if self.broker.has_exited() {
            return Ok(BROKER_DOWN);
        }
        if was_silent {
            return Ok(BROKER_HUNG);
        }
        let (dialer, id) = (&self.dialer, self.names.monitor_id());
        let probe = async {
            let link = dialer.dial(&id, false, None).await?;
            Ok(dialer.admitted(link).await)
        };
        let Some(dialled) = self.timing.wait(probe).await else { return Ok(BROKER_HUNG) };
        match dialled {
            Err(Miss::Fault(fault)) => Err(fault),
            Err(Miss::Down(_)) | Ok(Err(Miss::Down(_))) => Ok(BROKER_DOWN),
            // Even a refusal shows that the broker is there.
            Ok(_) => Ok(CONNECTION_LOST),
        }
    }
}

async fn uses_nagle(link: &mut Link) -> Result<bool, Fault> {
    for _ in 0..NAGLE_TRIALS {
        let lag = (link.lag_of_second_answer().await).map_err(|_| {
            Fault::new(FaultKind::Gone, "the broker closed the connection after a ping; see its log")
        })?;
        if lag < NAGLE_LAG {
            return Ok(false);
        }
    }
    Ok(true)
}

#[async_trait]
impl Target for Harness {
    async fn reset(&mut self) -> Result<Output, Fault> {
        (self.is_disturbed, self.evidence) = (true, None);
        self.packets.clear();
        let cleaned = self.clean().await;
        self.needs_restart = cleaned.is_err();
        let mut monitor = cleaned?;
        if self.uses_nagle.is_none() {
            self.uses_nagle = Some(uses_nagle(&mut monitor).await?);
        }
        if self.uses_nagle == Some(true) {
            self.dialer.acknowledges_at_once = true;
            monitor.acknowledge_at_once();
        }
        (self.is_disturbed, self.monitor) = (false, Some(monitor));
        Ok(Seen::default().output())
    }

    async fn step(&mut self, input: usize) -> Result<Output, Fault> {
        let Some(monitor) = &mut self.monitor else {
            return Err(Fault::new(FaultKind::Gone, "there is no connection to the broker"));
        };
        self.is_disturbed = true;
        self.packets.clear();
        let step = Step {
            input: &self.plan.inputs[input],
            plan: &self.plan,
            names: &self.names,
            dialer: &self.dialer,
            timing: self.timing,
            clients: &mut self.clients,
            janitor: &mut self.janitor,
            monitor,
            seen: Seen::default(),
            packets: &mut self.packets,
        };
        let (crash, sign) = match step.play().await {
            Ok(output) => {
                self.is_disturbed = false;
                return Ok(output);
            }
            Err(Trouble::Fault(fault)) => return Err(fault),
            Err(Trouble::Closed(sign)) => (self.name_crash(false).await?, sign),
            Err(Trouble::Silent(sign)) => (self.name_crash(true).await?, sign),
        };
        self.needs_restart = crash != CONNECTION_LOST;
        let mut lines = vec![format!("{crash} at {}: {sign}", self.dialer.address)];
        self.log.line("crash", lines[0].as_bytes());
        lines.extend(self.broker.last_words(crash == BROKER_DOWN).await);
        self.evidence = Some(lines.join("\n"));
        // Which client noticed first is a race, so the output says no more than this.
        Ok(Output::from_names([CRASH, crash]).into_final())
    }

    async fn recover(&mut self, attempt: u32) -> Result<(), Fault> {
        self.clients.end_trace();
        self.monitor = None;
        self.janitor.suspect_everything();
        if self.needs_restart || attempt > 0 {
            let id = self.names.monitor_id();
            self.monitor =
                Some(self.broker.revive(&mut self.dialer, &id, self.timing.reset_patience()).await?);
            self.needs_restart = false;
        }
        Ok(())
    }

    async fn close(&mut self) {
        let must_restart = self.needs_restart && self.broker.has_restart_command();
        if self.broker.was_ever_up() && (self.janitor.has_work() || must_restart) {
            // Short of `restart_timeout`, as whoever ends a run should not wait for a dead broker.
            let limit = self.timing.reset_patience() * 2;
            let cleaning = async {
                if self.is_disturbed {
                    self.recover(0).await?;
                }
                self.clean().await
            };
            self.monitor = timeout(limit, cleaning).await.ok().and_then(Result::ok);
            if self.monitor.is_none() {
                let warning = format!(
                    "could not clean up {}: retained messages may remain under {}",
                    self.dialer.address,
                    self.names.topic("#")
                );
                self.log.line("fault", warning.as_bytes());
                tracing::warn!("{warning}");
            }
        }
        part(self.monitor.take().into_iter().collect(), self.timing.reset_patience()).await;
        self.broker.stop().await;
        (self.janitor, self.needs_restart) = (Janitor::default(), false);
    }

    fn recovery_allowance(&self) -> Duration {
        self.timing.restart + self.timing.reset_patience() * 2
    }

    fn raw_reply(&self) -> Option<String> {
        let packets = self.packets.iter().map(|(client, it)| format!("{}: {it}", self.plan.clients[*client]));
        Some(packets.collect::<Vec<_>>().join(", "))
    }

    fn take_evidence(&mut self) -> Option<String> {
        self.evidence.take()
    }

    fn advice(&self) -> Vec<String> {
        let nagle = "The broker holds back small packets (Nagle's algorithm), which slows steps by up to 40 ms. \
                     Turn on its TCP_NODELAY; for Mosquitto, add `set_tcp_nodelay true` to its configuration.";
        (self.uses_nagle == Some(true)).then(|| nagle.into()).into_iter().collect()
    }
}
