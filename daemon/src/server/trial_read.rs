//! Reads each submission in a child process first, under limits on time and memory.
//!
//! Each parser has limits of its own, but their costs add up and multiply: a request may hold 64 properties, a
//! model, and a strategy for each. A limit on the whole also covers parsers that are added later, and if a
//! submission exhausts the memory or the stack, only the child dies. The daemon then reads again what the
//! child could read, so a submission takes at most twice the child's time.

use std::io::{self, BufRead, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{env, thread};

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::signal::Signal;
use nix::sys::time::TimeValLike;
use probbbc_proto::v1::StartRunRequest;
use prost::Message;
use tonic::Status;

/// The name under which the daemon starts its own program as the child.
const CHILD_NAME: &str = "probbbc-trial-read";
/// Twice this stays below a second. It is CPU time, so that a busy machine refuses no more than an idle one.
const MAX_CPU_TIME: Duration = Duration::from_millis(400);
const MAX_MEMORY_BYTES: u64 = 150_000_000;
/// Half of what the daemon's threads have, so that what fits here fits there.
const STACK_BYTES: usize = 1 << 20;
/// How often the child looks at its CPU time.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);
const EXIT_TOO_SLOW: u8 = 9;

/// The inputs of each sort of named target that the request may run on. The child sees nothing else of the config.
pub(super) type InputLists = Vec<Vec<String>>;

/// Refuses a `request` that costs too much to read. Any other mistake in it is left for the daemon to find.
pub(super) fn check(request: &StartRunRequest, inputs: &InputLists) -> Result<(), Status> {
    // In a unit test the running program is the test harness, which would run all tests again.
    if cfg!(test) {
        return Ok(());
    }
    let status = run_child(request, inputs).map_err(|cause| {
        Status::unavailable(format!(
            "the daemon cannot start a process to read the spec: {cause}; try again later"
        ))
    })?;
    let limit = match (status.code(), status.signal().and_then(|number| Signal::try_from(number).ok())) {
        (Some(0), _) => return Ok(()),
        (Some(code), _) if code == i32::from(EXIT_TOO_SLOW) => format!("{} s", MAX_CPU_TIME.as_secs_f64()),
        // Rust aborts when an allocation fails or the stack overflows.
        (_, Some(Signal::SIGABRT | Signal::SIGSEGV)) => {
            format!("{} MB of memory", MAX_MEMORY_BYTES / 1_000_000)
        }
        _ => return Err(Status::unavailable(format!("reading the spec ended with {status}; try again"))),
    };
    Err(Status::invalid_argument(format!(
        "reading the spec, with its properties, model and strategies, takes more than the daemon's limit of \
         {limit}; name a large model in the daemon's config, lower the bounds of nested operators, or \
         split the properties among runs"
    )))
}

fn run_child(request: &StartRunRequest, inputs: &InputLists) -> io::Result<ExitStatus> {
    let message = [serde_json::to_vec(inputs)?, b"\n".into(), request.encode_to_vec()].concat();
    // This path still leads to the running program after an upgrade has replaced its file.
    let mut command = Command::new("/proc/self/exe");
    command.arg0(CHILD_NAME).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    // A backtrace would be slow, and nobody would see it.
    let mut child = command.env_remove("RUST_BACKTRACE").spawn()?;
    // If the write fails the child has died, and its status says why.
    let _ = child.stdin.take().map(|mut stdin| stdin.write_all(&message));
    child.wait()
}

/// If this process is such a child, lets it `read` the submission, and gives its exit code.
pub(super) fn run_if_child(read: fn(&StartRunRequest, InputLists)) -> Option<ExitCode> {
    let is_child = env::args_os().next()? == CHILD_NAME;
    is_child.then(|| read_within_limits(read).unwrap_or(ExitCode::FAILURE))
}

fn read_within_limits(read: fn(&StartRunRequest, InputLists)) -> io::Result<ExitCode> {
    let memory = getrlimit(Resource::RLIMIT_DATA)?.0.min(MAX_MEMORY_BYTES);
    setrlimit(Resource::RLIMIT_DATA, memory, memory)?;
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    let (mut stdin, mut inputs, mut request) = (io::stdin().lock(), String::new(), Vec::new());
    stdin.read_line(&mut inputs)?;
    stdin.read_to_end(&mut request)?;
    let (inputs, request) = (serde_json::from_str(&inputs)?, StartRunRequest::decode(&*request)?);

    // The sender is dropped when the thread ends. After a panic the daemon meets the same one, and reports it.
    let (sender, ended) = mpsc::channel::<()>();
    thread::Builder::new().stack_size(STACK_BYTES).spawn(move || {
        read(&request, inputs);
        drop(sender);
    })?;
    // The system's own limit on CPU time counts only whole seconds.
    while ended.recv_timeout(CHECK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        let usage = getrusage(UsageWho::RUSAGE_SELF)?;
        if (usage.user_time() + usage.system_time()).num_milliseconds() > MAX_CPU_TIME.as_millis() as i64 {
            return Ok(EXIT_TOO_SLOW.into());
        }
    }
    Ok(ExitCode::SUCCESS)
}
