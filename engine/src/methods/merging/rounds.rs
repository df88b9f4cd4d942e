//! The latest hypotheses with their strategies, and the choice among those.
//!
//! The newest strategy may chase a shortcut that a wrong merge has invented. So each is judged on several
//! hypotheses, and by how it did on the target.

use std::collections::VecDeque;
use std::sync::Arc;

use super::planning::Planner;
use super::shrinkage::shrunk;
use crate::TooLarge;
use crate::checker::cut_value_of;
use crate::controller::Controller;
use crate::mdp::{Mdp, StateId};
use crate::methods::hypothesis::Hypothesis;
use crate::methods::{Candidate, Context};
use crate::objective::Judgement;
use crate::policy::Purpose;
use crate::statistics::Tally;
use crate::trace::Trace;

/// Older strategies have seen too few of the traces to compete.
const KEPT_ROUNDS: usize = 6;
/// One odd hypothesis among so many is outvoted.
const ENSEMBLE_SIZE: usize = 3;
/// The weight of the least favourable hypothesis beside the median one, in the choice of the champion.
const WARINESS: f64 = 0.2;
/// A strategy that is judged by trials alone starts with so many at the rate of all strategies.
const PRIOR_TRIALS: f64 = 10.0;
/// Trials overrule the hypotheses at this confidence: against a strategy, and for it. Among all the rounds
/// of a run, some have a lucky streak.
const CONFIDENCE_AGAINST: f64 = 0.95;
const CONFIDENCE_FOR: f64 = 0.9999;
/// Trials refute a value when they are this unlikely by it.
const REFUTATION: f64 = 1e-3;

pub(super) struct Round {
    /// The steps in the pool when it began.
    pub(super) began: u64,
    /// Its counts are kept up to date.
    pub(super) hypothesis: Hypothesis,
    fallback: Vec<Option<StateId>>,
    pub(super) controller: Arc<Controller>,
    /// What the hypothesis expected of the controller, and what the target has shown.
    pub(super) value: f64,
    pub(super) tally: Tally,
}

impl Round {
    pub(super) fn new(hypothesis: Hypothesis, context: &mut Context<'_>) -> Result<Self, TooLarge> {
        let planner = Planner::new(&hypothesis, context)?;
        let (controller, guide) = (Arc::new(planner.cautious(context.pool)), planner.guide);
        let mdp = guide.line.with_losses(guide.mdp.clone());
        Ok(Self {
            began: context.pool.steps(),
            hypothesis,
            fallback: guide.fallback.clone(),
            value: cut_value_of(&mdp, context.objective, &controller, context.max_length)?,
            controller,
            tally: Tally::default(),
        })
    }

    pub(super) fn candidate(&self) -> Candidate {
        Candidate { controller: self.controller.clone(), value: self.value, round: self.began }
    }

    fn proven(&self) -> f64 {
        self.tally.interval(CONFIDENCE_FOR)[0]
    }

    pub(super) fn is_refuted(&self) -> bool {
        refutes(self.tally, self.value)
    }
}

pub(super) fn refutes(trials: Tally, value: f64) -> bool {
    trials.contradicts(value, REFUTATION)
}

/// The newest comes first.
#[derive(Default)]
pub(super) struct Rounds(VecDeque<Round>);

impl Rounds {
    pub(super) fn newest(&self) -> Option<&Round> {
        self.0.front()
    }

    /// The round that the newest has taken over from.
    pub(super) fn ended(&self) -> Option<&Round> {
        self.0.get(1)
    }

    /// The hypothesis of the round that `began` then, with all traces since counted in.
    pub(super) fn hypothesis(&self, began: u64) -> Option<&Hypothesis> {
        self.0.iter().find(|round| round.began == began).map(|round| &round.hypothesis)
    }

    pub(super) fn add(&mut self, round: Round) {
        self.0.push_front(round);
        if self.0.len() > KEPT_ROUNDS {
            // Of the two oldest, the one that has proved itself stays.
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

    /// Whether the hypotheses keep promising what the target does not hold.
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

    /// Whether the trials together reach under half of what was expected. Short rounds have too few each.
    fn fall_short(&self) -> bool {
        let (trials, expected) = self.all_trials();
        2.0 * trials.rate() < expected && refutes(trials, expected)
    }

    pub(super) fn ensemble(&self) -> Ensemble {
        Ensemble(
            self.0
                .iter()
                .take(ENSEMBLE_SIZE)
                .map(|round| round.hypothesis.line.with_losses(shrunk(&round.hypothesis)))
                .collect(),
        )
    }

    /// The round with the best strategy, and what that is thought to be worth. One must have begun.
    pub(super) fn champion(&self, context: &mut Context<'_>) -> Result<(&Round, f64), TooLarge> {
        let (ensemble, mut best) = (self.ensemble(), (&self.0[0], f64::NEG_INFINITY));
        let is_doubted = self.0.iter().filter(|round| round.is_refuted()).count() > 1 || self.fall_short();
        let (all_trials, _) = self.all_trials();
        for round in &self.0 {
            let worth = if is_doubted {
                // Hypotheses that keep being wrong have no say.
                let Tally { wins, trials } = round.tally;
                (wins as f64 + PRIOR_TRIALS * all_trials.rate()) / (trials as f64 + PRIOR_TRIALS)
            } else {
                let values = ensemble.values(&round.controller, context)?;
                let (median, [_, high]) =
                    (values[values.len() / 2], round.tally.interval(CONFIDENCE_AGAINST));
                (median + WARINESS * (values[0] - median)).clamp(round.proven(), high)
            };
            best = if worth > best.1 { (round, worth) } else { best };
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
