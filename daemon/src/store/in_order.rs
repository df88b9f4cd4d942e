//! Puts traces back into the order in which they were started, as the order in which they end favours short ones.

use std::collections::BTreeMap;

use probbbc_engine::{PlayedTrace, TraceEnd};

/// Takes traces numbered from 0 in any order, and gives them out by their numbers.
///
/// A trace that was over while an earlier one was interrupted or lost is shorter than most, and would bias a
/// measurement. So it counts as interrupted too. One that met a fault keeps that.
#[derive(Default)]
pub(crate) struct InOrder {
    next: u64,
    waiting: BTreeMap<u64, PlayedTrace>,
}

impl InOrder {
    /// Whether the trace with this number is still to come.
    pub(crate) fn lacks(&self, number: u64) -> bool {
        number >= self.next && !self.waiting.contains_key(&number)
    }

    pub(crate) fn insert(&mut self, number: u64, played: PlayedTrace) {
        if played.end == TraceEnd::Interrupted {
            self.interrupt_from(number);
        }
        self.waiting.insert(number, played);
    }

    /// The next trace, unless it is still to come.
    pub(crate) fn pop(&mut self) -> Option<PlayedTrace> {
        let played = self.waiting.remove(&self.next)?;
        self.next += 1;
        Some(played)
    }

    /// The traces that wait behind one that never came.
    pub(crate) fn into_remaining(mut self) -> impl Iterator<Item = PlayedTrace> {
        self.interrupt_from(0);
        self.waiting.into_values()
    }

    fn interrupt_from(&mut self, number: u64) {
        for (_, played) in self.waiting.range_mut(number..).filter(|(_, it)| it.end == TraceEnd::Complete) {
            played.end = TraceEnd::Interrupted;
        }
    }
}
