//! An MDP without inputs or outputs, in the sparse form that the solvers work on.

use std::ops::Range;

use crate::monitor::WON;

/// A state. The first two are the absorbing [`crate::monitor::LOST`] and [`WON`].
pub(super) type Vertex = u32;
pub(super) type Edge = (Vertex, f64);

/// States that offer choices, each a distribution over states. A state without a choice is lost.
pub(super) struct Graph {
    first_choice: Vec<u32>,
    first_edge: Vec<u32>,
    edges: Vec<Edge>,
}

impl Graph {
    /// A graph that has only its two absorbing states.
    pub(super) fn new() -> Self {
        Self { first_choice: vec![0; WON as usize + 2], first_edge: vec![0], edges: Vec::new() }
    }

    /// Adds a choice to the state that is being built.
    pub(super) fn push_choice(&mut self, edges: impl IntoIterator<Item = Edge>) {
        self.edges.extend(edges);
        self.first_edge.push(self.edges.len() as u32);
    }

    pub(super) fn end_state(&mut self) {
        self.first_choice.push(self.choice_count() as u32);
    }

    pub(super) fn states(&self) -> usize {
        self.first_choice.len() - 1
    }

    pub(super) fn choice_count(&self) -> usize {
        self.first_edge.len() - 1
    }

    pub(super) fn edge_count(&self) -> usize {
        self.edges.len()
    }

    pub(super) fn choices(&self, state: Vertex) -> Range<usize> {
        self.first_choice[state as usize] as usize..self.first_choice[state as usize + 1] as usize
    }

    pub(super) fn edges(&self, choice: usize) -> &[Edge] {
        &self.edges[self.first_edge[choice] as usize..self.first_edge[choice + 1] as usize]
    }

    pub(super) fn has_edge_to(&self, state: Vertex) -> bool {
        self.edges.iter().any(|&(target, _)| target == state)
    }

    pub(super) fn expectation(&self, choice: usize, values: &[f64]) -> f64 {
        self.edges(choice).iter().map(|&(target, probability)| probability * values[target as usize]).sum()
    }

    /// The first of the best choices at `state`, and its value.
    pub(super) fn best(&self, state: Vertex, values: &[f64]) -> Option<(usize, f64)> {
        let expectations = self.choices(state).map(|choice| (choice, self.expectation(choice, values)));
        expectations.reduce(|best, other| if other.1 > best.1 { other } else { best })
    }

    /// The strongly connected components under the choices that are `allowed`, by Tarjan's algorithm.
    /// Edges lead only to components with the same or a lower number.
    pub(super) fn components(&self, allowed: impl Fn(usize) -> bool) -> Vec<u32> {
        const NONE: u32 = u32::MAX;
        let successors = |state: Vertex| {
            let choices = self.choices(state).filter(|&choice| allowed(choice));
            choices.flat_map(|choice| self.edges(choice)).map(|&(target, _)| target)
        };
        let mut component = vec![NONE; self.states()];
        let mut order = vec![NONE; self.states()];
        let (mut open, mut path) = (Vec::new(), Vec::new());
        let (mut visited, mut components) = (0, 0);
        for root in 0..self.states() as Vertex {
            let mut entering = (order[root as usize] == NONE).then_some(root);
            loop {
                if let Some(state) = entering.take() {
                    order[state as usize] = visited;
                    open.push(state);
                    path.push((state, visited, successors(state)));
                    visited += 1;
                }
                let Some((state, lowest, rest)) = path.last_mut() else { break };
                match rest.next() {
                    Some(next) if order[next as usize] == NONE => entering = Some(next),
                    Some(next) if component[next as usize] == NONE => {
                        *lowest = order[next as usize].min(*lowest)
                    }
                    Some(_) => {}
                    None => {
                        let (state, lowest) = (*state, *lowest);
                        path.pop();
                        if lowest == order[state as usize] {
                            while component[state as usize] == NONE {
                                component[open.pop().unwrap_or(state) as usize] = components;
                            }
                            components += 1;
                        } else if let Some((_, above, _)) = path.last_mut() {
                            *above = lowest.min(*above);
                        }
                    }
                }
            }
        }
        component
    }
}

/// Numbers the strongly connected components of the graph in which each state has these `successors`.
pub(crate) fn components(successors: impl Iterator<Item = impl Iterator<Item = u32>>) -> Vec<u32> {
    let mut graph = Graph::new();
    let first = graph.states();
    for targets in successors {
        graph.push_choice(targets.map(|target| (first as Vertex + target, 1.0)));
        graph.end_state();
    }
    graph.components(|_| true).split_off(first)
}

/// All states, sorted by the number of their component.
pub(super) fn sorted_by_component(component: &[u32]) -> Vec<Vertex> {
    let mut states: Vec<Vertex> = (0..component.len() as Vertex).collect();
    states.sort_by_key(|&state| (component[state as usize], std::cmp::Reverse(state)));
    states
}
