//! What a plan makes of the hypothesis's uncertainty.

use std::sync::Arc;

use crate::mdp::Mdp;
use crate::methods::hypothesis::Hypothesis;
use crate::planner::{Plan, Stages};
use crate::tune;

/// How little is known of a state and an input.
#[derive(Clone, Copy)]
struct Uncertainty {
    /// One over the number of samples, with one more than there are.
    scarcity: f64,
    /// The probability of taking an edge that leads to the wrong state.
    doubt: f64,
}

pub(super) struct Planner<'a> {
    mdp: &'a Mdp,
    stages: Arc<Stages>,
    max_length: u32,
    cells: Vec<Uncertainty>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(hypothesis: &Hypothesis, mdp: &'a Mdp, stages: Arc<Stages>, max_length: u32) -> Self {
        let cells = hypothesis.cells.iter().map(|edges| {
            let samples: f64 = edges.iter().map(|edge| f64::from(edge.count)).sum();
            let doubted: f64 = edges.iter().map(|edge| f64::from(edge.count) * f64::from(edge.doubt)).sum();
            Uncertainty { scarcity: 1.0 / (samples + 1.0), doubt: doubted / samples.max(1.0) }
        });
        Self { mdp, stages, max_length, cells: cells.collect() }
    }

    /// Takes what is uncertain to be good, the more so the greater `boldness` is.
    pub(super) fn optimistic(&self, boldness: f64) -> Plan {
        let d = tune!("o_doubt", 0.3);
        Plan::new(self.mdp, &self.stages, self.max_length, 1.0, |prospect| {
            let Uncertainty { scarcity, doubt } = self.cells[prospect.cell];
            let mean = (prospect.mean + boldness * (prospect.variance * scarcity).sqrt()).min(1.0);
            mean + (1.0 - mean) * (boldness * (scarcity + d * doubt)).min(1.0) * 0.999
        })
    }

    /// Seeks only what is uncertain.
    pub(super) fn curious(&self, jitter: &[f64]) -> Plan {
        let (d, g, p) = (tune!("n_doubt", 0.3), tune!("n_gamma", 0.9), tune!("n_pow", 0.5));
        let rewards: Vec<f64> = self
            .cells
            .iter()
            .zip(jitter)
            .map(|(cell, jitter)| jitter * (cell.scarcity.powf(p) + d * cell.doubt))
            .collect();
        Plan::new(self.mdp, &self.stages, self.max_length, 0.0, |prospect| {
            let unknown = if self.cells[prospect.cell].scarcity == 1.0 { 2.0 } else { 0.0 };
            rewards[prospect.cell] + unknown + g * prospect.mean
        })
    }

    /// Takes what is uncertain to be bad.
    pub(super) fn cautious(&self, caution: f64) -> Plan {
        let (v, s, d) = (tune!("c_var", 0.5), tune!("c_scar", 1.0), tune!("c_doubt", 0.5));
        Plan::new(self.mdp, &self.stages, self.max_length, 1.0, |prospect| {
            let Uncertainty { scarcity, doubt } = self.cells[prospect.cell];
            let mean = prospect.mean
                - (caution * v * (prospect.variance * scarcity).sqrt()).min(0.9 * prospect.mean);
            mean * (1.0 - caution * (s * scarcity + d * doubt)).max(0.05)
        })
    }
}
