//! What a new user meets first: `init`, the examples, `check` and completions.

mod check;
mod examples;
mod init;
#[path = "../support/mod.rs"]
mod support;
