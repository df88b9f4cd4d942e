//! Plans that allow for the uncertainty of a hypothesis: optimistic ones to explore, and cautious ones to
//! answer with.

use std::sync::Arc;

use rand::RngExt;
use rustc_hash::FxHashSet;

use super::shrinkage::shrunk;
use crate::controller::Controller;
use crate::mdp::{Mdp, Transition};
use crate::methods::hypothesis::{Edge, Hypothesis, samples};
use crate::methods::learner::Context;
use crate::monitor::WON;
use crate::planner::{ActionValue, Belief, MonitorTable, Plan, Tracker, beliefs};
use crate::pool::Pool;
use crate::trace::OutputId;
use crate::{Random, TooLarge};

/// How many standard errors an optimistic plan adds to a value, and a cautious plan takes off.
const STANDARD_ERRORS: f64 = 0.75;
/// The weight of doubtful edges, beside that of scarce samples, in a bonus or a penalty.
const DOUBT_WEIGHT: f64 = 0.35;
/// A penalty leaves at least this share of a value, and a bonus of the gap to 1. So a risky way still ranks above
/// none, and below a sure one.
const LEAST_SHARE_LEFT: f64 = 0.01;
/// A cautious plan multiplies the probability of an edge by this if it has never been part of a success. The
/// state that it leads to may only look like one from which the objective can be met.
const UNPROVEN_EDGE_FACTOR: f64 = 0.85;
/// How many MDPs are drawn to estimate the sampling error. They are few, as a rough figure will do.
const DRAWS: usize = 4;

/// How little is known of a state and an input.
#[derive(Clone, Copy)]
struct Uncertainty {
    /// 1/(n + 1) for n samples.
    scarcity: f64,
    /// The probability of taking an edge that leads to the wrong state.
    doubt: f64,
}

