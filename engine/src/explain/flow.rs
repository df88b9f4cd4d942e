//! Pushes the traces through a chain, one step at a time.

use super::Decided;
use crate::checker::Chain;
use crate::monitor::{LOST, WON, is_decided};
use crate::objective::Objective;

/// A smaller share of the traces shows in no figure.
pub(super) const NEGLIGIBLE: f64 = 1e-12;
/// About a tenth of a second's work. Past it the traces count as cut.
const MOST_MOVES: usize = 30_000_000;

pub(super) struct Flow {
    /// After each number of steps, until nothing is left to decide.
    pub(super) decided: Vec<Decided>,
    /// How often a trace sends an input at each vertex, on average.
    pub(super) visits: Vec<f64>,
}

impl Flow {
    pub(super) fn new(chain: &Chain, max_length: u32) -> Self {
        let mut flow = Self { decided: Vec::new(), visits: vec![0.0; chain.vertices()] };
        let mut arrived = vec![0.0; chain.vertices()];
        let (mut present, mut reached, mut moves) = (vec![(None, 1.0)], Vec::new(), 0);
        while !present.is_empty() && flow.decided.len() <= max_length as usize && moves < MOST_MOVES {
            for (vertex, share) in present.drain(..) {
                vertex.into_iter().for_each(|vertex: u32| flow.visits[vertex as usize] += share);
                for &(target, probability) in chain.edges(vertex) {
                    if arrived[target as usize] == 0.0 && !is_decided(target) {
                        reached.push(target);
                    }
                    arrived[target as usize] += share * probability;
                    moves += 1;
                }
            }
            flow.decided.push([arrived[LOST as usize], arrived[WON as usize]]);
            let shares =
                reached.drain(..).map(|vertex| (Some(vertex), std::mem::take(&mut arrived[vertex as usize])));
            present.extend(shares.filter(|&(_, share)| share > NEGLIGIBLE));
        }
        flow
    }

    pub(super) fn success(&self, objective: &Objective) -> f64 {
        let [lost, won] = self.decided.last().copied().unwrap_or_default();
        (won + (1.0 - lost - won) * objective.undecided_value()).clamp(0.0, 1.0)
    }
}
