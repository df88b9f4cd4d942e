//! `probbbc run`: one run, in the foreground.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fs, io, process, thread};

use clap::Args;
use tokio::sync::watch;

use crate::display::Display;
use crate::error::{Error, Exit, Result};
use crate::junit::{Junit, Sheet};
use crate::run::{self, Controls, Inheritance, Order, Status};
use crate::signals::StopSignals;
use crate::spec::{Overrides, Spec};
use crate::store::{Archive, RunFolder, SPEC};
use crate::{summary, terminal};

/// Where runs go that are given no folder.
const RUNS: &str = "runs";
/// A signal sent to both a process and its group arrives twice, and must not count as impatience.
const ECHO_TIME: Duration = Duration::from_millis(500);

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
    /// The folder for the run's files [default: a new one under runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Go on with the interrupted run in this folder
    #[arg(long, value_name = "DIR", conflicts_with_all = ["spec", "out", "from", "Overrides"])]
    resume: Option<PathBuf>,
    /// Start from the traces of an earlier run on the same device
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    /// Print the result as JSON, in place of the summary
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    junit: Junit,
    #[command(flatten)]
    overrides: Overrides,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        self.junit.around(|sheet| present(self.run()?, self.json, sheet))
    }

    fn run(&self) -> Result<(Archive, RunFolder)> {
        let (folder, spec) = match (&self.resume, &self.spec) {
            (Some(folder), _) => (RunFolder::lock(folder)?, None),
            (None, path) => self.begin(path.as_deref().unwrap_or(Path::new(SPEC)))?,
        };
        let mut archive = Archive::read(folder.path())?;
        if archive.is_complete() {
            terminal::note("This run has already finished.");
            archive.write_results(&folder)?;
        } else {
            let spec = spec.map_or_else(|| Spec::load(&folder.path().join(SPEC), &[]), Ok)?;
            if archive.torn_bytes > 0 {
                let bytes = archive.torn_bytes;
                terminal::note(&format!(
                    "The journal's last {bytes} bytes were cut off in mid-write, and are left out."
                ));
            }
            archive =
                attend(&spec, &folder, archive).inspect_err(|error| hint_at_resuming(error.exit, &folder))?;
        }
        Ok((archive, folder))
    }

    fn begin(&self, path: &Path) -> Result<(RunFolder, Option<Spec>)> {
        let spec = Spec::load(path, &self.overrides.list()?)?;
        let inherit = |earlier: &Path| Inheritance::read(earlier, spec.target.blueprint.inputs());
        let inheritance = self.from.as_deref().map(inherit).transpose()?.unwrap_or_default();
        let folder = RunFolder::create(&self.out.clone().map_or_else(|| new_folder(path), Ok)?)?;
        run::prepare(&spec, "", &folder, &inheritance)?;
        Ok((folder, Some(spec)))
    }
}

pub(super) fn present(
    (archive, folder): (Archive, RunFolder),
    json: bool,
    sheet: &mut Sheet,
) -> Result<Exit> {
    sheet.enter_archive(&archive);
    let Some(result) = archive.ending.as_ref().map(|ending| &ending.result) else {
        return Ok(Exit::Interrupted);
    };
    if json {
        result.warnings.iter().for_each(|warning| terminal::note(&format!("warning: {warning}")));
        terminal::show_json(result)?;
    } else {
        terminal::show(&format!("{}\n{}", summary::render(&archive), summary::files(folder.path())))?;
    }
    hint_at_resuming(result.exit(), &folder);
    result.failure.as_ref().map_or(Ok(result.exit()), |failure| Err(Error::failure(failure)))
}

fn hint_at_resuming(exit: Exit, folder: &RunFolder) {
    if matches!(exit, Exit::Failure | Exit::Interrupted) {
        let folder = terminal::shell_word(&folder.path().to_string_lossy());
        terminal::note(&format!("What was learned is saved. To go on: probbbc run --resume {folder}"));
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
pub(super) fn attend(spec: &Spec, folder: &RunFolder, archive: Archive) -> Result<Archive> {
    let runtime = run::runtime()?;
    let signals = runtime.block_on(async { StopSignals::listen() })?;
    let (orders, order_receiver) = watch::channel(Order::Go);
    let (status_sender, status) = watch::channel(Status::default());
    let controls = Controls { orders: order_receiver, status: status_sender };
    terminal::note(&format!("Saving to {}", folder.path().display()));
    thread::scope(|scope| {
        let worker = scope.spawn(|| run::execute(spec, folder, archive, controls));
        runtime.block_on(follow(status, &orders, signals));

        worker.join().unwrap_or_else(|_| Err(Error::panic()))
    })
}

async fn follow(
    mut status: watch::Receiver<Status>,
    orders: &watch::Sender<Order>,
    mut signals: StopSignals,
) {
    let mut display = Display::new();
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
                    first_signal = Some(std::time::Instant::now());
                    orders.send_replace(Order::Cancel);
                    display.note("Stopping, and saving what was learned. Press Ctrl-C again to keep only the journal.");
                }
                Some(then) if then.elapsed() < ECHO_TIME => {}
                Some(_) => {
                    drop(display);
                    process::exit(Exit::Interrupted as i32);
                }
            },
        }
    }
}
