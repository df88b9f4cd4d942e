//! Confirms a machine: tries each cell often enough, and tells the target of each edge from the other states.

use std::sync::{Arc, Mutex};

use rand::RngExt;
use rustc_hash::{FxHashMap, FxHashSet};

use super::machine::{BEFORE_RESET, Cell, Edge, Event, Machine};
use super::routes::Routes;
use super::{Demands, samples::Samples};
use crate::Random;
use crate::mdp::StateId;
use crate::policy::{Cursor, Play, Policy};
use crate::statistics::NOTABLE_GAP;
use crate::trace::{InputId, OutputId, Trace};

/// The states from which the target of an edge has not been told yet.
struct Rivals {
    states: Vec<StateId>,
    /// How many more attempts in a row may fail, before the states count as too alike to tell.
    patience: u64,
}

/// What traces have yet to show.
pub(super) struct Needs {
    routes: Arc<Routes>,
    /// For each cell, the tries that are missing.
    tries: Vec<u64>,
    rivals: FxHashMap<Edge, Rivals>,
    /// The edges whose targets stay in doubt: they are too seldom taken, or a rival is too alike.
    left_out: FxHashSet<Edge>,
    /// What the patience of each edge starts from.
    patience: u64,
    /// The most steps from reset to a state that counts.
    deepest: u32,
    /// The cells that are left out, as only chance leads there, and too seldom.
    pub(super) seldom: usize,
}

/// One trace's place in the machine.
#[derive(Default)]
struct Walk {
    /// `None` once the machine cannot follow the trace.
    state: Option<StateId>,
    /// For each edge that it has taken, and whose target is in doubt: each rival, and where it would be by now.
    doubts: Vec<(Edge, Vec<(StateId, StateId)>)>,
}

impl Needs {
    /// What is left of the `demands` after these traces.
    pub(super) fn after(traces: &Samples, routes: &Arc<Routes>, old: &Machine, demands: &Demands) -> Self {
        let machine = &routes.machine;
        let mut needs = Self {
            routes: routes.clone(),
            tries: vec![0; machine.cells.len()],
            rivals: FxHashMap::default(),
            left_out: FxHashSet::default(),
            patience: demands.tries,
            deepest: 0,
            seldom: 0,
        };
        let reached =
            Vec::from_iter(machine.states().filter(|&it| routes.cost(BEFORE_RESET, it).is_finite()));
        for &state in &reached {
            // The history begins with reset, so this counts the step that is taken in the state too.
            let access = routes.access(state);
            let (steps, chance) = (access.len() as u32, machine.chance_of(&access));
            if steps > demands.depth.saturating_add(1).min(demands.longest_trace) {
                continue;
            }
            needs.deepest = needs.deepest.max(steps);
            for cell in machine.inputs_of(state).map(|input| machine.cell(state, input)) {
                // What takes luck to reach is worth its cost only where the earlier run has tries to compare with.
                let is_known = cell < old.cells.len();
                let is_worth = |chance: f64, count: u64| chance >= NOTABLE_GAP || count >= demands.firm_tries;
                if demands.given_up.contains(&state)
                    || !is_worth(chance, if is_known { old.tries(cell) } else { 0 })
                {
                    needs.seldom += 1;
                    needs.left_out.extend(machine.common(cell).map(|it| (cell, it.0.output)));
                    continue;
                }
                needs.tries[cell] = demands.tries;
                for (outcome, share) in machine.common(cell).filter(|it| it.1 >= NOTABLE_GAP) {
                    let edge = (cell, outcome.output);
                    if !is_worth(chance * share, if is_known { old.tally(edge).wins } else { 0 }) {
                        needs.left_out.insert(edge);
                        continue;
                    }
                    let length = |rival| Some(u32::from(routes.separator(outcome.target?, rival)?.1));
                    let fits = |rival: &StateId| {
                        length(*rival).is_some_and(|it| steps + it <= demands.longest_trace)
                    };
                    let states: Vec<_> = reached.iter().copied().filter(fits).collect();
                    if !states.is_empty() {
                        needs.rivals.insert(edge, Rivals { states, patience: demands.tries });
                    }
                }
            }
        }
        for trace in &traces.list {
            let mut walk = Walk { state: Some(BEFORE_RESET), ..Walk::default() };
            trace.iter().try_for_each(|&event| needs.observe(&mut walk, event));
        }
        needs
    }

