//! Simulated targets and planted bugs for the engine's tests and benchmarks.

pub mod bugs;
pub mod driver;
pub mod generators;
pub mod planted;
pub mod random_gates;
pub mod scripts;
pub mod stacks;
