//! Decides when more traces are unlikely to give a better strategy, once there is a way to succeed.

use super::ROUND_GROWTH;
use super::planning::Planner;
use super::rounds::Rounds;
use crate::TooLarge;
use crate::methods::hypothesis::Hypothesis;
use crate::methods::learner::{Candidate, Context};
use crate::policy::Purpose;
use crate::statistics::{ENOUGH_TRIALS, FEWEST_SAMPLES, NOTABLE_GAP, Tally};

/// A newer strategy counts as better only if it gains this share of the value, plus the sampling error. Where
/// inputs tie, sampling error alone makes each new strategy seem the best.
const NOTABLE_GAIN: f64 = 0.015;
/// One strategy must stay as good as any other while the steps since the first find grow by this factor.
const GROWTH: f64 = 2.0;
/// The leader's trials go on to this many successes, to show that it works as well as expected.
const ENOUGH_WINS: u64 = 40;
/// Learning takes at least this many steps for each state and input with a random answer, to find the states
/// that differ only in their probabilities.
const STEPS_PER_RANDOM_CELL: f64 = 600.0;

/// The strategy that has stayed as good as any other.
pub(super) struct Leader {
    pub(super) candidate: Candidate,
    pub(super) trials: Tally,
    /// How many steps after the first find it took the lead.
    since: u64,
}

/// The state of the stopping rule.
#[derive(Default)]
pub(super) struct Stopping {
    pub(super) leader: Option<Leader>,
    /// The sampling error of a strategy's value. It is smoothed over the rounds, because one estimate is
    /// rough, and a low one would replace the leader for nothing.
    sampling_error: Option<f64>,
    /// The first find: the steps in the pool when a way to succeed was first known.
    first_find: Option<u64>,
    /// Whether the leader has kept its lead for long enough, so that only its trials are still needed.
    pub(super) is_stable: bool,
    risk: f64,
}

impl Stopping {
    /// Updates the leader and its stability when a round has just begun. The run began with `inherited_steps`
    /// steps in the pool.
    pub(super) fn review(
        &mut self,
        rounds: &Rounds,
        inherited_steps: u64,
        context: &mut Context<'_>,
    ) -> Result<(), TooLarge> {
        let (Some(newest), Some(ended)) = (rounds.newest(), rounds.ended()) else { return Ok(()) };
        if newest.value <= 0.0 && context.corpus.successes == 0 {
            *self = Self::default();
            return Ok(());
        }
        self.risk = context.goal.risk;
        // The newest strategy has had no trial yet, and may rely on a shortcut that does not exist. So the
        // one of the round before is the leader's rival.
        let ensemble = rounds.ensemble();
        let [least, most] = ended.tally.interval(1.0 - self.risk);
        let value = ensemble.median(&ended.controller, context)?.clamp(least, most);
        let estimate = Planner::new(&newest.hypothesis, context)?.sampling_error(context.random);
        let sampling_error =
            *self.sampling_error.insert(estimate.midpoint(self.sampling_error.unwrap_or(estimate)));
        if let Some(Leader { candidate, trials, .. }) = &self.leader {
            let expected = ensemble.median(&candidate.controller, context)?;
            let own = expected.max(if trials.contradicts(expected) { trials.rate() } else { 0.0 });
            let rival = context.corpus.surest(self.risk).map_or(value, |(_, rate)| rate.max(value));
            let falls_short = trials.rate() < expected && trials.contradicts(expected);
            if rival > own + NOTABLE_GAIN * value + sampling_error || falls_short {
                self.leader = None;
            }
        }
        let steps = context.pool.steps();
        let steps_since_find = steps - inherited_steps.max(*self.first_find.get_or_insert(ended.began));
        let leader = self.leader.get_or_insert_with(|| Leader {
            candidate: ended.candidate(),
            trials: ended.tally,
            since: steps_since_find,
        });
        // Traces that were taken over from another run were not aimed at this objective.
        self.is_stable = steps_since_find as f64
            >= (GROWTH * leader.since as f64).max(ROUND_GROWTH * steps as f64)
            && steps as f64 >= steps_to_tell_states_apart(&newest.hypothesis, context.goal.tries_for_half())
            && sampling_error <= NOTABLE_GAP * value;
        Ok(())
    }

    /// Counts a trace in if it was a trial of the leader.
    pub(super) fn observe(&mut self, purpose: Purpose, is_won: bool) {
        let leader =
            self.leader.as_mut().filter(|leader| purpose == Purpose::Trial { round: leader.candidate.round });
        leader.into_iter().for_each(|leader| leader.trials.add(is_won));
    }

    /// Whether the leader is stable and confirmed by its trials, or succeeds nearly always.
    pub(super) fn has_converged(&self) -> bool {
        self.leader.as_ref().is_some_and(|&Leader { trials, .. }| {
            let is_confirmed = trials.wins
                >= if trials.trials < ENOUGH_TRIALS { ENOUGH_WINS } else { FEWEST_SAMPLES.into() };
            (self.is_stable && is_confirmed) || trials.interval(1.0 - self.risk)[0] > 1.0 - NOTABLE_GAIN
        })
    }
}

/// The fewest steps that learning must take with this hypothesis. Each pair of inputs gets so many `tries`,
/// because where a step leads shows only in the next one.
fn steps_to_tell_states_apart(hypothesis: &Hypothesis, tries: u32) -> f64 {
    let random_cells = hypothesis.cells.iter().filter(|edges| edges.len() > 1).count();
    (f64::from(tries) * (hypothesis.cells.len() * hypothesis.inputs) as f64)
        .max(STEPS_PER_RANDOM_CELL * random_cells as f64)
}
