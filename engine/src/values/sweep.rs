//! Goes through the values in order, in two ways. A *series* sends one value after the other in one state, and
//! finds those that fail at once. A *tour* keeps one value for each input while it takes every transition again
//! and again, and finds those that fail later, or with others, or by adding up.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rustc_hash::FxHashMap;

use super::alphabet::{Alphabet, Step};
use super::declared::Choice;
use super::history::History;
use super::order::Order;
use crate::Random;
use crate::coverage::Survey;
use crate::planner::{Cell, Itinerary};
use crate::policy::{Cursor, Play, Policy, Purpose};
use crate::trace::{InputId, Trace};

/// The share of the budget for the series, and again for the tours.
const SHARE: f64 = 0.1;

/// What a sweep plans with.
pub(super) struct Means<'a> {
    pub(super) alphabet: &'a Alphabet,
    pub(super) history: &'a History,
    pub(super) orders: &'a BTreeMap<InputId, Order>,
    /// The first so many values of each input must be tried before a plain gate can pass.
    pub(super) required: usize,
}

impl Means<'_> {
    /// The required values that this run has not sent.
    pub(super) fn untried(&self) -> impl Iterator<Item = Step> {
        self.orders.iter().flat_map(move |(&input, order)| {
            let untried = order.first(self.required).filter(move |&it| !self.history.has_tried(input, it));
            untried.map(move |choice| Step::new(input, Some(choice)))
        })
    }
}

#[derive(Default)]
pub(super) struct Sweep {
    survey: Option<Survey>,
    /// The time for each of the two ways, in plain steps.
    allowance: f64,
    series: VecDeque<Play>,
    /// The tours that have been handed out, and those that are wanted.
    pub(super) position: u64,
    tours: u64,
    /// How often each of the target's inputs was sent in a sweep, and in how many traces.
    sent: BTreeMap<InputId, u64>,
    traces: u64,
    /// The tries that the series of the last plan were for, and how many plans in a row have lessened nothing.
    missing: usize,
    vain_plans: u32,
}

/// Gives values to the inputs of an itinerary.
struct WithValues {
    itinerary: Arc<dyn Policy>,
    /// For the cells that it is to take, in turn.
    series: Vec<Choice>,
    /// For each time that an input is sent.
    kept: BTreeMap<InputId, Choice>,
}

impl Policy for WithValues {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, random: &mut Random) -> Option<InputId> {
        let input = self.itinerary.choose(trace, cursor, random)?;
        let of_series = cursor.sent.and_then(|_| self.series.get(cursor.pending.len()));
        cursor.choice = of_series.or(self.kept.get(&input)).copied();
        Some(input)
    }
}

impl Sweep {
    /// Counts one of its traces.
    pub(super) fn observe(&mut self, inputs: impl Iterator<Item = InputId>, position: u64) {
        inputs.for_each(|input| *self.sent.entry(input).or_default() += 1);
        (self.traces, self.position) = (self.traces + 1, self.position.max(position));
    }

    pub(super) fn steps(&self) -> u64 {
        self.sent.values().sum()
    }

    fn has_time(&self, survey: &Survey) -> bool {
        let time =
            |(&input, &count): (&InputId, &u64)| count as f64 * survey.map.input_costs[usize::from(input)];
        self.sent.iter().map(time).sum::<f64>() + self.traces as f64 * survey.reset_cost
            < 2.0 * self.allowance
    }

    fn has_tour(&self) -> bool {
        self.position < self.tours && self.survey.as_ref().is_some_and(|survey| self.has_time(survey))
    }

    pub(super) fn has_work(&self) -> bool {
        !self.series.is_empty() || self.has_tour()
    }

    /// Forgets the plan, whose hypothesis lacks some inputs.
    pub(super) fn clear(&mut self) {
        (self.survey, self.series) = (None, VecDeque::new());
    }

