//! All that a search keeps for one of its properties.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::comparison::Baseline;
use super::evidence::Evidence;
use super::judge::{Faults, Periods};
use super::measurement::{Design, Measurement, RiskShares, Sample};
use crate::controller::Controller;
use crate::corpus::{Corpus, FRESH_TRIES, Failure, Kind, Source};
use crate::coverage::Goal;
use crate::mdp::Mdp;
use crate::methods::{self, Candidate, Learner};
use crate::objective::{Judgement, Objective};
use crate::planner::MonitorTable;
use crate::policy::{Play, Purpose};
use crate::settings::Settings;
use crate::statistics::ENOUGH_TRIALS;
use crate::trace::{OutputId, PlayedTrace, TraceEnd};
use crate::values::Sighting;
use crate::{Property, TooLarge};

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
    /// How many of the values that a plain gate needs were not read back, and the first of them.
    pub(super) unread_values: Option<(usize, String)>,
    /// The bound, if a pass depends on it.
    pub(super) bound: Option<f64>,
}

/// The state of the search for one property: its learner, its measurements, and what they have shown.
pub(super) struct PropertyTask {
    pub(super) property: Property,
    pub(super) objective: Objective,
    /// The monitor's table, which is kept here between the learner's turns.
    pub(super) monitor: Option<Arc<MonitorTable>>,
    pub(super) goal: Goal,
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
    /// Whether each of the latest trials was won, for the provisional estimate.
    pub(super) recent_trials: VecDeque<bool>,
    pub(super) corpus: Corpus,
    pub(super) periods: Periods,
    /// The final outputs that have ended a trace before it had decided the property.
    pub(super) early_endings: BTreeSet<OutputId>,
}

