//! Starting the broker's process, noticing its end, and restarting it.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use humantime::format_duration;
use nix::sys::signal::Signal;
use tokio::net::{TcpSocket, lookup_host};
use tokio::time::{Instant, sleep, timeout};

use super::address::Address;
use super::connection::Connection;
use super::connector::{ConnectError, Connector};
use super::packet::Connect;
use crate::adapter::Instance;
use crate::child::{Program, Running};
use crate::link::{CRASH_SIGNALS, DIR_PLACEHOLDER, Folder};
use crate::log::Log;
use crate::port::FreePort;
use crate::target::{Fault, FaultKind};

const SIGNAL_PLACEHOLDER: &str = "{signal}";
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
    folder: Folder,
    /// Whether picked ports are kept for the whole run, because inputs restart the broker.
    pub(super) keeps_ports: bool,
    reserved_ports: Vec<TcpSocket>,
    picked_ports: Vec<FreePort>,
    was_ever_up: bool,
}

impl Broker {
    pub(super) fn new(restart: Restart, instance: &Instance, restart_timeout: Duration) -> Self {
        let (log, instance) = (instance.log.clone(), instance.index);
        Self {
            restart,
            instance,
            restart_timeout,
            log,
            running: None,
            folder: Folder::default(),
            keeps_ports: false,
            reserved_ports: Vec::new(),
            picked_ports: Vec::new(),
            was_ever_up: false,
        }
    }

    pub(super) fn was_ever_up(&self) -> bool {
        self.was_ever_up
    }

    pub(super) fn has_restart_command(&self) -> bool {
        matches!(self.restart, Restart::ByCommand(_))
    }

    /// Whether the broker is ours, and not running.
    pub(super) fn needs_start(&self) -> bool {
        matches!(self.restart, Restart::AsChild(_)) && self.running.is_none()
    }

    /// Whether the broker is ours, and keeps its files in `{dir}`.
    pub(super) fn has_own_folder(&self) -> bool {
        matches!(&self.restart, Restart::AsChild(program) if program.holds(DIR_PLACEHOLDER))
    }

    /// Whether a restart takes no notice of the signal that an input asks for.
    pub(super) fn ignores_signal(&self) -> bool {
        matches!(&self.restart, Restart::ByCommand(program) if !program.holds(SIGNAL_PLACEHOLDER))
    }

    /// Opens a monitor's connection to a broker that should be up.
    pub(super) async fn reach(
        &mut self,
        connector: &mut Connector,
        id: &str,
        answer_timeout: Duration,
    ) -> Result<Connection, Fault> {
        let connection = connect(connector, id, answer_timeout).await?;
        self.was_ever_up = true;
        Ok(connection)
    }

    /// Ends a broker of our own with `signal`. Gives how it ended, if that was by a crash.
    pub(super) async fn end(&mut self, signal: Signal) -> Result<Option<String>, Fault> {
        let Some(running) = &mut self.running else { return Ok(None) };
        let had_ended = running.has_ended();
        if !running.end(signal, self.restart_timeout).await {
            let (limit, remedy) =
                (format_duration(self.restart_timeout), "check `signal`, or raise `restart_timeout`");
            let message = format!("`broker_command` did not end within {limit} of {signal}; {remedy}");
            return Err(Fault::new(FaultKind::Timeout, message));
        }
        let cause =
            running.exit_status().and_then(|status| status.signal()).filter(|it| *it != signal as i32);
        let has_crashed = had_ended || CRASH_SIGNALS.iter().any(|crash| cause == Some(*crash as i32));
        Ok(has_crashed.then(|| format!("the broker crashed while it was being ended with {signal}")))
    }

