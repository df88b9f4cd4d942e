//! The keys of `[target]` for `kind = "mqtt"`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use super::address::Address;
use super::broker::{Broker, Restart};
use super::clients::Clients;
use super::codec::{ConnectOptions, Login};
use super::conformance::{Model, Policy};
use super::connector::Connector;
use super::input_keys::InputList;
use super::packet::Version;
use super::recorder::Recorder;
use super::run_names::RunNames;
use super::security::{self, SecurityKeys};
use super::target::BrokerTarget;
use super::timing::{Timing, TimingKeys};
use super::{inputs, propositions};
use crate::adapter::{Adapter, MAX_INSTANCES};
use crate::child::{PORT_PLACEHOLDER, Program};
use crate::duration::Duration;
use crate::fault_policy::FaultPolicy;
use crate::form::Form;
use crate::kinds::{Kind, template};
use crate::spec_error::SpecError;

/// Every step pings every connection, so the keep-alive time runs out only if the run was killed or paused.
pub(super) const DEFAULT_KEEP_ALIVE_SECONDS: u16 = 300;
const DEFAULT_PREFIX: &str = "probbbc";
/// Leaves a topic of the greatest length within MQTT's limit.
const MAX_PREFIX_BYTES: usize = 500;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Spec {
    url: Form,
    version: Option<VersionKey>,
    clients: Option<Vec<String>>,
    inputs: Option<InputList>,
    detailed_state: Option<bool>,
    may_refuse: Option<bool>,
    keep_alive: Option<Duration>,
    topic_prefix: Option<String>,
    client_id_prefix: Option<String>,
    username: Option<String>,
    password_env: Option<String>,
    password_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    certificate_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    settle: Option<Duration>,
    delivery_timeout: Option<Duration>,
    broker_command: Option<Vec<String>>,
    restart_command: Option<Vec<String>>,
    restart_timeout: Option<Duration>,
}

#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = r#"write "3.1.1" or "5", in quotes"#)]
pub(super) enum VersionKey {
    Text(String),
    Number(i64),
}

impl VersionKey {
    pub(super) fn parse(key: Option<&Self>) -> Result<Version, SpecError> {
        let text = key.map(|version| match version {
            Self::Text(text) => text.clone(),
            Self::Number(number) => number.to_string(),
        });
        match text.as_deref() {
            None | Some("3.1.1") => Ok(Version::V311),
            Some("5" | "5.0") => Ok(Version::V5),
            Some(other) => Err(SpecError::new(
                "version",
                format!("{other:?} is not supported; write \"3.1.1\" or \"5\""),
            )),
        }
    }
}

impl Kind for Spec {
    const NAME: &str = "mqtt";
    const ABOUT: &str = "An MQTT broker";
    const TEMPLATE: &[(&str, &str)] = template!("mqtt.toml");
    const KEYS_TO_SET: &[&str] = &["url"];

