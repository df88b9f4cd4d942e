//! The values of a graph in which every strategy ends in a decision.

use super::elimination::chain_values;
use super::graph::{Graph, Vertex, sorted_by_component};
use crate::monitor::{TooLarge, WON};

/// The gap between the bounds at which a component counts as solved. The gaps of components in a row add
/// up, so it lies far below the promised 1e-6.
const GAP: f64 = 1e-12;
/// Bounds that have not met by then may belong to a slow chain, so an exact solve gets its first turn.
const FIRST_SWEEPS: usize = 100;
/// An update of the exact solve takes about as long as sweeping this many edges.
const EDGES_PER_UPDATE: usize = 4;
/// The edges swept in the longest turn. All turns together then take a minute or two.
const MAX_TURN: usize = 4_000_000_000;
/// A smaller relative gain may be rounding, and chasing it could go on for ever.
const LEAST_GAIN: f64 = 1e-14;
/// Policy iteration takes a few dozen rounds. Only rounding could make it take this many in one turn.
const MAX_POLICIES: usize = 2_000;

pub(super) struct Solution {
    pub(super) values: Vec<f64>,
    /// A choice for each state that has one, which together attain the values.
    pub(super) choices: Vec<Option<usize>>,
}

/// Solves one strongly connected component after the other, from the decisions backwards. No choice may
/// lead straight back to its own state.
pub(super) fn solve(graph: &Graph, component: &[u32]) -> Result<Solution, TooLarge> {
    let mut solution = Solution { values: vec![0.0; graph.states()], choices: vec![None; graph.states()] };
    solution.values[WON as usize] = 1.0;
    let mut upper = solution.values.clone();
    for states in
        sorted_by_component(component).chunk_by(|&a, &b| component[a as usize] == component[b as usize])
    {
        if states.len() == 1 {
            improve(graph, states, &mut solution);
        } else {
            solve_cycles(graph, states, &mut solution, &mut upper)?;
        }
        states.iter().for_each(|&state| upper[state as usize] = solution.values[state as usize]);
    }
    Ok(solution)
}

/// Iteration crawls on a slow chain, and an exact solve on a tangled one. So they take turns of doubling
/// length, and each goes on from the other's lower bound.
fn solve_cycles(
    graph: &Graph,
    states: &[Vertex],
    solution: &mut Solution,
    upper: &mut [f64],
) -> Result<(), TooLarge> {
    states.iter().for_each(|&state| upper[state as usize] = 1.0);
    let edges: usize =
        states.iter().flat_map(|&state| graph.choices(state)).map(|choice| graph.edges(choice).len()).sum();
    let mut sweeps = FIRST_SWEEPS;
    while sweeps * edges <= MAX_TURN {
        if (0..sweeps).any(|_| narrow_bounds(graph, states, solution, upper))
            || iterate_policies(graph, states, solution, sweeps * edges / EDGES_PER_UPDATE).is_some()
        {
            return Ok(());
        }
        sweeps *= 2;
    }
    Err(TooLarge::Unsettled)
}

fn improve(graph: &Graph, states: &[Vertex], solution: &mut Solution) {
    for &state in states {
        if let Some((choice, value)) = graph.best(state, &solution.values) {
            solution.values[state as usize] = value;
            solution.choices[state as usize] = Some(choice);
        }
    }
}

/// Moves a lower and an upper bound closer, and tells whether they have met.
fn narrow_bounds(graph: &Graph, states: &[Vertex], lower: &mut Solution, upper: &mut [f64]) -> bool {
    improve(graph, states, lower);
    for &state in states {
        upper[state as usize] = graph.best(state, upper).map_or(0.0, |(_, value)| value);
    }
    states.iter().all(|&state| upper[state as usize] - lower.values[state as usize] < GAP)
}

/// Solves the component exactly, unless that takes more than so many `updates`.
fn iterate_policies(
    graph: &Graph,
    states: &[Vertex],
    solution: &mut Solution,
    mut updates: usize,
) -> Option<()> {
    for _ in 0..MAX_POLICIES {
        let edges =
            |state: Vertex| solution.choices[state as usize].map_or(&[][..], |choice| graph.edges(choice));
        let values = chain_values(states, edges, &solution.values, &mut updates)?;
        states.iter().zip(values).for_each(|(&state, value)| solution.values[state as usize] = value);
        let mut is_stable = true;
        for &state in states {
            if let Some((choice, value)) = graph.best(state, &solution.values)
                && value > solution.values[state as usize] * (1.0 + LEAST_GAIN)
                && solution.choices[state as usize] != Some(choice)
            {
                solution.choices[state as usize] = Some(choice);
                is_stable = false;
            }
        }
        if is_stable {
            break;
        }
    }
    Some(())
}
