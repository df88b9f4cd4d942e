//! For a failure that needs some transitions in order, with any steps between them, as a stale pointer does:
//! takes a path through the components, and in each takes every transition, in one round or several.
//!
//! A trace that holds the transitions in order is one try. Where there are too many such tuples to count, the
//! cells of a component are put into groups, and a group is held once all its cells are.

use indexmap::IndexMap;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Need, Room, Stage};
use crate::Random;
use crate::coverage::{Coverage, MOST_COUNTS, Survey};
use crate::planner::{Cell, Itinerary, Map};
use crate::policy::Play;
use crate::pool::Pool;

#[derive(Default)]
pub(super) struct Ordered {
    length: u32,
    groups: Vec<Vec<Cell>>,
    /// The tuples that lack tries, as numbers whose digits are their groups.
    due: Vec<u32>,
    /// The tries that they lack, less the traces since the count.
    missing: u64,
}

/// The smallest groups of which the tuples of this `length` can be counted. There may be none.
fn groups(survey: &Survey, length: u32) -> Vec<Vec<Cell>> {
    let (map, mut components) = (&survey.map, IndexMap::<_, Vec<Cell>>::new());
    for cell in survey.cells() {
        // A trace can take only one of the cells that leave a component, so each is a group by itself.
        let alone = (!map.is_repeatable[cell]).then_some(cell);
        components.entry((map.component(map.state(cell)), alone)).or_default().push(cell);
    }
    let chunks = |size: usize| components.values().flat_map(move |cells| cells.chunks(size));
    let mut sizes = (0..=map.cells().len().max(1).ilog2() + 1).map(|power| 1 << power);
    let size = sizes.find(|&size| (chunks(size).count() as f64).powi(length as i32) <= MOST_COUNTS as f64);
    size.into_iter().flat_map(chunks).map(<[_]>::to_vec).collect()
}

/// Counts the tuples that walks hold.
struct Counter<'a> {
    groups: &'a [Vec<Cell>],
    group_of: Vec<Option<usize>>,
    /// For each cell, the last search that has met it. For each group, that and how many of its cells it met.
    met_cells: Vec<u32>,
    met_groups: Vec<(u32, usize)>,
    searches: u32,
    tries: Vec<u8>,
}

impl Counter<'_> {
    /// Each group that the `steps` hold, with the place of the step that completes it.
    fn search(&mut self, steps: impl Iterator<Item = (usize, Option<u32>)>) -> Vec<(usize, usize)> {
        self.searches += 1;
        let complete = |(place, cell): (usize, Option<u32>)| {
            let (cell, search) = (cell? as usize, self.searches);
            let is_new = std::mem::replace(&mut self.met_cells[cell], search) != search;
            let group = self.group_of[cell].filter(|_| is_new)?;
            let met = &mut self.met_groups[group];
            *met = (search, if met.0 == search { met.1 + 1 } else { 1 });
            (met.1 == self.groups[group].len()).then_some((group, place))
        };
        steps.filter_map(complete).collect()
    }

    /// Counts `traces` tries for each way to extend `tuple` by `left` groups, from the step `first` of `walk` on.
    /// `latest` has each group with the last step at which it can begin, the latest first.
    fn add(
        &mut self,
        walk: (&[Option<u32>], u8),
        latest: &[(usize, usize)],
        first: usize,
        tuple: usize,
        left: u32,
    ) {
        let ((cells, traces), tuple) = (walk, tuple * self.groups.len());
        if left == 1 {
            for &(group, _) in latest.iter().take_while(|&&(_, place)| place >= first) {
                self.tries[tuple + group] = self.tries[tuple + group].saturating_add(traces);
            }
        } else {
            for (group, place) in self.search(cells.iter().copied().enumerate().skip(first)) {
                self.add(walk, latest, place + 1, tuple + group, left - 1);
            }
        }
    }
}

impl Ordered {
    fn tuple(&self, number: usize) -> impl Iterator<Item = &[Cell]> + Clone {
        let base = self.groups.len();
        (0..self.length).rev().map(move |place| &self.groups[number / base.pow(place) % base][..])
    }

    /// Leaves out of `legs` the cells on cycles that are in no due tuple with the others.
    fn keep_due(&self, legs: &mut [Vec<Cell>], map: &Map) {
        let mut is_planned = vec![false; map.cells().len()];
        legs.iter().flatten().for_each(|&cell| is_planned[cell] = true);
        let mut is_needed = Vec::from_iter(map.is_repeatable.iter().map(|it| !it));
        for tuple in self.due.iter().map(|&number| self.tuple(number as usize)) {
            if tuple.clone().all(|group| is_planned[group[0]]) {
                tuple.flatten().for_each(|&cell| is_needed[cell] = true);
            }
        }
        legs.iter_mut().for_each(|leg| leg.retain(|&cell| is_needed[cell]));
    }

