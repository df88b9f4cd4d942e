//! `probbbc init`: a commented spec to start from.

mod serial;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use crate::error::{Error, Exit, Result};
use crate::kinds::{self, Entry};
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
    #[arg(ignore_case = true, value_parser = kind_parser())]
    kind: &'static Entry,
    /// Where to write [default: the current folder]
    #[arg(value_name = "DIR")]
    folder: Option<PathBuf>,
    #[command(flatten)]
    console: serial::Options,
}

/// Takes the name of any kind that has a template.
fn kind_parser() -> impl TypedValueParser<Value = &'static Entry> {
    let offered = kinds::all().iter().filter(|kind| !kind.template.is_empty());
    PossibleValuesParser::new(offered.map(|kind| PossibleValue::new(kind.name).help(kind.about)))
        .try_map(|name| kinds::find(&name).ok_or("there is no such kind"))
}

impl Arguments {
    pub(crate) fn execute(self) -> Result<Exit> {
        let folder = self.folder.unwrap_or_default();
        let in_folder = |&(name, text): &(&str, &str)| (folder.join(name), text.to_owned());
        let mut files: Vec<_> = self.kind.template.iter().map(in_folder).collect();
        if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
            return Err(Error::bad_input(format!(
                "{} exists already, so nothing was written; move it away, or name another folder after the kind",
                path.display()
            )));
        }
        let keys: Vec<_> = self.kind.keys_to_set.iter().map(|key| format!("`{key}`")).collect();
        let never = match self.kind.keys_to_set.contains(&"replies") {
            true => ", and add the replies that mean a failure to `never`",
            false => "",
        };
        let mut to_do = keys.split_last().map(|(last, others)| match others {
            [] => format!("Set {last} there{never}."),
            _ => format!("Set {} and {last} there{never}.", others.join(", ")),
        });
        if self.console.has_port() {
            if self.kind.name != "serial" {
                return Err(Error::bad_input(
                    "--port is for a board on a serial line; write `probbbc init serial`",
                ));
            }
            let (text, next) = self.console.draft()?;
            (files[0].1, to_do) = (text, Some(next.into()));
        }
        fs::create_dir_all(&folder).map_err(|error| Error::disk("create", &folder, error))?;
        for (path, text) in &files {
            create(path, text)?;
            terminal::show(&format!("Wrote {}", path.display()))?;
        }
        let (program, spec) = (kinds::program_name(), shell_word(&files[0].0.to_string_lossy()));
        terminal::show(&match to_do {
            Some(to_do) => format!("{to_do} Then: {program} probe {spec}"),
            None => format!("Next: {program} run {spec}"),
        })?;
        Ok(Exit::Success)
    }
}

fn create(path: &Path, text: &str) -> Result<()> {
    let written = File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes()));
    written.map_err(|error| Error::disk("write", path, error))
}
