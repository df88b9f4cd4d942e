//! Reasons to doubt a result, as data. `wording.rs` puts them into sentences.

use serde::{Deserialize, Serialize};

use super::assumptions::Unsteadiness;
use crate::search::evidence::Unattributed;
use crate::statistics::Tally;
use crate::{Coverage, CoverageGoal, Output, TraceEnd};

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
pub(in crate::search) enum Finding {
    /// An untried input, in a state `depth` steps from reset, could break the threshold.
    UntriedInputs { depth: u32 },
    /// So many of the values that a plain gate needs were never sent, or not read back.
    UntriedValues { count: usize, first: String, is_sent: bool },
    /// This input was never sent, as a name in it never had a value.
    AlwaysUnset { input: String },
    /// The coverage that the spec asks for was not reached. `cap` is the most steps that the user allows a trace.
    ShortOfCoverage { missed: CoverageGoal, reached: Coverage, cap: Option<u32> },
    /// A replay of a plain gate may send only `cap` of the `steps` of its strategy.
    StrategyIsCut { steps: u32, cap: u32 },
    /// The spec asks that the bound meet the threshold, and it does not.
    BoundMissed { bound: f64 },
    /// No trace of the run showed this name of `must_reach`.
    NeverReached { name: String },
    /// The target seems to give new outputs without end. Once they are past their limit, learning ends.
    EverNewOutputs { examples: [Output; 2], is_past_limit: bool },
    /// The model was still gaining states fast when learning ended.
    ModelKeepsGrowing,
    /// A trace failed after the horizon, in this many `steps`, and the run has not finished trying to shorten
    /// it.
    UnshortenedFailure { steps: usize },
    /// A trace failed after the horizon, in this many `steps`, and no shorter form did.
    LateFailure { steps: usize, horizon: u32 },
    /// The target exited or hung after these inputs, and the budget left no room to see whether that recurs.
    FaultNotFollowedUp { inputs: Vec<String>, kind: TraceEnd },
    /// The target went away this often, on no inputs in particular. A plain gate cannot put that down to chance.
    RepeatedDepartures { departures: u64 },
    /// A final output that no property names has ended traces before they had decided this one. It is a doubt:
    /// only a plain gate takes it as an obstacle.
    CutShort { output: Output, is_plain: bool },
    /// A name in the property is an input, and was never shown as a proposition. It is a doubt too.
    InputAsName { name: String, is_plain: bool },
    /// A name in the property is also a part of another proposition, as this `text` says. It is a doubt too.
    PartOfName { text: String, is_plain: bool },
    /// Failures come after a multiple of this number of steps or resets.
    Periodic { period: u64, unit: &'static str },
    /// A known strategy is expected to break the threshold, and no measurement has refuted that.
    UnrefutedStrategy { expected: f64 },
    /// The model expects the threshold to break, but only later than traces are cut.
    BreaksBeyondCut { expected: f64, max_length: u32 },
    /// The measured rate contradicts what the model expects of the same strategy.
    ModelMispredicts { expected: f64, measured: f64 },
    /// The target never showed the proposition `name`, but did show one that is spelt much like it.
    Misspelt { name: String, seen: String },
    /// Faults cluster at one input, perhaps only `after` a certain output.
    FaultsCluster { input: String, after: Option<Output>, here: Tally, all: u64, kind: TraceEnd },
    /// Inputs that led to a fault did so again when they were repeated.
    FaultRecurs { inputs: Vec<String>, tally: Tally, kind: TraceEnd },
    /// The discarded traces could break the threshold, and cannot be put down to the line.
    DiscardsMayHideFailures { discards: Tally, departures: u64, kind: TraceEnd },
    /// `fail_fast` ended the run, as another gate had failed.
    AnotherGateFailed,
    /// The target or the disk failed for good.
    RunFailed,
    /// The target said or did something outside every step.
    Unattributed { incidents: Unattributed, is_obstacle: bool },
    /// The run ended before it had listened for a late failure. It is a doubt if the budget ended it.
    NotListened { is_obstacle: bool },
    /// The target drifts, or its reset leaves something behind.
    Unsteady(Unsteadiness),
    /// Traces of a replay met outputs that its strategy does not know, of which `output` was the first.
    LeftStrategy { traces: Tally, output: Output },
}

/// What would clear an obstacle.
#[derive(PartialEq)]
enum Cure {
    Budget,
    User,
}

impl Finding {
    /// The kind of obstacle that it is and what would clear it, and whether it is a warning whatever the verdict.
    fn class(&self) -> (Option<(ObstacleKind, Cure)>, bool) {
        use ObstacleKind as Kind;
        let obstacle = |kind, cure| (Some((kind, cure)), false);
        let warning = |kind, is_obstacle: bool| (is_obstacle.then_some((kind, Cure::User)), true);
        match self {
            Self::UntriedInputs { .. }
            | Self::UntriedValues { .. }
            | Self::ShortOfCoverage { .. }
            | Self::BoundMissed { .. }
            | Self::UnshortenedFailure { .. } => obstacle(Kind::Unexplored, Cure::Budget),
            Self::StrategyIsCut { .. } | Self::AnotherGateFailed => obstacle(Kind::Unexplored, Cure::User),
            Self::NeverReached { .. } | Self::AlwaysUnset { .. } => obstacle(Kind::Vacuous, Cure::Budget),
            Self::UnrefutedStrategy { .. } => obstacle(Kind::ModelDisagrees, Cure::Budget),
            Self::BreaksBeyondCut { .. } => obstacle(Kind::ModelDisagrees, Cure::User),
            Self::DiscardsMayHideFailures { .. } | Self::FaultNotFollowedUp { .. } => {
                obstacle(Kind::Faults, Cure::Budget)
            }
            Self::RunFailed | Self::RepeatedDepartures { .. } => obstacle(Kind::Faults, Cure::User),
            Self::FaultsCluster { .. } | Self::FaultRecurs { .. } => warning(Kind::Faults, true),
            Self::EverNewOutputs { is_past_limit, .. } => warning(Kind::Unexplored, *is_past_limit),
            Self::Misspelt { .. } => warning(Kind::UnknownProposition, true),
            Self::InputAsName { is_plain, .. } | Self::PartOfName { is_plain, .. } => {
                warning(Kind::UnknownProposition, *is_plain)
            }
            Self::CutShort { is_plain, .. } => warning(Kind::CutShort, *is_plain),
            Self::Unattributed { is_obstacle, .. } => warning(Kind::Unattributed, *is_obstacle),
            Self::NotListened { is_obstacle } => warning(Kind::Unexplored, *is_obstacle),
            Self::Unsteady(_) | Self::Periodic { .. } => warning(Kind::Unstable, true),
            Self::LeftStrategy { .. } => warning(Kind::LeftStrategy, true),
            Self::ModelKeepsGrowing | Self::ModelMispredicts { .. } | Self::LateFailure { .. } => {
                (None, true)
            }
        }
    }

