//! A serial line without a spec, to find out how a board talks.

use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use crate::console::Connection;
use crate::fault_policy::DEFAULT_RESET_TIMEOUT;
use crate::link::{Address, Settings};
use crate::log::Log;
use crate::spec_error::SpecError;
use crate::target::{Fault, FaultKind};
use crate::text::echo::Echo;
use crate::text::protocol::{Protocol, Request};

/// A board's console as lines of text, without echo, colours or other controls.
pub struct SerialConsole {
    /// The lock only makes this type `Sync`, which a link need not be.
    connection: Mutex<Connection>,
    echo: ConsoleEcho,
}

/// How the board echoed a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConsoleEcho {
    /// Not at all.
    Missing,
    /// With bytes lost or changed.
    Damaged,
    /// As it was sent.
    Whole,
}

impl SerialConsole {
    /// Checks the values, which are those of a spec's keys. The first use opens the port.
    pub fn new(port: &str, baud: Option<u32>, framing: Option<&str>) -> Result<Self, SpecError> {
        let address =
            Address::parse(port, Path::new("")).map_err(|message| SpecError::new("port", message))?;
        let (settings, protocol) = (Settings::new(baud, framing, None)?, Protocol::unknown()?);
        let mut connection =
            Connection::new(address.endpoint(settings), settings, protocol.into(), Log::default());
        connection.framer.begin_dialogue();
        Ok(Self { connection: connection.into(), echo: ConsoleEcho::Missing })
    }

    /// Sends `text` as it is, with a pause of `char_delay` after each byte. The unfinished line is dropped.
    pub async fn send(&mut self, text: &str, char_delay: Duration) -> Result<(), Fault> {
        let connection = self.connection.get_mut().unwrap_or_else(PoisonError::into_inner);
        connection.open(DEFAULT_RESET_TIMEOUT).await?;
        connection.skip_all();
        connection.set_char_delay(char_delay);
        (self.echo, connection.framer.has_echoed) = (ConsoleEcho::Missing, false);
        let request = Request::new(text.into(), Some(true), false);
        let sent =
            timeout(DEFAULT_RESET_TIMEOUT + 4 * char_delay * text.len() as u32, connection.send(&request));
        sent.await.unwrap_or_else(|_| Err(Fault::new(FaultKind::Timeout, "the port takes no more bytes")))
    }

    /// Waits up to `limit` for more bytes, and gives the lines that they finish. `None` if none came.
    pub async fn read(&mut self, limit: Duration) -> Result<Option<Vec<String>>, Fault> {
        let connection = self.connection.get_mut().unwrap_or_else(PoisonError::into_inner);
        connection.open(DEFAULT_RESET_TIMEOUT).await?;
        if !connection.advance_through_boot(Instant::now() + limit, DEFAULT_RESET_TIMEOUT).await? {
            return Ok(None);
        }
        let framer = &mut connection.framer;
        let lines: Vec<String> = framer.events.drain(..).map(|event| event.text().into()).collect();
        let is_damaged = |echo: &Echo| echo.has_begun() || lines.iter().any(|line| echo.resembles(line));
        if framer.has_echoed {
            self.echo = ConsoleEcho::Whole;
        } else if framer.expected_echo().is_some_and(is_damaged) {
            self.echo = ConsoleEcho::Damaged;
        }
        Ok(Some(lines))
    }

    /// The line that has no end yet, such as a prompt. An echo on its way is left out.
    pub fn unfinished_line(&self) -> String {
        let connection = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        let (line, echo) = (connection.framer.unfinished_line(), connection.framer.expected_echo());
        if echo.is_some_and(|echo| echo.may_be(&line)) { String::new() } else { line.trim_start().into() }
    }

    /// How often the port has gone away, as it does when a board with USB on its own chip reboots.
    #[doc(hidden)]
    pub fn port_losses(&self) -> u64 {
        let connection = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        connection.losses
    }

    /// How the latest request has come back so far.
    pub fn echo(&self) -> ConsoleEcho {
        self.echo
    }
}
