//! Starting the broker's process, noticing its end, and restarting it.

use std::time::Duration;

use humantime::format_duration;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::connection::Connection;
use super::connector::{ConnectError, Connector};
use super::packet::Connect;
use crate::adapter::Instance;
use crate::child::{PORT_PLACEHOLDER, Program, Running, free_port};
use crate::log::Log;
use crate::target::{Fault, FaultKind};

/// A local broker is up within milliseconds, and a search may restart it thousands of times.
const SHORTEST_POLL: Duration = Duration::from_millis(2);
/// Each poll waits this fraction of the time so far, which bounds the time lost by polling.
const POLL_DIVISOR: u32 = 8;
/// How long the children of a killed broker may keep its port.
const PORT_RELEASE_TIME: Duration = Duration::from_secs(1);
/// How long a broker gets to save its state at the end of the run.
const EXIT_GRACE: Duration = Duration::from_secs(1);
/// How long after closing its port a dying broker may take to exit.
const EXIT_LAG: Duration = Duration::from_millis(200);

/// Who brings the broker back after a crash.
#[derive(Clone)]
pub(super) enum Restart {
    ByOthers,
    /// With `restart_command`.
    ByCommand(Program),
    /// With `broker_command`.
    AsChild(Program),
}

pub(super) struct Broker {
    restart: Restart,
    instance: usize,
    restart_timeout: Duration,
    log: Log,
    running: Option<Running>,
    picks_port: bool,
    was_ever_up: bool,
}

impl Broker {
    pub(super) fn new(restart: Restart, instance: &Instance, restart_timeout: Duration) -> Self {
        let (log, instance) = (instance.log.clone(), instance.index);
        Self { restart, instance, restart_timeout, log, running: None, picks_port: false, was_ever_up: false }
    }

    pub(super) fn was_ever_up(&self) -> bool {
        self.was_ever_up
    }

    pub(super) fn has_restart_command(&self) -> bool {
        matches!(self.restart, Restart::ByCommand(_))
    }

    /// Opens the monitor's connection, after starting the broker if it is ours and not running.
    pub(super) async fn reach(
        &mut self,
        connector: &mut Connector,
        id: &str,
        answer_timeout: Duration,
    ) -> Result<Connection, Fault> {
        if matches!(self.restart, Restart::AsChild(_)) && self.running.is_none() {
            return self.restart(connector, id, answer_timeout).await;
        }
        let connection = connect(connector, id, answer_timeout).await?;
        self.was_ever_up = true;
        Ok(connection)
    }

    /// Restarts the broker by the means that the spec gives, and waits until it takes a connection.
    pub(super) async fn restart(
        &mut self,
        connector: &mut Connector,
        id: &str,
        answer_timeout: Duration,
    ) -> Result<Connection, Fault> {
        let start = Instant::now();
        let deadline = start + self.restart_timeout;
        let limit = format_duration(self.restart_timeout);
        match self.restart.clone() {
            // A wrong URL should fail at once.
            Restart::ByOthers if !self.was_ever_up => {
                return Ok(connect(connector, id, answer_timeout).await?);
            }
            Restart::ByOthers => self.log.line("broker", b"waiting for it to come back"),
            Restart::ByCommand(program) => {
                self.log.line("broker", b"running `restart_command`");
                let late = format!(
                    "`restart_command` did not end within {limit}; raise `restart_timeout`, or use `broker_command` if it is the broker itself"
                );
                (timeout_at(deadline, self.with_port(program, connector).run(&self.log)).await)
                    .map_err(|_| Fault::new(FaultKind::Fatal, late))??;
            }
            Restart::AsChild(program) => self.start(program, connector).await?,
        }
        loop {
            let fault = match connect(connector, id, answer_timeout).await.map_err(Fault::from) {
                Ok(connection) => {
                    self.was_ever_up = true;
                    return Ok(connection);
                }
                Err(fault) if fault.kind == FaultKind::Fatal => return Err(fault),
                Err(fault) => fault,
            };
            if let Some(mut ended) = self.running.take_if(|running| running.has_ended()) {
                let exit = ended.describe_exit().await;
                let message = format!(
                    "`broker_command` {exit}; it must stay in the foreground and listen on {}",
                    connector.address
                );
                return Err(Fault::new(FaultKind::Gone, message));
            }
            if Instant::now() >= deadline {
                let (kind, remedy) = match self.restart {
                    Restart::ByOthers => {
                        (FaultKind::Fatal, "give a `restart_command`, or raise `restart_timeout`")
                    }
                    _ => (FaultKind::Gone, "raise `restart_timeout` if it is just slow"),
                };
                return Err(Fault::new(
                    kind,
                    format!("the broker was not up after {limit} ({remedy}): {fault}"),
                ));
            }
            sleep((start.elapsed() / POLL_DIVISOR).clamp(SHORTEST_POLL, answer_timeout.max(SHORTEST_POLL)))
                .await;
        }
    }

