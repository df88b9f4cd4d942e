//! A policy that follows a plan in order to learn. Unlike a saved strategy, it may send random inputs, give
//! up on a trace, or start over within one.

use std::sync::Arc;

use rand::RngExt;

use super::plan::Plan;
use super::tracker::Tracker;
use crate::Random;
use crate::monitor::{LOST, is_decided};
use crate::policy::{Cursor, Policy};
use crate::trace::{InputId, Trace};

/// The share of random inputs once the plan has started over. The plan has not seen the trace so far, and
/// with fewer random inputs it would repeat the same steps.
const RANDOM_SHARE_AFTER_RESTART: f64 = 0.25;

/// Sends the inputs of a plan, mixed with random ones.
#[derive(Clone)]
pub(crate) struct PlanPolicy {
    tracker: Arc<Tracker>,
    plan: Arc<Plan>,
    /// The share of the inputs that are random, until the plan starts over.
    random_share: f64,
    /// Where the plan's value is below this, the trace may be given up.
    pub(crate) least_value: f64,
    /// Inputs to send first, in place of the plan's.
    first_inputs: Vec<InputId>,
    /// Whether the plan starts over from the present state once the monitor has decided. If not, all inputs
    /// after the decision are random.
    pub(crate) starts_over: bool,
}

impl PlanPolicy {
    pub(crate) fn new(tracker: Arc<Tracker>, plan: Plan, random_share: f64) -> Self {
        let (plan, first_inputs) = (Arc::new(plan), Vec::new());
        Self { tracker, plan, random_share, least_value: f64::NEG_INFINITY, first_inputs, starts_over: false }
    }

    pub(crate) fn with_first_inputs(self, first_inputs: Vec<InputId>) -> Self {
        Self { first_inputs, ..self }
    }
}

impl Policy for PlanPolicy {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, random: &mut Random) -> Option<InputId> {
        let (monitor, (input, output)) = (&self.plan.monitor, trace.last_event());
        if trace.steps.is_empty() {
            cursor.obligation = monitor.start;
        }
        cursor.obligation = if (output as usize) < monitor.outputs() {
            monitor.next(cursor.obligation, input, output)
        } else {
            LOST
        };
        if is_decided(cursor.obligation) && self.starts_over {
            (cursor.obligation, cursor.has_started_over) = (monitor.start, true);
        }
        cursor.state = self.tracker.state_after(cursor.state, trace);
        if let Some(&input) = self.first_inputs.get(trace.steps.len()) {
            return Some(input);
        }
        if let Some(state) = cursor.state.filter(|_| !is_decided(cursor.obligation)) {
            let is_dead_end = match self.starts_over {
                true => cursor.has_started_over && self.tracker.is_trap(state),
                false => {
                    !trace.steps.is_empty() && self.plan.value(cursor.obligation, state) < self.least_value
                }
            };
            // The hypothesis may be wrong about such a state, so a coin decides.
            if is_dead_end && random.random() {
                return None;
            }
            if !random.random_bool(if cursor.has_started_over {
                RANDOM_SHARE_AFTER_RESTART
            } else {
                self.random_share
            }) {
                return Some(self.plan.input(cursor.obligation, state));
            }
        }
        Some(random.random_range(self.tracker.mdp.inputs()))
    }
}
