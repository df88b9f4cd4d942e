//! Gives each run a process of its own, so that nothing that it does can end the daemon or another run.
//!
//! The worker is the daemon's own program. The two exchange lines of JSON over a socket: first the order, and
//! then commands one way and reports the other. This file is the daemon's side, and `child` the worker's.

mod child;

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Child, ExitStatus};
use std::time::Duration;
use std::{env, io};

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::{self, Instant};

pub(super) use self::child::run_if_child;
use super::config::Config;
use super::job::Job;
use super::memory::{self, Excess};
use super::record::{End, MOST_FRUITLESS_STARTS, RunRecord};
use crate::error::{Error, Result};
use crate::run::{self, Command, Status};
use crate::store::Point;

/// The first argument with which the daemon starts its own program as a worker. The second is the run's folder.
const FLAG: &str = "--worker";
/// The exit code of a Rust program whose main thread panics. A worker gives it for its run's thread too.
const PANIC_CODE: i32 = 101;
const MEMORY_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The time that a worker with too much memory has to close its targets, before it is killed.
const TIME_TO_GIVE_WAY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Order {
    task: Task,
    record: RunRecord,
}

#[derive(Serialize, Deserialize)]
enum Task {
    /// Take the run to its end, with this part of the daemon's config.
    Execute { config: String },
    /// End the run where its journal does, as an earlier worker could not go on. A model takes the most memory.
    Conclude { cause: Error, with_model: bool },
    /// Report the status at the end of the journal.
    ReadStatus,
}

#[derive(Serialize, Deserialize)]
enum Report {
    /// With the points that take the place of the history's, from the `first` on.
    Status { status: Box<Status>, first: usize, points: Vec<Point> },
    /// The last report. Without an end, the run was suspended.
    Done(Result<Option<Box<End>>>),
}

/// Takes the run to its end in a worker. Gives nothing if it was suspended, or had to give way to others.
///
/// If the worker is lost, the run fails, and further workers try to write its result files.
pub(super) fn execute(job: &Job, config: &Config) -> Result<Option<End>> {
    let record = job.record.borrow().clone();
    let on_status = |status| drop(job.status.send_replace(status));
    let has_ended_daemon = record.starts.fruitless > MOST_FRUITLESS_STARTS;
    let cause = if has_ended_daemon {
        Error::failure(format!(
            "the daemon was killed {MOST_FRUITLESS_STARTS} times in a row before this run took a step, so the run \
             may be the cause; see the system's log"
        ))
    } else {
        let outcome = supervise(job, Task::Execute { config: config.excerpt(&record.members)? }, on_status)?;
        let limit = config.limits.memory_mb;
        match (outcome, job.memory.borrow().excess) {
            (Ok(Ok(None)) | Err(_), Some(Excess::Alone)) => Error::failure(format!(
                "the run takes more memory than the daemon's limit of {limit} MB; lower the property's bounds or \
                 `max_steps`, or raise `limits.memory_mb`"
            )),
            (Ok(outcome), _) => return outcome,
            (Err(_), Some(Excess::Together)) if !job.record.borrow().is_cancelling => return Ok(None),
            (Err(status), _) => cause_of(status),
        }
    };
    // Even the result files may be what ends the daemon.
    let is_hopeless = record.is_probe() || record.starts.fruitless > MOST_FRUITLESS_STARTS + 1;
    for with_model in [true, false].into_iter().skip(has_ended_daemon.into()).filter(|_| !is_hopeless) {
        if let Ok(outcome) = supervise(job, Task::Conclude { cause: cause.clone(), with_model }, |_| {})? {
            return outcome;
        }
    }
    Err(cause)
}

/// Why a worker ended with this `status` and without its last report.
fn cause_of(status: ExitStatus) -> Error {
    let hint = match status.signal().and_then(|it| Signal::try_from(it).ok()) {
        // The system kills a process for its memory, and one that is refused memory aborts.
        Some(Signal::SIGKILL | Signal::SIGABRT) => ", as it does when the memory runs out",
        _ if status.code() == Some(PANIC_CODE) => return Error::panic(),
        _ => "",
    };
    Error::failure(format!("the run's process ended ({status}){hint}; see the daemon's log"))
}

/// The status at the end of the run's journal, which may be too large for the daemon itself to read.
pub(super) fn read_status(job: &Job) -> Result<Status> {
    let mut found = Status::default();
    let outcome = supervise(job, Task::ReadStatus, |status| found = status)?;
    outcome.map_err(|status| Error::failure(format!("reading the run's journal ended with {status}")))??;
    Ok(found)
}

