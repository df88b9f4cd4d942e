//! The mathematics of probbbc. This crate has no I/O, no async code and no clock.

mod output;
mod text;

pub use output::Output;
pub use text::{nearest, printable};
