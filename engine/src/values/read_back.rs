//! A value that is stored wrongly shows only when another input reads it back. Which input that is cannot be known,
//! so a plain gate needs each required value to be followed by every other input: by each at once, and by all in a
//! row, forwards and backwards, which holds every ordered pair of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::alphabet::Step;
use super::declared::Choice;
use super::sweep::Means;
use crate::Random;
use crate::coverage::Survey;
use crate::mdp::StateId;
use crate::planner::{Cell, Map};
use crate::policy::{Cursor, Play, Policy};
use crate::trace::{InputId, OutputId, Trace};

/// Each input with each answer that it can get in some state, and whether it stays there. Of the states that agree in
/// this, one stands for all. Less would not do: a dead state may usually answer as a live one does.
type Behaviour = BTreeSet<(InputId, OutputId, bool)>;

/// An input with values, the inputs after it, and the behaviour of the states before and after the first.
type Sequence = (InputId, Vec<InputId>, [Behaviour; 2]);

/// The values that a sequence has not been sent with.
struct Due {
    sequence: Sequence,
    state: StateId,
    /// The steps from reset to that state, and from the end of the sequence back to it, if there is a way.
    way: f32,
    way_back: Option<f32>,
    ranks: Vec<usize>,
}

#[derive(Default)]
pub(super) struct ReadBacks {
    /// The tries that the last plan was for, and how many plans in a row have left just as many.
    missing: usize,
    vain_plans: u32,
    /// The sequences whose states cannot be reached as the hypothesis has it.
    given_up: BTreeSet<Sequence>,
}

impl ReadBacks {
    /// How many values have not been followed as they must, and the first of them.
    pub(super) fn lacking(&self, survey: &Survey, means: &Means<'_>) -> Option<(usize, Step)> {
        let due = self.due(survey, means);
        let values = due.iter().flat_map(|due| due.ranks.iter().map(|&rank| (rank, due.sequence.0)));
        let values = BTreeSet::from_iter(values);
        values.first().map(|&(rank, input)| (values.len(), step(means, input, rank)))
    }

    /// The traces that are left, those with the first values first. `is_played` tells that all of the last plan's were.
    pub(super) fn plan(&mut self, survey: &Survey, means: &Means<'_>, is_played: bool) -> Vec<Play> {
        let mut due = self.due(survey, means);
        let missing = due.iter().map(|it| it.ranks.len()).sum();
        self.vain_plans = if is_played && missing == self.missing { self.vain_plans + 1 } else { 0 };
        self.missing = missing;
        if self.vain_plans >= survey.goal.tries_for_half() {
            self.given_up.extend(due.drain(..).map(|it| it.sequence));
        }
        let longest = survey.goal.longest_trace;
        let usual = (f64::from(survey.goal.horizon) + survey.reset_cost).max(means.required as f64);
        let mut plays = Vec::new();
        for Due { sequence: (input, later, _), state, way, way_back, ranks } in due {
            let (period, room) = (1 + later.len(), (usual as f32).min(longest as f32 - way));
            let each = period as f32 + way_back.unwrap_or(0.0);
            for ranks in ranks.chunks(way_back.map_or(1, |_| (room / each) as usize).max(1)) {
                let inputs = || [input].into_iter().chain(later.iter().copied());
                let steps = ranks.iter().flat_map(|&rank| inputs().map(move |it| step(means, it, rank)));
                let policy = FromState { map: survey.map.clone(), state, period, steps: steps.collect() };
                // Chance and lost replies can make the way longer than expected.
                let length = longest.min((2.0 * (way + each * ranks.len() as f32)) as u32);
                plays.push((ranks[0], Play::exploring(Arc::new(policy), length)));
            }
        }
        plays.sort_by_key(|&(rank, _)| rank);
        plays.into_iter().map(|(_, play)| play).collect()
    }

