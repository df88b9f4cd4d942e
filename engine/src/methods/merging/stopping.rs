//! Decides when more traces are unlikely to give a better strategy, once there is a way to succeed.

use super::planning::Planner;
use super::rounds::{Rounds, refutes};
use crate::TooLarge;
use crate::methods::hypothesis::Hypothesis;
use crate::methods::learner::{Candidate, Context};
use crate::policy::Purpose;
use crate::statistics::Tally;

/// A newer strategy counts as better only if it gains this share of the value, plus the sampling error. Where
/// inputs tie, sampling error alone makes each new strategy seem the best.
const NOTABLE_GAIN: f64 = 0.015;
/// Learning goes on until the sampling error is at most this share of the value.
const TOLERABLE_ERROR: f64 = 0.1;
/// One strategy must stay as good as any other while the steps since the first find grow by this factor.
const GROWTH: f64 = 2.0;
/// The leader's trials must have this many successes, to show that it works at all.
const FEWEST_WINS: u64 = 6;
/// The leader's trials go on to this many successes, to show that it works as well as expected.
const ENOUGH_WINS: u64 = 40;
/// After this many trials, [`FEWEST_WINS`] successes are enough.
const ENOUGH_TRIALS: u64 = 400;
/// Learning takes at least this many steps for each state and pair of inputs, because where a step leads
/// shows only in the next one.
const TRIES_PER_PAIR: f64 = 5.0;
/// Learning takes at least this many steps for each state and input with a random answer, to find the states
/// that differ only in their probabilities.
const STEPS_PER_RANDOM_CELL: f64 = 600.0;
/// The run's own steps since the first find must be at least this share of the pool. Traces that were taken
/// over from another run were not aimed at this objective.
const OWN_SHARE: f64 = 0.1;
/// A strategy whose trials prove a probability above this leaves nothing to gain.
const NEARLY_CERTAIN: f64 = 0.98;
/// The confidence of the intervals by which trials are judged here.
const CONFIDENCE: f64 = 0.95;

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
        // The newest strategy has had no trial yet, and may rely on a shortcut that does not exist. So the
        // one of the round before is the leader's rival.
        let ensemble = rounds.ensemble();
        let [least, most] = ended.tally.interval(CONFIDENCE);
        let value = ensemble.median(&ended.controller, context)?.clamp(least, most);
        let estimate = Planner::new(&newest.hypothesis, context)?.sampling_error(context.random);
        let sampling_error =
            *self.sampling_error.insert(estimate.midpoint(self.sampling_error.unwrap_or(estimate)));
        if let Some(Leader { candidate, trials, .. }) = &self.leader {
            let expected = ensemble.median(&candidate.controller, context)?;
            let own = expected.max(if refutes(*trials, expected) { trials.rate() } else { 0.0 });
            let rival = context.corpus.surest(context.goal.risk).map_or(value, |(_, rate)| rate.max(value));
            let falls_short = trials.rate() < expected && refutes(*trials, expected);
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
        self.is_stable = steps_since_find as f64
            >= (GROWTH * leader.since as f64).max(OWN_SHARE * steps as f64)
            && steps as f64 >= steps_to_tell_states_apart(&newest.hypothesis)
            && sampling_error <= TOLERABLE_ERROR * value;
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
            let is_confirmed =
                trials.wins >= FEWEST_WINS && (trials.wins >= ENOUGH_WINS || trials.trials >= ENOUGH_TRIALS);
            (self.is_stable && is_confirmed) || trials.interval(CONFIDENCE)[0] > NEARLY_CERTAIN
        })
    }
}

/// The fewest steps that learning must take with this hypothesis. The number grows as long as new states turn
/// up.
fn steps_to_tell_states_apart(hypothesis: &Hypothesis) -> f64 {
    let random_cells = hypothesis.cells.iter().filter(|edges| edges.len() > 1).count();
    (TRIES_PER_PAIR * (hypothesis.cells.len() * hypothesis.inputs) as f64)
        .max(STEPS_PER_RANDOM_CELL * random_cells as f64)
}
