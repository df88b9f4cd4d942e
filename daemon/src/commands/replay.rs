//! `probbbc replay`: measures a saved strategy. It is a run that learns nothing.

use std::path::{Path, PathBuf};

use clap::Args;
use probbbc_engine::{Property, Search, Stopped, Strategy, Verdict};
use serde::Deserialize;

use super::foreground::{Destination, attend};
use crate::error::{Error, Exit, Result};
use crate::spec::{Overrides, Spec};
use crate::store::{Archive, Baseline, REPLAY, RESULT, Replay, RunFolder, SPEC, STRATEGY};
use crate::text_file::{read_strategy, read_text};
use crate::{run, terminal};

const EXAMPLES: &str = "\
With the result.json of the strategy's own run beside it, says whether the probability has changed.
With a threshold, stops as soon as that is decided.

Examples:
  probbbc replay spec.toml --strategy runs/crash/strategy.json
  probbbc replay spec.toml --strategy crash/strategy.json --property 'P<=0.01 [ F<=13 \"crash\" ]' --junit crash.xml";

#[derive(Args)]
#[command(after_help = EXAMPLES, mut_args = Overrides::without(&["method"]))]
pub(super) struct Arguments {
    /// The spec, a TOML file
    spec: PathBuf,
    /// The strategy.json of a run
    #[arg(long, value_name = "FILE")]
    strategy: PathBuf,
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    overrides: Overrides,
}

/// What a comparison needs of a `result.json`.
#[derive(Deserialize)]
struct Earlier {
    property: String,
    method: String,
    stopped: Stopped,
    estimate: Option<f64>,
    interval: Option<[f64; 2]>,
    validation_traces: u64,
    verdict: Option<Verdict>,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        self.destination.deliver(|| self.replay())
    }

    fn replay(&self) -> Result<(Archive, RunFolder)> {
        let spec = Spec::load(&self.spec, &self.overrides.list()?)?;
        let strategy = read_strategy(&self.strategy)?;
        Search::replay(&spec.property, spec.target.blueprint.inputs(), &spec.settings, &strategy, None)
            .map_err(|error| Error::bad_input(format!("{}: {error}", self.strategy.display())))?;
        let baseline = baseline(&self.strategy, &strategy, &spec).inspect_err(|reason| {
            terminal::note(&format!("There is no earlier result to compare with: {reason}."))
        });
        let folder = self.destination.folder(&self.spec)?;
        run::prepare_replay(&spec, &folder, Replay { strategy, baseline: baseline.ok() })?;
        Ok((attend(&spec, &folder, Archive::read(folder.path())?)?, folder))
    }
}

/// The measurement that lies beside the `strategy` at `path`, or why it cannot be compared with.
fn baseline(path: &Path, strategy: &Strategy, spec: &Spec) -> Result<Baseline, String> {
    let file = path.with_file_name(RESULT);
    let shown = file.display();
    if !file.exists() {
        return Err(format!("there is no {shown}"));
    }
    if read_strategy(&path.with_file_name(STRATEGY)).ok().as_ref() != Some(strategy) {
        return Err(format!("{shown} is that of another strategy"));
    }
    let text = read_text(&file).map_err(|error| error.to_string())?;
    let earlier: Earlier =
        serde_json::from_str(&text).map_err(|error| format!("{shown}: {:.200}", error.to_string()))?;
    if !Property::parse(&earlier.property).is_ok_and(|property| property.has_formula_of(&spec.property)) {
        return Err(format!("{shown} is about another formula, {:.200}", earlier.property));
    }
    let cut = max_trace_length(&path.with_file_name(SPEC)).filter(|_| spec.property.horizon().is_none());
    if let Some(length) = cut.filter(|&length| length != i64::from(spec.settings.max_trace_length)) {
        return Err(format!("the traces behind {shown} had max_trace_length = {length}"));
    }
    let is_probability = |estimate: &f64| (0.0..=1.0).contains(estimate);
    let traces = u32::try_from(earlier.validation_traces).ok();
    let (Some(estimate), Some(interval), Some(traces)) =
        (earlier.estimate.filter(is_probability), earlier.interval, traces)
    else {
        return Err(format!("{shown} holds no measurement"));
    };
    let was_interrupted = matches!(earlier.stopped, Stopped::Cancelled | Stopped::Failed);
    let was_sequential = earlier.method == REPLAY && earlier.verdict.is_some();
    Ok(Baseline {
        estimate,
        interval,
        traces: traces.into(),
        was_cut_short: was_interrupted || was_sequential,
    })
}

fn max_trace_length(spec: &Path) -> Option<i64> {
    let keys: toml::Table = read_text(spec).ok()?.parse().ok()?;
    keys.get("search")?.get("max_trace_length")?.as_integer()
}
