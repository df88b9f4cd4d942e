//! For a backlog that other inputs would drain, and that trips a later step: takes one transition again and again
//! by its shortest cycle, goes to a next state, and tries each input there. It claims nothing.

use rand::seq::SliceRandom;

use super::{Need, Room, Stage};
use crate::Random;
use crate::coverage::{Coverage, Survey};
use crate::planner::{Cell, Itinerary};
use crate::policy::Play;
use crate::pool::Pool;

/// How often a transition is taken. Every second trace for it takes it twice as often, every fourth four times.
const TAKES: usize = 8;

#[derive(Default)]
pub(super) struct Pump {
    /// How many traces each cell has had. States seldom change their numbers, and no claim rests on this.
    traces: Vec<u32>,
    /// The cells to pump, the next one last.
    queue: Vec<Cell>,
}

impl Stage for Pump {
    fn count(&mut self, survey: &Survey, _: &Pool, _: &mut Coverage) -> Need {
        self.traces.resize(self.traces.len().max(survey.map.cells().len()), 0);
        self.queue.clear();
        // One trace tries only some of the steps that can follow.
        let passes = cells(survey).map(|cell| (self.traces[cell] / 2, u32::MAX >> 1));
        Need { missing: None, ..Need::of_tries(passes) }
    }

    fn next(&mut self, survey: &Survey, room: Room, random: &mut Random) -> Option<Play> {
        let map = &survey.map;
        if self.queue.is_empty() {
            self.queue.extend(cells(survey));
            self.queue.shuffle(random);
            let back = |cell: Cell| map.target(cell).map_or(0.0, |it| map.distance(it, map.state(cell)));
            let time =
                |cell| u64::from(self.traces[cell] + 1) * (map.cost(cell) + f64::from(back(cell))) as u64;
            let least = self.queue.iter().map(|&cell| time(cell)).min()?;
            self.queue.retain(|&cell| time(cell) == least);
        }
        let cell = self.queue.pop()?;
        self.traces[cell] += 1;
        let (home, takes) = (map.state(cell), TAKES << (self.traces[cell].div_ceil(2)).trailing_zeros());
        let mut legs = vec![vec![cell; takes.min(room.longest as usize)]];
        let mut neighbours: Vec<_> = map.cells_of(home).filter_map(|cell| map.target(cell)).collect();
        neighbours.sort_unstable();
        neighbours.dedup();
        neighbours.retain(|&state| state != home);
        neighbours.shuffle(random);
        // The steps from which there is a way back come first, and those at home, which may drain it, last.
        neighbours.sort_by_key(|&state| map.component(state) != map.component(home));
        let last = neighbours.iter().position(|&state| map.component(state) != map.component(home));
        let mut states = neighbours[..last.unwrap_or(neighbours.len())].to_vec();
        states.extend(
            last.filter(|_| rand::RngExt::random_ratio(random, 3, 4))
                .map_or(Some(home), |it| Some(neighbours[it])),
        );
        for &state in &states {
            let (staying, leaving): (Vec<_>, Vec<_>) =
                map.cells_of(state).partition(|&it| map.target(it) == Some(state));
            let (returning, exits): (Vec<_>, Vec<_>) =
                leaving.into_iter().partition(|&it| map.is_repeatable[it]);
            legs.extend([staying, returning].map(|cells| survey.round(cells, room.longest, random)));
            legs.extend((Some(&state) == states.last()).then_some(exits));
        }
        Some(Itinerary::play(map, legs, room.longest))
    }
}

/// The cells that can be pumped. In a state that no input leaves, nothing follows that could trip.
fn cells(survey: &Survey) -> impl Iterator<Item = Cell> {
    let map = &survey.map;
    survey.cells().filter(|&cell| map.is_repeatable[cell] && !map.tracker.is_trap(map.state(cell)))
}
