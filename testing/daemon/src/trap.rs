//! A small target with a known answer, as a model and as a program, and ways to look at a run on it.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::deadline::end_of;
use crate::support::{Ended, Sandbox};

pub const PROPERTY: &str = "property = 'Pmax=? [ F<=3 \"crash\" ]'\n";
/// Two tries at arming, each of which works half the time, and then a shot that hits with 0.8.
pub const OPTIMUM: f64 = 0.75 * 0.8;

/// A folder with `trap.dot` and `trap.py`.
pub fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("trap.dot", include_str!("trap.dot")).write("trap.py", include_str!("trap.py"));
    sandbox
}

/// The keys of the model as a target.
pub const MODEL: &str = "kind = 'model'\npath = 'trap.dot'\n";

/// The keys of the program as a target, with its `flags`.
pub fn program(flags: &[&str]) -> String {
    let command = [&["python3", "-S", "trap.py"], flags].concat();
    format!("kind = 'process'\ncommand = {command:?}\ninputs = ['arm', 'fire']\nstep_timeout = '60s'\n")
}

/// A spec that uses all of `max_steps`, and whose interval hardly ever misses.
pub fn spec(target: &str, max_steps: u64) -> String {
    let target = if target.is_empty() { String::new() } else { format!("[target]\n{target}\n") };
    format!(
        "{PROPERTY}{target}[search]\nseed = 1\nmax_steps = {max_steps}\nstop_early = false\n\
         [statistics]\nprecision = 0.0001\nconfidence = 0.999999\n"
    )
}

/// Asserts that the run in `folder` found the best strategy, and measured it truly.
#[track_caller]
pub fn assert_solved(sandbox: &Sandbox, folder: &str) {
    let (result, strategy) =
        (sandbox.json(&format!("{folder}/result.json")), format!("{folder}/strategy.json"));
    let check = ["check", "trap.dot", "F<=3 crash", "--strategy", &strategy, "--json"];
    let value = sandbox.probbbc(&check).exits(0).json()["probability"].as_f64().unwrap();
    assert!((value - OPTIMUM).abs() < 1e-6, "{value}");
    let [low, high] = [0, 1].map(|end| result["interval"][end].as_f64().unwrap());
    assert!(low <= value && value <= high && high - low < 0.5, "{result}");
}

/// The whole lines of the journal in `folder`, or nothing if there is none yet.
pub fn journal(folder: &Path) -> String {
    let mut text = fs::read_to_string(folder.join("journal")).unwrap_or_default();
    text.truncate(text.rfind('\n').map_or(0, |end| end + 1));
    text
}

/// The lines of a journal that have this `tag`.
pub fn records<'a>(journal: &'a str, tag: &'a str) -> impl Iterator<Item = &'a str> {
    journal.lines().filter(move |line| line.split(' ').nth(1) == Some(tag))
}

/// The answered steps in a journal.
pub fn steps(journal: &str) -> u64 {
    records(journal, "trace").map(|line| line.matches(':').count() as u64).sum()
}

/// A process that is killed when the test ends.
pub struct Background(pub Option<Child>);

impl Background {
    pub fn start(command: &mut Command) -> Self {
        Self(Some(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()))
    }

    pub fn id(&self) -> u32 {
        self.0.as_ref().unwrap().id()
    }

    pub fn wait(mut self) -> Ended {
        end_of("a command in the background", self.0.take().unwrap()).into()
    }

    pub fn stop(self, signal: Signal) -> Ended {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
        self.wait()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
