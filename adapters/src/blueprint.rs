//! A checked description of a target, from which its devices are built.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::{fmt, time};

use probbbc_engine::Model;
use serde::{Deserialize, Deserializer, de};

use crate::device::{Device, Rules};
use crate::log::Log;
use crate::robot::RobotMap;
use crate::target::Target;

const MAX_INPUTS: usize = 1_000;
pub(crate) const MAX_INSTANCES: usize = 256;
/// Far above real use, and far below where adding it to the present time overflows.
const LONGEST_DURATION: time::Duration = time::Duration::from_secs(366 * 24 * 3600);

/// A mistake under `[target]`.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct SpecError {
    /// The key at fault, as a dotted path below the target's table.
    pub key: String,
    /// The cause and the remedy.
    pub message: String,
}

impl SpecError {
    pub(crate) fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), message: message.into() }
    }
}

/// A length of time as a spec writes it: `"500ms"`, `"1.5 s"`, `"1h 30m"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Duration(pub time::Duration);

impl<'de> Deserialize<'de> for Duration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const REMEDY: &str = "write a number and a unit in quotes, like \"500ms\", \"5s\" or \"30m\"";
        let text = String::deserialize(deserializer)
            .map_err(|_| de::Error::custom(format!("not a duration; {REMEDY}")))?;
        match humantime::parse_duration(text.trim()) {
            Ok(duration) if duration <= LONGEST_DURATION => Ok(Self(duration)),
            Ok(_) => Err(de::Error::custom(format!("{text:?} is longer than the limit of a year"))),
            Err(_) => Err(de::Error::custom(format!("{text:?} is not a duration; {REMEDY}"))),
        }
    }
}

/// The keys of `[target]` that every kind shares.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Supervision {
    pub(crate) propositions: Option<Vec<String>>,
    pub(crate) step_timeout: Option<Duration>,
    pub(crate) reset_timeout: Option<Duration>,
    pub(crate) retries: Option<u32>,
    pub(crate) on_timeout: Option<String>,
}

impl Supervision {
    /// The names of these keys.
    pub const KEYS: &[&str] = &["propositions", "step_timeout", "reset_timeout", "retries", "on_timeout"];
}

/// What tells one copy of a target from the others.
pub(crate) struct Instance {
    pub(crate) index: usize,
    /// For simulated targets. It follows from the run's seed, so it is no source of unique names.
    pub(crate) seed: u64,
    pub(crate) log: Log,
}

type Build = dyn Fn(Instance) -> Box<dyn Target> + Send + Sync;

/// What an adapter makes of its own keys.
pub(crate) struct Adapter {
    pub(crate) inputs: Vec<String>,
    /// All that the target can ever show, where the adapter knows.
    pub(crate) propositions: Option<BTreeSet<String>>,
    /// Propositions that the adapter's own keys name, and so are allowed beside the declared ones.
    pub(crate) named_propositions: Vec<String>,
    /// The proposition that makes an observation of the peer going away in a step.
    pub(crate) on_gone: Option<String>,
    pub(crate) instances: usize,
    /// What a step takes by design; the default timeouts come on top of it.
    pub(crate) step_latency: time::Duration,
    pub(crate) model: Option<Arc<Model>>,
    pub(crate) robot_map: Option<RobotMap>,
    pub(crate) build: Box<Build>,
}

impl Adapter {
    pub(crate) fn new(
        inputs: Vec<String>,
        build: impl Fn(Instance) -> Box<dyn Target> + Send + Sync + 'static,
    ) -> Self {
        Self {
            inputs,
            propositions: None,
            named_propositions: Vec::new(),
            on_gone: None,
            instances: 1,
            step_latency: time::Duration::ZERO,
            model: None,
            robot_map: None,
            build: Box::new(build),
        }
    }
}

/// Checks that `name`, the value of `key`, can be a proposition.
pub(crate) fn check_proposition(key: &str, name: &str) -> Result<(), SpecError> {
    if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c.is_control()) {
        return Err(SpecError::new(
            key,
            format!("{name:?} cannot be a proposition: it must be one word; join the words with `_`"),
        ));
    }
    Ok(())
}

fn check_inputs(inputs: &[String]) -> Result<(), SpecError> {
    let refuse = |message: String| Err(SpecError::new("inputs", message));
    if inputs.is_empty() {
        return refuse("the target has no inputs; name at least one".into());
    }
    if inputs.len() > MAX_INPUTS {
        return refuse(format!("{} inputs are more than the limit of {MAX_INPUTS}", inputs.len()));
    }
    let mut seen = BTreeSet::new();
    for input in inputs {
        if input.trim().is_empty() || input.contains(char::is_control) {
            return refuse(format!("{input:?} cannot name an input: write visible text on one line"));
        }
        if !seen.insert(input) {
            return refuse(format!("the input {input:?} is listed twice; remove one"));
        }
    }
    Ok(())
}

/// A checked target. Nothing is opened or started until a [`Device`] is first reset.
#[derive(Clone)]
pub struct Blueprint {
    adapter: Arc<Adapter>,
    rules: Arc<Rules>,
    propositions: Option<BTreeSet<String>>,
}

impl Blueprint {
    pub(crate) fn new(adapter: Adapter, supervision: &Supervision) -> Result<Self, SpecError> {
        check_inputs(&adapter.inputs)?;
        if !(1..=MAX_INSTANCES).contains(&adapter.instances) {
            return Err(SpecError::new("instances", format!("must be from 1 to {MAX_INSTANCES}")));
        }
        let rules = Rules::new(&adapter, supervision)?;
        let propositions =
            rules.declared.clone().or_else(|| adapter.propositions.clone()).map(|mut known| {
                known.extend(supervision.on_timeout.iter().chain(&adapter.on_gone).cloned());
                known
            });
        Ok(Self { adapter: Arc::new(adapter), rules: Arc::new(rules), propositions })
    }

    /// The names of the inputs. A step takes an index into this list.
    pub fn inputs(&self) -> &[String] {
        &self.adapter.inputs
    }

    /// Every proposition that the target can show, where that is known beforehand.
    pub fn propositions(&self) -> Option<&BTreeSet<String>> {
        self.propositions.as_ref()
    }

    /// The true model of a simulated target.
    pub fn model(&self) -> Option<&Model> {
        self.adapter.model.as_deref()
    }

    /// The map of a `robot` target.
    pub fn robot_map(&self) -> Option<&RobotMap> {
        self.adapter.robot_map.as_ref()
    }

    /// One device for each instance of the target. Simulated ones draw from `seed`.
    pub fn devices(&self, seed: u64, log: &Log) -> Vec<Device> {
        (0..self.adapter.instances)
            .map(|index| {
                let log = if self.adapter.instances > 1 { log.for_instance(index) } else { log.clone() };
                let seed = seed.wrapping_add((index as u64) << 32);
                let target = (self.adapter.build)(Instance { index, seed, log: log.clone() });
                Device::new(target, self.rules.clone(), log)
            })
            .collect()
    }
}

impl fmt::Debug for Blueprint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Blueprint").field("inputs", &self.inputs()).finish_non_exhaustive()
    }
}
