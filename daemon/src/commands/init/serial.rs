//! `probbbc init serial --port`: drafts a spec from what a board says.
//!
//! A [`session`] talks to the board and makes [`recording`]s. The [`draft`] turns them into keys.

mod draft;
mod final_code;
mod patterns;
mod recording;
mod reset;
mod rules;
mod session;

use std::path;

use probbbc_adapters::SerialConsole;

use self::patterns::quoted;
use self::session::{Script, Session};
use crate::error::{Error, Result};
use crate::run;

/// Commands that are taken for the reset when none is named.
const USUAL_RESETS: [&str; 6] = ["reset", "reboot", "restart", "kernel reboot", "ATZ", "*RST"];

#[derive(clap::Args)]
#[command(next_help_heading = "Listening to a serial board")]
pub(super) struct Options {
    /// The board's port, as in a spec; `probbbc ports` lists them
    #[arg(long)]
    port: Option<String>,
    /// A command to try, which becomes an input. Give one for each
    #[arg(
        long = "try",
        visible_alias = "command",
        value_name = "COMMAND",
        requires = "port",
        allow_hyphen_values = true
    )]
    commands: Vec<String>,
    /// The command that brings the board back to its start, such as reboot or exit
    #[arg(long, value_name = "COMMAND", requires = "port")]
    reset: Option<String>,
    /// An answer to a login prompt: give the user, and then any password. Both go into the spec
    #[arg(long, value_name = "TEXT", requires = "port", allow_hyphen_values = true)]
    login: Vec<String>,
    /// The baud rate [default: 115200]
    #[arg(long, requires = "port")]
    baud: Option<u32>,
    /// Data bits, parity and stop bits [default: 8N1]
    #[arg(long, requires = "port")]
    framing: Option<String>,
}

impl Options {
    pub(super) fn has_port(&self) -> bool {
        self.port.is_some()
    }

    /// The text of the spec, and what the user should do with it.
    pub(super) fn draft(mut self) -> Result<(String, &'static str)> {
        let port = self.absolute_port();
        let console = SerialConsole::new(&port, self.baud, self.framing.as_deref())
            .map_err(|error| Error::bad_input(format!("--{}: {error}", error.key)))?;
        self.check_commands()?;
        let script = Script { commands: &self.commands, reset: self.reset.as_deref(), login: &self.login };
        let found = run::runtime()?.block_on(Session::new(console, &script).explore())?;
        let mut port_keys = vec![format!("port = {}", quoted(&port))];
        port_keys.extend(self.baud.map(|baud| format!("baud = {baud}")));
        port_keys.extend(self.framing.as_ref().map(|framing| format!("framing = {}", quoted(framing))));
        let next_step = match found.resets.is_empty() {
            true => "Set `reset` there, and add each of the `replies` that is a failure to `never`.",
            false => "Read over the draft, and add each of its `replies` that is a failure to `never`.",
        };
        Ok((draft::render(&port_keys, &script, &found), next_step))
    }

    /// The port, with a relative path made absolute, because the spec may be written to another folder.
    fn absolute_port(&self) -> String {
        let port = self.port.clone().unwrap_or_default();
        let is_path = !port.contains("://") && !port.to_lowercase().starts_with("usb:");
        let absolute = path::absolute(&port).ok().filter(|_| is_path);
        absolute.map_or(port, |path| path.to_string_lossy().into())
    }

    fn check_commands(&mut self) -> Result<()> {
        let mut texts = self.commands.iter().chain(&self.reset);
        if texts.any(|text| text.trim().is_empty() || text.contains(['\r', '\n'])) {
            return Err(Error::bad_input(
                "--try and --reset each take one line of text, without its line end",
            ));
        }
        let is_reset =
            |command: &&String| USUAL_RESETS.iter().any(|it| it.eq_ignore_ascii_case(command.trim()));
        self.reset = self.reset.take().or_else(|| self.commands.iter().find(is_reset).cloned());
        let mut seen: Vec<_> = self.reset.iter().cloned().collect();
        self.commands.retain(|command| {
            let is_new = !seen.contains(command);
            seen.push(command.clone());
            is_new
        });
        if self.commands.is_empty() {
            return Err(Error::bad_input(
                "name the commands that the spec should have as inputs, like --try status --try 'led on', \
                 and the one that resets the board, like --reset reboot",
            ));
        }
        Ok(())
    }
}
