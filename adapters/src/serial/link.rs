//! A stream of bytes to a board, on this host or through a serial server.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tokio_serial::SerialPort as _;

use super::address::{Address, Scheme};
use super::local::{self, LocalPort};
use super::ports::serial_ports;
use super::settings::{ControlLine, Settings};
use super::telnet::{Telnet, is_negotiation};
use crate::log::escape;
use crate::target::{Fault, FaultKind};

pub(super) const REMOTE_REMEDY: &str = "check that the server runs, has the board, and has no other client";
/// The kind of error with which a read reports that the server has refused a setting.
pub(super) const REFUSED_SETTING: io::ErrorKind = io::ErrorKind::Unsupported;
/// The kind of error with which a read reports that a `tcp://` server has begun Telnet negotiation late,
/// after the first request.
pub(super) const LATE_NEGOTIATION: io::ErrorKind = io::ErrorKind::InvalidData;
/// How long to wait for Telnet negotiation, which a server starts as soon as it accepts. The round-trip time
/// is added.
const GREETING_WAIT: Duration = Duration::from_millis(100);

pub(super) enum Link {
    Local(LocalPort),
    /// Raw TCP, and whether nothing has come yet.
    Tcp(TcpStream, bool),
    Telnet(TcpStream, Box<Telnet>),
}

impl Link {
    /// Tries once to open the port. Updates `address` to the most dependable way to find the same board
    /// again.
    pub(super) async fn open(address: &mut Address, settings: Settings) -> Result<Self, Fault> {
        let gone = |message: String| Fault::new(FaultKind::Gone, message);
        match address.clone() {
            Address::Local(local) => {
                // A wedged USB driver can block in `open`.
                let open = move || local::open(&local, settings, &serial_ports().unwrap_or_default());
                let opened = tokio::task::spawn_blocking(open).await;
                let (port, again) = opened.map_err(|error| gone(error.to_string()))??;
                *address = Address::Local(again);
                Ok(Self::Local(port))
            }
            Address::Remote { server, scheme } => Self::connect(&server, scheme, settings)
                .await
                .map_err(|error| gone(format!("cannot connect to {address}: {error}; {REMOTE_REMEDY}"))),
            Address::Labgrid(place) => {
                let console = place.ok_or_else(|| gone("no labgrid place is acquired".into()))?.console()?;
                let scheme = if console.is_raw { Scheme::Tcp } else { Scheme::Rfc2217 };
                let connected = Self::connect(&console.server, scheme, settings.or_baud(console.baud)).await;
                connected.map_err(|error| {
                    gone(format!(
                        "cannot connect to {address} at {}: {error}; {REMOTE_REMEDY}",
                        console.server
                    ))
                })
            }
        }
    }

    async fn connect(server: &str, scheme: Scheme, settings: Settings) -> io::Result<Self> {
        let start = Instant::now();
        let mut stream = TcpStream::connect(server).await?;
        stream.set_nodelay(true)?;
        if scheme == Scheme::Tcp && !negotiates(&stream, GREETING_WAIT + 2 * start.elapsed()).await {
            return Ok(Self::Tcp(stream, true));
        }
        let mut telnet = Box::new(Telnet::new(scheme == Scheme::Rfc2217));
        if scheme == Scheme::Rfc2217 {
            agree_on_com_port(&mut stream, &mut telnet).await?;
            telnet.configure(settings);
        }
        flush(&mut stream, &mut telnet).await?;
        Ok(Self::Telnet(stream, telnet))
    }

