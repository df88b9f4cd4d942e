//! The `probbbc` command.

mod client;
mod commands;
mod error;
mod present;
mod probe;
mod progress_display;
mod report;
mod rpc;
mod run;
mod server;
mod signals;
mod spec;
mod store;
mod terminal;
mod text_file;
mod web;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    if let Some(code) = server::run_if_trial_read() {
        return code;
    }
    let exit = commands::CommandLine::parse().execute().unwrap_or_else(|error| {
        terminal::note(&format!("error: {error}"));
        error.exit
    });
    ExitCode::from(exit as u8)
}
