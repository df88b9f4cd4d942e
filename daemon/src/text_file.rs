//! Reads the files that users name, however their editors saved them.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use probbbc_engine::{Model, Strategy};

use crate::error::{Error, Result};
use crate::store::STRATEGY;

/// The text of a file, without a byte-order mark and with `\n` as line end.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    probbbc_adapters::read_text(path).map_err(Error::bad_input)
}

pub(crate) fn read_model(path: &Path) -> Result<Model> {
    Model::from_dot(&read_text(path)?)
        .map_err(|error| Error::bad_input(format!("{}:{}: {error}", path.display(), error.line)))
}

pub(crate) fn read_strategy(path: &Path) -> Result<Strategy> {
    if let Some(strategy) = as_written(path) {
        return Ok(strategy);
    }
    if path.join(STRATEGY).is_file() {
        let file = path.join(STRATEGY);
        return Err(Error::bad_input(format!("{} is a folder; give {}", path.display(), file.display())));
    }
    serde_json::from_str(&read_text(path)?).map_err(|error| {
        let remedy = "give a strategy.json, as `probbbc run` writes it";
        Error::bad_input(format!("{}: {:.300}; {remedy}", path.display(), error.to_string()))
    })
}

/// A strategy that probbbc wrote can be read whatever its size, so this goes round the limit on text files.
fn as_written(path: &Path) -> Option<Strategy> {
    // A pipe could not be read a second time.
    let file = path.is_file().then(|| File::open(path))?.ok()?;
    serde_json::from_reader(BufReader::new(file)).ok()
}
