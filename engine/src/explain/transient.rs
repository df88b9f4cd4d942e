//! Transient analysis: the distribution over a Markov chain's vertices after each number of steps.

use super::Decided;
use crate::checker::InducedChain;
use crate::monitor::{LOST, WON, is_decided};
use crate::objective::Objective;
use crate::statistics::NEGLIGIBLE;

/// Following this many edges takes about a tenth of a second. Traces that are undecided by then count as cut.
const MAX_EDGE_VISITS: usize = 30_000_000;

pub(super) struct Transient {
    /// The shares of traces that are decided after each number of steps, until all are.
    pub(super) decided: Vec<Decided>,
    /// How often a trace sends an input at each vertex, on average.
    pub(super) visits: Vec<f64>,
}

impl Transient {
    pub(super) fn new(chain: &InducedChain, max_length: u32) -> Self {
        let mut transient = Self { decided: Vec::new(), visits: vec![0.0; chain.vertices()] };
        let mut arrived = vec![0.0; chain.vertices()];
        let (mut present, mut reached, mut edge_visits) = (vec![(None, 1.0)], Vec::new(), 0);
        while !present.is_empty()
            && transient.decided.len() <= max_length as usize
            && edge_visits < MAX_EDGE_VISITS
        {
            for (vertex, share) in present.drain(..) {
                vertex.into_iter().for_each(|vertex: u32| transient.visits[vertex as usize] += share);
                for &(target, probability) in chain.edges(vertex) {
                    if arrived[target as usize] == 0.0 && !is_decided(target) {
                        reached.push(target);
                    }
                    arrived[target as usize] += share * probability;
                    edge_visits += 1;
                }
            }
            transient.decided.push([arrived[LOST as usize], arrived[WON as usize]]);
            let shares =
                reached.drain(..).map(|vertex| (Some(vertex), std::mem::take(&mut arrived[vertex as usize])));
            present.extend(shares.filter(|&(_, share)| share > NEGLIGIBLE));
        }
        transient
    }

    pub(super) fn success(&self, objective: &Objective) -> f64 {
        let [lost, won] = self.decided.last().copied().unwrap_or_default();
        (won + (1.0 - lost - won) * objective.undecided_value()).clamp(0.0, 1.0)
    }
}
