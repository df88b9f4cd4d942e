//! What the traces that were really played show of a strategy.

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::{Decided, course};
use crate::objective::Objective;
use crate::{Output, Property, TooLarge, Trace};

/// How a set of traces fared: when they were decided, and which of them are distinct.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TraceSummary {
    /// As [`super::Explanation::course`], by the shares of these traces. Empty if there are none.
    pub course: Vec<f64>,
    /// The distinct traces, the commonest first.
    pub examples: Vec<Example>,
}

/// One of the distinct traces.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Example {
    /// The index of its first occurrence among the traces.
    pub index: usize,
    /// How often it occurs.
    pub count: u64,
    /// Whether it does what the property seeks.
    pub is_success: bool,
    /// Whether it was cut before the formula was decided.
    pub is_cut: bool,
}

impl TraceSummary {
    /// Judges `traces`, whose numbers stand for these `outputs`. A property that names inputs must come from
    /// [`Property::with_inputs`].
    pub fn new(
        property: &Property,
        outputs: &[Output],
        traces: &[Trace],
        max_length: u32,
    ) -> Result<Self, TooLarge> {
        let mut counts = IndexMap::<_, (usize, u64), FxBuildHasher>::default();
        for (index, trace) in traces.iter().enumerate() {
            counts.entry((trace.start, &trace.steps)).or_insert((index, 0)).1 += 1;
        }
        let mut objective = Objective::new(property, outputs);
        let (mut decided, mut examples) = (Vec::<Decided>::new(), Vec::new());
        for &(index, count) in counts.values() {
            let judgement = objective.judge(&traces[index], max_length)?;
            decided.resize(decided.len().max(judgement.length + 1), Decided::default());
            if !judgement.is_cut {
                decided[judgement.length][usize::from(judgement.is_won)] +=
                    count as f64 / traces.len() as f64;
            }
            examples.push(Example { index, count, is_success: judgement.is_won, is_cut: judgement.is_cut });
        }
        for length in 1..decided.len() {
            decided[length] = [0, 1].map(|outcome| decided[length - 1][outcome] + decided[length][outcome]);
        }
        examples.sort_by_key(|example| (std::cmp::Reverse(example.count), traces[example.index].steps.len()));
        Ok(Self { course: course(property, &decided), examples })
    }
}
