//! The loop that every method shares: learn, synthesise, validate.

mod budget;
mod conclusion;
mod faults;
mod replay;
mod settings;
mod validation;
mod watchdog;

use std::collections::VecDeque;

use rand::Rng;

pub use self::budget::Timing;
use self::budget::{Budget, validation_share};
pub use self::conclusion::{Conclusion, Stopped, Verdict};
use self::faults::FaultMap;
use self::replay::Replay;
pub use self::replay::{Baseline, Change};
pub use self::settings::{Method, Settings};
use self::validation::{PILOT_SHARE, Sample, Validation, traces_for_precision};
use self::watchdog::Watchdog;
use crate::mdp::Mdp;
use crate::methods::{self, Bench, Learner};
use crate::player::MAX_OUTPUTS;
use crate::policy::{Play, Purpose};
use crate::statistics::Tally;
use crate::trace::{Attempt, Trace};
use crate::{Output, Property, Strategy, StrategyError, TooLarge};

/// A batch is this share of the traces so far: a plan is then never much out of date.
const BATCH_SHARE: f64 = 0.01;
/// Enough for each device to have work while the slowest trace of a batch ends.
const TRACES_PER_DEVICE: usize = 4;
const LARGEST_BATCH: usize = 10_000;
/// A batch takes at most this share of the budget, so that the run can steer by the clock.
const BATCHES_PER_BUDGET: u64 = 50;
/// The provisional estimate is the rate of so many of the latest trials.
const RECENT_TRIALS: usize = 400;

/// Traces to play. Their attempts go back to [`Search::record`] together, in this order.
#[non_exhaustive]
pub struct Batch {
    /// One for each trace.
    pub plays: Vec<Play>,
    /// On the first batch of the validation: the frozen strategy, and how many traces will measure it.
    pub validation: Option<(Strategy, u64)>,
}

/// How far a search has come.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Progress {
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
    /// The most steps that are still to come.
    pub steps_left: u64,
}

/// A search for the best strategy, as a state machine: it hands out batches, and takes their traces back.
///
/// Call [`Search::next_batch`] until it gives nothing, then [`Search::record`] the oldest batch, and so on.
/// It is over when there is no batch to record. The same seed and answers then give the same result.
pub struct Search {
    property: Property,
    inputs: Vec<String>,
    settings: Settings,
    bench: Bench,
    learner: Box<dyn Learner>,
    budget: Budget,
    /// The steps that validation needs at worst.
    validation_need: u64,
    requested: VecDeque<Play>,
    /// For each batch under way, the purposes of its plays and the steps promised to them.
    under_way: VecDeque<(Vec<Purpose>, u64)>,
    stopped: Option<Stopped>,
    hypothesis: Option<Mdp>,
    validation: Option<Validation>,
    replay: Option<Replay>,
    recent_trials: VecDeque<bool>,
    shortest_win: Option<Trace>,
    faults: FaultMap,
    watchdog: Watchdog,
}

impl Search {
    /// A search on a target with these `inputs`, of which there must be at least one.
    pub fn new(property: &Property, inputs: &[String], settings: &Settings) -> Self {
        let bench = Bench::new(property, inputs.len(), settings);
        let traces = traces_for_precision(0.5, settings) as f64 * (1.0 + 2.0 * PILOT_SHARE);
        Self {
            property: property.clone(),
            inputs: inputs.to_vec(),
            settings: settings.clone(),
            validation_need: match property.threshold() {
                Some(_) => u64::MAX,
                None => (traces * f64::from(bench.max_length.max(1))) as u64,
            },
            bench,
            learner: methods::learner(settings),
            budget: Budget::default(),
            requested: VecDeque::new(),
            under_way: VecDeque::new(),
            stopped: None,
            hypothesis: None,
            validation: None,
            replay: None,
            recent_trials: VecDeque::new(),
            shortest_win: None,
            faults: FaultMap::default(),
            watchdog: Watchdog::default(),
        }
    }

    /// Gives `output` the next number. Each must be declared once, before a trace holds it.
    pub fn declare(&mut self, output: Output) {
        self.bench.objective.number(output);
    }

    /// The outputs, by their numbers. A [`crate::Player`] must start from the same.
    pub fn outputs(&self) -> impl Iterator<Item = &Output> {
        self.bench.objective.outputs().iter()
    }

    /// Takes in a trace of an earlier run, which costs nothing and counts only for learning.
    pub fn inherit(&mut self, trace: &Trace) -> Result<(), TooLarge> {
        self.watchdog.inherits = true;
        self.learn_from(trace, Purpose::Exploration).map(drop)
    }

    /// Takes in an attempt that this run made before it was interrupted.
    pub fn restore(&mut self, attempt: &Attempt) -> Result<(), TooLarge> {
        // The plays that led to the restored traces must not come again with the same seeds.
        self.bench.random.next_u64();
        self.take(attempt, Purpose::Exploration)
    }

