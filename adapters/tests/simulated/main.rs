//! The `model` and `robot` targets, and the reading of text files.

mod model;
mod robot;
#[path = "../support/mod.rs"]
mod support;
mod text_file;
