//! `probbbc replay`: measures a saved strategy. It is a run that learns nothing.

use std::path::PathBuf;

use clap::Args;

use super::foreground::{Destination, run_in_foreground};
use crate::error::{Exit, Result};
use crate::run::replay::{self, OnDisk};
use crate::spec::{Overrides, Spec};
use crate::store::{Archive, RunFolder};
use crate::{run, terminal};

const EXAMPLES: &str = "\
With the result.json of the strategy's own run beside it, says whether the probability has changed.
With a threshold, stops as soon as that is decided.

Examples:
  probbbc replay spec.toml --strategy runs/crash/strategy.json
  probbbc replay spec.toml --strategy crash/strategy.json --property 'P<=0.01 [ F<=13 \"crash\" ]' --junit crash.xml
  probbbc replay gates.toml --strategy runs/gates --property no_loss
  probbbc replay spec.toml --inputs connect,send,send";

#[derive(Args)]
#[command(after_help = EXAMPLES, mut_args = Overrides::without(&["method"]))]
pub(super) struct Arguments {
    /// The spec, a TOML file
    spec: PathBuf,
    /// A run's folder, which gives each property its own strategy, or one strategy.json
    #[arg(long, value_name = "DIR|FILE", required_unless_present = "inputs")]
    strategy: Option<PathBuf>,
    /// Send these inputs in place of a strategy, such as connect,send or 'dump n=60'; may be repeated
    #[arg(long, value_name = "INPUTS", conflicts_with = "strategy")]
    inputs: Vec<String>,
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    overrides: Overrides,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        self.destination.run_and_present(|| self.replay())
    }

    fn replay(&self) -> Result<(Archive, RunFolder)> {
        let spec = Spec::load(&self.spec, &self.overrides.list()?)?;
        let (replay, remarks) = match &self.strategy {
            Some(path) => replay::read(&spec, &OnDisk(path))?,
            None => (replay::typed(&spec, &self.inputs)?, Vec::new()),
        };
        remarks.iter().for_each(|remark| terminal::note(remark));
        let folder = self.destination.folder(&self.spec)?;
        run::prepare_replay(&spec, "", &folder, replay)?;
        Ok((run_in_foreground(&spec, &folder, Archive::read(folder.path())?)?, folder))
    }
}
