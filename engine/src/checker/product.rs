//! The product of an MDP with the objective's monitor, and with a controller where one is given.

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::graph::{Edge, Graph, Vertex};
use super::solver::Solution;
use crate::controller::{Controller, NodeId};
use crate::mdp::{Mdp, StateId, Transition};
use crate::monitor::{Obligation, TooLarge, WON, is_decided};
use crate::objective::Objective;
use crate::trace::{InputId, RESET};

/// A state takes about as much memory as this many transitions.
const STATE_WEIGHT: usize = 4;
/// Keeps the product, while it is built, under 200 MB.
const MAX_SIZE: usize = 8_000_000;
const FIRST_UNDECIDED: Vertex = WON + 1;

/// A state of the MDP, an obligation of the monitor and a node of the controller.
type ProductState = (StateId, Obligation, Option<NodeId>);

pub(super) struct Product {
    pub(super) graph: Graph,
    /// One edge for each transition of reset, in the same order.
    pub(super) start: Vec<Edge>,
    /// The input behind each choice, where there is no controller.
    pub(super) inputs: Vec<InputId>,
    states: IndexSet<ProductState, FxBuildHasher>,
}

impl Product {
    /// With a `controller` the product is a Markov chain, and `missing_input` gives the transition for an
    /// input that a state lacks. If it gives none, the objective is lost there.
    pub(super) fn new(
        mdp: &Mdp,
        objective: &mut Objective,
        controller: Option<&Controller>,
        missing_input: &dyn Fn(StateId) -> Option<Transition>,
    ) -> Result<Self, TooLarge> {
        let mut product =
            Self { graph: Graph::new(), start: Vec::new(), inputs: Vec::new(), states: IndexSet::default() };
        for transition in &mdp.start {
            let obligation = objective.next(objective.monitor.start(), RESET, transition.output)?;
            let node = controller.and_then(|controller| controller.first(transition.output));
            let vertex = product.vertex((transition.target, obligation, node));
            product.start.push((vertex, transition.probability));
        }
        let mut edges = Vec::new();
        while let Some(&(state, obligation, node)) =
            product.states.get_index(product.graph.states() - FIRST_UNDECIDED as usize)
        {
            let mut send = |product: &mut Self,
                            edges: &mut Vec<Edge>,
                            input,
                            transitions: &[Transition],
                            weight: f64| {
                for transition in transitions {
                    let obligation = objective.next(obligation, input, transition.output)?;
                    let node = controller
                        .zip(node)
                        .and_then(|(controller, node)| controller.next(node, transition.output));
                    edges.push((
                        product.vertex((transition.target, obligation, node)),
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
                    match (mdp.transitions(state, input), missing_input(state)) {
                        ([], None) => edges.push((crate::monitor::LOST, weight)),
                        ([], Some(missing_input)) => {
                            send(&mut product, &mut edges, input, &[missing_input], weight)?
                        }
                        (transitions, _) => send(&mut product, &mut edges, input, transitions, weight)?,
                    }
                }
                product.graph.push_choice(edges.drain(..));
            } else {
                for input in mdp.inputs().filter(|&input| !mdp.transitions(state, input).is_empty()) {
                    send(&mut product, &mut edges, input, mdp.transitions(state, input), 1.0)?;
                    product.graph.push_choice(edges.drain(..));
                    product.inputs.push(input);
                }
            }
            product.graph.end_state();
            if product.graph.edge_count() + STATE_WEIGHT * product.states.len() > MAX_SIZE {
                return Err(TooLarge::Product(MAX_SIZE));
            }
        }
        Ok(product)
    }

    fn vertex(&mut self, product_state: ProductState) -> Vertex {
        if is_decided(product_state.1) {
            product_state.1
        } else {
            self.states.insert_full(product_state).0 as Vertex + FIRST_UNDECIDED
        }
    }

    /// The state of the MDP at an undecided `vertex`.
    pub(super) fn state(&self, vertex: Vertex) -> StateId {
        self.states[(vertex - FIRST_UNDECIDED) as usize].0
    }

    /// The node of the controller at an undecided `vertex`, unless its inputs are random.
    pub(super) fn node(&self, vertex: Vertex) -> Option<NodeId> {
        self.states[(vertex - FIRST_UNDECIDED) as usize].2
    }

    /// The probability of winning from reset. It is 0 only if no path wins, whatever rounding has done.
    pub(super) fn start_value(&self, solution: &Solution) -> f64 {
        let values = self.start.iter().map(|&(vertex, share)| share * solution.values[vertex as usize]);
        // Every state of the product is reachable from reset.
        values.sum::<f64>().clamp(if solution.can_win { f64::MIN_POSITIVE } else { 0.0 }, 1.0)
    }
}
