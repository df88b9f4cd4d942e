//! The values of a game in which every strategy ends in a decision.

use super::elimination::chain_values;
use super::game::{Game, Vertex, grouped};
use crate::monitor::WON;

/// The gap between the bounds at which a component counts as solved. The gaps of components in a row add
/// up, so it lies far below the promised 1e-6.
const GAP: f64 = 1e-12;
/// Bounds that have not met by then belong to a slow chain, which is solved exactly.
const MAX_SWEEPS: usize = 500;
/// A smaller relative gain may be rounding, and chasing it could go on for ever.
const LEAST_GAIN: f64 = 1e-14;
/// Policy iteration takes a few dozen rounds. Only rounding could make it take more.
const MAX_POLICIES: usize = 2_000;

pub(super) struct Solution {
    pub(super) values: Vec<f64>,
    /// A choice for each state that has one, which together attain the values.
    pub(super) choices: Vec<Option<usize>>,
}

/// Solves one strongly connected component after the other, from the decisions backwards. No choice may
/// lead straight back to its own state.
pub(super) fn solve(game: &Game, component: &[u32]) -> Solution {
    let mut solution = Solution { values: vec![0.0; game.states()], choices: vec![None; game.states()] };
    solution.values[WON as usize] = 1.0;
    let mut upper = solution.values.clone();
    for states in grouped(component).chunk_by(|&a, &b| component[a as usize] == component[b as usize]) {
        if states.len() == 1 {
            improve(game, states, &mut solution);
        } else if !close_in(game, states, &mut solution, &mut upper) {
            iterate_policies(game, states, &mut solution);
        }
        states.iter().for_each(|&state| upper[state as usize] = solution.values[state as usize]);
    }
    solution
}

fn improve(game: &Game, states: &[Vertex], solution: &mut Solution) {
    for &state in states {
        if let Some((choice, value)) = game.best(state, &solution.values) {
            solution.values[state as usize] = value;
            solution.choices[state as usize] = Some(choice);
        }
    }
}

/// Iterates a lower and an upper bound, and tells whether they met.
fn close_in(game: &Game, states: &[Vertex], lower: &mut Solution, upper: &mut [f64]) -> bool {
    states.iter().for_each(|&state| upper[state as usize] = 1.0);
    (0..MAX_SWEEPS).any(|_| {
        improve(game, states, lower);
        for &state in states {
            upper[state as usize] = game.best(state, upper).map_or(0.0, |(_, value)| value);
        }
        states.iter().all(|&state| upper[state as usize] - lower.values[state as usize] < GAP)
    })
}

fn iterate_policies(game: &Game, states: &[Vertex], solution: &mut Solution) {
    for _ in 0..MAX_POLICIES {
        let edges =
            |state: Vertex| solution.choices[state as usize].map_or(&[][..], |choice| game.edges(choice));
        let values = chain_values(states, edges, &solution.values);
        states.iter().zip(values).for_each(|(&state, value)| solution.values[state as usize] = value);
        let mut is_stable = true;
        for &state in states {
            if let Some((choice, value)) = game.best(state, &solution.values)
                && value > solution.values[state as usize] * (1.0 + LEAST_GAIN)
                && solution.choices[state as usize] != Some(choice)
            {
                solution.choices[state as usize] = Some(choice);
                is_stable = false;
            }
        }
        if is_stable {
            return;
        }
    }
}
