//! A learned automaton with the counts behind its probabilities.

use crate::mdp::{Mdp, StateId, Transition};
use crate::planner::Guide;
use crate::trace::{InputId, OutputId, Trace};

#[derive(Clone, Copy, Debug)]
pub(super) struct Edge {
    pub(super) output: OutputId,
    pub(super) target: StateId,
    pub(super) count: u32,
    /// The probability that it should lead to another state.
    pub(super) doubt: f32,
}

pub(super) fn samples(cell: &[Edge]) -> f64 {
    cell.iter().map(|edge| f64::from(edge.count)).sum()
}

/// Each state shows one output.
#[derive(Clone, Default)]
pub(super) struct Hypothesis {
    pub(super) inputs: usize,
    pub(super) labels: Vec<OutputId>,
    pub(super) start: Vec<Edge>,
    /// The edges of each state and input, as [`Mdp::cell`] numbers them.
    pub(super) cells: Vec<Vec<Edge>>,
}

impl Hypothesis {
    pub(super) fn new(inputs: usize) -> Self {
        Self { inputs, ..Self::default() }
    }

    pub(super) fn add_state(&mut self, output: OutputId) -> StateId {
        self.labels.push(output);
        self.cells.resize(self.labels.len() * self.inputs, Vec::new());
        (self.labels.len() - 1) as StateId
    }

    /// The edges of a state and an input, or of reset if there is no state yet.
    pub(super) fn edges(&self, state: Option<StateId>, input: InputId) -> &[Edge] {
        state.map_or(&self.start, |state| &self.cells[state as usize * self.inputs + usize::from(input)])
    }

    pub(super) fn edges_mut(&mut self, state: Option<StateId>, input: InputId) -> &mut Vec<Edge> {
        match state {
            None => &mut self.start,
            Some(state) => &mut self.cells[state as usize * self.inputs + usize::from(input)],
        }
    }

    /// The most visited state with each output.
    pub(super) fn fallback(&self) -> Vec<Option<StateId>> {
        let mut visits = vec![0; self.labels.len()];
        self.cells
            .iter()
            .flatten()
            .chain(&self.start)
            .for_each(|edge| visits[edge.target as usize] += u64::from(edge.count));
        let mut fallback = vec![None; self.labels.iter().max().map_or(0, |&last| last as usize + 1)];
        for (state, &output) in self.labels.iter().enumerate() {
            let best: &mut Option<StateId> = &mut fallback[output as usize];
            if best.is_none_or(|best| visits[best as usize] < visits[state]) {
                *best = Some(state as StateId);
            }
        }
        fallback
    }

    /// Counts a trace in, without learning afresh. An unexpected output gets a doubtful edge to its
    /// `fallback`, or to a new state. Adds the chance that each event had to `chances`.
    pub(super) fn absorb(&mut self, trace: &Trace, fallback: &[Option<StateId>], chances: &mut Vec<f64>) {
        /// As likely wrong as right.
        const DOUBT_OF_A_GUESS: f32 = 0.5;
        let mut state = None;
        for (input, output) in trace.events() {
            let samples = 1.0 + samples(self.edges(state, input));
            if let Some(edge) = self.edges_mut(state, input).iter_mut().find(|edge| edge.output == output) {
                edge.count += 1;
                chances.push(f64::from(edge.count) / samples);
                state = Some(edge.target);
                continue;
            }
            let target = (fallback.get(output as usize).copied().flatten())
                .or_else(|| {
                    self.labels.iter().rposition(|&label| label == output).map(|state| state as StateId)
                })
                .unwrap_or_else(|| self.add_state(output));
            self.edges_mut(state, input).push(Edge { output, target, count: 1, doubt: DOUBT_OF_A_GUESS });
            chances.push(1.0 / samples);
            state = Some(target);
        }
    }

    /// The length in nats of a description of the edges, and of the counted outputs by them.
    pub(super) fn cost(&self) -> f64 {
        /// About what it takes to give an edge's output, target and probability.
        const EDGE_COST: f64 = 4.0;
        let cost = |edges: &Vec<Edge>| -> f64 {
            let counts = edges.iter().map(|edge| f64::from(edge.count));
            let total: f64 = counts.clone().sum();
            counts.map(|count| EDGE_COST + count * (total / count).ln()).sum()
        };
        self.cells.iter().chain([&self.start]).map(cost).sum()
    }

    /// The MDP whose probabilities are in proportion to the edges' `weight`, which is also told the
    /// samples of their state and input.
    pub(super) fn mdp(&self, mut weight: impl FnMut(&Edge, f64) -> Transition) -> Mdp {
        let mut distribution = |edges: &[Edge], transitions: &mut Vec<Transition>| {
            let samples = samples(edges);
            transitions.extend(edges.iter().map(|edge| weight(edge, samples)));
            let total: f64 = transitions.iter().map(|transition| transition.probability).sum();
            transitions.iter_mut().for_each(|transition| transition.probability /= total);
        };
        let mut transitions = Vec::new();
        distribution(&self.start, &mut transitions);
        let mut mdp = Mdp::new(self.inputs, std::mem::take(&mut transitions));
        for edges in &self.cells {
            distribution(edges, &mut transitions);
            mdp.push(transitions.drain(..));
        }
        mdp
    }

    /// The MDP of the observed frequencies, with the fallbacks.
    pub(super) fn guide(&self) -> Guide {
        let counted = |edge: &Edge, _| Transition {
            output: edge.output,
            target: edge.target,
            probability: edge.count.into(),
        };
        Guide { mdp: self.mdp(counted), fallback: self.fallback() }
    }
}
