//! A strategy over numbered inputs and outputs.

use crate::trace::{InputId, OutputId};
use crate::values::{Choice, Step};

pub(crate) type NodeId = u32;

/// Where each output leads, sorted by output.
pub(crate) type Table = Vec<(OutputId, NodeId)>;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Node {
    pub(crate) input: InputId,
    pub(crate) next: Table,
    pub(crate) fallback: Option<u32>,
}

/// A finite-state controller. After an output for which it has no next node, it sends random inputs.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Controller {
    pub(crate) random_inputs: Vec<InputId>,
    pub(crate) start: Table,
    pub(crate) nodes: Vec<Node>,
    pub(crate) fallbacks: Vec<Table>,
    /// The values that the nodes send, as far as the last one that has any.
    pub(crate) choices: Vec<Option<Choice>>,
    /// Whether it goes through its nodes in order, whatever the outputs. Its traces end with the last.
    pub(crate) is_sequence: bool,
}

impl Controller {
    pub(crate) fn uniform(inputs: usize) -> Self {
        let random_inputs = (0..inputs as InputId).collect();
        Self {
            random_inputs,
            start: Vec::new(),
            nodes: Vec::new(),
            fallbacks: Vec::new(),
            choices: Vec::new(),
            is_sequence: false,
        }
    }

    /// Sends `sequence` whichever of the `outputs` come, and then its last input for ever.
    pub(crate) fn scripted(sequence: &[Step], inputs: usize, outputs: usize) -> Self {
        if sequence.is_empty() {
            return Self::uniform(inputs);
        }
        let all_to = |node: usize| (0..outputs as OutputId).map(|output| (output, node as NodeId)).collect();
        let node = |(&Step { input, .. }, index)| Node { input, next: Vec::new(), fallback: Some(index) };
        Self {
            start: all_to(0),
            nodes: sequence.iter().zip(0..).map(node).collect(),
            fallbacks: (1..=sequence.len()).map(|next| all_to(next.min(sequence.len() - 1))).collect(),
            ..Self::uniform(inputs)
        }
        .with_choices(sequence.iter().map(|step| step.choice()).collect())
    }

    /// The fewest steps in which a trace can have sent the input of its farthest node.
    pub(crate) fn depth(&self) -> u32 {
        let (mut is_reached, mut tables, mut depth) = (vec![false; self.nodes.len()], vec![&self.start], 0);
        loop {
            let nodes = tables.into_iter().flatten().map(|&(_, node)| node as usize);
            let new = nodes.filter(|&node| !std::mem::replace(&mut is_reached[node], true));
            let onwards = |node: usize| {
                let Node { next, fallback, .. } = &self.nodes[node];
                [next].into_iter().chain(fallback.map(|table| &self.fallbacks[table as usize]))
            };
            tables = new.flat_map(onwards).collect();
            if tables.is_empty() {
                return depth;
            }
            depth += 1;
        }
    }

    pub(crate) fn first(&self, output: OutputId) -> Option<NodeId> {
        if self.is_sequence { (!self.nodes.is_empty()).then_some(0) } else { look_up(&self.start, output) }
    }

    pub(crate) fn next(&self, node: NodeId, output: OutputId) -> Option<NodeId> {
        if self.is_sequence {
            return Some(node + 1).filter(|&next| (next as usize) < self.nodes.len());
        }
        let node = &self.nodes[node as usize];
        look_up(&node.next, output).or_else(|| look_up(&self.fallbacks[node.fallback? as usize], output))
    }

    /// The first of a trace's `outputs` for which the controller has no next node. Outputs after a node that
    /// has no successors at all do not count, as the strategy ends there by design.
    pub(crate) fn first_unknown(&self, mut outputs: impl Iterator<Item = OutputId>) -> Option<OutputId> {
        let output = outputs.next().filter(|_| !self.nodes.is_empty())?;
        let Some(mut node) = self.first(output) else { return Some(output) };
        for output in outputs {
            let Node { next, fallback, .. } = &self.nodes[node as usize];
            if next.is_empty() && fallback.is_none_or(|table| self.fallbacks[table as usize].is_empty()) {
                break;
            }
            let Some(following) = self.next(node, output) else { return Some(output) };
            node = following;
        }
        None
    }

    pub(crate) fn input(&self, node: NodeId) -> InputId {
        self.nodes[node as usize].input
    }
}

fn look_up(table: &Table, output: OutputId) -> Option<NodeId> {
    table.binary_search_by_key(&output, |&(output, _)| output).ok().map(|index| table[index].1)
}
