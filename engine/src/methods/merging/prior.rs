//! The prior over a state's outputs, which is estimated from what all prefixes with its label have answered.

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::methods::hypothesis::Label;
use crate::pool::{Pool, Prefix};
use crate::trace::{InputId, OutputId};

/// The concentration of the Dirichlet process from which a state's distributions are drawn. It is low because
/// most of them are nearly certain.
pub(super) const CONCENTRATION: f64 = 0.35;
/// The base measure uses this power of the numbers of prefixes. Many prefixes end in the same state, so they
/// are not independent evidence.
const FLATTENING: f64 = 0.3;
/// The base measure's weight for outputs that have not been seen, beside the flattened counts.
const UNSEEN_WEIGHT: f64 = 0.5;
/// The weight of the log of a state's in-degree in the log prior of a further edge to it.
pub(super) const IN_DEGREE_WEIGHT: f64 = 0.6;

/// The base measure of the Dirichlet process. It has a weight for each kind of step: the label before the
/// step, its input, and its output.
pub(super) struct Prior<'a> {
    /// The label of each prefix.
    pub(super) labels: &'a [Label],
    /// For each prefix, the index in `weights` of its last step's kind.
    kind_of: Vec<u32>,
    weights: Vec<f64>,
}

impl<'a> Prior<'a> {
    pub(super) fn new(pool: &Pool, labels: &'a [Label]) -> Self {
        // How many prefixes end in a step of each kind.
        let mut kinds = IndexMap::<(Label, InputId, OutputId), u32, FxBuildHasher>::default();
        let mut kind_of = Vec::with_capacity(labels.len());
        for node in pool.nodes() {
            let entry = kinds.entry((labels[node.parent as usize], node.input, node.output));
            kind_of.push(entry.index() as u32);
            *entry.or_default() += 1;
        }
        let mass = |prefixes: u32| f64::from(prefixes).powf(FLATTENING);
        let mut totals: FxHashMap<(Label, InputId), f64> = FxHashMap::default();
        for (&(before, input, _), &prefixes) in &kinds {
            *totals.entry((before, input)).or_insert(UNSEEN_WEIGHT) += mass(prefixes);
        }
        let shares =
            kinds.iter().map(|(&(before, input, _), &prefixes)| mass(prefixes) / totals[&(before, input)]);
        Self { labels, kind_of, weights: shares.map(|share| CONCENTRATION * share).collect() }
    }

    /// The weight of the step that `prefix` ends with.
    pub(super) fn weight(&self, prefix: Prefix) -> f64 {
        self.weights[self.kind_of[prefix as usize] as usize]
    }
}
