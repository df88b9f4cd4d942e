//! The limits on steps and on time, and how much of them is left.

use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::settings::Settings;

/// Measuring takes at most this share of the budget, and a pilot this share of that.
pub(super) const VALIDATION_SHARE: f64 = 0.25;
/// The share of the budget that a gate keeps for clearing obstacles, and of the steps for follow-ups that no result
/// waits for. One follow-up may take this share without progress.
pub(super) const SPARE_SHARE: f64 = 0.1;
/// Plans use only this share of the remaining time, because the pace varies.
pub(super) const TIME_MARGIN: f64 = 0.85;
/// Stands for no time limit. It is more steps than any run takes, and unlike infinity it can be subtracted
/// from itself.
const UNLIMITED: f64 = 1e30;
/// A batch has about this share of the traces so far, so that its plan is never much out of date, and at most this
/// share of the budget, so that the search sees the clock often enough to adapt.
pub(super) const BATCH_SHARE: f64 = 0.01;
/// The most traces in a batch, however large the budget is.
const LARGEST_BATCH: u64 = 10_000;
/// A batch has at least this many traces for each device, so that all have work while its slowest trace ends.
const TRACES_PER_DEVICE: u64 = 4;

/// What the clock says. The engine has none of its own.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Timing {
    /// How long the run has been going.
    pub elapsed: Duration,
    /// How many steps a reset takes as long as. Leave it at 0 for results that depend on the seed alone.
    pub reset_cost: f64,
    /// Whether devices stand idle because a long trace holds up the oldest batch. The search may then hand
    /// out a further batch.
    pub has_idle_devices: bool,
}

/// The setting that limits a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Limit {
    /// The steps run out first.
    #[default]
    MaxSteps,
    /// The time runs out first.
    MaxTime,
}

/// The steps and the resets that some traces take.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    /// An empty trace counts as one step, so that empty traces cannot go on for ever.
    pub(super) steps: u64,
    pub(super) traces: u64,
}

impl Cost {
    pub(super) fn of_trace(steps: u64) -> Self {
        Self { steps: steps.max(1), traces: 1 }
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { steps: self.steps + other.steps, traces: self.traces + other.traces }
    }
}

impl Sub for Cost {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { steps: self.steps - other.steps, traces: self.traces - other.traces }
    }
}

/// A part of the budget, in steps and in time.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    pub(super) steps: f64,
    /// The time, in units of one step. A reset takes `reset_cost` units.
    pub(super) time: f64,
    reset_cost: f64,
}

impl Allowance {
    /// How many traces of this `length` fit.
    pub(super) fn traces(self, length: f64) -> u64 {
        let length = length.max(1.0);
        (self.steps / length).min(self.time / (length + self.reset_cost)) as u64
    }

    /// The steps of the longest trace that fits.
    pub(super) fn longest_trace(self) -> u32 {
        self.steps.min(self.time - self.reset_cost) as u32
    }

    pub(super) fn scaled(self, share: f64) -> Self {
        Self { steps: self.steps * share, time: self.time * share, ..self }
    }

    pub(super) fn min(self, other: Self) -> Self {
        Self { steps: self.steps.min(other.steps), time: self.time.min(other.time), ..self }
    }

    /// Its share of `whole`, in steps or in time, whichever is smaller.
    pub(super) fn share_of(self, whole: Self) -> f64 {
        (self.steps / whole.steps).min(self.time / whole.time)
    }
}

impl Sub for Allowance {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { steps: (self.steps - other.steps).max(0.0), time: (self.time - other.time).max(0.0), ..self }
    }
}

/// What is kept for the end of the run.
#[derive(Clone, Copy, Default)]
pub(super) struct Reserve {
    pub(super) steps: u64,
    pub(super) time: Duration,
}

/// Keeps account of the steps and the time of a run.
pub(super) struct Budget {
    max_steps: u64,
    max_time: Option<Duration>,
    devices: u64,
    pub(super) spent: Cost,
    /// The most that the traces under way can take.
    pub(super) reserved: Cost,
    pub(super) for_listening: Reserve,
    /// How many of the spent steps went to validations and their pilots.
    pub(super) validation_steps: u64,
    pub(super) timing: Timing,
    /// The elapsed time and the spent cost at the point from which the pace is measured.
    pace_origin: (Duration, Cost),
    seconds_per_step: Option<f64>,
}

