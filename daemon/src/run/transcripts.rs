//! Keeps the transcript of each trace that may yet be a result's example, as only the end of the run tells which is.

use std::collections::{BTreeMap, VecDeque};

use crate::store::{NamedTrace, Transcript};

/// The bytes of the transcripts that wait in memory. Beyond them, the one that was seen longest ago is dropped.
const MOST_BYTES: usize = 16 << 20;
/// The search forgets failures at about this number.
const MOST_TRANSCRIPTS: usize = 500;

/// For each property, in time and late, the fewest steps in which a trace has succeeded.
#[derive(Default)]
pub(super) struct Fewest(BTreeMap<(usize, bool), usize>);

/// A beginning of a trace that is among the shortest successes.
pub(super) struct Candidate {
    pub(super) steps: usize,
    /// Whether no earlier one was as short.
    pub(super) is_shortest: bool,
}

impl Fewest {
    /// Those of a trace's [`probbbc_engine::Player::successes`] that no known one is shorter than.
    pub(super) fn candidates(&mut self, successes: Vec<(usize, bool, usize)>) -> Vec<Candidate> {
        let mut by_steps = BTreeMap::<usize, bool>::new();
        for (property, is_late, steps) in successes {
            let fewest = self.0.entry((property, is_late)).or_insert(usize::MAX);
            if steps <= *fewest {
                *by_steps.entry(steps).or_default() |= steps < *fewest;
                *fewest = steps;
            }
        }
        by_steps.into_iter().map(|(steps, is_shortest)| Candidate { steps, is_shortest }).collect()
    }
}

/// The latest transcript of each candidate, with its size.
#[derive(Default)]
pub(super) struct Latest(VecDeque<(Transcript, usize)>);

impl Latest {
    pub(super) fn keep(&mut self, transcript: Transcript) {
        self.0.retain(|(known, _)| !known.is_of(&transcript.trace));
        let size = transcript.lines.iter().map(|line| line.text.len() + size_of_val(line)).sum();
        self.0.push_back((transcript, size));
        while self.0.len() > MOST_TRANSCRIPTS || self.0.iter().map(|it| it.1).sum::<usize>() > MOST_BYTES {
            self.0.pop_front();
        }
    }

    pub(super) fn take(&mut self, trace: &NamedTrace) -> Option<Transcript> {
        let index = self.0.iter().position(|(known, _)| known.is_of(trace))?;
        Some(self.0.remove(index)?.0)
    }
}