    /// Reads at least one byte; the end of the stream is an error. The future may be dropped.
    pub(super) async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = match self {
                Self::Local(port) => port.stream.read(buffer).await?,
                Self::Tcp(stream, _) => stream.read(buffer).await?,
                Self::Telnet(stream, telnet) => {
                    flush(stream, telnet).await?;
                    stream.read(buffer).await?
                }
            };
            if let count @ 1.. = self.decode(&mut buffer[..count])? {
                return Ok(count);
            }
        }
    }

    /// Reads without waiting, and gives `None` if nothing has come.
    ///
    /// It asks the system and not the runtime, which learns of new bytes only while all its tasks wait.
    pub(super) fn try_read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let read = match self {
            Self::Local(port) => port.stream.try_read(buffer),
            Self::Tcp(stream, _) | Self::Telnet(stream, _) => {
                nix::unistd::read(stream, buffer).map_err(Into::into)
            }
        };
        match read {
            Ok(count) => self.decode(&mut buffer[..count]).map(Some),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Moves the board's own bytes to the front of the `bytes` of one read, and counts them.
    fn decode(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        match self {
            _ if bytes.is_empty() => Err(io::Error::other("the other end closed it")),
            Self::Local(_) => Ok(bytes.len()),
            Self::Tcp(_, is_first) => {
                // One Telnet command could be binary data by chance, so it takes two in a row.
                if std::mem::take(is_first) && is_negotiation(bytes) && is_negotiation(&bytes[3..]) {
                    return Err(io::Error::new(LATE_NEGOTIATION, "the server speaks Telnet"));
                }
                Ok(bytes.len())
            }
            Self::Telnet(_, telnet) => {
                let count = telnet.receive(bytes);
                telnet
                    .refusal
                    .take()
                    .map_or(Ok(count), |refusal| Err(io::Error::new(REFUSED_SETTING, refusal)))
            }
        }
    }

    pub(super) async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Local(port) => port.stream.write_all(bytes).await,
            Self::Tcp(stream, _) => stream.write_all(bytes).await,
            Self::Telnet(stream, telnet) => {
                telnet.send(bytes);
                flush(stream, telnet).await
            }
        }
    }

    pub(super) async fn set(&mut self, line: ControlLine, asserted: bool) -> io::Result<()> {
        match (self, line) {
            (Self::Local(port), ControlLine::Dtr) => Ok(port.stream.write_data_terminal_ready(asserted)?),
            (Self::Local(port), ControlLine::Rts) => Ok(port.stream.write_request_to_send(asserted)?),
            (Self::Tcp(..), _) => Err(io::Error::other("raw TCP has no control lines")),
            (Self::Telnet(stream, telnet), _) => {
                telnet.set(line, asserted);
                flush(stream, telnet).await
            }
        }
    }
}

/// Whether the server opens with Telnet's negotiation, before anything was sent to it.
async fn negotiates(stream: &TcpStream, wait: Duration) -> bool {
    let mut greeting = [0; 3];
    let peeked = timeout(wait, stream.peek(&mut greeting)).await;
    matches!(peeked, Ok(Ok(count)) if is_negotiation(&greeting[..count]))
}

async fn agree_on_com_port(stream: &mut TcpStream, telnet: &mut Telnet) -> io::Result<()> {
    let (mut buffer, mut said) = ([0; 256], String::new());
    while telnet.has_com_port.is_none() {
        flush(stream, telnet).await?;
        let count = stream.read(&mut buffer).await.unwrap_or(0);
        if count == 0 {
            return Err(io::Error::other(format!("the server hung up{said}")));
        }
        let count = telnet.receive(&mut buffer[..count]);
        if count > 0 {
            said = format!(", saying \"{}\"", escape(buffer[..count].trim_ascii()));
        }
    }
    if telnet.has_com_port == Some(false) {
        return Err(io::Error::other("the server refuses RFC 2217, which `telnet(rfc2217)` turns on"));
    }
    Ok(())
}

/// Sends the outbox. If the future is dropped, the rest stays there.
async fn flush(stream: &mut TcpStream, telnet: &mut Telnet) -> io::Result<()> {
    while !telnet.outbox.is_empty() {
        let count = stream.write(&telnet.outbox).await?;
        telnet.outbox.drain(..count);
    }
    Ok(())
}
