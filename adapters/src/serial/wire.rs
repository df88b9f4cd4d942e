//! The conversation with one board: requests out, replies in, and a record of the bytes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::address::Address;
use super::dialect::{Dialect, Ending, Request};
use super::framer::{Framer, Heard};
use super::link::{ControlLine, Link, REMOTE_REMEDY};
use super::settings::Settings;
use crate::log::{Log, escape};
use crate::target::{Fault, FaultKind};

/// How often an absent port is looked for: soon enough to catch a banner, and no load on the host.
const PORT_POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The lock of a run that has just ended may take a moment to go.
const LOCK_GRACE: Duration = Duration::from_millis(300);
const READ_BYTES: usize = 4096;
/// Enough for a reply or a crash dump.
const KEPT_BYTES: usize = 16 * 1024;
/// Bounds the work of catching up with a board that never stops talking.
const MAX_CATCH_UP_READS: usize = 64;
/// Less than a byte takes at 115,200 baud. What comes so late could as well cross the next request.
const JUST_NOW: Duration = Duration::from_micros(50);

pub(super) struct Wire {
    pub(super) address: Address,
    settings: Settings,
    link: Option<Link>,
    was_ever_open: bool,
    pub(super) framer: Framer,
    /// The gap that ends a reply.
    silence: Option<Duration>,
    buffer: Box<[u8]>,
    /// When the latest read ended, if it left nothing behind.
    drained_at: Option<Instant>,
    /// The last bytes that came since the latest request.
    pub(super) received: Vec<u8>,
    raw_log: Log,
}

