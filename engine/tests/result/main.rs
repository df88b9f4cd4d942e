//! What becomes of a strategy: its explanation, and its replay.

mod explanation;
mod replay;
