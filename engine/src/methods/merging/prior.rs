//! What a state is expected to answer before it has been asked, by what states with its output answer.

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::pool::{Pool, Prefix};
use crate::trace::{InputId, OutputId};

/// Of the Dirichlet process from which a state's distributions are drawn. Low, as most are nearly certain.
pub(super) const CONCENTRATION: f64 = 0.35;
/// The base measure goes by this power of the counts, as many prefixes end in the same state.
const FLATTENING: f64 = 0.3;
/// The base measure's weight for outputs that have not been seen, beside the flattened counts.
const UNSEEN_WEIGHT: f64 = 0.5;

/// The base measure. A step's kind is the output before it, its input, and its output.
#[derive(Default)]
pub(super) struct Prior {
    /// How many prefixes end in a step of each kind.
    kinds: IndexMap<(OutputId, InputId, OutputId), u32, FxBuildHasher>,
    kind_of: Vec<u32>,
    weights: Vec<f64>,
}

impl Prior {
    /// Catches up with the pool.
    pub(super) fn update(&mut self, pool: &Pool) {
        for node in &pool.nodes()[self.kind_of.len()..] {
            let entry = self.kinds.entry((pool[node.parent].output, node.input, node.output));
            self.kind_of.push(entry.index() as u32);
            *entry.or_default() += 1;
        }
        let mass = |prefixes: u32| f64::from(prefixes).powf(FLATTENING);
        let mut totals: FxHashMap<(OutputId, InputId), f64> = FxHashMap::default();
        for (&(before, input, _), &prefixes) in &self.kinds {
            *totals.entry((before, input)).or_insert(UNSEEN_WEIGHT) += mass(prefixes);
        }
        let shares = self
            .kinds
            .iter()
            .map(|(&(before, input, _), &prefixes)| mass(prefixes) / totals[&(before, input)]);
        self.weights = shares.map(|share| CONCENTRATION * share).collect();
    }

    /// The weight of the step that `prefix` ends with.
    pub(super) fn weight(&self, prefix: Prefix) -> f64 {
        self.weights[self.kind_of[prefix as usize] as usize]
    }
}
