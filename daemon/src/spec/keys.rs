//! The keys of the top level, and the table of those that are settings of the search.

use std::ops::RangeInclusive;
use std::str::FromStr;

use probbbc_adapters::Duration;
use probbbc_engine::Settings;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::{Table, Value};

use super::document::Document;
use crate::error::Result;

/// The keys of the top level that are no tables, and that an environment variable can set.
pub(super) const TOP_KEYS: &[&str] = &["property", "never", "must_reach"];

/// Far more than a machine's memory could learn from.
const MAX_STEPS: u64 = 1_000_000_000_000;
const MAX_TRACE_LENGTH: u32 = 100_000;
const MAX_COMPARISON_TRACES: u32 = 10_000_000;
/// Even a target with two inputs has millions of sequences that are longer than this.
const MAX_SEQUENCE_LENGTH: u32 = 20;
/// Even a small target has millions of ways to order more transitions than this.
const MAX_ORDERED: u32 = 4;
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
    #[serde(rename = "constants")]
    _constants: Option<Table>,
    #[serde(rename = "never")]
    _never: Option<Value>,
    #[serde(rename = "must_reach")]
    _must_reach: Option<Value>,
    pub(super) target: Option<Table>,
    #[serde(default)]
    search: Table,
    #[serde(default)]
    statistics: Table,
}

/// A key that is a setting: its dotted path, how its value is read, and what a run's own `spec.toml` has for it.
struct Setting(&'static str, fn(&Given<'_>, &mut Settings) -> Result<()>, fn(&Settings) -> Option<Value>);

/// The defaults of `max_trace_length` and `coverage` are never written, because a value that a spec gives means
/// more: it caps every trace, or must be reached for a pass.
const SETTINGS: &[Setting] = &[
    Setting(
        "search.method",
        |given, it| given.parsed().map(|method| it.method = method),
        |it| Some(it.method.name().into()),
    ),
    Setting("search.seed", |given, it| given.whole(0..=u64::MAX).map(|n| it.seed = n), |it| whole(it.seed)),
    Setting(
        "search.max_steps",
        |given, it| given.whole(1..=MAX_STEPS).map(|n| it.max_steps = n),
        |it| whole(it.max_steps),
    ),
    Setting(
        "search.max_time",
        |given, it| given.limit().map(|time| it.max_time = Some(time)),
        |it| Some(humantime::format_duration(it.max_time?).to_string().into()),
    ),
    Setting(
        "search.stop_early",
        |given, it| given.read().map(|b| it.stop_early = b),
        |it| Some(it.stop_early.into()),
    ),
    Setting(
        "search.fail_fast",
        |given, it| given.read().map(|b| it.fail_fast = b),
        |it| it.fail_fast.then(|| true.into()),
    ),
    Setting(
        "search.max_trace_length",
        |given, it| {
            given
                .count(1..=MAX_TRACE_LENGTH)
                .map(|n| (it.max_trace_length, it.trace_length_cap) = (n, Some(n)))
        },
        |it| whole(it.trace_length_cap?),
    ),
    Setting(
        "search.comparison_traces",
        |given, it| given.count(2..=MAX_COMPARISON_TRACES).map(|n| it.comparison_traces = n),
        |it| for_lstar(it, it.comparison_traces),
    ),
    Setting(
        "search.comparison_significance",
        |given, it| {
            given.fraction(SIGNIFICANCES, it.comparison_significance).map(|p| it.comparison_significance = p)
        },
        |it| for_lstar(it, it.comparison_significance),
    ),
    Setting(
        "search.witness_significance",
        |given, it| {
            given.fraction(SIGNIFICANCES, it.witness_significance).map(|p| it.witness_significance = p)
        },
        |it| for_lstar(it, it.witness_significance),
    ),
    Setting(
        "search.coverage.chance",
        |given, it| given.fraction(CHANCES, 0.01).map(|p| it.coverage.chance = Some(p)),
        |it| Some(it.coverage.chance?.into()),
    ),
    Setting(
        "search.coverage.sequence_length",
        |given, it| given.count(0..=MAX_SEQUENCE_LENGTH).map(|n| it.coverage.sequence_length = Some(n)),
        |it| whole(it.coverage.sequence_length?),
    ),
    Setting(
        "search.coverage.repetitions",
        |given, it| given.count(0..=MAX_TRACE_LENGTH).map(|n| it.coverage.repetitions = Some(n)),
        |it| whole(it.coverage.repetitions?),
    ),
    Setting(
        "search.coverage.depth",
        |given, it| given.count(0..=MAX_TRACE_LENGTH).map(|n| it.coverage.depth = Some(n)),
        |it| whole(it.coverage.depth?),
    ),
    Setting(
        "search.coverage.ordered",
        |given, it| given.count(0..=MAX_ORDERED).map(|n| it.coverage.ordered = Some(n)),
        |it| whole(it.coverage.ordered?),
    ),
    Setting(
        "search.coverage.accumulation",
        |given, it| given.count(0..=MAX_TRACE_LENGTH).map(|n| it.coverage.accumulation = Some(n)),
        |it| whole(it.coverage.accumulation?),
    ),
    Setting(
        "search.coverage.first_inputs",
        |given, it| given.count(0..=MAX_SEQUENCE_LENGTH).map(|n| it.coverage.first_inputs = Some(n)),
        |it| whole(it.coverage.first_inputs?),
    ),
    Setting(
        "search.coverage.bound",
        |given, it| given.read().map(|b| it.coverage.bound = Some(b)),
        |it| Some(it.coverage.bound?.into()),
    ),
    Setting(
        "statistics.precision",
        |given, it| given.fraction(PRECISIONS, it.precision).map(|p| it.precision = p),
        |it| Some(it.precision.into()),
    ),
    Setting(
        "statistics.confidence",
        |given, it| given.fraction(CONFIDENCES, it.confidence).map(|p| it.confidence = p),
        |it| Some(it.confidence.into()),
    ),
];

