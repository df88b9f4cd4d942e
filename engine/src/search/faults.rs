//! Tells whether faults gather in one place, where they are probably the target's own behaviour.

use rustc_hash::FxHashMap;

use crate::statistics::Tally;
use crate::trace::{Attempt, InputId, OutputId};

/// Shared among all places, so that evenly spread faults raise an alarm in one run of a thousand.
const FALSE_ALARMS: f64 = 1e-3;
/// A place must also have this many times the others' rate. Longer replies are garbled more often, and
/// with enough faults even that would show.
const LEAST_EXCESS: f64 = 4.0;

/// An input, after a certain output or after any.
pub(super) type Place = (Option<OutputId>, InputId);

/// How often each place was tried. Here a "win" is a fault.
#[derive(Default)]
pub(super) struct FaultMap {
    places: FxHashMap<(OutputId, InputId), Tally>,
    pub(super) all: Tally,
}

impl FaultMap {
    pub(super) fn add(&mut self, attempt: &Attempt) {
        let answered = attempt.trace.steps.iter().map(|&(input, _)| (input, false));
        let sent = answered.chain(attempt.faulty_input.map(|input| (input, true)));
        for ((_, before), (input, is_fault)) in attempt.trace.events().zip(sent) {
            self.places.entry((before, input)).or_default().add(is_fault);
            self.all.add(is_fault);
        }
    }

    /// The place that stands out most, if any does, with its faults.
    pub(super) fn gathering(&self) -> Option<(Place, Tally)> {
        let mut places = std::collections::BTreeMap::<Place, Tally>::new();
        for (&(before, input), tally) in &self.places {
            for place in [(None, input), (Some(before), input)] {
                let sum = places.entry(place).or_default();
                *sum = *sum + *tally;
            }
        }
        // Were faults spread evenly, each would fall on a place by its share of the steps.
        let surprise = |tally: Tally| {
            Tally { wins: tally.wins, trials: self.all.wins }
                .tail(tally.trials as f64 / self.all.trials as f64)
        };
        let stands_out = |tally: Tally| {
            let elsewhere =
                Tally { wins: self.all.wins - tally.wins, trials: self.all.trials - tally.trials };
            surprise(tally) < FALSE_ALARMS / places.len() as f64
                && tally.rate() > LEAST_EXCESS * elsewhere.rate()
        };
        let suspects = places.iter().filter(|&(_, &tally)| stands_out(tally));
        suspects.map(|(&place, &tally)| (place, tally)).min_by(|a, b| surprise(a.1).total_cmp(&surprise(b.1)))
    }
}
