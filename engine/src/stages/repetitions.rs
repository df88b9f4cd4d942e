//! For a failure that needs one or two inputs over and over, with nothing between them: repeats each cycle of one
//! or two steps, and then sends each input that is not too slow, as a full queue may show only when it is read.

use indexmap::IndexMap;
use rand::RngExt;
use rustc_hash::FxBuildHasher;

use super::{Need, Room, Stage};
use crate::Random;
use crate::coverage::{Coverage, Highest, Survey, Walk};
use crate::planner::{Cell, Itinerary};
use crate::policy::Play;
use crate::pool::{MOST_ENTRIES, Pool};

/// Two cells in ascending order that lead to each other, or a self-loop twice.
type Cycle = (Cell, Cell);
type Counts = IndexMap<Cycle, Repeated, FxBuildHasher>;

#[derive(Default)]
struct Repeated {
    highest: Highest,
    /// Whether one trace has made all the repetitions and then taken the state's other self-loops, or no trace has
    /// room for that.
    is_read: bool,
}

#[derive(Default)]
pub(super) struct Repetitions {
    due: Vec<Cycle>,
}

/// The cycles on which a trace stays for `takes` rounds at least as often as the run may err.
fn cycles(survey: &Survey, takes: u32) -> impl Iterator<Item = Cycle> {
    let map = &survey.map;
    let staying = move |cell: Cell, goal| {
        let onwards = map.onwards(cell).filter(|it| it.target == goal && survey.is_in_reach[goal as usize]);
        onwards.map(|it| it.probability).sum::<f64>().powf(takes.into())
    };
    let from = move |first: Cell| {
        let seconds = map.target(first).into_iter().flat_map(|middle| map.cells_of(middle));
        seconds.filter(move |&second| first <= second).map(move |second| (first, second))
    };
    survey.cells().flat_map(from).filter(move |&(first, second)| {
        let back = if first == second { 1.0 } else { staying(second, map.state(first)) };
        staying(first, map.state(second)) * back >= survey.goal.risk
    })
}

/// The chance that `cell` is taken after the repetitions. Slow inputs are left out as far as they would take longer
/// than those.
fn chance_to_follow(survey: &Survey, (first, _): Cycle, cell: Cell) -> f64 {
    let rounds = f64::from(survey.goal.wanted.repetitions.unwrap_or(0)) / survey.map.input_costs.len() as f64;
    (rounds.max(1.0) * survey.map.cost(first) / survey.map.cost(cell)).min(1.0)
}

/// The other cells of the state in which `cycle` begins.
fn others(survey: &Survey, (first, second): Cycle) -> impl Iterator<Item = Cell> {
    survey.map.cells_of(survey.map.state(first)).filter(move |&it| it != first && it != second)
}

/// Whether the `later` cells include each self-loop that is sure to follow `cycle` in a trace of this stage.
fn is_read_by(survey: &Survey, cycle: Cycle, later: &[Option<u32>]) -> bool {
    let mut sure = others(survey, cycle)
        .filter(|&it| survey.map.is_loop(it) && chance_to_follow(survey, cycle, it) >= 1.0);
    (!later.is_empty() || others(survey, cycle).next().is_none())
        && sure.all(|it| later.contains(&Some(it as u32)))
}

/// How often a trace of this stage goes round its cycle. Past the wanted count, each round is one more try.
fn rounds(survey: &Survey) -> u32 {
    survey.goal.wanted.repetitions.unwrap_or(0).saturating_add(survey.goal.tries_for_half())
}

