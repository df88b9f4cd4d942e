//! Plain random testing, as the yardstick. It learns a model only to report it.

use super::{Bench, Findings, Glance, Learner, merging};
use crate::TooLarge;
use crate::controller::Controller;
use crate::objective::Judgement;
use crate::policy::{Play, Purpose};
use crate::trace::Trace;

/// Its strategy is known from the start. So many traces give the report a rough model.
const ENOUGH_TRACES: usize = 500;

#[derive(Default)]
pub(super) struct Uniform {
    traces: usize,
}

impl Learner for Uniform {
    fn request(&mut self, bench: &mut Bench, traces: usize) -> Result<Vec<Play>, TooLarge> {
        Ok(vec![Play::new(bench.uniform(), bench.max_length, Purpose::Trial { round: 0 }); traces])
    }

    fn observe(&mut self, _: &mut Bench, _: &Trace, _: Judgement, _: Purpose) {
        self.traces += 1;
    }

    fn has_converged(&self) -> bool {
        self.traces >= ENOUGH_TRACES
    }

    fn glance(&self) -> Glance {
        Glance::default()
    }

    fn conclude(&mut self, bench: &mut Bench) -> Result<Findings, TooLarge> {
        Ok(Findings {
            hypothesis: merging::learn(bench)?.guide().mdp,
            controller: Controller::uniform(bench.inputs),
        })
    }
}
