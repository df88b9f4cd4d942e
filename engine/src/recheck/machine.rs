//! A model with the counts behind it, in the form that a re-check edits.

use crate::mdp::StateId;
use crate::statistics::{NOTABLE_GAP, Tally};
use crate::trace::{InputId, OutputId, RESET};

/// An input, or reset, and its answer. A history is a list of them that begins with reset.
pub(super) type Event = (InputId, OutputId);
/// A state and an input.
pub(super) type Cell = usize;
/// A cell and one of its answers.
pub(super) type Edge = (Cell, OutputId);

/// The state before reset. Its only input is reset.
pub(super) const BEFORE_RESET: StateId = 0;
/// An answer with a smaller share of its cell says nothing of the state, as noise can give it anywhere.
pub(super) const RARE: f64 = NOTABLE_GAP * NOTABLE_GAP;

#[derive(Clone, Copy)]
pub(super) struct Outcome {
    pub(super) output: OutputId,
    pub(super) count: u64,
    /// `None` if the answer ends the trace.
    pub(super) target: Option<StateId>,
    /// Whether traces have told the target from the other states.
    pub(super) is_told: bool,
}

#[derive(Clone)]
pub(super) struct Machine {
    pub(super) inputs: usize,
    pub(super) cells: Vec<Vec<Outcome>>,
}

impl Machine {
    pub(super) fn new(states: usize, inputs: usize) -> Self {
        Self { inputs, cells: vec![Vec::new(); states * inputs] }
    }

    pub(super) fn states(&self) -> std::ops::Range<StateId> {
        0..(self.cells.len() / self.inputs) as StateId
    }

    pub(super) fn inputs_of(&self, state: StateId) -> std::ops::RangeInclusive<InputId> {
        if state == BEFORE_RESET { RESET..=RESET } else { 0..=self.inputs as InputId - 1 }
    }

    pub(super) fn cell(&self, state: StateId, input: InputId) -> Cell {
        if input == RESET { 0 } else { state as usize * self.inputs + usize::from(input) }
    }

    pub(super) fn tries(&self, cell: Cell) -> u64 {
        self.cells[cell].iter().map(|it| it.count).sum()
    }

    pub(super) fn outcome(&self, (cell, output): Edge) -> Option<&Outcome> {
        self.cells[cell].iter().find(|it| it.output == output)
    }

    pub(super) fn outcome_mut(&mut self, (cell, output): Edge) -> Option<&mut Outcome> {
        self.cells[cell].iter_mut().find(|it| it.output == output)
    }

    pub(super) fn tally(&self, edge: Edge) -> Tally {
        Tally { wins: self.outcome(edge).map_or(0, |it| it.count), trials: self.tries(edge.0) }
    }

    pub(super) fn share(&self, edge: Edge) -> f64 {
        self.tally(edge).rate()
    }

    /// Whether the cell gives the answer often enough to plan with it.
    pub(super) fn is_usual(&self, edge: Edge) -> bool {
        self.share(edge) >= NOTABLE_GAP
    }

    pub(super) fn usual_edges(&self, state: StateId) -> impl Iterator<Item = Edge> {
        let cells = self.inputs_of(state).map(move |input| self.cell(state, input));
        cells
            .flat_map(|cell| self.cells[cell].iter().map(move |it| (cell, it.output)))
            .filter(|&it| self.is_usual(it))
    }

    /// Whether the cell has several usual answers.
    pub(super) fn is_random(&self, cell: Cell) -> bool {
        self.common(cell).filter(|it| it.1 >= NOTABLE_GAP).count() > 1
    }

    /// Whether the cell was tried, and gave the answer hardly ever.
    pub(super) fn rules_out(&self, edge: Edge) -> bool {
        !self.cells[edge.0].is_empty() && self.share(edge) < RARE
    }

    /// The outcomes that are not rare, each with its share.
    pub(super) fn common(&self, cell: Cell) -> impl Iterator<Item = (&Outcome, f64)> {
        let tries = self.tries(cell) as f64;
        self.cells[cell].iter().map(move |it| (it, it.count as f64 / tries)).filter(|it| it.1 >= RARE)
    }

    pub(super) fn likeliest(&self, cell: Cell) -> Option<&Outcome> {
        self.cells[cell].iter().rev().max_by_key(|it| it.count)
    }

    pub(super) fn next(&self, state: StateId, (input, output): Event) -> Option<StateId> {
        self.outcome((self.cell(state, input), output))?.target
    }

    /// `from` and the state after each of the `events`, as far as the machine can follow them.
    pub(super) fn states_along(&self, from: StateId, events: &[Event]) -> Vec<StateId> {
        let mut events = events.iter();
        std::iter::successors(Some(from), |&state| self.next(state, *events.next()?)).collect()
    }

    /// The chance that sending the inputs of `history` brings its answers.
    pub(super) fn chance_of(&self, history: &[Event]) -> f64 {
        let states = self.states_along(BEFORE_RESET, history);
        let share = |(&(input, output), &state): (&Event, _)| self.share((self.cell(state, input), output));
        history.iter().zip(&states).map(share).product()
    }

    /// Adds `outcome` to the cell, or its count to the outcome with the same answer.
    pub(super) fn add(&mut self, cell: Cell, outcome: Outcome) {
        match self.outcome_mut((cell, outcome.output)) {
            Some(known) => known.count += outcome.count,
            None => self.cells[cell].push(outcome),
        }
    }

    /// A first guess at where an unknown answer leads: where the usual one does, or else nowhere new.
    pub(super) fn guess(&self, cell: Cell, output: OutputId, count: u64, is_final: bool) -> Outcome {
        let own = ((cell / self.inputs) as StateId).max(BEFORE_RESET + 1);
        let target = self.likeliest(cell).and_then(|it| it.target).unwrap_or(own);
        Outcome { output, count, target: (!is_final).then_some(target), is_told: is_final }
    }

    /// Adds a state that answers as `state` does.
    pub(super) fn copy(&mut self, state: StateId) -> StateId {
        let first = state as usize * self.inputs;
        self.cells.extend_from_within(first..first + self.inputs);
        self.states().end - 1
    }
}