    /// The kind of obstacle to a pass that this finding is, if it is one.
    pub(in crate::search) fn obstacle(&self) -> Option<ObstacleKind> {
        Some(self.class().0?.0)
    }

    /// Whether the finding is about the estimate or the set-up, and so matters whatever the verdict.
    pub(in crate::search) fn is_warning(&self) -> bool {
        self.class().1
    }

    /// Whether the model mixes two targets, the earlier run's and this one's.
    pub(in crate::search) fn spoils_the_model(&self) -> bool {
        matches!(self, Self::Unsteady(Unsteadiness::ChangedSinceEarlierRun))
    }

    /// Whether the finding and its advice are worth nothing if the model is spoilt.
    pub(in crate::search) fn rests_on_the_model(&self) -> bool {
        matches!(
            self,
            Self::UntriedInputs { .. }
                | Self::ShortOfCoverage { .. }
                | Self::BoundMissed { .. }
                | Self::UnrefutedStrategy { .. }
                | Self::BreaksBeyondCut { .. }
                | Self::ModelKeepsGrowing
                | Self::ModelMispredicts { .. }
        )
    }

    /// Whether the finding is an obstacle that no larger budget would clear, but only the user.
    pub(in crate::search) fn needs_the_user(&self) -> bool {
        self.class().0.is_some_and(|(_, cure)| cure == Cure::User)
    }
}
