//! Measures how many steps a reset takes as long as. Cheap resets count as free, so that the clock's noise
//! does not keep a seed from repeating its run.

use std::collections::VecDeque;
use std::time::Duration;

/// Resets are free until they have taken this long together. A busy machine can delay the first few of a local
/// program by some milliseconds each.
const LEAST_TIME: Duration = Duration::from_millis(200);
/// If a reset costs fewer steps than this, longer traces would save little.
const LEAST_COST: f64 = 4.0;
/// No cost is given before this many resets, as a busy machine can make one or two slow.
const LEAST_RESETS: usize = 3;
/// The cost is the median of this many resets. A mean would count the slow recoveries after crashes, which
/// longer traces do not avoid.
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

    /// How many steps a reset takes as long as, or 0 unless resets are clearly costly.
    pub(super) fn in_steps(&self) -> f64 {
        if self.latest_resets.len() < LEAST_RESETS || self.step_time.is_zero() {
            return 0.0;
        }
        let mut resets = Vec::from(self.latest_resets.clone());
        resets.sort_unstable();
        let typical = resets[(resets.len() - 1) / 2];
        let cost = typical.div_duration_f64(self.step_time) * self.steps as f64;
        if typical * resets.len() as u32 >= LEAST_TIME && cost >= LEAST_COST { cost } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The cost in traces of ten steps, with times in microseconds.
    fn cost(resets: &[u64], step: u64) -> f64 {
        let mut cost = ResetCost::default();
        for &reset in resets {
            cost.add(Duration::from_micros(reset), Duration::from_micros(10 * step), 10);
        }
        cost.in_steps().round()
    }

    #[test]
    fn only_clearly_costly_resets_count() {
        assert_eq!(cost(&[100_000; 5], 1_000), 100.0);
        assert_eq!(cost(&[5_000; 50], 5_000), 0.0, "as costly as a step");
        assert_eq!(cost(&[1_000; 500], 1), 0.0, "too short to measure");
        assert_eq!(cost(&[4_000, 8_000, 1], 100), 0.0, "a slow start");
        assert_eq!(cost(&[4_000; 50], 100), 40.0);
        assert_eq!(cost(&[1, 1, 50_000, 1], 1), 0.0, "a busy machine");
        assert_eq!(cost(&[3_000, 900_000, 3_000].repeat(30), 1_000), 0.0, "costly only after a crash");
    }
}
