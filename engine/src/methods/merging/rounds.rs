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
use crate::statistics::Tally;
use crate::trace::Trace;

/// How many rounds are kept. The strategies of older ones have seen too few of the traces to compete.
const KEPT_ROUNDS: usize = 6;
/// Strategies are rated on this many of the latest hypotheses, so that the median ignores a single wrong one.
const ENSEMBLE_SIZE: usize = 3;
/// The weight of the least favourable hypothesis, beside the median one, when the best strategy is chosen.
const WORST_CASE_WEIGHT: f64 = 0.2;
/// When strategies are judged by their trials alone, each starts with this many made-up trials at the rate of
/// all strategies together.
const PRIOR_TRIALS: f64 = 10.0;
/// A strategy's value is capped at the upper end of its trials' interval at this confidence.
const CONFIDENCE_AGAINST: f64 = 0.95;
/// A strategy's value is raised to the lower end of its trials' interval at this confidence. It is high
/// because, among all the rounds of a run, some have a lucky streak.
const CONFIDENCE_FOR: f64 = 0.9999;
/// The significance at which trials refute the value that was expected of them.
const REFUTATION_SIGNIFICANCE: f64 = 1e-3;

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
        self.tally.interval(CONFIDENCE_FOR)[0]
    }

    pub(super) fn is_refuted(&self) -> bool {
        refutes(self.tally, self.value)
    }
}

/// Whether `trials` are too far from `value`, in either direction, to be chance.
pub(super) fn refutes(trials: Tally, value: f64) -> bool {
    trials.contradicts(value, REFUTATION_SIGNIFICANCE)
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
        2.0 * trials.rate() < expected && refutes(trials, expected)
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
                // The hypotheses keep being wrong, so only the trials count.
                let Tally { wins, trials } = round.tally;
                (wins as f64 + PRIOR_TRIALS * all_trials.rate()) / (trials as f64 + PRIOR_TRIALS)
            } else {
                let values = ensemble.values(&round.controller, context)?;
                let (median, [_, high]) =
                    (values[values.len() / 2], round.tally.interval(CONFIDENCE_AGAINST));
                (median + WORST_CASE_WEIGHT * (values[0] - median)).clamp(round.proven(), high)
            };
            best = if value > best.1 { (round, value) } else { best };
        }
        Ok(best)
    }
}

/// The latest hypotheses, which together rate strategies.
pub(super) struct Ensemble(Vec<Mdp>);

impl Ensemble {
    /// The value of `controller` on each hypothesis, the least first.
    fn values(&self, controller: &Controller, context: &mut Context<'_>) -> Result<Vec<f64>, TooLarge> {
        let value = |mdp| cut_value_of(mdp, context.objective, controller, context.max_length);
        let mut values = self.0.iter().map(value).collect::<Result<Vec<f64>, _>>()?;
        values.sort_by(f64::total_cmp);
        Ok(values)
    }

    pub(super) fn median(&self, controller: &Controller, context: &mut Context<'_>) -> Result<f64, TooLarge> {
        Ok(self.values(controller, context)?[self.0.len() / 2])
    }
}
