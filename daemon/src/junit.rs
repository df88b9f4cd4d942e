//! The verdict as JUnit XML, which CI servers show.

use std::fs;
use std::path::PathBuf;

use askama::Template;
use clap::Args;

use crate::error::{Error, Exit, Result};
use crate::findings::Findings;
use crate::store::Archive;
use crate::{summary, terminal};

/// The flag that asks for the file.
#[derive(Args)]
pub(crate) struct Junit {
    /// Also write the verdict to this file, as JUnit XML for a CI server
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

#[derive(Default, Template)]
#[template(path = "junit.xml")]
struct Case {
    name: String,
    seconds: f64,
    properties: Vec<(String, String)>,
    problem: Option<Problem>,
    output: String,
}

struct Problem {
    /// Whether the target is at fault, as opposed to there being no answer.
    is_failure: bool,
    kind: &'static str,
    message: String,
}

impl Junit {
    /// Does the `work`, and writes how the run in its archive ended, or why there is no such run.
    ///
    /// The file is written beforehand too. A bad path then costs no device time, and a process that is
    /// killed leaves no earlier pass behind.
    pub(crate) fn record<T>(&self, work: impl FnOnce() -> Result<(Archive, T)>) -> Result<(Archive, T)> {
        let unfinished = || Case::error("interrupted", "probbbc was stopped before it had a result".into());
        self.write(unfinished)?;
        let outcome = work();
        let written = self.write(|| match &outcome {
            Ok((archive, _)) => Findings::of(archive).as_ref().map_or_else(unfinished, Case::of),
            Err(error) => Case::error("error", error.to_string()),
        });
        outcome.and_then(|outcome| written.map(|()| outcome))
    }

    fn write(&self, case: impl FnOnce() -> Case) -> Result<()> {
        let Some(path) = &self.junit else { return Ok(()) };
        // XML cannot hold control characters or these two, not even escaped.
        let xml = terminal::harmless(&case().render().map_err(Error::failure)?);
        let xml = xml.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
        (path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, xml)))
            .map_err(|cause| Error::disk("write", path, cause))
    }
}

impl Case {
    fn error(kind: &'static str, message: String) -> Self {
        Self {
            name: "probbbc".into(),
            problem: Some(Problem { is_failure: false, kind, message }),
            ..Self::default()
        }
    }

    fn of(findings: &Findings) -> Self {
        let result = findings.result;
        let verdict = findings.verdict().map(|(word, meaning)| format!("{word}: {meaning} "));
        let verdict = verdict.unwrap_or_default() + &findings.headline();
        let problem = match result.exit() {
            Exit::Success => None,
            Exit::ThresholdFailed => Some(("threshold", verdict)),
            Exit::Undecided => Some(("inconclusive", verdict)),
            Exit::Interrupted => Some(("interrupted", findings.effort())),
            Exit::Failure | Exit::BadInput => Some(("error", result.failure.clone().unwrap_or_default())),
        };
        let fields = serde_json::to_value(result).unwrap_or_default();
        let property = |name: &str| (name.into(), fields[name].to_string().replace('"', ""));
        let is_failure = result.exit() == Exit::ThresholdFailed;
        Self {
            name: findings.question(),
            seconds: findings.archive.totals.seconds,
            properties: ["estimate", "interval", "confidence", "method", "seed", "steps"]
                .map(property)
                .into(),
            problem: problem.map(|(kind, message)| Problem { is_failure, kind, message }),
            output: summary::render(findings.archive),
        }
    }

    fn count(&self, is_failure: bool) -> u8 {
        self.problem.as_ref().is_some_and(|problem| problem.is_failure == is_failure).into()
    }
}
