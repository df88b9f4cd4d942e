//! One of the daemon's runs.

use std::path::PathBuf;

use tokio::sync::watch;

use super::admission;
use super::config::Config;
use super::record::{RunRecord, State};
use crate::error::{Error, Result};
use crate::run::{self, Command, Controls, Status};
use crate::spec::Document;
use crate::store::{Archive, RunFolder, SPEC};

/// Anyone may read it at any time. Only the [`super::scheduler::Scheduler`] changes its record and gives it commands.
pub(super) struct Job {
    pub(super) id: String,
    pub(super) folder: PathBuf,
    pub(super) record: watch::Sender<RunRecord>,
    pub(super) status: watch::Sender<Status>,
    pub(super) commands: watch::Sender<Command>,
}

impl Job {
    pub(super) fn new(id: String, folder: PathBuf, record: RunRecord) -> Self {
        // A journal that cannot be read fails the run when its turn comes.
        let archive = record.has_lease.then(|| Archive::read(&folder).ok()).flatten();
        let status = archive.map_or_else(|| record.status(), |archive| Status::of(&archive));
        let commands = watch::Sender::new(command_for(&record));
        Self { id, folder, record: watch::Sender::new(record), status: watch::Sender::new(status), commands }
    }

    pub(super) fn state(&self) -> State {
        self.record.borrow().state
    }

    /// Changes the record on disk, and only then for those who read it.
    pub(super) fn update(&self, change: impl FnOnce(&mut RunRecord)) -> Result<()> {
        let mut record = self.record.borrow().clone();
        change(&mut record);
        record.write(&self.folder)?;
        self.publish(record);
        Ok(())
    }

    /// The same for what has happened whether or not the disk takes it. A restart then goes by the journal.
    pub(super) fn update_or_log(&self, change: impl Fn(&mut RunRecord)) {
        if let Err(error) = self.update(&change) {
            tracing::error!(run = self.id, "{error}");
            let mut record = self.record.borrow().clone();
            change(&mut record);
            self.publish(record);
        }
    }

    fn publish(&self, record: RunRecord) {
        if record.state != self.state() {
            let error = record.end.as_ref().and_then(|end| end.error.as_deref());
            tracing::info!(run = self.id, target = record.target, error, "{:?}", record.state);
        }
        if record.end.is_some() {
            self.status.send_replace(record.status());
        }
        self.commands.send_replace(command_for(&record));
        self.record.send_replace(record);
    }

    /// Takes the run from its journal to its end, on this thread.
    pub(super) fn execute(&self, config: &Config) -> Result<Archive> {
        let folder = RunFolder::lock(&self.folder)?;
        let archive = Archive::read(&self.folder)?;
        if archive.is_complete() {
            return run::write_results(&archive, &folder).map(|()| archive);
        }
        // The config may have changed since, and so the spec is admitted afresh.
        let target = self.record.borrow().target.clone();
        let spec =
            admission::check(&Document::load(&self.folder.join(SPEC), &[])?, target.as_deref(), config)
                .map_err(|refusal| Error::bad_input(refusal.message()))?;
        run::execute(
            &spec,
            &folder,
            archive,
            Controls { commands: self.commands.subscribe(), status: self.status.clone() },
        )
    }
}

fn command_for(record: &RunRecord) -> Command {
    match record.state {
        _ if record.is_cancelling => Command::Cancel,
        State::Paused => Command::Pause,
        _ => Command::Run,
    }
}
