//! The default method: Bayesian state merging, with sampling that is steered by what is still uncertain.

mod attitude;
mod fit;
mod judge;
mod leads;
mod prior;
mod refinement;
mod rounds;
mod sampling;
mod stopping;

use std::sync::Arc;

use self::attitude::Planner;
use self::judge::BayesJudge;
use self::leads::Leads;
use self::prior::Prior;
use self::refinement::refine;
use self::rounds::{Round, Rounds};
use self::sampling::Sampler;
use self::stopping::Stopping;
use super::hypothesis::Hypothesis;
use super::{Bench, Findings, Glance, Learner, folding};
use crate::objective::Judgement;
use crate::policy::{Play, Purpose};
use crate::trace::Trace;
use crate::{TooLarge, tune};

pub(super) fn learn(bench: &mut Bench) -> Result<Hypothesis, TooLarge> {
    relearn(bench, &mut Prior::default(), None)
}

fn relearn(bench: &mut Bench, prior: &mut Prior, last: Option<&Hypothesis>) -> Result<Hypothesis, TooLarge> {
    let max_states = bench.max_states()?;
    prior.update(&bench.pool);
    let fresh = folding::learn(&bench.pool, bench.inputs, max_states, &mut BayesJudge::new(prior));
    if tune!("sweeps", 2.0) == 0.0 {
        return Ok(fresh);
    }
    let fresh = refine(&fresh, &bench.pool, prior, max_states);
    let kept =
        last.filter(|_| tune!("warm", 0.0) > 0.0).map(|last| refine(last, &bench.pool, prior, max_states));
    Ok(kept.filter(|kept| kept.score > fresh.score).unwrap_or(fresh).hypothesis)
}

#[derive(Default)]
pub(super) struct Merging {
    prior: Prior,
    rounds: Rounds,
    leads: Leads,
    stopping: Stopping,
}

impl Merging {
    fn is_round_over(&self, bench: &Bench) -> bool {
        let Some(round) = self.rounds.0.front() else { return bench.pool.steps() > 0 };
        let began = round.began as f64;
        let mut length = began * tune!("growth", 0.12);
        // Short last rounds put the last strategies to the test.
        length = length
            .min(bench.last_step.saturating_sub(round.began) as f64 / 2.0)
            .max(length * tune!("end", 0.25));
        if round.is_refuted(tune!("refute", 1e-3)) {
            length = length.min(began * tune!("hurry", 0.03));
        }
        bench.pool.steps() as f64 >= began + length.max(150.0)
    }

    fn begin_round(&mut self, bench: &mut Bench) -> Result<(), TooLarge> {
        let last = self.rounds.0.front();
        let round = Round::new(relearn(bench, &mut self.prior, last.map(|last| &last.hypothesis))?, bench)?;
        if let Some(last) = last {
            self.stopping.review(last, &round, &self.leads, bench)?;
        }
        self.rounds.add(round);
        Ok(())
    }
}

impl Learner for Merging {
    fn request(&mut self, bench: &mut Bench, traces: usize) -> Result<Vec<Play>, TooLarge> {
        if self.is_round_over(bench) {
            self.begin_round(bench)?;
        }
        let Some(round) = self.rounds.0.front() else {
            return Ok(vec![Play::new(bench.uniform(), bench.max_length, Purpose::Exploration); traces]);
        };
        let guide = Arc::new(round.hypothesis.guide());
        let mut sampler = Sampler {
            guide: guide.clone(),
            planner: Planner::new(&round.hypothesis, &guide.mdp, bench.stages()?, bench.max_length),
            round,
            leads: &mut self.leads,
            is_testing: self.stopping.is_settled,
            curious: None,
            optimistic: None,
        };
        Ok((0..traces).map(|_| sampler.play(bench)).collect())
    }

    fn observe(&mut self, _: &Bench, trace: &Trace, judgement: Judgement, purpose: Purpose) {
        let mut chances = Vec::new();
        for round in self.rounds.0.iter_mut().rev() {
            chances = round.hypothesis.absorb(trace, &round.fallback);
        }
        if let Some(round) =
            self.rounds.0.iter_mut().find(|round| purpose == Purpose::Trial { round: round.began })
        {
            round.tally.add(judgement.is_won);
        }
        let won_after = judgement.is_won.then_some(judgement.length);
        self.leads.observe(
            trace,
            chances.get(1..).unwrap_or_default(),
            won_after,
            purpose == Purpose::Replay,
        );
    }

    fn has_converged(&self) -> bool {
        self.stopping.has_converged
    }

    fn glance(&self) -> Glance {
        let glance =
            |round: &Round| Glance { states: round.hypothesis.labels.len(), value: Some(round.value) };
        self.rounds.0.front().map(glance).unwrap_or_default()
    }

    fn conclude(&mut self, bench: &mut Bench) -> Result<Findings, TooLarge> {
        if self.rounds.0.front().is_none_or(|round| bench.pool.steps() > round.began) {
            self.begin_round(bench)?;
        }
        let champion = self.rounds.champion(bench)?.expect("a round has begun");
        Ok(Findings {
            controller: (*champion.controller).clone(),
            hypothesis: champion.hypothesis.guide().mdp,
        })
    }
}
