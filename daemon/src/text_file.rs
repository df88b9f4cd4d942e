//! Reads the files that users name, however their editors saved them.

use std::path::Path;

use probbbc_engine::{Model, Strategy};

use crate::error::{Error, Result};

/// The text of a file, without a byte-order mark and with `\n` as line end.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    probbbc_adapters::read_text(path).map_err(Error::bad_input)
}

pub(crate) fn read_model(path: &Path) -> Result<Model> {
    Model::from_dot(&read_text(path)?)
        .map_err(|error| Error::bad_input(format!("{}:{}: {error}", path.display(), error.line)))
}

pub(crate) fn read_strategy(path: &Path) -> Result<Strategy> {
    serde_json::from_str(&read_text(path)?).map_err(|error| {
        let remedy = "give a strategy.json, as `probbbc run` writes it";
        Error::bad_input(format!("{}: {:.300}; {remedy}", path.display(), error.to_string()))
    })
}
