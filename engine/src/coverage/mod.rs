//! What the traces rule out, by the states of a hypothesis, and the traces that rule out more.

mod cycles;
mod tour;
mod words;

use serde::{Deserialize, Serialize};

use self::cycles::Cycles;
pub(crate) use self::cycles::{Cycle, Repetition};
pub(crate) use self::tour::Tour;
use self::words::Words;
use crate::planner::{Guide, Stages};
use crate::pool::Pool;

const DEFAULT_CHANCE: f64 = 0.01;
const DEFAULT_SEQUENCE_LENGTH: u32 = 3;
/// A target that seems to have few states may hide a combination lock. So unless the spec gives a length,
/// sequences of up to five inputs are tried too, as far as there are at most so many of them.
const FEW_SEQUENCES: f64 = 2_048.0;
const LONGEST_EXTRA_SEQUENCE: u32 = 5;
/// Those are tried twice as often, as a lock may open only if the input before the sequence suits it too.
const EXTRA_SEQUENCE_TRIES: u32 = 2;

/// What a search would have seen at its confidence, in the learned states that are within reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Coverage {
    /// A failure that strikes with this chance on any one input in any one state, unless an input is untried.
    pub chance: Option<f64>,
    /// One that strikes every second time on any so many inputs in a row, from any state.
    pub sequence_length: u32,
    /// One that strikes every second time once any cycle of one or two inputs was taken so often in a trace.
    pub repetitions: u32,
    /// The most steps from reset to a state that counts, if the settings limit them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub depth: Option<u32>,
    /// How many states count.
    pub states: usize,
}

/// What a run that finds nothing must rule out before it stops by itself. The fields are those of
/// [`Coverage`]. One that is given must also be reached for a pass.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CoverageGoal {
    /// By default 0.01.
    pub chance: Option<f64>,
    /// By default 3.
    pub sequence_length: Option<u32>,
    /// By default the horizon.
    pub repetitions: Option<u32>,
    /// By default, every state within the horizon counts.
    pub depth: Option<u32>,
}

impl CoverageGoal {
    /// The goal with its defaults filled in, for traces of up to `horizon` steps.
    pub fn or_defaults(self, horizon: u32) -> Self {
        Self {
            chance: self.chance.or(Some(DEFAULT_CHANCE)),
            sequence_length: self.sequence_length.or(Some(DEFAULT_SEQUENCE_LENGTH)),
            repetitions: self.repetitions.or(Some(horizon)),
            depth: self.depth,
        }
    }

    /// Those of its figures that `coverage` falls short of.
    pub fn missed_by(self, coverage: &Coverage) -> Self {
        Self {
            chance: self.chance.filter(|&wanted| coverage.chance.is_none_or(|chance| chance > wanted)),
            sequence_length: self.sequence_length.filter(|&wanted| coverage.sequence_length < wanted),
            repetitions: self.repetitions.filter(|&wanted| coverage.repetitions < wanted),
            depth: None,
        }
    }

    /// About the steps that it takes on a target with so many `states` and `inputs`, without the ways there.
    pub fn steps(self, states: usize, inputs: usize, horizon: u32, confidence: f64) -> u64 {
        let demand = Demand::new(self, horizon, confidence, states, inputs);
        let (states, inputs) = (states as f64, inputs as f64);
        let words = (1..=demand.tries.len())
            .map(|length| f64::from(demand.tries[length - 1]) * inputs.powi(length as i32));
        // Devices ignore about half of the inputs in a state, and each pair of those is a cycle too.
        let cycles =
            (inputs / 2.0).powi(2) * (f64::from(demand.repetitions + demand.tries_for_half) + inputs / 2.0);
        (states * (words.fold(0.0, f64::max) + cycles)) as u64
    }
}

/// A goal as numbers of tries.
#[derive(Clone)]
struct Demand {
    /// For each length of input sequence from 1, how often each is to be tried from each state.
    tries: Vec<u32>,
    /// The tries that show a failure which strikes every second time.
    tries_for_half: u32,
    repetitions: u32,
    risk: f64,
}