    async fn start(&mut self, program: Program, connector: &mut Connector) -> Result<(), Fault> {
        if let Some(mut running) = self.running.take() {
            running.stop(Duration::ZERO).await;
        }
        self.picks_port |= connector.address.port == 0;
        if self.picks_port {
            connector.address.port = free_port(&connector.address.host).await?;
        }
        // The port must be free, or the run would test, and perhaps crash, a broker that is not its own.
        let start = Instant::now();
        while !self.picks_port && connector.locate().await.is_ok() {
            if !self.was_ever_up || start.elapsed() > PORT_RELEASE_TIME {
                let remedy = "stop it, use port 0 in `url`, or remove `broker_command`";
                let message = format!("something already listens on {}; {remedy}", connector.address);
                return Err(Fault::new(FaultKind::Fatal, message));
            }
            sleep(SHORTEST_POLL).await;
        }
        self.log.line("broker", format!("starting it for {}", connector.address).as_bytes());
        self.running = Some(self.with_port(program, connector).start(&self.log)?);
        Ok(())
    }

    fn with_port(&self, program: Program, connector: &Connector) -> Program {
        program.with_instance(self.instance).replacing(PORT_PLACEHOLDER, &connector.address.port.to_string())
    }

    pub(super) fn has_exited(&mut self) -> bool {
        self.running.as_mut().is_some_and(Running::has_ended)
    }

    /// How a broker of our own ended, if it did, and what it printed last.
    pub(super) async fn last_output(&mut self, is_down: bool) -> Vec<String> {
        let Some(running) = &mut self.running else { return Vec::new() };
        let mut lines = Vec::new();
        if is_down && let Ok(Some(status)) = timeout(EXIT_LAG, running.wait()).await {
            running.stop(Duration::ZERO).await;
            lines.push(format!("the broker ended ({status})"));
        }
        lines.extend(running.last_lines().iter().map(|line| format!("broker: {line}")));
        lines
    }

    pub(super) async fn stop(&mut self) {
        if let Some(mut running) = self.running.take() {
            running.ask_to_end();
            running.stop(EXIT_GRACE).await;
        }
    }
}

async fn connect(
    connector: &mut Connector,
    id: &str,
    answer_timeout: Duration,
) -> Result<Connection, ConnectError> {
    let attempt = async {
        let socket = connector.locate().await?;
        connector.accepted(connector.open_on(socket, Connect::clean(id.into())).await?).await
    };
    let outcome = timeout(answer_timeout, attempt).await;
    outcome.unwrap_or_else(|_| {
        let (address, limit) = (&connector.address, format_duration(answer_timeout));
        let remedy = "check `url`, or raise `step_timeout` if the broker is just slow";
        Err(ConnectError::Fault(Fault::new(
            FaultKind::Timeout,
            format!("{address} did not answer within {limit}; {remedy}"),
        )))
    })
}
