//! `probbbc diff`: where the targets of two runs answer differently.

use std::path::{Path, PathBuf};

use clap::Args;
use probbbc_engine::{Diff, Model, Observations, PlayedTrace, position_of_name};

use super::foreground::new_folder;
use crate::error::{Error, Exit, Result};
use crate::present::comparison::Comparison;
use crate::spec::Target;
use crate::store::{Archive, Entry, REPORT, RunFolder, SPEC};
use crate::{report, run, terminal};

const RESULT: &str = "diff.json";
const EXAMPLES: &str = "\
It compares what the runs have seen, and touches no target. Runs with --stop-early false see the most.

Examples:
  probbbc diff runs/v1 runs/v2
  probbbc diff runs/mosquitto runs/amqtt --out brokers --exit-code";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// The folder of a run
    #[arg(value_name = "RUN_A")]
    first: PathBuf,
    /// The folder of a run on another target, or on another version of it
    #[arg(value_name = "RUN_B")]
    second: PathBuf,
    /// The folder for the strategies and the report [default: a new one under runs/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// How sure it must be that none of the differences is due to chance
    #[arg(long, default_value_t = 0.99, value_parser = confidence)]
    confidence: f64,
    /// The most differences to give
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=1000))]
    limit: u16,
    /// Exit with 1 if there is a difference, and with 4 if there may be one
    #[arg(long)]
    exit_code: bool,
    /// Print the result as JSON, in place of the summary
    #[arg(long)]
    json: bool,
}

fn confidence(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|it| (0.5..1.0).contains(it))
        .ok_or("write a number from 0.5 to below 1, like 0.99")
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        let ((first, seen_first), (second, seen_second)) = (read(&self.first)?, read(&self.second)?);
        if !first.header.inputs.iter().any(|input| position_of_name(&second.header.inputs, input).is_some()) {
            return Err(Error::bad_input(format!(
                "{} and {} have no input in common; give the inputs the same names in both specs",
                self.first.display(),
                self.second.display()
            )));
        }
        let diff = Diff::new([&seen_first, &seen_second], self.confidence, self.limit.into());
        let folder = RunFolder::create(&self.out.clone().map_or_else(|| new_folder(Path::new("diff")), Ok)?)?;
        let runs = [(self.first.as_path(), &first), (self.second.as_path(), &second)];
        let known =
            runs.map(|(run, _)| Target::load(&run.join(SPEC), &[]).ok()?.factory.propositions().cloned());
        let comparison = Comparison::new(runs, known, &diff, self.confidence, folder.path());
        for entry in &comparison.differences {
            folder.write_json(&entry.strategy, &entry.difference.strategy)?;
        }
        folder.write(REPORT, &report::side_by_side(&comparison)?)?;
        folder.write_json(RESULT, &comparison)?;
        if self.json {
            terminal::show_json(&comparison)?;
        } else {
            terminal::show(&comparison.summary())?;
        }
        Ok(match self.exit_code {
            true if !diff.differences.is_empty() => Exit::ThresholdFailed,
            true if diff.unproven > 0 => Exit::Undecided,
            _ => Exit::Success,
        })
    }
}

fn read(folder: &Path) -> Result<(Archive, Observations)> {
    let mut traces = Vec::new();
    let mut archive = Archive::read_traces(folder, |entry| {
        match entry {
            // A sweep does not draw its values as other traces do, so its answers come at other rates.
            Entry::Inherited(played) | Entry::Played(played) if played.values.sweep.is_none() => {
                traces.push(played)
            }
            _ => {}
        }
        Ok(())
    })?;
    let ending = archive.ending.take().map_or_else(|| run::conclude_unfinished(folder, &archive), Ok)?;
    let Some(model) = ending.model.as_deref().and_then(|text| Model::from_dot(text).ok()) else {
        let remedy = "name the folder of a `probbbc run` that has played traces";
        return Err(Error::bad_input(format!("{} holds no learned model; {remedy}", folder.display())));
    };
    let inputs = model.clone().with_inputs(&archive.header.inputs).inputs().to_vec();
    // The model tells some values apart, as inputs of their own.
    let trace = |played: PlayedTrace| {
        let mut trace = played.attempt.trace;
        for (&step, values) in &played.values.steps {
            let Some((input, _)) = trace.steps.get_mut(step as usize) else { break };
            let own = position_of_name(&inputs, &values.spell(&inputs[usize::from(*input)]));
            *input = own.map_or(*input, |own| own as u16);
        }
        trace
    };
    let traces = traces.into_iter().map(trace).collect();
    let observations = Observations::new(model, &inputs, archive.outputs.clone(), traces);
    Ok((archive, observations))
}
