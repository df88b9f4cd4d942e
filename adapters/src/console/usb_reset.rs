//! Resets a board with USB on its own chip, whose port goes away as it reboots. Such firmware drops what it prints
//! until the port is open again, so the port's return may be the only sign of the boot.

use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::Instant;

use super::session::{LineState, Session};
use crate::target::{Fault, FaultKind};
use crate::text::framer::Event;
use crate::text::protocol::Request;

#[derive(Clone, Copy)]
pub(super) struct UsbReset {
    /// How long the board goes on printing once its port is back.
    boot_time: Duration,
}

impl UsbReset {
    /// Tries this way on a board that lost its port in an ordinary reset, which failed.
    pub(super) async fn learn(session: &mut Session, request: &Request) -> Option<(Self, Output)> {
        let patient = Self { boot_time: session.shared.step_timeout };
        let (output, boot_time) = patient.play(session, request, LineState::Unknown).await.ok()?;
        // If the boot can be heard, it is `ready` that is wrong.
        let is_heard = boot_time.is_some() && session.config.protocol.ready.is_some();
        (!is_heard).then_some((Self { boot_time: 2 * boot_time.unwrap_or_default() }, output))
    }

    pub(super) async fn reset(
        self,
        session: &mut Session,
        request: &Request,
        state: LineState,
    ) -> Result<Output, Fault> {
        self.play(session, request, state).await.map(|(output, _)| output)
    }

    /// Gives the output, and how long text came after the port's return, if any did.
    async fn play(
        self,
        session: &mut Session,
        request: &Request,
        state: LineState,
    ) -> Result<(Output, Option<Duration>), Fault> {
        let limit = session.shared.reset_timeout;
        session.connection.framer.awaits_ready = false;
        session.connection.open(limit).await?;
        if state != LineState::Synchronised {
            self.skip_boot(session).await?;
        }
        session.send(request).await?;
        let deadline = Instant::now() + limit;
        loop {
            match session.connection.listen_until(deadline).await {
                Ok(Some(event)) => session.skip(&event),
                Err(fault) if fault.kind == FaultKind::Gone => break,
                Err(fault) => return Err(fault),
                Ok(None) => {
                    let port = &session.connection.endpoint;
                    let message = format!(
                        "{port} did not go away as it does in a reboot, so the board has not taken the reset; `hard_reset` or `power_cycle` can reach a hung board"
                    );
                    return Err(session.with_received_tail(Fault::new(FaultKind::Timeout, message)));
                }
            }
        }
        session.connection.reopen_after_pause(limit).await?;
        let boot_time = self.skip_boot(session).await?;
        let has_ready = session.config.protocol.ready.is_some();
        Ok((
            if has_ready { session.shared.rules.output_of_ready_line("") } else { Output::parse("") },
            boot_time,
        ))
    }

    /// Skips text up to the prompt, or for the time of a boot. Gives how long text came.
    async fn skip_boot(self, session: &mut Session) -> Result<Option<Duration>, Fault> {
        let (start, mut heard) = (Instant::now(), None);
        let deadline = start + self.boot_time + session.quiet_time();
        while let Some(event) = session.connection.listen_until(deadline).await? {
            session.skip(&event);
            heard = Some(start.elapsed()).filter(|_| heard.is_some() || !event.text().is_empty());
            if session.config.protocol.prompt().is_some() && matches!(event, Event::Reply(_)) {
                break;
            }
        }
        Ok(heard)
    }
}
