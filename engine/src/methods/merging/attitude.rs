//! What a plan makes of the hypothesis's uncertainty.

use std::sync::Arc;

use rand::RngExt;

use crate::Random;
use crate::mdp::{Mdp, Transition};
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
    hypothesis: &'a Hypothesis,
    mdp: &'a Mdp,
    stages: Arc<Stages>,
    max_length: u32,
    cells: Vec<Uncertainty>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(
        hypothesis: &'a Hypothesis,
        mdp: &'a Mdp,
        stages: Arc<Stages>,
        max_length: u32,
    ) -> Self {
        let cells = hypothesis.cells.iter().map(|edges| {
            let samples: f64 = edges.iter().map(|edge| f64::from(edge.count)).sum();
            let doubted: f64 = edges.iter().map(|edge| f64::from(edge.count) * f64::from(edge.doubt)).sum();
            Uncertainty { scarcity: 1.0 / (samples + 1.0), doubt: doubted / samples.max(1.0) }
        });
        Self { hypothesis, mdp, stages, max_length, cells: cells.collect() }
    }

    /// Breaks ties, so that plans differ from batch to batch.
    fn jitter(&self, random: &mut Random) -> Vec<f64> {
        self.cells.iter().map(|_| random.random_range(0.5..1.5)).collect()
    }

    /// Takes what is uncertain to be good, the more so the greater `boldness` is.
    pub(super) fn optimistic(&self, boldness: f64, random: &mut Random) -> Plan {
        let (d, v, jitter) = (tune!("o_doubt", 0.3), tune!("o_var", 1.0), self.jitter(random));
        Plan::new(self.mdp, &self.stages, self.max_length, 1.0, |prospect| {
            let Uncertainty { scarcity, doubt } = self.cells[prospect.cell];
            let boldness = boldness * jitter[prospect.cell];
            let mean = (prospect.mean + v * boldness * (prospect.variance * scarcity).sqrt()).min(1.0);
            mean + (1.0 - mean) * (boldness * (scarcity + d * doubt)).min(1.0) * 0.999
        })
    }

    /// Seeks only what is uncertain.
    pub(super) fn curious(&self, random: &mut Random) -> Plan {
        let (d, g, p) = (tune!("n_doubt", 0.3), tune!("n_gamma", 0.9), tune!("n_pow", 0.5));
        let reward = |(cell, jitter): (&Uncertainty, f64)| {
            jitter * (cell.scarcity.powf(p) + d * cell.doubt) + if cell.scarcity == 1.0 { 2.0 } else { 0.0 }
        };
        let rewards: Vec<f64> = self.cells.iter().zip(self.jitter(random)).map(reward).collect();
        Plan::new(self.mdp, &self.stages, self.max_length, 0.0, |prospect| {
            rewards[prospect.cell] + g * prospect.mean
        })
    }

    /// Takes what is uncertain to be bad.
    pub(super) fn cautious(&self) -> Plan {
        let (v, s, d) = (tune!("c_var", 0.5), tune!("c_scar", 1.0), tune!("c_doubt", 0.5));
        Plan::new(self.mdp, &self.stages, self.max_length, 1.0, |prospect| {
            let Uncertainty { scarcity, doubt } = self.cells[prospect.cell];
            let mean = prospect.mean - (v * (prospect.variance * scarcity).sqrt()).min(0.9 * prospect.mean);
            mean * (1.0 - s * scarcity - d * doubt).max(0.05)
        })
    }

    /// What the cautious plan loses against the best one, on average over MDPs that the counts allow.
    pub(super) fn regret(&self, random: &mut Random) -> f64 {
        const DRAWS: usize = 4;
        let plan = self.cautious();
        let regret = |_| {
            let mdp = self.hypothesis.mdp(|edge| {
                // Near enough to a draw from Dirichlet's distribution.
                let noise = (0..3).map(|_| random.random_range(-1.0..1.0)).sum::<f64>()
                    / f64::from(edge.count).sqrt();
                Transition {
                    output: edge.output,
                    target: edge.target,
                    probability: f64::from(edge.count) * noise.exp(),
                }
            });
            let followed = Plan::new(&mdp, &self.stages, self.max_length, 1.0, |prospect| {
                if prospect.input == plan.input(prospect.stage, prospect.state) {
                    prospect.mean
                } else {
                    -1.0
                }
            });
            Plan::greedy(&mdp, &self.stages, self.max_length).start_value(&mdp) - followed.start_value(&mdp)
        };
        (0..DRAWS).map(regret).sum::<f64>() / DRAWS as f64
    }
}
