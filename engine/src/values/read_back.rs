//! A value that is stored wrongly shows only when another input reads it back. Which input that is cannot be known,
//! so a plain gate needs each required value to be followed by every other input: by each at once, and by all in a
//! row, forwards and backwards, which holds every ordered pair of them. No state stands for another, as one that
//! stores nothing may answer just as one that does.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::alphabet::Step;
use super::declared::Choice;
use super::sweep::Means;
use crate::Random;
use crate::coverage::Survey;
use crate::mdp::{StateId, Transition};
use crate::planner::{Cell, Map};
use crate::policy::{Cursor, Play, Policy};
use crate::statistics::{Tally, tries_to_show};
use crate::trace::{InputId, OutputId, Trace};

/// A value is sent again for the sake of an answer that it gets with at least this probability.
const COMMON_ANSWER: f64 = 0.2;
/// The least observed rate of such an answer, which leaves room for chance.
const COMMON_RATE: f64 = 0.15;

/// The inputs from reset to a state, an input with values, and the inputs after it. The state's number would not
/// outlast the hypothesis.
type Sequence = (Vec<InputId>, InputId, Vec<InputId>);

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
    /// How many states that hypothesis had. One with more or fewer tries those sequences again.
    states: usize,
}

impl ReadBacks {
    /// How many values have not been followed as they must, and the first of them.
    pub(super) fn lacking(&self, survey: &Survey, means: &Means<'_>) -> Option<(usize, Step)> {
        let due = self.due(survey, means);
        let values = due.iter().flat_map(|due| due.ranks.iter().map(|&rank| (rank, due.sequence.1)));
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
            let states = survey.map.tracker.mdp.states();
            if std::mem::replace(&mut self.states, states) != states {
                self.given_up.clear();
            }
            self.given_up.extend(due.drain(..).map(|it| it.sequence));
        }
        let longest = survey.goal.longest_trace;
        let usual = (f64::from(survey.goal.horizon) + survey.reset_cost).max(means.required as f64);
        let mut plays = Vec::new();
        for Due { sequence: (_, input, later), state, way, way_back, ranks } in due {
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

        let mut tries = Tries::default();
        history.walk(alphabet, &map.tracker, |visit| {
            let Some(choice) = visit.step.choice().filter(|_| visit.is_own) else { return };
            if let Some(answer) = visit.output.filter(|&it| !map.tracker.is_lost(it)) {
                tries.add_answer(visit.cell, choice, answer);
            }
            let last = visit.later.last().map(|&(_, output)| output).or(visit.output);
            for later in &followers[&visit.step.input] {
                let is_sent = |(&wanted, &(input, output)): (&InputId, &(InputId, OutputId))| {
                    alphabet.sent(input.into()).input == wanted && !map.tracker.is_lost(output)
                };
                if later.iter().zip(visit.later).all(is_sent)
                    && (visit.later.len() >= later.len() || last.is_some_and(|it| map.is_ending(it)))
                {
                    tries.followed.entry((visit.cell, later, choice)).or_default().extend(visit.output);
                }
            }
        });

        let distance = |from: Option<StateId>, to| Some(map.distance(from?, to)).filter(|it| it.is_finite());
        let mut due = Vec::new();
        for &cell in cells.iter().filter(|&&cell| map.target(cell).is_some()) {
            let (input, state) = (map.input(cell), map.state(cell));
            let Some((all, way)) = followers.get(&input).zip(distance(map.start(), state)) else { continue };
            let route = map.start().and_then(|start| map.inputs_between(start, state)).unwrap_or_default();
            for later in all {
                let next = |state, &input| map.target(map.tracker.mdp.cell(state, input));
                let way_back = distance([input].iter().chain(later).try_fold(state, next), state);
                // A value with an input of its own is covered like any other input.
                let is_plain = |&(_, choice): &(usize, Choice)| {
                    alphabet.learned(Step::new(input, Some(choice))).input == input
                };
                let repeated =
                    |(rank, choice)| std::iter::repeat_n(rank, tries.due(survey, cell, later, choice));
                let values = orders[&input].first(*required).enumerate().filter(is_plain);
                let ranks = values.flat_map(repeated).collect();
                due.push(Due {
                    sequence: (route.clone(), input, later.clone()),
                    state,
                    way,
                    way_back,
                    ranks,
                });
            }
        }
        let is_given_up =
            |it: &Due| self.states == map.tracker.mdp.states() && self.given_up.contains(&it.sequence);
        due.retain(|it| !it.ranks.is_empty() && !is_given_up(it));
        due
    }
}

/// How the values have been answered in each cell.
#[derive(Default)]
struct Tries<'a> {
    /// The answer to each try of a value that these inputs followed.
    followed: FxHashMap<(Cell, &'a [InputId], Choice), Vec<OutputId>>,
    /// The different answers that a value has got, whatever followed.
    answers: FxHashMap<(Cell, Choice), Vec<OutputId>>,
    /// How often an answer came again, in how many later tries of the values that had got it. Its rate over all
    /// values would be too low if some can never get it.
    repeats: FxHashMap<(Cell, OutputId), Tally>,
    /// The pairs of answers that one value has got, so that chance chooses between them, and not the value.
    alternatives: FxHashSet<(Cell, OutputId, OutputId)>,
}

impl Tries<'_> {
    fn add_answer(&mut self, cell: Cell, choice: Choice, answer: OutputId) {
        let earlier = self.answers.entry((cell, choice)).or_default();
        for &other in earlier.iter() {
            self.repeats.entry((cell, other)).or_default().add(other == answer);
        }
        if !earlier.contains(&answer) {
            self.alternatives.extend(earlier.iter().flat_map(|&it| [(cell, it, answer), (cell, answer, it)]));
            earlier.push(answer);
        }
    }

    /// How often to send a value next. The `later` inputs must follow it after each common answer that it may get:
    /// one that got `busy` may not have been stored, and which answer means that cannot be known.
    fn due(&self, survey: &Survey, cell: Cell, later: &[InputId], choice: Choice) -> usize {
        let Some(answers) = self.followed.get(&(cell, later, choice)) else { return 1 };
        // No answer is its own alternative, so this leaves out those that the value has got.
        let may_get = |other| answers.iter().all(|&it| self.alternatives.contains(&(cell, it, other)));
        let rate = |answer| self.repeats.get(&(cell, answer)).map_or(0.0, |it| it.rate());
        let is_common = |it: &Transition| rate(it.output).max(it.probability) >= COMMON_RATE;
        let lacks_answer = survey.map.onwards(cell).any(|it| may_get(it.output) && is_common(it));
        let most = if lacks_answer { tries_to_show(COMMON_ANSWER, survey.goal.risk) } else { 0 };
        // Plans can be far apart, so each doubles the tries.
        (most as usize).saturating_sub(answers.len()).min(answers.len())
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
