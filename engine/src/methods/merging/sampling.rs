//! What to play next: a mix of tours, of replays, and of plans that aim at the objective.

use std::sync::Arc;

use rand::RngExt;

use super::planning::Planner;
use super::replays::Replays;
use super::rounds::Round;
use super::shortening::Shortening;
use super::skeleton::Queries;
use crate::coverage::{Counts, Cycle, Repetition, Tour};
use crate::methods::{Candidate, Context};
use crate::planner::{Following, Guide, Routes};
use crate::policy::{Play, Policy, Purpose};
use crate::{Random, TooLarge};

/// Once a way to succeed is known, each of these is a share of the traces that the ones above have left.
/// The rest follow an optimistic plan.
const QUERIES: f64 = 0.5;
const TRIALS: f64 = 0.12;
const SUCCESSES: f64 = 0.2;
const TOURS: f64 = 0.3;
/// So many trials in the last steps of the budget, whose strategies have little time to be refuted.
const CLOSING_TRIALS: f64 = 0.4;
const CLOSING_STEPS: u64 = 1_500;
/// The share of replayed successes while the hypotheses keep failing, as near misses rule out shortcuts. It
/// is also the share of the traces that shorten a success from beyond the horizon.
const SUCCESSES_WHEN_REFUTED: f64 = 0.6;
/// The share of the exploring steps that repeat cycles, while urgent ones are due and after that.
const URGENT_REPETITIONS: f64 = 0.5;
const OTHER_REPETITIONS: f64 = 0.1;

/// Each batch draws its boldness between these, evenly on a log scale.
const LEAST_BOLDNESS: f64 = 0.065;
const GREATEST_BOLDNESS: f64 = 2.0;
/// An optimistic plan's share of random inputs, and the share of its value at reset at which it gives up.
const OPTIMISTIC_NOISE: f64 = 0.07;
const OPTIMISTIC_HOPE: f64 = 0.1;
/// However few steps there have been, a trace may have so many.
pub(super) const SHORTEST_REACH: u32 = 30;
/// Exploring traces go so far past the horizon, so that the states there have a future.
const OVERRUN: u32 = 2;
/// Where resets are dear they go on for as long as a reset takes, but no more than this.
const LONGEST_OVERRUN: f64 = 1_000.0;
/// A long tour spares the ways back from reset, and may raise a hidden counter where no short one would.
const LONGEST_TOUR: f64 = 128.0;

/// The systematic exploration of one hypothesis.
pub(super) struct Exploration {
    pub(super) counts: Counts,
    guide: Arc<Guide>,
    routes: Routes,
    tour: Arc<Tour>,
    urgent_cycles: Vec<Cycle>,
    other_cycles: Vec<Cycle>,
    /// The steps that repetitions are owed.
    credit: f64,
}

impl Exploration {
    pub(super) fn new(
        guide: Arc<Guide>,
        last: Option<&Self>,
        context: &mut Context<'_>,
    ) -> Result<Self, TooLarge> {
        // A run that goes on beyond its goal tries longer sequences.
        let covered = last.map_or(0, |last| last.counts.coverage().sequence_length);
        let least_length = (covered + 1).min(context.max_length);
        let counts = Counts::new(&guide, &*context.stages()?, context.basis, least_length);
        let [urgent_cycles, other_cycles] = counts.cycles.agenda(&guide, context.random);
        Ok(Self {
            routes: Routes::new(&guide.mdp),
            tour: Arc::new(Tour::new(guide.clone(), &counts, context.reset_cost)),
            credit: last.map_or(0.0, |last| last.credit),
            counts,
            guide,
            urgent_cycles,
            other_cycles,
        })
    }

    /// Takes note that so many `steps` were spent on exploring.
    pub(super) fn spend(&mut self, steps: usize) {
        let share = match (self.urgent_cycles.is_empty(), self.other_cycles.is_empty()) {
            (false, _) => URGENT_REPETITIONS,
            (_, false) => OTHER_REPETITIONS,
            _ => 0.0,
        };
        self.credit = (self.credit + share * steps as f64).min(10.0 * LONGEST_TOUR);
    }

    fn owes_urgent_repetition(&self) -> bool {
        self.credit > 0.0 && !self.urgent_cycles.is_empty()
    }

    /// A repetition if one is owed, and else a tour of up to `length` steps.
    fn play(&mut self, length: u32, may_repeat: bool, random: &mut Random) -> Play {
        let explore = |policy: Arc<dyn Policy>, length| Play {
            goes_on_from: 0,
            ..Play::new(policy, length, Purpose::Tour)
        };
        let is_owed = may_repeat && (self.credit > 0.0 || self.counts.has_only_cycles_left());
        let cycle = is_owed.then(|| self.urgent_cycles.pop().or_else(|| self.other_cycles.pop()));
        let Some(cycle) = cycle.flatten() else { return explore(self.tour.clone(), length) };
        let repetition =
            Repetition::new(self.guide.clone(), self.routes.to(cycle.state()), cycle, &self.counts, random);
        let length = repetition.length();
        self.credit = (self.credit - f64::from(length)).max(-10.0 * LONGEST_TOUR);
        // Chance or lost replies may make the way longer.
        explore(Arc::new(repetition), 2 * length)
    }
}

/// What the plays of a batch are for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Aim {
    /// To rule out failures, as no way to succeed is known, or none that matters.
    Cover,
    /// To find the best strategy.
    Improve,
    /// To mend hypotheses that keep promising what the target does not hold.
    Correct,
}

