//! The commands that repeat a daemon's run, or go on with it. `replay` and `run` cannot reach a daemon's targets.

use probbbc_engine::Stopped;

use super::findings::Findings;
use crate::kinds::program_name;
use crate::store::{DaemonRun, SPEC};
use crate::terminal::shell_word;

impl DaemonRun {
    /// Measures the run's strategy again, on the same target.
    pub(crate) fn replay_command(&self) -> String {
        format!("{} submit --strategy-of {}", program_name(), self.id)
    }

    /// Searches afresh. It needs the run's `spec.toml` in the working folder.
    pub(crate) fn search_command(&self) -> String {
        let target = self.target.as_ref().map(|name| format!(" --target {}", shell_word(name)));
        format!("{} submit {SPEC}{}", program_name(), target.unwrap_or_default())
    }
}

impl Findings<'_> {
    /// How to go on with a run that was interrupted. A daemon resumes a failed run, but no cancelled one.
    pub(crate) fn way_to_go_on(&self) -> String {
        let program = program_name();
        match &self.archive.daemon_run {
            None => format!("Go on with `{program} run --resume`."),
            Some(run) if self.result.stopped == Stopped::Failed => {
                format!("Go on with `{program} resume {}`.", run.id)
            }
            Some(run) if self.is_replay() => format!("Start it again with `{}`.", run.replay_command()),
            Some(run) => {
                format!("Go on with `{} --from {}`, given the run's {SPEC}.", run.search_command(), run.id)
            }
        }
    }
}
