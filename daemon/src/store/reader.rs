//! Reads a journal. A last record that was cut off in mid-write is left out, and any other damage is an error.

#[cfg(test)]
mod tests;

use std::io::{BufRead, Read};
use std::mem;
use std::path::Path;

use probbbc_engine::{Announcement, Attempt, Incident, Output, Trace};
use rustc_hash::FxHashSet;

use super::record::{self, FORMAT, Record};
use super::{Archive, InOrder, Totals, is_departure};
use crate::error::{Error, Result};

/// The longest record holds a strategy, which may have millions of nodes.
const MAX_LINE_BYTES: u64 = 1 << 32;
/// The first line is short, so a file of another sort is refused at once.
const MAX_FIRST_LINE_BYTES: u64 = 100;

/// What a journal holds for the engine, in order. Traces index the header's inputs and the archive's outputs.
pub(crate) enum Entry {
    /// A trace of an earlier run.
    Inherited(Trace),
    Attempt(Attempt),
    /// A frozen strategy, which the traces that follow measure.
    Validation(Announcement),
    Incident(Incident),
}

/// Reads the journal `source`, which messages call `path`.
pub(super) fn read(
    mut source: impl BufRead,
    path: &Path,
    visit: impl FnMut(Entry) -> Result<()>,
) -> Result<Archive> {
    let mut line = Vec::new();
    let mut next_line = |line: &mut Vec<u8>, limit: u64| {
        line.clear();
        let length = source.by_ref().take(limit).read_until(b'\n', line);
        length.map(|length| length as u64).map_err(|cause| Error::disk("read", path, cause))
    };
    let parsed = |line: &[u8]| record::verified(line).and_then(Record::parse);
    let mut offset = next_line(&mut line, MAX_FIRST_LINE_BYTES)?;
    match parsed(&line) {
        Some(Record::Format(1..=FORMAT)) => {}
        Some(Record::Format(format)) => {
            return Err(Error::bad_input(format!(
                "{} has format {format}, and this release reads up to format {FORMAT}; upgrade probbbc",
                path.display()
            )));
        }
        _ => return Err(damage(path, 1, 0, "it does not begin as a journal does")),
    }
    let header_bytes = next_line(&mut line, MAX_LINE_BYTES)?;
    let Some(Record::Header(header)) = parsed(&line) else {
        return Err(damage(path, 2, offset, "the description of the run is unreadable"));
    };
    offset += header_bytes;
    let mut state = ReaderState::new(Archive::new(*header, offset), visit);
    let mut first_torn_line = None;
    for number in 3.. {
        let length = next_line(&mut line, MAX_LINE_BYTES)?;
        if length == 0 {
            break;
        }
        match (record::verified(&line), first_torn_line) {
            (None, _) => first_torn_line = first_torn_line.or(Some(number)),
            (Some(_), Some(torn)) => {
                return Err(damage(path, torn, state.archive.whole_bytes, "the checksum is wrong"));
            }
            (Some(text), None) => {
                let record = Record::parse(text).filter(|record| state.is_consistent(record));
                let is_taken = record.map_or(Ok(false), |record| state.take(record))?;
                if !is_taken {
                    return Err(damage(path, number, offset, "the record does not fit those before it"));
                }
                state.archive.whole_bytes += length;
            }
        }
        offset += length;
    }
    state.end_session()?;
    Ok(Archive { torn_bytes: offset - state.archive.whole_bytes, ..state.archive })
}

fn damage(path: &Path, line: u64, offset: u64, cause: &str) -> Error {
    let remedy = match line {
        ..=2 => "Restore it from a backup, or start a new run".into(),
        _ => format!(
            "Restore it from a backup, or keep only its first {} lines in a copy of the folder",
            line - 1
        ),
    };
    Error::failure(format!(
        "{} is damaged at line {line} (byte {offset}): {cause}. Nothing was changed. {remedy}",
        path.display()
    ))
}

struct ReaderState<Visit> {
    archive: Archive,
    visit: Visit,
    outputs: FxHashSet<Output>,
    attempts: InOrder<Attempt>,
    /// The totals that the traces add up to. The last `totals` record may be ahead of them, or behind.
    counted: Totals,
    is_validating: bool,
}

