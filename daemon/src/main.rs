//! The `probbbc` command.

mod client;
mod commands;
mod display;
mod error;
mod figures;
mod findings;
mod junit;
mod recipe;
mod report;
mod run;
mod server;
mod signals;
mod spec;
mod store;
mod summary;
mod terminal;
mod text_file;
mod token;
mod wire;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let exit = commands::CommandLine::parse().execute().unwrap_or_else(|error| {
        terminal::note(&format!("error: {error}"));
        error.exit
    });
    ExitCode::from(exit as u8)
}
