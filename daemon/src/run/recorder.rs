//! Writes down what happens in a run: in the journal, and in the archive that mirrors it.

use std::time::{Duration, Instant};

use probbbc_adapters::{Log, Unattributed};
use probbbc_engine::{Incident, Output, Player};
use rustc_hash::FxHashSet;

use super::device_pool::Played;
use crate::error::Result;
use crate::store::{Archive, EVIDENCE, Journal, Point, RunFolder, Totals};

/// How often the journal is synced. With the time that a sync takes, a power cut loses under a second of it.
const SYNC_INTERVAL: Duration = Duration::from_millis(500);
/// A point of the history is kept once the steps have grown by this factor.
const HISTORY_GROWTH: f64 = 1.02;
/// Enough for some thousand crashes.
const MAX_EVIDENCE_BYTES: u64 = 8 << 20;

pub(super) struct Recorder {
    pub(super) archive: Archive,
    pub(super) journal: Journal,
    evidence: Log,
    /// The unattributed outputs whose message is in the journal.
    explained: FxHashSet<Output>,
    last_sync: Instant,
}

impl Recorder {
    pub(super) fn new(folder: &RunFolder, mut archive: Archive) -> Result<Self> {
        archive.ending = None;
        let journal = Journal::open(folder, &archive)?;
        Ok(Self {
            archive,
            journal,
            evidence: folder.log(EVIDENCE, MAX_EVIDENCE_BYTES),
            explained: FxHashSet::default(),
            last_sync: Instant::now(),
        })
    }

    pub(super) fn played(&mut self, played: &Played, player: &Player) {
        for output in player.outputs_after(self.archive.outputs.len()) {
            self.journal.output(output);
            self.archive.outputs.push(output.clone());
        }
        let fault = played.fault.as_ref().map(|fault| fault.kind.name());
        self.journal.attempt(played.number, &played.attempt, fault);
        if let Some(fault) = fault {
            *self.archive.faults.entry(fault.into()).or_default() += 1;
        }
        for violation in &played.violations {
            self.journal.violation(violation);
            self.archive.keep_violation(violation.clone());
        }
        if let Some(evidence) = &played.evidence {
            self.evidence.line("trace", self.spelled_out(played).as_bytes());
            evidence.lines().for_each(|line| self.evidence.line("  target", line.as_bytes()));
        }
    }

    /// Writes down what fell outside every step, and gives it as the search takes it.
    pub(super) fn unattributed(&mut self, all: impl IntoIterator<Item = Unattributed>) -> Vec<Incident> {
        let incident = |Unattributed { output, message, .. }| {
            // The search reports only the first message, and a chatty target would fill the journal.
            let message = if self.explained.insert(output.clone()) { message } else { String::new() };
            let incident = Incident::Unattributed { output: output.text().into(), message };
            self.journal.incident(&incident);
            incident
        };
        all.into_iter().map(incident).collect()
    }

    /// The trace with the names of its inputs and outputs, for people.
    fn spelled_out(&self, played: &Played) -> String {
        let (outputs, inputs, trace) =
            (&self.archive.outputs, &self.archive.header.inputs, &played.attempt.trace);
        let step = |&(input, output): &(u16, u32)| {
            format!(", {} -> {}", inputs[usize::from(input)], outputs[output as usize])
        };
        let steps: String = trace.steps.iter().map(step).collect();
        let unanswered =
            played.attempt.faulty_input.map(|input| format!(", {} -> (fault)", inputs[usize::from(input)]));
        format!("reset -> {}{steps}{}", outputs[trace.start as usize], unanswered.unwrap_or_default())
    }

    /// Adds the point to the history if it is far enough from the last one there, or if it `is_last`.
    pub(super) fn progress(&mut self, point: &Point, is_last: bool) {
        let is_worth_keeping = |last: &Point| {
            (point.property, point.is_validating) != (last.property, last.is_validating)
                || point.steps as f64 >= last.steps as f64 * HISTORY_GROWTH
                || (is_last && point != last)
        };
        if point.steps > 0 && self.archive.history.last().is_none_or(is_worth_keeping) {
            self.journal.progress(point);
            self.archive.history.push(point.clone());
        }
    }

    pub(super) fn tick(&mut self, totals: Totals) -> Result<()> {
        if self.last_sync.elapsed() < SYNC_INTERVAL || totals == self.archive.totals {
            return self.journal.flush();
        }
        self.last_sync = Instant::now();
        self.totals(totals);
        self.journal.sync_soon()
    }

    pub(super) fn totals(&mut self, totals: Totals) {
        self.journal.totals(&totals);
        self.archive.totals = totals;
    }
}