/// Makes plans on one hypothesis.
pub(super) struct Planner<'a> {
    hypothesis: &'a Hypothesis,
    pub(super) tracker: Arc<Tracker>,
    monitor: Arc<MonitorTable>,
    max_length: u32,
    cells: Vec<Uncertainty>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(hypothesis: &'a Hypothesis, context: &mut Context<'_>) -> Result<Self, TooLarge> {
        let cells = hypothesis.cells.iter().map(|edges| {
            let samples = samples(edges);
            let doubted: f64 = edges.iter().map(|edge| f64::from(edge.count) * f64::from(edge.doubt)).sum();
            Uncertainty { scarcity: 1.0 / (samples + 1.0), doubt: doubted / samples.max(1.0) }
        });
        let (tracker, monitor) = (Arc::new(hypothesis.tracker()), context.monitor()?);
        Ok(Self { hypothesis, tracker, monitor, max_length: context.max_length, cells: cells.collect() })
    }

    fn plan(&self, mdp: &Mdp, score: impl Fn(ActionValue) -> f64) -> Plan {
        Plan::new(mdp, &self.monitor, self.max_length, score)
    }

    /// A random factor for each state and input. It breaks ties, so that plans differ from batch to batch.
    fn jitter(&self, random: &mut Random) -> Vec<f64> {
        self.cells.iter().map(|_| random.random_range(0.5..1.5)).collect()
    }

    /// A plan that takes what is uncertain to be good, the more so the greater `optimism` is.
    pub(super) fn optimistic(&self, optimism: f64, random: &mut Random) -> Plan {
        let jitter = self.jitter(random);
        self.plan(&self.tracker.mdp, |action| {
            let Uncertainty { scarcity, doubt } = self.cells[action.cell];
            let optimism = optimism * jitter[action.cell];
            let mean =
                (action.mean + optimism * STANDARD_ERRORS * (action.variance * scarcity).sqrt()).min(1.0);
            mean + (1.0 - mean) * (optimism * (scarcity + DOUBT_WEIGHT * doubt)).min(1.0 - LEAST_SHARE_LEFT)
        })
    }

    /// The strategy that takes what is uncertain to be bad. A greedy one would take shortcuts that exist only
    /// because of a wrong merge.
    pub(super) fn cautious(&self, pool: &Pool) -> Controller {
        let (mut mdp, line_noise, proven) =
            (shrunk(self.hypothesis), &self.tracker.line_noise, self.proven_edges(pool));
        mdp.scale(|cell, output| if proven.contains(&(cell, output)) { 1.0 } else { UNPROVEN_EDGE_FACTOR });
        if line_noise.loss.is_none() {
            return self.tracker.controller(&self.cautious_on(&mdp));
        }
        let (believed, beliefs) = beliefs(&line_noise.with_losses(mdp));
        let plan = self.plan(&believed, |action| {
            let Belief { first, second, .. } = beliefs[action.state as usize];
            let score = |state| {
                self.cautious_score(ActionValue { cell: believed.cell(state, action.input), ..action })
            };
            score(first).midpoint(score(second))
        });
        Tracker { mdp: believed, fallback: self.tracker.fallback.clone(), line_noise: line_noise.clone() }
            .controller(&plan)
    }

    /// The cell and the output of each edge that has been part of a success.
    fn proven_edges(&self, pool: &Pool) -> FxHashSet<(usize, OutputId)> {
        let (states, mut obligations) = (self.tracker.states_of(pool), vec![self.monitor.start]);
        pool.nodes()[1..].iter().for_each(|node| {
            obligations.push(self.monitor.next(obligations[node.parent as usize], node.input, node.output))
        });
        let (mut proven, mut leads_to_win) = (FxHashSet::default(), vec![false; obligations.len()]);
        for (prefix, node) in pool.nodes().iter().enumerate().skip(1).rev() {
            if leads_to_win[prefix]
                || (obligations[prefix] == WON && obligations[node.parent as usize] != WON)
            {
                leads_to_win[node.parent as usize] = true;
                let edge = |state| {
                    (self.tracker.mdp.cell(state, node.input), self.tracker.line_noise.denoised(node.output))
                };
                proven.extend(states[node.parent as usize].map(edge));
            }
        }
        proven
    }

    fn cautious_on(&self, mdp: &Mdp) -> Plan {
        self.plan(mdp, |action| self.cautious_score(action))
    }

    /// The value of an input, less the penalties for its variance, its few samples and its doubtful edges.
    fn cautious_score(&self, action: ActionValue) -> f64 {
        let Uncertainty { scarcity, doubt } = self.cells[action.cell];
        let mean = action.mean - STANDARD_ERRORS * (action.variance * scarcity).sqrt();
        mean.max(LEAST_SHARE_LEFT * action.mean)
            * (1.0 - scarcity - DOUBT_WEIGHT * doubt).max(LEAST_SHARE_LEFT)
    }

    /// Estimates how much value is at stake through sampling error alone. It draws MDPs that the counts
    /// allow, and averages what the cautious plan loses on each against that MDP's own cautious plan.
    pub(super) fn sampling_error(&self, random: &mut Random) -> f64 {
        let plan = self.cautious_on(&self.tracker.mdp);
        let loss = |_| {
            let mdp = self.hypothesis.mdp(|edge, _| draw(edge, random));
            let followed = self.plan(&mdp, |action| {
                let is_planned = action.input == plan.input(action.obligation, action.state);
                if is_planned { self.cautious_score(action) } else { -1.0 }
            });
            let best = self.cautious_on(&mdp);
            (best.start_value(&mdp) - followed.start_value(&mdp)).max(0.0)
        };
        (0..DRAWS).map(loss).sum::<f64>() / DRAWS as f64
    }
}

/// Draws a random weight for `edge`. Once scaled to add up to 1, such weights roughly follow the Dirichlet
/// distribution of the counts.
fn draw(edge: &Edge, random: &mut Random) -> Transition {
    let (count, normal) =
        (f64::from(edge.count), (0..3).map(|_| random.random_range(-1.0..1.0)).sum::<f64>());
    Transition {
        output: edge.output,
        target: edge.target,
        probability: count * (normal / count.sqrt()).exp(),
    }
}
