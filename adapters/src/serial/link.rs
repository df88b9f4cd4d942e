//! A stream of bytes to a board, on this host or through a serial server.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_serial::SerialPort as _;

use super::address::Address;
use super::local::{self, LocalPort};
use super::ports::serial_ports;
use super::rfc2217::Telnet;
use super::settings::Settings;
use crate::log::escape;
use crate::target::{Fault, FaultKind};

pub(super) const REMOTE_REMEDY: &str = "check that the server runs, has the board, and has no other client";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ControlLine {
    Dtr,
    Rts,
}

pub(super) enum Link {
    Local(LocalPort),
    Tcp(TcpStream),
    Rfc2217(TcpStream, Telnet),
}

impl Link {
    /// Tries once, and leaves in `address` the best way to find the same board again.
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
            Address::Remote { server, rfc2217 } => Self::connect(&server, rfc2217.then_some(settings))
                .await
                .map_err(|error| gone(format!("cannot connect to {address}: {error}; {REMOTE_REMEDY}"))),
        }
    }

    async fn connect(server: &str, settings: Option<Settings>) -> io::Result<Self> {
        let mut stream = TcpStream::connect(server).await?;
        stream.set_nodelay(true)?;
        let Some(settings) = settings else { return Ok(Self::Tcp(stream)) };
        let (mut telnet, mut buffer, mut said) = (Telnet::new(), [0; 256], String::new());
        while telnet.has_com_port.is_none() {
            flush(&mut stream, &mut telnet).await?;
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
        telnet.configure(settings);
        flush(&mut stream, &mut telnet).await?;
        Ok(Self::Rfc2217(stream, telnet))
    }

    /// Reads at least one byte; the end of the stream is an error. The future may be dropped.
    pub(super) async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let mut count = match self {
                Self::Local(port) => port.0.read(buffer).await?,
                Self::Tcp(stream) | Self::Rfc2217(stream, _) => stream.read(buffer).await?,
            };
            if count == 0 {
                return Err(io::Error::other("the other end closed it"));
            }
            if let Self::Rfc2217(stream, telnet) = self {
                count = telnet.receive(&mut buffer[..count]);
                if count == 0 {
                    flush(stream, telnet).await?;
                    continue;
                }
            }
            return Ok(count);
        }
    }

    pub(super) async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Local(port) => port.0.write_all(bytes).await,
            Self::Tcp(stream) => stream.write_all(bytes).await,
            Self::Rfc2217(stream, telnet) => {
                telnet.send(bytes);
                flush(stream, telnet).await
            }
        }
    }

    pub(super) async fn set(&mut self, line: ControlLine, asserted: bool) -> io::Result<()> {
        match (self, line) {
            (Self::Local(port), ControlLine::Dtr) => Ok(port.0.write_data_terminal_ready(asserted)?),
            (Self::Local(port), ControlLine::Rts) => Ok(port.0.write_request_to_send(asserted)?),
            (Self::Tcp(_), _) => Err(io::ErrorKind::Unsupported.into()),
            (Self::Rfc2217(stream, telnet), _) => {
                telnet.set(line, asserted);
                flush(stream, telnet).await
            }
        }
    }
}

/// Sends the outbox. If the future is dropped, the rest stays there.
async fn flush(stream: &mut TcpStream, telnet: &mut Telnet) -> io::Result<()> {
    while !telnet.outbox.is_empty() {
        let count = stream.write(&telnet.outbox).await?;
        telnet.outbox.drain(..count);
    }
    Ok(())
}
