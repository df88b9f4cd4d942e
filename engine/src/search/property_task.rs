//! All that a search keeps for one of its properties.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::comparison::Baseline;
use super::faults::Faults;
use super::measurement::{Design, Measurement, RiskShares, Sample};
use crate::controller::Controller;
use crate::mdp::{Mdp, StateId};
use crate::methods::{self, Candidate, Learner};
use crate::objective::{Judgement, Objective};
use crate::planner::MonitorTable;
use crate::policy::{Play, Purpose};
use crate::settings::Settings;
use crate::trace::{Attempt, InputId, Trace};
use crate::{Property, TooLarge};

/// The provisional estimate is the rate over this many of the latest trials.
const RECENT_TRIALS: usize = 400;

/// Why a search ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Stopped {
    /// Little was left to gain.
    Converged,
    /// The steps or the time were used up.
    Budget,
    /// The user ended it.
    Cancelled,
    /// The target or the disk failed for good.
    Failed,
}

/// What a property needs next. The search works on the property whose phase comes first in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    /// Learning is interrupted, to measure a strategy that is likely to break the threshold.
    Attempting,
    Learning,
    Validating,
    /// The validation is over, and the search looks for reasons against a pass.
    Judging,
    Done,
}

/// A return to learning after the validation, to clear the way for a pass.
#[derive(Clone, Copy)]
pub(super) struct FurtherLearning {
    /// Learning goes on at least until the run has taken this many steps.
    pub(super) until_step: u64,
    /// The share of the whole budget that learning must leave for measurements.
    pub(super) reserve: f64,
}

/// What the latest model holds against a pass.
#[derive(Default)]
pub(super) struct ModelReview {
    /// The steps that the run had spent at the review. It is out of date once there are more.
    pub(super) steps: u64,
    /// A strategy that may break the threshold, with the probability that is expected of it.
    pub(super) suspect: Option<(Arc<Controller>, f64)>,
    /// The probability that the model expects if traces are not cut, where only that breaks the threshold.
    pub(super) beyond_cut: Option<f64>,
    /// If untried inputs could break the threshold: the steps from reset to the nearest state that has one.
    pub(super) untried_at: Option<u32>,
    /// Those inputs, each with its state in the latest hypothesis.
    pub(super) untried: Vec<(StateId, InputId)>,
}

/// The state of the search for one property: its learner, its measurements, and what they have shown.
pub(super) struct PropertyTask {
    pub(super) property: Property,
    pub(super) objective: Objective,
    /// The monitor's table, which is kept here between the learner's turns.
    pub(super) monitor: Option<Arc<MonitorTable>>,
    /// The horizon, or where an unbounded trace is cut.
    pub(super) max_length: u32,
    pub(super) phase: Phase,
    /// Why learning ended.
    pub(super) stopped: Stopped,

    pub(super) learner: Box<dyn Learner>,
    /// The plays that the learner has asked for, and that no batch has taken yet.
    pub(super) requested: VecDeque<Play>,
    /// For each turn of the learner: the steps in the pool, and the states of the hypothesis.
    pub(super) sizes: Vec<(u64, usize)>,
    /// How often the search has returned to learning before the validation.
    returns: u32,
    pub(super) further_learning: Option<FurtherLearning>,
    pub(super) hypothesis: Option<Mdp>,
    /// The latest strategy that was chosen for a measurement, with the probability that is expected of it.
    pub(super) candidate: Option<Candidate>,
    /// The strategy to validate.
    pub(super) frozen: Option<Arc<Controller>>,

    /// The measurement under way.
    pub(super) measuring: Option<Measurement>,
    /// Traces of the frozen strategy that do not count, and show how many the validation needs.
    pub(super) pilot: Option<Sample>,
    /// The measurement that the result reports: the validation, or one that has broken the threshold.
    pub(super) reported: Option<Measurement>,
    /// The other measurements that have ended.
    pub(super) others: Vec<Measurement>,
    pub(super) risks: RiskShares,
    pub(super) baseline: Option<Baseline>,
    pub(super) model_review: Option<ModelReview>,

