//! `probbbc check`: the exact probability on a known model.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use probbbc_engine::{Model, Property, PropertyError, Separator, Strategy};
use serde::Serialize;

use crate::error::{Error, Exit, Result};
use crate::spec::{Override, Overrides, Spec, Target};
use crate::terminal;
use crate::text_file::{read_model, read_strategy, read_text};

/// Later digits are noise of the arithmetic, which must not tip a threshold.
const DIGITS: usize = 9;
/// A computation that takes longer than this says that it is still going, and then again at each interval.
const FIRST_NOTE: Duration = Duration::from_secs(2);
const NOTE_INTERVAL: Duration = Duration::from_secs(5);

const EXAMPLES: &str = r#"Examples:
  probbbc check model.dot 'Pmax=? [ F<=10 "crash" ]'
  probbbc check model.dot 'P<=0.01 [ !"idle" U "crash" ]'     exits with 1 if the threshold fails
  probbbc check model.dot model.props --json
  probbbc check tls.dot 'F<=3 Done' --separator '&'           for outputs such as `Cert & Done`
  probbbc check model.dot 'F<=10 crash' --save-strategy best.json
  probbbc check model.dot 'F<=10 crash' --strategy best.json
  probbbc check robot.toml                                    the answer that a run should come near"#;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Arguments {
    /// An MDP, Mealy or Moore machine, DFA or Markov chain in DOT, or a spec (.toml) of a robot or a model
    model: PathBuf,
    /// A property, or a PRISM property file [default: the spec's property]
    property: Option<String>,
    /// Split each output of the model into propositions at this text, such as '&', '|' or '\n'
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    separator: Option<String>,
    /// Give the probability under this strategy, and not under the best one
    #[arg(long, value_name = "FILE", conflicts_with = "save_strategy")]
    strategy: Option<PathBuf>,
    /// Write a strategy that attains the probability
    #[arg(long, value_name = "FILE")]
    save_strategy: Option<PathBuf>,
    /// Print a line of JSON for each property
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Answer<'a> {
    probability: f64,
    property: &'a str,
    verdict: Option<&'static str>,
}

impl Arguments {
    pub(crate) fn execute(self) -> Result<Exit> {
        let (model, properties) = self.model_and_properties()?;
        let strategy = self.strategy.as_deref().map(read_strategy).transpose()?;
        if let Some(path) = &self.save_strategy {
            with_progress(|| save_strategy(&model, &properties, path))?;
        }
        let mut exit = Exit::Success;
        for property in &properties {
            let probability = with_progress(|| self.probability(&model, property, strategy.as_ref()))?;
            let probability = rounded(probability, property);
            let is_met = property.is_met_by(probability);
            if is_met == Some(false) {
                exit = Exit::ThresholdFailed;
            }
            let verdict = is_met.map(|is_met| if is_met { "pass" } else { "fail" });
            let answer = Answer { probability, property: property.text().trim(), verdict };
            if self.json {
                terminal::show_json(&answer)
            } else {
                terminal::show(&self.in_words(&answer, property))
            }?;
        }
        Ok(exit)
    }

    fn model_and_properties(&self) -> Result<(Model, Vec<Property>)> {
        let is_spec = has_ending(&self.model, &["toml"]);
        let model = match (&self.property, is_spec) {
            (None, false) => {
                let example = "'Pmax=? [ F<=10 \"crash\" ]'";
                return Err(Error::bad_input(format!("give a property after the model, such as {example}")));
            }
            (None, true) => {
                let spec = Spec::load_exact(&self.model, &self.overrides()?)?;
                return Ok((self.known_model(&spec.target)?, spec.properties.list));
            }
            (Some(_), false) => {
                let separator = self.separator.as_deref().map(str::parse::<Separator>).transpose();
                let separator =
                    separator.map_err(|cause| Error::bad_input(format!("--separator: {cause}")))?;
                read_model(&self.model, separator.as_ref())?
            }
            (Some(_), true) => self.known_model(&Target::load(&self.model, &self.overrides()?)?)?,
        };
        let properties = properties(self.property.as_deref().unwrap_or_default(), &model)?;
        Ok((model, properties))
    }

    fn overrides(&self) -> Result<Vec<Override>> {
        let mut overrides = Overrides::default().list()?;
        // The quotes keep a separator such as `1` from being read as a number.
        let quoted = self.separator.as_deref().map(|text| toml::Value::from(text).to_string());
        overrides.extend(quoted.map(|text| Override::new("--separator", "target.separator", &text)));
        Ok(overrides)
    }