    /// Plans what is left to try on the hypothesis of `survey`, for a run of so many `steps`. If the last plan
    /// `is_played` whole, and no less is left, its states cannot be reached as the hypothesis has it.
    pub(super) fn plan(&mut self, survey: Survey, means: &Means<'_>, steps: u64, is_played: bool) {
        self.allowance = steps as f64 * SHARE;
        let mut series = self.due_series(&survey, means);
        let missing = series.iter().map(|(_, choices)| choices.len()).sum();
        self.vain_plans = if is_played && missing >= self.missing { self.vain_plans + 1 } else { 0 };
        self.missing = missing;
        series.retain(|_| self.vain_plans == 0 && self.has_time(&survey));
        let play = |(cell, series): (Cell, Vec<Choice>)| {
            let play =
                Itinerary::play(&survey.map, vec![vec![cell; series.len()]], survey.goal.longest_trace);
            // The itinerary counts its cells down.
            let (series, kept) = (series.into_iter().rev().collect(), BTreeMap::new());
            Play { policy: Arc::new(WithValues { itinerary: play.policy.clone(), series, kept }), ..play }
        };
        self.series = series.into_iter().map(play).collect();
        // What a pass needs can always be sent right after reset.
        if self.series.is_empty() && self.vain_plans <= 2 {
            self.series.extend(means.untried().map(|step| Play::exploring(Arc::new(vec![step]), 1)));
        }
        self.tours = self.wanted_tours(&survey, means);
        self.survey = Some(survey);
    }

    /// The values that lack tries, in series that each fit a trace. The first values come first.
    fn due_series(&self, survey: &Survey, means: &Means<'_>) -> Vec<(Cell, Vec<Choice>)> {
        let (map, Means { alphabet, history, orders, required }) = (&survey.map, means);
        let mut tries = FxHashMap::<(Cell, Choice), usize>::default();
        let mut is_unset = FxHashMap::<Cell, bool>::default();
        history.walk(alphabet, &map.tracker, |visit| {
            *is_unset.entry(visit.cell).or_insert(true) &= visit.is_unset;
            if let Some(choice) = visit.step.choice().filter(|_| visit.is_own) {
                *tries.entry((visit.cell, choice)).or_default() += 1;
            }
        });
        let (half, mut series) = (survey.goal.tries_for_half() as usize, Vec::new());
        let way = |cell| map.start().map_or(0.0, |start| f64::from(map.distance(start, map.state(cell))));
        for (&input, order) in *orders {
            let is_live = |&cell: &Cell| way(cell).is_finite() && is_unset.get(&cell) != Some(&true);
            let cells: Vec<Cell> =
                survey.cells().filter(|&it| map.input(it) == input).filter(is_live).collect();
            let time = |&cell: &Cell| {
                map.cost(cell) + if map.is_repeatable[cell] { 0.0 } else { survey.reset_cost + way(cell) }
            };
            // How many tries fit into each of the cells.
            let room = (self.allowance / orders.len() as f64 / cells.iter().map(time).sum::<f64>()) as usize;
            let everywhere = order.whole.filter(|&all| all <= room).unwrap_or(room.min(*required));
            let anywhere = order.singles.min(room.saturating_mul(cells.len())).max(*required);
            // Each group of values, with the tries that it is to have in each cell.
            let notable = history.notable.iter().filter(|it| it.0 == input).map(|it| it.1).take(*required);
            let groups = [
                (Vec::from_iter(notable), half * half),
                (Vec::from_iter(order.first(order.edges)), half),
                (Vec::from_iter(order.first(everywhere)), half),
            ];
            for (index, &cell) in cells.iter().enumerate() {
                let mut due = Vec::new();
                for pass in 0..half * half {
                    let open =
                        groups.iter().filter(|(all, most)| pass < (room / all.len().max(1)).min(*most));
                    for &choice in open.flat_map(|(all, _)| all) {
                        let tries = tries.entry((cell, choice)).or_default();
                        due.extend((*tries <= pass).then_some(choice));
                        *tries = (*tries).max(pass + 1);
                    }
                    let shared = order.first(anywhere).skip(everywhere + index).step_by(cells.len());
                    due.extend(shared.take_while(|_| pass == 0).filter(|&it| !history.has_tried(input, it)));
                }
                due.retain(|&choice| alphabet.learned(Step::new(input, Some(choice))).input == input);
                let longest = (f64::from(survey.goal.horizon) + survey.reset_cost).max(*required as f64);
                let length = longest.min(f64::from(survey.goal.longest_trace) - way(cell)).max(1.0) as usize;
                let parts = due.chunks(if map.is_repeatable[cell] { length } else { 1 });
                series.extend(parts.zip(0..).map(|(part, place)| (place * part.len(), cell, part.to_vec())));
            }
        }
        series.sort_by_key(|&(place, ..)| place);
        series.into_iter().map(|(_, cell, choices)| (cell, choices)).collect()
    }