    pub(super) faults: Faults,
    /// Whether each of the latest trials was won.
    pub(super) recent_trials: VecDeque<bool>,
    /// The shortest trace that has met the objective, up to the step at which it did.
    pub(super) shortest_win: Option<Trace>,
    /// The shortest trace that would have succeeded, had the horizon been later.
    pub(super) shortest_late_win: Option<Trace>,
}

impl PropertyTask {
    pub(super) fn new(property: &Property, settings: &Settings) -> Self {
        Self {
            property: property.clone(),
            objective: Objective::new(property, []),
            monitor: None,
            max_length: property.horizon().unwrap_or(settings.max_trace_length),
            phase: Phase::Learning,
            stopped: Stopped::Budget,
            learner: methods::learner(settings.method, settings, property),
            requested: VecDeque::new(),
            sizes: Vec::new(),
            returns: 0,
            further_learning: None,
            hypothesis: None,
            candidate: None,
            frozen: None,
            measuring: None,
            pilot: None,
            reported: None,
            others: Vec::new(),
            risks: RiskShares::new(settings.confidence, property.threshold().is_some()),
            baseline: None,
            model_review: None,
            faults: Faults::default(),
            recent_trials: VecDeque::new(),
            shortest_win: None,
            shortest_late_win: None,
        }
    }

    /// Makes this a replay: nothing is learned, and `controller` is measured once.
    pub(super) fn replay(&mut self, controller: Controller, baseline: Option<Baseline>) {
        (self.phase, self.frozen, self.baseline) = (Phase::Validating, Some(Arc::new(controller)), baseline);
        self.risks.is_shared = false;
    }

    /// The threshold, as a probability of the objective.
    pub(super) fn threshold(&self) -> Option<f64> {
        self.property.threshold().map(|threshold| self.property.orient(threshold))
    }

    pub(super) fn is_validating(&self) -> bool {
        self.measuring.as_ref().is_some_and(|it| matches!(it.plan.design, Design::Pilot | Design::Fixed))
    }

    /// Queues the `plays` that the learner has asked for, and records the size of its hypothesis at these
    /// `steps`.
    pub(super) fn take_request(&mut self, plays: Vec<Play>, steps: u64) {
        self.requested.extend(plays);
        self.sizes.push((steps, self.learner.overview().states));
    }

    pub(super) fn begin_attempt(&mut self, candidate: Candidate) {
        (self.phase, self.candidate) = (Phase::Attempting, Some(candidate));
    }

    pub(super) fn end_learning(&mut self, reason: Stopped) {
        self.stopped = reason;
        self.phase = if self.reported.is_some() { Phase::Judging } else { Phase::Validating };
    }

    /// Returns to learning if the last traces have undone the learner's convergence, or if the pilot shows
    /// that the frozen strategy is far worse than expected. Says whether it has returned. No claim has been
    /// made yet, so a return costs no risk.
    pub(super) fn reconsider(&mut self) -> bool {
        /// The pilot falls short only if its rate is below the expected one by more than this factor.
        const SHORTFALL_FACTOR: f64 = 1.5;
        /// The pilot falls short only if it contradicts the expected rate at this significance.
        const SIGNIFICANCE: f64 = 0.01;
        /// After this many returns to learning, the validation goes ahead in any case.
        const MOST_RETURNS: u32 = 3;
        let falls_short = self.pilot.as_ref().zip(self.candidate.as_ref()).is_some_and(|(pilot, frozen)| {
            SHORTFALL_FACTOR * pilot.tally.rate() < frozen.value
                && pilot.tally.contradicts(frozen.value, SIGNIFICANCE)
        });
        let is_no_longer_converged =
            self.pilot.is_none() && self.stopped == Stopped::Converged && !self.learner.has_converged();
        let returns = (falls_short || is_no_longer_converged)
            && self.reported.is_none()
            && self.returns < MOST_RETURNS
            && self.learner.updated_hypothesis().is_some();
        if returns {
            (self.phase, self.frozen, self.pilot, self.returns) =
                (Phase::Learning, None, None, self.returns + 1);
        }
        returns
    }

