//! The Markov chain that a controller makes of a model, with the input and the state behind each edge.

use super::graph::Vertex;
use super::product::Product;
use crate::controller::Controller;
use crate::mdp::{Mdp, StateId, Transition, self_loop};
use crate::monitor::{TooLarge, is_decided};
use crate::objective::Objective;
use crate::trace::{InputId, OutputId, RESET};

/// An edge of the chain.
#[derive(Clone, Copy)]
pub(crate) struct LabelledEdge {
    pub(crate) input: InputId,
    /// The state of the model that it leads to.
    pub(crate) state: StateId,
    /// The vertex that it leads to. The decided vertices are `LOST` and `WON`.
    pub(crate) vertex: Vertex,
    pub(crate) probability: f64,
}

pub(crate) struct InducedChain<'a> {
    mdp: &'a Mdp,
    /// The output of each state.
    labels: &'a [OutputId],
    controller: &'a Controller,
    product: Product,
}

impl<'a> InducedChain<'a> {
    pub(crate) fn new(
        mdp: &'a Mdp,
        labels: &'a [OutputId],
        objective: &mut Objective,
        controller: &'a Controller,
    ) -> Result<Self, TooLarge> {
        let product =
            Product::new(mdp, objective, Some(controller), &|state| Some(self_loop(labels, state)))?;
        Ok(Self { mdp, labels, controller, product })
    }

    pub(crate) fn vertices(&self) -> usize {
        self.product.graph.states()
    }

    /// The probability of the objective from each vertex.
    pub(crate) fn values(&self, objective: &Objective) -> Result<Vec<f64>, TooLarge> {
        Ok(super::solve(&self.product.graph, objective.monitor.is_safety())?.values)
    }

    /// The state of the model at an undecided `vertex`, and the controller's input unless it is random.
    pub(crate) fn state_and_input(&self, vertex: Vertex) -> (StateId, Option<InputId>) {
        (self.product.state(vertex), self.product.node(vertex).map(|node| self.controller.input(node)))
    }

    /// The edges that leave `vertex`, or those of reset for `None`.
    pub(crate) fn edges(&self, vertex: Option<Vertex>) -> &[(Vertex, f64)] {
        match vertex {
            None => &self.product.start,
            Some(vertex) if is_decided(vertex) => &[],
            Some(vertex) => self.product.graph.edges(self.product.graph.choices(vertex).start),
        }
    }

    /// The edges of an undecided `vertex`, or of reset, each with its input and its state of the model.
    pub(crate) fn labelled_edges(&self, vertex: Option<Vertex>) -> Vec<LabelledEdge> {
        let mut steps: Vec<(InputId, StateId)> = Vec::new();
        let mut add = |input, transitions: &[Transition]| {
            steps.extend(transitions.iter().map(|transition| (input, transition.target)));
        };
        if let Some((state, planned)) = vertex.map(|vertex| self.state_and_input(vertex)) {
            for &input in planned.as_ref().map_or(&self.controller.random_inputs[..], std::slice::from_ref) {
                match self.mdp.transitions(state, input) {
                    [] => add(input, &[self_loop(self.labels, state)]),
                    transitions => add(input, transitions),
                }
            }
        } else {
            add(RESET, &self.mdp.start);
        }
        let both = steps.into_iter().zip(self.edges(vertex));
        both.map(|((input, state), &(vertex, probability))| LabelledEdge {
            input,
            state,
            vertex,
            probability,
        })
        .collect()
    }
}
