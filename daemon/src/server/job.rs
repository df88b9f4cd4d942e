//! One of the daemon's runs: its record, its latest status, and the commands that it is given.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use probbbc_proto::v1;
use tokio::sync::watch;

use super::memory::Usage;
use super::record::{RunRecord, State};
use crate::error::{Error, Result};
use crate::run::{Command, Status};

/// An empty file that says that the run was cancelled. It needs no space, so a full disk still takes it.
pub(super) const CANCEL_MARKER: &str = ".cancelled";

/// Anyone may read it at any time. Only the scheduler changes its record and gives it commands, and only under its
/// lock: of two changes at once, one would be lost.
pub(super) struct Job {
    pub(super) id: String,
    pub(super) folder: PathBuf,
    pub(super) record: watch::Sender<RunRecord>,
    pub(super) status: watch::Sender<Status>,
    pub(super) commands: watch::Sender<Command>,
    pub(super) memory: watch::Sender<Usage>,
    /// Whether the disk has the record as it is now.
    is_saved: AtomicBool,
}

impl Job {
    /// `record` is as the `folder` has it.
    pub(super) fn new(id: String, folder: PathBuf, mut record: RunRecord) -> Self {
        record.is_cancelling |= record.end.is_none() && folder.join(CANCEL_MARKER).exists();
        let status = record.status();
        Self {
            id,
            folder,
            commands: watch::Sender::new(command_for(&record)),
            record: watch::Sender::new(record),
            status: watch::Sender::new(status),
            memory: watch::Sender::default(),
            is_saved: true.into(),
        }
    }

    pub(super) fn state(&self) -> State {
        self.record.borrow().state
    }

    /// Changes the record on disk, and only then for those who read it.
    pub(super) fn update(&self, change: impl FnOnce(&mut RunRecord)) -> Result<()> {
        let mut record = self.record.borrow().clone();
        change(&mut record);
        record.write(&self.folder)?;
        self.is_saved.store(true, Ordering::Relaxed);
        self.publish(record);
        Ok(())
    }

    /// Changes the record for something that has happened whether or not the disk takes it. If the disk
    /// refuses, [`Job::save`] makes up for that later, and a restart before then goes by the journal.
    pub(super) fn force_update(&self, change: impl FnOnce(&mut RunRecord)) -> Result<()> {
        let mut record = self.record.borrow().clone();
        change(&mut record);
        let written = record.write(&self.folder);
        self.is_saved.store(written.is_ok(), Ordering::Relaxed);
        self.publish(record);
        written.inspect_err(|error| tracing::error!(run = self.id, "{error}"))
    }

    /// Writes the record, if the disk's is behind.
    pub(super) fn save(&self) -> Result<()> {
        if !self.is_saved.load(Ordering::Relaxed) {
            self.record.borrow().clone().write(&self.folder)?;
            self.is_saved.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    pub(super) fn set_cancel_marker(&self, is_cancelled: bool) -> Result<()> {
        let path = self.folder.join(CANCEL_MARKER);
        let done = if is_cancelled { File::create(&path).map(drop) } else { fs::remove_file(&path) };
        match done.and_then(|()| File::open(&self.folder)) {
            // Some file systems cannot sync a folder.
            Ok(folder) => drop(folder.sync_all()),
            Err(cause) if !is_cancelled && cause.kind() == ErrorKind::NotFound => {}
            Err(cause) => return Err(Error::disk("write", &path, cause)),
        }
        Ok(())
    }

    /// Tells watchers why the run is still queued.
    pub(super) fn set_wait(&self, wait: Option<v1::Wait>) {
        self.record.send_if_modified(|record| std::mem::replace(&mut record.wait, wait) != record.wait);
    }

    fn publish(&self, mut record: RunRecord) {
        if record.state != self.state() {
            let error = record.end.as_ref().and_then(|end| end.error.as_deref());
            tracing::info!(run = self.id, target = record.target, error, "{:?}", record.state);
            record.wait = None;
        }
        if record.end.is_some() {
            self.status.send_replace(record.status());
        }
        self.commands.send_replace(command_for(&record));
        self.record.send_replace(record);
    }
}

fn command_for(record: &RunRecord) -> Command {
    match record.state {
        _ if record.is_cancelling => Command::Cancel,
        State::Paused => Command::Pause,
        _ => Command::Run,
    }
}
