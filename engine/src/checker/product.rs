//! The product of an MDP with the objective's monitor, and with a controller where one is given.

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::game::{Edge, Game, Vertex};
use crate::controller::{Controller, NodeId};
use crate::mdp::{Mdp, StateId, Transition};
use crate::monitor::{Stage, TooLarge, WON, is_decided};
use crate::objective::Objective;
use crate::trace::InputId;

/// States count as this many transitions, after the memory that they take.
const STATE_WEIGHT: usize = 4;
/// Keeps the product, while it is built, under 200 MB.
const MAX_SIZE: usize = 8_000_000;
const FIRST_UNDECIDED: Vertex = WON + 1;

/// A state of the MDP, a stage of the monitor and a node of the controller.
type Place = (StateId, Stage, Option<NodeId>);

pub(super) struct Product {
    pub(super) game: Game,
    /// One edge for each transition of reset, as with every choice.
    pub(super) start: Vec<Edge>,
    /// The input behind each choice, where there is no controller.
    pub(super) inputs: Vec<InputId>,
    places: IndexSet<Place, FxBuildHasher>,
}

impl Product {
    /// With a `controller` the product is a Markov chain, and an input that is not on offer does what
    /// `idle` gives for the state.
    pub(super) fn new(
        mdp: &Mdp,
        objective: &mut Objective,
        controller: Option<&Controller>,
        idle: &dyn Fn(StateId) -> Option<Transition>,
    ) -> Result<Self, TooLarge> {
        let mut product =
            Self { game: Game::new(), start: Vec::new(), inputs: Vec::new(), places: IndexSet::default() };
        for transition in &mdp.start {
            let stage = objective.next(objective.monitor.start(), transition.output)?;
            let node = controller.and_then(|controller| controller.first(transition.output));
            let vertex = product.vertex((transition.target, stage, node));
            product.start.push((vertex, transition.probability));
        }
        let mut edges = Vec::new();
        while let Some(&(state, stage, node)) =
            product.places.get_index(product.game.states() - FIRST_UNDECIDED as usize)
        {
            let mut send =
                |product: &mut Self, edges: &mut Vec<Edge>, transitions: &[Transition], weight: f64| {
                    for transition in transitions {
                        let stage = objective.next(stage, transition.output)?;
                        let node = controller
                            .zip(node)
                            .and_then(|(controller, node)| controller.next(node, transition.output));
                        edges.push((
                            product.vertex((transition.target, stage, node)),
                            weight * transition.probability,
                        ));
                    }
                    Ok(())
                };
            if let Some(controller) = controller {
                let planned = node.map(|node| [controller.input(node)]);
                let inputs = planned.as_ref().map_or(&controller.random_inputs[..], |planned| planned);
                let weight = 1.0 / inputs.len() as f64;
                for &input in inputs {
                    match (mdp.transitions(state, input), idle(state)) {
                        ([], None) => edges.push((crate::monitor::LOST, weight)),
                        ([], Some(idle)) => send(&mut product, &mut edges, &[idle], weight)?,
                        (transitions, _) => send(&mut product, &mut edges, transitions, weight)?,
                    }
                }
                product.game.push_choice(edges.drain(..));
            } else {
                for input in mdp.inputs().filter(|&input| !mdp.transitions(state, input).is_empty()) {
                    send(&mut product, &mut edges, mdp.transitions(state, input), 1.0)?;
                    product.game.push_choice(edges.drain(..));
                    product.inputs.push(input);
                }
            }
            product.game.end_state();
            if product.game.edge_count() + STATE_WEIGHT * product.places.len() > MAX_SIZE {
                return Err(TooLarge::Product(MAX_SIZE));
            }
        }
        Ok(product)
    }

    fn vertex(&mut self, place: Place) -> Vertex {
        if is_decided(place.1) {
            place.1
        } else {
            self.places.insert_full(place).0 as Vertex + FIRST_UNDECIDED
        }
    }

    /// The state of the MDP at an undecided `vertex`.
    pub(super) fn state(&self, vertex: Vertex) -> StateId {
        self.places[(vertex - FIRST_UNDECIDED) as usize].0
    }

    /// The node of the controller at an undecided `vertex`, unless its inputs are random.
    pub(super) fn node(&self, vertex: Vertex) -> Option<NodeId> {
        self.places[(vertex - FIRST_UNDECIDED) as usize].2
    }

    pub(super) fn start_value(&self, values: &[f64]) -> f64 {
        self.start.iter().map(|&(vertex, share)| share * values[vertex as usize]).sum::<f64>().clamp(0.0, 1.0)
    }
}
