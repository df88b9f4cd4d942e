//! The daemon's own JSON files. Each is an object whose field `format` holds its version.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::store::write_atomically;

pub(super) enum ReadError {
    Missing,
    /// The contents are lost, for instance because the file is cut short.
    Damaged(Error),
    /// The contents may be whole, and must be left alone: the disk refused, or a later release wrote them.
    Inaccessible(Error),
}

#[derive(Deserialize)]
struct Version {
    format: u32,
}

#[derive(Serialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    contents: T,
}

/// Reads a file of any format up to the `latest`.
pub(super) fn read<T: DeserializeOwned>(path: &Path, latest: u32) -> Result<T, ReadError> {
    let bytes = fs::read(path).map_err(|cause| match cause.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => ReadError::Missing,
        _ => ReadError::Inaccessible(Error::disk("read", path, cause)),
    })?;
    let damaged =
        |cause| ReadError::Damaged(Error::failure(format!("{} is damaged: {cause}", path.display())));
    let Version { format } = serde_json::from_slice(&bytes).map_err(damaged)?;
    if format > latest {
        return Err(ReadError::Inaccessible(Error::failure(format!(
            "{} has format {format}, and this release reads up to format {latest}; upgrade probbbc",
            path.display()
        ))));
    }
    serde_json::from_slice(&bytes).map_err(damaged)
}

pub(super) fn write(path: &Path, format: u32, contents: &impl Serialize) -> Result<()> {
    write_atomically(path, |file| {
        file.write_all(&serde_json::to_vec_pretty(&Versioned { format, contents })?)
    })
}
