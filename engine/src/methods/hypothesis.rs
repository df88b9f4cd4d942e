//! A learned automaton with the counts behind its probabilities.

use std::sync::Arc;

use crate::mdp::{Mdp, StateId, Transition};
use crate::planner::{Guide, Line};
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

/// States with different labels are never merged.
pub(super) type Label = u32;
/// That of a state which was added as a guess.
const NO_LABEL: Label = Label::MAX;

#[derive(Clone, Default)]
pub(super) struct Hypothesis {
    pub(super) inputs: usize,
    pub(super) line: Arc<Line>,
    pub(super) labels: Vec<Label>,
    /// Whether each state's label is the output that leads to it.
    pub(super) shows_outputs: bool,
    pub(super) start: Vec<Edge>,
    /// The edges of each state and input, as [`Mdp::cell`] numbers them.
    pub(super) cells: Vec<Vec<Edge>>,
}

impl Hypothesis {
    pub(super) fn new(inputs: usize) -> Self {
        Self { inputs, ..Self::default() }
    }

    pub(super) fn add_state(&mut self, label: Label) -> StateId {
        self.labels.push(label);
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

    /// For each output, the state that it most often leads to.
    pub(super) fn fallback(&self) -> Vec<Option<StateId>> {
        let mut visits = std::collections::BTreeMap::<(OutputId, StateId), u64>::new();
        for edge in self.cells.iter().flatten().chain(&self.start) {
            *visits.entry((edge.output, edge.target)).or_default() += u64::from(edge.count);
        }
        let mut best = vec![(0, None); visits.keys().last().map_or(0, |&(output, _)| output as usize + 1)];
        for ((output, state), visits) in visits {
            if visits > best[output as usize].0 {
                best[output as usize] = (visits, Some(state));
            }
        }
        best.into_iter().map(|(_, state)| state).collect()
    }

    /// Counts a trace in, without learning afresh. An unexpected output gets a doubtful edge to its
    /// `fallback`, or to a new state.
    pub(super) fn absorb(&mut self, trace: &Trace, fallback: &[Option<StateId>]) {
        /// As likely wrong as right.
        const DOUBT_OF_A_GUESS: f32 = 0.5;
        let mut state = None;
        let line = self.line.clone();
        for (input, output) in trace.events().take_while(|&(_, output)| !line.is_lost(output)) {
            let output = line.plain(output);
            if let Some(edge) = self.edges_mut(state, input).iter_mut().find(|edge| edge.output == output) {
                edge.count += 1;
                state = Some(edge.target);
                continue;
            }
            let label = if self.shows_outputs { output } else { NO_LABEL };
            let same_label = || Some(self.labels.iter().rposition(|&it| it == label)? as StateId);
            let target = fallback
                .get(output as usize)
                .copied()
                .flatten()
                .or_else(same_label)
                .unwrap_or_else(|| self.add_state(label));
            self.edges_mut(state, input).push(Edge { output, target, count: 1, doubt: DOUBT_OF_A_GUESS });
            // The rest would be counted for states that it may well not have come from.
            if !self.shows_outputs {
                break;
            }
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

    /// The MDP of the observed frequencies, as it shows through the line.
    pub(super) fn with_losses(&self) -> Mdp {
        self.line.with_losses(self.guide().mdp)
    }

    /// The MDP of the observed frequencies, with the fallbacks.
    pub(super) fn guide(&self) -> Guide {
        let counted = |edge: &Edge, _| Transition {
            output: edge.output,
            target: edge.target,
            probability: edge.count.into(),
        };
        Guide { mdp: self.mdp(counted), fallback: self.fallback(), line: self.line.clone() }
    }
}
