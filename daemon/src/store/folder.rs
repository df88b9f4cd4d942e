//! The folder of a run, held by one process at a time.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use probbbc_adapters::Log;
use serde::Serialize;

use super::{JOURNAL, MODEL, PRISM_MODEL, REPORT, RESULT, SPEC, STRATEGY, TRANSCRIPT, file_for};
use crate::error::{Error, Result};
use crate::terminal::resume_command;

/// A folder that this process alone may write, until the value is dropped or the process dies.
pub(crate) struct RunFolder {
    path: PathBuf,
    lock: File,
}

impl RunFolder {
    /// Takes the folder for a new run. It may exist, but nothing in it may be overwritten.
    pub(crate) fn create(path: &Path) -> Result<Self> {
        fs::create_dir_all(path).map_err(|cause| match cause.kind() {
            io::ErrorKind::AlreadyExists | io::ErrorKind::NotADirectory => Error::bad_input(format!(
                "{} cannot be a folder, as a file is in the way; choose another",
                path.display()
            )),
            _ => Error::disk("create", path, cause),
        })?;
        let folder = Self::lock(path)?;
        let shown = path.display();
        match [JOURNAL, SPEC, RESULT, STRATEGY, MODEL, PRISM_MODEL, REPORT, TRANSCRIPT]
            .iter()
            .find(|name| path.join(name).exists())
        {
            None => Ok(folder),
            Some(&JOURNAL) => Err(Error::bad_input(format!(
                "{shown} already holds a run; choose another folder, or go on with `{}`",
                resume_command(path)
            ))),
            Some(name) => Err(overwriting(path, name)),
        }
    }

    /// Refuses to go on if a run with these `properties` would overwrite a file.
    pub(crate) fn check_room_for(&self, properties: &[String]) -> Result<()> {
        let files =
            |name| [STRATEGY, MODEL, PRISM_MODEL, REPORT, TRANSCRIPT].map(|file| file_for(file, name));
        let existing =
            properties.iter().flat_map(|name| files(name)).find(|file| self.path.join(file).exists());
        existing.map_or(Ok(()), |name| Err(overwriting(&self.path, &name)))
    }

    /// Takes a folder that exists.
    pub(crate) fn lock(path: &Path) -> Result<Self> {
        let lock = File::open(path).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => Error::bad_input(format!("there is no folder {}", path.display())),
            _ => Error::disk("open", path, cause),
        })?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), lock }),
            Err(TryLockError::WouldBlock) => Err(Error::bad_input(format!(
                "{} is in use by another probbbc; wait for that to end, or choose another folder",
                path.display()
            ))),
            Err(TryLockError::Error(cause)) => Err(Error::disk("lock", path, cause)),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn write(&self, name: &str, contents: &str) -> Result<()> {
        write_atomically(&self.path.join(name), |file| file.write_all(contents.as_bytes()))
    }

    pub(crate) fn write_json(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.write(name, &(serde_json::to_string_pretty(value).map_err(Error::failure)? + "\n"))
    }

    /// A log that goes on in the file `name`, up to a size of `max_bytes`. The first line creates the file.
    pub(crate) fn log(&self, name: &str, max_bytes: u64) -> Log {
        Log::new(LazyFile::new(self.path.join(name)), max_bytes.saturating_sub(self.size_of(name)))
    }

    /// The length of the file `name`, or 0 if there is none.
    pub(crate) fn size_of(&self, name: &str) -> u64 {
        fs::metadata(self.path.join(name)).map_or(0, |file| file.len())
    }
}

fn overwriting(folder: &Path, name: &str) -> Error {
    Error::bad_input(format!(
        "{} holds a {name}, which the run would overwrite; choose another folder",
        folder.display()
    ))
}

impl Drop for RunFolder {
    /// Closing the file would not free the lock while another thread is starting a child process, as the child
    /// shares the file until its `exec`.
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

/// Whatever happens, the file at `path` is then as it was, or holds all that `fill` wrote.
pub(crate) fn write_atomically(path: &Path, fill: impl FnOnce(&mut File) -> io::Result<()>) -> Result<()> {
    let draft = path.with_file_name(format!(".{}.draft", path.file_name().unwrap_or_default().display()));
    let write = || {
        let mut file = File::create(&draft)?;
        fill(&mut file)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        // Some file systems cannot sync a folder; the rename is atomic there too.
        let _ = File::open(path.with_file_name(".")).and_then(|folder| folder.sync_all());
        Ok(())
    };
    write().map_err(|cause| {
        let _ = fs::remove_file(&draft);
        Error::disk("write", path, cause)
    })
}

/// Appends to a file, which only the first write creates.
pub(crate) struct LazyFile {
    path: PathBuf,
    file: Option<File>,
}

impl LazyFile {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self { path, file: None }
    }
}

impl Write for LazyFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.file {
            Some(file) => file.write(bytes),
            None => {
                self.file.insert(OpenOptions::new().create(true).append(true).open(&self.path)?).write(bytes)
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
