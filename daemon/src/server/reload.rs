//! Reads the config again at each SIGHUP.

use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};

use super::scheduler::Scheduler;
use crate::error::{Error, Result};

/// From this call on, SIGHUP no longer ends the process. It needs a runtime.
pub(super) fn on_hangup(scheduler: &Arc<Scheduler>) -> Result<()> {
    let mut hangups = signal(SignalKind::hangup())
        .map_err(|cause| Error::failure(format!("cannot handle SIGHUP: {cause}")))?;
    let scheduler = scheduler.clone();
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            let scheduler = scheduler.clone();
            // The scheduler logs how it went.
            let _ = tokio::task::spawn_blocking(move || scheduler.reload()).await;
        }
    });
    Ok(())
}
