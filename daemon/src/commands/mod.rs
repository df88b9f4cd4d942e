//! The command line. Each command has a module, with its `Arguments` and their `execute`.

mod check;
mod completions;
mod init;
mod ports;
mod probe;
mod run;

use clap::{Parser, Subcommand};

use crate::error::{Exit, Result};

const EXIT_CODES: &str = "\
Exit codes:
    0  finished; a threshold, if any, passed
    1  the threshold failed
    2  bad command, spec, property or model
    3  the target, the disk or the daemon failed for good
    4  the threshold is undecided within the budget
  130  interrupted or cancelled; what was learned is saved";

/// Finds how likely a black box can be made to misbehave, and how.
#[derive(Parser)]
#[command(name = "probbbc", version, after_help = EXIT_CODES, max_term_width = 110)]
pub(crate) struct CommandLine {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a commented spec to start from
    Init(init::Arguments),
    /// List the serial ports of this host
    Ports(ports::Arguments),
    /// Try reset and each input, and show the answers and their timing
    Probe(probe::Arguments),
    /// Search a target for the best strategy, and measure it
    Run(run::Arguments),
    /// Give the exact probability of a property on a known model
    Check(check::Arguments),
    /// Print a script with which a shell completes commands and flags
    Completions(completions::Arguments),
}

impl CommandLine {
    pub(crate) fn execute(self) -> Result<Exit> {
        match self.command {
            Command::Init(arguments) => arguments.execute(),
            Command::Ports(arguments) => arguments.execute(),
            Command::Probe(arguments) => arguments.execute(),
            Command::Run(arguments) => arguments.execute(),
            Command::Check(arguments) => arguments.execute(),
            Command::Completions(arguments) => arguments.execute(),
        }
    }
}
