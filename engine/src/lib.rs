//! The mathematics of probbbc. This crate has no I/O, no async code and no clock.
//!
//! A [`Search`] hands out batches of traces to play. A [`Player`] chooses their inputs, one answer at a
//! time. A known [`Model`] can be checked against a [`Property`] directly.

mod checker;
mod controller;
mod coverage;
mod diff;
mod explain;
mod formula;
mod mdp;
mod methods;
mod model;
mod monitor;
mod objective;
mod output;
mod planner;
mod player;
mod policy;
mod pool;
mod property;
mod search;
mod statistics;
mod strategy;
mod text;
mod trace;

pub use coverage::{Coverage, CoverageGoal};
pub use diff::{AnswerCount, Diff, Difference, Observations};
pub use explain::{Answer, Edge, Example, Explanation, NextAction, RecipeStep, TraceSummary};
pub use model::{Model, ModelError, Simulation};
pub use monitor::TooLarge;
pub use output::Output;
pub use player::{ActiveTrace, Player};
pub use policy::Play;
pub use property::{Property, PropertyError};
pub use search::{
    Announcement, Baseline, Batch, Change, Conclusion, Incident, Limit, MAX_PROPERTIES, Method, Obstacle,
    ObstacleKind, Progress, Search, Settings, Stopped, Timing, Verdict,
};
pub use strategy::{Strategy, StrategyError};
pub use text::{nearest, printable};
pub use trace::{Attempt, Trace};

/// The former name of [`TraceSummary`].
#[deprecated(note = "renamed to `TraceSummary`")]
pub type Sightings = TraceSummary;
/// The former name of [`ActiveTrace`].
#[deprecated(note = "renamed to `ActiveTrace`")]
pub type Playing = ActiveTrace;
// A re-export and not a type alias, because `use Then::Done` does not work through a type alias.
#[deprecated(note = "renamed to `NextAction`")]
pub use explain::NextAction as Then;

/// The random generator. It gives the same numbers on every platform and in every release of `rand_pcg`,
/// so a seed repeats a run.
type Random = rand_pcg::Pcg64Mcg;
