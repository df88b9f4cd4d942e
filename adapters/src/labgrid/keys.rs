//! The keys of `[target.labgrid]`, and their checks.

use std::collections::BTreeMap;
use std::time::Duration;
use std::{env, fmt};

use serde::Deserialize;
use url::Url;

use crate::adapter::MAX_INSTANCES;
use crate::duration;
use crate::form::Form;
use crate::spec_error::SpecError;

/// labgrid's own default.
const DEFAULT_PORT: u16 = 20408;
/// Long enough for another job on the board to end, short enough that a forgotten lock does not hang a CI job.
const DEFAULT_WAIT: Duration = Duration::from_secs(30 * 60);

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table like { coordinator = "HOST:PORT", place = "NAME" }"#)]
pub(crate) struct Keys {
    coordinator: Option<String>,
    place: Option<Form>,
    tags: Option<BTreeMap<String, String>>,
    instances: Option<usize>,
    console: Option<String>,
    power: Option<Power>,
    wait: Option<duration::Duration>,
}

#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "write false, true, or the name of a power switch in quotes")]
enum Power {
    IsUsed(bool),
    Switch(String),
}

/// What one board of a run asks of the farm.
#[derive(Clone)]
pub(crate) struct Request {
    /// `HOST:PORT`.
    pub(super) coordinator: String,
    pub(super) selector: Selector,
    /// The name of the console, for a place that has several.
    pub(super) console: Option<String>,
    /// The longest wait for a place.
    pub(super) wait: Duration,
    /// Whether the place's power may be switched.
    pub(crate) uses_power: bool,
    /// The name of the power switch, for a place that has several.
    pub(super) switch: Option<String>,
}

/// Which places would do.
#[derive(Clone, PartialEq)]
pub(super) enum Selector {
    /// The place with this name or alias.
    Name(String),
    /// Any place with these tags. `earlier` boards of the same run ask for such a place too.
    Tags { tags: BTreeMap<String, String>, earlier: usize },
}

impl Keys {
    /// One request for each board of the run.
    pub(crate) fn requests(&self) -> Result<Vec<Request>, SpecError> {
        let selectors = self.selectors()?;
        let coordinator = self.coordinator()?;
        let request = |selector| Request {
            coordinator: coordinator.clone(),
            selector,
            console: self.console.clone(),
            wait: self.wait.map_or(DEFAULT_WAIT, |wait| wait.0),
            uses_power: !matches!(self.power, Some(Power::IsUsed(false))),
            switch: if let Some(Power::Switch(name)) = &self.power { Some(name.clone()) } else { None },
        };
        Ok(selectors.into_iter().map(request).collect())
    }

    fn coordinator(&self) -> Result<String, SpecError> {
        let from_environment = || env::var("LG_COORDINATOR").ok().filter(|text| !text.is_empty());
        let Some(text) = self.coordinator.clone().or_else(from_environment) else {
            let message = r#"`coordinator` is missing; add it as "HOST:PORT", or set LG_COORDINATOR"#;
            return Err(SpecError::new("labgrid", message));
        };
        let url = Url::parse(&format!("grpc://{}", text.trim())).ok();
        let bare =
            url.filter(|url| url.path().is_empty() && url.query().is_none() && url.username().is_empty());
        let address =
            bare.and_then(|url| Some(format!("{}:{}", url.host_str()?, url.port().unwrap_or(DEFAULT_PORT))));
        address.ok_or_else(|| {
            let key = if self.coordinator.is_some() { "labgrid.coordinator" } else { "labgrid" };
            SpecError::new(
                key,
                format!(r#"{text:?} is no address of a coordinator; write "HOST" or "HOST:PORT""#),
            )
        })
    }

    fn selectors(&self) -> Result<Vec<Selector>, SpecError> {
        match (&self.place, &self.tags) {
            (Some(_), None) if self.instances.is_some() => Err(SpecError::new(
                "labgrid.instances",
                "belongs to `tags`; for several named places, make `place` a list",
            )),
            (Some(place), None) => by_name(place.texts("labgrid.place")?),
            (None, Some(tags)) => by_tags(tags, self.instances.unwrap_or(1)),
            _ => Err(SpecError::new(
                "labgrid",
                r#"write either place = "NAME" or tags = { board = "NAME" }; `labgrid-client -v places` lists both"#,
            )),
        }
    }
}

fn by_name(names: &[String]) -> Result<Vec<Selector>, SpecError> {
    let refuse = |message: String| Err(SpecError::new("labgrid.place", message));
    if !(1..=MAX_INSTANCES).contains(&names.len()) || names.iter().any(|name| name.trim().is_empty()) {
        return refuse(format!("must name from 1 to {MAX_INSTANCES} places"));
    }
    match names.iter().enumerate().find(|(index, name)| names[..*index].contains(name)) {
        Some((_, name)) => refuse(format!("{name:?} is listed twice; remove one")),
        None => Ok(names.iter().cloned().map(Selector::Name).collect()),
    }
}

fn by_tags(tags: &BTreeMap<String, String>, instances: usize) -> Result<Vec<Selector>, SpecError> {
    if tags.is_empty() {
        let message = r#"any board of the farm would fit; give a tag, like { board = "nucleo" }"#;
        return Err(SpecError::new("labgrid.tags", message));
    }
    if !(1..=MAX_INSTANCES).contains(&instances) {
        return Err(SpecError::new("labgrid.instances", format!("must be from 1 to {MAX_INSTANCES}")));
    }
    Ok((0..instances).map(|earlier| Selector::Tags { tags: tags.clone(), earlier }).collect())
}

impl fmt::Display for Selector {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => write!(formatter, "the labgrid place {name}"),
            Self::Tags { tags, .. } => {
                formatter.write_str("a labgrid place with")?;
                tags.iter().try_for_each(|(key, value)| write!(formatter, " {key}={value}"))
            }
        }
    }
}
