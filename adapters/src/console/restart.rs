//! The ways to restart a board that need no help from its firmware.

use std::time::Duration;

use nix::sys::signal::Signal;
use tokio::time::{sleep, timeout};

use super::connection::Connection;
use crate::child::Program;
use crate::link::ControlLine;
use crate::log::Log;
use crate::target::{Fault, FaultKind};

/// Opening a port asserts its lines. They are released for this long first, so that the pulse has a leading
/// edge.
const REST: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(super) enum Restart {
    Pulse {
        line: ControlLine,
        hold: Duration,
        is_inverted: bool,
    },
    Command(Program),
    Reconnect,
    /// Ends the target's own `command` with this signal, and starts it again.
    Program(Signal),
}

impl Restart {
    pub(super) fn hold(&self) -> Duration {
        if let Self::Pulse { hold, .. } = self { *hold } else { Duration::ZERO }
    }

    /// Whether it opens a new link, on which nothing is left over and no boot need show.
    pub(super) fn reopens(&self) -> bool {
        matches!(self, Self::Reconnect | Self::Program(_))
    }

    /// Restarts the board. Afterwards the port is open, and holds nothing from before.
    pub(super) async fn apply(
        &self,
        connection: &mut Connection,
        limit: Duration,
        log: &Log,
    ) -> Result<(), Fault> {
        match self {
            Self::Pulse { line, .. } => log.note(&format!("pulses {line}")),
            Self::Command(_) => {}
            Self::Reconnect => log.note("opens a new connection"),
            Self::Program(signal) => {
                log.note(&format!("ends the program with {signal}, and starts it again"))
            }
        }
        match *self {
            Self::Pulse { line, hold, is_inverted } => {
                connection.open(limit).await?;
                let is_rts = line == ControlLine::Rts;
                if is_rts && connection.level(ControlLine::Dtr).is_none() {
                    // The usual circuit on ESP boards resets only while the two lines differ.
                    connection.set(ControlLine::Dtr, false).await?;
                }
                if !is_rts || is_inverted || !connection.endpoint.facts().resets_on_release_of_rts {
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
                run_command(program, connection, limit, log).await?;
                // If the port went away with the power, this read closes it, and `await_port` waits for its
                // return.
                let _ = connection.read_available();
                if connection.endpoint.facts().is_cut_by_boot {
                    connection.close();
                }
                connection.allow_start();
                connection.await_port(limit).await
            }
            Self::Reconnect => {
                connection.skip_all();
                connection.close();
                connection.open(limit).await
            }
            Self::Program(signal) => {
                let Some(program) = connection.endpoint.program() else { return Ok(()) };
                let ended = program.end(signal, limit).await;
                connection.skip_all();
                connection.close();
                match connection.framer.watch {
                    Some(_) => ended?,
                    // However the program has ended, a reset starts afresh.
                    None => connection.endpoint.empty_folder()?,
                }
                connection.open(limit).await
            }
        }
    }
}

/// Runs `program` to its end. In a step, its failure is of a kind that no spec takes for the board's behaviour.
pub(super) async fn run_command(
    program: &Program,
    connection: &mut Connection,
    limit: Duration,
    log: &Log,
) -> Result<(), Fault> {
    connection.endpoint.check_held()?;
    let program = connection.endpoint.fill_in(program.clone())?;
    log.note(&format!("runs {}", program.name()));
    let place = connection.endpoint.place();
    let run = async {
        match place {
            Some(place) => place.run(&program, log).await,
            None => program.run(log).await,
        }
    };
    let ended = timeout(limit, run).await.unwrap_or_else(|_| {
        let limit = humantime::format_duration(limit);
        let message = format!("the reset or power command ran for over {limit}; raise `reset_timeout`");
        Err(Fault::new(FaultKind::Timeout, message))
    });
    let is_in_step = connection.framer.watch.is_some();
    ended.map_err(|fault| match fault.kind {
        FaultKind::Gone | FaultKind::Timeout if is_in_step => Fault::new(FaultKind::Garbled, fault.message),
        _ => fault,
    })
}
