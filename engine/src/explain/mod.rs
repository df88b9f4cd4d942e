//! What a strategy does, in forms that a person can take in.

mod recipe;
mod trace_summary;
mod transient;

use rustc_hash::FxHashMap;

pub use self::recipe::{Answer, NextAction, RecipeStep};
pub use self::trace_summary::{Example, TraceSummary};
use self::transient::Transient;
use crate::checker::InducedChain;
use crate::controller::Controller;
use crate::mdp::{StateId, Transition};
use crate::trace::{InputId, RESET};
use crate::{Model, Output, Property, Strategy, StrategyError};

/// What a model says of a strategy. A trace *succeeds* if it does what the property seeks.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Explanation {
    /// Steps for a person to follow, the most important first. The very first is reset.
    pub recipe: Vec<RecipeStep>,
    /// The probability that a trace of the whole strategy succeeds.
    pub success: f64,
    /// After each number of steps, the probability that the formula has come true. For an invariant, that
    /// it is not yet violated.
    pub course: Vec<f64>,
    /// The output of each state of the model.
    pub states: Vec<Output>,
    /// Each transition of the model.
    pub edges: Vec<Edge>,
}

/// A transition of a model, and how much a strategy uses it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Edge {
    /// The state and the index of the input, unless it is reset.
    pub from: Option<(usize, usize)>,
    /// The state that it leads to.
    pub to: usize,
    /// Its probability, once the input is sent.
    pub probability: f64,
    /// How often a trace takes it, on average.
    pub uses: f64,
    /// How much of that is in traces that go on to succeed.
    pub successful_uses: f64,
    /// The share of traces that succeed at this very transition.
    pub successes: f64,
}

impl Model {
    /// What the model says of `strategy`, on traces of at most `max_length` steps.
    pub fn explain(
        &self,
        property: &Property,
        strategy: &Strategy,
        max_length: u32,
    ) -> Result<Explanation, StrategyError> {
        let controller = self.controller(strategy)?;
        let mut objective = self.objective(property);
        let chain = InducedChain::new(&self.mdp, &self.labels, &mut objective, &controller)?;
        let transient = Transient::new(&chain, max_length);
        let values = chain.values(&objective)?;
        let success = transient.success(&objective);
        let usage = StrategyUsage { model: self, chain: &chain, visits: &transient.visits, values: &values };
        Ok(Explanation {
            recipe: recipe::write(&usage, &mut objective, max_length, success)?,
            success,
            course: course(property, &transient.decided),
            states: (0..self.states() as StateId).map(|state| self.output_of(state).clone()).collect(),
            edges: usage.edges(),
        })
    }

    /// The [`Explanation::course`] of uniformly random inputs, unless the model is too large for it.
    pub fn random_course(&self, property: &Property, max_length: u32) -> Option<Vec<f64>> {
        let controller = Controller::uniform(self.inputs.len());
        let chain =
            InducedChain::new(&self.mdp, &self.labels, &mut self.objective(property), &controller).ok()?;
        Some(course(property, &Transient::new(&chain, max_length).decided))
    }

    fn output_of(&self, state: StateId) -> &Output {
        &self.outputs[self.labels[state as usize] as usize]
    }
}

/// The shares of traces in which the objective is lost and won, at the indices `LOST` and `WON`.
type Decided = [f64; 2];

fn course(property: &Property, decided: &[Decided]) -> Vec<f64> {
    let (satisfied, is_invariant) = (usize::from(property.seeks_maximum()), property.is_invariant());
    let share =
        |decided: &Decided| if is_invariant { 1.0 - decided[1 - satisfied] } else { decided[satisfied] };
    decided.iter().map(|decided| share(decided).clamp(0.0, 1.0)).collect()
}

/// How often a strategy's traces visit each vertex of its chain, and how likely they succeed from there.
struct StrategyUsage<'a> {
    model: &'a Model,
    chain: &'a InducedChain<'a>,
    visits: &'a [f64],
    values: &'a [f64],
}

impl StrategyUsage<'_> {
    /// Reset (as `None`) and each vertex at which an input is sent, with its mean number of visits in a trace.
    fn sources(&self) -> impl Iterator<Item = (Option<u32>, f64)> {
        let visited = (0..).zip(self.visits).filter(|&(_, &visits)| visits > 0.0);
        [(None, 1.0)].into_iter().chain(visited.map(|(vertex, &visits)| (Some(vertex), visits)))
    }

    fn edges(&self) -> Vec<Edge> {
        let mut totals = FxHashMap::<(StateId, InputId, StateId), [f64; 3]>::default();
        for (vertex, visits) in self.sources() {
            let state = vertex.map_or(0, |vertex| self.chain.state_and_input(vertex).0);
            for step in self.chain.labelled_edges(vertex) {
                let [uses, successful, successes] =
                    totals.entry((state, step.input, step.state)).or_default();
                let share = visits * step.probability;
                *uses += share;
                *successful += share * self.values[step.vertex as usize];
                *successes += if step.vertex == crate::monitor::WON { share } else { 0.0 };
            }
        }
        let mut edge = |state: StateId, input: InputId, transition: &Transition| {
            let [uses, successful_uses, successes] =
                totals.remove(&(state, input, transition.target)).unwrap_or_default();
            let from = (input != RESET).then_some((state as usize, input.into()));
            let (to, probability) = (transition.target as usize, transition.probability);
            Edge { from, to, probability, uses, successful_uses, successes }
        };
        let mdp = &self.model.mdp;
        let mut edges: Vec<Edge> = mdp.start.iter().map(|start| edge(0, RESET, start)).collect();
        for state in 0..mdp.states() as StateId {
            for input in mdp.inputs() {
                edges.extend(mdp.transitions(state, input).iter().map(|next| edge(state, input, next)));
            }
        }
        edges
    }
}