    /// Takes up a validation where [`Batch::validation`] announced it. The attempts restored after it count.
    pub fn restore_validation(&mut self, strategy: &Strategy, traces: u64) -> Result<(), StrategyError> {
        let controller = strategy.import(&self.inputs, |output| Some(self.bench.objective.number(output)))?;
        let has_room = self.budget.spent < self.last_learning_step() && self.settings.stop_early;
        self.stopped = Some(if has_room { Stopped::Converged } else { Stopped::Budget });
        if self.replay.is_none() {
            self.hypothesis = Some(self.learner.conclude(&mut self.bench)?.hypothesis);
        }
        let (controller, first_step) = (controller.into(), self.budget.spent);
        self.validation =
            Some(Validation { controller, sample: Sample::new(traces), is_pilot: false, first_step });
        Ok(())
    }

    /// The next traces to play, unless it must wait for those under way. Learning happens in here.
    pub fn next_batch(&mut self, timing: Timing) -> Result<Option<Batch>, TooLarge> {
        self.budget.tell_time(timing.elapsed);
        self.bench.reset_cost = timing.reset_cost;
        if self.replay.is_some() {
            return Ok(self.replay_batch());
        }
        // With two batches under way, the devices play one while the engine learns from the other.
        if self.under_way.len() >= 2 && !timing.has_idle_devices {
            return Ok(None);
        }
        if self.stopped.is_none() {
            let plays = self.learning_plays()?;
            if !plays.is_empty() {
                return Ok(Some(self.issue(plays, None)));
            }
        }
        if self.validation.is_none() && self.stopped.is_some() && self.under_way.is_empty() {
            self.freeze()?;
        }
        Ok(self.validation_batch())
    }

    /// Takes the attempts of the oldest batch. Only an interrupted run may leave some out.
    pub fn record(&mut self, attempts: &[Attempt]) -> Result<(), TooLarge> {
        let (purposes, promised) = self.under_way.pop_front().unwrap_or_default();
        self.budget.promised -= promised;
        attempts.iter().zip(purposes).try_for_each(|(attempt, purpose)| self.take(attempt, purpose))
    }

    /// How far it has come.
    pub fn progress(&self) -> Progress {
        let glance = self.learner.glance();
        let wins = self.recent_trials.iter().filter(|&&is_won| is_won).count() as u64;
        let mut tally = Tally { wins, trials: self.recent_trials.len() as u64 };
        let mut steps_left = self.budget.total(&self.settings).saturating_sub(self.budget.spent);
        if let Some(Validation { sample, is_pilot: false, .. }) = &self.validation {
            tally = sample.tally;
            let length =
                (sample.steps + u64::from(self.bench.max_length)) as f64 / (sample.attempts() + 1) as f64;
            steps_left =
                steps_left.min((length * sample.planned.saturating_sub(sample.attempts()) as f64) as u64);
        }
        Progress {
            is_validating: self.validation.is_some(),
            model_states: glance.states,
            model_value: glance.value.map(|value| self.property.orient(value.clamp(0.0, 1.0))),
            estimate: (tally.trials > 0).then(|| self.property.orient(tally.rate())),
            interval: (tally.trials > 0).then(|| self.oriented(tally.interval(self.settings.confidence))),
            steps_left,
        }
    }

    fn oriented(&self, [low, high]: [f64; 2]) -> [f64; 2] {
        if self.property.seeks_maximum() { [low, high] } else { [1.0 - high, 1.0 - low] }
    }

    fn last_learning_step(&self) -> u64 {
        let total = self.budget.total(&self.settings);
        // By the clock, the short traces of validation pay more for their resets than those of learning.
        let resets = self.bench.reset_cost / f64::from(self.bench.max_length.max(1));
        let dearness = if total < self.settings.max_steps { 1.0 + resets } else { 1.0 };
        total - ((self.validation_need as f64 * dearness) as u64).min(validation_share(total))
    }

    fn batch_size(&self, wanted: usize) -> usize {
        let by_budget =
            self.budget.total(&self.settings) / BATCHES_PER_BUDGET / u64::from(self.bench.max_length.max(1));
        wanted.min(by_budget as usize).min(LARGEST_BATCH).max(TRACES_PER_DEVICE * self.settings.devices)
    }

    fn learning_plays(&mut self) -> Result<Vec<Play>, TooLarge> {
        let mut room = self.last_learning_step().saturating_sub(self.budget.spent + self.budget.promised);
        let is_waiting = !self.under_way.is_empty();
        if self.requested.is_empty() && room > 0 && (self.learner.works_ahead() || !is_waiting) {
            self.bench.last_step = self.bench.pool.steps() + self.budget.promised + room;
            let traces = self.batch_size((self.bench.pool.traces() as f64 * BATCH_SHARE) as usize);
            self.requested.extend(self.learner.request(&mut self.bench, traces)?);
            self.watchdog.note_states(self.bench.pool.steps(), self.learner.glance().states);
        }
        if self.bench.objective.outputs().len() > MAX_OUTPUTS {
            self.stopped = Some(Stopped::Budget);
        } else if self.settings.stop_early && self.learner.has_converged() {
            self.stopped = Some(Stopped::Converged);
        }
        let (mut plays, size) = (Vec::new(), self.batch_size(usize::MAX));
        while self.stopped.is_none() && plays.len() < size {
            let Some(play) = self.requested.pop_front_if(|play| cost(play) <= room) else { break };
            room -= cost(&play);
            plays.push(play);
        }
        if plays.is_empty() && !is_waiting {
            self.stopped.get_or_insert(Stopped::Budget);
            // Where not one whole trace fits, a part of one is better than nothing.
            let first = self.requested.pop_front().filter(|_| self.budget.spent == 0);
            plays.extend(first.map(|play| Play { max_length: room as u32, ..play }));
        }
        Ok(plays)
    }