    /// At least how many steps are missing.
    pub(super) fn missing(&self) -> u64 {
        self.tries.iter().sum::<u64>() + self.rivals.len() as u64
    }

    /// A count that falls whenever a trace has been of use.
    pub(super) fn outstanding(&self) -> u64 {
        self.missing()
            + self.rivals.values().map(|it| it.states.len() as u64 * self.patience + it.patience).sum::<u64>()
    }

    pub(super) fn is_told(&self, edge: Edge) -> bool {
        !self.rivals.contains_key(&edge) && !self.left_out.contains(&edge)
    }

    /// How many cells need something.
    pub(super) fn open_cells(&self) -> usize {
        (0..self.tries.len()).filter(|&cell| self.urgency(cell) > 0).count()
    }

    /// The state that tours head for first, if it takes luck to get there or to do what is left.
    pub(super) fn nearest_by_luck(&self) -> Option<StateId> {
        let (routes, machine) = (&self.routes, &self.routes.machine);
        let open = |state| {
            machine.inputs_of(state).map(move |it| machine.cell(state, it)).filter(|&it| self.urgency(it) > 0)
        };
        let cost = |state: &StateId| routes.cost(BEFORE_RESET, *state);
        let state = machine
            .states()
            .filter(|&it| open(it).next().is_some())
            .min_by(|a, b| cost(a).total_cmp(&cost(b)))?;
        let is_sure = machine.chance_of(&routes.access(state)) > 1.0 - NOTABLE_GAP;
        (!is_sure || open(state).all(|it| machine.is_random(it))).then_some(state)
    }

    fn urgency(&self, cell: Cell) -> u64 {
        let outcomes = self.routes.machine.cells[cell].iter();
        self.tries[cell] + outcomes.filter(|it| self.rivals.contains_key(&(cell, it.output))).count() as u64
    }

    /// Counts a step. Gives nothing if the machine cannot follow the trace any further.
    fn observe(&mut self, walk: &mut Walk, event @ (input, output): Event) -> Option<()> {
        let (routes, state) = (&*self.routes, walk.state?);
        let (machine, next) = (&routes.machine, routes.next(state, event));
        let edge = (machine.cell(state, input), output);
        self.tries[edge.0] = self.tries[edge.0].saturating_sub(1);
        walk.state = next;
        walk.doubts.retain_mut(|(doubted, followed)| {
            let Some(rivals) = self.rivals.get_mut(doubted) else { return false };
            let (mut was_attempt, mut is_closer) = (false, false);
            followed.retain_mut(|(rival, now)| {
                if machine.is_usual(edge) && machine.rules_out((machine.cell(*now, input), output)) {
                    rivals.states.retain(|it| it != rival);
                    (is_closer, rivals.patience) = (true, self.patience);
                    return false;
                }
                let before = routes.separator(state, *now);
                let onwards = next.zip(machine.next(*now, event));
                let after = onwards.and_then(|(next, it)| (*now = it, routes.separator(next, it)).1);
                if let Some((_, length)) = before.filter(|it| it.0 == input) {
                    was_attempt = true;
                    is_closer |= after.is_some_and(|it| it.1 < length);
                }
                after.is_some()
            });
            rivals.patience -= u64::from(was_attempt && !is_closer);
            if rivals.patience == 0 {
                self.left_out.insert(*doubted);
            }
            if rivals.states.is_empty() || rivals.patience == 0 {
                self.rivals.remove(doubted);
            }
            !followed.is_empty()
        });
        if let Some(rivals) = self.rivals.get(&edge).filter(|_| walk.doubts.iter().all(|it| it.0 != edge)) {
            walk.doubts.push((edge, rivals.states.iter().map(|&it| (it, it)).collect()));
        }
        next.map(drop)
    }

