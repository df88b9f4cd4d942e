//! Every trace so far, as one prefix tree with counts.

use crate::trace::{InputId, OutputId, RESET, Trace};

pub(crate) type Prefix = u32;
/// The empty prefix, before reset. It is nobody's child or sibling, so it also stands for "none".
pub(crate) const ROOT: Prefix = 0;

/// A prefix, and the step with which it ends.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    pub(crate) input: InputId,
    pub(crate) output: OutputId,
    /// How many traces begin with the prefix.
    pub(crate) count: u32,
    pub(crate) parent: Prefix,
    pub(crate) first_child: Prefix,
    /// Siblings are sorted by input and output.
    pub(crate) next_sibling: Prefix,
}

/// A parent always has a lower number than its children.
pub(crate) struct Pool {
    nodes: Vec<Node>,
    steps: u64,
}

impl Pool {
    pub(crate) fn new() -> Self {
        let root =
            Node { input: RESET, output: 0, count: 0, parent: ROOT, first_child: ROOT, next_sibling: ROOT };
        Self { nodes: vec![root], steps: 0 }
    }

    pub(crate) fn add(&mut self, trace: &Trace) {
        self.steps += trace.steps.len().max(1) as u64;
        let mut parent = ROOT;
        self.nodes[ROOT as usize].count += 1;
        for (input, output) in trace.events() {
            let (mut before, mut child) = (ROOT, self[parent].first_child);
            while child != ROOT && (self[child].input, self[child].output) < (input, output) {
                (before, child) = (child, self[child].next_sibling);
            }
            if child == ROOT || (self[child].input, self[child].output) != (input, output) {
                self.nodes.push(Node {
                    input,
                    output,
                    count: 0,
                    parent,
                    first_child: ROOT,
                    next_sibling: child,
                });
                child = (self.nodes.len() - 1) as Prefix;
                match before {
                    ROOT => self.nodes[parent as usize].first_child = child,
                    _ => self.nodes[before as usize].next_sibling = child,
                }
            }
            self.nodes[child as usize].count += 1;
            parent = child;
        }
    }

    /// The steps of all traces, with at least one for each.
    pub(crate) fn steps(&self) -> u64 {
        self.steps
    }

    pub(crate) fn traces(&self) -> usize {
        self[ROOT].count as usize
    }

    pub(crate) fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub(crate) fn children(&self, parent: Prefix) -> impl Iterator<Item = Prefix> + Clone {
        let some = |prefix: Prefix| (prefix != ROOT).then_some(prefix);
        std::iter::successors(some(self[parent].first_child), move |&child| some(self[child].next_sibling))
    }

    /// The children that `input` leads to.
    pub(crate) fn outcomes(&self, parent: Prefix, input: InputId) -> impl Iterator<Item = Prefix> + Clone {
        let from_input = self.children(parent).skip_while(move |&child| self[child].input < input);
        from_input.take_while(move |&child| self[child].input == input)
    }

    pub(crate) fn child(&self, parent: Prefix, input: InputId, output: OutputId) -> Option<Prefix> {
        self.outcomes(parent, input).find(|&child| self[child].output == output)
    }

    /// The prefixes of `prefix`, from the one that ends in reset's output to itself.
    pub(crate) fn path(&self, prefix: Prefix) -> Vec<Prefix> {
        let upwards = std::iter::successors(Some(prefix), |&prefix| Some(self[prefix].parent));
        let mut path: Vec<Prefix> = upwards.take_while(|&prefix| prefix != ROOT).collect();
        path.reverse();
        path
    }
}

impl std::ops::Index<Prefix> for Pool {
    type Output = Node;

    fn index(&self, prefix: Prefix) -> &Node {
        &self.nodes[prefix as usize]
    }
}
