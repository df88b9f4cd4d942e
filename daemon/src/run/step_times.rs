//! Measures how many plain steps each input takes as long as, and the pauses between steps. Only clearly slow
//! inputs count as costly, so that the clock's noise does not keep a seed from repeating its run.

use std::time::Duration;

use crate::store::Pauses;

/// A busy machine can delay any step by some milliseconds, so quicker inputs are all plain.
const SLOW_STEP: Duration = Duration::from_millis(10);
/// A plain step counts as taking at least this long, which is about the noise of a pipe.
const QUICKEST_STEP: Duration = Duration::from_micros(100);
/// The mean leaves out this many of an input's slowest steps, as a busy machine can stall one or two for long.
const OUTLIERS: usize = 2;
/// Costs are rounded down to powers of this.
const COST_GRAIN: u128 = 4;

pub(super) struct StepTimes {
    inputs: Vec<InputTimes>,
    pub(super) pauses: Option<Pauses>,
}

#[derive(Clone, Default)]
struct InputTimes {
    steps: u64,
    /// In ascending order.
    slowest: [Duration; OUTLIERS],
    /// The time of all other steps.
    rest: Duration,
}

impl StepTimes {
    pub(super) fn new(inputs: usize) -> Self {
        Self { inputs: vec![InputTimes::default(); inputs], pauses: None }
    }

    /// Counts a step that took this `time`. The first of a trace has no `pause` before it.
    pub(super) fn add(&mut self, input: usize, mut time: Duration, pause: Option<Duration>) {
        let times = &mut self.inputs[input];
        if time > times.slowest[0] {
            std::mem::swap(&mut time, &mut times.slowest[0]);
            times.slowest.sort_unstable();
        }
        times.steps += 1;
        times.rest += time;
        self.pauses = Pauses::spanning(self.pauses, pause.map(Pauses::of));
    }

    /// For each input, how many steps of the quickest it takes as long as.
    pub(super) fn input_costs(&self) -> Vec<f64> {
        let means = || self.inputs.iter().map(InputTimes::mean);
        let plain = means().flatten().min().unwrap_or_default().max(QUICKEST_STEP);
        let cost =
            |mean: Duration| COST_GRAIN.pow((mean.as_nanos() / plain.as_nanos()).ilog(COST_GRAIN)) as f64;
        means().map(|mean| mean.filter(|&mean| mean >= SLOW_STEP).map_or(1.0, cost)).collect()
    }
}

impl InputTimes {
    fn mean(&self) -> Option<Duration> {
        let counted = self.steps.saturating_sub(OUTLIERS as u64);
        (counted > 0).then(|| self.rest.div_f64(counted as f64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The costs of inputs whose steps took these microseconds.
    fn costs(inputs: &[&[u64]]) -> Vec<f64> {
        let mut times = StepTimes::new(inputs.len());
        for (input, steps) in inputs.iter().enumerate() {
            steps.iter().for_each(|&time| times.add(input, Duration::from_micros(time), None));
        }
        times.input_costs()
    }

    #[test]
    fn only_clearly_slow_inputs_are_costly() {
        assert_eq!(costs(&[&[2_000; 5], &[2_500_000; 3], &[40_000; 9], &[]]), [1.0, 1024.0, 16.0, 1.0]);
        assert_eq!(costs(&[&[50_000; 5], &[150_000; 5]]), [1.0, 1.0], "all are slow");
        assert_eq!(costs(&[&[1; 5], &[3_000; 5]]), [1.0, 1.0], "too short to measure");
        assert_eq!(costs(&[&[1; 5], &[900_000, 1, 500_000]]), [1.0, 1.0], "a busy machine");
        let sometimes_times_out = [1_000, 1_000, 1_000, 2_000_000].repeat(10);
        assert_eq!(costs(&[&[1_000; 5], &sometimes_times_out]), [1.0, 256.0]);
    }
}
