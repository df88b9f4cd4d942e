//! `probbbc replay`: measures a saved strategy. It is a run that learns nothing.

use std::path::{Path, PathBuf};

use clap::Args;
use indexmap::IndexMap;
use probbbc_engine::{Property, Search, Stopped, Strategy, Verdict};
use serde::Deserialize;

use super::foreground::{Destination, run_in_foreground};
use crate::error::{Error, Exit, Result};
use crate::spec::{Overrides, Spec};
use crate::store::{Archive, Baseline, REPLAY, RESULT, Replay, RunFolder, SPEC, STRATEGY, file_for};
use crate::text_file::{read_strategy, read_text};
use crate::{run, terminal};

const EXAMPLES: &str = "\
With the result.json of the strategy's own run beside it, says whether the probability has changed.
With a threshold, stops as soon as that is decided.

Examples:
  probbbc replay spec.toml --strategy runs/crash/strategy.json
  probbbc replay spec.toml --strategy crash/strategy.json --property 'P<=0.01 [ F<=13 \"crash\" ]' --junit crash.xml
  probbbc replay gates.toml --strategy runs/gates";

#[derive(Args)]
#[command(after_help = EXAMPLES, mut_args = Overrides::without(&["method"]))]
pub(super) struct Arguments {
    /// The spec, a TOML file
    spec: PathBuf,
    /// The strategy.json of a run. For a spec with [properties] also the run's folder, to give each its own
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
    is_sample_fixed: Option<bool>,
    #[serde(default)]
    results: IndexMap<String, Earlier>,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        self.destination.deliver(|| self.replay())
    }

    fn replay(&self) -> Result<(Archive, RunFolder)> {
        let spec = Spec::load(&self.spec, &self.overrides.list()?)?;
        let replays = (0..spec.properties.list.len()).map(|index| self.replay_for(&spec, index));
        let mut replays = replays.collect::<Result<Vec<Replay>>>()?;
        let folder = self.destination.folder(&self.spec)?;
        let first = replays.remove(0);
        run::prepare_replay(&spec, &folder, Replay { others: replays, ..first })?;
        Ok((run_in_foreground(&spec, &folder, Archive::read(folder.path())?)?, folder))
    }

    /// The strategy for the property with this index, and what it achieved before.
    fn replay_for(&self, spec: &Spec, index: usize) -> Result<Replay> {
        let (property, name) = (&spec.properties.list[index], spec.properties.names.get(index));
        let path = match name.filter(|_| self.strategy.is_dir()) {
            Some(name) => self.strategy.join(file_for(STRATEGY, name)),
            None => self.strategy.clone(),
        };
        let strategy = read_strategy(&path)?;
        Search::replay(property, spec.target.factory.inputs(), &spec.settings, &strategy, None)
            .map_err(|error| Error::bad_input(format!("{}: {error}", path.display())))?;
        let baseline = baseline(&path, &strategy, property, spec).inspect_err(|reason| {
            let subject = name.map(|name| format!(" for {name}")).unwrap_or_default();
            terminal::note(&format!("There is no earlier result to compare with{subject}: {reason}."))
        });
        Ok(Replay { strategy, baseline: baseline.ok(), others: Vec::new() })
    }
}

/// The measurement that lies beside the `strategy` at `path`, or why it cannot be compared with.
fn baseline(path: &Path, strategy: &Strategy, property: &Property, spec: &Spec) -> Result<Baseline, String> {
    let file = path.with_file_name(RESULT);
    let shown = file.display();
    if !file.exists() {
        return Err(format!("there is no {shown}"));
    }
    let text = read_text(&file).map_err(|error| error.to_string())?;
    let whole: Earlier =
        serde_json::from_str(&text).map_err(|error| format!("{shown}: {:.200}", error.to_string()))?;
    let named = whole.results.iter().map(|(name, result)| (file_for(STRATEGY, name), result));
    let is_of_strategy =
        |(name, _): &(String, _)| read_strategy(&path.with_file_name(name)).ok().as_ref() == Some(strategy);
    let results: Vec<&Earlier> =
        [(STRATEGY.into(), &whole)].into_iter().chain(named).filter(is_of_strategy).map(|it| it.1).collect();
    let first = results.first().ok_or_else(|| format!("{shown} is that of another strategy"))?;
    let earlier = (results.iter())
        .find(|earlier| Property::parse(&earlier.property).is_ok_and(|it| it.has_formula_of(property)))
        .ok_or_else(|| format!("{shown} is about another formula, {:.200}", first.property))?;
    let setting = |key| search_setting(&path.with_file_name(SPEC), key);
    let cut =
        setting("max_trace_length").and_then(|it| it.as_integer()).filter(|_| property.horizon().is_none());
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
    // A result that does not say is taken to be cut short if any limit could have done that.
    let is_fixed = earlier.is_sample_fixed.unwrap_or_else(|| {
        let was_sequential = earlier.method == REPLAY && earlier.verdict.is_some();
        earlier.stopped == Stopped::Converged && !was_sequential
    });
    Ok(Baseline { estimate, interval, traces: traces.into(), was_cut_short: !is_fixed })
}

fn search_setting(spec: &Path, key: &str) -> Option<toml::Value> {
    let keys: toml::Table = read_text(spec).ok()?.parse().ok()?;
    keys.get("search")?.get(key).cloned()
}
