//! Turns the limits on steps and time into one limit on steps.

use std::time::Duration;

use super::Settings;

/// Validation takes at most this share of the budget.
pub(super) const VALIDATION_SHARE: f64 = 0.25;
/// The share of the time left that is planned with, as the pace varies.
const TIME_MARGIN: f64 = 0.85;

/// What the clock says. The engine has none of its own.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Timing {
    /// How long the run has been going.
    pub elapsed: Duration,
    /// How many steps a reset takes as long as. Leave it at 0 for results that depend on the seed alone.
    pub reset_cost: f64,
    /// Whether devices stand idle, as a long trace holds up the oldest batch. One more may then be under way.
    pub has_idle_devices: bool,
}

#[derive(Default)]
pub(super) struct Budget {
    /// The steps so far, with at least one for each trace, so that empty traces cannot go on for ever.
    pub(super) spent: u64,
    /// The most that the traces under way can take.
    pub(super) promised: u64,
    /// The time and the steps spent from which on the pace is measured.
    pace_origin: (Duration, u64),
    seconds_per_step: Option<f64>,
    elapsed: Duration,
}

impl Budget {
    pub(super) fn tell_time(&mut self, elapsed: Duration) {
        self.elapsed = elapsed;
        let (since, steps) = (elapsed.saturating_sub(self.pace_origin.0), self.spent - self.pace_origin.1);
        if steps > 0 {
            self.seconds_per_step = Some(since.as_secs_f64() / steps as f64);
        }
    }

    /// Measures the pace afresh, as the traces to come differ from those so far.
    pub(super) fn change_pace(&mut self) {
        self.pace_origin = (self.elapsed, self.spent);
    }

    /// The steps that the whole run can take, as far as can be told.
    pub(super) fn total(&self, settings: &Settings) -> u64 {
        let (Some(max_time), Some(pace)) = (settings.max_time, self.seconds_per_step) else {
            return settings.max_steps;
        };
        let steps_left = max_time.saturating_sub(self.elapsed).as_secs_f64() * TIME_MARGIN / pace;
        settings.max_steps.min(self.spent.saturating_add(steps_left as u64))
    }
}

pub(super) fn validation_share(steps: u64) -> u64 {
    (steps as f64 * VALIDATION_SHARE) as u64
}
