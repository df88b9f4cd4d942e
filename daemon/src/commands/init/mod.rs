//! `probbbc init`: a commented spec to start from.

mod serial;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::error::{Error, Exit, Result};
use crate::terminal::{self, shell_word};

const EXAMPLES: &str = "\
Examples:
  probbbc init robot && probbbc run robot.toml
  probbbc init process gateway       writes gateway/process.toml and gateway/process.py
  probbbc init serial --port /dev/ttyUSB0 --reset reboot --try 'heat on' --try temp
  probbbc init serial --port /dev/ttyUSB0 --reset exit --login root --try 'cat /proc/loadavg'

With --port, it listens to the board and drafts the spec from what it hears. It sends only line ends and
the text that it was given.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Arguments {
    /// The kind of target
    #[arg(ignore_case = true)]
    kind: Kind,
    /// Where to write [default: the current folder]
    #[arg(value_name = "DIR")]
    folder: Option<PathBuf>,
    #[command(flatten)]
    console: serial::Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// A simulated robot on a map
    Robot,
    /// A DOT model, played as a black box
    Model,
    /// A program that speaks the line protocol
    Process,
    /// A board on a serial port
    Serial,
    /// An MQTT broker
    Mqtt,
}

impl Kind {
    /// The name and the text of each file, the spec first.
    fn files(self) -> &'static [(&'static str, &'static str)] {
        macro_rules! files {
            ($($name:literal),+) => { &[$(($name, include_str!($name))),+] };
        }
        // The examples among them are links to `specs/`, as `cargo package` packs only this crate's folder.
        match self {
            Self::Robot => files!("robot.toml"),
            Self::Model => files!("model.toml", "model.dot"),
            Self::Process => files!("process.toml", "process.py"),
            Self::Serial => files!("serial.toml"),
            Self::Mqtt => files!("mqtt.toml"),
        }
    }

    fn next_step(self) -> &'static str {
        match self {
            Self::Robot | Self::Model | Self::Process => "Next: probbbc run",
            Self::Serial => "Set `port` and `inputs` there. Then: probbbc probe",
            Self::Mqtt => "Set `url` there. Then: probbbc probe",
        }
    }
}

impl Arguments {
    pub(crate) fn execute(self) -> Result<Exit> {
        let folder = self.folder.unwrap_or_default();
        let in_folder = |&(name, text): &(&str, &str)| (folder.join(name), text.to_owned());
        let mut files: Vec<_> = self.kind.files().iter().map(in_folder).collect();
        if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
            return Err(Error::bad_input(format!(
                "{} exists already, so nothing was written; move it away, or name another folder after the kind",
                path.display()
            )));
        }
        let mut next_step = self.kind.next_step();
        if self.console.has_port() {
            if !matches!(self.kind, Kind::Serial) {
                return Err(Error::bad_input(
                    "--port is for a board on a serial line; write `probbbc init serial`",
                ));
            }
            (files[0].1, next_step) = self.console.draft()?;
        }
        fs::create_dir_all(&folder).map_err(|error| Error::disk("create", &folder, error))?;
        for (path, text) in &files {
            create(path, text)?;
            terminal::show(&format!("Wrote {}", path.display()))?;
        }
        terminal::show(&format!("{next_step} {}", shell_word(&files[0].0.to_string_lossy())))?;
        Ok(Exit::Success)
    }
}

fn create(path: &Path, text: &str) -> Result<()> {
    let written = File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes()));
    written.map_err(|error| Error::disk("write", path, error))
}
