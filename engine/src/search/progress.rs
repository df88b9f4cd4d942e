//! How far a search has come.

use super::Search;
use super::measurement::Design;
use super::property_task::Phase;
use crate::corpus::Interest;
use crate::statistics::Tally;

/// How far a search has come.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// The index of the property that it is working on, and that the figures are of.
    pub property: usize,
    /// Whether the strategy is frozen, and being measured.
    pub is_validating: bool,
    /// The size of the hypothesis.
    pub model_states: usize,
    /// The formula's optimal probability on the hypothesis.
    pub model_value: Option<f64>,
    /// The rate of the frozen strategy so far. Before that, a provisional one of the latest strategies.
    pub estimate: Option<f64>,
    /// An interval around the estimate.
    pub interval: Option<[f64; 2]>,
    /// What the traces have ruled out, if the method keeps count of it.
    pub coverage: Option<crate::Coverage>,
    /// The most steps that are still to come.
    pub steps_left: u64,
    /// The indices of the gates that have failed so far.
    pub failed: Vec<usize>,
    /// The indices of the properties that still need traces. A failed gate does until its example is ready.
    pub open: Vec<usize>,
}

impl Search {
    /// How far it has come.
    pub fn progress(&self) -> Progress {
        let measured = self.tasks.iter().position(|task| task.measuring.is_some());
        let index = measured.or(self.next_task()).unwrap_or_default();
        let task = &self.tasks[index];
        let wins = task.recent_trials.iter().filter(|&&is_won| is_won).count() as u64;
        let mut tally = Tally { wins, trials: task.recent_trials.len() as u64 };
        let mut steps_left = self.budget.steps_in(self.budget.left()) + self.budget.reserved.steps;
        let is_validating = task.phase != Phase::Learning || measured.is_some();
        let claiming = task.measuring.as_ref().filter(|measurement| measurement.number.is_some());
        if let Some(measurement) = claiming.or(task.reported.as_ref().filter(|_| is_validating)) {
            let sample = &measurement.sample;
            tally = sample.tally;
            let is_last = self.tasks.len() == 1 && task.threshold().is_none();
            if is_last && measurement.plan.design == Design::Fixed {
                let length =
                    (sample.steps + u64::from(task.goal.horizon)) as f64 / (sample.attempts() + 1) as f64;
                steps_left = steps_left.min((length * measurement.wanted(0) as f64) as u64);
            }
        }
        let (overview, property) = (task.learner.overview(), &task.property);
        let is_open = |&index: &usize| {
            let task = &self.tasks[index];
            let is_shrinking = || !self.is_replay && task.corpus.has_work(Interest::Shortest);
            (task.phase != Phase::Done && !self.has_failed_fast())
                || self.has_unmeasured_failure(index)
                || (task.has_failed() && is_shrinking())
        };
        Progress {
            failed: (0..self.tasks.len()).filter(|&index| self.tasks[index].has_failed()).collect(),
            open: (0..self.tasks.len()).filter(is_open).collect(),
            property: index,
            is_validating,
            model_states: overview.states,
            model_value: overview.value.map(|value| property.orient(value.clamp(0.0, 1.0))),
            estimate: (tally.trials > 0).then(|| property.orient(tally.rate())),
            interval: (tally.trials > 0)
                .then(|| property.orient_interval(tally.interval(self.settings.confidence))),
            coverage: overview.coverage,
            steps_left,
        }
    }
}
