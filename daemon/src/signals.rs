//! The signals that ask a command to stop.

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::error::{Error, Result};

/// Once this is created, inside a Tokio runtime, Ctrl-C and SIGTERM no longer end the process.
pub(crate) struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
    _file_too_large: Signal,
}

impl StopSignals {
    pub(crate) fn listen() -> Result<Self> {
        let listen =
            |kind| signal(kind).map_err(|cause| Error::failure(format!("cannot handle signals: {cause}")));
        Ok(Self {
            interrupt: listen(SignalKind::interrupt())?,
            terminate: listen(SignalKind::terminate())?,
            // With SIGXFSZ handled, a write past the limit on file size fails as on a full disk, and does
            // not kill the process.
            _file_too_large: listen(SignalKind::from_raw(nix::libc::SIGXFSZ))?,
        })
    }

    pub(crate) async fn next(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
    }
}
