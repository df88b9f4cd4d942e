//! `probbbc report`: rebuilds a run's report and result files from its journal.

use std::path::PathBuf;

use clap::Args;

use crate::error::{Exit, Result};
use crate::present::junit::Junit;
use crate::present::summary;
use crate::store::{Archive, RunFolder};
use crate::{report, run, terminal};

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
    detail: summary::Detail,
    #[command(flatten)]
    junit: Junit,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        self.junit.record_outcome_of(|recorder| {
            let archive = self.rebuild()?;
            recorder.record_archive(&archive);
            terminal::show(&summary::with_files(&archive, self.detail))?;
            Ok(Exit::Success)
        })
    }

    fn rebuild(&self) -> Result<Archive> {
        let folder = RunFolder::lock(&self.folder)?;
        let mut archive = Archive::read(&self.folder)?;
        if archive.ending.is_none() {
            archive.ending = Some(run::conclude_unfinished(&self.folder, &archive)?);
            let command = terminal::resume_command(&self.folder);
            terminal::note(&format!("This run did not come to its end. To go on: {command}"));
        }
        run::write_result_files(&archive, &folder)?;
        report::write(&archive, &folder)?;
        Ok(archive)
    }
}
