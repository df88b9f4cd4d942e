//! The figures of coverage that a user asks for and is told, and the numbers of tries that they take.

use serde::{Deserialize, Serialize};

/// Unless the spec says otherwise, a run rules out a failure that strikes with this chance on one input.
const DEFAULT_CHANCE: f64 = 0.01;
/// Unless the spec says otherwise, a run tries all sequences of this many inputs from each state.
const DEFAULT_SEQUENCE_LENGTH: u32 = 3;
/// A target that seems to have few states may hide a combination lock. So unless the spec gives a length,
/// longer sequences are tried too, as long as there are at most this many of one length over all states.
const FEW_SEQUENCES: f64 = 2_048.0;
/// The greatest length of the sequences that are tried beyond the default length.
const LONGEST_EXTRA_SEQUENCE: u32 = 5;
/// Sequences beyond the default length get this many times the usual tries, because a lock may open only if
/// the input before the sequence suits it too.
const EXTRA_SEQUENCE_TRIES: u32 = 2;

/// The failures that a search would have seen, at its confidence, in the learned states that are within
/// reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Coverage {
    /// It rules out a failure that strikes with this chance on any one input in any one state. `None` while
    /// some input is untried.
    pub chance: Option<f64>,
    /// It rules out a failure that strikes every second time on any sequence of this many inputs, from any
    /// state.
    pub sequence_length: u32,
    /// It rules out a failure that strikes every second time once any cycle of one or two inputs has been
    /// taken this many times in a trace.
    pub repetitions: u32,
    /// It rules out a failure that strikes every second time after this many particular transitions in order,
    /// with any steps between them. Results of earlier releases lack this figure and the next two.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ordered: Option<u32>,
    /// It rules out a failure that strikes every second time once any one transition, on a cycle of any length,
    /// has been taken this many times in a trace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub accumulation: Option<u32>,
    /// It rules out a failure that strikes every second time on this many particular inputs as the first after
    /// reset.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_inputs: Option<u32>,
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
    /// By default 2.
    pub ordered: Option<u32>,
    /// By default 32.
    pub accumulation: Option<u32>,
    /// By default 3.
    pub first_inputs: Option<u32>,
    /// Whether a pass needs [`crate::Conclusion::bound`] to meet the threshold.
    pub bound: Option<bool>,
}

impl CoverageGoal {
    /// The goal with its defaults filled in, for traces of up to `horizon` steps.
    pub fn or_defaults(self, horizon: u32) -> Self {
        Self {
            chance: self.chance.or(Some(DEFAULT_CHANCE)),
            sequence_length: self.sequence_length.or(Some(DEFAULT_SEQUENCE_LENGTH)),
            repetitions: self.repetitions.or(Some(horizon)),
            ..self
        }
    }

    /// The figures of this goal that `coverage` falls short of.
    pub fn missed_by(self, coverage: &Coverage) -> Self {
        Self {
            chance: self.chance.filter(|&wanted| coverage.chance.is_none_or(|chance| chance > wanted)),
            sequence_length: self.sequence_length.filter(|&wanted| coverage.sequence_length < wanted),
            repetitions: self.repetitions.filter(|&wanted| coverage.repetitions < wanted),
            ..Self::default()
        }
    }

    /// Roughly how many steps the goal takes on a target with these numbers of `states` and `inputs`. The
    /// steps that lead to each state are not included.
    pub fn steps(self, states: usize, inputs: usize, horizon: u32, confidence: f64) -> u64 {
        let required = RequiredTries::new(self, horizon, confidence, states, inputs);
        let (states, inputs) = (states as f64, inputs as f64);
        let words = (1..=required.tries.len())
            .map(|length| f64::from(required.tries[length - 1]) * inputs.powi(length as i32));
        // Devices ignore about half of the inputs in a state, and each pair of those is a cycle too.
        let cycles = (inputs / 2.0).powi(2)
            * (f64::from(required.repetitions + required.tries_for_half) + inputs / 2.0);
        (states * (words.fold(0.0, f64::max) + cycles)) as u64
    }
}

/// A coverage goal, translated into numbers of tries.
#[derive(Clone)]
pub(super) struct RequiredTries {
    /// For each length of input sequence from 1, how often each is to be tried from each state.
    pub(super) tries: Vec<u32>,
    /// How many tries rule out a failure that strikes every second time.
    pub(super) tries_for_half: u32,
    /// How often each cycle is to be repeated within a trace.
    pub(super) repetitions: u32,
    /// One minus the confidence.
    pub(super) risk: f64,
}

impl RequiredTries {
    pub(super) fn new(
        goal: CoverageGoal,
        horizon: u32,
        confidence: f64,
        states: usize,
        inputs: usize,
    ) -> Self {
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