    fn prepare(&self, fault_policy: &FaultPolicy, folder: &Path) -> Result<Adapter, SpecError> {
        let addresses = self.addresses()?;
        let version = VersionKey::parse(self.version.as_ref())?;
        let mut plan = inputs::plan(self.clients.as_deref(), self.inputs.as_ref(), version)?;
        plan.detailed_state = self.detailed_state.unwrap_or(plan.detailed_state);
        let plan = Arc::new(plan);
        let propositions = Some(propositions::all(&plan)?);
        let Self { settle, delivery_timeout, restart_timeout, .. } = *self;
        let timing =
            Timing::new(&TimingKeys { settle, delivery_timeout, restart_timeout }, &plan, fault_policy)?;
        let topic_prefix = prefix("topic_prefix", self.topic_prefix.as_deref())?;
        let id_prefix = prefix("client_id_prefix", self.client_id_prefix.as_deref())?;
        let Self { username, password_env, password_file, ca_file, certificate_file, key_file, .. } = self;
        let keys =
            SecurityKeys { username, password_env, password_file, ca_file, certificate_file, key_file };
        let login = security::login(&keys, folder)?;
        let tls = security::tls(&keys, folder, addresses.iter().any(|address| address.uses_tls))?;
        let restart = self.restart(folder, login.as_ref())?;
        let options = Arc::new(ConnectOptions { login, keep_alive: self.keep_alive()? });
        let may_refuse = self.may_refuse.unwrap_or(true);

        let instances = addresses.len();
        let adapter = Adapter::extended(
            plan.inputs.iter().map(|input| input.name.clone()).collect(),
            move |instance| {
                let connector =
                    Connector::new(addresses[instance.index].clone(), tls.clone(), version, options.clone());
                let broker = Broker::new(restart.clone(), &instance, timing.restart);
                let model = Model::new(version, plan.clients.len(), Policy::new(may_refuse));
                let clients = Clients::new(
                    plan.clone(),
                    RunNames::new(&topic_prefix, &id_prefix),
                    model,
                    Recorder::new(version, instance.log.clone()),
                );
                Box::new(BrokerTarget::new(clients, connector, broker, timing, instance.log))
            },
        );
        Ok(Adapter { propositions, instances, step_latency: timing.longest_step(), ..adapter })
    }
}

impl Spec {
    fn addresses(&self) -> Result<Vec<Address>, SpecError> {
        let refuse = |message: String| SpecError::new("url", message);
        let urls = self.url.texts("url")?;
        if !(1..=MAX_INSTANCES).contains(&urls.len()) {
            return Err(refuse(format!("name from 1 to {MAX_INSTANCES} brokers")));
        }
        let passes_port = self.broker_command.iter().flatten().any(|word| word.contains(PORT_PLACEHOLDER));
        let mut addresses = Vec::new();
        for url in urls {
            let address = Address::parse(url).map_err(refuse)?;
            if address.port == 0 && !passes_port {
                return Err(refuse(format!(
                    "port 0 picks a free port, so it needs a `broker_command` that holds {PORT_PLACEHOLDER}"
                )));
            }
            // Two devices on one broker would each see the crashes that the other caused.
            if address.port != 0 && addresses.contains(&address) {
                return Err(refuse(format!(
                    "{address} is listed twice; each URL must be a broker of its own"
                )));
            }
            addresses.push(address);
        }
        Ok(addresses)
    }

    fn keep_alive(&self) -> Result<u16, SpecError> {
        let Some(Duration(given)) = self.keep_alive else { return Ok(DEFAULT_KEEP_ALIVE_SECONDS) };
        let seconds = u16::try_from(given.as_secs()).ok().filter(|_| given.subsec_nanos() == 0);
        seconds
            .ok_or_else(|| SpecError::new("keep_alive", "must be whole seconds, from \"0s\" to \"65535s\""))
    }

    fn restart(&self, folder: &Path, login: Option<&Login>) -> Result<Restart, SpecError> {
        let password = login.map_or("", |login| &login.password);
        let program = |key, command| Program::new(key, command, folder).map(|it| it.hiding(password));
        match (&self.broker_command, &self.restart_command) {
            (None, None) => Ok(Restart::ByOthers),
            (Some(command), None) => program("broker_command", command).map(Restart::AsChild),
            (None, Some(command)) => program("restart_command", command).map(Restart::ByCommand),
            (Some(_), Some(_)) => Err(SpecError::new(
                "restart_command",
                "a broker started by `broker_command` is restarted by it too; remove one of the two",
            )),
        }
    }
}

fn prefix(key: &str, given: Option<&str>) -> Result<String, SpecError> {
    let text = given.unwrap_or(DEFAULT_PREFIX).trim_end_matches('/');
    let is_forbidden = |c: char| c.is_control() || matches!(c, '+' | '#');
    if text.is_empty() || text.len() > MAX_PREFIX_BYTES || text.contains(is_forbidden) {
        let rule =
            format!("must have from 1 to {MAX_PREFIX_BYTES} bytes, without `+`, `#` or control characters");
        return Err(SpecError::new(key, rule));
    }
    Ok(text.into())
}
