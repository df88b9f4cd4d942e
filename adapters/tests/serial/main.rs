//! The `serial` target, on real ptys.

mod actions;
mod codes;
mod consoles;
mod dialogues;
mod firmware;
mod frames;
mod hardware;
mod keys;
mod recovery;
mod remote;
mod replies;
mod unattributed;

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use probbbc_adapters::{Device, Fault, Log, TargetFactory, Unattributed};
use probbbc_adapters_testing::{lab, support};
use tempfile::TempDir;

use lab::pty::{Plugged, Port, plug};

/// The inputs of [`lab::pty::Counter`]. It treats `odd` like `ask`, and tests make it misbehave there.
const COUNTER: &str = "inputs = ['up', 'ask', 'quiet', 'odd']";
const UP: usize = 0;
const ODD: usize = 3;
const SCRIPT: &[(&str, &str)] = &[("up", "n1"), ("quiet", ""), ("up", "n2"), ("ask", "n2")];

const PROMPT: &str = "sh# ";
/// The keys for [`Fixture::shell`]. Its first input is `go`.
const SHELL: &str = "echo = true\nreset.send = 'init'\nready = '^fresh$'\ninputs.go = 'go'
    replies.ok = '^OK$'\nreplies.failed = '^FAIL$'\nprompt = 'sh# '\n";

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A folder in which the link `port` leads to a scripted board.
struct Fixture {
    board: Option<Plugged>,
    folder: TempDir,
}

impl Fixture {
    fn empty() -> Self {
        Self { board: None, folder: TempDir::new().unwrap() }
    }

    fn with(script: impl FnOnce(&mut Port) + Send + 'static) -> Self {
        let mut fixture = Self::empty();
        fixture.plug(script);
        fixture
    }

    /// A shell. It echoes each line, leaves the reply to `answer`, and then shows `PROMPT`.
    fn shell(mut answer: impl FnMut(&mut Port, &str) + Send + 'static) -> Self {
        Self::with(move |port| {
            while let Some(line) = port.line() {
                port.say(format!("{line}\r\n"));
                if line == "init" {
                    port.say("fresh\r\n")
                } else {
                    answer(port, &line)
                }
                port.say(PROMPT);
            }
        })
    }

    fn plug(&mut self, script: impl FnOnce(&mut Port) + Send + 'static) {
        self.board = Some(plug(&self.path("port"), script));
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn factory_at(&self, port: &str, keys: &str) -> TargetFactory {
        support::factory(&format!("kind = 'serial'\nport = '{port}'\n{keys}"), self.folder.path()).unwrap()
    }

    fn factory(&self, keys: &str) -> TargetFactory {
        self.factory_at("port", keys)
    }

    fn device(&self, keys: &str) -> Device {
        let log = Log::new(File::create(self.path("log")).unwrap(), 100_000);
        self.factory(keys).devices(1, &log).remove(0)
    }

    /// A device for a counter, with further `keys`, that has been reset.
    async fn counter(&self, keys: &str) -> Device {
        let mut device = self.device(&format!("{COUNTER}\n{keys}"));
        counts_from_reset(&mut device).await;
        device
    }

    fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }
}

async fn counts_from_reset(device: &mut Device) {
    assert_eq!(device.reset().await.unwrap().text(), "n0");
    for count in 1..4 {
        assert_eq!(device.step(UP).await.unwrap().text(), format!("n{count}"));
    }
}

/// What `inputs` come to from reset: each one's propositions, up to the message of a fault.
async fn play(device: &mut Device, inputs: &[usize]) -> Vec<String> {
    device.reset().await.unwrap();
    let mut outputs = Vec::new();
    for &input in inputs {
        match device.step(input).await {
            Ok(output) => outputs.push(output.text().to_owned()),
            Err(fault) => return [outputs, vec![format!("{}: {fault}", fault.kind.name())]].concat(),
        }
    }
    outputs
}

#[track_caller]
fn assert_reports(device: &mut Device, proposition: &str, remedy: &str) {
    let entries = device.take_unattributed();
    let is_it = |entry: &Unattributed| entry.output.holds(proposition) && entry.message.contains(remedy);
    assert!(entries.iter().any(is_it), "no {proposition} with {remedy:?} in {entries:#?}");
}

#[track_caller]
fn assert_says(fault: &Fault, parts: &[&str]) {
    assert!(parts.iter().all(|part| fault.message.contains(part)), "{fault}");
}
