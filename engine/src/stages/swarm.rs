//! For a failure that some inputs prevent, by undoing what others set up: long random traces that each leave out
//! some inputs, and favour others (swarm testing: Groce and others, ISSTA 2012). It claims nothing, and goes on
//! where the hypothesis is wrong.

use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Need, Room, Stage};
use crate::Random;
use crate::coverage::{Coverage, Survey};
use crate::planner::Map;
use crate::policy::{Cursor, Play, Policy};
use crate::pool::Pool;
use crate::trace::{InputId, Trace};

pub(super) struct Swarm;

/// Sends random inputs by their weights, but seldom one that leaves the component.
struct WeightedInputs {
    map: Arc<Map>,
    weights: Vec<(InputId, f64)>,
    /// The factor on the weight of an input that leaves the component.
    leaving: f64,
}

impl Stage for Swarm {
    fn count(&mut self, _: &Survey, _: &Pool, _: &mut Coverage) -> Need {
        Need { unseen: 1.0, ..Need::default() }
    }

    fn next(&mut self, survey: &Survey, room: Room, random: &mut Random) -> Option<Play> {
        let (map, left_out) = (survey.map.clone(), random.random::<f64>().powi(2));
        let mut weight =
            |cost: &f64| if random.random_bool(left_out) { f64::EPSILON } else { random.random() } / cost;
        let weights: Vec<_> = (0..).zip(map.input_costs.iter().map(&mut weight)).collect();
        // If only slow inputs are left, the trace has fewer steps.
        let time: f64 = weights.iter().zip(&map.input_costs).map(|(it, cost)| it.1 * cost).sum();
        let usual = f64::from(room.usual) * weights.iter().map(|it| it.1).sum::<f64>() / time;
        // One length in n is about n times the usual one, so each order of magnitude gets the same steps.
        let length = room.longest.min((usual / random.random::<f64>()) as u32).max(1);
        let leaving = (map.input_costs.len() as f64 / f64::from(length)).min(1.0);
        Some(Play::exploring(Arc::new(WeightedInputs { map, weights, leaving }), length))
    }
}

impl Policy for WeightedInputs {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, random: &mut Random) -> Option<InputId> {
        let (map, tracker) = (&self.map, &self.map.tracker);
        cursor.state = tracker.state_after(cursor.state, trace);
        let is_trapped = cursor.state.is_some_and(|it| tracker.is_trap(it));
        if map.is_ending(trace.last_output()) || (is_trapped && random.random()) {
            return None;
        }
        let leaves =
            |input| cursor.state.is_some_and(|state| !map.is_repeatable[tracker.mdp.cell(state, input)]);
        let weight =
            |&(input, weight): &(InputId, f64)| if leaves(input) { weight * self.leaving } else { weight };
        Some(self.weights.choose_weighted(random, weight).ok()?.0)
    }
}
