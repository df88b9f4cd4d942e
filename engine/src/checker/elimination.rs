//! Solves a Markov chain exactly by eliminating its states. Nothing is ever subtracted, so even a chain
//! that takes astronomically long to leave loses no precision.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::{Edge, Vertex};

/// Keeps the equations to a few hundred megabytes.
const MAX_ENTRIES: usize = 5_000_000;
/// Setting up a state's equation takes about as long as this many updates.
const UPDATES_PER_STATE: usize = 10;

#[derive(PartialEq)]
pub(super) enum Failure {
    OutOfWork,
    /// More work would not help.
    OutOfMemory,
}

/// A state's equation, without its loop to itself.
#[derive(Default)]
struct Row {
    /// The probability of a step to each other state of the chain.
    inner: FxHashMap<usize, f64>,
    /// The probability of leaving the chain in one step.
    leaving: f64,
    /// The probability of leaving it in one step and then meeting the objective.
    winning: f64,
}

/// The value of each of `states`, when all other states have their `known` values. Each update of
/// an equation is subtracted from `updates`.
pub(super) fn chain_values<'a>(
    states: &[Vertex],
    edges: impl Fn(Vertex) -> &'a [Edge],
    known: &[f64],
    updates: &mut usize,
) -> Result<Vec<f64>, Failure> {
    *updates = updates.checked_sub(UPDATES_PER_STATE * states.len()).ok_or(Failure::OutOfWork)?;
    let index: FxHashMap<Vertex, usize> = states.iter().copied().zip(0..).collect();
    let mut rows: Vec<Row> = states.iter().map(|_| Row::default()).collect();
    let mut sources = vec![FxHashSet::default(); states.len()];
    for (source, row) in rows.iter_mut().enumerate() {
        for &(target, share) in edges(states[source]) {
            if let Some(&inner) = index.get(&target) {
                *row.inner.entry(inner).or_default() += share;
                sources[inner].insert(source);
            } else {
                row.leaving += share;
                row.winning += share * known[target as usize];
            }
        }
    }

    // The state that adds the fewest edges goes first. Costs in the queue may be out of date.
    let mut queue: BinaryHeap<_> = (0..states.len()).map(|state| Reverse((0, state))).collect();
    let mut eliminated = Vec::with_capacity(states.len());
    let mut added = 0;
    while let Some(Reverse((cost, state))) = queue.pop() {
        let true_cost = rows[state].inner.len() * sources[state].len();
        if true_cost > cost {
            queue.push(Reverse((true_cost, state)));
            continue;
        }
        if added >= MAX_ENTRIES {
            return Err(Failure::OutOfMemory);
        }
        *updates = updates.checked_sub(true_cost).ok_or(Failure::OutOfWork)?;
        let mut row = std::mem::take(&mut rows[state]);
        let total = (row.leaving + row.inner.values().sum::<f64>()).max(f64::MIN_POSITIVE);
        row.inner.values_mut().chain([&mut row.leaving, &mut row.winning]).for_each(|share| *share /= total);
        for source in std::mem::take(&mut sources[state]) {
            let above = &mut rows[source];
            let weight = above.inner.remove(&state).unwrap_or(0.0);
            above.leaving += weight * row.leaving;
            above.winning += weight * row.winning;
            for (&target, share) in row.inner.iter().filter(|&(&target, _)| target != source) {
                *above.inner.entry(target).or_default() += weight * share;
                added += usize::from(sources[target].insert(source));
            }
        }
        for &target in row.inner.keys() {
            sources[target].remove(&state);
        }
        eliminated.push((state, row));
    }

    let mut values = vec![0.0; states.len()];
    for (state, row) in eliminated.into_iter().rev() {
        values[state] =
            row.winning + row.inner.iter().map(|(&target, share)| share * values[target]).sum::<f64>();
    }
    Ok(values)
}
