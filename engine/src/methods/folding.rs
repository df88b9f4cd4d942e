//! Red-blue state merging on a copy of the pool. A [`MergeRule`] says what may be merged.
//!
//! Red nodes are the states. Their children that are still undecided are blue: each either becomes red, or
//! is merged into a red node with the same label, into which its subtree is then folded.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::hypothesis::{Edge, Hypothesis, Label};
use crate::mdp::StateId;
use crate::pool::{Pool, Prefix, ROOT};
use crate::trace::{InputId, OutputId};

/// A step in the tree, and the node that it leads to.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub(super) input: InputId,
    role: Role,
    pub(super) output: OutputId,
    pub(super) count: u32,
    /// Where the step leads: to the node itself, until that is merged away.
    pub(super) target: Prefix,
    first_child: Prefix,
    next_sibling: Prefix,
}

/// How far merging has come with a node. A white one lies below a blue one, and waits for its turn.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    White,
    Blue,
    Red,
    Merged,
}

/// What becomes of a blue node.
pub(super) struct Decision {
    /// The red node to merge with. Without one, the blue node becomes red.
    pub(super) red: Option<Prefix>,
    /// The probability that the decision is wrong.
    pub(super) doubt: f32,
}

pub(super) trait MergeRule {
    /// Decides on the `blue` child of `parent`, given the red nodes with its label, oldest first.
    fn decide(&mut self, tree: &mut Tree, parent: Prefix, blue: Prefix, reds: &[Prefix]) -> Decision;
}

/// The copy of the pool that is being folded. Its nodes keep the numbers that they have in the pool.
pub(super) struct Tree {
    pub(super) nodes: Vec<Node>,
    /// The blue nodes, the most visited first: the count, the node, and its parent. A node is pushed again
    /// when its count grows, and its older entries are skipped.
    blues: BinaryHeap<(u32, Reverse<Prefix>, Prefix)>,
}

impl Tree {
    pub(super) fn children(&self, parent: Prefix) -> impl Iterator<Item = Prefix> + Clone {
        let some = |prefix: Prefix| (prefix != ROOT).then_some(prefix);
        std::iter::successors(some(self[parent].first_child), move |&child| some(self[child].next_sibling))
    }

    fn node(&mut self, prefix: Prefix) -> &mut Node {
        &mut self.nodes[prefix as usize]
    }

    fn make_blue(&mut self, parent: Prefix, child: Prefix) {
        self.node(child).role = Role::Blue;
        self.blues.push((self[child].count, Reverse(child), parent));
    }

    fn make_red(&mut self, red: Prefix) {
        self.node(red).role = Role::Red;
        for child in self.children(red).collect::<Vec<_>>() {
            self.make_blue(red, child);
        }
    }

    /// Redirects the step into `blue` to `red`, and folds the subtree of `blue` into what follows `red`.
    fn merge(&mut self, blue: Prefix, red: Prefix) {
        (self.node(blue).role, self.node(blue).target) = (Role::Merged, red);
        let mut open = vec![(blue, red)];
        while let Some((source, destination)) = open.pop() {
            let (mut before, mut counterpart) = (ROOT, self[destination].first_child);
            let mut child = self[source].first_child;
            while child != ROOT {
                let moving = self[child];
                let step = (moving.input, moving.output);
                while counterpart != ROOT && (self[counterpart].input, self[counterpart].output) < step {
                    (before, counterpart) = (counterpart, self[counterpart].next_sibling);
                }
                if counterpart != ROOT && (self[counterpart].input, self[counterpart].output) == step {
                    self.node(counterpart).count += moving.count;
                    open.push((child, self[counterpart].target));
                } else {
                    self.node(child).next_sibling = counterpart;
                    match before {
                        ROOT => self.node(destination).first_child = child,
                        _ => self.node(before).next_sibling = child,
                    }
                    counterpart = child;
                }
                if self[destination].role == Role::Red
                    && matches!(self[counterpart].role, Role::White | Role::Blue)
                {
                    self.make_blue(destination, counterpart);
                }
                child = moving.next_sibling;
            }
        }
    }
}

impl std::ops::Index<Prefix> for Tree {
    type Output = Node;

    fn index(&self, prefix: Prefix) -> &Node {
        &self.nodes[prefix as usize]
    }
}

/// Learns a hypothesis from `pool`, whose prefixes have these `labels`. It decides on the most visited blue
/// node first.
pub(super) fn learn(
    pool: &Pool,
    labels: &[Label],
    inputs: usize,
    max_states: usize,
    rule: &mut impl MergeRule,
) -> Hypothesis {
    let copy = |(node, target): (&crate::pool::Node, Prefix)| Node {
        input: node.input,
        role: Role::White,
        output: node.output,
        count: node.count,
        target,
        first_child: node.first_child,
        next_sibling: node.next_sibling,
    };
    let mut tree = Tree { nodes: pool.nodes().iter().zip(0..).map(copy).collect(), blues: BinaryHeap::new() };
    let mut reds_by_label: Vec<Vec<Prefix>> = Vec::new();
    let mut states = rustc_hash::FxHashMap::default();
    let (mut reds, mut decided) = (Vec::new(), Vec::new());
    tree.make_red(ROOT);
    while let Some((count, Reverse(blue), parent)) = tree.blues.pop() {
        if tree[blue].role != Role::Blue || tree[blue].count != count {
            continue;
        }
        let label = labels[blue as usize] as usize;
        reds_by_label.resize(reds_by_label.len().max(label + 1), Vec::new());
        let candidates = &mut reds_by_label[label];
        let decision = match candidates.first() {
            Some(&oldest) if reds.len() >= max_states => Decision { red: Some(oldest), doubt: 1.0 },
            _ => rule.decide(&mut tree, parent, blue, candidates),
        };
        decided.push((parent, blue, decision.doubt));
        if let Some(red) = decision.red {
            tree.merge(blue, red);
        } else {
            tree.make_red(blue);
            states.insert(blue, reds.len() as StateId);
            candidates.push(blue);
            reds.push(blue);
        }
    }
    let mut hypothesis = Hypothesis::new(inputs);
    for &red in &reds {
        hypothesis.add_state(labels[red as usize]);
    }
    for (parent, child, doubt) in decided {
        let Node { input, output, count, target, .. } = tree[child];
        hypothesis.edges_mut(states.get(&parent).copied(), input).push(Edge {
            output,
            target: states[&target],
            count,
            doubt,
        });
    }
    hypothesis
}