impl<Visit: FnMut(Entry) -> Result<()>> ReaderState<Visit> {
    fn new(archive: Archive, visit: Visit) -> Self {
        let (outputs, attempts, counted) = Default::default();
        Self { archive, visit, outputs, attempts, counted, is_validating: false }
    }

    /// Whether the record refers only to inputs, outputs and properties that are known by now.
    fn is_consistent(&self, record: &Record) -> bool {
        let is_input = |input: u16| usize::from(input) < self.archive.header.inputs.len();
        let is_output = |output: u32| (output as usize) < self.outputs.len();
        let is_declared = |trace: &Trace| {
            is_output(trace.start)
                && trace.steps.iter().all(|&(input, output)| is_input(input) && is_output(output))
        };
        match record {
            Record::Format(_) | Record::Header(_) => false,
            // An earlier release took two Unicode spellings of a name for two outputs.
            Record::Output(output) => !self.outputs.contains(output) || !output.text().is_ascii(),
            Record::Inherited(trace) => is_declared(trace) && !self.is_validating,
            Record::Attempt { attempt, .. } => {
                is_declared(&attempt.trace) && attempt.faulty_input.is_none_or(is_input)
            }
            Record::Validation(announcement) => announcement.property < self.archive.header.texts().count(),
            Record::Start
            | Record::Incident(_)
            | Record::Violation(_)
            | Record::Progress(_)
            | Record::Totals(_)
            | Record::End(_) => true,
        }
    }

    /// Says whether the record could be taken.
    fn take(&mut self, record: Record) -> Result<bool> {
        match record {
            Record::Format(_) | Record::Header(_) => return Ok(false),
            Record::Output(mut output) => {
                while !self.outputs.insert(output.clone()) {
                    output = output.distinct_copy();
                }
                self.archive.outputs.push(output);
            }
            Record::Inherited(trace) => {
                self.archive.inherited_traces += 1;
                (self.visit)(Entry::Inherited(trace))?;
            }
            Record::Attempt { number, attempt, fault } => return self.take_attempt(number, attempt, fault),
            Record::Validation(announcement) => {
                self.is_validating = true;
                self.archive.begin_measuring(&announcement);
                (self.visit)(Entry::Validation(announcement))?;
            }
            Record::Incident(incident) => (self.visit)(Entry::Incident(incident))?,
            Record::Violation(violation) => self.archive.keep_violation(violation),
            Record::Start => {
                self.end_session()?;
                self.archive.ending = None;
            }
            Record::Progress(point) => self.archive.history.push(point),
            Record::Totals(totals) => self.archive.totals = totals,
            Record::End(ending) => self.archive.ending = Some(*ending),
        }
        Ok(true)
    }

    fn take_attempt(&mut self, number: u64, attempt: Attempt, fault: Option<String>) -> Result<bool> {
        self.counted.steps = self.counted.steps.saturating_add(attempt.steps());
        self.counted.resets = self.counted.resets.saturating_add(1);
        if let Some(fault) = fault {
            if is_departure(&fault) {
                (self.visit)(Entry::Incident(Incident::Departure))?;
            }
            *self.archive.faults.entry(fault).or_default() += 1;
        }
        let is_new = self.attempts.insert(number, attempt);
        while let Some(attempt) = self.attempts.pop() {
            self.hand_over(attempt)?;
        }
        Ok(is_new)
    }

    fn hand_over(&mut self, attempt: Attempt) -> Result<()> {
        self.archive.restorable_steps += attempt.steps();
        self.archive.keep(&attempt);
        (self.visit)(Entry::Attempt(attempt))
    }

    /// Settles what was left open when the process that wrote the records so far stopped.
    fn end_session(&mut self) -> Result<()> {
        // These traces ended while an earlier one, now lost, was still under way. They are shorter than most,
        // so they would bias a measurement, but are fine to learn from.
        for attempt in mem::take(&mut self.attempts).into_remaining() {
            if !self.is_validating {
                self.hand_over(attempt)?;
            }
        }
        let totals = &mut self.archive.totals;
        totals.steps = totals.steps.max(self.counted.steps);
        totals.resets = totals.resets.max(self.counted.resets);
        self.counted = *totals;
        Ok(())
    }
}