    fn due(&self, survey: &Survey, means: &Means<'_>) -> Vec<Due> {
        let (map, Means { alphabet, history, orders, required }) = (&*survey.map, means);
        let cells = Vec::from_iter(survey.cells());
        let ends = |&cell: &Cell| map.target(cell).is_none() && !map.transitions(cell).is_empty();
        let ending = BTreeSet::from_iter(cells.iter().copied().filter(ends).map(|cell| map.input(cell)));
        let followers = |&input| (input, followers(input, alphabet.plain.len(), &ending));
        let followers = BTreeMap::from_iter(orders.keys().map(followers));

        let behaviours = Vec::from_iter((0..map.components.len() as StateId).map(|it| behaviour(map, it)));
        let around = |cell| {
            [map.state(cell), map.target(cell).unwrap_or(map.state(cell))].map(|it| &behaviours[it as usize])
        };

        let mut done = FxHashSet::<(InputId, &[InputId], _, Choice)>::default();
        history.walk(alphabet, &map.tracker, |visit| {
            let Some(choice) = visit.step.choice().filter(|_| visit.is_own) else { return };
            let last = visit.later.last().map(|&(_, output)| output).or(visit.output);
            for later in &followers[&visit.step.input] {
                let is_sent = |(&wanted, &(input, output)): (&InputId, &(InputId, OutputId))| {
                    alphabet.sent(input.into()).input == wanted && !map.tracker.is_lost(output)
                };
                if later.iter().zip(visit.later).all(is_sent)
                    && (visit.later.len() >= later.len() || last.is_some_and(|it| map.is_ending(it)))
                {
                    done.insert((visit.step.input, later, around(visit.cell), choice));
                }
            }
        });

        let distance = |from: Option<StateId>, to| Some(map.distance(from?, to)).filter(|it| it.is_finite());
        let mut places = BTreeMap::<Sequence, (StateId, f32, Option<f32>)>::new();
        for &cell in cells.iter().filter(|&&cell| map.target(cell).is_some()) {
            let (input, state) = (map.input(cell), map.state(cell));
            let Some((all, way)) = followers.get(&input).zip(distance(map.start(), state)) else { continue };
            for later in all {
                let next = |state, &input| map.target(map.tracker.mdp.cell(state, input));
                let way_back = distance([input].iter().chain(later).try_fold(state, next), state);
                let cost =
                    |(_, way, back): (_, f32, Option<f32>)| back.unwrap_or(way + survey.reset_cost as f32);
                let (place, sequence) =
                    ((state, way, way_back), (input, later.clone(), around(cell).map(Behaviour::clone)));
                let best = places.entry(sequence).or_insert(place);
                *best = if cost(place) < cost(*best) { place } else { *best };
            }
        }
        let due = |(sequence, (state, way, way_back)): (Sequence, _)| {
            let (input, later, behaviours) = &sequence;
            // A value with an input of its own is covered like any other input.
            let is_due = |&(_, choice): &(usize, Choice)| {
                alphabet.learned(Step::new(*input, Some(choice))).input == *input
                    && !done.contains(&(*input, &later[..], behaviours.each_ref(), choice))
            };
            let ranks = orders[input].first(*required).enumerate().filter(is_due).map(|it| it.0).collect();
            Due { sequence, state, way, way_back, ranks }
        };
        places.into_iter().filter(|(sequence, _)| !self.given_up.contains(sequence)).map(due).collect()
    }
}

/// What must follow each value of `input`. The rows leave out the inputs that may be `ending` the trace.
fn followers(input: InputId, inputs: usize, ending: &BTreeSet<InputId>) -> Vec<Vec<InputId>> {
    let others = (0..inputs as InputId).filter(|&it| it != input);
    let row = Vec::from_iter(others.clone().filter(|it| !ending.contains(it)));
    let alone = others.filter(|it| row.first() != Some(it) && row.last() != Some(it)).map(|it| vec![it]);
    let all = alone.chain([row.clone(), row.iter().rev().copied().collect()]).filter(|it| !it.is_empty());
    BTreeSet::from_iter(all).into_iter().collect()
}

fn behaviour(map: &Map, state: StateId) -> Behaviour {
    let steps =
        |cell| map.transitions(cell).iter().map(move |it| (map.input(cell), it.output, it.target == state));
    map.cells_of(state).flat_map(steps).collect()
}

/// `input`, with the values of this `rank` if it takes any. So inputs with equal sets get equal values.
fn step(means: &Means<'_>, input: InputId, rank: usize) -> Step {
    Step::new(input, means.orders.get(&input).map(|order| order.at(rank)))
}

/// Sends the `steps`, and goes to `state` ahead of each `period` of them.
struct FromState {
    map: Arc<Map>,
    state: StateId,
    period: usize,
    steps: Vec<Step>,
}

impl Policy for FromState {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, _: &mut Random) -> Option<InputId> {
        let (input, output) = trace.last_event();
        self.map.tracker.follow(&mut cursor.possible, input, output);
        let step = self.steps.get(cursor.legs).filter(|_| !self.map.is_ending(output))?;
        if cursor.legs.is_multiple_of(self.period) && cursor.possible.first() != Some(&self.state) {
            return self.map.next_input(*cursor.possible.first()?, self.state);
        }
        (cursor.legs, cursor.choice) = (cursor.legs + 1, step.choice());
        Some(step.input)
    }
}
