//! Sends the last steps of each success again, in time or late, as a sure failure may strike at the same input as a
//! rare one. That mostly takes one trace, so it does not wait for a follow-up, which may take thousands of steps.

use super::cuts::Path;
use super::{Corpus, FRESH_TRIES, Failure, Key, Kind, Means, Status};
use crate::values::Step;

pub(super) struct Ending {
    /// The failure that it is the end of.
    failure: Key,
    pub(super) inputs: Vec<Step>,
    /// How many more traces may fail at the last step, and how many before it.
    recurrences: u64,
    interruptions: u32,
}

impl Ending {
    pub(super) fn new(failure: &Failure, means: &Means<'_>) -> Self {
        let inputs = match failure.inputs.is_empty() {
            true => Vec::new(),
            false => Path::new(failure, means.map).ending(means.goal.horizon as usize),
        };
        Self {
            // Other inputs that fail are a failure of their own, which then has its turn.
            recurrences: if failure.kind == Kind::Success && inputs == failure.inputs {
                FRESH_TRIES
            } else {
                1
            },
            interruptions: means.goal.tries_for_half(),
            failure: failure.key(),
            inputs,
        }
    }

    /// Takes in one of its traces, and says whether another is needed. A success that keeps recurring is repeated,
    /// so that its tally stands out against the luck of others.
    pub(super) fn goes_on_after(&mut self, steps: usize, has_failed: bool) -> bool {
        if steps < self.inputs.len() {
            self.interruptions -= 1;
            return self.interruptions > 0;
        }
        self.recurrences -= 1;
        has_failed && self.recurrences > 0
    }

    pub(super) fn close(self, corpus: &mut Corpus) {
        if let Some(index) = corpus.find(self.failure.0, &self.failure.1) {
            corpus.failures[index].status = Status::EndingTried;
        }
    }
}
