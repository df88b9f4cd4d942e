//! For a backlog that other inputs would drain, and that trips a later step: takes a transition again and again by
//! its shortest cycle, and then tries the steps that can follow. It claims nothing.

use rand::seq::SliceRandom;

use super::{Need, Room, Stage};
use crate::Random;
use crate::coverage::{Coverage, Survey};
use crate::planner::{Cell, Itinerary};
use crate::policy::Play;
use crate::pool::Pool;

/// How often a transition is taken. Every second time it is taken twice as often, every fourth four times.
const TAKES: usize = 8;

#[derive(Default)]
pub(super) struct Pump {
    /// How often each cell has been pumped. States seldom change their numbers, and no claim rests on this.
    times: Vec<u32>,
    /// How far the traces through whole components are ahead of their three quarters of the steps.
    lead: i64,
}

impl Pump {
    /// The repetitions of one of the `cells`: the one that has had the least time.
    fn pump(&mut self, survey: &Survey, mut cells: Vec<Cell>, random: &mut Random) -> Vec<Cell> {
        let map = &survey.map;
        let back = |cell: Cell| map.target(cell).map_or(0.0, |it| map.distance(it, map.state(cell)));
        let time = |&cell: &Cell| f64::from(self.times[cell] + 1) * (map.cost(cell) + f64::from(back(cell)));
        cells.shuffle(random);
        let Some(cell) = cells.into_iter().min_by_key(|cell| time(cell) as u64) else { return Vec::new() };
        self.times[cell] += 1;
        vec![cell; TAKES << self.times[cell].div_ceil(2).trailing_zeros()]
    }
}

impl Stage for Pump {
    fn count(&mut self, survey: &Survey, _: &Pool, _: &mut Coverage) -> Need {
        self.times.resize(self.times.len().max(survey.map.cells().len()), 0);
        // One trace tries only some of the steps that can follow.
        let passes = cells(survey).map(|cell| (self.times[cell] / 4, u32::MAX >> 1));
        Need { missing: None, ..Need::of_tries(passes) }
    }

    fn next(&mut self, survey: &Survey, room: Room, random: &mut Random) -> Option<Play> {
        let map = &survey.map;
        let is_loop = |&cell: &Cell| map.is_loop(cell);
        let mut legs = vec![self.pump(survey, cells(survey).collect(), random)];
        let home = map.state(*legs[0].first()?);
        let around = survey.cells_around(home, true);
        let is_wide = self.lead <= 0 && !around.iter().all(is_loop);
        let tried = if is_wide {
            // What drains a backlog is mostly an input in its own state, so each state can hold one at once.
            let round = survey.round(around, room.longest / 2, random);
            for cells in round.chunk_by(|&a, &b| map.state(a) == map.state(b)) {
                let loops = cells.iter().copied().filter(is_loop).filter(|&it| map.state(it) != home);
                let takes = self.pump(survey, loops.collect(), random);
                legs[0].extend(takes);
            }
            round
        } else {
            let mut next: Vec<_> = map.cells_of(home).filter_map(|cell| map.target(cell)).collect();
            next.sort_unstable();
            next.dedup();
            // The `repetitions` try what follows a self-loop in its own state, but only one step that ends the trace.
            if is_loop(&legs[0][0]) && map.cells_of(home).all(|cell| map.target(cell).is_some()) {
                next.retain(|&it| it != home);
            }
            // The states take turns, as chance would skip some. The order shifts, so that each gets long backlogs too.
            let (times, states) = (self.times[legs[0][0]] as usize, next.len().max(1));
            let state = next.get((times + times / states) % states).copied().unwrap_or(home);
            survey.round(map.cells_of(state).collect(), room.longest, random)
        };
        // The self-loops of a state may drain its backlog, so they go after the steps that pass through it, and those
        // of the pumped state go last but for an exit.
        let (inner, exits): (Vec<_>, Vec<_>) = tried.into_iter().partition(|&it| map.is_repeatable[it]);
        let (loops, edges): (Vec<_>, Vec<_>) = inner.into_iter().partition(is_loop);
        let (own, loops): (Vec<_>, Vec<_>) = loops.into_iter().partition(|&it| map.state(it) == home);
        legs.extend(if is_wide { [edges, loops] } else { [loops, edges] });
        legs.extend([own, exits]);
        let play = Itinerary::play(map, legs, room.longest);
        self.lead += i64::from(play.max_length) * if is_wide { 1 } else { -3 };
        Some(play)
    }
}

/// The cells that can be pumped. In a state that no input leaves, nothing follows that could trip.
fn cells(survey: &Survey) -> impl Iterator<Item = Cell> {
    let map = &survey.map;
    survey.cells().filter(|&cell| map.is_repeatable[cell] && !map.tracker.is_trap(map.state(cell)))
}
