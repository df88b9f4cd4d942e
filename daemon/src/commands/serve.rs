//! `probbbc serve`: the daemon.

use clap::Args;

use crate::error::{Exit, Result};
use crate::server::{self, Flags};

const EXAMPLES: &str = "\
Examples:
  probbbc serve
  probbbc serve --config lab.toml --data /var/lib/probbbc
  probbbc serve --listen 0.0.0.0:7323 --token-file token --certificate-file lab.pem --key-file lab.key";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    #[command(flatten)]
    flags: Flags,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        // With `log_internal_errors`, a closed standard error would be reported on standard error, which panics.
        tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false)
            .init();
        server::serve(self.flags).map(|()| Exit::Success)
    }
}
