//! The ways to reset a board, and those of them that need no help from its firmware.

use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use tokio::time::{sleep, timeout};

use super::address::Address;
use super::link::ControlLine;
use super::wire::Wire;
use crate::blueprint::SpecError;
use crate::child::Program;
use crate::log::Log;
use crate::target::{Fault, FaultKind};

/// Outlasts the capacitor on the reset pin of common boards.
const DEFAULT_HOLD: Duration = Duration::from_millis(100);
/// Opening a port asserts its lines. They rest this long first, so that the pulse has a leading edge.
const REST: Duration = Duration::from_millis(10);

/// The value of `reset` or `hard_reset`.
#[derive(Clone, Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = r#"a table like { send = "reboot" }, { pulse = "dtr" } or { command = ["./relay"] }"#
)]
pub(super) struct ResetSpec {
    pub(super) send: Option<String>,
    pub(super) hex: Option<String>,
    pulse: Option<String>,
    command: Option<Vec<String>>,
    hold: Option<crate::Duration>,
    invert: Option<bool>,
}

#[derive(Clone)]
pub(super) enum Restart {
    Pulse { line: ControlLine, hold: Duration, is_inverted: bool },
    Command(Program),
}

impl ResetSpec {
    /// Checks the table, the value of `key`. `None` is a request on the line.
    pub(super) fn restart(
        &self,
        key: &str,
        address: &Address,
        folder: &Path,
        instance: usize,
    ) -> Result<Option<Restart>, SpecError> {
        let ways = [self.send.is_some(), self.hex.is_some(), self.pulse.is_some(), self.command.is_some()];
        if ways.into_iter().filter(|is_given| *is_given).count() != 1 {
            return Err(SpecError::new(key, "write exactly one of `send`, `hex`, `pulse` and `command`"));
        }
        if self.pulse.is_none() && (self.hold.is_some() || self.invert.is_some()) {
            return Err(SpecError::new(key, "`hold` and `invert` belong to a `pulse`; remove them"));
        }
        if let Some(command) = &self.command {
            return Restart::command(&format!("{key}.command"), command, folder, instance).map(Some);
        }
        let Some(pulse) = &self.pulse else { return Ok(None) };
        let refuse = |message: String| Err(SpecError::new(format!("{key}.pulse"), message));
        let line = match pulse.to_lowercase().as_str() {
            "dtr" => ControlLine::Dtr,
            "rts" => ControlLine::Rts,
            _ => return refuse(format!(r#"{pulse:?} is no control line; write "dtr" or "rts""#)),
        };
        if let Address::Remote { rfc2217: false, .. } = address {
            return refuse(format!("{address} is raw TCP, which has no control lines; use rfc2217://"));
        }
        let hold = self.hold.map_or(DEFAULT_HOLD, |hold| hold.0);
        Ok(Some(Restart::Pulse { line, hold, is_inverted: self.invert.unwrap_or(false) }))
    }
}

impl Restart {
    pub(super) fn command(
        key: &str,
        command: &[String],
        folder: &Path,
        instance: usize,
    ) -> Result<Self, SpecError> {
        Ok(Self::Command(Program::new(key, command, folder)?.with_instance(instance)))
    }

    pub(super) fn hold(&self) -> Duration {
        if let Self::Pulse { hold, .. } = self { *hold } else { Duration::ZERO }
    }

    /// Restarts the board. Afterwards the port is open, and holds nothing from before.
    pub(super) async fn apply(&self, wire: &mut Wire, limit: Duration, log: &Log) -> Result<(), Fault> {
        match *self {
            Self::Pulse { line, hold, is_inverted } => {
                wire.open(limit).await?;
                if line == ControlLine::Rts {
                    // The usual circuit on ESP boards resets only while the two lines differ.
                    wire.set(ControlLine::Dtr, false).await?;
                }
                wire.set(line, is_inverted).await?;
                sleep(REST).await;
                discard(wire);
                wire.set(line, !is_inverted).await?;
                sleep(hold).await;
                wire.set(line, is_inverted).await
            }
            Self::Command(ref program) => {
                discard(wire);
                timeout(limit, program.run(log)).await.unwrap_or_else(|_| {
                    let limit = humantime::format_duration(limit);
                    let message =
                        format!("the reset or power command ran for over {limit}; raise `reset_timeout`");
                    Err(Fault::new(FaultKind::Timeout, message))
                })?;
                // If the port went with the power, this finds out, and the next line waits for it.
                let _ = wire.catch_up();
                wire.await_port(limit).await
            }
        }
    }
}

fn discard(wire: &mut Wire) {
    let _ = wire.catch_up();
    wire.framer.forget();
    wire.received.clear();
}
