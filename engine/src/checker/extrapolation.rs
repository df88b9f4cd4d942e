//! Solves a Markov chain that mixes fast but is left only rarely. Value iteration would need billions of steps
//! on it, and elimination too much memory if it is densely linked.
//!
//! Let `winning` and `leaving` be the probabilities of winning, and of leaving the chain, in exactly the k-th
//! step from each state. Every later step only averages them. So among the paths that leave after k steps, the
//! share that wins lies between the least and the greatest `winning / leaving` of any state. These two bounds
//! meet as fast as the chain mixes, however rarely it is left.

use rustc_hash::FxHashMap;

use super::graph::{Edge, Vertex};

/// A chain that has not mixed after this many steps is left to the other methods.
const MAX_STEPS: usize = 2_000;
/// A smaller probability may have lost terms to underflow, so its ratio bounds nothing.
const LEAST_RELIABLE: f64 = 1e-250;

/// The probabilities of winning and of leaving the chain.
type Exit = [f64; 2];

/// The value of each of `states`, when all other states have their `known` values. Each edge that is followed is
/// subtracted from `work`. The result is `None` if that runs out, or if the chain does not mix.
pub(super) fn chain_values<'a>(
    states: &[Vertex],
    edges: impl Fn(Vertex) -> &'a [Edge],
    known: &[f64],
    work: &mut usize,
) -> Option<Vec<f64>> {
    let index: FxHashMap<Vertex, u32> = states.iter().copied().zip(0..).collect();
    let (mut inner, mut in_step) = (Vec::new(), vec![Exit::default(); states.len()]);
    // Half of each step stays in its state. That changes no value, and lets a periodic chain mix too.
    for (source, [winning, leaving]) in (0_u32..).zip(&mut in_step) {
        for &(target, probability) in edges(states[source as usize]) {
            if let Some(&target) = index.get(&target) {
                inner.push((source, target, probability / 2.0));
            } else {
                *winning += probability / 2.0 * known[target as usize];
                *leaving += probability / 2.0;
            }
        }
    }
    let mut so_far = vec![Exit::default(); states.len()];
    for _ in 0..MAX_STEPS {
        *work = work.checked_sub(inner.len() + states.len())?;
        let [low, high] = ratio_bounds(&in_step);
        let most_inside = so_far.iter().map(|[_, left]| 1.0 - left).fold(0.0, f64::max);
        if most_inside * (high - low) <= super::ROUNDING * high {
            return Some(so_far.iter().map(|[won, left]| won + (1.0 - left).max(0.0) * low).collect());
        }
        let mut next: Vec<Exit> = in_step.iter().map(|exit| exit.map(|it| it / 2.0)).collect();
        for &(source, target, probability) in &inner {
            add(&mut next[source as usize], probability, in_step[target as usize]);
        }
        so_far.iter_mut().zip(&in_step).for_each(|(sum, &exit)| add(sum, 1.0, exit));
        in_step = next;
    }
    None
}

fn add(sum: &mut Exit, weight: f64, [winning, leaving]: Exit) {
    *sum = [sum[0] + weight * winning, sum[1] + weight * leaving];
}

fn ratio_bounds(exits: &[Exit]) -> [f64; 2] {
    exits.iter().fold([1.0, 0.0], |[low, high], &[winning, leaving]| match leaving < LEAST_RELIABLE {
        true => [0.0, 1.0],
        false => [f64::min(low, winning / leaving), f64::max(high, winning / leaving)],
    })
}
