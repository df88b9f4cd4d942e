//! Plain random testing, as a baseline for the other methods. It learns a model only to report it.

use super::learner::{Candidate, Context, Learner, LearningResult, Overview};
use super::merging::learn_model;
use crate::TooLarge;
use crate::controller::Controller;
use crate::objective::Judgement;
use crate::policy::{Play, Purpose};
use crate::statistics::ENOUGH_TRIALS;
use crate::trace::Trace;

#[derive(Default)]
pub(super) struct Uniform {
    traces: u64,
}

impl Learner for Uniform {
    fn learn(&mut self, _: &mut Context<'_>) -> Result<bool, TooLarge> {
        Ok(false)
    }

    fn synthesise(&mut self, _: &mut Context<'_>) -> Result<Option<Candidate>, TooLarge> {
        Ok(None)
    }

    fn sample(&mut self, context: &mut Context<'_>, traces: usize) -> Result<Vec<Play>, TooLarge> {
        Ok(vec![Play::new(context.uniform(), context.max_length, Purpose::Trial { round: 0 }); traces])
    }

    fn observe(&mut self, _: &Trace, _: Judgement, _: Purpose) {
        self.traces += 1;
    }

    fn has_converged(&self) -> bool {
        self.traces >= ENOUGH_TRIALS
    }

    fn overview(&self) -> Overview {
        Overview::default()
    }

    fn conclude(&mut self, context: &mut Context<'_>) -> Result<LearningResult, TooLarge> {
        Ok(LearningResult {
            hypothesis: learn_model(context)?,
            value: 0.0,
            round: 0,
            controller: Controller::uniform(context.inputs),
        })
    }
}
