//! The Markov chain that a controller makes of a model, with the input and the state behind each edge.

use super::game::Vertex;
use super::product::Product;
use crate::Model;
use crate::controller::Controller;
use crate::mdp::{StateId, Transition};
use crate::monitor::{TooLarge, is_decided};
use crate::objective::Objective;
use crate::trace::{InputId, RESET};

/// An edge of the chain.
#[derive(Clone, Copy)]
pub(crate) struct Move {
    pub(crate) input: InputId,
    /// The state of the model that it leads to.
    pub(crate) state: StateId,
    /// The vertex that it leads to. Those that are decided are numbered as the monitor's stages are.
    pub(crate) vertex: Vertex,
    pub(crate) probability: f64,
}

pub(crate) struct Chain<'a> {
    model: &'a Model,
    controller: &'a Controller,
    product: Product,
}

impl<'a> Chain<'a> {
    pub(crate) fn new(
        model: &'a Model,
        objective: &mut Objective,
        controller: &'a Controller,
    ) -> Result<Self, TooLarge> {
        let product =
            Product::new(&model.mdp, objective, Some(controller), &|state| Some(model.staying(state)))?;
        Ok(Self { model, controller, product })
    }

    pub(crate) fn vertices(&self) -> usize {
        self.product.game.states()
    }

    /// The probability of the objective from each vertex.
    pub(crate) fn values(&self, objective: &Objective) -> Result<Vec<f64>, TooLarge> {
        Ok(super::solve(&self.product.game, objective.monitor.is_safety())?.values)
    }

    /// The state of the model at an undecided `vertex`, and the controller's input unless it is random.
    pub(crate) fn place(&self, vertex: Vertex) -> (StateId, Option<InputId>) {
        (self.product.state(vertex), self.product.node(vertex).map(|node| self.controller.input(node)))
    }

    /// Where `vertex` leads, or reset if there is none, with each probability.
    pub(crate) fn edges(&self, vertex: Option<Vertex>) -> &[(Vertex, f64)] {
        match vertex {
            None => &self.product.start,
            Some(vertex) if is_decided(vertex) => &[],
            Some(vertex) => self.product.game.edges(self.product.game.choices(vertex).start),
        }
    }

    /// The same edges of an undecided vertex, with what is behind them.
    pub(crate) fn moves(&self, vertex: Option<Vertex>) -> Vec<Move> {
        let mut steps: Vec<(InputId, StateId)> = Vec::new();
        let mut add = |input, transitions: &[Transition]| {
            steps.extend(transitions.iter().map(|transition| (input, transition.target)));
        };
        if let Some((state, planned)) = vertex.map(|vertex| self.place(vertex)) {
            for &input in planned.as_ref().map_or(&self.controller.random_inputs[..], std::slice::from_ref) {
                match self.model.mdp.transitions(state, input) {
                    [] => add(input, &[self.model.staying(state)]),
                    transitions => add(input, transitions),
                }
            }
        } else {
            add(RESET, &self.model.mdp.start);
        }
        let both = steps.into_iter().zip(self.edges(vertex));
        both.map(|((input, state), &(vertex, probability))| Move { input, state, vertex, probability })
            .collect()
    }
}
