//! What to play next: a mix of queries, stages, trials, variations, tours, and plans that aim at the objective.

use std::sync::Arc;

use rand::RngExt;

use super::ROUND_GROWTH;
use super::planning::Planner;
use super::rounds::Round;
use super::skeleton::Queries;
use crate::corpus::{FRESH_TRIES, Failure};
use crate::coverage::Tour;
use crate::methods::learner::{Candidate, Context};
use crate::planner::{Map, PlanPolicy};
use crate::policy::{Play, Purpose};
use crate::stages::{Room, Scheduler};
use crate::{Random, TooLarge};

/// The chance that a trace is a trial of the present strategy.
const TRIAL_SHARE: f64 = 0.12;
/// Any other is in turn a variation or a tour, each with this chance. The rest follow an optimistic plan.
const SHARE: f64 = 0.2;
/// The chance for what is urgent: a waiting query, a trial when learning is about to end, and a variation while
/// trials keep refuting the hypotheses, as one that narrowly fails rules out a false shortcut.
const URGENT_SHARE: f64 = 0.5;

/// The lower end of the range from which each batch draws its optimism, evenly on a log scale.
const LEAST_OPTIMISM: f64 = 0.065;
/// The upper end of the range from which each batch draws its optimism.
const GREATEST_OPTIMISM: f64 = 2.0;
/// The share of random inputs in a trace that follows an optimistic plan.
const OPTIMISTIC_RANDOM_SHARE: f64 = 0.07;
/// A trace of an optimistic plan may be given up once the plan's value falls below this share of its value at
/// reset.
const GIVE_UP_VALUE_SHARE: f64 = 0.1;
/// Early traces are kept short, but may always have this many steps if the horizon allows.
pub(super) const EARLY_TRACE_LENGTH: u32 = 30;
/// Exploring traces go this many steps past the horizon, so that the states there can be told apart.
const OVERRUN: u32 = 2;
/// Where resets are slow, a trace goes on for as long as a reset takes, but for at most this many steps.
const LONGEST_OVERRUN: f64 = 1_000.0;

/// What the plays of a batch are for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SamplingGoal {
    /// To rule out failures, as no way to succeed is known, or none that matters.
    Cover,
    /// To find the best strategy.
    Improve,
    /// To correct the hypotheses, as trials keep refuting them.
    Correct,
}

/// Gives the plays of one batch.
pub(super) struct Sampler<'a> {
    /// The strategy that trials play.
    on_trial: Candidate,
    planner: Planner<'a>,
    map: &'a Map,
    tour: &'a Arc<Tour>,
    /// The successes to vary.
    parents: Vec<&'a Failure>,
    goal: SamplingGoal,
    /// Whether learning is about to end.
    is_closing: bool,
    horizon: u32,
    /// The length at which traces other than trials aim. It is less than the horizon early in a run.
    usual_length: u32,
    /// How many steps a reset takes as long as.
    reset_cost: u32,
    room: Room,
    /// The stages go first while they have had fewer steps than this.
    steps_for_stages: u64,
    /// The batch's optimistic policy, which is planned when it is first needed.
    optimistic: Option<PlanPolicy>,
}

impl<'a> Sampler<'a> {
    /// A sampler on the hypothesis of `round`. If a `leader` is given, the search is about to end, and the
    /// trials play that strategy in place of the round's own.
    pub(super) fn new<'b: 'a>(
        round: &'a Round,
        map: &'a Map,
        tour: &'a Arc<Tour>,
        goal: SamplingGoal,
        leader: Option<Candidate>,
        context: &mut Context<'b>,
    ) -> Result<Self, TooLarge> {
        // A hypothesis from few steps soon loses track of the state, so no trace outlasts a round.
        let steps = context.pool.steps();
        let usual_length =
            context.max_length.min(EARLY_TRACE_LENGTH.max((steps as f64 * ROUND_GROWTH) as u32));
        let reset_cost =
            context.reset_cost.min(LONGEST_OVERRUN).min(context.steps_between_faults / 2.0) as u32;
        let usual = usual_length + OVERRUN + reset_cost;
        // A failure beyond the horizon must be shrunk before a pass, which takes many times its steps.
        let affordable = context.last_step / if context.threshold > Some(0.0) { 2 * FRESH_TRIES } else { 1 };
        let longest =
            usual.max((steps / 2).min(affordable).min((context.steps_between_faults * 2.0) as u64) as u32);
        let has_to_cover = context.threshold.is_some() || goal == SamplingGoal::Cover;
        Ok(Self {
            planner: Planner::new(&round.hypothesis, context)?,
            map,
            tour,
            parents: context.corpus.parents(),
            goal,
            is_closing: leader.is_some() || steps as f64 * (1.0 + ROUND_GROWTH) > context.last_step as f64,
            on_trial: leader.unwrap_or_else(|| round.candidate()),
            horizon: context.max_length,
            usual_length,
            reset_cost,
            room: Room {
                usual,
                longest: longest.min(context.goal.longest_trace),
                is_tight: 3 * steps > context.last_step,
            },
            // A large target has queries for a long time, and a gate's strategy can be improved for ever. The
            // search for other failures must not wait for either.
            steps_for_stages: if has_to_cover { steps / 2 } else { 0 },
            optimistic: None,
        })
    }

