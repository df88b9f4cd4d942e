//! `probbbc completions`: a script with which a shell completes commands and flags.

use clap::CommandFactory;
use clap_complete::Shell;

use super::CommandLine;
use crate::error::{Exit, Result};
use crate::{kinds, terminal};

const EXAMPLES: &str = "\
Examples:
  source <(probbbc completions bash)                          for this shell; add it to ~/.bashrc to keep it
  probbbc completions zsh > ~/.zfunc/_probbbc                 with ~/.zfunc in your fpath
  probbbc completions fish > ~/.config/fish/completions/probbbc.fish";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Arguments {
    /// The shell to write the script for
    #[arg(ignore_case = true)]
    shell: Shell,
}

impl Arguments {
    pub(crate) fn execute(self) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut CommandLine::command(), kinds::program_name(), &mut script);
        // `terminal::show` would escape a tab, as it does every control character.
        terminal::show(&String::from_utf8_lossy(&script).replace('\t', "    "))?;
        Ok(Exit::Success)
    }
}
