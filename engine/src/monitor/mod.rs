//! A deterministic automaton that reads steps and decides the objective, built as it is needed.

mod progression;
mod terms;

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use self::progression::{Dnf, Progression, dnf_of};
use self::terms::{FALSE, TRUE, Terms, input_bit};
use crate::formula::Formula;
use crate::trace::InputId;
use crate::{Output, position_of_name};

const MAX_OBLIGATIONS: usize = 100_000;

/// The propositions and inputs of the formula that hold, one bit each.
type Letter = u64;

/// A state of the monitor. It stands for the formula that the rest of the trace must satisfy.
pub(crate) type Obligation = u32;
/// The obligation in which the objective is violated, whatever follows.
pub(crate) const LOST: Obligation = 0;
/// The obligation in which the objective is met, whatever follows.
pub(crate) const WON: Obligation = 1;

pub(crate) fn is_decided(obligation: Obligation) -> bool {
    obligation <= WON
}

/// An output or a step, reduced to what the formula names and to whether it ends the trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Reading {
    letter: Letter,
    is_final: bool,
}

impl Reading {
    /// The same propositions, in an output that does not end the trace.
    pub(crate) fn going_on(self) -> Self {
        Self { is_final: false, ..self }
    }
}

/// A property or a model that is past what the engine can handle.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TooLarge {
    /// The formula needs too much memory of the past.
    #[error(
        "the formula is too complex: its monitor is past the limit of {MAX_OBLIGATIONS} states, or of the work to build them; lower the bounds of nested operators, or split the property"
    )]
    Monitor,
    /// The model and the formula together have too many states.
    #[error(
        "the model and the formula together are past the limit of {0} states and transitions; lower the formula's bounds"
    )]
    Product(usize),
    /// Neither iteration nor an exact solve ends in reasonable time.
    #[error(
        "the model is too large and too slow to settle for an unbounded formula; bound the formula, as in F<=100"
    )]
    Unsettled,
}

#[derive(Clone)]
pub(crate) struct Monitor {
    progression: Progression,
    obligations: IndexSet<Dnf, FxBuildHasher>,
    /// The transitions that have been computed so far.
    transitions: FxHashMap<(Obligation, Reading), Obligation>,
    /// The letter of each of the target's inputs, as far as the last one that the formula names.
    input_letters: Vec<Letter>,
    start: Obligation,
    horizon: Option<u32>,
    is_safety: bool,
}

impl Monitor {
    /// The monitor of `formula` if `holds`, and else of its negation.
    pub(crate) fn new(formula: &Formula, holds: bool) -> Result<Self, String> {
        let mut terms = Terms::new();
        let objective = terms.add(formula)[usize::from(!holds)];
        if terms.propositions.len() + terms.inputs.len() > Letter::BITS as usize {
            return Err(format!(
                "the formula names more than the limit of {} propositions and inputs",
                Letter::BITS
            ));
        }
        let lookahead = terms.lookahead(objective, &mut FxHashMap::default());
        if lookahead.has_unbounded_until && lookahead.has_unbounded_release {
            return Err("this formula mixes \"eventually\" and \"for ever\", so finite traces cannot judge it; bound one of them, as in G (F<=10 \"a\")".into());
        }
        let mut obligations: IndexSet<_, _> = [FALSE, TRUE].map(dnf_of).into_iter().collect();
        let start = obligations.insert_full(dnf_of(objective)).0 as Obligation;
        Ok(Self {
            progression: Progression::new(terms),
            obligations,
            transitions: FxHashMap::default(),
            input_letters: Vec::new(),
            start,
            horizon: (!lookahead.has_unbounded_until && !lookahead.has_unbounded_release)
                .then_some(lookahead.steps),
            is_safety: lookahead.has_unbounded_release,
        })
    }

    /// Builds the monitor for steps of at most one proposition or input, so that most formulas that would blow
    /// up in mid-run are refused beforehand.
    pub(crate) fn check_size(mut self) -> Result<(), TooLarge> {
        let bits = (0..self.propositions().len()).chain((0..self.inputs().len()).map(input_bit));
        let letters: Vec<Letter> = bits.map(|bit| 1 << bit).chain([0]).collect();
        let mut obligation = WON + 1;
        while (obligation as usize) < self.obligations.len() {
            for &letter in &letters {
                self.progress(obligation, letter)?;
            }
            obligation += 1;
        }
        Ok(())
    }

