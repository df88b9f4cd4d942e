//! What the stages share: the goal, the run's traces as walks through a hypothesis, and ways to count them.

mod bound;
mod goal;
mod survey;
mod tour;
mod words;

pub(crate) use self::bound::{bound, tries_for_bound};
pub(crate) use self::goal::Goal;
pub use self::goal::{Coverage, CoverageGoal};
pub(crate) use self::survey::{Highest, Survey, Walk};
pub(crate) use self::tour::Tour;
pub(crate) use self::words::{MOST_COUNTS, Words};
