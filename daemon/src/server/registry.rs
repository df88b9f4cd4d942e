//! The data folder, and the list of the runs in it.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use super::job::Job;
use super::record::{RECORD_FILE, RunRecord};
use crate::error::{Error, Result};
use crate::run::{self, Inheritance};
use crate::spec::Spec;
use crate::store::RunFolder;

/// A client's id is only ever looked up in the list, and never becomes part of a path.
pub(super) struct RunRegistry {
    folder: PathBuf,
    /// Oldest first. Never held while the disk is at work.
    jobs: RwLock<Vec<Arc<Job>>>,
    _lock: RunFolder,
}

impl RunRegistry {
    pub(super) fn open(data: &Path) -> Result<Self> {
        let folder = data.join("runs");
        fs::create_dir_all(&folder).map_err(|cause| Error::disk("create", &folder, cause))?;
        let lock = RunFolder::lock(data)?;
        let entries = fs::read_dir(&folder).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let mut jobs = Vec::new();
        for entry in entries.map_err(|cause| Error::disk("read", &folder, cause))? {
            match RunRecord::read(&entry.path()) {
                Ok(record) => jobs.push(Arc::new(Job::new(
                    entry.file_name().display().to_string(),
                    entry.path(),
                    record,
                ))),
                Err(error) => tracing::warn!("{error}; that run is left as it is, and not listed"),
            }
        }
        jobs.sort_by_key(|job| job.record.borrow().created);
        Ok(Self { folder, jobs: RwLock::new(jobs), _lock: lock })
    }

    /// Oldest first.
    pub(super) fn all(&self) -> Vec<Arc<Job>> {
        self.jobs.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn find(&self, id: &str) -> Option<Arc<Job>> {
        self.jobs.read().unwrap_or_else(PoisonError::into_inner).iter().rfind(|job| job.id == id).cloned()
    }

    /// The record is written last: a folder without one belongs to no run that a client has heard of.
    pub(super) fn add(&self, spec: &Spec, record: RunRecord) -> Result<Arc<Job>> {
        let (id, path) = loop {
            let id = format!("{:08x}", rand::random::<u32>());
            let path = self.folder.join(&id);
            if !path.exists() {
                break (id, path);
            }
        };
        let place = record.target.as_ref().map(|name| format!(", on its target {name}")).unwrap_or_default();
        let remark = format!("# Run {id} of a probbbc daemon{place}.\n");
        let fill = || {
            run::prepare(spec, &remark, &RunFolder::create(&path)?, &Inheritance::default())?;
            record.write(&path)?;
            (fs::File::open(&self.folder).and_then(|folder| folder.sync_all()))
                .map_err(|cause| Error::disk("write", &self.folder, cause))
        };
        fill().inspect_err(|_| drop(fs::remove_dir_all(&path)))?;
        let job = Arc::new(Job::new(id, path, record));
        self.jobs.write().unwrap_or_else(PoisonError::into_inner).push(job.clone());
        Ok(job)
    }

    pub(super) fn remove(&self, job: &Job) -> Result<()> {
        let record = job.folder.join(RECORD_FILE);
        match fs::remove_file(&record) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                return Err(Error::disk("remove", &record, cause));
            }
            _ => self.jobs.write().unwrap_or_else(PoisonError::into_inner).retain(|other| other.id != job.id),
        }
        match fs::remove_dir_all(&job.folder) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                Err(Error::disk("remove", &job.folder, cause))
            }
            _ => Ok(()),
        }
    }
}

/// The names and sizes of the files that a client may fetch: plain ones, and none of the daemon's own.
pub(super) fn files(job: &Job) -> Result<Vec<(String, u64)>> {
    let entries = fs::read_dir(&job.folder).map_err(|cause| Error::disk("read", &job.folder, cause))?;
    let file = |entry: fs::DirEntry| {
        let name = entry
            .file_name()
            .into_string()
            .ok()
            .filter(|name| !name.starts_with('.') && name != RECORD_FILE)?;
        Some((name, entry.metadata().ok().filter(fs::Metadata::is_file)?.len()))
    };
    let mut files: Vec<_> = entries.flatten().filter_map(file).collect();
    files.sort();
    Ok(files)
}
