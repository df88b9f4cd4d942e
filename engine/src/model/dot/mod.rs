//! Models in Graphviz's DOT language.

mod escapes;
mod lexer;
mod parser;
mod probability;
pub(super) mod read;
pub(super) mod write;
