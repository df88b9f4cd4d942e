//! A serial line behind a server: raw TCP, Telnet or RFC 2217.

use std::collections::VecDeque;
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::address::{Remote, Scheme};
use super::telnet::{Telnet, is_negotiation};
use super::{ControlLine, Endpoint, Facts, Link, REFUSED_SETTING, Settings, bytes_if_any, some_bytes};
use crate::log::escape;
use crate::target::{Fault, FaultKind};

/// The kind of error with which a read reports that a `tcp://` server has begun Telnet negotiation late,
/// after the first request.
pub(super) const LATE_NEGOTIATION: io::ErrorKind = io::ErrorKind::InvalidData;
/// How long to wait for Telnet negotiation, which a server starts as soon as it accepts. The round-trip time
/// is added.
const GREETING_WAIT: Duration = Duration::from_millis(100);
/// How long a server may take to confirm a level.
const ANSWER_WAIT: Duration = Duration::from_secs(2);
const MAX_UNREAD_BYTES: usize = 64 * 1024;

pub(super) struct SerialServer {
    pub(super) address: Remote,
    pub(super) settings: Settings,
}

#[async_trait]
impl Endpoint for SerialServer {
    async fn open(&mut self) -> Result<Box<dyn Link>, Fault> {
        connect(&self.address.server, self.address.scheme, self.settings).await.map_err(|error| {
            let remedy = Facts::REMOTE.loss_remedy;
            Fault::new(FaultKind::Gone, format!("cannot connect to {}: {error}; {remedy}", self.address))
        })
    }

    fn facts(&self) -> Facts {
        let opening_remedy = match self.address.scheme {
            Scheme::Rfc2217 => "check the host, and write tcp:// if its port is a raw one",
            _ => Facts::REMOTE.opening_remedy,
        };
        Facts { opening_remedy, resets_on_release_of_rts: true, ..Facts::REMOTE }
    }

    fn note_error(&mut self, error: &io::Error) {
        if error.kind() == LATE_NEGOTIATION {
            // The next try of the reset connects anew.
            self.address.scheme = Scheme::Telnet;
        }
    }
}

impl fmt::Display for SerialServer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(formatter)
    }
}

pub(super) async fn connect(server: &str, scheme: Scheme, settings: Settings) -> io::Result<Box<dyn Link>> {
    let start = Instant::now();
    let stream = TcpStream::connect(server).await?;
    stream.set_nodelay(true)?;
    if scheme == Scheme::Tcp && !negotiates(&stream, GREETING_WAIT + 2 * start.elapsed()).await {
        return Ok(Box::new(RawLink { stream, may_negotiate: true }));
    }
    telnet_link(stream, scheme, settings).await
}

/// A link to a service that is no serial server. `speaks_telnet` is found out if it is not known.
pub(super) async fn service_link(
    stream: TcpStream,
    speaks_telnet: &mut Option<bool>,
) -> io::Result<Box<dyn Link>> {
    stream.set_nodelay(true)?;
    if speaks_telnet.is_none() {
        *speaks_telnet = Some(negotiates(&stream, GREETING_WAIT).await);
    }
    if *speaks_telnet == Some(true) {
        return telnet_link(stream, Scheme::Telnet, Settings::default()).await;
    }
    Ok(Box::new(RawLink { stream, may_negotiate: true }))
}

async fn telnet_link(mut stream: TcpStream, scheme: Scheme, settings: Settings) -> io::Result<Box<dyn Link>> {
    let mut telnet = Telnet::new(scheme == Scheme::Rfc2217);
    if scheme == Scheme::Rfc2217 {
        agree_on_com_port(&mut stream, &mut telnet).await?;
        telnet.configure(settings);
    }
    flush(&mut stream, &mut telnet).await?;
    Ok(Box::new(TelnetLink { stream, telnet, unread: VecDeque::new(), awaits_levels: true }))
}

struct RawLink {
    stream: TcpStream,
    /// Set until the first bytes have shown that the server does not speak Telnet.
    may_negotiate: bool,
}

impl RawLink {
    fn check(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // One Telnet command could be binary data by chance, so it takes two in a row.
        if std::mem::take(&mut self.may_negotiate) && is_negotiation(bytes) && is_negotiation(&bytes[3..]) {
            return Err(io::Error::new(LATE_NEGOTIATION, "the server speaks Telnet"));
        }
        Ok(bytes.len())
    }
}

#[async_trait]
impl Link for RawLink {
    async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = some_bytes(self.stream.read(buffer).await?)?;
        self.check(&buffer[..count])
    }

    fn try_read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        try_read(&self.stream, buffer)?.map(|count| self.check(&buffer[..count])).transpose()
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes).await
    }
}

struct TelnetLink {
    stream: TcpStream,
    telnet: Telnet,
    /// What the board has said while an answer of the server was awaited.
    unread: VecDeque<u8>,
    /// False once the server has turned out not to answer commands for DTR and RTS.
    awaits_levels: bool,
}

impl TelnetLink {
    async fn await_levels(&mut self) -> io::Result<()> {
        let mut buffer = [0; 256];
        while !self.telnet.has_confirmed_levels() {
            let count = some_bytes(self.stream.read(&mut buffer).await?)?;
            let count = self.decode(&mut buffer[..count])?;
            self.unread.extend(&buffer[..count]);
            self.unread.drain(..self.unread.len().saturating_sub(MAX_UNREAD_BYTES));
        }
        Ok(())
    }

    /// Moves the board's own bytes to the front of the `bytes` of one read, and counts them.
    fn decode(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let count = self.telnet.receive(bytes);
        self.telnet.refusal.take().map_or(Ok(count), |refusal| Err(io::Error::new(REFUSED_SETTING, refusal)))
    }
}

#[async_trait]
impl Link for TelnetLink {
    async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            flush(&mut self.stream, &mut self.telnet).await?;
            let count = some_bytes(self.stream.read(buffer).await?)?;
            if let count @ 1.. = self.decode(&mut buffer[..count])? {
                return Ok(count);
            }
        }
        io::Read::read(&mut self.unread, buffer)
    }

    fn try_read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        if !self.unread.is_empty() {
            return io::Read::read(&mut self.unread, buffer).map(Some);
        }
        try_read(&self.stream, buffer)?.map(|count| self.decode(&mut buffer[..count])).transpose()
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.telnet.send(bytes);
        flush(&mut self.stream, &mut self.telnet).await
    }

    async fn set(&mut self, line: ControlLine, asserted: bool) -> io::Result<()> {
        self.telnet.set(line, asserted);
        flush(&mut self.stream, &mut self.telnet).await?;
        if !self.awaits_levels {
            return Ok(());
        }
        match timeout(ANSWER_WAIT, self.await_levels()).await {
            Ok(answered) => answered,
            Err(_) if self.telnet.is_ser2net => {
                Err(io::Error::other("ser2net could not apply it to its device"))
            }
            Err(_) => {
                self.awaits_levels = false;
                Ok(())
            }
        }
    }

    fn unconfirmed(&self) -> Option<String> {
        if let Some(key) = self.telnet.unconfirmed_key().filter(|_| self.telnet.is_ser2net) {
            return Some(format!("ser2net has not applied `{key}`, so its device probably lacks that value"));
        }
        let remedy = "check that the board does restart, and otherwise reset with `send` or `command`";
        (!self.awaits_levels).then(|| format!("the server does not confirm changes of DTR and RTS; {remedy}"))
    }
}

fn try_read(stream: &TcpStream, buffer: &mut [u8]) -> io::Result<Option<usize>> {
    bytes_if_any(nix::unistd::read(stream, buffer).map_err(Into::into))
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
