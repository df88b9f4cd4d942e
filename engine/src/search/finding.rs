//! Reasons to doubt a result, as data. `wording.rs` puts them into sentences.

use serde::{Deserialize, Serialize};

use super::assumptions::Unsteadiness;
use super::evidence::Unattributed;
use crate::statistics::Tally;
use crate::{Coverage, CoverageGoal, Output};

/// The kinds of thing that stand in the way of a pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ObstacleKind {
    /// Too little of the target has been tried.
    Unexplored,
    /// The run knows a strategy that may break the threshold, and no measurement has refuted it.
    ModelDisagrees,
    /// A name in the property is probably misspelt.
    UnknownProposition,
    /// The discarded traces may hide the failures.
    Faults,
    /// What the property asks about happened outside every trace.
    Unattributed,
    /// Reset does not reset, or the target drifts, so the interval does not hold.
    Unstable,
    /// A replay met outputs that its strategy does not know.
    LeftStrategy,
}

/// Something that stands in the way of a pass.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Obstacle {
    /// What sort it is.
    pub kind: ObstacleKind,
    /// The cause and the remedy. Safe to print.
    pub text: String,
}

/// Probabilities are those of the formula as it was written.
pub(super) enum Finding {
    /// An input is untried in a state so many steps from reset, and could break the threshold.
    UntriedInputs {
        depth: u32,
    },
    /// These figures of the spec were not reached.
    ShortOfCoverage {
        missed: CoverageGoal,
        reached: Coverage,
    },
    /// There seems to be no end to the outputs. Past their limit, learning has ended.
    EverNewOutputs {
        examples: [Output; 2],
        is_past_limit: bool,
    },
    ModelKeepsGrowing,
    /// A trace failed after the horizon, in this many `steps`, and the run has not tried to shorten it.
    UnshortenedFailure {
        steps: usize,
    },
    UnrefutedStrategy {
        expected: f64,
    },
    /// The model expects the threshold to break, though only after traces are cut.
    BreaksBeyondCut {
        expected: f64,
        max_length: u32,
    },
    ModelMispredicts {
        expected: f64,
        measured: f64,
    },
    Misspelt {
        name: String,
        seen: String,
    },
    FaultsGather {
        input: String,
        after: Option<Output>,
        here: Tally,
        all: u64,
    },
    FaultRecurs {
        inputs: Vec<String>,
        recurred: u64,
    },
    /// The discarded traces could break the threshold, and cannot be put down to the line.
    DiscardsMayHideFailures {
        discards: Tally,
        departures: u64,
    },
    RunFailed,
    Unattributed {
        incidents: Unattributed,
        is_in_property: bool,
    },
    Unsteady(Unsteadiness),
    LeftStrategy {
        traces: Tally,
        output: Output,
    },
}

impl Finding {
    /// The obstacle that it is to a pass, if any.
    pub(super) fn obstacle(&self) -> Option<ObstacleKind> {
        match self {
            Self::UntriedInputs { .. }
            | Self::ShortOfCoverage { .. }
            | Self::UnshortenedFailure { .. }
            | Self::EverNewOutputs { is_past_limit: true, .. } => Some(ObstacleKind::Unexplored),
            Self::UnrefutedStrategy { .. } | Self::BreaksBeyondCut { .. } => {
                Some(ObstacleKind::ModelDisagrees)
            }
            Self::Misspelt { .. } => Some(ObstacleKind::UnknownProposition),
            Self::FaultsGather { .. }
            | Self::FaultRecurs { .. }
            | Self::DiscardsMayHideFailures { .. }
            | Self::RunFailed => Some(ObstacleKind::Faults),
            Self::Unattributed { is_in_property: true, .. } => Some(ObstacleKind::Unattributed),
            Self::Unsteady(_) => Some(ObstacleKind::Unstable),
            Self::LeftStrategy { .. } => Some(ObstacleKind::LeftStrategy),
            Self::EverNewOutputs { .. }
            | Self::ModelKeepsGrowing
            | Self::ModelMispredicts { .. }
            | Self::Unattributed { .. } => None,
        }
    }

    /// Whether it says something about the estimate or the set-up, and so matters whatever the verdict.
    pub(super) fn is_warning(&self) -> bool {
        !matches!(
            self,
            Self::UntriedInputs { .. }
                | Self::ShortOfCoverage { .. }
                | Self::UnshortenedFailure { .. }
                | Self::UnrefutedStrategy { .. }
                | Self::BreaksBeyondCut { .. }
                | Self::DiscardsMayHideFailures { .. }
                | Self::RunFailed
        )
    }

    /// Whether it is an obstacle that only the user can clear.
    pub(super) fn stays_whatever_is_spent(&self) -> bool {
        let is_passing = matches!(
            self,
            Self::UntriedInputs { .. }
                | Self::ShortOfCoverage { .. }
                | Self::UnshortenedFailure { .. }
                | Self::UnrefutedStrategy { .. }
                | Self::DiscardsMayHideFailures { .. }
        );
        self.obstacle().is_some() && !is_passing
    }
}
