//! Reads what a replay measures: a strategy for each property, and what it achieved in its own run.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use probbbc_engine::{Property, Search, Settings, Stopped, Strategy, Values, Verdict, nearest};
use serde::Deserialize;

use crate::error::{Error, Result};
use crate::spec::{Document, Spec};
use crate::store::{Baseline, REPLAY, RESULT, Replay, SPEC, STRATEGY, file_for};
use crate::text_file::{read_strategy, read_text};

/// Where a strategy and the other files of its run come from: a disk, or a client's request.
pub(crate) trait Files {
    /// The file with the strategy for `property`, which has a `name` if it is one of several.
    fn strategy_path(&self, property: &Property, name: Option<&String>) -> Result<PathBuf>;
    fn strategy(&self, path: &Path) -> Result<Strategy>;
    /// `None` if there is no such file.
    fn text(&self, path: &Path) -> Option<Result<String>>;
}

/// A strategy's file, or the folder of its run.
pub(crate) struct OnDisk<'a>(pub(crate) &'a Path);

impl Files for OnDisk<'_> {
    fn strategy_path(&self, property: &Property, name: Option<&String>) -> Result<PathBuf> {
        if self.0.is_dir() { in_folder(self, self.0, property, name) } else { Ok(self.0.into()) }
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

impl Earlier {
    fn read(files: &impl Files, file: &Path) -> Result<Self, String> {
        let text = files.text(file).ok_or_else(|| format!("there is no {}", file.display()))?;
        serde_json::from_str(&text.map_err(|error| error.to_string())?)
            .map_err(|error| format!("{}: {:.200}", file.display(), error.to_string()))
    }

    fn is_about(&self, property: &Property) -> bool {
        Property::parse(&self.property).is_ok_and(|it| it.has_formula_of(property))
    }

    /// The file with the strategy for `property`, if that is one of several that the run had.
    fn file_for(&self, property: &Property) -> Option<String> {
        let same = self.results.iter().find(|(_, it)| it.property == property.text());
        let (name, _) = same.or_else(|| self.results.iter().find(|(_, it)| it.is_about(property)))?;
        Some(file_for(STRATEGY, name))
    }
}

/// The file in a run's `folder` with the strategy for `property`. It is never that of another of the run's
/// properties, which could pass on a broken target.
pub(crate) fn in_folder(
    files: &impl Files,
    folder: &Path,
    property: &Property,
    name: Option<&String>,
) -> Result<PathBuf> {
    if let Some(name) = name {
        return Ok(folder.join(file_for(STRATEGY, name)));
    }
    let earlier = Earlier::read(files, &folder.join(RESULT)).map_err(|cause| {
        Error::bad_input(format!("cannot tell which strategy is meant: {cause}; give the strategy's file"))
    })?;
    let file = if earlier.results.is_empty() { Some(STRATEGY.into()) } else { earlier.file_for(property) };
    file.map(|file| folder.join(file)).ok_or_else(|| {
        let files = Vec::from_iter(earlier.results.keys().map(|name| file_for(STRATEGY, name))).join(", ");
        Error::bad_input(format!(
            "no property of that run has this formula; give the file that is meant for it, one of {files:.400}"
        ))
    })
}

/// What `--inputs` measures. Each of the `lists` has one input, or several with commas between them.
pub(crate) fn typed(spec: &Spec, lists: &[String]) -> Result<Replay> {
    let inputs = spec.target.factory.inputs();
    let refuse = |cause: String| Error::bad_input(format!("--inputs: {cause}"));
    let mut sequence: Vec<String> = Vec::new();
    for list in lists {
        let parts: Vec<&str> = list.split(',').collect();
        let mut rest = &parts[..];
        while !rest.is_empty() {
            // A name or a quoted value may hold commas itself.
            let spelt = |count: usize| rest[..count].join(",").trim().to_owned();
            let is_input = |&count: &usize| Values::read(&spelt(count), inputs).is_some();
            let count = (1..=rest.len()).find(is_input).ok_or_else(|| {
                let hint = nearest(&spelt(1), inputs.iter().map(String::as_str)).unwrap_or_default();
                refuse(format!("the target has no input \"{:.60}\"; the nearest is \"{hint}\"", spelt(1)))
            })?;
            sequence.push(spelt(count));
            rest = &rest[count..];
        }
    }
    // A sequence that is cut would pass without its last inputs.
    let longest = |it: &Property| it.horizon().or(spec.settings.trace_length_cap).unwrap_or(u32::MAX);
    let longest = spec.properties.list.iter().map(longest).max().unwrap_or_default() as usize;
    if sequence.len() > longest {
        return Err(refuse(format!(
            "a trace ends after {longest} of these {} inputs; raise the property's bound, or `max_trace_length` if it has none",
            sequence.len()
        )));
    }
    let strategy = Strategy::sequence(inputs, &sequence);
    Search::replay(&spec.properties.list[0], inputs, &spec.settings, &strategy, None)
        .map_err(|error| refuse(error.to_string()))?;
    let replay = Replay { strategy, baseline: None, others: Vec::new() };
    Ok(Replay { others: vec![replay.clone(); spec.properties.list.len() - 1], ..replay })
}

/// Reads the strategies for `spec`. Also gives a remark for each that has no result to be compared with.
pub(crate) fn read(spec: &Spec, files: &impl Files) -> Result<(Replay, Vec<String>)> {
    let (mut replays, mut remarks) = (Vec::new(), Vec::new());
    for (index, property) in spec.properties.list.iter().enumerate() {
        let name = spec.properties.names.get(index);
        let path = files.strategy_path(property, name)?;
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
    let whole = Earlier::read(files, &file)?;
    let named = whole.results.iter().map(|(name, result)| (file_for(STRATEGY, name), result));
    let is_of_strategy =
        |(name, _): &(String, _)| files.strategy(&path.with_file_name(name)).ok().as_ref() == Some(strategy);
    let results: Vec<&Earlier> =
        [(STRATEGY.into(), &whole)].into_iter().chain(named).filter(is_of_strategy).map(|it| it.1).collect();
    let first = results.first().ok_or_else(|| format!("{shown} is that of another strategy"))?;
    let earlier = results.iter().find(|earlier| earlier.is_about(property)).ok_or_else(|| {
        let own = whole.file_for(property).map(|file| format!("; the strategy for this one is {file}"));
        format!("{shown} is about another formula, {:.200}{}", first.property, own.unwrap_or_default())
    })?;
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