impl Keys {
    pub(super) fn read(document: &Document) -> Result<Self> {
        document.read("", Value::Table(document.table.clone()), &[])
    }

    /// The settings, with a fresh seed unless one is given.
    pub(super) fn settings(&self, document: &Document) -> Result<Settings> {
        let mut settings = Settings::default();
        // A fresh seed is short enough to type, and for every reader of JSON to hold exactly.
        settings.seed = rand::random::<u32>().into();
        read_table(document, "search", &self.search, &mut settings)?;
        read_table(document, "statistics", &self.statistics, &mut settings)?;
        Ok(settings)
    }
}

/// The names of the settings and the tables in the table with this dotted path.
pub(super) fn names_in(table: &str) -> Vec<&'static str> {
    let name = |Setting(path, ..): &Setting| path.strip_prefix(table)?.strip_prefix('.')?.split('.').next();
    let mut names: Vec<_> = SETTINGS.iter().filter_map(name).collect();
    names.dedup();
    names
}

fn read_table(document: &Document, place: &str, table: &Table, settings: &mut Settings) -> Result<()> {
    let known = names_in(place);
    for (name, value) in table {
        if !known.contains(&name.as_str()) {
            return Err(document.unknown_key(place, name, &known));
        }
        let given = Given { document, key: &format!("{place}.{name}"), value };
        match SETTINGS.iter().find(|Setting(path, ..)| *path == given.key) {
            Some(Setting(_, read, _)) => read(&given, settings)?,
            None => read_table(document, given.key, &given.read()?, settings)?,
        }
    }
    Ok(())
}

/// The value that a spec gives for a key.
struct Given<'a> {
    document: &'a Document,
    key: &'a str,
    value: &'a Value,
}

impl Given<'_> {
    fn read<T: DeserializeOwned>(&self) -> Result<T> {
        self.document.read(self.key, self.value.clone(), &[])
    }

    fn parsed<T: FromStr<Err = String>>(&self) -> Result<T> {
        self.read::<String>()?.parse().map_err(|cause| self.document.error(self.key, cause))
    }

    fn limit(&self) -> Result<std::time::Duration> {
        Some(self.read::<Duration>()?.0).filter(|time| !time.is_zero()).ok_or_else(|| {
            self.document.error(self.key, "must be longer than zero; leave it out for no limit")
        })
    }

    fn whole(&self, range: RangeInclusive<u64>) -> Result<u64> {
        // TOML's integers end at 2^63, so a larger seed can only come as text.
        let number = match self.value {
            Value::Integer(number) => u64::try_from(*number).ok(),
            Value::String(text) => text.trim().replace('_', "").parse().ok(),
            _ => None,
        };
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            let (least, most, given) = (range.start(), range.end(), self.value.to_string());
            let remedy = format!("write a whole number from {least} to {most}");
            self.document.error(self.key, format!("{given:.80} will not do; {remedy}"))
        })
    }

    fn count(&self, range: RangeInclusive<u32>) -> Result<u32> {
        Ok(self.whole((*range.start()).into()..=(*range.end()).into())? as u32)
    }

    fn fraction(&self, range: RangeInclusive<f64>, example: f64) -> Result<f64> {
        let given = self.read()?;
        range.contains(&given).then_some(given).ok_or_else(|| {
            let remedy =
                format!("write a number from {} to {}, such as {example}", range.start(), range.end());
            self.document.error(self.key, format!("{given} will not do; {remedy}"))
        })
    }
}

fn whole(number: impl Into<u64>) -> Option<Value> {
    let number = number.into();
    Some(i64::try_from(number).map_or(number.to_string().into(), Value::Integer))
}

fn for_lstar(settings: &Settings, value: impl Into<Value>) -> Option<Value> {
    settings.method.name().starts_with("lstar").then(|| value.into())
}

/// The tables `[search]` and `[statistics]` that give these `settings` whatever the defaults are.
pub(super) fn explicit_tables(settings: &Settings) -> Table {
    let mut tables = Table::new();
    for Setting(path, _, write) in SETTINGS {
        write(settings).into_iter().for_each(|value| insert(&mut tables, path, value));
    }
    tables
}

fn insert(table: &mut Table, path: &str, value: Value) {
    let Some((name, rest)) = path.split_once('.') else {
        table.insert(path.into(), value);
        return;
    };
    if let Value::Table(inner) = table.entry(name).or_insert(Table::new().into()) {
        insert(inner, rest, value);
    }
}
