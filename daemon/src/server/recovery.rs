//! Makes sense of each folder under `runs` at the start, whatever a crash or a failing disk has left of it.

use std::fs;
use std::path::Path;
use std::time::SystemTime;

use super::record::{End, Kind, RECORD_FILE, RunRecord};
use super::versioned::ReadError;
use crate::error::Error;
use crate::run::Status;
use crate::store::{Archive, DaemonRun, JOURNAL, SPEC};

/// Begins the name of a run's folder while that is being made or deleted.
pub(super) const TEMPORARY_PREFIX: &str = ".temporary-";
/// The name under which a damaged record is kept.
const DAMAGED_RECORD: &str = ".ticket.json.damaged";

/// The record of the run in `folder`, which is called `name`. It is rebuilt if need be. None if there is no run.
pub(super) fn record_of(name: &str, folder: &Path) -> Option<RunRecord> {
    if name.starts_with(TEMPORARY_PREFIX) {
        return remove_leftover(folder);
    }
    let is_id = name.len() == 8 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
    let cause = match RunRecord::read(folder) {
        Ok(record) => return Some(record),
        Err(ReadError::Inaccessible(error)) if is_id => {
            tracing::warn!("{error}; that run is left as it is, and not listed");
            return None;
        }
        Err(ReadError::Missing) if is_id && folder.is_dir() => match is_half_made(folder) {
            true => return remove_leftover(folder),
            false => Error::failure(format!("{} is missing", folder.join(RECORD_FILE).display())),
        },
        // Something that the daemon did not make, such as `lost+found`.
        Err(ReadError::Missing | ReadError::Inaccessible(_)) => return None,
        Err(ReadError::Damaged(error)) => error,
    };
    tracing::warn!("{cause}; the run's record is rebuilt from its other files");
    let record = rebuild(folder, &cause);
    let _ = fs::copy(folder.join(RECORD_FILE), folder.join(DAMAGED_RECORD));
    if let Err(error) = record.write(folder) {
        tracing::error!("{error}");
    }
    Some(record)
}

fn remove_leftover(folder: &Path) -> Option<RunRecord> {
    match fs::remove_dir_all(folder) {
        Ok(()) => tracing::info!("removed {}, which was half made or half deleted", folder.display()),
        Err(cause) => tracing::warn!("{}", Error::disk("remove", folder, cause)),
    }
    None
}

/// Whether a `folder` without a record holds only what a submission writes, so that no client knows its id.
fn is_half_made(folder: &Path) -> bool {
    let is_of_submission = |entry: fs::DirEntry| match entry.file_name().to_str() {
        Some(JOURNAL) => {
            let has_no_trace = |archive: Archive| archive.totals.resets == 0 && archive.ending.is_none();
            entry.metadata().is_ok_and(|it| it.len() == 0) || Archive::read(folder).is_ok_and(has_no_trace)
        }
        name => name.is_some_and(|name| name == SPEC || name.ends_with(".draft")),
    };
    fs::read_dir(folder).is_ok_and(|mut entries| entries.all(|entry| entry.is_ok_and(is_of_submission)))
}

/// A run whose journal has not ended is queued again. One without a readable journal is listed as failed.
fn rebuild(folder: &Path, cause: &Error) -> RunRecord {
    let modified = |name: &str| fs::metadata(folder.join(name)).and_then(|it| it.modified()).ok();
    let mut record = RunRecord {
        target: DaemonRun::read(folder).and_then(|run| run.target),
        created: microseconds(modified(SPEC).or(modified("")).unwrap_or_else(SystemTime::now)),
        ..RunRecord::default()
    };
    let archive = match Archive::read(folder) {
        Ok(archive) => archive,
        Err(unreadable) => {
            let error = Error::failure(format!("{cause}, and cannot be rebuilt: {unreadable}"));
            record.close(End::of_error(&error, &Status::default()));
            return record;
        }
    };
    let header = &archive.header;
    // The journal has the second of the submission. The spec's file is more exact, unless it was copied since.
    if let Ok(submitted) = humantime::parse_rfc3339(&header.started).map(microseconds)
        && record.created.abs_diff(submitted) > 2_000_000
    {
        record.created = submitted + record.created % 1_000_000;
    }
    let names: Vec<&str> = header.properties.keys().map(String::as_str).collect();
    record.property = if names.is_empty() { header.property.clone() } else { names.join(", ") };
    record.max_steps = header.settings.max_steps;
    record.kind = if header.replay.is_some() { Kind::Replay } else { Kind::Search };
    record.started = (archive.totals.resets > 0).then_some(record.created);
    if let Some(mut end) = End::of_archive(&archive, &Status::default()) {
        end.time = modified(JOURNAL).map_or(end.time, microseconds);
        record.close(end);
    }
    record
}

fn microseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |time| time.as_micros() as u64)
}