    /// Draws the next play: a query, a trial, a variation, a stage's, a tour, or else an optimistic plan.
    pub(super) fn play(
        &mut self,
        stages: &mut Scheduler,
        queries: &mut Queries,
        random: &mut Random,
    ) -> Play {
        let (usual, is_covering) = (self.usual_length + OVERRUN, self.goal == SamplingGoal::Cover);
        if let Some(play) =
            (stages.steps() < self.steps_for_stages).then(|| stages.next(self.room, random)).flatten()
        {
            return play;
        }
        let query = (is_covering || random.random_bool(URGENT_SHARE))
            .then(|| queries.play(&self.map.tracker, self.tour.clone(), OVERRUN + self.reset_cost));
        if let Some(query) = query.flatten() {
            return query;
        }
        if self.on_trial.value > 0.0
            && random.random_bool(if self.is_closing { URGENT_SHARE } else { TRIAL_SHARE })
        {
            let Candidate { controller, round, .. } = self.on_trial.clone();
            return Play::new(controller, self.horizon, Purpose::Trial { round });
        }
        if let Some(play) = is_covering.then(|| stages.next(self.room, random)).flatten() {
            return play;
        }
        let share = if self.goal == SamplingGoal::Correct { URGENT_SHARE } else { SHARE };
        // The better of two random successes.
        let place = (0..2).map(|_| random.random_range(0..self.parents.len().max(1))).min();
        let parent = place.and_then(|place| self.parents.get(place)).filter(|_| random.random_bool(share));
        if let Some(mut sequence) = parent.and_then(|it| it.varied(self.map, self.usual_length, random)) {
            let length = usual.max(sequence.len() as u32 + OVERRUN);
            sequence.resize_with(length as usize, || random.random_range(self.map.tracker.mdp.inputs()));
            let policy = self.optimistic(random).with_first_inputs(sequence);
            return self.play_of(policy, length, Purpose::Variation);
        }
        if is_covering || random.random_bool(SHARE) {
            return Play::exploring(self.tour.clone(), self.room.usual);
        }
        let policy = self.optimistic(random);
        self.play_of(policy, usual, Purpose::Exploration)
    }

    /// Makes a play of `policy`. Where resets are slow, the trace is longer, and its plan starts over after
    /// each decision.
    fn play_of(&self, mut policy: PlanPolicy, length: u32, purpose: Purpose) -> Play {
        policy.starts_over = self.reset_cost > OVERRUN;
        let length =
            if policy.starts_over { length.max(self.usual_length + self.reset_cost) } else { length };
        let ignores_decision_from = match purpose {
            _ if policy.starts_over => 0,
            Purpose::Variation if length == self.usual_length + OVERRUN => u32::MAX,
            _ => self.usual_length,
        };
        Play { ignores_decision_from, ..Play::new(Arc::new(policy), length, purpose) }
    }

    /// The batch's optimistic policy.
    fn optimistic(&mut self, random: &mut Random) -> PlanPolicy {
        let planner = &self.planner;
        let plan = || {
            let optimism = random.random_range(LEAST_OPTIMISM.ln()..GREATEST_OPTIMISM.ln()).exp();
            let plan = planner.optimistic(optimism, random);
            let least_value = GIVE_UP_VALUE_SHARE * plan.start_value(&planner.tracker.mdp);
            let mut policy = PlanPolicy::new(planner.tracker.clone(), plan, OPTIMISTIC_RANDOM_SHARE);
            policy.least_value = least_value;
            policy
        };
        self.optimistic.get_or_insert_with(plan).clone()
    }
}