impl PropertyTask {
    pub(super) fn new(property: &Property, settings: &Settings) -> Self {
        Self {
            property: property.clone(),
            objective: Objective::new(property, []),
            monitor: None,
            goal: Goal::new(property, settings),
            phase: Phase::Learning,
            stopped: Stopped::Budget,
            learner: methods::learner(settings.method, settings),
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
            corpus: Corpus::default(),
            periods: Periods::default(),
            early_endings: BTreeSet::new(),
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

    /// Whether the threshold is broken: by a measurement, or for a plain gate by a single trace of this run.
    pub(super) fn has_failed(&self) -> bool {
        let has_proof = || self.corpus.shortest(Kind::Success).is_some_and(|it| it.is_own);
        (self.property.is_plain_gate() && has_proof())
            || self.reported.as_ref().is_some_and(|it| it.breaks_threshold(&self.property))
    }

    /// The shortest success after the horizon, unless one has been in time.
    pub(super) fn late_success(&self) -> Option<&Failure> {
        let late = self.corpus.shortest(Kind::Late).filter(|_| self.corpus.successes == 0);
        late.filter(|it| it.inputs.len() > self.goal.horizon as usize)
    }

    /// Whether it could still fail, and the run has taken further steps since it was judged.
    pub(super) fn is_judged_before(&self, steps: u64) -> bool {
        self.model_review.as_ref().is_some_and(|review| review.steps < steps)
            && !self.reported.as_ref().is_some_and(|it| it.breaks_threshold(&self.property))
    }

    /// The most steps of a measured trace. Without a horizon, they suffice to reach the end of `controller`.
    pub(super) fn length_for(&self, controller: &Controller) -> u32 {
        if controller.is_sequence {
            return (controller.nodes.len() as u32)
                .min(self.property.horizon().unwrap_or(self.goal.longest_trace));
        }
        let is_open = self.property.horizon().is_none() && !self.objective.monitor.is_safety();
        self.goal.horizon.max(if is_open { controller.depth().min(self.goal.longest_trace) } else { 0 })
    }

    /// Strategies that send the inputs of the surest and of the shortest success, if their rates would break the
    /// threshold, and they have had no measurement that `is_enough`. A model may take them for rare accidents.
    pub(super) fn suspect_sequences(
        &self,
        inputs: usize,
        is_enough: impl Fn(&Measurement) -> bool,
    ) -> Vec<Candidate> {
        // The best of many measured failures is likely to beat, by luck, a strategy that has passed.
        let is_lucky = |it: &Failure| {
            let is_measured = it.tally.trials >= FRESH_TRIES && it.tally.wins < it.tally.trials;
            let fits =
                |other: &Measurement| it.tally.tail(other.sample.tally.rate()) > self.goal.risk.powi(2);
            is_measured && self.passed().any(fits)
        };
        let surest = self.corpus.surest(self.goal.risk).map(|it| it.0).filter(|it| !is_lucky(it));
        let known = [surest, self.corpus.shortest(Kind::Success)];
        let candidate = |success: &Failure| {
            // The trace in which it was first seen counts too, or a rare one would never be measured.
            let value = (success.tally.wins + 1) as f64 / (success.tally.trials + 1) as f64;
            let is_its = |it: &Measurement| it.controller.steps().eq(success.inputs.iter().copied());
            let is_settled = self.reported.iter().chain(&self.others).any(|it| is_its(it) && is_enough(it));
            let controller = || Controller::scripted(&success.inputs, inputs, self.objective.outputs().len());
            (self.property.is_broken_by(value) && !is_settled).then(|| Candidate {
                controller: Arc::new(controller()),
                value,
                round: u64::MAX,
            })
        };
        known.into_iter().flatten().filter_map(candidate).collect()
    }

    /// What the earlier turns of a replay have measured.
    pub(super) fn replayed(&self) -> Option<&Sample> {
        self.reported.as_ref().filter(|it| it.plan.design == Design::Replay).map(|it| &it.sample)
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
        self.phase = if self.reported.is_some() || self.property.is_plain_gate() {
            Phase::Judging
        } else {
            Phase::Validating
        };
    }

    /// Returns to learning if the last traces have undone the learner's convergence, or if the pilot shows
    /// that the frozen strategy is far worse than expected. Says whether it has returned. No claim has been
    /// made yet, so a return costs no risk.
    pub(super) fn reconsider(&mut self) -> bool {
        /// After this many returns to learning, the validation goes ahead in any case.
        const MOST_RETURNS: u32 = 3;
        let expected = self.candidate.as_ref().map_or(0.0, |it| it.value);
        let falls_short = self.pilot.as_ref().is_some_and(|it| it.tally.falls_short_of(expected));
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

    /// Goes on with a larger budget. The user has seen the result, so each further measurement takes a share of the risk.
    pub(super) fn reopen(&mut self, is_replay: bool) {
        self.end_measurement();
        if self.has_failed() {
            return;
        }
        self.others.retain(|it| {
            it.plan.design != Design::Refutation || it.passes_with(it.sample.tally, &self.property)
        });
        // An open-ended replay carries on its sample, whose interval holds whenever it ends.
        self.risks.is_shared |= self.reported.is_some() && self.replayed().is_none();
        self.phase = if is_replay { Phase::Validating } else { Phase::Learning };
        if !is_replay || self.replayed().is_none() {
            self.others.extend(self.reported.take());
            (self.pilot, self.frozen) = (None, self.frozen.take().filter(|_| is_replay));
        }
    }

    /// Takes in a trace of an earlier run.
    pub(super) fn inherit(&mut self, sighting: &Sighting<'_>) -> Result<(), TooLarge> {
        let judgement = self.objective.judge(&sighting.played.attempt.trace, self.goal.horizon)?;
        let success = self.success(sighting, false)?;
        self.corpus.add(&sighting.steps, success, Source::Other);
        self.show_learner(sighting, judgement, Purpose::Exploration);
        Ok(())
    }

    /// Takes in a trace of this run. Its `purpose` is not known if it comes from the journal.
    pub(super) fn take(
        &mut self,
        sighting: &Sighting<'_>,
        purpose: Option<Purpose>,
        settings: &Settings,
    ) -> Result<(), TooLarge> {
        let (PlayedTrace { attempt, end, .. }, trace) = (&*sighting.played, &sighting.played.attempt.trace);
        let length = self.measuring.as_ref().map_or(self.goal.horizon, |it| it.length);
        let (judgement, success) = (self.objective.judge(trace, length)?, self.success(sighting, true)?);
        // A trace that has decided the property keeps its outcome, whatever follows.
        let is_whole = *end == TraceEnd::Complete || !judgement.is_cut || judgement.length == length as usize;
        let won_after = success.as_ref().map(|it| it.inputs.len());
        self.faults.add(attempt, won_after, attempt.faulty_input.is_some() && !is_whole);
        if let Some(input) = attempt.faulty_input {
            *self.faults.kinds.entry((input, *end)).or_default() += 1;
        }
        self.faults.harmless_departures += u64::from(*end == TraceEnd::Departure && success.is_some());
        self.periods.add(attempt.steps(), won_after);
        if success.is_none() && self.objective.is_cut_short(trace)? {
            self.early_endings.insert(trace.last_output());
        }

        // A target that has already failed may well exit on the next input, and that hides nothing.
        let fault = || {
            attempt
                .faulty_input
                .map(|_| Failure::new(Kind::Fault(*end), trace.clone(), &sighting.steps, true))
        };
        let source = match purpose {
            None => Source::Journal,
            Some(Purpose::FollowUp) => Source::FollowUp,
            Some(Purpose::Variation) => Source::Variation,
            Some(_) => Source::Other,
        };
        if *end != TraceEnd::Interrupted || success.is_some() {
            self.corpus.add(&sighting.steps, success.or_else(fault), source);
        }
        let purpose = purpose.filter(|it| is_whole || !matches!(it, Purpose::Trial { .. }));
        if let Some(Purpose::Trial { .. }) = purpose {
            self.recent_trials.push_back(judgement.is_won);
            self.recent_trials.drain(..self.recent_trials.len().saturating_sub(ENOUGH_TRIALS as usize));
        }
        self.show_learner(sighting, judgement, purpose.unwrap_or(Purpose::Exploration));

        if let Some(measurement) =
            self.measuring.as_mut().filter(|_| is_whole || *end != TraceEnd::Interrupted)
        {
            measurement.sample.add(attempt, is_whole.then_some(judgement), &measurement.controller);
            let is_comparing =
                || self.baseline.is_some_and(|it| it.will_soon_show_fall(measurement, &self.property));
            let is_done = measurement.has_decided(&self.property, settings) && !is_comparing();
            let needs_another_turn = !is_done && measurement.has_ended_its_turn();
            if is_done || measurement.is_spent() {
                self.end_measurement();
            }
            if needs_another_turn {
                self.phase = Phase::Validating;
            }
        }
        Ok(())
    }

    fn show_learner(&mut self, sighting: &Sighting<'_>, judgement: Judgement, purpose: Purpose) {
        let trace = &sighting.played.attempt.trace;
        if Evidence::is_learnable(trace) && sighting.is_for_learning {
            self.learner.observe(trace, judgement, purpose);
        }
    }

    /// The success that `trace` holds, in time or late. Without a horizon it counts at any length.
    fn success(&mut self, sighting: &Sighting<'_>, is_own: bool) -> Result<Option<Failure>, TooLarge> {
        let trace = &sighting.played.attempt.trace;
        let failure =
            |kind, length| Failure::new(kind, trace.prefix(length), &sighting.steps[..length], is_own);
        let is_safety = self.objective.monitor.is_safety();
        let judgement = self.objective.judge(trace, if is_safety { self.goal.horizon } else { u32::MAX })?;
        Ok(match judgement {
            Judgement { is_won: true, is_cut: true, length } => Some(failure(Kind::Success, length).closed()),
            Judgement { is_won: true, length, .. } => Some(failure(Kind::Success, length)),
            _ => self
                .property
                .horizon()
                .and_then(|_| Some(failure(Kind::Late, self.objective.late_win(trace)?))),
        })
    }

    /// Ends the measurement under way, stores it by its design, and moves on to the phase that follows.
    pub(super) fn end_measurement(&mut self) {
        let Some(measurement) = self.measuring.take() else { return };
        let has_failed = measurement.breaks_threshold(&self.property);
        match measurement.plan.design {
            Design::Pilot => self.pilot = Some(measurement.sample),
            Design::Attempt { .. } | Design::Refutation if has_failed => {
                (self.phase, self.stopped) = (Phase::Done, Stopped::Converged);
                self.reported = Some(measurement);
            }
            Design::Attempt { .. } | Design::Refutation => {
                self.phase = self.phase.max(Phase::Learning);
                self.others.push(measurement);
            }
            Design::Fixed | Design::Replay => {
                // One trace has broken a plain gate, even if the failure does not recur.
                self.phase = if has_failed || self.has_failed() { Phase::Done } else { Phase::Judging };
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