impl Wire {
    pub(super) fn new(address: Address, settings: Settings, dialect: Arc<Dialect>, raw_log: Log) -> Self {
        Self {
            address,
            settings,
            link: None,
            was_ever_open: false,
            silence: if let Ending::Silence(gap) = dialect.ending { Some(gap) } else { None },
            framer: Framer::new(dialect),
            buffer: vec![0; READ_BYTES].into(),
            drained_at: None,
            received: Vec::new(),
            raw_log,
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.link.is_some()
    }

    pub(super) fn close(&mut self) {
        (self.link, self.drained_at) = (None, None);
    }

    /// Opens the port if it is closed. One that has never been there is more likely a mistake in the
    /// spec than on its way, so it is not waited for.
    pub(super) async fn open(&mut self, limit: Duration) -> Result<(), Fault> {
        self.open_with_patience(limit, self.was_ever_open).await
    }

    /// Opens the port of a board that has just been given power.
    pub(super) async fn await_port(&mut self, limit: Duration) -> Result<(), Fault> {
        self.open_with_patience(limit, true).await
    }

    /// Opens a port that was just lost. The pause keeps a port that is lost at once from spinning.
    pub(super) async fn reopen_after_pause(&mut self, limit: Duration) -> Result<(), Fault> {
        sleep(PORT_POLL_INTERVAL).await;
        self.await_port(limit).await
    }

    async fn open_with_patience(&mut self, limit: Duration, is_patient: bool) -> Result<(), Fault> {
        let start = Instant::now();
        while self.link.is_none() {
            let opened = timeout(limit, Link::open(&mut self.address, self.settings)).await;
            match opened.unwrap_or_else(|_| Err(self.silent_at_opening())) {
                Ok(link) => (self.link, self.was_ever_open) = (Some(link), true),
                Err(fault) => {
                    // A port that has just come back refuses until udev has set it up.
                    let patience = match (is_patient, fault.kind) {
                        (true, _) => limit,
                        (false, FaultKind::Fatal) => LOCK_GRACE,
                        (false, _) => Duration::ZERO,
                    };
                    if start.elapsed() >= patience {
                        return Err(fault);
                    }
                    sleep(PORT_POLL_INTERVAL).await;
                }
            }
            self.framer.forget();
        }
        Ok(())
    }

    fn silent_at_opening(&self) -> Fault {
        let remedy = match self.address {
            Address::Remote { rfc2217: true, .. } => {
                "check the host, and write tcp:// if its port is a raw one"
            }
            Address::Remote { .. } => "check the host and its firewall",
            Address::Local(_) => "replug the board",
        };
        Fault::new(FaultKind::Timeout, format!("{} did not open in time; {remedy}", self.address))
    }

    pub(super) async fn send(&mut self, request: &Request) -> Result<(), Fault> {
        self.received.clear();
        self.framer.note_sent(request);
        self.raw_log.line("sent", &request.bytes);
        let Some(link) = &mut self.link else { return Err(self.lose(&io::ErrorKind::NotConnected.into())) };
        link.write(&request.bytes).await.map_err(|error| self.lose(&error))
    }

    pub(super) async fn set(&mut self, line: ControlLine, asserted: bool) -> Result<(), Fault> {
        let Some(link) = &mut self.link else { return Err(self.lose(&io::ErrorKind::NotConnected.into())) };
        let Err(error) = link.set(line, asserted).await else { return Ok(()) };
        self.catch_up()?;
        let (line, address) = (format!("{line:?}").to_uppercase(), &self.address);
        let remedy = "a pty has no such line, so reset with `send` or `command` there";
        Err(Fault::new(FaultKind::Gone, format!("cannot set {line} on {address}: {error}; {remedy}")))
    }

    /// The next thing that the board says. The future may be dropped.
    pub(super) async fn listen(&mut self) -> Result<Heard, Fault> {
        loop {
            if let Some(heard) = self.framer.heard.pop_front() {
                return Ok(heard);
            }
            match self.silence.filter(|_| self.framer.is_in_reply()) {
                None => self.read().await?,
                Some(gap) => match timeout(gap, self.read()).await {
                    Ok(read) => read?,
                    Err(_) => self.framer.note_silence(),
                },
            }
        }
    }

    /// The next thing that the board says, unless `deadline` comes first.
    pub(super) async fn listen_until(&mut self, deadline: Instant) -> Result<Option<Heard>, Fault> {
        timeout_at(deadline, self.listen()).await.ok().transpose()
    }

    /// Takes in what has come already, without waiting.
    pub(super) fn catch_up(&mut self) -> Result<(), Fault> {
        for _ in 0..MAX_CATCH_UP_READS {
            let Some(read) = self.read().now_or_never() else { break };
            read?;
        }
        Ok(())
    }

    /// Whether the line was read empty so recently that to catch up would only cost a system call.
    pub(super) fn was_just_drained(&self) -> bool {
        self.drained_at.is_some_and(|time| time.elapsed() < JUST_NOW)
    }

    async fn read(&mut self) -> Result<(), Fault> {
        let Some(link) = &mut self.link else { return Err(self.lose(&io::ErrorKind::NotConnected.into())) };
        let count = link.read(&mut self.buffer).await.map_err(|error| self.lose(&error))?;
        // A terminal hands out one byte less than its buffer of 4 KiB, so only half counts as short.
        self.drained_at = (count < READ_BYTES / 2).then(Instant::now);
        let bytes = &self.buffer[..count];
        self.raw_log.line("received", bytes);
        self.framer.push(bytes);
        self.received.extend_from_slice(bytes);
        self.received.drain(..self.received.len().saturating_sub(KEPT_BYTES));
        Ok(())
    }

    /// Closes the port at once: while it is held, a replugged board gets another name.
    fn lose(&mut self, error: &io::Error) -> Fault {
        self.close();
        let last_words = self.last_words().map(|words| format!(", after \"{words}\"")).unwrap_or_default();
        let remedy = match self.address {
            Address::Local(_) => "check the cable and the power",
            Address::Remote { .. } => REMOTE_REMEDY,
        };
        Fault::new(FaultKind::Gone, format!("lost {} ({error}){last_words}; {remedy}", self.address))
    }

    /// The end of what came since the latest request, to quote in a message.
    pub(super) fn last_words(&self) -> Option<String> {
        const QUOTED_BYTES: usize = 80;
        let tail = &self.received[self.received.len().saturating_sub(QUOTED_BYTES)..];
        (!tail.is_empty()).then(|| escape(tail))
    }
}
