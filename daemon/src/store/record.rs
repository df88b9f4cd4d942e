//! The lines of a journal: a CRC-32 in hex, a tag and a body. `docs/runs.md` describes them.

use std::fmt::Write;
use std::time::{Duration, SystemTime};

use indexmap::IndexMap;
use probbbc_adapters::Violation;
use probbbc_engine::{
    Announcement, Attempt, Coverage, CoverageGoal, Incident, Output, Settings, Strategy, Trace,
};
use serde::{Deserialize, Serialize};

use super::{Baseline, Outcome};
use crate::spec::Spec;

/// Format 2 only adds to format 1, so one reader serves both.
pub(super) const FORMAT: u32 = 2;
/// The checksum and the space after it.
const PREFIX_BYTES: usize = 9;

/// What a run is about. The target's keys stay out, as they may be confidential.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Header {
    /// The version of the release that started the run.
    pub(crate) version: String,
    /// In RFC 3339.
    pub(crate) started: String,
    /// The only property, or the first of `properties`.
    pub(crate) property: String,
    /// By their names, for a spec that has `[properties]`.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub(crate) properties: IndexMap<String, String>,
    pub(crate) kind: String,
    pub(crate) inputs: Vec<String>,
    pub(crate) method: String,
    pub(crate) seed: u64,
    pub(crate) max_steps: u64,
    pub(crate) max_seconds: Option<f64>,
    pub(crate) stop_early: bool,
    pub(crate) max_trace_length: u32,
    #[serde(default)]
    pub(crate) coverage: CoverageGoal,
    pub(crate) precision: f64,
    pub(crate) confidence: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) replay: Option<Replay>,
}

/// What a run measures in place of searching.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Replay {
    pub(crate) strategy: Strategy,
    pub(crate) baseline: Option<Baseline>,
    /// The same for each property after the first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) others: Vec<Replay>,
}

impl Replay {
    /// One for each property.
    pub(crate) fn each(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(&self.others)
    }
}

impl Header {
    pub(crate) fn new(spec: &Spec) -> Self {
        let Settings {
            method,
            seed,
            max_steps,
            max_time,
            stop_early,
            max_trace_length,
            coverage,
            precision,
            confidence,
            ..
        } = spec.settings;
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            started: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            property: spec.properties.list[0].text().into(),
            properties: spec.properties.named().map(|(name, text)| (name.clone(), text.into())).collect(),
            kind: spec.target.kind.into(),
            inputs: spec.target.factory.inputs().to_vec(),
            method: method.name().into(),
            seed,
            max_steps,
            max_seconds: max_time.map(|time| time.as_secs_f64()),
            stop_early,
            max_trace_length,
            coverage,
            precision,
            confidence,
            replay: None,
        }
    }

    /// The text of each property.
    pub(crate) fn texts(&self) -> impl Iterator<Item = &String> {
        [&self.property].into_iter().chain(self.properties.values().skip(1))
    }

    /// The first key in which `spec` differs from the spec that the run began with.
    pub(crate) fn difference(&self, spec: &Spec) -> Option<String> {
        let Self { version, started, replay, .. } = self.clone();
        let other = Self { version, started, replay, ..Self::new(spec) };
        // Journals number the properties, so their order matters too.
        if !self.properties.iter().eq(&other.properties) {
            return Some("properties".into());
        }
        let (own, other) = (serde_json::to_value(self).ok()?, serde_json::to_value(other).ok()?);
        let (key, _) = own.as_object()?.iter().find(|&(key, value)| other[key] != *value)?;
        Some(key.replace("max_seconds", "max_time"))
    }
}

/// What a run has used so far, traces that were given up included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub(crate) steps: u64,
    pub(crate) resets: u64,
    /// Without pauses and interruptions.
    pub(crate) seconds: f64,
}

impl Totals {
    pub(crate) fn elapsed(&self) -> Duration {
        Duration::try_from_secs_f64(self.seconds).unwrap_or_default()
    }
}

/// The search's figures after some number of steps.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Point {
    pub(crate) steps: u64,
    pub(crate) resets: u64,
    /// The index of the property that the figures are of.
    #[serde(default)]
    pub(crate) property: usize,
    pub(crate) is_validating: bool,
    pub(crate) model_states: usize,
    pub(crate) model_value: Option<f64>,
    pub(crate) estimate: Option<f64>,
    pub(crate) interval: Option<[f64; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) coverage: Option<Coverage>,
}

/// All that the result files hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ending {
    pub(crate) result: Outcome,
    pub(crate) strategy: Strategy,
    /// In DOT, unless no trace was completed.
    pub(crate) model: Option<String>,
    /// The index of its property.
    #[serde(default)]
    pub(crate) index: usize,
    /// Which of the run's measurements the estimate comes from. Format 1 has only one.
    #[serde(default = "first_measurement")]
    pub(crate) measurement: Option<usize>,
    /// For a spec with `[properties]`, the ending of each. The fields above repeat the one with the worst verdict.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) each: Vec<Ending>,
}

