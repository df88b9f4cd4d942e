//! The files that say under which names this host holds labgrid places.
//!
//! Each lease makes up an owner's name that nobody else has, and records it before it reserves anything. The
//! process keeps the file locked, and the system unlocks it when the process ends. So a record that can be
//! locked names an owner who is gone.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::{env, process};

use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
/// Far more than a record takes.
const MAX_BYTES: u64 = 4096;

/// The folder that this process has chosen in place of the user's.
pub(super) static CHOSEN_FOLDER: OnceLock<PathBuf> = OnceLock::new();

#[derive(Serialize, Deserialize)]
struct Contents {
    format: u32,
    coordinator: String,
    owner: String,
    /// Tells the file from a copy, which is unlocked even while the owner lives.
    inode: u64,
    /// For people only.
    process: u32,
}

/// A locked record. Dropping it leaves the file, as if the process had been killed.
pub(super) struct Record {
    pub(super) path: PathBuf,
    contents: Contents,
    _lock: File,
}

impl Record {
    /// Records a new owner's name for use at `coordinator`. An error gives the cause and the remedy.
    pub(super) fn create(coordinator: &str) -> Result<Self, String> {
        let folder = folder().ok_or("there is no folder to record labgrid places in; set XDG_STATE_HOME")?;
        Self::create_in(&folder, coordinator).map_err(|error| {
            let remedy = if CHOSEN_FOLDER.get().is_some() { "" } else { ", or set XDG_STATE_HOME" };
            format!(
                "cannot record a labgrid place in {}: {error}; make that folder writable{remedy}",
                folder.display()
            )
        })
    }

    fn create_in(folder: &Path, coordinator: &str) -> io::Result<Self> {
        let id = format!("{:012x}", rand::random::<u64>() >> 16);
        let path = folder.join(format!("{id}.json"));
        fs::create_dir_all(folder)?;
        let mut file = File::create_new(&path)?;
        let mut write = || {
            file.lock()?;
            let (coordinator, owner, inode) = (coordinator.into(), owner_name(&id), file.metadata()?.ino());
            let contents = Contents { format: FORMAT, coordinator, owner, inode, process: process::id() };
            file.write_all(&serde_json::to_vec(&contents)?)?;
            // The record must survive a power cut, as the coordinator's lock does.
            file.sync_all()?;
            File::open(folder)?.sync_all()?;
            io::Result::Ok(contents)
        };
        let contents = write().inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(Self { path, contents, _lock: file })
    }

    /// The record at `path`, if its owner is gone.
    pub(super) fn abandoned(path: &Path) -> Option<Self> {
        // Over NFS, only a file that is open for writing can be locked.
        let file = File::options().read(true).write(true).open(path).ok()?;
        file.try_lock().ok()?;
        let contents: Contents = serde_json::from_reader((&file).take(MAX_BYTES)).ok()?;
        let is_sound = contents.format == FORMAT && !contents.owner.is_empty();
        let is_original = contents.inode == file.metadata().ok()?.ino();
        (is_sound && is_original).then(|| Self { path: path.into(), contents, _lock: file })
    }

    /// The paths of all records, whether their owners live or not.
    pub(super) fn paths() -> Vec<PathBuf> {
        let entries = folder().and_then(|folder| fs::read_dir(folder).ok()).into_iter().flatten().flatten();
        let files = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
        files
            .map(|entry| entry.path())
            .filter(|path| path.extension().is_some_and(|it| it == "json"))
            .collect()
    }

    pub(super) fn coordinator(&self) -> &str {
        &self.contents.coordinator
    }

    /// `HOST/USER`, as the coordinator knows its clients.
    pub(super) fn owner(&self) -> &str {
        &self.contents.owner
    }

    /// Removes the file, once its owner holds nothing any more.
    pub(super) fn remove(self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn folder() -> Option<PathBuf> {
    let state = || {
        let given = variable("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
        given.or_else(|| Some(env::home_dir()?.join(".local/state")))
    };
    CHOSEN_FOLDER.get().cloned().or_else(|| Some(state()?.join("probbbc/labgrid")))
}

/// The name that `labgrid-client` would use, so that people see who has the place, with `id` added.
fn owner_name(id: &str) -> String {
    let system_host = || Some(nix::sys::utsname::uname().ok()?.nodename().to_string_lossy().into_owned());
    let host = variable("LG_HOSTNAME").or_else(system_host).unwrap_or_else(|| "unknown".into());
    let user =
        variable("LG_USERNAME").or_else(|| variable("USER")).map(|user| user + "-").unwrap_or_default();
    // labgrid splits the name at its one slash.
    format!("{}/{}probbbc-{id}", host.replace('/', "-"), user.replace('/', "-"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_unlocked_original_of_a_record_is_abandoned() {
        let folder = tempfile::TempDir::new().unwrap();
        let record = Record::create_in(folder.path(), "farm:20408").unwrap();
        let (path, copy) = (record.path.clone(), folder.path().join("copy.json"));
        fs::copy(&path, &copy).unwrap();
        assert!(Record::abandoned(&path).is_none() && Record::abandoned(&copy).is_none());

        record._lock.unlock().unwrap();
        assert_eq!(Record::abandoned(&path).unwrap().owner(), record.owner());
    }

    #[test]
    fn a_record_of_format_1_opens_and_a_damaged_one_is_left_alone() {
        const SAMPLE: &str = r#"{"format":1,"coordinator":"farm:20408","owner":"lab/ci-probbbc-0123456789ab","inode":INODE,"process":4242}"#;
        let owner_in = |text: &str| {
            let file = tempfile::NamedTempFile::new().unwrap();
            let inode = file.as_file().metadata().unwrap().ino().to_string();
            fs::write(file.path(), text.replace("INODE", &inode)).unwrap();
            Record::abandoned(file.path())
                .map(|record| format!("{} at {}", record.owner(), record.coordinator()))
        };
        assert_eq!(owner_in(SAMPLE).unwrap(), "lab/ci-probbbc-0123456789ab at farm:20408");
        for damaged in ["", &SAMPLE[..60], &SAMPLE.replace("lab/ci-probbbc-0123456789ab", "")] {
            assert_eq!(owner_in(damaged), None, "{damaged}");
        }
    }
}
