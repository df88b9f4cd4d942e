//! The methods: each picks a learner, and what to sample next.

mod blackreach;
mod folding;
mod hypothesis;
mod lstar;
mod merging;
mod random;

use std::sync::Arc;

use crate::controller::Controller;
use crate::coverage::{Basis, Coverage};
use crate::mdp::Mdp;
use crate::objective::{Judgement, Objective};
use crate::planner::{Guide, Stages};
use crate::policy::{Play, Policy, Purpose};
use crate::pool::Pool;
use crate::trace::Trace;
use crate::{Method, Random, Settings, TooLarge};

/// No real target that has more could be learned; it bounds memory when a target is not finite.
const MAX_STATES: usize = 3_000;
/// Bounds a plan, which has an entry for each state and each stage of the monitor, to 100 MB.
const MAX_PLAN_ENTRIES: usize = 10_000_000;

/// What every method works with, for one property.
pub(crate) struct Context<'a> {
    pub(crate) objective: &'a mut Objective,
    /// The latest table of the monitor, which is made afresh when there are new outputs.
    pub(crate) stages: &'a mut Option<Arc<Stages>>,
    pub(crate) pool: &'a Pool,
    pub(crate) random: &'a mut Random,
    pub(crate) inputs: usize,
    /// The horizon, or where an unbounded trace is cut.
    pub(crate) max_length: u32,
    /// How many steps a reset takes as long as.
    pub(crate) reset_cost: f64,
    /// How many steps the pool will hold when the budget for learning is spent.
    pub(crate) last_step: u64,
    /// On average.
    pub(crate) steps_between_faults: f64,
    /// As a probability of the objective.
    pub(crate) threshold: Option<f64>,
    pub(crate) basis: Basis<'a>,
}

impl Context<'_> {
    /// The monitor's table for the outputs seen so far.
    pub(crate) fn stages(&mut self) -> Result<Arc<Stages>, TooLarge> {
        let outputs = self.objective.outputs().len();
        let stages = match self.stages.take().filter(|stages| stages.outputs() == outputs) {
            Some(stages) => stages,
            None => Arc::new(Stages::new(self.objective)?),
        };
        Ok(self.stages.insert(stages).clone())
    }

    /// How large a hypothesis may grow.
    pub(crate) fn max_states(&mut self) -> Result<usize, TooLarge> {
        Ok(MAX_STATES.min(MAX_PLAN_ENTRIES / self.stages()?.len()))
    }

    fn uniform(&self) -> Arc<dyn Policy> {
        Arc::new(Controller::uniform(self.inputs))
    }
}

/// The size of the present hypothesis, and the greatest probability of the objective on it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Overview {
    pub(crate) states: usize,
    pub(crate) value: Option<f64>,
    /// If the method keeps count of it.
    pub(crate) coverage: Option<Coverage>,
}

/// The best strategy on a new hypothesis.
#[derive(Clone)]
pub(crate) struct Candidate {
    pub(crate) controller: Arc<Controller>,
    /// The probability of the objective that is expected of it.
    pub(crate) value: f64,
    /// What the learner calls the round, so that it can count the strategy's trials.
    pub(crate) round: u64,
}

/// What a method has found.
pub(crate) struct Findings {
    pub(crate) hypothesis: Mdp,
    pub(crate) controller: Controller,
    /// The probability of the objective that is expected of the controller, as far as the method can tell.
    pub(crate) value: f64,
    /// As in [`Candidate`].
    pub(crate) round: u64,
}

pub(crate) trait Learner: Send {
    /// Whether it can ask for more traces before the last ones are in.
    fn works_ahead(&self) -> bool {
        true
    }

    /// Learns a new hypothesis from the pool, if it is time to, and says whether it has.
    fn learn(&mut self, context: &mut Context<'_>) -> Result<bool, TooLarge>;

    /// Finds the best strategy on the hypothesis that was just learned.
    fn synthesise(&mut self, context: &mut Context<'_>) -> Result<Option<Candidate>, TooLarge>;

    /// What to play next: some plays, and about `traces` if it has no preference.
    fn sample(&mut self, context: &mut Context<'_>, traces: usize) -> Result<Vec<Play>, TooLarge>;

    /// Takes note of a trace that has just joined the pool.
    fn observe(&mut self, objective: &mut Objective, trace: &Trace, judgement: Judgement, purpose: Purpose);

    /// Whether more traces are unlikely to give a better strategy.
    fn has_converged(&self) -> bool;

    fn overview(&self) -> Overview;

    fn conclude(&mut self, context: &mut Context<'_>) -> Result<Findings, TooLarge>;

    /// The hypothesis of the last findings, with the traces since counted in, if the method keeps count.
    fn updated_hypothesis(&self) -> Option<Mdp> {
        None
    }

    /// The steps of a success after the horizon that the method has not yet tried to shorten into it.
    fn unshortened_success(&self) -> Option<usize> {
        None
    }

    /// The hypothesis by which a pass is judged. Only the default method has one.
    fn latest_hypothesis(&self) -> Option<Arc<Guide>> {
        None
    }
}

pub(crate) fn learner(method: Method, settings: &Settings) -> Box<dyn Learner> {
    match method {
        Method::Merging => Box::new(merging::Merging::default()),
        Method::Lstar => Box::new(lstar::Lstar::new(settings, true)),
        Method::LstarUnguided => Box::new(lstar::Lstar::new(settings, false)),
        Method::Blackreach => Box::new(blackreach::Blackreach::default()),
        Method::Random => Box::new(random::Uniform::default()),
    }
}

/// A model of the pool, for those who have no learner of their own.
pub(crate) fn learn_model(context: &mut Context<'_>) -> Result<Mdp, TooLarge> {
    Ok(merging::learn(context)?.with_losses())
}
