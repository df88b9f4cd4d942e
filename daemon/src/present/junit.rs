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
const FIELDS: [&str; 6] = ["estimate", "interval", "confidence", "method", "seed", "steps"];

/// The flag that asks for the file.
#[derive(Args)]
pub(crate) struct Junit {
    /// Also write the verdict to this file, as JUnit XML for a CI server
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

/// Where a command enters its result.
pub(crate) struct Sheet {
    is_wanted: bool,
    case: Option<Case>,
}

#[derive(Default, Template)]
#[template(path = "junit.xml")]
struct Case {
    name: String,
    seconds: f64,
    properties: Vec<(&'static str, String)>,
    /// The target is at fault.
    failure: Option<String>,
    /// There is no answer: the kind of reason, and the reason.
    error: Option<(&'static str, String)>,
    summary: String,
}

impl Junit {
    /// Executes the `command`, and writes the result that it enters, or else its error.
    ///
    /// The file is written beforehand too. A bad path then costs no device time, and a process that is
    /// killed leaves no earlier pass behind.
    pub(crate) fn around(&self, command: impl FnOnce(&mut Sheet) -> Result<Exit>) -> Result<Exit> {
        self.write(&Case::without_result(
            "interrupted",
            "probbbc was stopped before it had a result".into(),
        ))?;
        let mut sheet = Sheet { is_wanted: self.junit.is_some(), case: None };
        let exit = command(&mut sheet);
        let error = exit.as_ref().err().map(|error| Case::without_result("error", error.to_string()));
        let written = sheet.case.or(error).map_or(Ok(()), |case| self.write(&case));
        exit.and_then(|exit| written.map(|()| exit))
    }

    fn write(&self, case: &Case) -> Result<()> {
        let Some(path) = &self.junit else { return Ok(()) };
        // XML cannot hold control characters or these two, not even escaped.
        let xml = terminal::harmless(&case.render().map_err(Error::failure)?);
        let xml = xml.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
        (path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, xml)))
            .map_err(|cause| Error::disk("write", path, cause))
    }
}

impl Sheet {
    pub(crate) fn enter_archive(&mut self, archive: &Archive) {
        if let Some(ending) = archive.ending.as_ref().filter(|_| self.is_wanted) {
            self.enter(&ending.result, archive.totals.seconds, summary::render(archive));
        }
    }

    pub(crate) fn enter(&mut self, result: &Outcome, seconds: f64, summary: String) {
        let measured = findings::measurement(result);
        let fields = serde_json::to_value(result).unwrap_or_default();
        self.case = Some(Case {
            name: findings::question(result),
            seconds,
            properties: FIELDS.map(|name| (name, fields[name].to_string().replace('"', ""))).into(),
            failure: (result.exit() == Exit::ThresholdFailed)
                .then(|| format!("The threshold failed: the probability is {measured}")),
            error: match result.exit() {
                Exit::Success | Exit::ThresholdFailed => None,
                Exit::Undecided => Some((
                    "inconclusive",
                    format!("The threshold is undecided: the probability is {measured}"),
                )),
                Exit::Interrupted => Some(("interrupted", "The run was interrupted".into())),
                Exit::Failure | Exit::BadInput => Some(("error", result.failure.clone().unwrap_or_default())),
            },
            summary,
        });
    }
}

impl Case {
    fn without_result(kind: &'static str, reason: String) -> Self {
        Self { name: "probbbc".into(), error: Some((kind, reason)), ..Self::default() }
    }
}
