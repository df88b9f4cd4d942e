//! A device or a server that listens on a TCP port of its own.

use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};

use super::program::{Folder, OwnProgram};
use super::{Endpoint, Facts, Link, tcp};
use crate::adapter::Instance;
use crate::child::{PORT_PLACEHOLDER, Program};
use crate::port::FreePort;
use crate::target::{Fault, FaultKind};

/// How long the children of a killed server may keep its port.
const PORT_RELEASE_TIME: Duration = Duration::from_secs(1);
const PORT_POLL: Duration = Duration::from_millis(2);

pub(crate) struct Service {
    host: String,
    port: u16,
    picks_port: bool,
    picked: Option<FreePort>,
    /// Found out at the first connection, as that takes a wait.
    speaks_telnet: Option<bool>,
    /// Whether the other end has closed the latest connection.
    was_closed: bool,
    program: Option<OwnProgram>,
    folder: Folder,
}

impl Service {
    /// With `port` 0, each start of `program` gets a free one.
    pub(crate) fn new(host: String, port: u16, program: Option<Program>, instance: &Instance) -> Self {
        let program = program.map(|program| OwnProgram::new(program, instance));
        Self {
            host,
            port,
            picks_port: port == 0,
            picked: None,
            speaks_telnet: None,
            was_closed: false,
            program,
            folder: Folder::default(),
        }
    }

    async fn connect(&self) -> io::Result<TcpStream> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        // While nothing listens on a local port, the system may lend that very port to this end.
        if stream.local_addr()? == stream.peer_addr()? {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        Ok(stream)
    }

    async fn start(&mut self, command: Program) -> Result<(), Fault> {
        if self.picks_port {
            self.port = self.picked.insert(FreePort::pick(&self.host).await?).number;
        }
        // The port must be free, or the run would test, and perhaps crash, a server that is not its own.
        let start = Instant::now();
        while !self.picks_port && self.connect().await.is_ok() {
            if self.speaks_telnet.is_none() || start.elapsed() > PORT_RELEASE_TIME {
                let remedy = "stop it, use port 0 in `address`, or remove `command`";
                return Err(Fault::new(
                    FaultKind::Fatal,
                    format!("something already listens on {self}; {remedy}"),
                ));
            }
            sleep(PORT_POLL).await;
        }
        let command = self.fill_in(command)?;
        if let Some(program) = &mut self.program {
            program.note_started(command.start(&program.log)?);
        }
        Ok(())
    }
}

#[async_trait]
impl Endpoint for Service {
    async fn open(&mut self) -> Result<Box<dyn Link>, Fault> {
        // A connection to a dying server would be lost at its first step, and that input be blamed.
        if let Some(program) = self.program.as_mut().filter(|_| self.was_closed) {
            program.await_possible_end().await;
        }
        self.was_closed = false;
        if let Some(program) = &mut self.program
            && program.needs_start().await?
        {
            let command = program.program.clone();
            self.start(command).await?;
        }
        if self.program.as_ref().is_some_and(|program| !program.is_ready()) {
            let message =
                "`command` printed no line that fits `command_ready`; check that, or raise `reset_timeout`";
            return Err(Fault::new(FaultKind::Timeout, message));
        }
        let link = match self.connect().await {
            Ok(stream) => tcp::service_link(stream, &mut self.speaks_telnet).await,
            Err(error) => Err(error),
        };
        let remedy = match &mut self.program {
            Some(program) => {
                link.iter().for_each(|_| program.note_opened());
                "check that `command` listens there, or raise `reset_timeout` if it is just slow"
            }
            None => "check `address`, and that the server runs",
        };
        link.map_err(|error| {
            Fault::new(FaultKind::Gone, format!("cannot connect to {}: {error}; {remedy}", self))
        })
    }

    fn facts(&self) -> Facts {
        Facts {
            loss_remedy: "if an input is meant to close the connection, follow it with { reconnect = true } in `steps`",
            has_baud: false,
            is_cut_by_boot: true,
            will_come: self.program.as_ref().map(|program| !program.is_down()),
            ..Facts::REMOTE
        }
    }

    fn note_error(&mut self, error: &io::Error) {
        self.was_closed = true;
        if error.kind() == tcp::LATE_NEGOTIATION {
            self.speaks_telnet = Some(true);
        }
    }

    fn program(&mut self) -> Option<&mut OwnProgram> {
        self.program.as_mut()
    }

    fn fill_in(&mut self, command: Program) -> Result<Program, Fault> {
        self.folder.fill_in(command.replacing(PORT_PLACEHOLDER, &self.port.to_string()))
    }

    fn empty_folder(&self) -> Result<(), Fault> {
        self.folder.empty()
    }

    async fn close(&mut self) {
        if let Some(program) = &mut self.program {
            program.close().await;
        }
    }
}

impl fmt::Display for Service {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') {
            write!(formatter, "[{host}]:{port}")
        } else {
            write!(formatter, "{host}:{port}")
        }
    }
}