    fn known_model(&self, target: &Target) -> Result<Model> {
        target.factory.model().cloned().ok_or_else(|| {
            let remedy = "use `probbbc run`, and check the model.dot that it learns";
            Error::bad_input(format!("{}: this target has no known model; {remedy}", self.model.display()))
        })
    }

    fn probability(&self, model: &Model, property: &Property, strategy: Option<&Strategy>) -> Result<f64> {
        match strategy.zip(self.strategy.as_ref()) {
            Some((strategy, path)) => model
                .value_of(property, strategy)
                .map_err(|error| Error::bad_input(format!("{}: {error}", path.display()))),
            None => model.optimum(property).map_err(Error::bad_input),
        }
    }

    fn in_words(&self, answer: &Answer, property: &Property) -> String {
        let verdict = answer.verdict.map(|verdict| format!("{verdict}: ")).unwrap_or_default();
        let which = match (&self.strategy, property.seeks_maximum()) {
            (Some(_), _) => "the probability under this strategy",
            (None, true) => "the greatest probability",
            (None, false) => "the least probability",
        };
        format!("{}\n  {verdict}{which} is {:?}", answer.property, answer.probability)
    }
}

/// The property that `argument` spells out, or the properties in the file that it names.
fn properties(argument: &str, model: &Model) -> Result<Vec<Property>> {
    let path = Path::new(argument);
    // A lone word is a proposition, even if a file of that name exists.
    let is_file =
        has_ending(path, &["props", "pctl", "ltl"]) || (argument.contains(['.', '/']) && path.exists());
    let (source, text) = if is_file { (argument, read_text(path)?) } else { ("property", argument.into()) };
    let pointing = |error: PropertyError| {
        let offset = text.char_indices().nth(error.character).map_or(text.len(), |(offset, _)| offset);
        Error::pointing(source, &text, offset, error)
    };
    let properties = if is_file {
        Property::parse_file_exact(&text)
    } else {
        Property::parse_exact(&text).map(|one| vec![one])
    };
    let (properties, known) = (properties.map_err(pointing)?, model.propositions());
    for property in &properties {
        model
            .check_whole_outputs(property)
            .and_then(|()| property.check_propositions_beside(&known, model.inputs()))
            .and_then(|()| property.check_inputs(model.inputs()))
            .map_err(pointing)?;
    }
    Ok(properties)
}

/// Does `work`, and says on standard error now and then that it has not ended yet.
fn with_progress<T>(work: impl FnOnce() -> T) -> T {
    let (working, ended) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            let (started, mut wait) = (Instant::now(), FIRST_NOTE);
            while ended.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                terminal::note(&format!("still solving after {} s", started.elapsed().as_secs()));
                wait = NOTE_INTERVAL;
            }
        });
        let _working = working;
        work()
    })
}

fn has_ending(path: &Path, endings: &[&str]) -> bool {
    path.extension().is_some_and(|ending| endings.iter().any(|known| ending.eq_ignore_ascii_case(known)))
}

fn save_strategy(model: &Model, properties: &[Property], path: &Path) -> Result<()> {
    let [property] = properties else {
        return Err(Error::bad_input(format!(
            "a strategy serves one property, and the file has {}; give one, or leave out --save-strategy",
            properties.len()
        )));
    };
    let strategy = model.best_strategy(property).map_err(Error::bad_input)?;
    let json = serde_json::to_string(&strategy).map_err(Error::failure)?;
    fs::write(path, json + "\n").map_err(|error| Error::disk("write", path, error))
}

/// Rounds a greatest probability to significant digits, and a least one to decimals. A least probability is
/// computed as one minus a greatest, so its rounding error does not shrink with its size.
fn rounded(probability: f64, property: &Property) -> f64 {
    let text = if property.seeks_maximum() {
        format!("{probability:.*e}", DIGITS - 1)
    } else {
        format!("{probability:.DIGITS$}")
    };
    let rounded = text.parse().unwrap_or(probability);
    // `P>=1` asks for certainty, and the engine gives 1 only for that.
    let asks_for_certainty = !property.seeks_maximum() && property.threshold() == Some(1.0);
    if asks_for_certainty && rounded == 1.0 { probability } else { rounded }
}
