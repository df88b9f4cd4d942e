//! The quickest routes to a state of a hypothesis.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::mdp::{Mdp, StateId};
use crate::trace::InputId;

/// The cost of a step that is sure to succeed. Costs are whole numbers, so this sets their resolution.
const STEP_COST: f64 = 16.0;

#[derive(Clone, Copy)]
struct IncomingEdge {
    source: StateId,
    input: InputId,
    /// The expected number of tries until the input takes this edge, times [`STEP_COST`].
    cost: u64,
}

/// The edges of a hypothesis, reversed, from which the route to any state can be computed.
pub(crate) struct Routes {
    /// For each state, the edges that lead to it from other states.
    incoming: Vec<Vec<IncomingEdge>>,
    /// The state that reset most often leads to.
    start: Option<StateId>,
}

/// For each state, the next input on the way to one goal, and the state that it should lead to.
pub(crate) struct Route {
    steps: Vec<Option<(InputId, StateId)>>,
    start: Option<StateId>,
}

impl Routes {
    pub(crate) fn new(mdp: &Mdp) -> Self {
        let mut incoming = vec![Vec::new(); mdp.states()];
        for state in 0..mdp.states() as StateId {
            for input in mdp.inputs() {
                for transition in mdp.transitions(state, input).iter().filter(|it| it.target != state) {
                    incoming[transition.target as usize].push(IncomingEdge {
                        source: state,
                        input,
                        cost: (STEP_COST / transition.probability) as u64,
                    });
                }
            }
        }
        let start = mdp.start.iter().max_by(|a, b| a.probability.total_cmp(&b.probability));
        Self { incoming, start: start.map(|transition| transition.target) }
    }

    /// The route to `goal` from every state, by Dijkstra's algorithm on the reversed edges.
    pub(crate) fn to(&self, goal: StateId) -> Route {
        let (mut costs, mut steps) = (vec![u64::MAX; self.incoming.len()], vec![None; self.incoming.len()]);
        costs[goal as usize] = 0;
        let mut open = BinaryHeap::from([(Reverse(0), goal)]);
        while let Some((Reverse(cost), state)) = open.pop() {
            for &IncomingEdge { source, input, cost: edge_cost } in &self.incoming[state as usize] {
                if cost + edge_cost < costs[source as usize] {
                    (costs[source as usize], steps[source as usize]) =
                        (cost + edge_cost, Some((input, state)));
                    open.push((Reverse(cost + edge_cost), source));
                }
            }
        }
        Route { steps, start: self.start }
    }
}

impl Route {
    /// The input to send in `state`. `None` at the goal, and where no route leads to it.
    pub(crate) fn input(&self, state: StateId) -> Option<InputId> {
        Some(self.steps[state as usize]?.0)
    }

    /// The inputs that lead to the goal if every step goes as it should.
    pub(crate) fn inputs_from_reset(&self) -> Vec<InputId> {
        let first = self.start.and_then(|state| self.steps[state as usize]);
        std::iter::successors(first, |&(_, state)| self.steps[state as usize])
            .map(|(input, _)| input)
            .collect()
    }
}
