//! Measures how dear a reset is, without letting the clock's noise into a run where it is not.

use std::collections::VecDeque;
use std::time::Duration;

/// Faster resets are those of a simulator or a local program.
const SLOW_RESET: Duration = Duration::from_millis(2);
/// Below so many steps' worth, there is little to save.
const LEAST_COST: f64 = 4.0;
/// A busy machine can make a few resets slow, but not most of so many.
const LEAST_RESETS: usize = 3;
/// The typical reset is the median of so many: longer traces do not spare the dear one after a crash.
const KEPT_RESETS: usize = 101;

#[derive(Default)]
pub(super) struct ResetCost {
    latest_resets: VecDeque<Duration>,
    steps: u64,
    step_time: Duration,
}

impl ResetCost {
    /// Counts a trace.
    pub(super) fn add(&mut self, reset_time: Duration, step_time: Duration, steps: u64) {
        self.latest_resets.truncate(KEPT_RESETS - 1);
        self.latest_resets.push_front(reset_time);
        self.steps += steps;
        self.step_time += step_time;
    }

    /// How many steps a reset takes as long as, or 0 unless resets are clearly dear.
    pub(super) fn in_steps(&self) -> f64 {
        if self.latest_resets.len() < LEAST_RESETS || self.step_time.is_zero() {
            return 0.0;
        }
        let mut resets = Vec::from(self.latest_resets.clone());
        resets.sort_unstable();
        let typical = resets[(resets.len() - 1) / 2];
        let cost = typical.div_duration_f64(self.step_time) * self.steps as f64;
        if typical >= SLOW_RESET && cost >= LEAST_COST { cost } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of traces of ten steps, with times in microseconds.
    fn cost(resets: &[u64], step: u64) -> f64 {
        let mut cost = ResetCost::default();
        for &reset in resets {
            cost.add(Duration::from_micros(reset), Duration::from_micros(10 * step), 10);
        }
        cost.in_steps().round()
    }

    #[test]
    fn only_clearly_dear_resets_count() {
        assert_eq!(cost(&[100_000; 5], 1_000), 100.0);
        assert_eq!(cost(&[5_000; 5], 5_000), 0.0, "as dear as a step");
        assert_eq!(cost(&[100; 5], 1), 0.0, "too short to measure");
        assert_eq!(cost(&[1, 1, 50_000, 1], 1), 0.0, "a busy machine");
        assert_eq!(cost(&[3_000, 900_000, 3_000], 1_000), 0.0, "dear only after a crash");
    }
}
