//! Reads what a replay measures: a strategy for each property, and what it achieved in its own run.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use probbbc_engine::{Property, Search, Settings, Stopped, Strategy, Verdict};
use serde::Deserialize;

use crate::error::{Error, Result};
use crate::spec::{Document, Spec};
use crate::store::{Baseline, REPLAY, RESULT, Replay, SPEC, STRATEGY, file_for};
use crate::text_file::{read_strategy, read_text};

/// Where a strategy and the other files of its run come from: a disk, or a client's request.
pub(crate) trait Files {
    /// The file with the strategy for `property`, which has a `name` if it is one of several.
    fn strategy_path(&self, property: &Property, name: Option<&String>) -> PathBuf;
    fn strategy(&self, path: &Path) -> Result<Strategy>;
    /// `None` if there is no such file.
    fn text(&self, path: &Path) -> Option<Result<String>>;
}

/// A strategy's file, or for several properties the folder of their run.
pub(crate) struct OnDisk<'a>(pub(crate) &'a Path);

impl Files for OnDisk<'_> {
    fn strategy_path(&self, _: &Property, name: Option<&String>) -> PathBuf {
        match name.filter(|_| self.0.is_dir()) {
            Some(name) => self.0.join(file_for(STRATEGY, name)),
            None => self.0.into(),
        }
    }

    fn strategy(&self, path: &Path) -> Result<Strategy> {
        read_strategy(path)
    }

    fn text(&self, path: &Path) -> Option<Result<String>> {
        path.exists().then(|| read_text(path))
    }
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

/// Reads the strategies for `spec`. Also gives a remark for each that has no result to be compared with.
pub(crate) fn read(spec: &Spec, files: &impl Files) -> Result<(Replay, Vec<String>)> {
    let (mut replays, mut remarks) = (Vec::new(), Vec::new());
    for (index, property) in spec.properties.list.iter().enumerate() {
        let name = spec.properties.names.get(index);
        let path = files.strategy_path(property, name);
        let strategy = files.strategy(&path)?;
        Search::replay(property, spec.target.factory.inputs(), &spec.settings, &strategy, None)
            .map_err(|error| Error::bad_input(format!("{}: {error}", path.display())))?;
        let baseline = baseline(files, &path, &strategy, property, spec).inspect_err(|reason| {
            let subject = name.map(|name| format!(" for {name}")).unwrap_or_default();
            remarks.push(format!("There is no earlier result to compare with{subject}: {reason}."));
        });
        replays.push(Replay { strategy, baseline: baseline.ok(), others: Vec::new() });
    }
    let first = replays.remove(0);
    Ok((Replay { others: replays, ..first }, remarks))
}

/// The measurement that lies beside the `strategy` at `path`, or why it cannot be compared with.
fn baseline(
    files: &impl Files,
    path: &Path,
    strategy: &Strategy,
    property: &Property,
    spec: &Spec,
) -> Result<Baseline, String> {
    let file = path.with_file_name(RESULT);
    let shown = file.display();
    let text = files.text(&file).ok_or_else(|| format!("there is no {shown}"))?;
    let whole: Earlier = serde_json::from_str(&text.map_err(|error| error.to_string())?)
        .map_err(|error| format!("{shown}: {:.200}", error.to_string()))?;
    let named = whole.results.iter().map(|(name, result)| (file_for(STRATEGY, name), result));
    let is_of_strategy =
        |(name, _): &(String, _)| files.strategy(&path.with_file_name(name)).ok().as_ref() == Some(strategy);
    let results: Vec<&Earlier> =
        [(STRATEGY.into(), &whole)].into_iter().chain(named).filter(is_of_strategy).map(|it| it.1).collect();
    let first = results.first().ok_or_else(|| format!("{shown} is that of another strategy"))?;
    let earlier = (results.iter())
        .find(|earlier| Property::parse(&earlier.property).is_ok_and(|it| it.has_formula_of(property)))
        .ok_or_else(|| format!("{shown} is about another formula, {:.200}", first.property))?;
    let cut = trace_length(files, &path.with_file_name(SPEC)).filter(|_| property.horizon().is_none());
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
    // An older result does not say whether its sample was fixed. It counts as cut short unless it converged.
    let is_fixed = earlier.is_sample_fixed.unwrap_or_else(|| {
        let was_sequential = earlier.method == REPLAY && earlier.verdict.is_some();
        earlier.stopped == Stopped::Converged && !was_sequential
    });
    Ok(Baseline { estimate, interval, traces: traces.into(), was_cut_short: !is_fixed })
}

/// The `max_trace_length` in the spec at `path`, or the default if that spec gives none.
pub(crate) fn trace_length(files: &impl Files, path: &Path) -> Option<i64> {
    let document = Document::parse(SPEC, &files.text(path)?.ok()?, &[]).ok()?;
    let given = document.table.get("search").and_then(|search| search.get("max_trace_length"));
    given.map_or(Some(Settings::default().max_trace_length.into()), toml::Value::as_integer)
}