    pub(crate) fn propositions(&self) -> &[String] {
        &self.progression.terms.propositions
    }

    /// The inputs that the formula names.
    pub(crate) fn inputs(&self) -> &[String] {
        &self.progression.terms.inputs
    }

    /// Finds the formula's inputs among the target's. One that is not there never holds.
    pub(crate) fn number_inputs(&mut self, inputs: &[String]) {
        self.input_letters.clear();
        for (index, name) in self.progression.terms.inputs.iter().enumerate() {
            // A value that is an input of its own comes under the name of the target's input.
            let first = position_of_name(inputs, name);
            for input in
                (0..inputs.len()).filter(|&it| first.is_some_and(|first| inputs[it] == inputs[first]))
            {
                self.input_letters.resize(self.input_letters.len().max(input + 1), 0);
                self.input_letters[input] |= 1 << input_bit(index);
            }
        }
    }

    /// The target's inputs that the formula names. It takes all others as it takes reset.
    pub(crate) fn named_inputs(&self) -> impl Iterator<Item = InputId> {
        (0..).zip(&self.input_letters).filter(|&(_, &letter)| letter != 0).map(|(input, _)| input)
    }

    /// The obligation before the output of reset is read.
    pub(crate) fn start(&self) -> Obligation {
        self.start
    }

    pub(crate) fn horizon(&self) -> Option<u32> {
        self.horizon
    }

    /// Whether a trace that is never decided meets the objective.
    pub(crate) fn is_safety(&self) -> bool {
        self.is_safety
    }

    pub(crate) fn reading(&self, output: &Output) -> Reading {
        let bits = self.propositions().iter().enumerate();
        let letter = bits.map(|(bit, name)| Letter::from(output.holds(name)) << bit).sum();
        Reading { letter, is_final: output.is_final() }
    }

    /// The obligation after a step in which `input`, or reset, led to `output`.
    pub(crate) fn next(
        &mut self,
        obligation: Obligation,
        input: InputId,
        output: Reading,
    ) -> Result<Obligation, TooLarge> {
        let Some(letter) = self.input_letters.get(usize::from(input)).filter(|&&letter| letter != 0) else {
            return self.read(obligation, output);
        };
        let next = self.read(obligation, Reading { letter: output.letter | letter, is_final: false })?;
        // A final output repeats for ever, but no input leads to its repeats.
        if output.is_final { self.read(next, output) } else { Ok(next) }
    }

    fn read(&mut self, obligation: Obligation, reading: Reading) -> Result<Obligation, TooLarge> {
        if is_decided(obligation) {
            return Ok(obligation);
        }
        if let Some(&next) = self.transitions.get(&(obligation, reading)) {
            return Ok(next);
        }
        let next = if reading.is_final {
            self.verdict_if_repeated(obligation, reading)?
        } else {
            self.progress(obligation, reading.letter)?
        };
        self.transitions.insert((obligation, reading), next);
        Ok(next)
    }

    fn progress(&mut self, obligation: Obligation, letter: Letter) -> Result<Obligation, TooLarge> {
        let dnf = self.progression.after(&self.obligations[obligation as usize], letter)?;
        let next = self.obligations.insert_full(dnf).0;
        if next < MAX_OBLIGATIONS { Ok(next as Obligation) } else { Err(TooLarge::Monitor) }
    }

    /// The verdict if `reading` comes again for ever.
    fn verdict_if_repeated(
        &mut self,
        mut obligation: Obligation,
        reading: Reading,
    ) -> Result<Obligation, TooLarge> {
        let mut visited = FxHashSet::default();
        while !is_decided(obligation) && visited.insert(obligation) {
            obligation = match self.transitions.get(&(obligation, reading)) {
                Some(&verdict) => verdict,
                None => self.read(obligation, reading.going_on())?,
            };
        }
        let verdict = if is_decided(obligation) { obligation } else { self.is_safety.into() };
        self.transitions.extend(visited.into_iter().map(|obligation| ((obligation, reading), verdict)));
        Ok(verdict)
    }
}
