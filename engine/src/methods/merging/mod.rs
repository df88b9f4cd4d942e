//! The default method: Bayesian state merging, with sampling that is steered by what is still uncertain.

mod attitude;
mod fit;
mod judge;
mod prior;
mod refinement;
mod replay;

use std::sync::Arc;

use rand::RngExt;

use self::attitude::Planner;
use self::judge::BayesJudge;
use self::prior::Prior;
use self::refinement::refine;
use self::replay::Successes;
use super::hypothesis::Hypothesis;
use super::{Bench, Findings, Glance, Learner, folding};
use crate::mdp::StateId;
use crate::objective::Judgement;
use crate::planner::Following;
use crate::policy::{Play, Policy, Purpose};
use crate::trace::Trace;
use crate::{TooLarge, tune};

pub(super) fn learn(bench: &mut Bench) -> Result<Hypothesis, TooLarge> {
    relearn(bench, &mut Prior::default(), None)
}

fn relearn(bench: &mut Bench, prior: &mut Prior, last: Option<&Hypothesis>) -> Result<Hypothesis, TooLarge> {
    let max_states = bench.max_states()?;
    prior.update(&bench.pool);
    let fresh = folding::learn(&bench.pool, bench.inputs, max_states, &mut BayesJudge::new(prior));
    if tune!("sweeps", 2.0) == 0.0 { return Ok(fresh); }
    let fresh = refine(&fresh, &bench.pool, prior, max_states);
    let kept = last.filter(|_| tune!("warm", 1.0) > 0.0).map(|last| refine(last, &bench.pool, prior, max_states));
    if tune!("log", 0.0) > 0.0 && let Some(kept) = &kept { eprintln!("{} fresh {} {:.0} kept {} {:+.0}", bench.pool.steps(), fresh.hypothesis.labels.len(), fresh.score, kept.hypothesis.labels.len(), kept.score - fresh.score); }
    Ok(kept.filter(|kept| kept.score > fresh.score).unwrap_or(fresh).hypothesis)
}

#[derive(Default)]
pub(super) struct Merging {
    hypothesis: Option<Hypothesis>,
    fallback: Vec<Option<StateId>>,
    learn_again_at: u64,
    successes: Successes,
    prior: Prior,
    glance: Glance,
}

impl Learner for Merging {
    fn request(&mut self, bench: &mut Bench, traces: usize) -> Result<Vec<Play>, TooLarge> {
        let steps = bench.pool.steps();
        if steps > 0 && steps >= self.learn_again_at {
            self.hypothesis = Some(relearn(bench, &mut self.prior, self.hypothesis.as_ref())?);
            self.learn_again_at = steps + ((steps as f64 * tune!("growth", 0.12)) as u64).max(150);
        }
        let over = tune!("over", 2.0) as u32;
        let explore = |bench: &Bench, policy: Arc<dyn Policy>| Play {
            goes_on_from: bench.max_length,
            ..Play::new(policy, bench.max_length + over, Purpose::Exploration)
        };
        let Some(hypothesis) = &self.hypothesis else {
            return Ok(vec![explore(bench, bench.uniform()); traces]);
        };
        let guide = Arc::new(hypothesis.guide());
        self.fallback.clone_from(&guide.fallback);
        let planner = Planner::new(hypothesis, &guide.mdp, bench.stages()?, bench.max_length);
        let mut plans: [Option<Arc<dyn Policy>>; 3] = Default::default();
        let mut plays = Vec::new();
        for _ in 0..traces {
            let point: f64 = bench.random.random();
            if point < tune!("uniform", 0.07) {
                plays.push(explore(bench, bench.uniform()));
                continue;
            }
            if point > 1.0 - tune!("replay", 0.15)
                && let Some(policy) = self.successes.replay(bench.inputs, &mut bench.random)
            {
                plays.push(Play::new(policy, bench.max_length, Purpose::Exploration));
                continue;
            }
            let point: f64 = bench.random.random();
            let kind = if point < tune!("greedy", 0.2) {
                0
            } else if point > 1.0 - tune!("novel", 0.3) {
                1
            } else {
                2
            };
            let policy = plans[kind].get_or_insert_with(|| {
                let plan = match kind {
                    0 => planner.cautious(bench.random.random::<f64>()),
                    1 => planner.curious(
                        &hypothesis
                            .cells
                            .iter()
                            .map(|_| 0.5 + bench.random.random::<f64>())
                            .collect::<Vec<_>>(),
                    ),
                    _ => planner.optimistic(
                        tune!("bold", 2.0) * (-tune!("bold_range", 3.0) * bench.random.random::<f64>()).exp(),
                    ),
                };
                let value = plan.start_value(&guide.mdp);
                if kind == 0 {
                    self.glance = Glance { states: hypothesis.labels.len(), value: Some(value) };
                }
                let mut following =
                    Following::new(guide.clone(), plan, if kind == 0 { 0.0 } else { tune!("noise", 0.03) });
                following.least_hope = tune!("hope", 0.02) * value;
                Arc::new(following)
            });
            plays.push(if kind == 0 {
                Play::new(policy.clone(), bench.max_length, Purpose::Trial)
            } else {
                explore(bench, policy.clone())
            });
        }
        Ok(plays)
    }

    fn observe(&mut self, _: &Bench, trace: &Trace, judgement: Judgement, _: Purpose) {
        if let Some(hypothesis) = &mut self.hypothesis {
            hypothesis.absorb(trace, &self.fallback);
        }
        self.successes.observe(trace, judgement.is_won.then_some(judgement.length));
    }

    fn has_converged(&self) -> bool {
        false
    }

    fn glance(&self) -> Glance {
        self.glance
    }

    fn conclude(&mut self, bench: &mut Bench) -> Result<Findings, TooLarge> {
        let hypothesis = relearn(bench, &mut self.prior, self.hypothesis.as_ref())?;
        let guide = hypothesis.guide();
        let plan = Planner::new(&hypothesis, &guide.mdp, bench.stages()?, bench.max_length).cautious(1.0);
        Ok(Findings { controller: guide.controller(&plan), hypothesis: guide.mdp })
    }
}
