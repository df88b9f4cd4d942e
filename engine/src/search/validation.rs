//! Measures the frozen strategy on fresh traces, whose number is fixed before the first is played.
//!
//! A pilot, which does not count, shows how many are needed and how long they are.

use std::sync::Arc;

use super::Settings;
use crate::controller::Controller;
use crate::objective::Judgement;
use crate::statistics::{Tally, trials_until};
use crate::trace::{InputId, Trace};

/// The pilot takes this share of the traces, within the bounds that follow.
pub(super) const PILOT_SHARE: f64 = 1.0 / 16.0;
const SMALLEST_PILOT: u64 = 10;
const LARGEST_FIRST_PILOT: u64 = 200;
/// While it cannot tell the rate from the threshold, the pilot doubles, up to this share of the steps.
const LONGEST_PILOT: f64 = 0.25;
/// The precision is planned for the least favourable rate that the pilot allows at this confidence.
const PRECISION_CONFIDENCE: f64 = 0.8;
/// The threshold is planned for likewise, with this margin for the chance of the validation itself.
const THRESHOLD_CONFIDENCE: f64 = 0.5;
const THRESHOLD_MARGIN: f64 = 2.0;
/// So many standard errors above the pilot's mean length, the steps hardly ever run out.
const LENGTH_MARGIN: f64 = 3.0;

/// The traces of a pilot, or of the validation proper.
#[derive(Clone, Default)]
pub(super) struct Sample {
    pub(super) planned: u64,
    pub(super) issued: u64,
    /// Of the objective, over the traces that were completed.
    pub(super) tally: Tally,
    pub(super) discarded: u64,
    pub(super) cut: u64,
    /// The cut traces that count as won.
    pub(super) cut_and_won: u64,
    pub(super) steps: u64,
    squared_steps: f64,
    /// The inputs of the first trace, and whether all others had the same.
    pub(super) inputs: Option<(Vec<InputId>, bool)>,
}

impl Sample {
    pub(super) fn new(planned: u64) -> Self {
        Self { planned, ..Self::default() }
    }

    pub(super) fn attempts(&self) -> u64 {
        self.tally.trials + self.discarded
    }

    /// Counts a trace that cost `steps`. One without a judgement was discarded.
    pub(super) fn add(&mut self, trace: &Trace, steps: u64, judgement: Option<Judgement>) {
        self.steps += steps;
        self.squared_steps += (steps as f64).powi(2);
        self.issued = self.issued.max(self.attempts() + 1);
        let Some(judgement) = judgement else {
            self.discarded += 1;
            return;
        };
        self.tally.add(judgement.is_won);
        self.cut += u64::from(judgement.is_cut);
        self.cut_and_won += u64::from(judgement.is_cut && judgement.is_won);
        let inputs = trace.steps.iter().map(|&(input, _)| input);
        let (first, is_same) = self.inputs.get_or_insert_with(|| (inputs.clone().collect(), true));
        *is_same = *is_same && inputs.eq(first.iter().copied());
    }

    /// The interval for `tally`, which is this sample's or a reading of it.
    pub(super) fn interval(&self, tally: Tally, confidence: f64) -> [f64; 2] {
        if self.attempts() >= self.planned {
            tally.interval(confidence)
        } else {
            tally.anytime_interval(confidence)
        }
    }

    /// How many traces like these surely fit into `steps`.
    fn affordable(&self, steps: u64, max_length: u32) -> u64 {
        let (attempts, longest) = (self.attempts() as f64, f64::from(max_length.max(1)));
        // One made-up trace of the greatest length guards against a pilot that happened to see none.
        let mean = (self.steps as f64 + longest) / (attempts + 1.0);
        let variance = ((self.squared_steps + longest * longest) / (attempts + 1.0) - mean * mean).max(0.0);
        let length = mean + LENGTH_MARGIN * (variance / (attempts + 1.0)).sqrt();
        ((steps as f64 / longest).max((steps as f64 - longest) / length)) as u64
    }
}

/// The traces that `precision` needs if the strategy wins at `rate`.
pub(super) fn traces_for_precision(rate: f64, settings: &Settings) -> u64 {
    trials_until(rate, settings.confidence, |[low, high]| high - low <= 2.0 * settings.precision)
}

/// The traces that tell `rate` from `threshold`, with a margin.
pub(super) fn traces_for_threshold(rate: f64, threshold: f64, settings: &Settings) -> u64 {
    let traces = trials_until(rate, settings.confidence, |[low, high]| !(low..=high).contains(&threshold));
    (traces as f64 * THRESHOLD_MARGIN) as u64
}

pub(super) struct Validation {
    pub(super) controller: Arc<Controller>,
    pub(super) sample: Sample,
    pub(super) is_pilot: bool,
    /// The steps that had been spent when the strategy was frozen.
    pub(super) first_step: u64,
}

impl Validation {
    /// Starts with a pilot, which is empty if `steps` are too few for one.
    pub(super) fn new(
        controller: Controller,
        first_step: u64,
        steps: u64,
        max_length: u32,
        settings: &Settings,
    ) -> Self {
        let affordable = steps / u64::from(max_length.max(1));
        let wanted = if settings.stop_early { traces_for_precision(0.5, settings) } else { affordable };
        let pilot =
            ((wanted.min(affordable) as f64 * PILOT_SHARE) as u64).clamp(SMALLEST_PILOT, LARGEST_FIRST_PILOT);
        let pilot = if pilot as f64 > affordable as f64 * LONGEST_PILOT / 2.0 { 0 } else { pilot };
        Self { controller: Arc::new(controller), sample: Sample::new(pilot), is_pilot: true, first_step }
    }

    /// Once the pilot is in: lengthens it, or plans the validation proper for the `steps` that are left.
    pub(super) fn plan(&mut self, steps: u64, max_length: u32, threshold: Option<f64>, settings: &Settings) {
        let pilot = &mut self.sample;
        let nearest_to = |rate: f64, confidence| {
            let [low, high] = pilot.tally.interval(confidence);
            rate.clamp(low, high)
        };
        let mut wanted = traces_for_precision(nearest_to(0.5, PRECISION_CONFIDENCE), settings);
        if let Some(threshold) = threshold.filter(|_| settings.stop_early) {
            let is_undecided = nearest_to(threshold, settings.confidence) == threshold;
            let has_room = 2.0 * pilot.steps as f64 <= LONGEST_PILOT * (steps + pilot.steps) as f64;
            if is_undecided && has_room && pilot.planned > 0 && pilot.attempts() >= pilot.planned {
                pilot.planned *= 2;
                return;
            }
            wanted = wanted.max(traces_for_threshold(
                nearest_to(threshold, THRESHOLD_CONFIDENCE),
                threshold,
                settings,
            ));
        }
        // Discarded traces are not replaced, so they are planned for.
        let wanted = wanted.saturating_mul(pilot.attempts() + 1) / (pilot.tally.trials + 1);
        let affordable = pilot.affordable(steps, max_length);
        self.sample = Sample::new(if settings.stop_early { wanted.min(affordable) } else { affordable });
        self.is_pilot = false;
    }
}
