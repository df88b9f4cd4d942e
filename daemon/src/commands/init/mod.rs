//! `probbbc init`: a commented spec to start from.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::error::{Error, Exit, Result};
use crate::terminal::{self, shell_word};

const EXAMPLES: &str = "\
Examples:
  probbbc init robot && probbbc run robot.toml
  probbbc init process gateway       writes gateway/process.toml and gateway/process.py";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Arguments {
    /// The kind of target
    #[arg(ignore_case = true)]
    kind: Kind,
    /// Where to write [default: the current folder]
    #[arg(value_name = "DIR")]
    folder: Option<PathBuf>,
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
            ($folder:literal: $($name:literal),+) => { &[$(($name, include_str!(concat!($folder, $name)))),+] };
        }
        match self {
            Self::Robot => files!("../../../../specs/": "robot.toml"),
            Self::Model => files!("../../../../specs/": "model.toml", "model.dot"),
            Self::Process => files!("../../../../specs/": "process.toml", "process.py"),
            Self::Serial => files!("": "serial.toml"),
            Self::Mqtt => files!("": "mqtt.toml"),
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
        let files: Vec<_> = self.kind.files().iter().map(|&(name, text)| (folder.join(name), text)).collect();
        if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
            return Err(Error::bad_input(format!(
                "{} exists already, so nothing was written; move it away, or name another folder after the kind",
                path.display()
            )));
        }
        fs::create_dir_all(&folder).map_err(|error| Error::disk("create", &folder, error))?;
        for (path, text) in &files {
            create(path, text)?;
            terminal::show(&format!("Wrote {}", path.display()))?;
        }
        terminal::show(&format!("{} {}", self.kind.next_step(), shell_word(&files[0].0.to_string_lossy())))?;
        Ok(Exit::Success)
    }
}

fn create(path: &Path, text: &str) -> Result<()> {
    let written = File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes()));
    written.map_err(|error| Error::disk("write", path, error))
}
