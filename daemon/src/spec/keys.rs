//! The keys of `[search]` and `[statistics]`, and their ranges.

use std::ops::RangeInclusive;

use probbbc_adapters::Duration;
use probbbc_engine::Settings;
use serde::Deserialize;
use toml::{Table, Value};

use super::document::Document;
use crate::error::{Error, Result};

/// Far more than a machine's memory could learn from.
const MAX_STEPS: u64 = 1_000_000_000_000;
const MAX_TRACE_LENGTH: u64 = 100_000;
const MAX_COMPARISON_TRACES: u64 = 10_000_000;
/// Even a target with two inputs has millions of sequences that are longer than this.
const MAX_SEQUENCE_LENGTH: u64 = 20;
/// Even a small target has millions of ways to order more transitions than this.
const MAX_ORDERED: u64 = 4;
const CHANCES: RangeInclusive<f64> = 0.000_001..=1.0;
const PRECISIONS: RangeInclusive<f64> = 0.000_01..=0.5;
const CONFIDENCES: RangeInclusive<f64> = 0.5..=0.999_999_999;
const SIGNIFICANCES: RangeInclusive<f64> = 0.000_000_001..=0.5;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    #[serde(rename = "property")]
    _property: Option<String>,
    #[serde(rename = "properties")]
    _properties: Option<Value>,
    #[serde(rename = "never")]
    _never: Option<Value>,
    #[serde(rename = "must_reach")]
    _must_reach: Option<Value>,
    pub(super) target: Option<Table>,
    #[serde(default)]
    search: Search,
    #[serde(default)]
    statistics: Statistics,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Search {
    method: Option<String>,
    seed: Option<Value>,
    max_steps: Option<Value>,
    max_time: Option<Duration>,
    stop_early: Option<bool>,
    max_trace_length: Option<Value>,
    comparison_traces: Option<Value>,
    comparison_significance: Option<f64>,
    witness_significance: Option<f64>,
    #[serde(default)]
    coverage: Coverage,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Coverage {
    chance: Option<f64>,
    sequence_length: Option<Value>,
    repetitions: Option<Value>,
    depth: Option<Value>,
    ordered: Option<Value>,
    accumulation: Option<Value>,
    first_inputs: Option<Value>,
    bound: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Statistics {
    precision: Option<f64>,
    confidence: Option<f64>,
}

impl Keys {
    pub(super) fn read(document: &Document) -> Result<Self> {
        document.read("", Value::Table(document.table.clone()), &[])
    }

    /// The settings, with a fresh seed unless one is given.
    pub(super) fn settings(&self, document: &Document) -> Result<Settings> {
        let (search, statistics) = (&self.search, &self.statistics);
        let whole = |name: &str, given: &Option<Value>, range: RangeInclusive<u64>, default: u64| {
            let Some(given) = given else { return Ok(default) };
            whole_number(given).filter(|number| range.contains(number)).ok_or_else(|| {
                let (least, most, given) = (range.start(), range.end(), given.to_string());
                let remedy = format!("{given:.80} will not do; write a whole number from {least} to {most}");
                document.error(&format!("search.{name}"), remedy)
            })
        };
        let fraction = |key: &str, given: Option<f64>, range: RangeInclusive<f64>, default: f64| match given {
            Some(given) if !range.contains(&given) => {
                let (least, most) = range.into_inner();
                let remedy = format!("write a number from {least} to {most}, such as {default}");
                Err(document.error(key, format!("{given} will not do; {remedy}")))
            }
            _ => Ok(given.unwrap_or(default)),
        };
        let mut it = Settings::default();
        if let Some(method) = &search.method {
            it.method = method.parse().map_err(|cause| document.error("search.method", cause))?;
        }
        it.max_time = search.max_time.map(|time| time.0);
        if it.max_time.is_some_and(|time| time.is_zero()) {
            return Err(
                document.error("search.max_time", "must be longer than zero; leave it out for no limit")
            );
        }
        it.stop_early = search.stop_early.unwrap_or(it.stop_early);
        // A fresh seed is short enough to type, and for every reader of JSON to hold exactly.
        it.seed = whole("seed", &search.seed, 0..=u64::MAX, rand::random::<u32>().into())?;
        it.max_steps = whole("max_steps", &search.max_steps, 1..=MAX_STEPS, it.max_steps)?;
        let (given, default) = (&search.max_trace_length, it.max_trace_length.into());
        it.max_trace_length = whole("max_trace_length", given, 1..=MAX_TRACE_LENGTH, default)? as u32;
        it.trace_length_cap = given.is_some().then_some(it.max_trace_length);
        let (given, default) = (&search.comparison_traces, it.comparison_traces.into());
        it.comparison_traces = whole("comparison_traces", given, 2..=MAX_COMPARISON_TRACES, default)? as u32;
        let (given, default) = (search.comparison_significance, it.comparison_significance);
        it.comparison_significance =
            fraction("search.comparison_significance", given, SIGNIFICANCES, default)?;
        let (given, default) = (search.witness_significance, it.witness_significance);
        it.witness_significance = fraction("search.witness_significance", given, SIGNIFICANCES, default)?;
        let coverage = &search.coverage;
        let count = |name: &str, given: &Option<Value>, most: u64| {
            given
                .as_ref()
                .map(|_| Ok::<_, Error>(whole(&format!("coverage.{name}"), given, 0..=most, 0)? as u32))
                .transpose()
        };
        let chance =
            coverage.chance.map(|_| fraction("search.coverage.chance", coverage.chance, CHANCES, 0.01));
        it.coverage.chance = chance.transpose()?;
        it.coverage.sequence_length =
            count("sequence_length", &coverage.sequence_length, MAX_SEQUENCE_LENGTH)?;
        it.coverage.repetitions = count("repetitions", &coverage.repetitions, MAX_TRACE_LENGTH)?;
        it.coverage.depth = count("depth", &coverage.depth, MAX_TRACE_LENGTH)?;
        it.coverage.ordered = count("ordered", &coverage.ordered, MAX_ORDERED)?;
        it.coverage.accumulation = count("accumulation", &coverage.accumulation, MAX_TRACE_LENGTH)?;
        it.coverage.first_inputs = count("first_inputs", &coverage.first_inputs, MAX_SEQUENCE_LENGTH)?;
        it.coverage.bound = coverage.bound;
        it.precision = fraction("statistics.precision", statistics.precision, PRECISIONS, it.precision)?;
        it.confidence = fraction("statistics.confidence", statistics.confidence, CONFIDENCES, it.confidence)?;
        Ok(it)
    }
}

/// TOML's integers end at 2^63, so a larger seed can only come as text.
fn whole_number(value: &Value) -> Option<u64> {
    match value {
        Value::Integer(number) => u64::try_from(*number).ok(),
        Value::String(text) => text.trim().replace('_', "").parse().ok(),
        _ => None,
    }
}

/// The tables `[search]` and `[statistics]` that give these `settings` whatever the defaults are.
pub(super) fn explicit_tables(settings: &Settings) -> Table {
    let whole = |number: u64| i64::try_from(number).map_or(number.to_string().into(), Value::Integer);
    let table = |entries: Vec<(&str, Value)>| {
        Value::Table(entries.into_iter().map(|(key, value)| (key.to_owned(), value)).collect())
    };
    let mut search = vec![
        ("method", settings.method.name().into()),
        ("seed", whole(settings.seed)),
        ("max_steps", whole(settings.max_steps)),
        ("stop_early", settings.stop_early.into()),
    ];
    // The default is left out, because a length that a spec gives caps every trace.
    search.extend(settings.trace_length_cap.map(|length| ("max_trace_length", length.into())));
    search.extend(
        settings.max_time.map(|time| ("max_time", humantime::format_duration(time).to_string().into())),
    );
    if settings.method.name().starts_with("lstar") {
        search.extend([
            ("comparison_traces", settings.comparison_traces.into()),
            ("comparison_significance", settings.comparison_significance.into()),
            ("witness_significance", settings.witness_significance.into()),
        ]);
    }
    // The defaults of `coverage` are left out, because a figure that a spec gives must be reached for a pass.
    search.extend(
        Table::try_from(settings.coverage).ok().filter(|it| !it.is_empty()).map(|it| ("coverage", it.into())),
    );
    let statistics =
        vec![("precision", settings.precision.into()), ("confidence", settings.confidence.into())];
    Table::from_iter([("search".into(), table(search)), ("statistics".into(), table(statistics))])
}
