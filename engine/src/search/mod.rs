//! The search as a state machine, and what all methods share. `algorithm.rs` shows how the parts fit.

mod algorithm;
mod budget;
mod comparison;
mod conclusion;
mod evidence;
mod follow_ups;
mod judge;
mod learning;
mod listening;
mod measurement;
mod progress;
mod property_task;
mod recheck;
mod review;
mod sample_size;
mod validation;
mod values;

use std::collections::VecDeque;

use rand::{Rng, SeedableRng};

use self::budget::{Budget, Cost};
pub use self::budget::{Limit, Timing};
pub use self::comparison::{Baseline, Change};
pub use self::conclusion::Conclusion;
use self::evidence::Evidence;
pub use self::evidence::Incident;
pub use self::judge::{Obstacle, ObstacleKind, Verdict};
use self::listening::Listening;
pub use self::measurement::Announcement;
use self::measurement::Design;
pub use self::progress::Progress;
pub use self::property_task::Stopped;
use self::property_task::{Phase, PropertyTask};
use self::sample_size::traces_for_precision;
use crate::coverage::Goal;
use crate::methods::LastMerge;
use crate::policy::{Play, Purpose};
use crate::settings::Settings;
use crate::trace::{Attempt, PlayedTrace, Trace};
use crate::values::ValueSearch;
use crate::{Output, Player, Property, Random, Strategy, StrategyError, TooLarge};

/// The most properties that one search can have.
pub const MAX_PROPERTIES: usize = u64::BITS as usize;

/// Traces to play. Their attempts go back to [`Search::record`] together, in this order.
#[non_exhaustive]
pub struct Batch {
    /// One for each trace.
    pub plays: Vec<Play>,
    /// On the first batch of the validation: the frozen strategy, and how many traces will measure it.
    /// `announcements` says the same for every measurement of every property.
    pub validation: Option<(Strategy, u64)>,
    /// The measurements that begin with this batch, for [`Search::restore_measurement`].
    pub announcements: Vec<Announcement>,
}

/// A batch whose attempts have not come back yet.
struct UnderWay {
    /// The index of the property that asked for the batch.
    task: usize,
    purposes: Vec<Purpose>,
    cost: Cost,
}

/// A search for the best strategy, as a state machine: it hands out batches, and takes their traces back.
///
/// Call [`Search::next_batch`] until it gives nothing, then [`Search::record`] the oldest batch, and so on.
/// It is over when there is no batch to record. The same seed and answers then give the same result.
pub struct Search {
    /// The names of the alphabet's inputs.
    inputs: Vec<String>,
    values: ValueSearch,
    /// How many plain steps each input takes as long as.
    input_costs: Vec<f64>,
    settings: Settings,
    /// The work on each property.
    tasks: Vec<PropertyTask>,
    evidence: Evidence,
    last_merge: Option<LastMerge>,
    random: Random,
    budget: Budget,
    under_way: VecDeque<UnderWay>,
    /// The announcements that the next batch will carry.
    announcements: Vec<Announcement>,
    /// How many measurements have been announced in all.
    announced: usize,
    is_replay: bool,
    listening: Listening,
    recheck: Option<crate::recheck::Recheck>,
    /// The traces that the precision needs at the least favourable rate.
    most_traces_for_precision: u64,
}

impl Search {
    /// A search on a target with these `inputs`, of which there must be at least one.
    pub fn new(property: &Property, inputs: &[String], settings: &Settings) -> Self {
        Self::for_properties(std::slice::from_ref(property), inputs, settings)
    }

    /// A search in which from 1 to [`MAX_PROPERTIES`] properties share the traces and the budget.
    pub fn for_properties(properties: &[Property], inputs: &[String], settings: &Settings) -> Self {
        assert!((1..=MAX_PROPERTIES).contains(&properties.len()), "too few or too many properties");
        let fixed_confidence = measurement::fixed_confidence(1.0 - settings.confidence);
        Self {
            inputs: inputs.to_vec(),
            values: ValueSearch::new(inputs, settings, &Goal::new(&properties[0], settings)),
            input_costs: vec![1.0; inputs.len()],
            settings: settings.clone(),
            tasks: properties
                .iter()
                .map(|property| PropertyTask::new(&property.with_inputs(inputs), settings))
                .collect(),
            evidence: Evidence::new(),
            last_merge: (properties.len() > 1).then(LastMerge::default),
            // Simulated targets draw from the plain seed, and must not share their numbers with the search.
            random: Random::seed_from_u64(!settings.seed),
            budget: Budget::new(settings),
            under_way: VecDeque::new(),
            announcements: Vec::new(),
            announced: 0,
            is_replay: false,
            listening: Listening::default(),
            recheck: None,
            most_traces_for_precision: traces_for_precision(0.5, settings.precision, fixed_confidence),
        }
    }

