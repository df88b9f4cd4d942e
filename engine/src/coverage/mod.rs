//! Counts which failures the traces rule out in the states of a hypothesis, and gives the policies that rule
//! out more.

mod counts;
mod cycles;
mod goal;
mod tour;
mod words;

pub(crate) use self::counts::{Counts, CoverageInput, states_in_reach};
pub(crate) use self::cycles::{Cycle, Repetition};
pub use self::goal::{Coverage, CoverageGoal};
pub(crate) use self::tour::Tour;
