//! Value iteration over the obligations of the monitor and the states of a hypothesis.

use std::sync::Arc;

use super::monitor_table::MonitorTable;
use crate::mdp::{Mdp, StateId};
use crate::monitor::{Obligation, WON};
use crate::trace::{InputId, RESET};

/// The discount per step on a bounded objective. It makes the sooner of two equally likely successes the
/// better one, and is too small to outweigh a real difference.
const TIE_BREAKING_DISCOUNT: f64 = 1e-9;
/// On an unbounded objective, the discount per step adds up to about this share over the longest trace.
const DISCOUNT_OVER_LONGEST_TRACE: f64 = 0.1;
/// With a cyclic monitor, value iteration ends once no value changes by more than this.
const TOLERANCE: f64 = 1e-5;
/// With a cyclic monitor, value iteration ends after this many sweeps at the latest, which bounds its time.
const MAX_SWEEPS: u32 = 1_000;

/// The value of sending one input in one state and obligation, computed from the values of the states that follow.
#[derive(Clone, Copy)]
pub(crate) struct ActionValue {
    /// The state and the input, as [`Mdp::cell`] numbers them.
    pub(crate) cell: usize,
    pub(crate) obligation: Obligation,
    pub(crate) state: StateId,
    pub(crate) input: InputId,
    /// The expected value of what follows.
    pub(crate) mean: f64,
    /// The variance of that value over the outputs that may come.
    pub(crate) variance: f64,
}

/// An input and a value for each obligation of the monitor and each state.
pub(crate) struct Plan {
    pub(crate) monitor: Arc<MonitorTable>,
    states: usize,
    inputs: Vec<InputId>,
    values: Vec<f64>,
}

impl Plan {
    /// The plan that maximises the probability of the objective.
    pub(crate) fn greedy(mdp: &Mdp, monitor: &Arc<MonitorTable>, max_length: u32) -> Self {
        Self::new(mdp, monitor, max_length, |action| action.mean)
    }

    /// The plan that takes the input with the highest `score` in each obligation and state. That score is then the
    /// value of the state. Meeting the objective has the value 1, and an input without transitions has the
    /// mean 0.
    pub(crate) fn new(
        mdp: &Mdp,
        monitor: &Arc<MonitorTable>,
        max_length: u32,
        score: impl Fn(ActionValue) -> f64,
    ) -> Self {
        let (states, undecided) = (mdp.states(), monitor.undecided_value);
        let size = monitor.len() * states;
        let mut plan =
            Self { monitor: monitor.clone(), states, inputs: vec![0; size], values: vec![undecided; size] };
        plan.values[..states].fill(0.0);
        plan.values[WON as usize * states..][..states].fill(1.0);
        let (discount, sweeps) = match monitor.is_cyclic {
            true => {
                (DISCOUNT_OVER_LONGEST_TRACE / f64::from(max_length.max(1)), max_length.clamp(1, MAX_SWEEPS))
            }
            false => (TIE_BREAKING_DISCOUNT, 1),
        };
        for _ in 0..sweeps {
            let mut change = 0.0_f64;
            for &obligation in &monitor.order {
                for state in (0..states as StateId).rev() {
                    let mut best = (0, f64::NEG_INFINITY);
                    for input in mdp.inputs() {
                        let value = score(plan.action_value(mdp, obligation, state, input));
                        if value > best.1 {
                            best = (input, value);
                        }
                    }
                    let (index, value) =
                        (plan.index(obligation, state), best.1 + discount * (undecided - best.1));
                    change = change.max((value - plan.values[index]).abs());
                    (plan.inputs[index], plan.values[index]) = (best.0, value);
                }
            }
            if change < TOLERANCE {
                break;
            }
        }
        plan
    }

    /// The value of sending `input` in `state` and `obligation`, by the plan's present values.
    pub(crate) fn action_value(
        &self,
        mdp: &Mdp,
        obligation: Obligation,
        state: StateId,
        input: InputId,
    ) -> ActionValue {
        let (mut mean, mut square) = (0.0, 0.0);
        for transition in mdp.transitions(state, input) {
            let value =
                self.value(self.monitor.next(obligation, input, transition.output), transition.target);
            mean += transition.probability * value;
            square += transition.probability * value * value;
        }
        ActionValue {
            cell: mdp.cell(state, input),
            obligation,
            state,
            input,
            mean,
            variance: (square - mean * mean).max(0.0),
        }
    }

    fn index(&self, obligation: Obligation, state: StateId) -> usize {
        obligation as usize * self.states + state as usize
    }

    pub(crate) fn input(&self, obligation: Obligation, state: StateId) -> InputId {
        self.inputs[self.index(obligation, state)]
    }

    pub(crate) fn value(&self, obligation: Obligation, state: StateId) -> f64 {
        self.values[self.index(obligation, state)]
    }

    /// The value of the plan before reset.
    pub(crate) fn start_value(&self, mdp: &Mdp) -> f64 {
        let value = |output, state| self.value(self.monitor.next(self.monitor.start, RESET, output), state);
        mdp.start.iter().map(|start| start.probability * value(start.output, start.target)).sum()
    }
}
