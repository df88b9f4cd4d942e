//! For a failure that needs one or two inputs over and over, with nothing between them: repeats each cycle of one
//! or two steps, and then sends each input once, as a full queue may show only when it is read.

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
type Counts = IndexMap<Cycle, Highest, FxBuildHasher>;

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

/// Counts each stretch of `walk` that repeats a cycle of this `period`, and the last one only up to `most_at_end`.
fn count(counts: &mut Counts, walk: &Walk, period: usize, tries: u32, most_at_end: u32) {
    let (cells, mut first) = (&walk.cells, 0);
    for end in period..=cells.len() {
        if cells.get(end) != Some(&cells[end - period]) {
            let cycle = cells[first]
                .zip(cells[first + period - 1])
                .map(|(a, b)| (a.min(b) as Cell, a.max(b) as Cell));
            let cycle = cycle.filter(|(one, other)| (one == other) == (period == 1));
            // A pair counts one repetition less, because a counter in the target may begin with its second step.
            if let Some(highest) = cycle.and_then(|cycle| counts.get_mut(&cycle)) {
                let rounds = ((end - first) / period + 1 - period) as u32;
                highest.add(
                    if end == cells.len() { rounds.min(most_at_end) } else { rounds },
                    walk.count,
                    tries,
                );
            }
            first = end + 1 - period;
        }
    }
}

impl Stage for Repetitions {
    fn count(&mut self, survey: &Survey, pool: &Pool, coverage: &mut Coverage) -> Need {
        let (wanted, tries) = (survey.goal.wanted.repetitions.unwrap_or(0), survey.goal.tries_for_half());
        // A target that ignores many inputs has more cycles than can be counted, and then no repetitions are claimed.
        let all = cycles(survey, wanted.saturating_add(tries)).take(MOST_ENTRIES);
        let mut counts: Counts = all.map(|cycle| (cycle, Highest::default())).collect();
        for walk in survey.walks(pool) {
            // A trace that only repeats one input reads no queue, and so must not take the place of this stage's own.
            let could_go_on =
                survey.map.input_costs.len() > 1 && walk.cells.len() < survey.goal.longest_trace as usize;
            count(&mut counts, walk, 1, tries, if could_go_on { wanted.saturating_sub(1) } else { u32::MAX });
            count(&mut counts, walk, 2, tries, u32::MAX);
        }
        let covered = || counts.iter().map(|(&cycle, highest)| (cycle, highest.covered(tries)));
        let fewest = covered().map(|(_, covered)| covered).min().unwrap_or(wanted);
        coverage.repetitions = if survey.is_complete() && counts.len() < MOST_ENTRIES { fewest } else { 0 };
        self.due = covered().filter(|it| it.1 < wanted).map(|it| it.0).collect();
        // The other stages have seen most failures of this kind long before, so it gets the least share.
        let need = Need { unseen: 0.0, ..Need::of_tries(covered().map(|(_, covered)| (covered, wanted))) };
        need.required_below(survey.goal.required.repetitions, coverage.repetitions)
    }

    fn next(&mut self, survey: &Survey, room: Room, random: &mut Random) -> Option<Play> {
        let (map, goal) = (&survey.map, &survey.goal);
        // A self-loop goes before a pair, and a quick cycle before a slow one.
        let time = |&(one, other): &Cycle| map.cost(one) + if one == other { 0.0 } else { map.cost(other) };
        let drawn =
            (0..self.due.len().min(map.input_costs.len())).map(|_| random.random_range(0..self.due.len()));
        let (first, second) = self.due.swap_remove(drawn.min_by_key(|&it| time(&self.due[it]) as u64)?);
        let rounds = goal.wanted.repetitions?.saturating_add(goal.tries_for_half()) as usize;
        let steps = if first == second { rounds } else { 2 * rounds };
        let cells = [first, second].into_iter().cycle().take(steps.min(room.longest as usize));
        let mut legs: Vec<_> = cells.map(|cell| vec![cell]).collect();
        let mut round = survey.round(map.cells_of(map.state(first)).collect(), room.longest, random);
        if round.iter().all(|&it| it == first) {
            let others = Vec::from_iter(map.cells_of(map.state(first)).filter(|&it| it != first));
            round.extend(survey.draw(&others, |&it| it, random));
        }
        legs.push(round);
        Some(Itinerary::play(map, legs, room.longest))
    }
}
