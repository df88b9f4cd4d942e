//! ProbBlackReach (Aichernig and Tappler, 2019): passive learning by Alergia, from batches that follow
//! the current strategy ever more closely.

use std::sync::Arc;

use super::folding::{self, Decision, MergeRule, Tree};
use super::learner::{Candidate, Context, Learner, LearningResult, Overview};
use crate::TooLarge;
use crate::objective::Judgement;
use crate::planner::{Plan, PlanPolicy, Tracker};
use crate::policy::{Play, Policy, Purpose};
use crate::pool::{Pool, Prefix};
use crate::statistics::{ALPHA, hoeffding_margin};
use crate::trace::Trace;

/// The share of random inputs in the first round that has a strategy.
const FIRST_RANDOM_SHARE: f64 = 0.75;
/// The factor by which the share of random inputs falls in each round.
const RANDOM_SHARE_DECAY: f64 = 0.95;
/// The budget is spread over this many rounds. By the last one, hardly any input is random.
const ROUNDS: u64 = 100;

#[derive(Default)]
pub(super) struct Blackreach {
    rounds: u64,
    /// The steps in the pool at which the next round starts.
    round_ends: u64,
    /// A hypothesis that has no strategy yet.
    learned: Option<Tracker>,
    policy: Option<Arc<dyn Policy>>,
    overview: Overview,
}

/// Learns a hypothesis from the pool by Alergia.
fn learn(context: &mut Context<'_>) -> Result<Tracker, TooLarge> {
    let max_states = context.max_states()?;
    let labels: Vec<_> = context.pool.nodes().iter().map(|node| node.output).collect();
    let tracker =
        folding::learn(context.pool, &labels, context.inputs, max_states, &mut Alergia(context.pool))
            .tracker();
    Ok(Tracker { fallback: Vec::new(), ..tracker })
}

impl Blackreach {
    /// The best plan on `tracker`, and its value.
    fn plan(&mut self, tracker: &Tracker, context: &mut Context<'_>) -> Result<(Plan, f64), TooLarge> {
        let plan = Plan::greedy(&tracker.mdp, &context.monitor()?, context.max_length);
        let value = plan.start_value(&tracker.mdp);
        self.overview = Overview { states: tracker.mdp.states(), value: Some(value), coverage: None };
        Ok((plan, value))
    }
}

impl Learner for Blackreach {
    fn learn(&mut self, context: &mut Context<'_>) -> Result<bool, TooLarge> {
        if context.pool.steps() >= self.round_ends {
            self.round_ends = context.pool.steps() + (context.last_step / ROUNDS).max(1);
            self.learned = (context.pool.traces() > 0).then(|| learn(context)).transpose()?;
        }
        Ok(self.learned.is_some())
    }

    fn synthesise(&mut self, context: &mut Context<'_>) -> Result<Option<Candidate>, TooLarge> {
        let Some(tracker) = self.learned.take() else { return Ok(None) };
        let (plan, value) = self.plan(&tracker, context)?;
        let controller = Arc::new(tracker.controller(&plan));
        let random_share = FIRST_RANDOM_SHARE * RANDOM_SHARE_DECAY.powf(self.rounds as f64);
        self.policy = Some(Arc::new(PlanPolicy::new(Arc::new(tracker), plan, random_share)));
        self.rounds += 1;
        Ok(Some(Candidate { controller, value, round: self.rounds }))
    }

    fn sample(&mut self, context: &mut Context<'_>, traces: usize) -> Result<Vec<Play>, TooLarge> {
        let policy = self.policy.clone().unwrap_or_else(|| context.uniform());
        // As in the original, traces go on past the horizon, so that the states there can be told apart.
        let play =
            Play::new(policy, context.max_length + context.max_length.div_ceil(2), Purpose::Exploration);
        Ok(vec![Play { ignores_decision_from: 0, ..play }; traces])
    }

    fn observe(&mut self, _: &Trace, _: Judgement, _: Purpose) {}

    fn has_converged(&self) -> bool {
        false
    }

    fn overview(&self) -> Overview {
        self.overview
    }

    fn conclude(&mut self, context: &mut Context<'_>) -> Result<LearningResult, TooLarge> {
        let tracker = learn(context)?;
        let (plan, value) = self.plan(&tracker, context)?;
        Ok(LearningResult {
            controller: tracker.controller(&plan),
            hypothesis: tracker.mdp,
            value,
            round: self.rounds,
        })
    }
}

/// The rule that merges with the first red node which passes Hoeffding's test all the way down. It compares
/// the pool's own counts, not the folded ones.
struct Alergia<'a>(&'a Pool);

impl Alergia<'_> {
    fn are_compatible(&self, red: Prefix, blue: Prefix) -> bool {
        let pool = self.0;
        let mut open = vec![(red, blue)];
        while let Some((red, blue)) = open.pop() {
            let mut last_input = None;
            for input in pool.children(blue).map(|child| pool[child].input) {
                if last_input.replace(input) == Some(input) {
                    continue;
                }
                let samples =
                    |parent| pool.outcomes(parent, input).map(|child| pool[child].count).sum::<u32>();
                let (of_red, of_blue) = (samples(red), samples(blue));
                let margin = hoeffding_margin(of_red, ALPHA) + hoeffding_margin(of_blue, ALPHA);
                let outputs = pool
                    .outcomes(red, input)
                    .chain(pool.outcomes(blue, input))
                    .map(|child| pool[child].output);
                let share = |parent, output, samples: u32| {
                    pool.child(parent, input, output)
                        .map_or(0.0, |child| f64::from(pool[child].count) / f64::from(samples))
                };
                if margin >= 1.0 {
                    continue;
                }
                if outputs
                    .into_iter()
                    .any(|output| (share(red, output, of_red) - share(blue, output, of_blue)).abs() > margin)
                {
                    return false;
                }
                let counterparts = |child: Prefix| Some((pool.child(red, input, pool[child].output)?, child));
                open.extend(pool.outcomes(blue, input).filter_map(counterparts));
            }
        }
        true
    }
}

impl MergeRule for Alergia<'_> {
    fn decide(&mut self, _: &mut Tree, _: Prefix, blue: Prefix, reds: &[Prefix]) -> Decision {
        Decision { red: reds.iter().copied().find(|&red| self.are_compatible(red, blue)), doubt: 0.0 }
    }
}
