//! Scores a merge by its log Bayes factor: how much likelier the counts of two nodes are if they come from
//! one distribution than from two.

use rustc_hash::FxHashMap;

use super::prior::{CONCENTRATION, IN_DEGREE_WEIGHT, Prior};
use crate::methods::folding::{Decision, MergeRule, Tree};
use crate::pool::Prefix;
use crate::statistics::ln_pooling;
use crate::trace::{InputId, OutputId};

/// A merge is refused once the log Bayes factor of one comparison, or the sum so far, is below this.
const LEAST_SCORE: f64 = -7.0;
/// A merge is also tested against a similar state, which behaves like the red node in this share of the
/// comparisons. Against a wholly new state alone, the many comparisons that agree would drown the few that do
/// not.
const SIMILARITY: f64 = 0.65;
/// The score of making a new state, which a merge has to beat, also against a similar state.
const NEW_STATE_SCORE: f64 = -2.0;
/// Subtrees are compared down to this depth. Deeper steps add little but work, and refinement sees them all.
const MAX_DEPTH: usize = 12;
/// A branch is followed only if it has more than one in this many of the blue node's traces, which bounds the
/// work.
const RAREST_BRANCH: u32 = 4_096;

/// A step of the blue subtree, mapped to the node of the hypothesis from which it would be taken after the
/// merge.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct MappedStep {
    source: Prefix,
    input: InputId,
    output: OutputId,
    /// The node of the blue subtree that the step leads to.
    blue: Prefix,
}

/// The rule that merges with the red node of the highest score, unless a new state scores higher.
pub(super) struct BayesFactor<'a> {
    prior: &'a Prior<'a>,
    in_degrees: FxHashMap<Prefix, u32>,
    /// For the depth at hand, pairs of a node of the hypothesis and a node of the blue subtree.
    level: Vec<(Prefix, Prefix)>,
    mapped_steps: Vec<MappedStep>,
}

impl<'a> BayesFactor<'a> {
    pub(super) fn new(prior: &'a Prior<'a>) -> Self {
        Self { prior, in_degrees: FxHashMap::default(), level: Vec::new(), mapped_steps: Vec::new() }
    }

    /// The log Bayes factor of merging `blue` into `red`, or `None` if the merge is refused. It walks the
    /// blue subtree through the hypothesis level by level, and adds up the counts that map to the same node
    /// before it scores them.
    fn score(&mut self, tree: &Tree, blue: Prefix, red: Prefix) -> Option<f64> {
        let least_count = tree[blue].count / RAREST_BRANCH;
        let (mut score, mut against_similar) = (0.0, 0.0);
        self.level.clear();
        self.level.push((red, blue));
        for _ in 0..MAX_DEPTH {
            self.mapped_steps.clear();
            for (source, node) in self.level.drain(..) {
                let mapped =
                    |blue| MappedStep { source, input: tree[blue].input, output: tree[blue].output, blue };
                self.mapped_steps.extend(tree.children(node).map(mapped));
            }
            if self.mapped_steps.is_empty() {
                break;
            }
            self.mapped_steps.sort_unstable();
            for from_source in self.mapped_steps.chunk_by(|a, b| a.source == b.source) {
                let mut counterparts = tree.children(from_source[0].source).peekable();
                for cell in from_source.chunk_by(|a, b| a.input == b.input) {
                    let input = cell[0].input;
                    while counterparts.next_if(|&counterpart| tree[counterpart].input < input).is_some() {}
                    let (mut term, mut known) = (0.0, 0);
                    while let Some(counterpart) =
                        counterparts.next_if(|&counterpart| tree[counterpart].input == input)
                    {
                        let mut count = 0;
                        for mapped in cell.iter().filter(|mapped| mapped.output == tree[counterpart].output) {
                            count += tree[mapped.blue].count;
                            if tree[mapped.blue].count > least_count {
                                self.level.push((
                                    if counterpart == blue { red } else { tree[counterpart].target },
                                    mapped.blue,
                                ));
                            }
                        }
                        term += ln_pooling(self.prior.weight(counterpart), tree[counterpart].count, count);
                        known += tree[counterpart].count;
                    }
                    term -= ln_pooling(
                        CONCENTRATION,
                        known,
                        cell.iter().map(|mapped| tree[mapped.blue].count).sum(),
                    );
                    score += term;
                    against_similar -= (SIMILARITY + (1.0 - SIMILARITY) * (-term).exp()).ln();
                    if term.min(score) < LEAST_SCORE {
                        return None;
                    }
                }
            }
        }
        (against_similar > NEW_STATE_SCORE).then_some(score)
    }
}

impl MergeRule for BayesFactor<'_> {
    fn decide(&mut self, tree: &mut Tree, _: Prefix, blue: Prefix, reds: &[Prefix]) -> Decision {
        let mut scores = vec![(None, NEW_STATE_SCORE)];
        for &red in reds {
            let prior = IN_DEGREE_WEIGHT * f64::from(self.in_degrees[&red]).ln();
            scores.extend(self.score(tree, blue, red).map(|score| (Some(red), score + prior)));
        }
        let (red, best) =
            scores.iter().copied().reduce(|a, b| if b.1 > a.1 { b } else { a }).unwrap_or_default();
        let total: f64 = scores.iter().map(|(_, score)| (score - best).exp()).sum();
        *self.in_degrees.entry(red.unwrap_or(blue)).or_default() += 1;
        Decision { red, doubt: if red.is_some() { (1.0 - 1.0 / total) as f32 } else { 0.0 } }
    }
}
