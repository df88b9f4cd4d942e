//! Waits that end in a message, where those of the standard library could hang a test for good.

use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Only a hang takes this long, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(500);

/// What the blocking `work` gives, or nothing if it takes too long.
fn try_in_time<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(work()));
    receiver.recv_timeout(PATIENCE).ok()
}

/// Does the blocking `work`, which waits for `what`.
#[track_caller]
pub fn in_time<T: Send + 'static>(what: &str, work: impl FnOnce() -> T + Send + 'static) -> T {
    try_in_time(work).unwrap_or_else(|| panic!("waited in vain for {what}"))
}

/// Waits for the end of `child`, which messages call `what`, and kills it if that does not come.
#[track_caller]
pub fn end_of(what: &str, child: Child) -> Output {
    let id = Pid::from_raw(child.id().cast_signed());
    let Some(output) = try_in_time(|| child.wait_with_output()) else {
        let _ = kill(id, Signal::SIGKILL);
        panic!("waited in vain for the end of {what}");
    };
    output.unwrap()
}

pub trait Finish {
    /// Runs the command to its end, and captures what it prints.
    fn finish(&mut self) -> Output;
}

impl Finish for Command {
    #[track_caller]
    fn finish(&mut self) -> Output {
        let child = self.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let child = child.unwrap_or_else(|error| panic!("{self:?}: {error}; run scripts/install-test-tools"));
        end_of(&format!("{self:?}"), child)
    }
}
