//! What a run's journal says, but for its traces.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader};
use std::path::Path;

use probbbc_engine::{Attempt, Output, Stopped, Trace};
use serde::Serialize;

use super::{Ending, Entry, Header, JOURNAL, MODEL, Point, RESULT, RunFolder, STRATEGY, Totals, reader};
use crate::error::{Error, Result};

/// Enough for a smooth curve and the commonest traces.
const MOST_KEPT_TRACES: usize = 5_000;

#[derive(Clone, Debug)]
pub(crate) struct Archive {
    pub(crate) header: Header,
    /// By their numbers in the traces.
    pub(crate) outputs: Vec<Output>,
    /// The course of the run, thinned out.
    pub(crate) history: Vec<Point>,
    /// Where in the history the traces begin that measure the strategy, and the first of those traces.
    pub(crate) first_measured_point: Option<usize>,
    pub(crate) measured: Vec<Trace>,
    pub(crate) totals: Totals,
    /// How many traces were discarded, by the kind of their fault.
    pub(crate) faults: BTreeMap<String, u64>,
    pub(crate) inherited_traces: u64,
    /// Missing while the run goes on, and after it was killed.
    pub(crate) ending: Option<Ending>,
    /// The steps of the attempts that the reader hands over.
    pub(crate) restorable_steps: u64,
    /// The length of the journal's whole records, and of what follows them.
    pub(super) whole_bytes: u64,
    pub(crate) torn_bytes: u64,
}

impl Archive {
    pub(super) fn new(header: Header, whole_bytes: u64) -> Self {
        Self {
            header,
            outputs: Vec::new(),
            history: Vec::new(),
            first_measured_point: None,
            measured: Vec::new(),
            totals: Totals::default(),
            faults: BTreeMap::new(),
            inherited_traces: 0,
            ending: None,
            restorable_steps: 0,
            whole_bytes,
            torn_bytes: 0,
        }
    }

    /// Reads the journal in `folder`, which needs neither the lock nor the target.
    pub(crate) fn read(folder: &Path) -> Result<Self> {
        Self::read_traces(folder, |_| Ok(()))
    }

    /// The same, and shows `visit` each trace on the way.
    pub(crate) fn read_traces(folder: &Path, visit: impl FnMut(Entry) -> Result<()>) -> Result<Self> {
        let path = folder.join(JOURNAL);
        let file = File::open(&path).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Error::bad_input(format!(
                "{} holds no run, as it has no file `{JOURNAL}`; name the folder that a run wrote",
                folder.display()
            )),
            _ => Error::disk("read", &path, cause),
        })?;
        reader::read(BufReader::new(file), &path, visit)
    }

    /// Whether the run went to its end, so that there is nothing to resume.
    pub(crate) fn is_complete(&self) -> bool {
        self.ending
            .as_ref()
            .is_some_and(|ending| !matches!(ending.result.stopped, Stopped::Cancelled | Stopped::Failed))
    }

    pub(crate) fn begin_measuring(&mut self) {
        self.first_measured_point = Some(self.history.len());
    }

    /// Keeps the attempt for the report, if it is among the first that measure the strategy.
    pub(crate) fn keep(&mut self, attempt: &Attempt) {
        let counts = self.first_measured_point.is_some() && attempt.faulty_input.is_none();
        if counts && self.measured.len() < MOST_KEPT_TRACES {
            self.measured.push(attempt.trace.clone());
        }
    }

    /// `result.json` comes last, as scripts wait for it.
    pub(crate) fn write_result_files(&self, folder: &RunFolder) -> Result<()> {
        let Some(ending) = &self.ending else { return Ok(()) };
        folder.write(STRATEGY, &pretty(&ending.strategy)?)?;
        if let Some(model) = &ending.model {
            folder.write(MODEL, model)?;
        }
        folder.write(RESULT, &pretty(&ending.result)?)
    }
}

fn pretty(value: &impl Serialize) -> Result<String> {
    serde_json::to_string_pretty(value).map(|json| json + "\n").map_err(Error::failure)
}
