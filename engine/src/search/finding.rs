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
    /// The target never showed a proposition that it must reach.
    Vacuous,
    /// A final output that no property names ended traces before they had decided the property.
    CutShort,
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

/// A reason to doubt a result. Probabilities are those of the formula as it was written.
pub(super) enum Finding {
    /// An untried input, in a state `depth` steps from reset, could break the threshold.
    UntriedInputs { depth: u32 },
    /// The coverage that the spec asks for was not reached.
    ShortOfCoverage { missed: CoverageGoal, reached: Coverage },
    /// The target seems to give new outputs without end. Once they are past their limit, learning ends.
    EverNewOutputs { examples: [Output; 2], is_past_limit: bool },
    /// The model was still gaining states fast when learning ended.
    ModelKeepsGrowing,
    /// A trace failed after the horizon, in this many `steps`, and the run has not finished trying to shorten
    /// it.
    UnshortenedFailure { steps: usize },
    /// A known strategy is expected to break the threshold, and no measurement has refuted that.
    UnrefutedStrategy { expected: f64 },
    /// The model expects the threshold to break, but only later than traces are cut.
    BreaksBeyondCut { expected: f64, max_length: u32 },
    /// The measured rate contradicts what the model expects of the same strategy.
    ModelMispredicts { expected: f64, measured: f64 },
    /// The target never showed the proposition `name`, but did show one that is spelt much like it.
    Misspelt { name: String, seen: String },
    /// Faults cluster at one input, perhaps only `after` a certain output.
    FaultsCluster { input: String, after: Option<Output>, here: Tally, all: u64 },
    /// Inputs that led to a fault did so again when they were repeated.
    FaultRecurs { inputs: Vec<String>, recurred: u64 },
    /// The discarded traces could break the threshold, and cannot be put down to the line.
    DiscardsMayHideFailures { discards: Tally, departures: u64 },
    /// The target or the disk failed for good.
    RunFailed,
    /// The target said or did something outside every step.
    Unattributed { incidents: Unattributed, is_in_property: bool },
    /// The target drifts, or its reset leaves something behind.
    Unsteady(Unsteadiness),
    /// Traces of a replay met outputs that its strategy does not know, of which `output` was the first.
    LeftStrategy { traces: Tally, output: Output },
}

impl Finding {
    /// The kind of obstacle to a pass that this finding is, if it is one.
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
            Self::FaultsCluster { .. }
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

    /// Whether the finding is about the estimate or the set-up, and so matters whatever the verdict.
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

    /// Whether the finding is an obstacle that no larger budget would clear, but only the user.
    pub(super) fn needs_the_user(&self) -> bool {
        let is_temporary = matches!(
            self,
            Self::UntriedInputs { .. }
                | Self::ShortOfCoverage { .. }
                | Self::UnshortenedFailure { .. }
                | Self::UnrefutedStrategy { .. }
                | Self::DiscardsMayHideFailures { .. }
        );
        self.obstacle().is_some() && !is_temporary
    }
}