fn first_measurement() -> Option<usize> {
    Some(0)
}

pub(super) enum Record {
    Format(u32),
    Header(Box<Header>),
    Output(Output),
    Inherited(Trace),
    /// The run starts, or goes on after an interruption. Traces are numbered from 0 again.
    Start,
    Attempt {
        number: u64,
        attempt: Attempt,
        fault: Option<String>,
    },
    Validation(Announcement),
    Incident(Incident),
    Violation(Violation),
    Progress(Point),
    Totals(Totals),
    End(Box<Ending>),
}

/// Lines that are ready to be written.
#[derive(Default)]
pub(super) struct Lines {
    pub(super) text: String,
    body: String,
}

impl Lines {
    /// Adds a record whose body is JSON.
    pub(super) fn json(&mut self, tag: &str, value: &impl Serialize) {
        let json = serde_json::to_string(value).expect("records have only text for keys");
        self.line(|body| write!(body, "{tag} {json}"));
    }

    pub(super) fn output(&mut self, output: &Output) {
        self.json(if output.is_final() { "final" } else { "output" }, &output.text());
    }

    pub(super) fn inherited(&mut self, trace: &Trace) {
        self.line(|body| {
            body.push_str("inherited");
            write_trace(body, trace)
        });
    }

    pub(super) fn attempt(&mut self, number: u64, attempt: &Attempt, fault: Option<&str>) {
        self.line(|body| {
            write!(body, "trace {number}")?;
            write_trace(body, &attempt.trace)?;
            attempt
                .faulty_input
                .map_or(Ok(()), |input| write!(body, " {input}!{}", fault.unwrap_or_default()))
        });
    }

    fn line(&mut self, fill: impl FnOnce(&mut String) -> std::fmt::Result) {
        self.body.clear();
        fill(&mut self.body)
            .and_then(|()| writeln!(self.text, "{:08x} {}", crc32fast::hash(self.body.as_bytes()), self.body))
            .expect("a string takes any text");
    }
}

fn write_trace(body: &mut String, trace: &Trace) -> std::fmt::Result {
    write!(body, " {}", trace.start)?;
    trace.steps.iter().try_for_each(|(input, output)| write!(body, " {input}:{output}"))
}

/// The tag and the body of a whole line, if its checksum is right.
pub(super) fn verified(line: &[u8]) -> Option<&str> {
    let line = line.strip_suffix(b"\n")?;
    let line = str::from_utf8(line.strip_suffix(b"\r").unwrap_or(line)).ok()?;
    let (prefix, rest) = line.split_at_checked(PREFIX_BYTES)?;
    let is_digit = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    let digits = prefix.strip_suffix(' ').filter(|digits| digits.bytes().all(is_digit))?;
    let checksum = u32::from_str_radix(digits, 16).ok()?;
    (checksum == crc32fast::hash(rest.as_bytes())).then_some(rest)
}

impl Record {
    /// Reads what [`verified`] gave.
    pub(super) fn parse(text: &str) -> Option<Self> {
        fn json<'a, T: Deserialize<'a>>(body: &'a str) -> Option<T> {
            serde_json::from_str(body).ok()
        }
        let (tag, body) = text.split_once(' ')?;
        match tag {
            "trace" => parse_attempt(body),
            "inherited" => parse_trace(body).map(Self::Inherited),
            "probbbc-journal" => json(body).map(Self::Format),
            "run" => json(body).map(Self::Header),
            "output" => json(body).map(|text: String| Self::Output(Output::parse(&text))),
            "final" => json(body).map(|text: String| Self::Output(Output::parse(&text).into_final())),
            "start" => Some(Self::Start),
            "validation" if body.starts_with('[') => json(body)
                .map(|(traces, strategy)| Self::Validation(Announcement::of_validation(strategy, traces))),
            "validation" => json(body).map(Self::Validation),
            "incident" => json(body).map(Self::Incident),
            "violation" => json(body).map(Self::Violation),
            "progress" => json(body).map(Self::Progress),
            "totals" => json(body).map(Self::Totals),
            "end" => json(body).map(Self::End),
            _ => None,
        }
    }
}

fn parse_attempt(body: &str) -> Option<Record> {
    let (number, rest) = body.split_once(' ')?;
    let (trace, faulty_input, fault) = match rest.split_once('!') {
        None => (rest, None, None),
        Some((rest, fault)) => {
            let (trace, input) = rest.rsplit_once(' ')?;
            (trace, Some(input.parse().ok()?), Some(fault.into()))
        }
    };
    Some(Record::Attempt {
        number: number.parse().ok()?,
        attempt: Attempt { trace: parse_trace(trace)?, faulty_input },
        fault,
    })
}

fn parse_trace(body: &str) -> Option<Trace> {
    let mut words = body.split(' ');
    let start = words.next()?.parse().ok()?;
    let step = |word: &str| {
        let (input, output) = word.split_once(':')?;
        Some((input.parse().ok()?, output.parse().ok()?))
    };
    Some(Trace { start, steps: words.map(step).collect::<Option<_>>()? })
}
