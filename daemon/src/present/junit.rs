//! The verdict as JUnit XML, which CI servers show.

use std::fs;
use std::path::PathBuf;

use askama::Template;
use clap::Args;

use crate::error::{Error, Exit, Result};
use crate::present::{findings, summary};
use crate::store::{Archive, Outcome};
use crate::terminal;

/// The fields of the result that become the suite's properties.
const FIELDS: [&str; 7] = ["estimate", "interval", "bound", "confidence", "method", "seed", "steps"];

/// The flag that asks for the file.
#[derive(Args)]
pub(crate) struct Junit {
    /// Also write the verdict to this file, as JUnit XML for a CI server
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

/// Collects a command's result for the file.
pub(crate) struct JunitRecorder {
    is_wanted: bool,
    suite: Option<Suite>,
}

#[derive(Default, Template)]
#[template(path = "junit.xml")]
struct Suite {
    seconds: f64,
    properties: Vec<(String, String)>,
    /// One for each of the run's properties.
    cases: Vec<Case>,
}

#[derive(Default)]
struct Case {
    name: String,
    /// Set if the threshold failed.
    failure: Option<String>,
    /// Set if there is no verdict: the type of the error, and its message.
    error: Option<(&'static str, String)>,
    summary: String,
}

impl Junit {
    /// Executes the `command`, and writes the result that it records, or else its error.
    ///
    /// The file is written beforehand too. A bad path then costs no device time, and a process that is
    /// killed leaves no earlier pass behind.
    pub(crate) fn record_outcome_of(
        &self,
        command: impl FnOnce(&mut JunitRecorder) -> Result<Exit>,
    ) -> Result<Exit> {
        self.write(&Suite::without_result(
            "interrupted",
            "probbbc was stopped before it had a result".into(),
        ))?;
        let mut recorder = JunitRecorder { is_wanted: self.junit.is_some(), suite: None };
        let exit = command(&mut recorder);
        let error = exit.as_ref().err().map(|error| Suite::without_result("error", error.to_string()));
        let written = recorder.suite.or(error).map_or(Ok(()), |suite| self.write(&suite));
        exit.and_then(|exit| written.map(|()| exit))
    }

    fn write(&self, suite: &Suite) -> Result<()> {
        let Some(path) = &self.junit else { return Ok(()) };
        // XML cannot hold control characters or U+FFFE and U+FFFF, not even escaped.
        let xml = terminal::escape_controls(&suite.render().map_err(Error::failure)?);
        let xml = xml.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
        (path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, xml)))
            .map_err(|cause| Error::disk("write", path, cause))
    }
}

impl JunitRecorder {
    pub(crate) fn record_archive(&mut self, archive: &Archive) {
        if let Some(ending) = archive.ending.as_ref().filter(|_| self.is_wanted) {
            self.record(&ending.result, archive.totals.seconds, summary::render(archive));
        }
    }

    pub(crate) fn record(&mut self, result: &Outcome, seconds: f64, summary: String) {
        let fields = |prefix: &str, result: &Outcome| {
            let values = serde_json::to_value(result).unwrap_or_default();
            FIELDS.map(|name| (format!("{prefix}{name}"), values[name].to_string().replace('"', "")))
        };
        let mut suite = Suite { seconds, ..Suite::default() };
        for (name, result) in &result.results {
            suite.properties.extend(fields(&format!("{name}."), result));
            suite.cases.push(Case::new(
                name.clone(),
                result,
                summary::part_of(&summary, name).unwrap_or(&summary),
            ));
        }
        if result.results.is_empty() {
            suite.properties.extend(fields("", result));
            suite.cases.push(Case::new(findings::question(result), result, &summary));
        }
        self.suite = Some(suite);
    }
}

impl Suite {
    fn without_result(kind: &'static str, reason: String) -> Self {
        let case = Case { name: "probbbc".into(), error: Some((kind, reason)), ..Case::default() };
        Self { cases: vec![case], ..Self::default() }
    }

    /// The numbers of tests, failures and errors.
    fn counts(&self) -> (usize, usize, usize) {
        let count = |counts: fn(&Case) -> bool| self.cases.iter().filter(|case| counts(case)).count();
        (self.cases.len(), count(|case| case.failure.is_some()), count(|case| case.error.is_some()))
    }

    /// Each test case gets an equal part of the run's time, as the properties share their traces.
    fn seconds_of_each(&self) -> f64 {
        (self.seconds * 1e3 / self.cases.len() as f64).round() / 1e3
    }
}

impl Case {
    fn new(name: String, result: &Outcome, summary: &str) -> Self {
        let measured =
            result.estimate.map(|_| format!(". The probability is {}", findings::measurement(result)));
        let measured = measured.unwrap_or_default();
        let example =
            result.shortest_trace.as_ref().map(|it| format!(". It takes {}.{}", it.in_brief(), it.remarks()));
        let failure =
            format!("The threshold failed{}{measured}", example.unwrap_or_default().trim_end_matches('.'));
        let obstacles: String = result
            .obstacles()
            .iter()
            .map(|obstacle| format!(". {}", obstacle.text.trim_end_matches('.')))
            .collect();
        Self {
            name,
            failure: (result.exit() == Exit::ThresholdFailed).then_some(failure),
            error: match result.exit() {
                Exit::Success | Exit::ThresholdFailed => None,
                Exit::Undecided => {
                    Some(("inconclusive", format!("The threshold is undecided{measured}{obstacles}")))
                }
                Exit::Interrupted => Some(("interrupted", "The run was interrupted".into())),
                Exit::Failure | Exit::BadInput => Some(("error", result.failure.clone().unwrap_or_default())),
            },
            summary: summary.into(),
        }
    }
}
