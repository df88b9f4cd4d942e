//! What becomes of a strategy: its explanation and its replay; and the differences between two runs.

mod diff;
mod explanation;
mod former_names;
mod replay;
