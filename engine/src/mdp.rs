//! A Markov decision process whose transitions carry the outputs.

use crate::trace::{InputId, OutputId};

pub(crate) type StateId = u32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Transition {
    pub(crate) output: OutputId,
    pub(crate) target: StateId,
    pub(crate) probability: f64,
}

/// The most states of a hypothesis, and the most beliefs about two of them. No real target with more could be
/// learned, and it bounds the memory when a target is not finite.
pub(crate) const MAX_STATES: usize = 3_000;

/// The transition by which `state` stays as it is. `labels` has the output of each state.
pub(crate) fn self_loop(labels: &[OutputId], state: StateId) -> Transition {
    Transition { output: labels[state as usize], target: state, probability: 1.0 }
}

/// The transitions of each pair of a state and an input, which is called a cell. An empty cell means that
/// the input is not available in that state, or that nothing is known of it.
#[derive(Clone, Debug)]
pub(crate) struct Mdp {
    /// What reset leads to.
    pub(crate) start: Vec<Transition>,
    inputs: usize,
    /// Where the transitions of each state and input begin.
    offsets: Vec<u32>,
    transitions: Vec<Transition>,
}

impl Mdp {
    pub(crate) fn new(inputs: usize, start: Vec<Transition>) -> Self {
        Self { start, inputs, offsets: vec![0], transitions: Vec::new() }
    }

    /// Adds the transitions of the next input, going through the states in order.
    pub(crate) fn push(&mut self, transitions: impl IntoIterator<Item = Transition>) {
        self.transitions.extend(transitions);
        self.offsets.push(self.transitions.len() as u32);
    }

    /// Multiplies each probability by the `factor` for its cell and output. The checker counts the
    /// probability that is then missing from a cell as a loss.
    pub(crate) fn scale(&mut self, factor: impl Fn(usize, OutputId) -> f64) {
        for (cell, bounds) in self.offsets.windows(2).enumerate() {
            let transitions = &mut self.transitions[bounds[0] as usize..bounds[1] as usize];
            transitions.iter_mut().for_each(|it| it.probability *= factor(cell, it.output));
        }
    }

    pub(crate) fn states(&self) -> usize {
        (self.offsets.len() - 1) / self.inputs
    }

    pub(crate) fn inputs(&self) -> std::ops::Range<InputId> {
        0..self.inputs as InputId
    }

    /// The index of a state and an input, for tables that are kept beside the MDP.
    pub(crate) fn cell(&self, state: StateId, input: InputId) -> usize {
        state as usize * self.inputs + usize::from(input)
    }

    pub(crate) fn transitions(&self, state: StateId, input: InputId) -> &[Transition] {
        let cell = self.cell(state, input);
        &self.transitions[self.offsets[cell] as usize..self.offsets[cell + 1] as usize]
    }

    /// The first of the transitions that show `output`. A learned MDP has no second.
    pub(crate) fn follow(&self, state: StateId, input: InputId, output: OutputId) -> Option<&Transition> {
        self.transitions(state, input).iter().find(|transition| transition.output == output)
    }

    pub(crate) fn likeliest_target(&self, state: StateId, input: InputId) -> Option<StateId> {
        Some(
            self.transitions(state, input)
                .iter()
                .max_by(|a, b| a.probability.total_cmp(&b.probability))?
                .target,
        )
    }

    pub(crate) fn start_state(&self, output: OutputId) -> Option<StateId> {
        self.start.iter().find(|transition| transition.output == output).map(|transition| transition.target)
    }
}
