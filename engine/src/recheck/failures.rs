//! Tries the failures of earlier runs again.

use std::collections::BTreeMap;

use super::Recheck;
use super::machine::Event;
use super::reference::KnownFailure;
use super::samples::Request;
use crate::statistics::{ENOUGH_TRIALS, FEWEST_SAMPLES, Tally, tries_to_show};
use crate::trace::OutputId;
use crate::values::Step;

pub(super) struct Retry {
    pub(super) known: KnownFailure,
    pub(super) steps: Vec<Step>,
    /// The answer that is the failure.
    pub(super) output: OutputId,
    pub(super) tally: Tally,
    /// The tries, and also the traces that something else ended on the way.
    pub(super) attempts: u64,
    /// For each last answer of the tries: how often it came, and the latest such trace.
    pub(super) examples: BTreeMap<OutputId, (u64, Vec<Event>)>,
}

impl Retry {
    pub(super) fn before(&self) -> Tally {
        let [wins, trials] = self.known.recurred;
        Tally { wins: wins.min(trials), trials }
    }

    /// Whether it came although it was fixed. The few traces that showed the fix may be too few to prove that.
    pub(super) fn has_returned(&self) -> bool {
        self.known.is_fixed && self.tally.wins > 0
    }

    /// Counts a trace that sent these `steps`, if it is a try of this failure. One that `has_ended` by itself counts
    /// even if it is shorter.
    pub(super) fn count(
        &mut self,
        steps: &[Step],
        events: &[Event],
        has_ended: bool,
        is_failure: impl Fn(OutputId) -> bool,
    ) {
        if steps == self.steps || (has_ended && self.steps.starts_with(steps)) {
            let is_hit = events.last().is_some_and(|it| is_failure(it.1));
            if is_hit || steps == self.steps {
                self.tally.add(is_hit);
                let example = self.examples.entry(events[events.len() - 1].1).or_default();
                *example = (example.0 + 1, events.to_vec());
            }
            self.attempts += 1;
        }
    }
}

impl Recheck {
    /// Tries each failure until it has come again, or would have at its old rate.
    pub(super) fn retry_failures(&self) -> Result<(), Request> {
        for retry in self.retries.iter().filter(|it| it.steps.len() <= self.demands.longest_trace as usize) {
            let (old, own) = (retry.before(), retry.tally);
            let (least, may_have_changed) = match old.wins {
                0 => (self.demands.tries, self.may_have_risen(old, own)),
                _ if own.wins > 0 => continue,
                _ => {
                    let lowest = old.interval(1.0 - self.demands.risk)[0];
                    (
                        tries_to_show(lowest, self.demands.risk).into(),
                        self.may_have_risen(old.misses(), own.misses()),
                    )
                }
            };
            // No failure may take more than a share of the budget, however long and rare it is.
            let affordable =
                self.demands.max_steps / u64::from(FEWEST_SAMPLES) / retry.steps.len().max(1) as u64;
            let wanted = if may_have_changed && !self.is_proven(old, own) { ENOUGH_TRIALS } else { least };
            let missing = wanted.min(ENOUGH_TRIALS).min(affordable.max(1)).saturating_sub(retry.attempts);
            if missing > 0 {
                return Err(Request {
                    steps: retry.steps.clone(),
                    traces: missing.min(retry.attempts.max(1)),
                });
            }
        }
        Ok(())
    }
}