    /// The tries of each tuple of this `length` that a trace can hold. `None` if they are too many to count.
    fn tries(&mut self, survey: &Survey, pool: &Pool, length: u32) -> Option<Vec<(u32, u8)>> {
        (self.length, self.groups) = (length, groups(survey, length));
        let (map, groups) = (&survey.map, &self.groups[..]);
        let mut counter = Counter {
            groups,
            group_of: vec![None; map.cells().len()],
            met_cells: vec![0; map.cells().len()],
            met_groups: vec![(0, 0); groups.len()],
            searches: 0,
            tries: vec![0; groups.len().pow(length)],
        };
        for (group, cells) in groups.iter().enumerate() {
            cells.iter().for_each(|&cell| counter.group_of[cell] = Some(group));
        }
        for walk in survey.walks(pool).iter().filter(|_| !groups.is_empty()) {
            let latest = counter.search(walk.cells.iter().copied().enumerate().rev());
            counter.add((&walk.cells, walk.count.try_into().unwrap_or(u8::MAX)), &latest, 0, 0, length);
        }
        let can_follow = |(one, next): (&[Cell], &[Cell])| {
            map.onwards(one[0]).any(|it| map.leads_to(it.target, map.state(next[0])))
        };
        let is_possible = |&(number, tries): &(u32, u8)| {
            let tuple = self.tuple(number as usize);
            tries > 0 || tuple.clone().zip(tuple.skip(1)).all(can_follow)
        };
        let is_counted = !groups.is_empty() || survey.cells().next().is_none();
        is_counted.then(|| (0..).zip(counter.tries).filter(is_possible).collect())
    }
}

impl Stage for Ordered {
    fn count(&mut self, survey: &Survey, pool: &Pool, coverage: &mut Coverage) -> Need {
        let (asked, wanted) = (survey.goal.wanted.ordered.unwrap_or(0), survey.goal.tries_for_half());
        let (mut need, mut covered) = (Need::of_tries([].into_iter()), 0);
        for length in 1..=asked {
            self.due.clear();
            let Some(tries) = self.tries(survey, pool, length) else { break };
            need = Need::of_tries(tries.iter().map(|&(_, tries)| (tries.into(), wanted)));
            self.due = tries.into_iter().filter(|it| u32::from(it.1) < wanted).map(|it| it.0).collect();
            covered += u32::from(self.due.is_empty() && covered + 1 == length && survey.is_complete());
            // Longer tuples cost much more to count, so beyond pairs each length waits for the one before.
            if length >= 2 && covered < length {
                break;
            }
        }
        (coverage.ordered, self.missing) = (Some(covered), need.missing.unwrap_or(0));
        need.required_below(survey.goal.required.ordered, covered)
    }

    fn next(&mut self, survey: &Survey, room: Room, random: &mut Random) -> Option<Play> {
        let (map, mut legs) = (&survey.map, Vec::new());
        let time =
            |number: &&u32| self.tuple(**number as usize).map(|it| map.cost(it[0])).sum::<f64>() as u64;
        let aim = (0..self.length).filter_map(|_| self.due.choose(random)).min_by_key(time);
        let aim = aim.copied();
        // Traces beyond those that the due tuples lack would be wasted.
        self.missing = self.missing.checked_sub(aim.is_some().into())?;
        let mut aims = aim.into_iter().flat_map(|number| self.tuple(number as usize)).peekable();
        // One round more than the tuples need shows the longer ones too.
        let rounds = if room.is_tight || random.random() { 1 } else { self.length.max(1) + 1 };
        let mut state = map.start();
        // Each turn leaves a component. Chance can lead back to it, so the turns are bounded.
        for _ in 0..map.components.len() + self.length as usize {
            let Some(here) = state else { break };
            let is_here = |cells: &&[Cell]| map.component(map.state(cells[0])) == map.component(here);
            let mut done = 0;
            loop {
                let aim = aims.next_if(|cells| is_here(cells) && map.is_repeatable[cells[0]]);
                if aim.is_none() && done >= rounds {
                    break;
                }
                let mut leg = survey.round(
                    survey.cells_around(here, true),
                    room.longest / rounds.max(self.length),
                    random,
                );
                leg.retain(|cell| aim.is_none_or(|aim| !aim.contains(cell)));
                leg.extend(aim.into_iter().flatten());
                legs.push(leg);
                done += 1;
            }
            let mut exits =
                aims.next_if(is_here).map_or_else(|| survey.cells_around(here, false), <[_]>::to_vec);
            let goal = aims.peek().map(|cells| map.state(cells[0]));
            let onwards = |exit| {
                map.onwards(exit)
                    .map(|it| it.target)
                    .filter(move |&it| goal.is_none_or(|goal| map.leads_to(it, goal)))
            };
            exits.retain(|&exit| goal.is_none() || onwards(exit).next().is_some());
            let exit = survey.draw(&exits, |&exit| exit, random).copied();
            legs.push(Vec::from_iter(exit));
            state = exit.and_then(|exit| Vec::from_iter(onwards(exit)).choose(random).copied());
        }
        legs.extend(aims.map(<[_]>::to_vec));
        if rounds == 1 && !self.due.is_empty() {
            self.keep_due(&mut legs, map);
        }
        legs.iter().any(|leg| !leg.is_empty()).then(|| Itinerary::play(map, legs, room.longest))
    }
}
