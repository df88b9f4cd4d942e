//! A learned automaton with the counts behind its probabilities.

use std::sync::Arc;

use crate::mdp::{Mdp, StateId, Transition};
use crate::planner::{LineNoise, Tracker};
use crate::trace::{InputId, OutputId, Trace};

/// One output that a state has given to an input, with the state that follows.
#[derive(Clone, Copy, Debug)]
pub(super) struct Edge {
    pub(super) output: OutputId,
    pub(super) target: StateId,
    pub(super) count: u32,
    /// The probability that `target` is the wrong state.
    pub(super) doubt: f32,
}

/// How often the state and the input with the edges in `cell` have been tried.
pub(super) fn samples(cell: &[Edge]) -> f64 {
    cell.iter().map(|edge| f64::from(edge.count)).sum()
}

/// What two prefixes must have in common to be one state: their last output, or their state in the skeleton.
pub(super) type Label = u32;
/// The label of a state that was added as a guess, between two rounds of learning.
const NO_LABEL: Label = Label::MAX;

#[derive(Clone, Default)]
pub(super) struct Hypothesis {
    pub(super) inputs: usize,
    pub(super) line_noise: Arc<LineNoise>,
    /// The label of each state.
    pub(super) labels: Vec<Label>,
    /// Whether each state's label is the output that leads to it.
    pub(super) shows_outputs: bool,
    /// The edges of reset.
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

    /// Adds a trace to the counts, without learning afresh. An unexpected output gets a doubtful edge to its
    /// `fallback` state, or else to a state with its label, which may be a new one.
    pub(super) fn absorb(&mut self, trace: &Trace, fallback: &[Option<StateId>]) {
        /// The doubt of a guessed edge, which is as likely to be wrong as right.
        const DOUBT_OF_A_GUESS: f32 = 0.5;
        let mut state = None;
        let line_noise = self.line_noise.clone();
        for (input, output) in trace.events().take_while(|&(_, output)| !line_noise.is_lost(output)) {
            let output = line_noise.denoised(output);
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
            // The target is only a guess, so the rest of the trace might be counted for the wrong states.
            if !self.shows_outputs {
                break;
            }
            state = Some(target);
        }
    }

    /// The description length in nats: of the edges, and of the counted outputs given the edges. Of two
    /// hypotheses for the same traces, the one that costs less is the better.
    pub(super) fn cost(&self) -> f64 {
        /// About how many nats it takes to describe an edge's output, target and probability.
        const EDGE_COST: f64 = 4.0;
        let cost = |edges: &Vec<Edge>| -> f64 {
            let counts = edges.iter().map(|edge| f64::from(edge.count));
            let total: f64 = counts.clone().sum();
            counts.map(|count| EDGE_COST + count * (total / count).ln()).sum()
        };
        self.cells.iter().chain([&self.start]).map(cost).sum()
    }

    /// Builds an MDP. `weight` makes a transition of each edge, given the samples of its state and input. The
    /// probabilities are then scaled to add up to 1.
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

    /// The MDP of the observed frequencies, with the line's lost replies added.
    pub(super) fn with_losses(&self) -> Mdp {
        self.line_noise.with_losses(self.tracker().mdp)
    }

    /// A tracker on the MDP of the observed frequencies.
    pub(super) fn tracker(&self) -> Tracker {
        let counted = |edge: &Edge, _| Transition {
            output: edge.output,
            target: edge.target,
            probability: edge.count.into(),
        };
        Tracker { mdp: self.mdp(counted), fallback: self.fallback(), line_noise: self.line_noise.clone() }
    }
}
