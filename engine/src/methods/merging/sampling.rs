//! What to play next: a mix of queries, trials, replays, tours, and plans that aim at the objective.

use std::sync::Arc;

use rand::RngExt;

use super::planning::Planner;
use super::replays::Replays;
use super::rounds::Round;
use super::shortening::Shortening;
use super::skeleton::Queries;
use crate::coverage::{Counts, Cycle, Repetition, Tour};
use crate::methods::learner::{Candidate, Context};
use crate::planner::{PlanPolicy, Routes, Tracker};
use crate::policy::{Play, Policy, Purpose};
use crate::{Random, TooLarge};

/// The chance that a trace is a query, if one is waiting and the goal is not coverage.
const QUERY_SHARE: f64 = 0.5;
/// The chance that a trace which is not a query is a trial of the present strategy.
const TRIAL_SHARE: f64 = 0.12;
/// The chance that a trace which is neither a query nor a trial replays a success.
const REPLAY_SHARE: f64 = 0.2;
/// The chance that a trace which is no query, trial or replay is a tour. The rest follow an optimistic plan.
const TOUR_SHARE: f64 = 0.3;
/// Takes the place of [`TRIAL_SHARE`] when learning is about to end, as there is little time left to refute a
/// strategy.
const CLOSING_TRIAL_SHARE: f64 = 0.4;
/// Learning is about to end when its budget has fewer steps left than this.
const CLOSING_STEPS: u64 = 1_500;
/// Takes the place of [`REPLAY_SHARE`] while trials keep refuting the hypotheses, because replays that
/// narrowly fail rule out false shortcuts. It is also the share of the traces that shorten a success from
/// beyond the horizon.
const REPLAY_SHARE_WHEN_REFUTED: f64 = 0.6;
/// While urgent cycles are due, each step of a tour or a query earns this many steps for repeating cycles.
const URGENT_REPETITION_SHARE: f64 = 0.5;
/// While only other cycles are due, each step of a tour or a query earns this many steps for repeating them.
const OTHER_REPETITION_SHARE: f64 = 0.1;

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
/// The most steps of a tour. A long one spares the routes from reset, and may raise a hidden counter where no
/// short one would.
const LONGEST_TOUR: f64 = 128.0;

/// The systematic exploration of one hypothesis.
pub(super) struct Exploration {
    pub(super) counts: Counts,
    tracker: Arc<Tracker>,
    routes: Routes,
    tour: Arc<Tour>,
    /// The cycles to repeat first, as they have a step that nothing has repeated yet.
    urgent_cycles: Vec<Cycle>,
    other_cycles: Vec<Cycle>,
    /// How many steps are due to be spent on repeating cycles. It is negative when they have had more than
    /// their share.
    repetition_steps_due: f64,
}

impl Exploration {
    /// Counts the coverage on the hypothesis of `tracker`. `last` is the exploration of the round before.
    pub(super) fn new(
        tracker: Arc<Tracker>,
        last: Option<&Self>,
        context: &mut Context<'_>,
    ) -> Result<Self, TooLarge> {
        // A run that goes on beyond its goal tries longer sequences.
        let covered = last.map_or(0, |last| last.counts.coverage().sequence_length);
        let least_length = (covered + 1).min(context.max_length);
        let counts = Counts::new(&tracker, &*context.monitor()?, context.coverage_input, least_length);
        let [urgent_cycles, other_cycles] = counts.cycles.due_by_urgency(&tracker, context.random);
        Ok(Self {
            routes: Routes::new(&tracker.mdp),
            tour: Arc::new(Tour::new(tracker.clone(), &counts, context.reset_cost)),
            repetition_steps_due: last.map_or(0.0, |last| last.repetition_steps_due),
            counts,
            tracker,
            urgent_cycles,
            other_cycles,
        })
    }

    /// Records that a tour, a repetition or a query took these `steps`, which earns the repetitions their
    /// share.
    pub(super) fn count_steps(&mut self, steps: usize) {
        let share = match (self.urgent_cycles.is_empty(), self.other_cycles.is_empty()) {
            (false, _) => URGENT_REPETITION_SHARE,
            (_, false) => OTHER_REPETITION_SHARE,
            _ => 0.0,
        };
        self.repetition_steps_due =
            (self.repetition_steps_due + share * steps as f64).min(10.0 * LONGEST_TOUR);
    }

    fn is_urgent_repetition_due(&self) -> bool {
        self.repetition_steps_due > 0.0 && !self.urgent_cycles.is_empty()
    }

    /// A repetition of a cycle if one is due and it `may_repeat`, and else a tour of up to `length` steps.
    fn play(&mut self, length: u32, may_repeat: bool, random: &mut Random) -> Play {
        let explore = |policy: Arc<dyn Policy>, length| Play {
            ignores_decision_from: 0,
            ..Play::new(policy, length, Purpose::Tour)
        };
        let is_due = may_repeat && (self.repetition_steps_due > 0.0 || self.counts.has_only_cycles_left());
        let cycle = is_due.then(|| self.urgent_cycles.pop().or_else(|| self.other_cycles.pop()));
        let Some(cycle) = cycle.flatten() else { return explore(self.tour.clone(), length) };
        let repetition = Repetition::new(
            self.tracker.clone(),
            self.routes.to(cycle.state()),
            cycle,
            &self.counts.cycles,
            random,
        );
        let length = repetition.length();
        self.repetition_steps_due = (self.repetition_steps_due - f64::from(length)).max(-10.0 * LONGEST_TOUR);
        // It may take twice its length, because chance or lost replies can make the route longer.
        explore(Arc::new(repetition), 2 * length)
    }
}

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
    goal: SamplingGoal,
    /// Whether learning is about to end.
    is_closing: bool,
    horizon: u32,
    /// The length at which traces other than trials aim. It is less than the horizon early in a run.
    usual_length: u32,
    /// How many steps a reset takes as long as.
    reset_cost: u32,
    longest_tour: f64,
    /// The batch's optimistic policy, which is planned when it is first needed.
    optimistic: Option<PlanPolicy>,
}

