//! Finds out which successes after the horizon come again when their inputs are sent again.
//!
//! A rare success is seen more often than a sure one that needs a long sequence. Only this tells them apart.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::trace::InputId;

/// A sequence recurs once it has succeeded this many times. With two, some of the many rare successes of a
/// run would recur by chance.
const SUCCESSES: u32 = 3;
/// Only this many of the latest sequences wait to be sent again, as a resumed run sees all its earlier
/// successes at once.
const MOST_WAITING: usize = 100;

#[derive(Default)]
pub(super) struct Recurrence {
    /// How often each input sequence has succeeded at its last step.
    successes: FxHashMap<Vec<InputId>, u32>,
    to_resend: VecDeque<Vec<InputId>>,
}

impl Recurrence {
    /// Counts a success of `inputs`, and says whether they recur. If that is not known yet, they are queued
    /// to be sent again.
    pub(super) fn note(&mut self, inputs: Vec<InputId>) -> bool {
        let successes = self.successes.entry(inputs.clone()).or_default();
        *successes += 1;
        let recurs = *successes >= SUCCESSES;
        if !recurs {
            self.to_resend.push_front(inputs);
            self.to_resend.truncate(MOST_WAITING);
        }
        recurs
    }

    /// The next sequence to send again.
    pub(super) fn next(&mut self) -> Option<Vec<InputId>> {
        self.to_resend.pop_front()
    }
}
