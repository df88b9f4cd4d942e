//! What a new user meets first: `init`, the examples, `check` and completions.

mod check;
#[path = "../support/daemon.rs"]
mod daemon;
mod examples;
mod init;
#[path = "../support/mod.rs"]
mod support;
#[path = "../support/trap.rs"]
mod trap;