    /// The input that settles most of the oldest doubt, or else comes closest to that.
    fn separating_input(&self, walk: &Walk) -> Option<InputId> {
        let (machine, state, (_, followed)) = (&self.routes.machine, walk.state?, walk.doubts.first()?);
        let separators = followed.iter().filter_map(|&(_, now)| self.routes.separator(state, now));
        let (input, length) = separators.min_by_key(|it| it.1)?;
        // An input after which a rival is in the same state wastes the trace for that rival.
        let gain = |&input: &InputId| {
            let usual = machine.likeliest(machine.cell(state, input))?;
            let is_told = |now: StateId| machine.rules_out((machine.cell(now, input), usual.output));
            let told = followed.iter().filter(|it| is_told(it.1)).count();
            let is_kept =
                |now: StateId| !is_told(now) && machine.next(now, (input, usual.output)) != usual.target;
            (told > 0).then(|| (told + followed.iter().filter(|it| is_kept(it.1)).count(), told))
        };
        let best = machine.inputs_of(state).filter(|it| length == 1 && gain(it).is_some()).max_by_key(gain);
        best.or(Some(input))
    }

    /// The next input towards a cell that needs something, unless a reset is the quicker way to one.
    fn useful_input(&self, state: StateId, reset_cost: f64, random: &mut Random) -> Option<InputId> {
        let (routes, machine) = (&self.routes, &self.routes.machine);
        let open =
            |state| machine.inputs_of(state).filter(move |&it| self.urgency(machine.cell(state, it)) > 0);
        // Steps that cannot be undone come last.
        let rank = |&input: &InputId| {
            let cell = machine.cell(state, input);
            let target = machine.likeliest(cell).map_or(Some(state), |it| it.target);
            let can_return = target.is_some_and(|it| routes.cost(it, state).is_finite());
            (can_return, self.urgency(cell), random.random::<u32>())
        };
        open(state).max_by_key(rank).or_else(|| {
            let goals = Vec::from_iter(machine.states().skip(1).filter(|&it| open(it).next().is_some()));
            let nearest = |from| {
                goals.iter().copied().min_by(|&a, &b| routes.cost(from, a).total_cmp(&routes.cost(from, b)))
            };
            let goal = nearest(state)
                .filter(|&it| routes.cost(state, it) <= routes.cost(BEFORE_RESET, it) + reset_cost)?;
            Some(routes.backwards(state, goal).last()?.0)
        })
    }

    /// So many `traces` that meet these needs. They share the count, so each goes where those before it have not.
    /// `numbers` turns the search's numbers of outputs into the machine's.
    pub(super) fn plays(self, traces: u64, numbers: &[OutputId], demands: &Demands) -> Vec<Play> {
        let usual_length = demands.usual_length.max(self.deepest).max(demands.reset_cost as u32);
        let (needs, numbers) = (Arc::new(Mutex::new(self)), Arc::<[_]>::from(numbers));
        let play = |_| {
            let (needs, numbers, reset_cost) = (needs.clone(), numbers.clone(), demands.reset_cost);
            let walk = Mutex::new(Walk { state: Some(BEFORE_RESET), ..Walk::default() });
            // The second half is there to settle the last doubt.
            Play::exploring(
                Arc::new(Tour { needs, numbers, usual_length, reset_cost, walk }),
                2 * usual_length,
            )
        };
        (0..traces).map(play).collect()
    }
}

/// The policy of one trace.
struct Tour {
    needs: Arc<Mutex<Needs>>,
    numbers: Arc<[OutputId]>,
    usual_length: u32,
    reset_cost: f64,
    walk: Mutex<Walk>,
}

impl Policy for Tour {
    fn choose(&self, trace: &Trace, _: &mut Cursor, random: &mut Random) -> Option<InputId> {
        let (mut needs, mut walk) = (self.needs.lock().ok()?, self.walk.lock().ok()?);
        let ((input, output), machine) = (trace.last_event(), &needs.routes.machine);
        // An output that is new in this batch has no number here yet, and is most likely the expected one.
        let expected = machine.likeliest(machine.cell(walk.state?, input)).map(|it| it.output);
        let output = self.numbers.get(output as usize).copied().or(expected).unwrap_or(OutputId::MAX);
        needs.observe(&mut walk, (input, output))?;
        let has_room = trace.steps.len() < self.usual_length as usize;
        let state = walk.state.filter(|_| has_room);
        needs.separating_input(&walk).or_else(|| needs.useful_input(state?, self.reset_cost, random))
    }
}
