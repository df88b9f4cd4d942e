//! The `serial` target, on real ptys. Tests named `s1` to `s9` cover the ways in which labs fail that
//! `docs/serial.md` lists.

#[path = "../lab/mod.rs"]
mod lab;
#[path = "../support/mod.rs"]
mod support;

mod firmware;
mod keys;
mod recovery;
mod remote;
mod replies;

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use probbbc_adapters::{Blueprint, Device, Fault, Log};
use tempfile::TempDir;

use lab::pty::{Plugged, Port, plug};

/// The inputs of [`lab::pty::Counter`]. It treats `odd` like `ask`, and tests make it misbehave there.
const COUNTER: &str = "inputs = ['up', 'ask', 'quiet', 'odd']";
const UP: usize = 0;
const ODD: usize = 3;
const SCRIPT: &[(&str, &str)] = &[("up", "n1"), ("quiet", ""), ("up", "n2"), ("ask", "n2")];

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A folder in which the link `port` leads to a scripted board.
struct Desk {
    board: Option<Plugged>,
    folder: TempDir,
}

impl Desk {
    fn empty() -> Self {
        Self { board: None, folder: TempDir::new().unwrap() }
    }

    fn with(script: impl FnOnce(&mut Port) + Send + 'static) -> Self {
        let mut desk = Self::empty();
        desk.plug(script);
        desk
    }

    fn plug(&mut self, script: impl FnOnce(&mut Port) + Send + 'static) {
        self.board = Some(plug(&self.path("port"), script));
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn blueprint_at(&self, port: &str, keys: &str) -> Blueprint {
        support::blueprint(&format!("kind = 'serial'\nport = '{port}'\n{keys}"), self.folder.path()).unwrap()
    }

    fn blueprint(&self, keys: &str) -> Blueprint {
        self.blueprint_at("port", keys)
    }

    fn device(&self, keys: &str) -> Device {
        let log = Log::new(File::create(self.path("log")).unwrap(), 100_000);
        self.blueprint(keys).devices(1, &log).remove(0)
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

#[track_caller]
fn assert_says(fault: &Fault, parts: &[&str]) {
    assert!(parts.iter().all(|part| fault.message.contains(part)), "{fault}");
}