    /// A search that learns nothing, and spends its whole budget on measuring `strategy` if need be.
    pub fn replay(
        property: &Property,
        inputs: &[String],
        settings: &Settings,
        strategy: &Strategy,
        baseline: Option<Baseline>,
    ) -> Result<Self, StrategyError> {
        Self::replay_each(&[(property, strategy, baseline)], inputs, settings)
    }

    /// Like [`Search::replay`] for several properties, each with its strategy. Those with equal strategies
    /// share their traces.
    pub fn replay_each(
        replays: &[(&Property, &Strategy, Option<Baseline>)],
        inputs: &[String],
        settings: &Settings,
    ) -> Result<Self, StrategyError> {
        let properties: Vec<Property> = replays.iter().map(|&(property, ..)| property.clone()).collect();
        let mut search = Self::for_properties(&properties, inputs, settings);
        search.is_replay = true;
        for (index, &(_, strategy, baseline)) in replays.iter().enumerate() {
            let controller = search.import(strategy)?;
            search.tasks[index].replay(controller, baseline);
        }
        Ok(search)
    }

    /// Gives `output` the next number. Each must be declared once, before a trace holds it.
    pub fn declare(&mut self, output: Output) {
        self.number(&output);
    }

    /// The outputs, by their numbers. A [`Player`] must start from the same.
    pub fn outputs(&self) -> impl Iterator<Item = &Output> {
        self.tasks[0].objective.outputs().iter()
    }

    /// A player for this search's properties, which starts from the outputs so far.
    pub fn player(&self) -> Player {
        Player::for_properties(self.tasks.iter().map(|task| &task.property), self.outputs())
    }

    /// Takes in a trace of an earlier run, which costs nothing and counts only for learning.
    pub fn inherit(&mut self, trace: &Trace) -> Result<(), TooLarge> {
        self.inherit_played(&Attempt { trace: trace.clone(), faulty_input: None }.into())
    }

    /// Like [`Search::inherit`], for a trace with values. It must have met no fault.
    pub fn inherit_played(&mut self, played: &PlayedTrace) -> Result<(), TooLarge> {
        let sighting = self.values.take(played, false);
        self.evidence.inherit(&sighting);
        self.tasks.iter_mut().try_for_each(|task| task.inherit(&sighting))
    }

    /// Takes in an attempt that this run made before it was interrupted.
    pub fn restore(&mut self, attempt: &Attempt) -> Result<(), TooLarge> {
        self.restore_played(&attempt.clone().into())
    }

    /// Like [`Search::restore`], for a trace that tells how it ended.
    pub fn restore_played(&mut self, played: &PlayedTrace) -> Result<(), TooLarge> {
        // The plays that led to the restored traces must not come again with the same seeds.
        self.random.next_u64();
        self.take(played, None)
    }

    /// Takes up a validation where [`Batch::validation`] announced it. The attempts restored after it count.
    pub fn restore_validation(&mut self, strategy: &Strategy, traces: u64) -> Result<(), StrategyError> {
        self.restore_measurement(&Announcement::of_validation(strategy.clone(), traces))
    }

    /// Takes up a measurement where [`Batch::announcements`] had it. The attempts restored after it count.
    pub fn restore_measurement(&mut self, announcement: &Announcement) -> Result<(), StrategyError> {
        if announcement.property >= self.tasks.len() {
            return Err(StrategyError("a measurement is of a property that the run does not have".into()));
        }
        let controller = self.import(&announcement.strategy)?;
        Ok(self.resume_measurement(announcement, controller)?)
    }

    /// Takes up a search that had ended for lack of budget, at that point among its restored attempts.
    pub fn restore_raised_budget(&mut self) {
        self.tasks.iter_mut().for_each(|task| task.reopen(self.is_replay));
    }

    /// The next traces to play, unless it must wait for those under way. Learning happens in here.
    pub fn next_batch(&mut self, timing: Timing) -> Result<Option<Batch>, TooLarge> {
        self.budget.set_timing(timing);
        self.budget.for_listening = self.listening_reserve();
        self.evidence.end_inheriting();
        // With two batches under way, the devices play one while the engine learns from the other.
        if self.under_way.len() >= 2 && !timing.has_idle_devices {
            return Ok(None);
        }
        self.advance_with_recheck()
    }

    /// Takes the attempts of the oldest batch. Only an interrupted run may leave some out.
    pub fn record(&mut self, attempts: &[Attempt]) -> Result<(), TooLarge> {
        self.record_played(&Vec::from_iter(attempts.iter().cloned().map(PlayedTrace::from)))
    }

    /// Like [`Search::record`], for traces that tell how they ended, and bring their new outputs. A departure
    /// among them needs no [`Search::note`].
    pub fn record_played(&mut self, attempts: &[PlayedTrace]) -> Result<(), TooLarge> {
        let Some(UnderWay { task, purposes, cost }) = self.under_way.pop_front() else { return Ok(()) };
        self.budget.reserved = self.budget.reserved - cost;
        let mut played = attempts.iter().zip(purposes);
        played.try_for_each(|(attempt, purpose)| self.take(attempt, Some((task, purpose))))
    }

