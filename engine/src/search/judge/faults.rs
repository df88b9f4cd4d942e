//! Tells whether faults cluster at one input, where they are probably the target's own behaviour.

use rustc_hash::FxHashMap;

use crate::statistics::{SIGNIFICANCE, Tally};
use crate::trace::{Attempt, InputId, OutputId, TraceEnd};

/// A place stands out only if its rate of faults is this many times that of the others. Longer replies are
/// garbled more often, and with enough faults even that would be significant.
const LEAST_EXCESS: f64 = 4.0;

/// Where a fault can come: at an input, either after a certain output or after any.
pub(in crate::search) type Place = (Option<OutputId>, InputId);

/// The faults that bear on one property. In its tallies, a "win" is a fault.
#[derive(Default)]
pub(in crate::search) struct Faults {
    /// The faults at each input, by the output before it.
    places: FxHashMap<(OutputId, InputId), Tally>,
    /// How many faults of each kind each input has met.
    pub(in crate::search) kinds: std::collections::BTreeMap<(InputId, TraceEnd), u64>,
    /// The faults among all steps.
    pub(in crate::search) steps: Tally,
    /// The traces that met a fault before they had decided the property, among all traces.
    pub(in crate::search) discards: Tally,
    /// How often the target went away after it had failed, which hides nothing.
    pub(in crate::search) harmless_departures: u64,
}

impl Faults {
    /// Counts the steps of an attempt. If it met the objective, only its first `won_after` steps count.
    pub(in crate::search) fn add(&mut self, attempt: &Attempt, won_after: Option<usize>, is_discarded: bool) {
        let answered = attempt.trace.steps.iter().map(|&(input, _)| (input, false));
        let sent = answered.chain(attempt.faulty_input.map(|input| (input, true)));
        // A target that has already failed may well exit on the next input, and that hides nothing.
        let counted = won_after.unwrap_or(usize::MAX);
        for ((_, before), (input, is_fault)) in attempt.trace.events().zip(sent).take(counted) {
            self.places.entry((before, input)).or_default().add(is_fault);
            self.steps.add(is_fault);
        }
        self.discards.add(is_discarded);
    }

    /// The commonest kind of fault, at one `input` or at all.
    pub(in crate::search) fn commonest(&self, input: Option<InputId>) -> TraceEnd {
        let count = |kind: &TraceEnd| -> u64 {
            let alike =
                self.kinds.iter().filter(|((at, it), _)| it == kind && input.is_none_or(|it| it == *at));
            alike.map(|(_, count)| count).sum()
        };
        let kinds = [TraceEnd::Garbled, TraceEnd::Departure, TraceEnd::Timeout];
        kinds.into_iter().max_by_key(count).unwrap_or(TraceEnd::Timeout)
    }

    /// The place at which faults cluster most clearly, with its tally, if they cluster anywhere.
    pub(in crate::search) fn cluster(&self) -> Option<(Place, Tally)> {
        let mut places = std::collections::BTreeMap::<Place, Tally>::new();
        for (&(before, input), tally) in &self.places {
            for place in [(None, input), (Some(before), input)] {
                let sum = places.entry(place).or_default();
                *sum = *sum + *tally;
            }
        }
        let count = places.len();
        let suspects = places.into_iter().filter(|&(_, tally)| stands_out(tally, self.steps, count));
        suspects.min_by(|a, b| p_value(a.1, self.steps).total_cmp(&p_value(b.1, self.steps)))
    }
}

/// The probability of at least as many faults as there are `here`, if `all` faults fell on steps at random.
fn p_value(here: Tally, all: Tally) -> f64 {
    Tally { wins: here.wins.min(all.wins), trials: all.wins }.tail(here.trials as f64 / all.trials as f64)
}

/// Whether the faults `here` are significantly more than their share of `all`. The number of `places` that
/// are tested share the significance.
fn stands_out(here: Tally, all: Tally, places: usize) -> bool {
    let elsewhere =
        Tally { wins: all.wins.saturating_sub(here.wins), trials: all.trials.saturating_sub(here.trials) };
    p_value(here, all) < SIGNIFICANCE / places as f64 && here.rate() > LEAST_EXCESS * elsewhere.rate()
}
