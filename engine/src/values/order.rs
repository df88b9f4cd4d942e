//! The order in which the values of one input are swept: the edges, and then the rest without repeating.

use indexmap::IndexSet;
use rand::{RngExt, SeedableRng};
use rustc_hash::FxBuildHasher;

use super::alphabet::Input;
use super::declared::Choice;
use crate::Random;

/// An input with more values than this is never swept whole.
const MOST_SWEPT: usize = 1 << 17;

type Distinct = IndexSet<u128, FxBuildHasher>;

pub(super) struct Order {
    choices: Distinct,
    /// So many of the first choices hold every edge of every name.
    pub(super) edges: usize,
    /// So many hold the combinations of edges too, and every value of each name that can be swept.
    pub(super) singles: usize,
    /// The number of all choices, if they can be swept.
    pub(super) whole: Option<usize>,
}

fn sweepable(size: u128) -> Option<usize> {
    size.try_into().ok().filter(|&size| size <= MOST_SWEPT)
}

/// Adds draws to `found` until it has so many items.
fn fill(found: &mut Distinct, count: usize, mut draw: impl FnMut() -> u128) {
    while found.len() < count {
        found.insert(draw());
    }
}

impl Order {
    /// An order of all choices if they can be swept, and else of at least `least`. Equal sets of different inputs
    /// get the same order, so that a sweep gives `put k=7` and `get k=7` together.
    pub(super) fn new(Input { sets, edges }: &Input, least: usize, seed: u64) -> Self {
        let widest = |lengths: &mut dyn Iterator<Item = usize>| lengths.max().unwrap_or(0);
        let values = widest(&mut sets.0.values().filter_map(|set| sweepable(set.len())));
        let orders = sets.0.values().zip(edges).map(|(set, edges)| {
            let (mut order, mut random) =
                (Distinct::from_iter(edges.iter().copied()), Random::seed_from_u64(seed));
            fill(&mut order, set.len().min(values as u128) as usize, || random.random_range(0..set.len()));
            order
        });
        let orders: Vec<Distinct> = orders.collect();
        // Each further name is one value ahead, or names with equal sets would always be equal.
        let abreast = |rank: usize, lengths: &[usize]| {
            sets.join(
                orders.iter().zip(lengths).zip(rank..).map(|((order, length), rank)| order[rank % length]),
            )
        };
        let lengths = Vec::from_iter(edges.iter().map(Vec::len));
        let mut choices: Distinct =
            (0..widest(&mut lengths.iter().copied())).map(|rank| abreast(rank, &lengths)).collect();
        let (edge_choices, mut random) = (choices.len(), Random::seed_from_u64(seed));
        let combinations = lengths.iter().fold(1, |all: usize, &length| all.saturating_mul(length));
        fill(
            &mut choices,
            combinations.min(least.saturating_mul(edges.len().pow(2))).min(MOST_SWEPT),
            || sets.join(edges.iter().map(|edges| edges[random.random_range(0..edges.len())])),
        );
        let lengths = Vec::from_iter(orders.iter().map(Distinct::len));
        choices.extend((0..values).map(|rank| abreast(rank, &lengths)));
        let (singles, whole) = (choices.len(), sweepable(sets.size()));
        fill(&mut choices, whole.unwrap_or(least.min(MOST_SWEPT)), || random.random_range(0..sets.size()));
        Self { choices, edges: edge_choices, singles, whole }
    }

    /// The first `count` choices, or all that there are.
    pub(super) fn first(&self, count: usize) -> impl Iterator<Item = Choice> + Clone {
        self.choices.iter().copied().take(count)
    }

    /// After the last, it starts over.
    pub(super) fn at(&self, rank: usize) -> Choice {
        self.choices[rank % self.choices.len()]
    }
}