impl<'a> Sampler<'a> {
    /// A sampler on the hypothesis of `round`. If a `leader` is given, the search is about to end, and the
    /// trials play that strategy in place of the round's own.
    pub(super) fn new(
        round: &'a Round,
        goal: SamplingGoal,
        leader: Option<Candidate>,
        context: &mut Context<'_>,
    ) -> Result<Self, TooLarge> {
        /// A trace takes at most this share of the steps so far, because a hypothesis from few steps soon
        /// loses track of the state.
        const LONGEST_TRACE_SHARE: f64 = 0.05;
        let by_steps = context.pool.steps() as f64 * LONGEST_TRACE_SHARE;
        Ok(Self {
            planner: Planner::new(&round.hypothesis, context)?,
            goal,
            is_closing: leader.is_some() || context.pool.steps() + CLOSING_STEPS > context.last_step,
            on_trial: leader.unwrap_or_else(|| round.candidate()),
            horizon: context.max_length,
            usual_length: context.max_length.min(EARLY_TRACE_LENGTH.max(by_steps as u32)),
            reset_cost: context.reset_cost.min(LONGEST_OVERRUN).min(context.steps_between_faults / 2.0)
                as u32,
            longest_tour: LONGEST_TOUR.min(by_steps).min(context.steps_between_faults / 2.0),
            optimistic: None,
        })
    }

    /// A play for a success that came after the horizon, if there is one: its inputs unchanged, or by chance
    /// a shorter form.
    pub(super) fn shorten(
        &mut self,
        exploration: &Exploration,
        shortening: &mut Shortening,
        random: &mut Random,
    ) -> Option<Play> {
        if let Some(inputs) = shortening.next_to_resend() {
            let length = inputs.len() as u32;
            let policy = Arc::new(self.optimistic(random).with_first_inputs(inputs));
            return Some(Play { ignores_decision_from: 0, ..Play::new(policy, length, Purpose::Replay) });
        }
        if !shortening.is_under_way() || !random.random_bool(REPLAY_SHARE_WHEN_REFUTED) {
            return None;
        }
        let mut inputs = shortening.next(&exploration.tracker, &exploration.routes, random)?;
        // The last input may succeed only now and then, so it is repeated to the end of the trace.
        let length = self.usual_length.max(inputs.len() as u32 + OVERRUN);
        inputs.resize(length as usize, *inputs.last()?);
        let policy = self.optimistic(random).with_first_inputs(inputs);
        Some(self.play_of(policy, length, Purpose::Replay))
    }

    /// Draws the next play: a query, a trial, a replay, a tour, or else an optimistic plan.
    pub(super) fn play(
        &mut self,
        exploration: &mut Exploration,
        replays: &Replays,
        queries: &mut Queries,
        random: &mut Random,
    ) -> Play {
        let (usual, is_covering) = (self.usual_length + OVERRUN, self.goal == SamplingGoal::Cover);
        // Queries come first when covering, except after urgent cycles: a large target has queries for a long
        // time, and the search for a leak must not wait for them all.
        let query = (if is_covering {
            !exploration.is_urgent_repetition_due()
        } else {
            random.random_bool(QUERY_SHARE)
        })
        .then(|| queries.play(&exploration.tracker, exploration.tour.clone(), OVERRUN + self.reset_cost));
        if let Some(query) = query.flatten() {
            return query;
        }
        if self.on_trial.value > 0.0
            && random.random_bool(if self.is_closing { CLOSING_TRIAL_SHARE } else { TRIAL_SHARE })
        {
            return Play::new(
                self.on_trial.controller.clone(),
                self.horizon,
                Purpose::Trial { round: self.on_trial.round },
            );
        }
        let replay_share = match self.goal {
            SamplingGoal::Correct => REPLAY_SHARE_WHEN_REFUTED,
            SamplingGoal::Improve => REPLAY_SHARE,
            SamplingGoal::Cover => 0.0,
        };
        let (tracker, routes) = (&exploration.tracker, &exploration.routes);
        let replay = random
            .random_bool(replay_share)
            .then(|| replays.next(tracker, routes, self.usual_length, random));
        if let Some(mut sequence) = replay.flatten() {
            let length = usual.max(sequence.len() as u32 + OVERRUN);
            sequence.resize_with(length as usize, || random.random_range(tracker.mdp.inputs()));
            let policy = self.optimistic(random).with_first_inputs(sequence);
            return self.play_of(policy, length, Purpose::Replay);
        }
        if is_covering || random.random_bool(TOUR_SHARE) {
            // Some failures need a fresh start, so lengths are drawn evenly on a log scale.
            let stretch = if is_covering {
                (self.longest_tour / f64::from(usual)).max(1.0).powf(random.random())
            } else {
                1.0
            };
            return exploration.play(
                (f64::from(usual) * stretch) as u32 + self.reset_cost,
                is_covering,
                random,
            );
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
            Purpose::Replay if length == self.usual_length + OVERRUN => u32::MAX,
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