/// Counts each stretch of `walk` that repeats a cycle of this `period`.
fn count(counts: &mut Counts, walk: &Walk, period: usize, survey: &Survey) {
    let (cells, mut first) = (&walk.cells, 0);
    let wanted = survey.goal.wanted.repetitions.unwrap_or(0);
    let own_steps = rounds(survey) as usize * period + survey.map.input_costs.len();
    let has_room = own_steps <= survey.goal.longest_trace as usize;
    for end in period..=cells.len() {
        if cells.get(end) != Some(&cells[end - period]) {
            let cycle = cells[first]
                .zip(cells[first + period - 1])
                .map(|(a, b)| (a.min(b) as Cell, a.max(b) as Cell));
            let cycle = cycle.filter(|(one, other)| (one == other) == (period == 1));
            // A pair counts one repetition less, because a counter in the target may begin with its second step.
            if let Some((cycle, repeated)) = cycle.and_then(|cycle| Some((cycle, counts.get_mut(&cycle)?))) {
                let rounds = ((end - first) / period + 1 - period) as u32;
                repeated.highest.add(rounds, walk.count, survey.goal.tries_for_half());
                if !repeated.is_read && rounds >= wanted {
                    repeated.is_read = !has_room || is_read_by(survey, cycle, &cells[end..]);
                }
            }
            first = end + 1 - period;
        }
    }
}

impl Stage for Repetitions {
    fn count(&mut self, survey: &Survey, pool: &Pool, coverage: &mut Coverage) -> Need {
        let (wanted, tries) = (survey.goal.wanted.repetitions.unwrap_or(0), survey.goal.tries_for_half());
        // A target that ignores many inputs has more cycles than can be counted, and then no repetitions are claimed.
        let all = cycles(survey, rounds(survey)).take(MOST_ENTRIES);
        let mut counts: Counts = all.map(|cycle| (cycle, Repeated::default())).collect();
        for walk in survey.walks(pool) {
            [1, 2].into_iter().for_each(|period| count(&mut counts, walk, period, survey));
        }
        let fewest = counts.values().map(|it| it.highest.covered(tries)).min().unwrap_or(wanted);
        coverage.repetitions = if survey.is_complete() && counts.len() < MOST_ENTRIES { fewest } else { 0 };
        // Another stage's trace may fill a queue and never read it, so this one still plays its own. No pass depends on
        // that, as a trace may have no room for it.
        let done = |it: &Repeated| it.highest.covered(tries).min(wanted.saturating_sub((!it.is_read).into()));
        self.due = counts.iter().filter(|it| done(it.1) < wanted).map(|it| *it.0).collect();
        // The other stages have seen most failures of this kind long before, so it gets the least share.
        let need = Need { unseen: 0.0, ..Need::of_tries(counts.values().map(|it| (done(it), wanted))) };
        need.required_below(survey.goal.required.repetitions, coverage.repetitions)
    }

    fn next(&mut self, survey: &Survey, room: Room, random: &mut Random) -> Option<Play> {
        let map = &survey.map;
        // A self-loop goes before a pair, and a quick cycle before a slow one.
        let time = |&(one, other): &Cycle| map.cost(one) + if one == other { 0.0 } else { map.cost(other) };
        let drawn =
            (0..self.due.len().min(map.input_costs.len())).map(|_| random.random_range(0..self.due.len()));
        let (first, second) = self.due.swap_remove(drawn.min_by_key(|&it| time(&self.due[it]) as u64)?);
        let steps = rounds(survey) as usize * if first == second { 1 } else { 2 };
        let cells = [first, second].into_iter().cycle().take(steps.min(room.longest as usize));
        let mut legs: Vec<_> = cells.map(|cell| vec![cell]).collect();
        let mut round = Vec::from_iter(others(survey, (first, second)));
        let at_least = survey.draw(&round, |&it| it, random).copied();
        round.retain(|&it| {
            Some(it) == at_least || random.random_bool(chance_to_follow(survey, (first, second), it))
        });
        // A step that cannot be undone ends the round, and so goes last.
        legs.extend(<[_; 2]>::from(round.into_iter().partition::<Vec<_>, _>(|&it| map.is_repeatable[it])));
        Some(Itinerary::play(map, legs, room.longest))
    }
}
