//! `probbbc run`: one run, in the foreground.

use std::path::{Path, PathBuf};

use clap::Args;

use super::foreground::{Destination, run_in_foreground};
use crate::error::{Error, Exit, Result};
use crate::run::{self, Inheritance};
use crate::spec::{Overrides, Spec};
use crate::store::{Archive, JOURNAL, RunFolder, SPEC};
use crate::terminal::{self, resume_command, shell_word};

const EXAMPLES: &str = "\
Examples:
  probbbc run spec.toml
  probbbc run spec.toml --out runs/crash --seed 7 --max-steps 1e5
  probbbc run --resume runs/crash
  probbbc run spec.toml --from runs/crash --property 'Pmax=? [ F<=8 \"hang\" ]'";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// The spec, a TOML file
    #[arg(required_unless_present = "resume")]
    spec: Option<PathBuf>,
    /// Go on with the interrupted run in this folder
    #[arg(long, value_name = "DIR", conflicts_with_all = ["spec", "out", "from", "Overrides"])]
    resume: Option<PathBuf>,
    /// Start from the traces of an earlier run on the same device
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    overrides: Overrides,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        self.destination.run_and_present(|| self.run())
    }

    fn run(&self) -> Result<(Archive, RunFolder)> {
        let (folder, spec) = match (&self.resume, &self.spec) {
            (Some(folder), _) => (RunFolder::lock(folder)?, None),
            (None, path) => self.begin(path.as_deref().unwrap_or(Path::new(SPEC)))?,
        };
        let mut archive = Archive::read(folder.path())?;
        if archive.is_complete() {
            terminal::note("This run has already finished.");
            run::write_results(&archive, &folder)?;
        } else {
            let spec = spec.map_or_else(|| Spec::load(&folder.path().join(SPEC), &[]), Ok)?;
            if archive.torn_bytes > 0 {
                let bytes = archive.torn_bytes;
                terminal::note(&format!(
                    "The journal's last {bytes} bytes were cut off in mid-write, and are left out."
                ));
            }
            archive = run_in_foreground(&spec, &folder, archive)?;
        }
        Ok((archive, folder))
    }

    fn begin(&self, path: &Path) -> Result<(RunFolder, Option<Spec>)> {
        if path.join(JOURNAL).is_file() {
            let (folder, command) = (shell_word(&path.to_string_lossy()), resume_command(path));
            return Err(Error::bad_input(format!(
                "{folder} is a run's folder, not a spec; to go on with it: {command}"
            )));
        }
        let spec = Spec::load(path, &self.overrides.list()?)?;
        let inherit = |earlier: &Path| Inheritance::read(earlier, spec.target.factory.inputs());
        let inheritance = self.from.as_deref().map(inherit).transpose()?.unwrap_or_default();
        let folder = self.destination.folder(path)?;
        run::prepare(&spec, "", &folder, &inheritance)?;
        Ok((folder, Some(spec)))
    }
}
