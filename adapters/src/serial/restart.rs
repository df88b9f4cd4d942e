//! The ways to restart a board that need no help from its firmware.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::address::Address;
use super::connection::Connection;
use super::settings::ControlLine;
use crate::child::Program;
use crate::labgrid::HeldPlace;
use crate::log::Log;
use crate::target::{Fault, FaultKind};

/// Opening a port asserts its lines. They are released for this long first, so that the pulse has a leading
/// edge.
const REST: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(super) enum Restart {
    Pulse { line: ControlLine, hold: Duration, is_inverted: bool },
    Command(Program),
}

impl Restart {
    pub(super) fn hold(&self) -> Duration {
        if let Self::Pulse { hold, .. } = self { *hold } else { Duration::ZERO }
    }

    /// Restarts the board. Afterwards the port is open, and holds nothing from before.
    pub(super) async fn apply(
        &self,
        connection: &mut Connection,
        limit: Duration,
        log: &Log,
    ) -> Result<(), Fault> {
        match *self {
            Self::Pulse { line, hold, is_inverted } => {
                connection.open(limit).await?;
                let is_rts = line == ControlLine::Rts;
                if is_rts && connection.level(ControlLine::Dtr).is_none() {
                    // The usual circuit on ESP boards resets only while the two lines differ.
                    connection.set(ControlLine::Dtr, false).await?;
                }
                // esptool's server would take a first release of RTS for a reset of its own.
                if !is_rts || is_inverted || !matches!(connection.address, Address::Remote { .. }) {
                    connection.set(line, is_inverted).await?;
                }
                sleep(REST).await;
                connection.skip_all();
                connection.set(line, !is_inverted).await?;
                sleep(hold).await;
                connection.set(line, is_inverted).await
            }
            Self::Command(ref program) => {
                connection.skip_all();
                connection.address.check_held()?;
                let place = connection.address.labgrid_place();
                let program =
                    program.clone().with_environment(place.into_iter().flat_map(HeldPlace::environment));
                timeout(limit, program.run(log)).await.unwrap_or_else(|_| {
                    let limit = humantime::format_duration(limit);
                    let message =
                        format!("the reset or power command ran for over {limit}; raise `reset_timeout`");
                    Err(Fault::new(FaultKind::Timeout, message))
                })?;
                // If the port went away with the power, this read closes it, and `await_port` waits for its
                // return.
                let _ = connection.read_available();
                connection.await_port(limit).await
            }
        }
    }
}