    /// Restarts the broker by the means that the spec gives. An input gives its `signal`, and keeps `{dir}`.
    pub(super) async fn launch(
        &mut self,
        connectors: &mut [&mut Connector],
        signal: Option<Signal>,
    ) -> Result<(), Fault> {
        match self.restart.clone() {
            Restart::ByOthers if self.was_ever_up => self.log.line("broker", b"waiting for it to come back"),
            Restart::ByOthers => {}
            Restart::ByCommand(program) => {
                self.log.line("broker", b"running `restart_command`");
                let name = signal.unwrap_or(Signal::SIGTERM).as_str().trim_start_matches("SIG");
                self.run(program.replacing(SIGNAL_PLACEHOLDER, name), connectors).await.map_err(|fault| {
                    let remedy = "or use `broker_command` if it is the broker itself";
                    match fault.kind {
                        FaultKind::Timeout => Fault::new(
                            FaultKind::Fatal,
                            format!("`restart_command`: {}, {remedy}", fault.message),
                        ),
                        _ => fault,
                    }
                })?;
            }
            Restart::AsChild(program) => {
                if let Some(mut running) = self.running.take() {
                    running.stop(Duration::ZERO).await;
                }
                if signal.is_none() {
                    self.folder.empty()?;
                }
                self.find_ports(connectors).await?;
                self.log.line("broker", format!("starting it for {}", connectors[0].address).as_bytes());
                self.running = Some(self.filled_in(program, connectors)?.start(&self.log)?);
            }
        }
        Ok(())
    }

    /// Runs a command of the spec to its end.
    pub(super) async fn run(&mut self, program: Program, connectors: &[&mut Connector]) -> Result<(), Fault> {
        let program = self.filled_in(program, connectors)?;
        timeout(self.restart_timeout, program.run(&self.log)).await.unwrap_or_else(|_| {
            let (name, limit) = (program.name(), format_duration(self.restart_timeout));
            Err(Fault::new(
                FaultKind::Timeout,
                format!("`{name}` did not end within {limit}; raise `restart_timeout`"),
            ))
        })
    }

    /// Waits until the broker takes a monitor's connection.
    pub(super) async fn await_up(
        &mut self,
        connector: &mut Connector,
        id: &str,
        answer_timeout: Duration,
    ) -> Result<Connection, Fault> {
        // A wrong URL should fail at once.
        if matches!(self.restart, Restart::ByOthers) && !self.was_ever_up {
            return self.reach(connector, id, answer_timeout).await;
        }
        let start = Instant::now();
        let (deadline, limit) = (start + self.restart_timeout, format_duration(self.restart_timeout));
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
            pause_between_polls(start).await;
        }
    }

    /// Each port must be free, or the run would test, and perhaps crash, a broker that is not its own.
    async fn find_ports(&mut self, connectors: &mut [&mut Connector]) -> Result<(), Fault> {
        let (start, mut taken) = (Instant::now(), Vec::new());
        self.picked_ports.clear();
        for connector in connectors {
            while connector.picks_port {
                let port = FreePort::pick(&connector.address.host).await?;
                connector.address.port = port.number;
                self.picked_ports.push(port);
                if !taken.contains(&connector.address.port) {
                    break;
                }
            }
            taken.push(connector.address.port);
            if connector.picks_port
                && self.keeps_ports
                && let Some(socket) = reserve(&connector.address).await
            {
                self.reserved_ports.push(socket);
                connector.picks_port = false;
            }
            while !connector.picks_port && connector.locate().await.is_ok() {
                if !self.was_ever_up || start.elapsed() > PORT_RELEASE_TIME {
                    let remedy = "stop it, use port 0 in `url`, or remove `broker_command`";
                    let message = format!("something already listens on {}; {remedy}", connector.address);
                    return Err(Fault::new(FaultKind::Fatal, message));
                }
                sleep(SHORTEST_POLL).await;
            }
        }
        Ok(())
    }

    fn filled_in(&mut self, mut program: Program, connectors: &[&mut Connector]) -> Result<Program, Fault> {
        for connector in connectors {
            for placeholder in &connector.placeholders {
                program = program.replacing(placeholder, &connector.address.port.to_string());
            }
        }
        self.folder.fill_in(program.with_instance(self.instance))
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

/// Keeps the system from giving the port to another program, which in thousands of restarts it would. On Linux a
/// server can still listen there, if it sets SO_REUSEADDR as any must that is restarted on one port.
async fn reserve(address: &Address) -> Option<TcpSocket> {
    let address = lookup_host((address.host.as_str(), address.port)).await.ok()?.next()?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }.ok()?;
    socket.set_reuseaddr(true).and_then(|()| socket.bind(address)).ok()?;
    cfg!(target_os = "linux").then_some(socket)
}

/// Waits before the next look at something that has been awaited since `start`.
pub(super) async fn pause_between_polls(start: Instant) {
    sleep((start.elapsed() / POLL_DIVISOR).max(SHORTEST_POLL)).await;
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