/// Gives the plays of one batch.
pub(super) struct Sampler<'a> {
    on_trial: Candidate,
    planner: Planner<'a>,
    aim: Aim,
    is_closing: bool,
    horizon: u32,
    /// How much of the horizon the traces other than trials aim at.
    reach: u32,
    /// How many steps a reset takes as long as.
    reset_cost: u32,
    longest_tour: f64,
    optimistic: Option<Following>,
}

impl<'a> Sampler<'a> {
    /// A `leader` gets the trials, in place of the strategy of `round`, as the search is about to end.
    pub(super) fn new(
        round: &'a Round,
        aim: Aim,
        leader: Option<Candidate>,
        context: &mut Context<'_>,
    ) -> Result<Self, TooLarge> {
        /// A hypothesis from few steps soon loses its way, so no trace takes more than this share of them.
        const TOUR_SHARE: f64 = 0.05;
        let by_steps = context.pool.steps() as f64 * TOUR_SHARE;
        Ok(Self {
            planner: Planner::new(&round.hypothesis, context)?,
            aim,
            is_closing: leader.is_some() || context.pool.steps() + CLOSING_STEPS > context.last_step,
            on_trial: leader.unwrap_or_else(|| round.candidate()),
            horizon: context.max_length,
            reach: context.max_length.min(SHORTEST_REACH.max(by_steps as u32)),
            reset_cost: context.reset_cost.min(LONGEST_OVERRUN).min(context.steps_between_faults / 2.0)
                as u32,
            longest_tour: LONGEST_TOUR.min(by_steps).min(context.steps_between_faults / 2.0),
            optimistic: None,
        })
    }

    /// For a share of the traces, a shorter form of a success that came after the horizon, if there is one.
    pub(super) fn shorten(
        &mut self,
        exploration: &Exploration,
        shortening: &mut Shortening,
        random: &mut Random,
    ) -> Option<Play> {
        if !shortening.is_under_way() || !random.random_bool(SUCCESSES_WHEN_REFUTED) {
            return None;
        }
        let mut inputs = shortening.next(&exploration.guide, &exploration.routes, random)?;
        // The last input may succeed only now and then.
        let length = self.reach.max(inputs.len() as u32 + OVERRUN);
        inputs.resize(length as usize, *inputs.last()?);
        let following = self.optimistic(random).with_detour(inputs);
        Some(self.finish(following, length, Purpose::Replay))
    }

    pub(super) fn play(
        &mut self,
        exploration: &mut Exploration,
        replays: &Replays,
        queries: &mut Queries,
        random: &mut Random,
    ) -> Play {
        let (usual, is_covering) = (self.reach + OVERRUN, self.aim == Aim::Cover);
        // A large target has queries for a long time, and a leak must not have to wait for them all.
        let query =
            (if is_covering { !exploration.owes_urgent_repetition() } else { random.random_bool(QUERIES) })
                .then(|| {
                    queries.play(&exploration.guide, exploration.tour.clone(), OVERRUN + self.reset_cost)
                });
        if let Some(query) = query.flatten() {
            return query;
        }
        if self.on_trial.value > 0.0
            && random.random_bool(if self.is_closing { CLOSING_TRIALS } else { TRIALS })
        {
            return Play::new(
                self.on_trial.controller.clone(),
                self.horizon,
                Purpose::Trial { round: self.on_trial.round },
            );
        }
        let successes = match self.aim {
            Aim::Correct => SUCCESSES_WHEN_REFUTED,
            Aim::Improve => SUCCESSES,
            Aim::Cover => 0.0,
        };
        let (guide, routes) = (&exploration.guide, &exploration.routes);
        let replay = random.random_bool(successes).then(|| replays.next(guide, routes, self.reach, random));
        if let Some(mut sequence) = replay.flatten() {
            let length = usual.max(sequence.len() as u32 + OVERRUN);
            sequence.resize_with(length as usize, || random.random_range(guide.mdp.inputs()));
            let following = self.optimistic(random).with_detour(sequence);
            return self.finish(following, length, Purpose::Replay);
        }
        if is_covering || random.random_bool(TOURS) {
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
        let following = self.optimistic(random);
        self.finish(following, usual, Purpose::Exploration)
    }

    fn finish(&self, mut following: Following, length: u32, purpose: Purpose) -> Play {
        following.starts_over = self.reset_cost > OVERRUN;
        let length = if following.starts_over { length.max(self.reach + self.reset_cost) } else { length };
        let goes_on_from = match purpose {
            _ if following.starts_over => 0,
            Purpose::Replay if length == self.reach + OVERRUN => u32::MAX,
            _ => self.reach,
        };
        Play { goes_on_from, ..Play::new(Arc::new(following), length, purpose) }
    }

    fn optimistic(&mut self, random: &mut Random) -> Following {
        let planner = &self.planner;
        let plan = || {
            let boldness = random.random_range(LEAST_BOLDNESS.ln()..GREATEST_BOLDNESS.ln()).exp();
            let plan = planner.optimistic(boldness, random);
            let least_hope = OPTIMISTIC_HOPE * plan.start_value(&planner.guide.mdp);
            let mut following = Following::new(planner.guide.clone(), plan, OPTIMISTIC_NOISE);
            following.least_hope = least_hope;
            following
        };
        self.optimistic.get_or_insert_with(plan).clone()
    }
}