    fn freeze(&mut self) -> Result<(), TooLarge> {
        let findings = self.learner.conclude(&mut self.bench)?;
        self.hypothesis = Some(findings.hypothesis);
        let (spent, max_length) = (self.budget.spent, self.bench.max_length);
        self.validation = Some(Validation::new(
            findings.controller,
            spent,
            self.validation_room(spent),
            max_length,
            &self.settings,
        ));
        self.budget.change_pace();
        Ok(())
    }

    /// The steps that are left for a validation which began at `first_step`.
    fn validation_room(&self, first_step: u64) -> u64 {
        let last_step =
            self.budget.total(&self.settings).min(first_step + validation_share(self.settings.max_steps));
        last_step.saturating_sub(self.budget.spent + self.budget.promised)
    }

    fn validation_batch(&mut self) -> Option<Batch> {
        let first_step = self.validation.as_ref()?.first_step;
        let (room, max_length) = (self.validation_room(first_step), self.bench.max_length);
        // Once the number is fixed, only the hard limits cut it short, and no guess at the pace.
        let last_step = self.settings.max_steps.min(first_step + validation_share(self.settings.max_steps));
        let affordable =
            last_step.saturating_sub(self.budget.spent + self.budget.promised) / u64::from(max_length.max(1));
        let size = self.batch_size(usize::MAX) as u64;
        let validation = self.validation.as_mut()?;
        let mut announcement = None;
        let is_out = validation.sample.issued >= validation.sample.planned || affordable == 0;
        if validation.is_pilot && is_out && self.under_way.is_empty() {
            let threshold = self.property.threshold().map(|threshold| self.property.orient(threshold));
            validation.plan(room, max_length, threshold, &self.settings);
            announcement = (!validation.is_pilot).then(|| {
                let strategy =
                    Strategy::export(&validation.controller, &self.inputs, self.bench.objective.outputs());
                (strategy, validation.sample.planned)
            });
        }
        let traces =
            validation.sample.planned.saturating_sub(validation.sample.issued).min(affordable).min(size);
        validation.sample.issued += traces;
        let plays = vec![
            Play::new(validation.controller.clone(), max_length, Purpose::Trial { round: 0 });
            traces as usize
        ];
        (traces > 0).then(|| self.issue(plays, announcement))
    }

    fn issue(&mut self, mut plays: Vec<Play>, validation: Option<(Strategy, u64)>) -> Batch {
        plays.iter_mut().for_each(|play| play.seed = self.bench.random.next_u64());
        let promised = plays.iter().map(cost).sum();
        self.budget.promised += promised;
        self.under_way.push_back((plays.iter().map(|play| play.purpose).collect(), promised));
        Batch { plays, validation }
    }

    fn take(&mut self, attempt: &Attempt, purpose: Purpose) -> Result<(), TooLarge> {
        let steps = attempt.steps().max(1);
        self.budget.spent += steps;
        self.watchdog.before_own_trace(&self.bench.pool);
        self.faults.add(attempt);
        let judgement = match attempt.faulty_input {
            None => Some(self.learn_from(&attempt.trace, purpose)?),
            Some(_) => None,
        };
        if let Some(validation) = &mut self.validation {
            validation.sample.add(&attempt.trace, steps, judgement);
        }
        Ok(())
    }

    fn learn_from(
        &mut self,
        trace: &Trace,
        purpose: Purpose,
    ) -> Result<crate::objective::Judgement, TooLarge> {
        let judgement = self.bench.objective.judge(trace, self.bench.max_length)?;
        // Outputs past the limit have lost propositions, so no strategy may rely on them.
        if trace.events().all(|(_, output)| (output as usize) < MAX_OUTPUTS) {
            self.bench.pool.add(trace);
            self.watchdog.add(trace, &self.bench.pool);
            if self.validation.is_none() {
                self.learner.observe(&mut self.bench, trace, judgement, purpose);
            }
        }
        if matches!(purpose, Purpose::Trial { .. }) {
            self.recent_trials.push_back(judgement.is_won);
            self.recent_trials.drain(..self.recent_trials.len().saturating_sub(RECENT_TRIALS));
        }
        if judgement.is_won
            && self.shortest_win.as_ref().is_none_or(|known| judgement.length < known.steps.len())
        {
            self.shortest_win =
                Some(Trace { start: trace.start, steps: trace.steps[..judgement.length].to_vec() });
        }
        Ok(judgement)
    }
}

/// The most that a play can take of the budget.
fn cost(play: &Play) -> u64 {
    play.max_length.max(1).into()
}
