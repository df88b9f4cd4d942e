//! What a new user meets first: `init`, the examples, `check` and completions.

mod check;
mod examples;
mod init;

use probbbc_daemon_testing::{daemon, support};