    /// Says how many plain steps each input takes as long as, which is at least 1. Round the costs coarsely,
    /// or the clock's noise keeps a seed from repeating its run.
    pub fn set_input_costs(&mut self, costs: &[f64]) {
        let cost = |input: usize| costs.get(input).unwrap_or(&self.input_costs[input]).max(1.0);
        let costs = self.values.alphabet.origins().map(cost).collect();
        // From now on the traces hold another mix of slow and quick inputs.
        if std::mem::replace(&mut self.input_costs, costs) != self.input_costs {
            self.budget.restart_pace();
        }
    }

    /// Takes note of something that the traces do not show, and that may stand against a pass.
    pub fn note(&mut self, incident: &Incident) {
        self.evidence.note(incident);
    }

    /// The number of `output`, which is the same for all properties. A new output gets the next one.
    fn number(&mut self, output: &Output) -> u32 {
        self.tasks.iter_mut().fold(0, |_, task| task.objective.number(output.clone()))
    }

    fn import(&mut self, strategy: &Strategy) -> Result<crate::controller::Controller, StrategyError> {
        self.values.adopt(strategy)?;
        self.follow_alphabet()?;
        let alphabet = self.values.alphabet.clone();
        alphabet.import(strategy, |plain, inputs| plain.import(inputs, |output| Some(self.number(&output))))
    }

    /// The property to work on: one whose failure is yet to be measured, or else the first of those in the earliest
    /// phase. In a replay, the one with the fewest traces.
    fn next_task(&self) -> Option<usize> {
        (0..self.tasks.len()).min_by_key(|&index| {
            let task = &self.tasks[index];
            (!self.has_unmeasured_failure(index), task.phase, task.replayed().map(|it| it.attempts()))
        })
    }

    /// Whether a trace has broken this plain gate, and all that is left to do for it is to measure that failure.
    fn has_unmeasured_failure(&self, index: usize) -> bool {
        let task = &self.tasks[index];
        let is_open = task.phase != Phase::Done || task.is_judged_before(self.budget.spent.steps);
        self.settings.stop_early && !self.is_replay && task.has_failed() && task.reported.is_none() && is_open
    }

    /// Whether `fail_fast` ends the search: a gate has failed, and no failure is left to measure.
    fn has_failed_fast(&self) -> bool {
        self.settings.fail_fast
            && self.settings.stop_early
            && self.tasks.iter().any(|task| task.phase == Phase::Done && task.has_failed())
            && !(0..self.tasks.len()).any(|index| self.has_unmeasured_failure(index))
    }

    /// Seeds `plays`, reserves their cost, and makes them a batch for the property with the index `task`.
    fn issue(&mut self, task: usize, mut plays: Vec<Play>) -> Batch {
        let longest = self.tasks.iter().map(|task| task.goal.longest_trace).max().unwrap_or_default();
        for play in &mut plays {
            (play.seed, play.max_length) = (self.random.next_u64(), play.max_length.min(longest));
            play.alphabet = self.values.for_play();
        }
        let cost =
            plays.iter().fold(Cost::default(), |sum, play| sum + Cost::of_trace(play.max_length.into()));
        self.budget.reserved = self.budget.reserved + cost;
        let purposes = plays.iter().map(|play| play.purpose).collect();
        self.under_way.push_back(UnderWay { task, purposes, cost });
        let announcements = std::mem::take(&mut self.announcements);
        let validation = announcements.iter().find_map(|announcement| match announcement.plan.design {
            Design::Fixed | Design::Replay if announcement.property == 0 => {
                Some((announcement.strategy.clone(), announcement.plan.traces))
            }
            _ => None,
        });
        Batch { plays, validation, announcements }
    }

    /// Takes in an attempt. `origin` has the index of the property that asked for it and the purpose, which
    /// are not known for a restored attempt.
    fn take(&mut self, played: &PlayedTrace, origin: Option<(usize, Purpose)>) -> Result<(), TooLarge> {
        let attempt = &played.attempt;
        played.new_outputs.iter().for_each(|output| self.declare(output.clone()));
        self.budget.spent = self.budget.spent + Cost::of_trace(attempt.steps());
        if self.tasks.iter().any(PropertyTask::is_validating) {
            self.budget.validation_steps += attempt.steps().max(1);
        }
        let sighting = self.values.take(played, true);
        for (index, task) in self.tasks.iter_mut().enumerate() {
            let purpose =
                origin.map(|(asker, purpose)| if asker == index { purpose } else { Purpose::Exploration });
            task.take(&sighting, purpose, &self.settings)?;
        }
        self.evidence.add(&sighting);
        self.recheck.iter_mut().for_each(|it| it.take(&sighting, self.tasks[0].objective.outputs()));
        Ok(())
    }
}
