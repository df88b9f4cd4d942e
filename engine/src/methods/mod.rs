//! The methods: each picks a learner, and what to sample next.

mod blackreach;
mod folding;
mod hypothesis;
mod lstar;
mod merging;
mod random;

use std::sync::Arc;

use rand::SeedableRng;

use crate::controller::Controller;
use crate::mdp::Mdp;
use crate::objective::{Judgement, Objective};
use crate::planner::Stages;
use crate::policy::{Play, Policy, Purpose};
use crate::pool::Pool;
use crate::trace::Trace;
use crate::{Method, Property, Random, Settings, TooLarge};

/// No real target that has more could be learned; it bounds memory when a target is not finite.
const MAX_STATES: usize = 3_000;
/// Bounds a plan, which has an entry for each state and each stage of the monitor, to 100 MB.
const MAX_PLAN_ENTRIES: usize = 10_000_000;

/// What every method works with.
pub(crate) struct Bench {
    pub(crate) objective: Objective,
    pub(crate) pool: Pool,
    pub(crate) random: Random,
    pub(crate) inputs: usize,
    /// The horizon, or where an unbounded trace is cut.
    pub(crate) max_length: u32,
    /// How many steps a reset takes as long as.
    pub(crate) reset_cost: f64,
    /// How many steps the pool will hold when the budget for learning is spent.
    pub(crate) last_step: u64,
    stages: Option<Arc<Stages>>,
}

impl Bench {
    pub(crate) fn new(property: &Property, inputs: usize, settings: &Settings) -> Self {
        Self {
            objective: Objective::new(property, []),
            pool: Pool::new(),
            // Simulated targets draw from the plain seed, and must not share their numbers with the search.
            random: Random::seed_from_u64(!settings.seed),
            inputs,
            max_length: property.horizon().unwrap_or(settings.max_trace_length),
            reset_cost: 0.0,
            last_step: settings.max_steps,
            stages: None,
        }
    }

    /// The monitor's table for the outputs seen so far.
    fn stages(&mut self) -> Result<Arc<Stages>, TooLarge> {
        let outputs = self.objective.outputs().len();
        let stages = match self.stages.take().filter(|stages| stages.outputs() == outputs) {
            Some(stages) => stages,
            None => Arc::new(Stages::new(&mut self.objective)?),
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
pub(crate) struct Glance {
    pub(crate) states: usize,
    pub(crate) value: Option<f64>,
}

/// What a method has found.
pub(crate) struct Findings {
    pub(crate) hypothesis: Mdp,
    pub(crate) controller: Controller,
}

pub(crate) trait Learner: Send {
    /// Whether it can ask for more traces before the last ones are in.
    fn works_ahead(&self) -> bool {
        true
    }

    /// Learns, synthesises, and says what to play next: some plays, and about `traces` if it has no
    /// preference.
    fn request(&mut self, bench: &mut Bench, traces: usize) -> Result<Vec<Play>, TooLarge>;

    /// Takes note of a trace that has just joined the pool.
    fn observe(&mut self, bench: &mut Bench, trace: &Trace, judgement: Judgement, purpose: Purpose);

    /// Whether more traces are unlikely to give a better strategy.
    fn has_converged(&self) -> bool;

    fn glance(&self) -> Glance;

    fn conclude(&mut self, bench: &mut Bench) -> Result<Findings, TooLarge>;
}

pub(crate) fn learner(settings: &Settings) -> Box<dyn Learner> {
    match settings.method {
        Method::Merging => Box::new(merging::Merging::default()),
        Method::Lstar => Box::new(lstar::Lstar::new(settings, true)),
        Method::LstarUnguided => Box::new(lstar::Lstar::new(settings, false)),
        Method::Blackreach => Box::new(blackreach::Blackreach::default()),
        Method::Random => Box::new(random::Uniform::default()),
    }
}