/// What a worker reported last, or how it ended without that.
type Outcome = Result<Result<Option<End>>, ExitStatus>;

/// Has a worker do the `task`, and waits until its process is gone, and with it its hold on any target.
fn supervise(job: &Job, task: Task, on_status: impl FnMut(Status)) -> Result<Outcome> {
    let failed = |cause| Error::failure(format!("cannot start a process for the run: {cause}"));
    let runtime = run::runtime()?;
    let (socket, mut child) = spawn(job).map_err(failed)?;
    let is_metered = !matches!(task, Task::ReadStatus);
    if is_metered {
        job.memory.send_modify(|usage| (usage.bytes, usage.excess) = (0, None));
    }
    let order = Order { task, record: job.record.borrow().clone() };
    let done = runtime.block_on(follow(job, socket, &order, is_metered.then_some(child.id()), on_status));
    let _ = child.kill();
    let status = child.wait().map_err(failed)?;
    if is_metered {
        job.memory.send_modify(|usage| usage.bytes = 0);
    }
    Ok(done.ok().flatten().ok_or(status))
}

fn spawn(job: &Job) -> io::Result<(UnixStream, Child)> {
    let (own, its) = UnixStream::pair()?;
    own.set_nonblocking(true)?;
    // This path still leads to the running program after an upgrade has replaced its file.
    let mut command = process::Command::new("/proc/self/exe");
    // The commands that a result suggests begin with the program's name.
    command.arg0(env::args_os().next().unwrap_or_default()).arg(FLAG).arg(&job.folder);
    // In a group of its own it gets no Ctrl-C, and stops when the daemon says so.
    command.stdin(OwnedFd::from(its)).process_group(0);
    Ok((own, command.spawn()?))
}

/// Passes on commands and reports, and watches the memory of the `metered` process. Gives nothing if the worker
/// has ended without its last report, or must be killed.
async fn follow(
    job: &Job,
    socket: UnixStream,
    order: &Order,
    metered: Option<u32>,
    mut on_status: impl FnMut(Status),
) -> io::Result<Option<Result<Option<End>>>> {
    let (reader, mut writer) = tokio::net::UnixStream::from_std(socket)?.into_split();
    let (mut reports, mut commands) = (BufReader::new(reader).lines(), job.commands.subscribe());
    let (mut checks, mut deadline) = (time::interval(MEMORY_CHECK_INTERVAL), None);
    let mut history: std::sync::Arc<[Point]> = Default::default();
    send(&mut writer, order).await;
    commands.mark_changed();
    loop {
        tokio::select! {
            Ok(()) = commands.changed(), if deadline.is_none() => {
                let command = *commands.borrow_and_update();
                send(&mut writer, &command).await;
            }
            _ = checks.tick(), if metered.is_some() => {
                let bytes = metered.map(memory::bytes_of).unwrap_or_default();
                job.memory.send_modify(|usage| usage.bytes = bytes);
                if deadline.is_some_and(|deadline| deadline < Instant::now()) {
                    return Ok(None);
                } else if deadline.is_none() && job.memory.borrow().excess.is_some() {
                    deadline = Some(Instant::now() + TIME_TO_GIVE_WAY);
                    send(&mut writer, &Command::Suspend).await;
                }
            }
            line = reports.next_line() => match serde_json::from_str(&line?.unwrap_or_default())? {
                Report::Status { status, first, points } => {
                    if first < history.len() || !points.is_empty() {
                        history = history.iter().take(first).cloned().chain(points).collect();
                    }
                    on_status(Status { history: history.clone(), ..*status });
                }
                Report::Done(outcome) => return Ok(Some(outcome.map(|end| end.map(|end| *end)))),
            },
        }
    }
}

/// If this fails the worker has ended, and its reports may still wait to be read.
async fn send(writer: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) {
    let _ = writer.write_all(&line(message)).await;
}

fn line(message: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(message).unwrap_or_default();
    line.push(b'\n');
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_ends_that_a_lack_of_memory_gives_are_blamed_on_it() {
        for (script, is_memory, is_bug) in [
            ("exit 101", false, true),
            ("exit 1", false, false),
            ("kill -USR1 $$", false, false),
            ("kill -KILL $$", true, false),
        ] {
            let status = process::Command::new("sh").args(["-c", script]).status().unwrap();
            let cause = cause_of(status).to_string();
            assert_eq!((cause.contains("memory"), cause.contains("a bug")), (is_memory, is_bug), "{cause}");
        }
    }
}
