//! The figures of coverage that a user asks for and is told, and the numbers of tries that they take.

use serde::{Deserialize, Serialize};

use crate::statistics::tries_to_show;
use crate::{Property, Settings};

/// The goal where the spec gives none. The manual explains each figure.
const DEFAULTS: CoverageGoal = CoverageGoal {
    chance: Some(0.01),
    sequence_length: Some(3),
    repetitions: None,
    depth: None,
    ordered: Some(2),
    accumulation: Some(32),
    first_inputs: Some(3),
    bound: None,
};
/// Without a horizon, the default of `accumulation` goes on to this, which is past the wrap of a byte.
const ACCUMULATION_WITHOUT_HORIZON: u32 = 300;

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
    /// taken this many times in a row.
    pub repetitions: u32,
    /// It rules out a failure that strikes every second time after this many particular transitions in order,
    /// with any steps between them. Results of earlier releases lack this figure and the next two.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ordered: Option<u32>,
    /// It rules out a failure that strikes every second time once any one transition, on a cycle of any length,
    /// has been taken this many times in a trace. Other inputs come in between, so a count that they lower is left
    /// to `repetitions`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub accumulation: Option<u32>,
    /// It rules out a failure that strikes every second time on this many particular inputs as the first after
    /// reset.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_inputs: Option<u32>,
    /// The most steps from reset to a state that counts, if the settings limit them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub depth: Option<u32>,
    /// How long the run listened after its last long trace. Only a pass needs that, on a target that can speak
    /// by itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub listened_seconds: Option<f64>,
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
            sequence_length: self.sequence_length.or(DEFAULTS.sequence_length),
            repetitions: self.repetitions.or(Some(horizon)),
            ..self.for_plain_gate()
        }
    }

    /// The goal with the figures filled in that a plain gate must reach.
    fn for_plain_gate(self) -> Self {
        Self {
            chance: self.chance.or(DEFAULTS.chance),
            ordered: self.ordered.or(DEFAULTS.ordered),
            accumulation: self.accumulation.or(DEFAULTS.accumulation),
            first_inputs: self.first_inputs.or(DEFAULTS.first_inputs),
            ..self
        }
    }

    /// The figures of this goal that `coverage` falls short of.
    pub fn missed_by(self, coverage: &Coverage) -> Self {
        let missed = |wanted: Option<u32>, reached: u32| wanted.filter(|&wanted| reached < wanted);
        Self {
            chance: self.chance.filter(|&wanted| coverage.chance.is_none_or(|chance| chance > wanted)),
            sequence_length: missed(self.sequence_length, coverage.sequence_length),
            repetitions: missed(self.repetitions, coverage.repetitions),
            // A result of an earlier release has none of these figures, and so has missed none.
            ordered: coverage.ordered.and_then(|reached| missed(self.ordered, reached)),
            accumulation: coverage.accumulation.and_then(|reached| missed(self.accumulation, reached)),
            first_inputs: coverage.first_inputs.and_then(|reached| missed(self.first_inputs, reached)),
            ..Self::default()
        }
    }

    /// Roughly how many steps the goal takes on a target with these numbers of `states` and `inputs`. The
    /// steps that lead to each state are not included.
    pub fn steps(self, states: usize, inputs: usize, horizon: u32, confidence: f64) -> u64 {
        let (goal, states, inputs) = (self.or_defaults(horizon), states as f64, inputs as f64);
        let tries = |chance| f64::from(tries_to_show(chance, 1.0 - confidence));
        let figure = |figure: Option<u32>| f64::from(figure.unwrap_or_default());
        // Every step counts towards `chance`, whichever figure it was taken for.
        let for_chance = tries(goal.chance.unwrap_or(1.0)) * inputs;
        let words = tries(0.5) * inputs.powf(figure(goal.sequence_length));
        // Devices ignore about half of the inputs in a state, and each pair of those is a cycle too.
        let cycles = (inputs / 2.0).powi(2) * (figure(goal.repetitions) + tries(0.5) + inputs / 2.0);
        let rounds = inputs * (figure(goal.accumulation) + tries(0.5) * figure(goal.ordered));
        let first = tries(0.5) * figure(goal.first_inputs) * inputs.powf(figure(goal.first_inputs));
        (states * for_chance.max(words + cycles + rounds) + first) as u64
    }
}

/// What the traces are to rule out for one property.
#[derive(Clone)]
pub(crate) struct Goal {
    /// The figures that a pass needs.
    pub(crate) required: CoverageGoal,
    /// The figures that the run goes on for, as far as its budget goes. Only `depth` and `bound` may be missing.
    pub(crate) wanted: CoverageGoal,
    /// The threshold that the bound is to reach, as a probability of the objective.
    pub(crate) bound: Option<f64>,
    /// The horizon, or where the measured traces of an unbounded formula are cut.
    pub(crate) horizon: u32,
    /// The most steps from reset to a state that counts.
    pub(crate) depth: u32,
    /// The most steps of any trace.
    pub(crate) longest_trace: u32,
    /// One minus the confidence.
    pub(crate) risk: f64,
}

impl Goal {
    pub(crate) fn new(property: &Property, settings: &Settings) -> Self {
        let (given, is_plain) = (settings.coverage, property.is_plain_gate());
        let horizon = property.horizon().unwrap_or(settings.max_trace_length);
        let longest_trace = settings.longest_trace(property);
        let further = property.horizon().unwrap_or(ACCUMULATION_WITHOUT_HORIZON);
        let accumulation = given.accumulation.or(DEFAULTS.accumulation.max(Some(further)));
        let reach = if is_plain { property.horizon().unwrap_or(longest_trace) } else { horizon };
        let aims_at_bound = !is_plain && (given.chance.is_none() || given.bound == Some(true));
        Self {
            required: if is_plain { given.for_plain_gate() } else { given },
            wanted: CoverageGoal { accumulation, ..given.or_defaults(horizon) },
            bound: property.threshold().filter(|_| aims_at_bound).map(|it| property.orient(it)),
            horizon,
            depth: given.depth.unwrap_or(u32::MAX).min(reach.saturating_sub(1)),
            longest_trace,
            risk: 1.0 - settings.confidence,
        }
    }

    /// For each state, whether an input that is sent there can bear on the property, given the `depths` of all.
    pub(crate) fn in_reach(&self, depths: &[Option<u32>]) -> Vec<bool> {
        depths.iter().map(|depth| depth.is_some_and(|depth| depth <= self.depth)).collect()
    }

    /// How many tries rule out a failure that strikes every second time.
    pub(crate) fn tries_for_half(&self) -> u32 {
        tries_to_show(0.5, self.risk)
    }

    /// How many tries rule out a failure of the wanted `chance`.
    pub(crate) fn tries_for_chance(&self) -> u32 {
        tries_to_show(self.wanted.chance.unwrap_or(1.0), self.risk)
    }
}
