//! What `run` and `replay` share: a run that is shown as it goes, and whose result is printed.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io, process, thread};

use clap::Args;
use tokio::sync::watch;

use crate::error::{Error, Exit, Result};
use crate::present::junit::Junit;
use crate::present::summary;
use crate::progress_display::ProgressDisplay;
use crate::run::{self, Command, Controls, Member, Status};
use crate::signals::StopSignals;
use crate::spec::Spec;
use crate::store::{Archive, RunFolder};
use crate::terminal;

/// Where runs go that are given no folder.
const RUNS: &str = "runs";
/// A signal sent to both a process and its group arrives twice. A second one within this time is ignored.
const DUPLICATE_SIGNAL_TIME: Duration = Duration::from_millis(500);

/// The flags that say where the result goes.
#[derive(Args)]
pub(super) struct Destination {
    /// The folder for the run's files [default: a new one under runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the result as JSON, in place of the summary
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    detail: summary::Detail,
    #[command(flatten)]
    junit: Junit,
}

impl Destination {
    /// The folder for a new run of the spec at `path`.
    pub(super) fn folder(&self, path: &Path) -> Result<RunFolder> {
        RunFolder::create(&self.out.clone().map_or_else(|| new_folder(path), Ok)?)
    }

    /// Does the `work`, and presents the run that comes of it.
    pub(super) fn run_and_present(
        &self,
        work: impl FnOnce() -> Result<(Archive, RunFolder)>,
    ) -> Result<Exit> {
        self.junit.record_outcome_of(|recorder| {
            let (archive, folder) = work()?;
            recorder.record_archive(&archive);
            self.present(&archive, &folder)
        })
    }

    fn present(&self, archive: &Archive, folder: &RunFolder) -> Result<Exit> {
        let Some(result) = archive.ending.as_ref().map(|ending| &ending.result) else {
            return Ok(Exit::Interrupted);
        };
        if self.json {
            result.warnings.iter().for_each(|warning| terminal::note(&format!("warning: {warning}")));
            terminal::show_json(result)?;
        } else {
            terminal::show(&summary::with_files(archive, self.detail))?;
        }
        hint_at_resuming(result.exit(), folder);
        if result.exit_of_properties() == Exit::Undecided && result.stopped == probbbc_engine::Stopped::Budget
        {
            let flag = if result.limit == Some(probbbc_engine::Limit::MaxTime) {
                "--max-time T"
            } else {
                "--max-steps N"
            };
            terminal::note(&format!(
                "To go on with a larger budget: {} {flag}",
                terminal::resume_command(folder.path())
            ));
        }
        result.failure.as_ref().map_or(Ok(result.exit()), |failure| Err(Error::failure(failure)))
    }
}

fn hint_at_resuming(exit: Exit, folder: &RunFolder) {
    if matches!(exit, Exit::Failure | Exit::Interrupted) {
        let command = terminal::resume_command(folder.path());
        terminal::note(&format!("What was learned is saved. To go on: {command}"));
    }
}

/// Creates a folder that is named after the spec at `path`, and the time.
pub(super) fn new_folder(path: &Path) -> Result<PathBuf> {
    fs::create_dir_all(RUNS).map_err(|cause| Error::disk("create", Path::new(RUNS), cause))?;
    let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':', 'Z'], "");
    let name = format!("{}-{}", path.file_stem().unwrap_or_default().display(), time.replace('T', "-"));
    let mut folder = Path::new(RUNS).join(&name);
    for number in 2.. {
        match fs::create_dir(&folder) {
            Ok(()) => break,
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => {
                return Err(Error::disk("create", &folder, cause));
            }
            Err(_) => folder.set_file_name(format!("{name}-{number}")),
        }
    }
    Ok(folder)
}

/// Executes the run on another thread, while this one shows its progress and listens for signals.
pub(super) fn run_in_foreground(spec: &Spec, folder: &RunFolder, archive: Archive) -> Result<Archive> {
    let runtime = run::runtime()?;
    let signals = runtime.block_on(async { StopSignals::listen() })?;
    let (commands, command_receiver) = watch::channel(Command::Run);
    let (status_sender, status) = watch::channel(Status::default());
    let controls = Controls { commands: command_receiver, status: status_sender, waits_for_disk: false };
    terminal::note(&format!("Saving to {}", folder.path().display()));
    thread::scope(|scope| {
        let worker = scope.spawn(|| run::execute(spec, &[Member::own(spec)], folder, archive, controls));
        runtime.block_on(follow(status, &commands, signals));
        worker.join().unwrap_or_else(|_| Err(Error::panic()))
    })
    .inspect_err(|error| hint_at_resuming(error.exit, folder))
}

async fn follow(
    mut status: watch::Receiver<Status>,
    commands: &watch::Sender<Command>,
    mut signals: StopSignals,
) {
    let mut display = ProgressDisplay::new("Ctrl-C".into());
    let mut first_signal = None;
    loop {
        tokio::select! {
            changed = status.changed() => {
                let Ok(()) = changed else { return };
                // A copy, as a terminal that blocks must not keep the run from publishing.
                let status = status.borrow_and_update().clone();
                display.update(&status, None);
            }
            () = signals.next() => match first_signal {
                None => {
                    first_signal = Some(Instant::now());
                    commands.send_replace(Command::Cancel);
                    display.note("Stopping, and saving what was learned. Ctrl-C again keeps only the journal.");
                }
                Some(then) if then.elapsed() < DUPLICATE_SIGNAL_TIME => {}
                Some(_) => {
                    drop(display);
                    process::exit(Exit::Interrupted as i32);
                }
            },
        }
    }
}