impl Budget {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            max_steps: settings.max_steps,
            max_time: settings.max_time,
            devices: settings.devices as u64,
            spent: Cost::default(),
            reserved: Cost::default(),
            for_listening: Reserve::default(),
            validation_steps: 0,
            timing: Timing::default(),
            pace_origin: Default::default(),
            seconds_per_step: None,
        }
    }

    /// Takes in what the clock says, and updates the pace.
    pub(super) fn set_timing(&mut self, timing: Timing) {
        self.timing = timing;
        let (time, cost) =
            (timing.elapsed.saturating_sub(self.pace_origin.0), self.spent - self.pace_origin.1);
        if cost.steps > 0 && !time.is_zero() {
            self.seconds_per_step = Some(time.as_secs_f64() / self.allowance_for(cost).time);
        }
    }

    /// Measures the pace afresh from now on, because the traces to come differ from those so far.
    pub(super) fn restart_pace(&mut self) {
        self.pace_origin = (self.timing.elapsed, self.spent);
    }

    /// The part of the budget that `cost` takes.
    pub(super) fn allowance_for(&self, cost: Cost) -> Allowance {
        let (steps, reset_cost) = (cost.steps as f64, self.timing.reset_cost);
        Allowance { steps, time: steps + cost.traces as f64 * reset_cost, reset_cost }
    }

    /// The whole budget of the run. Its time is an estimate from the pace so far.
    pub(super) fn total(&self) -> Allowance {
        let spent = self.allowance_for(self.spent);
        let time = self.max_time.zip(self.seconds_per_step).map_or(UNLIMITED, |(max_time, pace)| {
            spent.time
                + max_time.saturating_sub(self.timing.elapsed + self.for_listening.time).as_secs_f64()
                    * TIME_MARGIN
                    / pace
        });
        Allowance { steps: self.max_steps as f64, time, ..spent }
    }

    /// What is neither spent nor reserved for the traces under way.
    pub(super) fn left(&self) -> Allowance {
        let kept = Allowance { steps: self.for_listening.steps as f64, time: 0.0, reset_cost: 0.0 };
        self.total() - self.allowance_for(self.spent + self.reserved) - kept
    }

    /// The steps that `max_steps` still allows, whatever the clock says.
    pub(super) fn steps_left(&self) -> u64 {
        self.max_steps.saturating_sub((self.spent + self.reserved).steps)
    }

    /// What is left of validation's share.
    pub(super) fn left_for_validation(&self) -> Allowance {
        let left = self.left();
        let allowed = (self.max_steps as f64 * VALIDATION_SHARE).floor() - self.validation_steps as f64;
        Allowance { steps: left.steps.min(allowed.max(0.0)), ..left }
    }

    /// How many steps fit into `allowance`, in traces as long as those so far.
    pub(super) fn steps_in(&self, allowance: Allowance) -> u64 {
        let spent = self.allowance_for(self.spent + Cost::of_trace(1));
        allowance.steps.min(allowance.time * spent.steps / spent.time) as u64
    }

    /// The setting that will end the run first.
    pub(super) fn limit(&self) -> Limit {
        if self.steps_in(self.total()) < self.max_steps { Limit::MaxTime } else { Limit::MaxSteps }
    }

    /// The value of `limit` that `cost` needs: in steps or in seconds. `None` while the pace is unknown.
    pub(super) fn needed_for(&self, cost: Cost, limit: Limit) -> Option<f64> {
        match limit {
            Limit::MaxSteps => Some(cost.steps as f64),
            Limit::MaxTime => Some(
                self.allowance_for(cost).time * self.seconds_per_step? / TIME_MARGIN
                    + self.for_listening.time.as_secs_f64(),
            ),
        }
    }

    /// How many traces of this `length` go into a batch: the `wanted` number, within the bounds on a batch.
    pub(super) fn batch_size(&self, wanted: u64, length: f64) -> u64 {
        let largest = self.total().scaled(BATCH_SHARE).traces(length).min(LARGEST_BATCH);
        // Where the time allows only a few traces, batches are smaller, so that each trace profits from the
        // last.
        let is_scarce = self.max_time.is_some() && largest < TRACES_PER_DEVICE;
        wanted.min(largest).max(if is_scarce { 1 } else { TRACES_PER_DEVICE } * self.devices)
    }
}
