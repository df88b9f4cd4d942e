//! How many traces a measurement needs.

use super::budget::{Allowance, VALIDATION_SHARE};
use super::measurement::Sample;
use crate::statistics::{FEWEST_SAMPLES, Tally, trials_until};

/// A first pilot takes this share of the traces that the validation may need.
pub(super) const PILOT_SHARE: f64 = 1.0 / 16.0;
/// The traces are planned for the least favourable rate that the pilot allows at this confidence.
const PLANNING_CONFIDENCE: f64 = 0.75;
/// The traces for a threshold, and the discarded ones, are multiplied by this, because their rates are random too.
const MARGIN: f64 = 2.0;
/// Traces are assumed to be this many standard errors longer than the pilot's mean, so that the steps hardly
/// ever run out.
const LENGTH_MARGIN: f64 = 3.0;

/// The traces that `precision` needs if the strategy wins at `rate`.
pub(super) fn traces_for_precision(rate: f64, precision: f64, confidence: f64) -> u64 {
    trials_until(rate, confidence, |[low, high]| high - low <= 2.0 * precision)
}

/// The traces that tell `rate` from `threshold`, with a margin unless no win is expected.
pub(super) fn traces_for_threshold(rate: f64, threshold: f64, confidence: f64) -> u64 {
    let traces = trials_until(rate, confidence, |[low, high]| !(low..=high).contains(&threshold));
    (traces as f64 * if rate == 0.0 { 1.0 } else { MARGIN }) as u64
}

/// What a validation has to achieve and what it may spend, from which its number of traces follows.
pub(super) struct SampleSizer {
    pub(super) precision: f64,
    pub(super) confidence: f64,
    /// The threshold, as a probability of the objective.
    pub(super) threshold: Option<f64>,
    /// Whether the threshold must hold even with the discarded traces counted as won.
    pub(super) counts_discards: bool,
    pub(super) max_length: u32,
    /// The steps that a trace is taken to need, until a pilot shows better.
    pub(super) usual_length: u32,
    pub(super) allowance: Allowance,
}

impl SampleSizer {
    /// How many traces to add to `pilot`, or to begin one with. `None` if it says enough, or no more are
    /// affordable.
    pub(super) fn more_pilot_traces(&self, pilot: Option<&Sample>) -> Option<u64> {
        let Some(pilot) = pilot else {
            let affordable = self.affordable(&Sample::default());
            let wanted = traces_for_precision(0.5, self.precision, self.confidence).min(affordable);
            let traces = ((wanted as f64 * PILOT_SHARE) as u64).max(FEWEST_SAMPLES.into());
            return (traces as f64 <= affordable as f64 * VALIDATION_SHARE / 2.0).then_some(traces);
        };
        let [low, high] = pilot.tally.interval(self.confidence);
        let is_undecided = self.threshold.is_some_and(|threshold| (low..=high).contains(&threshold));
        let (traces, affordable) = (pilot.attempts(), self.affordable(pilot));
        let has_room = 2.0 * traces as f64 <= VALIDATION_SHARE * (affordable + traces) as f64;
        (is_undecided
            && has_room
            && traces > 0
            && (pilot.steps + u64::from(self.max_length)) < self.pilot_steps())
        .then_some(traces)
    }

    /// The most steps of a pilot, with room for a last trace of the greatest length.
    pub(super) fn pilot_steps(&self) -> u64 {
        (self.allowance.steps * VALIDATION_SHARE) as u64 + u64::from(self.max_length)
    }

    /// The traces that the validation needs, by what `pilot` has shown.
    pub(super) fn traces_after(&self, pilot: &Sample) -> u64 {
        let nearest_to = |rate: f64, tally: Tally| {
            let [low, high] = tally.interval(PLANNING_CONFIDENCE);
            rate.clamp(low, high)
        };
        let tally = if self.counts_discards { pilot.at_worst(0) } else { pilot.tally };
        let traces = self.traces_at(
            nearest_to(0.5, pilot.tally),
            self.threshold.map(|threshold| nearest_to(threshold, tally)),
        );
        // Discarded traces are not replaced, so they are planned for.
        traces.saturating_mul(pilot.attempts() + 1) / (pilot.tally.trials + 1)
    }

    /// The traces that the validation needs if none is won, and the share `discarded` of them is discarded.
    pub(super) fn traces_without_wins(&self, discarded: f64) -> u64 {
        (self.traces_at(0.0, Some(0.0)) as f64 / (1.0 - MARGIN * discarded).max(0.25)).ceil() as u64
    }

    /// The traces that both the precision and the threshold need, each at the rate that is given for it.
    fn traces_at(&self, for_precision: f64, for_threshold: Option<f64>) -> u64 {
        let threshold = self.threshold.zip(for_threshold);
        traces_for_precision(for_precision, self.precision, self.confidence).max(
            threshold.map_or(0, |(threshold, rate)| traces_for_threshold(rate, threshold, self.confidence)),
        )
    }

    /// How many traces like those of `pilot` fit the allowance, with a margin for their length.
    pub(super) fn affordable(&self, pilot: &Sample) -> u64 {
        let (attempts, longest) = (pilot.attempts() as f64, f64::from(self.max_length.max(1)));
        // One made-up trace guards against a pilot that happened to see only short ones.
        let usual = f64::from(self.usual_length.max(1));
        let mean = (pilot.steps as f64 + usual) / (attempts + 1.0);
        let variance = ((pilot.squared_steps + usual * usual) / (attempts + 1.0) - mean * mean).max(0.0);
        let length = mean + LENGTH_MARGIN * (variance / (attempts + 1.0)).sqrt();
        self.allowance
            .traces(longest)
            .max(self.allowance.traces(length).saturating_sub((longest / length).ceil() as u64))
    }
}
