//! The ways through a hypothesis: which steps can be repeated, and the quickest route between two states.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Arc, OnceLock};

use super::monitor_table::MonitorTable;
use super::tracker::Tracker;
use crate::checker;
use crate::mdp::{StateId, Transition};
use crate::trace::{InputId, OutputId};

/// A state and an input, as [`crate::mdp::Mdp::cell`] numbers them. The manual calls it a transition.
pub(crate) type Cell = usize;

/// A cell counts as repeatable while it leads out of its component with at most this probability. One trace in
/// twenty then stays for 32 rounds.
const MOST_ESCAPE: f64 = 0.09;

/// For each state, the next step on the way to one goal, and the cost of the whole way.
type Route = Vec<(Option<(InputId, StateId)>, f32)>;

/// The graph of a hypothesis, without the steps after which a trace has nothing more to show.
pub(crate) struct Map {
    pub(crate) tracker: Arc<Tracker>,
    /// How many plain steps each input takes as long as.
    pub(crate) input_costs: Vec<f64>,
    /// For each output, whether it ends the trace or decides the property.
    is_ending: Vec<bool>,
    /// For each state, the number of its component: the states among which a trace can go round.
    pub(crate) components: Vec<u32>,
    /// For each cell, whether it stays in its component.
    pub(crate) is_repeatable: Vec<bool>,
    /// For each state, the steps that lead to it, with their expected costs.
    incoming: Vec<Vec<(Cell, f32)>>,
    routes: Vec<OnceLock<Route>>,
}

impl Map {
    pub(crate) fn new(tracker: Arc<Tracker>, monitor: &MonitorTable, input_costs: &[f64]) -> Self {
        let (states, deciding) = (tracker.mdp.states(), (0..).zip(monitor.deciding_outputs()));
        let mut map = Self {
            is_ending: deciding.map(|(output, decides)| decides || monitor.is_final(output)).collect(),
            components: Vec::new(),
            is_repeatable: vec![true; states * input_costs.len()],
            incoming: Vec::new(),
            routes: vec![OnceLock::new(); states],
            input_costs: input_costs.to_vec(),
            tracker,
        };
        loop {
            let cells = |state| map.cells_of(state).filter(|&cell| map.is_repeatable[cell]);
            let successors = |state| cells(state).flat_map(|cell| map.onwards(cell)).map(|it| it.target);
            map.components = checker::components((0..states as StateId).map(successors));
            let stays = |cell| map.is_repeatable[cell] && map.staying(cell) >= 1.0 - MOST_ESCAPE;
            let is_repeatable: Vec<bool> = map.cells().map(stays).collect();
            if std::mem::replace(&mut map.is_repeatable, is_repeatable) == map.is_repeatable {
                break;
            }
        }
        let mut incoming = vec![Vec::new(); states];
        for cell in map.cells() {
            // A step that may leave its component by chance is a last resort within it.
            let risk = if map.is_repeatable[cell] { 1.0 } else { 1.0 + map.staying(cell) * states as f64 };
            for it in map.onwards(cell) {
                incoming[it.target as usize].push((cell, (risk * map.cost(cell) / it.probability) as f32));
            }
        }
        Self { incoming, ..map }
    }

    /// The probability that the trace goes on after `cell`, in the same component.
    fn staying(&self, cell: Cell) -> f64 {
        let within =
            self.onwards(cell).filter(|it| self.component(it.target) == self.component(self.state(cell)));
        within.map(|it| it.probability).sum()
    }

    pub(crate) fn cells(&self) -> std::ops::Range<Cell> {
        0..self.is_repeatable.len()
    }

    pub(crate) fn cells_of(&self, state: StateId) -> std::ops::Range<Cell> {
        self.tracker.mdp.cell(state, 0)..self.tracker.mdp.cell(state + 1, 0)
    }

    pub(crate) fn state(&self, cell: Cell) -> StateId {
        (cell / self.input_costs.len()) as StateId
    }

    pub(crate) fn input(&self, cell: Cell) -> InputId {
        (cell % self.input_costs.len()) as InputId
    }

    pub(crate) fn cost(&self, cell: Cell) -> f64 {
        self.input_costs[usize::from(self.input(cell))]
    }

    pub(crate) fn component(&self, state: StateId) -> u32 {
        self.components[state as usize]
    }

    pub(crate) fn is_ending(&self, output: OutputId) -> bool {
        self.is_ending.get(output as usize) == Some(&true)
    }

    pub(crate) fn transitions(&self, cell: Cell) -> &[Transition] {
        self.tracker.mdp.transitions(self.state(cell), self.input(cell))
    }

    /// The transitions of `cell` after which the trace goes on.
    pub(crate) fn onwards(&self, cell: Cell) -> impl Iterator<Item = &Transition> {
        self.transitions(cell).iter().filter(|it| !self.is_ending(it.output))
    }

    /// The likeliest state in which the trace goes on after `cell`.
    pub(crate) fn target(&self, cell: Cell) -> Option<StateId> {
        likeliest(self.onwards(cell))
    }

    /// Whether `cell` most likely leads back to its own state.
    pub(crate) fn is_loop(&self, cell: Cell) -> bool {
        self.target(cell) == Some(self.state(cell))
    }

    /// The state that reset most often leads to.
    pub(crate) fn start(&self) -> Option<StateId> {
        likeliest(self.tracker.mdp.start.iter())
    }

    /// The first input of the quickest way between two different states, if there is one.
    pub(crate) fn next_input(&self, from: StateId, to: StateId) -> Option<InputId> {
        Some(self.route(to)[from as usize].0?.0)
    }

    /// The expected cost of the quickest way, which is infinite if there is none.
    pub(crate) fn distance(&self, from: StateId, to: StateId) -> f32 {
        self.route(to)[from as usize].1
    }

    pub(crate) fn leads_to(&self, from: StateId, to: StateId) -> bool {
        self.distance(from, to).is_finite()
    }

    /// The inputs of the quickest way, if every step goes as it should.
    pub(crate) fn inputs_between(&self, from: StateId, to: StateId) -> Option<Vec<InputId>> {
        let step = |state: StateId| self.route(to)[state as usize].0;
        let steps = std::iter::successors(step(from), |&(_, state)| step(state));
        self.leads_to(from, to).then(|| steps.map(|(input, _)| input).collect())
    }

    /// The route to `goal` from every state, by Dijkstra's algorithm on the reversed edges.
    fn route(&self, goal: StateId) -> &Route {
        self.routes[goal as usize].get_or_init(|| {
            let mut route = vec![(None, f32::INFINITY); self.incoming.len()];
            route[goal as usize].1 = 0.0;
            // Positive numbers have the same order as their bits.
            let mut open = BinaryHeap::from([(Reverse(0), goal)]);
            while let Some((Reverse(bits), state)) = open.pop() {
                for &(cell, cost) in &self.incoming[state as usize] {
                    let (source, cost) = (self.state(cell), f32::from_bits(bits) + cost);
                    if cost < route[source as usize].1 {
                        route[source as usize] = (Some((self.input(cell), state)), cost);
                        open.push((Reverse(cost.to_bits()), source));
                    }
                }
            }
            route
        })
    }
}

fn likeliest<'a>(transitions: impl Iterator<Item = &'a Transition>) -> Option<StateId> {
    Some(transitions.max_by(|a, b| a.probability.total_cmp(&b.probability))?.target)
}
