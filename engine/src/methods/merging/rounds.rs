//! The latest hypotheses with their strategies, and the choice among those.
//!
//! The newest strategy may take a shortcut that exists only because of a wrong merge. So each strategy is
//! judged on several hypotheses, and by how it did on the target.

use std::collections::VecDeque;
use std::sync::Arc;

use super::planning::Planner;
use super::shrinkage::shrunk;
use crate::TooLarge;
use crate::checker::cut_value_of;
use crate::controller::Controller;
use crate::mdp::{Mdp, StateId};
use crate::methods::hypothesis::Hypothesis;
use crate::methods::learner::{Candidate, Context};
use crate::objective::Judgement;
use crate::policy::Purpose;
use crate::statistics::{FEWEST_SAMPLES, SIGNIFICANCE, Tally};
use crate::trace::Trace;

/// How many rounds are kept. The strategies of older ones have seen too few of the traces to compete.
const KEPT_ROUNDS: usize = 6;
/// Strategies are rated on this many of the latest hypotheses, so that the median ignores a single wrong one.
const ENSEMBLE_SIZE: usize = 3;

/// One hypothesis, its cautious strategy, and the trials of that strategy.
pub(super) struct Round {
    /// The steps in the pool when the round began, which also identify it.
    pub(super) began: u64,
    /// The hypothesis, to whose counts all later traces are added.
    pub(super) hypothesis: Hypothesis,
    fallback: Vec<Option<StateId>>,
    pub(super) controller: Arc<Controller>,
    /// The probability of the objective that the hypothesis expected of the controller.
    pub(super) value: f64,
    /// The controller's trials on the target.
    pub(super) tally: Tally,
}

impl Round {
    pub(super) fn new(hypothesis: Hypothesis, context: &mut Context<'_>) -> Result<Self, TooLarge> {
        let planner = Planner::new(&hypothesis, context)?;
        let (controller, tracker) = (Arc::new(planner.cautious(context.pool)), planner.tracker);
        let mdp = tracker.line_noise.with_losses(tracker.mdp.clone());
        Ok(Self {
            began: context.pool.steps(),
            hypothesis,
            fallback: tracker.fallback.clone(),
            value: cut_value_of(&mdp, context.objective, &controller, context.max_length)?,
            controller,
            tally: Tally::default(),
        })
    }

    pub(super) fn candidate(&self) -> Candidate {
        Candidate { controller: self.controller.clone(), value: self.value, round: self.began }
    }

    /// The probability that the trials prove the strategy to reach at least.
    fn proven(&self) -> f64 {
        self.tally.interval(1.0 - SIGNIFICANCE)[0]
    }

    pub(super) fn is_refuted(&self) -> bool {
        self.tally.contradicts(self.value)
    }
}

/// The rounds that are kept, the newest first.
#[derive(Default)]
pub(super) struct Rounds(VecDeque<Round>);

impl Rounds {
    pub(super) fn newest(&self) -> Option<&Round> {
        self.0.front()
    }

    /// The round before the newest.
    pub(super) fn ended(&self) -> Option<&Round> {
        self.0.get(1)
    }

    /// The hypothesis of the round that `began` at that step, with all later traces counted in.
    pub(super) fn hypothesis(&self, began: u64) -> Option<&Hypothesis> {
        self.0.iter().find(|round| round.began == began).map(|round| &round.hypothesis)
    }

    pub(super) fn add(&mut self, round: Round) {
        self.0.push_front(round);
        if self.0.len() > KEPT_ROUNDS {
            // Of the two oldest rounds, the one whose trials prove more is kept.
            let proven = |index: usize| self.0[index].proven();
            self.0.remove(KEPT_ROUNDS - usize::from(proven(KEPT_ROUNDS) > proven(KEPT_ROUNDS - 1)));
        }
    }

    /// Counts a trace into each hypothesis, and into the trials of the round that it was played for.
    pub(super) fn absorb(&mut self, trace: &Trace, judgement: Judgement, purpose: Purpose) {
        for round in &mut self.0 {
            round.hypothesis.absorb(trace, &round.fallback);
            if purpose == (Purpose::Trial { round: round.began }) {
                round.tally.add(judgement.is_won);
            }
        }
    }

    /// Whether the trials keep refuting the hypotheses: in the newest round, in both before it, or taken
    /// together.
    pub(super) fn keep_failing(&self) -> bool {
        let mut refuted = self.0.iter().map(Round::is_refuted);
        refuted.next() == Some(true)
            || (refuted.next(), refuted.next()) == (Some(true), Some(true))
            || self.fall_short()
    }

    /// The trials of all the rounds, and the rate that their hypotheses expected of them.
    fn all_trials(&self) -> (Tally, f64) {
        let trials = self.0.iter().fold(Tally::default(), |sum, round| sum + round.tally);
        (
            trials,
            self.0.iter().map(|round| round.value * round.tally.trials as f64).sum::<f64>()
                / trials.trials.max(1) as f64,
        )
    }

    /// Whether the trials of all rounds together reach under half of what was expected. A short round has too
    /// few trials to be refuted by itself.
    fn fall_short(&self) -> bool {
        let (trials, expected) = self.all_trials();
        trials.falls_short_of(expected)
    }

    pub(super) fn ensemble(&self) -> Ensemble {
        Ensemble(
            self.0
                .iter()
                .take(ENSEMBLE_SIZE)
                .map(|round| round.hypothesis.line_noise.with_losses(shrunk(&round.hypothesis)))
                .collect(),
        )
    }

    /// The round with the best strategy, and the value that is expected of that. There must be at least one
    /// round.
    pub(super) fn best_round(&self, context: &mut Context<'_>) -> Result<(&Round, f64), TooLarge> {
        let (ensemble, mut best) = (self.ensemble(), (&self.0[0], f64::NEG_INFINITY));
        let is_doubted = self.0.iter().filter(|round| round.is_refuted()).count() > 1 || self.fall_short();
        let (all_trials, _) = self.all_trials();
        for round in &self.0 {
            let value = if is_doubted {
                // The hypotheses keep being wrong, so only the trials count, beside a few at the rate of all.
                let (Tally { wins, trials }, made_up) = (round.tally, f64::from(FEWEST_SAMPLES));
                (wins as f64 + made_up * all_trials.rate()) / (trials as f64 + made_up)
            } else {
                let [_, high] = round.tally.interval(1.0 - context.goal.risk);
                ensemble.median(&round.controller, context)?.min(high).max(round.proven())
            };
            best = if value > best.1 { (round, value) } else { best };
        }
        Ok(best)
    }
}

/// The latest hypotheses, which together rate strategies.
pub(super) struct Ensemble(Vec<Mdp>);

impl Ensemble {
    /// The median value of `controller`.
    pub(super) fn median(&self, controller: &Controller, context: &mut Context<'_>) -> Result<f64, TooLarge> {
        let value = |mdp| cut_value_of(mdp, context.objective, controller, context.max_length);
        let mut values = self.0.iter().map(value).collect::<Result<Vec<f64>, _>>()?;
        values.sort_by(f64::total_cmp);
        Ok(values[values.len() / 2])
    }
}
