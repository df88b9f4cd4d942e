//! The most that a strategy could achieve if any one cell failed as often as its tries leave open.

use std::sync::Arc;

use super::survey::Survey;
use super::words::Words;
use crate::checker;
use crate::planner::{Cell, MonitorTable, Plan};
use crate::pool::Pool;
use crate::statistics::{Tally, tries_to_show};

/// The bound is refined by plans with at most this many entries in all, and is a little too high beyond that.
const MOST_PLANNED: usize = 100_000_000;

/// For each cell in reach, how often a trace can take it within the horizon at most.
fn takes(survey: &Survey) -> impl Iterator<Item = (Cell, f64)> {
    let map = &survey.map;
    let successors = |state| map.cells_of(state).flat_map(|cell| map.onwards(cell)).map(|it| it.target);
    let components = checker::components((0..map.components.len() as u32).map(successors));
    survey.cells().map(move |cell| {
        let state = map.state(cell);
        let steps = survey.goal.horizon.saturating_sub(survey.depths[state as usize].unwrap_or(0));
        let back =
            map.onwards(cell).filter(|it| components[it.target as usize] == components[state as usize]);
        let cycle = back.map(|it| if it.target == state { 1 } else { 2 }).min();
        (cell, f64::from(cycle.map_or(1, |cycle| steps.div_ceil(cycle))))
    })
}

/// The tries of each cell that bring the bound down to the goal's threshold, if that can be done.
pub(crate) fn tries_for_bound(survey: &Survey) -> Vec<(Cell, u32)> {
    let Some(threshold) = survey.goal.bound.filter(|&it| it > survey.value) else { return Vec::new() };
    let left = (1.0 - threshold) / (1.0 - survey.value);
    let tries =
        |(cell, takes): (Cell, f64)| (cell, tries_to_show(1.0 - left.powf(1.0 / takes), survey.goal.risk));
    takes(survey).map(tries).collect()
}

/// The bound, as a probability of the objective.
pub(crate) fn bound(survey: &Survey, pool: &Pool, monitor: &Arc<MonitorTable>) -> f64 {
    let (map, goal, words) = (&survey.map, &survey.goal, Words::new(survey, pool, &[1]));
    let suspect = |(cell, takes): (Cell, f64)| {
        let (trials, known) = (words.levels[0].tries[cell], map.onwards(cell).map(|it| it.probability));
        let wins = ((1.0 - known.sum::<f64>()) * f64::from(trials)).round() as u64;
        let tally = Tally { wins, trials: trials.into() };
        // The chance of a failure on top of those that the hypothesis has already.
        let chance = match wins {
            0 => -(goal.risk.ln() / f64::from(trials)).exp_m1(),
            _ => {
                1.0 - (1.0 - tally.interval(1.0 - 2.0 * goal.risk)[1])
                    / (1.0 - tally.rate()).max(f64::EPSILON)
            }
        };
        let chance = if trials > 0 && wins == tally.trials { 0.0 } else { chance };
        (1.0 - (1.0 - survey.value) * (1.0 - chance).powf(takes), cell, chance)
    };
    // The first figure is quick and may be too high, so only the cells where it is highest need a plan.
    let mut suspects: Vec<_> = takes(survey).map(suspect).collect();
    suspects.sort_by(|a, b| b.0.total_cmp(&a.0));
    let (mut bound, mut plans) = (survey.value, MOST_PLANNED / (monitor.len() * map.cells().len()).max(1));
    for (at_most, cell, chance) in suspects {
        // A plan for an unbounded formula does not count its steps.
        if at_most <= bound || plans == 0 || monitor.is_cyclic {
            return bound.max(at_most);
        }
        let plan = Plan::new(&map.tracker.mdp, monitor, goal.horizon, |action| {
            action.mean + if action.cell == cell { chance * (1.0 - action.mean) } else { 0.0 }
        });
        (bound, plans) = (bound.max(plan.start_value(&map.tracker.mdp).min(at_most)), plans - 1);
    }
    if survey.is_in_reach.is_empty() { 1.0 } else { bound }
}
