//! `probbbc report`: rebuilds a run's report and result files from its journal.

use std::path::PathBuf;

use clap::Args;

use crate::error::{Error, Exit, Result};
use crate::junit::Junit;
use crate::store::{Archive, RunFolder};
use crate::{report, summary, terminal};

const EXAMPLES: &str = "\
Examples:
  probbbc report runs/crash
  probbbc report runs/crash --junit results/crash.xml";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// The folder of a run
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    junit: Junit,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        let (archive, ()) = self.junit.record(|| Ok((self.rebuild()?, ())))?;
        terminal::show(&format!("{}\n{}", summary::render(&archive), summary::files(&self.folder)))?;
        Ok(Exit::Success)
    }

    fn rebuild(&self) -> Result<Archive> {
        let folder = RunFolder::lock(&self.folder)?;
        let archive = Archive::read(&self.folder)?;
        if archive.ending.is_none() {
            return Err(Error::bad_input(format!(
                "the run in {} was stopped before it had a result; finish it with `probbbc run --resume {}`",
                self.folder.display(),
                terminal::shell_word(&self.folder.to_string_lossy())
            )));
        }
        archive.write_result_files(&folder)?;
        report::write(&archive, &folder)?;
        Ok(archive)
    }
}