    /// The tours go through the edges several times, and then through the other values, if those fit.
    fn wanted_tours(&self, survey: &Survey, means: &Means<'_>) -> u64 {
        let half = survey.goal.tries_for_half() as usize;
        let rounds = half + 3 * means.orders.len();
        let room = (self.allowance / ((survey.cells().count() * rounds) as f64 + survey.reset_cost)) as usize;
        let ranks = |order: &Order| {
            let sizes = order.whole.into_iter().chain([order.singles]);
            sizes.filter(|&size| size <= room).max().unwrap_or(means.required)
        };
        (means.orders.values().map(ranks).max().unwrap_or(0) + (half + 1) * edges(means)) as u64
    }

    /// Has these `plays` come ahead of the series, whatever time they take.
    pub(super) fn put_first(&mut self, plays: Vec<Play>) {
        self.series = plays.into_iter().chain(self.series.drain(..)).collect();
    }

    /// The next trace. Series and tours take turns.
    pub(super) fn next(&mut self, means: &Means<'_>, random: &mut Random) -> Option<Play> {
        let is_tour = self.has_tour() && (self.series.is_empty() || random.random());
        let play = if is_tour { self.tour(means, random) } else { self.series.pop_front() };
        self.position += u64::from(is_tour);
        Some(Play { purpose: Purpose::Sweep { position: self.position }, ..play? })
    }

    fn tour(&self, means: &Means<'_>, random: &mut Random) -> Option<Play> {
        let (survey, edges, position) = (self.survey.as_ref()?, edges(means), self.position as usize);
        let (map, half, pass) = (&survey.map, survey.goal.tries_for_half() as usize, position / edges);
        let choice = |(&input, order): (&InputId, &Order)| {
            let rank = match pass {
                0 | 1 => position % edges,
                _ if pass <= half + 1 => random.random_range(0..order.edges),
                _ => position - (half + 1) * edges,
            };
            (input, order.at(rank))
        };
        let kept = means.orders.iter().map(choice).collect();
        let adding_up = survey.goal.required.or_defaults(0).accumulation.filter(|_| pass == 1);
        let (rounds, longest) = (half + adding_up.unwrap_or(0) as usize, survey.goal.longest_trace);
        let (mut legs, mut state, mut visited) = (Vec::new(), map.start(), Vec::new());
        while let Some(here) = state.filter(|&it| !visited.contains(&map.component(it))) {
            visited.push(map.component(here));
            // A value with an input of its own would take the place of the kept one.
            let mut cells = survey.cells_around(here, true);
            cells.retain(|&cell| usize::from(map.input(cell)) < means.alphabet.plain.len());
            // Sending the input again may undo what the others have made of its value.
            for &input in means.orders.keys() {
                let (own, others): (Vec<_>, Vec<_>) = cells.iter().partition(|&&it| map.input(it) == input);
                let rounds = [&own, &others, &others, &others].into_iter().filter(|_| !own.is_empty());
                legs.extend(rounds.map(|cells| survey.round(cells.clone(), longest, random)));
            }
            legs.extend((0..rounds).map(|_| survey.round(cells.clone(), longest, random)));
            let exit = survey.cells_around(here, false).choose(random).copied();
            legs.extend(exit.map(|cell| vec![cell]));
            state = exit.and_then(|cell| map.target(cell));
        }
        let play = Itinerary::play(map, legs, longest);
        let policy = WithValues { itinerary: play.policy.clone(), series: Vec::new(), kept };
        Some(Play { policy: Arc::new(policy), ..play })
    }
}

/// The most edges that an input has.
fn edges(means: &Means<'_>) -> usize {
    means.orders.values().map(|order| order.edges).max().unwrap_or(1)
}
