//! `probbbc fetch`: copies a run's files from the daemon.

use std::fs;
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use probbbc_proto::v1::{DownloadFileRequest, ListFilesRequest};
use serde_json::json;

use super::control::OneRun;
use crate::client::{CallError, Client};
use crate::error::{Error, Exit, Result};
use crate::present::figures::counted;
use crate::store::{RunFolder, SPEC, write_atomically};

#[derive(Args)]
pub(super) struct Arguments {
    /// The folder for the files; it may hold an earlier copy of the same run
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    run: OneRun,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        self.run.connection.call(async |client| {
            let files =
                client.list_files(ListFilesRequest { id: self.run.id.clone() }).await?.into_inner().files;
            let mut names: Vec<String> = files.into_iter().map(|file| file.name).collect();
            if let Some(name) = names.iter().find(|name| !is_plain(name)) {
                return Err(Error::failure(format!(
                    "the daemon offers a file \"{name}\", which is no plain name"
                ))
                .into());
            }
            let folder = self.folder(client).await?;
            // With the spec first, a fetch that was cut off can be repeated.
            names.sort_by_key(|name| name != SPEC);
            for name in &names {
                let path = folder.path().join(name);
                let mut copy = tempfile::tempfile_in(folder.path())
                    .map_err(|cause| Error::disk("write", &path, cause))?;
                self.download(client, name, &mut copy).await?;
                write_atomically(&path, |file| {
                    copy.rewind().and_then(|()| io::copy(&mut copy, file)).map(drop)
                })?;
            }
            let text = format!("Fetched {} into {}", counted(names.len() as u64, "file"), self.out.display());
            Ok(self.run.connection.show(&json!({ "id": self.run.id, "files": names }), &text)?)
        })
    }

    /// Takes the folder for the copy. An earlier copy of the same run is known by the first line of its spec,
    /// where the daemon writes the run's id.
    async fn folder(&self, client: &mut Client) -> Result<RunFolder, CallError> {
        let mut spec = Vec::new();
        self.download(client, SPEC, &mut spec).await?;
        let first_line = |text: &[u8]| text.split(|&byte| byte == b'\n').next().map(Vec::from);
        let is_copy =
            fs::read(self.out.join(SPEC)).is_ok_and(|local| first_line(&local) == first_line(&spec));
        Ok(if is_copy { RunFolder::lock(&self.out) } else { RunFolder::create(&self.out) }?)
    }

    async fn download(
        &self,
        client: &mut Client,
        name: &str,
        sink: &mut impl Write,
    ) -> Result<(), CallError> {
        let request = DownloadFileRequest { id: self.run.id.clone(), name: name.into() };
        let mut chunks = client.download_file(request).await?.into_inner();
        while let Some(message) = chunks.message().await? {
            sink.write_all(&message.chunk)
                .map_err(|cause| Error::disk("write", &self.out.join(name), cause))?;
        }
        Ok(())
    }
}

/// Whether `name` stays within a folder, and is not hidden there.
fn is_plain(name: &str) -> bool {
    !name.starts_with('.') && Path::new(name).file_name().is_some_and(|last| last == name)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_daemon_cannot_name_a_file_outside_the_folder() {
        assert!(super::is_plain("result.json"));
        assert!(!["", "..", "../x", "/x", "a/b", "a/", ".profile"].into_iter().any(super::is_plain));
    }
}
