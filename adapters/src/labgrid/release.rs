//! Gives places back: those of a lease that ends, and those of a process that was killed.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use super::record::{CHOSEN_FOLDER, Record};
use super::session::{CallError, Client, Session};
use crate::log::Log;

/// How often a coordinator that is down is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// Makes this process record the labgrid places that it holds in `folder`, and not in the user's state folder.
///
/// Places that a killed process has left recorded there are released in the background. A server calls this
/// once as it starts.
pub fn keep_labgrid_records_in(folder: &Path) {
    if CHOSEN_FOLDER.set(folder.into()).is_ok() {
        release_in_background(Record::paths());
    }
}

/// Cancels the reservations of `owner` and releases its places, and nobody else's. Returns the places' names.
pub(super) async fn release_all(client: &Client, owner: &str) -> Result<Vec<String>, CallError> {
    // In this order, the coordinator hands a released place to the next in line at once.
    for reservation in client.reservations().await?.iter().filter(|it| it.owner == owner) {
        client.cancel(&reservation.token).await?;
    }
    let mut released = Vec::new();
    for place in client.places().await?.into_iter().filter(|place| place.owner == owner) {
        client.release(&place.name, owner).await?;
        released.push(place.name);
    }
    Ok(released)
}

/// The same for the owner in `record`, on a new connection.
pub(super) async fn connect_and_release(record: &Record) -> Result<Vec<String>, CallError> {
    release_all(&Session::open(record.coordinator(), record.owner()).await?.client, record.owner()).await
}

/// Releases what killed processes have left at `coordinator`, which `session` is connected to.
pub(super) async fn release_abandoned(
    session: &Session,
    coordinator: &str,
    log: &Log,
) -> Result<(), CallError> {
    for record in Record::paths().iter().filter_map(|path| Record::abandoned(path)) {
        // The record may name the same coordinator in another way.
        let holds_a_place_here = session.places.values().any(|place| place.owner == record.owner());
        if holds_a_place_here || record.coordinator() == coordinator {
            for place in release_all(&session.client, record.owner()).await? {
                log.line("labgrid", left_behind(&place).as_bytes());
            }
            record.remove();
        }
    }
    Ok(())
}

/// Releases the places of those records at `paths` that are abandoned, and keeps trying while the process lives.
pub(super) fn release_in_background(mut paths: Vec<PathBuf>) {
    if paths.is_empty() {
        return;
    }
    // If the thread cannot start, the records stay for the next lease.
    let _ = thread::Builder::new().name("labgrid release".into()).spawn(move || {
        let Ok(runtime) = tokio::runtime::Builder::new_current_thread().enable_all().build() else { return };
        loop {
            paths.retain(|path| runtime.block_on(try_to_release(path)).is_err());
            if paths.is_empty() {
                return;
            }
            thread::sleep(RETRY_INTERVAL);
        }
    });
}

async fn try_to_release(path: &Path) -> Result<(), CallError> {
    let Some(record) = Record::abandoned(path) else { return Ok(()) };
    for place in connect_and_release(&record).await? {
        tracing::info!("{}", probbbc_engine::printable(&left_behind(&place)));
    }
    record.remove();
    Ok(())
}

fn left_behind(place: &str) -> String {
    format!("released the labgrid place {place}, which an earlier run had left acquired")
}
