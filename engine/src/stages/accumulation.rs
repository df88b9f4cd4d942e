//! For a failure that comes once something has filled up, as with a leak in each session or a counter that wraps:
//! takes the transitions of a component round after round, in one trace.

use super::{Need, Room, Stage};
use crate::Random;
use crate::coverage::{Coverage, Highest, Survey};
use crate::planner::{Cell, Itinerary};
use crate::policy::Play;
use crate::pool::Pool;

/// The counts that the traces aim at grow by this factor, so that a low limit is met early and cheaply.
const GROWTH: u32 = 4;

#[derive(Default)]
pub(super) struct Accumulation {
    /// The repeatable cells that no trace is under way for, each with the count that is covered.
    cells: Vec<(Cell, u32)>,
    /// The time of the first aim since the count. A dearer aim waits until that one is known to be met.
    time: Option<u64>,
}

impl Stage for Accumulation {
    fn count(&mut self, survey: &Survey, pool: &Pool, coverage: &mut Coverage) -> Need {
        let (goal, cells) = (&survey.goal, survey.map.cells().len());
        let (wanted, tries) = (goal.wanted.accumulation.unwrap_or(0), goal.tries_for_half());
        let (mut highest, mut takes) = (vec![Highest::default(); cells], vec![0; cells]);
        for walk in survey.walks(pool) {
            let taken = || walk.cells.iter().flatten().map(|&cell| cell as usize);
            taken().for_each(|cell| takes[cell] += 1);
            taken().for_each(|cell| highest[cell].add(std::mem::take(&mut takes[cell]), walk.count, tries));
        }
        let repeatable = survey.cells().filter(|&cell| survey.map.is_repeatable[cell]);
        self.cells = repeatable.map(|cell| (cell, highest[cell].covered(tries))).collect();
        self.time = None;
        let fewest = self.cells.iter().map(|&(_, covered)| covered).min().unwrap_or(wanted);
        let covered = if survey.is_complete() { fewest } else { 0 };
        coverage.accumulation = Some(covered);
        let need = Need::of_tries(self.cells.iter().map(|&(_, covered)| (covered, wanted)));
        // Every order of magnitude of the limit is taken to be equally likely.
        let unseen = 1.0 - f64::from(fewest).ln_1p() / f64::from(wanted.max(1)).ln_1p();
        Need { unseen, ..need }.required_below(goal.required.accumulation, covered)
    }

    fn next(&mut self, survey: &Survey, room: Room, random: &mut Random) -> Option<Play> {
        let (goal, map) = (&survey.goal, &survey.map);
        let (wanted, tries) = (goal.wanted.accumulation?, goal.tries_for_half());
        let aim_after = |covered: u32| {
            let limit = goal.required.accumulation.filter(|&required| covered < required).unwrap_or(wanted);
            let grown = GROWTH * covered.max(2);
            if room.is_tight || 2 * grown > limit { limit } else { grown }
        };
        // The next aim that takes the least time goes first, so a slow input holds up no quick one.
        let open = self.cells.iter().filter(|it| it.1 < wanted);
        let aims = open.map(|&(cell, covered)| (aim_after(covered), map.cost(cell) as u64));
        let time = |&(aim, cost): &(u32, u64)| u64::from(aim) * cost;
        let (aim, cost) =
            aims.min_by_key(time).filter(|it| time(it) <= *self.time.get_or_insert(time(it)))?;
        let is_due = |it: &&(Cell, u32)| it.1 < aim && map.cost(it.0) as u64 <= cost;
        let mut due: Vec<Cell> = self.cells.iter().filter(is_due).map(|it| it.0).collect();
        let first = *survey.draw(&due, |&cell| cell, random)?;
        due.retain(|&cell| map.component(map.state(cell)) == map.component(map.state(first)));
        // Past the aim, each round is one more chance for the failure.
        let rounds = aim.saturating_add(tries - 1).min(room.longest);
        let round = survey.round(due, room.longest / rounds, random);
        self.cells.retain(|(cell, _)| !round.contains(cell));
        Some(Itinerary::play(map, vec![round; rounds as usize], room.longest))
    }
}