    /// Counts an attempt, and says whether it is kept rather than discarded. The `purpose` is known only if
    /// this property asked for the attempt.
    pub(super) fn take(
        &mut self,
        attempt: &Attempt,
        purpose: Option<Purpose>,
        settings: &Settings,
    ) -> Result<bool, TooLarge> {
        let judgement = self.judge(&attempt.trace)?;
        // A trace that has decided the property keeps its outcome, whatever fault follows.
        let is_whole = !judgement.is_cut || judgement.length == self.max_length as usize;
        let judgement = (attempt.faulty_input.is_none() || is_whole).then_some(judgement);
        let won_after = self.objective.late_win(&attempt.trace);
        keep_if_shorter(&mut self.shortest_late_win, &attempt.trace, won_after);
        self.faults.add(attempt, won_after, judgement.is_none());
        if let (Some(judgement), Some(Purpose::Trial { .. })) = (judgement, purpose) {
            self.recent_trials.push_back(judgement.is_won);
            self.recent_trials.drain(..self.recent_trials.len().saturating_sub(RECENT_TRIALS));
        }
        if let Some(measurement) = &mut self.measuring {
            measurement.sample.add(attempt, judgement, &measurement.controller);
            let is_comparing =
                || self.baseline.is_some_and(|it| it.will_soon_show_fall(measurement, &self.property));
            if measurement.is_spent(self.max_length)
                || (measurement.has_decided(&self.property, settings) && !is_comparing())
            {
                self.end_measurement();
            }
        }
        Ok(judgement.is_some())
    }

    /// Judges a trace, and remembers it if it is the shortest success so far.
    pub(super) fn judge(&mut self, trace: &Trace) -> Result<Judgement, TooLarge> {
        let judgement = self.objective.judge(trace, self.max_length)?;
        keep_if_shorter(&mut self.shortest_win, trace, judgement.is_won.then_some(judgement.length));
        Ok(judgement)
    }

    /// Ends the measurement under way, stores it by its design, and moves on to the phase that follows.
    pub(super) fn end_measurement(&mut self) {
        let Some(measurement) = self.measuring.take() else { return };
        let has_failed = measurement.breaks_threshold(&self.property);
        match measurement.plan.design {
            Design::Pilot => self.pilot = Some(measurement.sample),
            Design::Repetition => {
                let inputs = measurement.controller.nodes.iter().map(|node| node.input).collect();
                self.faults.repeated(inputs, measurement.sample.discarded, measurement.sample.steps);
            }
            Design::Attempt { .. } | Design::Refutation if has_failed => {
                (self.phase, self.stopped) = (Phase::Done, Stopped::Converged);
                self.reported = Some(measurement);
            }
            Design::Attempt { .. } | Design::Refutation => {
                self.phase = self.phase.max(Phase::Learning);
                self.others.push(measurement);
            }
            Design::Fixed | Design::Replay => {
                self.phase = if has_failed { Phase::Done } else { Phase::Judging };
                self.pilot = Some(measurement.sample.clone());
                // A second validation that was cut short may say less than the first.
                let says_more = |earlier: &Measurement| {
                    measurement.is_complete() || measurement.sample.attempts() > earlier.sample.attempts()
                };
                if has_failed || self.reported.as_ref().is_none_or(says_more) {
                    self.others.extend(self.reported.replace(measurement));
                } else {
                    self.others.push(measurement);
                }
            }
        }
    }
}

/// Replaces `shortest` by the first `length` steps of `trace`, if those are fewer.
fn keep_if_shorter(shortest: &mut Option<Trace>, trace: &Trace, length: Option<usize>) {
    if let Some(length) = length.filter(|&it| shortest.as_ref().is_none_or(|known| it < known.steps.len())) {
        *shortest = Some(trace.prefix(length));
    }
}
