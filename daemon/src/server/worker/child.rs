//! The worker's side: it does what the daemon orders, reports on that, and ends when the daemon does.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{self, ExitCode};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, panic, thread};

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{oneshot, watch};

use super::{FLAG, Order, PANIC_CODE, Report, Task, line};
use crate::error::{Error, Exit, Result};
use crate::run::{self, Command, Status};
use crate::server::config::Config;
use crate::server::job::Job;
use crate::server::record::End;
use crate::server::{execution, keep_records_in};
use crate::signals::StopSignals;
use crate::store::{Archive, Point, RunFolder};
use crate::terminal;

/// The worker of a daemon that was killed may still hold the run's folder, until the system has cleared it away.
const TIME_FOR_EARLIER_WORKER: Duration = Duration::from_secs(10);
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// If this process is a worker, does its work and gives its exit code.
pub(in crate::server) fn run_if_child() -> Option<ExitCode> {
    let mut arguments = env::args_os();
    let folder = (arguments.nth(1)? == FLAG).then(|| arguments.next())??;
    Some(serve(folder.into()).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

fn serve(folder: PathBuf) -> io::Result<()> {
    // No command of a target may inherit the socket.
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    nix::unistd::dup2_stdin(File::open("/dev/null")?)?;
    // When the memory runs out, the system should kill a run and not the daemon.
    let _ = fs::write("/proc/self/oom_score_adj", "500");
    let _ = fs::write("/proc/self/comm", "probbbc-worker");
    let mut lines = BufReader::new(socket.try_clone()?).lines();
    let Order { task, record } = serde_json::from_str(&lines.next().transpose()?.unwrap_or_default())?;
    let job =
        Arc::new(Job::new(folder.file_name().unwrap_or_default().display().to_string(), folder, record));

    let commands = job.commands.clone();
    thread::Builder::new().name("commands".into()).spawn(move || {
        for command in lines.map_while(|line| serde_json::from_str(&line.ok()?).ok()) {
            commands.send_replace(command);
        }
        // The daemon is gone, and its successor must find the run and its targets free.
        process::exit(Exit::Failure as i32);
    })?;
    let runtime = run::runtime().map_err(io::Error::other)?;
    let signals = runtime.block_on(async { StopSignals::listen() }).map_err(io::Error::other)?;
    // `kill -HUP $(pidof probbbc)` is meant for the daemon. Unlike an ignored signal, no command inherits this.
    let _hangups = runtime.block_on(async { signal(SignalKind::hangup()) })?;
    let ((done, outcome), own_job) = (oneshot::channel(), job.clone());
    let reports = report(socket, &job, signals, outcome);
    thread::Builder::new().name("run".into()).spawn(move || {
        let work = panic::AssertUnwindSafe(|| perform(task, &own_job));
        let _ = done.send(panic::catch_unwind(work).unwrap_or_else(|_| process::exit(PANIC_CODE)));
    })?;
    runtime.block_on(reports)
}

fn perform(task: Task, job: &Job) -> Result<Option<End>> {
    if !matches!(task, Task::ReadStatus) {
        wait_for_earlier_worker(&job.folder);
    }
    match task {
        Task::Execute { config } => {
            job.folder.ancestors().nth(2).into_iter().for_each(keep_records_in);
            execution::execute(job, || {
                // The error quotes the config, which may hold a secret.
                Config::of_excerpt(&config).map_err(|error| {
                    terminal::note(&format!("error: run {}: {error}", job.id));
                    Error::failure(
                        "a file that the target's config names is missing or wrong; see the daemon's log",
                    )
                })
            })
        }
        Task::Conclude { cause, with_model } => execution::conclude(job, &cause, with_model),
        Task::ReadStatus => {
            job.status.send_replace(Status::of(&Archive::read(&job.folder)?));
            Ok(None)
        }
    }
}

fn wait_for_earlier_worker(folder: &Path) {
    let start = Instant::now();
    while folder.is_dir() && RunFolder::lock(folder).is_err() && start.elapsed() < TIME_FOR_EARLIER_WORKER {
        thread::sleep(LOCK_RETRY_INTERVAL);
    }
}

/// Sends each status, and then the `outcome`. A daemon that is slow to read skips some, and never slows the run.
fn report(
    socket: UnixStream,
    job: &Job,
    mut signals: StopSignals,
    mut outcome: oneshot::Receiver<Result<Option<End>>>,
) -> impl Future<Output = io::Result<()>> {
    let (mut statuses, mut sent) = (job.status.subscribe(), Arc::<[Point]>::default());
    async move {
        let mut send_status = |statuses: &mut watch::Receiver<Status>| {
            let status = Box::new(statuses.borrow_and_update().clone());
            let first = sent.iter().zip(&*status.history).take_while(|(old, new)| old == new).count();
            sent = status.history.clone();
            (&socket).write_all(&line(&Report::Status { status, first, points: sent[first..].into() }))
        };
        let outcome = loop {
            tokio::select! {
                Ok(()) = statuses.changed() => send_status(&mut statuses)?,
                // A service manager may signal the daemon and all its processes at once.
                () = signals.next() => { job.commands.send_replace(Command::Suspend); }
                outcome = &mut outcome => break outcome,
            }
        };
        if statuses.has_changed().unwrap_or_default() {
            send_status(&mut statuses)?;
        }
        let outcome = outcome.map_err(io::Error::other)?.map(|end| end.map(Box::new));
        (&socket).write_all(&line(&Report::Done(outcome)))
    }
}