impl Demand {
    fn new(goal: CoverageGoal, horizon: u32, confidence: f64, states: usize, inputs: usize) -> Self {
        let (filled, risk) = (goal.or_defaults(horizon), 1.0 - confidence);
        let tries_for = |chance: f64| (risk.ln() / (-chance).ln_1p()).ceil().max(1.0) as u32;
        let tries_for_half = tries_for(0.5);
        let mut tries = vec![tries_for_half; filled.sequence_length.unwrap_or_default() as usize];
        let are_few = |length: u32| states as f64 * (inputs as f64).powi(length as i32) <= FEW_SEQUENCES;
        let extra =
            (tries.len() as u32 + 1..=LONGEST_EXTRA_SEQUENCE.min(horizon)).filter(|&length| are_few(length));
        tries.extend(
            extra.filter(|_| goal.sequence_length.is_none()).map(|_| EXTRA_SEQUENCE_TRIES * tries_for_half),
        );
        tries.resize(tries.len().max(1), 0);
        tries[0] = tries[0].max(tries_for(filled.chance.unwrap_or(1.0)));
        Self { tries, tries_for_half, repetitions: filled.repetitions.unwrap_or_default(), risk }
    }
}

/// What coverage is counted from.
#[derive(Clone, Copy)]
pub(crate) struct Basis<'a> {
    pub(crate) pool: &'a Pool,
    /// The traces that met a fault, which ends them as the output [`crate::pool::FAULT`].
    pub(crate) discarded: &'a Pool,
    pub(crate) goal: CoverageGoal,
    pub(crate) horizon: u32,
    pub(crate) confidence: f64,
}

/// For each state, whether an input that is sent there can bear on the property.
pub(crate) fn states_in_reach(guide: &Guide, stages: &Stages, basis: Basis<'_>) -> Vec<bool> {
    let deepest = basis.goal.depth.unwrap_or(u32::MAX).min(basis.horizon.saturating_sub(1));
    guide.depths(stages).iter().map(|depth| depth.is_some_and(|depth| depth <= deepest)).collect()
}

/// How often the run's own traces have tried each input sequence and each cycle, from each state.
pub(crate) struct Counts {
    demand: Demand,
    depth: Option<u32>,
    states_in_reach: usize,
    /// Without a state, even reset is untried.
    has_states: bool,
    words: Words,
    has_enough_words: bool,
    pub(crate) cycles: Cycles,
}

impl Counts {
    /// Counts sequences of at least `least_length` inputs, and of as many as the goal asks for.
    pub(crate) fn new(guide: &Guide, stages: &Stages, basis: Basis<'_>, least_length: u32) -> Self {
        let is_in_reach = states_in_reach(guide, stages, basis);
        let states = is_in_reach.iter().filter(|&&is_in_reach| is_in_reach).count();
        let demand =
            Demand::new(basis.goal, basis.horizon, basis.confidence, states, guide.mdp.inputs().len());
        let mut words =
            Words::new(guide, stages, &is_in_reach, demand.tries.len().max(least_length as usize));
        let mut cycles = Cycles::new(guide, stages, &is_in_reach, &demand);
        for pool in [basis.pool, basis.discarded] {
            let states = guide.states_of(pool);
            words.count(guide, pool, &states);
            cycles.count(guide, pool, &states);
        }
        words.give_up_on_faults();
        let has_enough = |(index, &tries): (usize, &u32)| {
            index < words.longest() && words.fewest_tries(index + 1, false) >= tries
        };
        let has_states = !is_in_reach.is_empty();
        let has_enough_words = has_states && demand.tries.iter().enumerate().all(has_enough);
        Self {
            has_enough_words,
            demand,
            depth: basis.goal.depth,
            states_in_reach: states,
            has_states,
            words,
            cycles,
        }
    }

    pub(crate) fn coverage(&self) -> Coverage {
        let fewest = |length| self.words.fewest_tries(length, true);
        let is_covered = |length: &usize| fewest(*length) >= self.demand.tries_for_half;
        let chance = match fewest(1) {
            0 => None,
            u32::MAX => self.has_states.then_some(0.0),
            tries => Some(-(self.demand.risk.ln() / f64::from(tries)).exp_m1()),
        };
        Coverage {
            chance,
            sequence_length: (1..=self.words.longest())
                .take_while(|length| self.has_states && is_covered(length))
                .count() as u32,
            // An input that is untried may close a cycle.
            repetitions: if chance.is_some() { self.cycles.repetitions() } else { 0 },
            depth: self.depth,
            states: self.states_in_reach,
        }
    }

    /// Whether the goal is reached, but for sequences that keep ending in a fault.
    pub(crate) fn is_complete(&self) -> bool {
        self.has_enough_words && self.cycles.due().next().is_none()
    }

    pub(crate) fn has_only_cycles_left(&self) -> bool {
        self.has_enough_words
    }
}
