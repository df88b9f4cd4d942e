//! The keys of `[target]` for `kind = "mqtt"`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use super::broker::{Broker, Keeper, PORT_PLACEHOLDER};
use super::codec::Version;
use super::dialer::{Address, Dialer};
use super::harness::Harness;
use super::inputs::{self, Entry};
use super::janitor::Names;
use super::propositions;
use super::security::{self, Login};
use super::timing::Timing;
use crate::Duration;
use crate::blueprint::{Adapter, MAX_INSTANCES, SpecError, Supervision};
use crate::child::Program;
use crate::form::Form;

const DEFAULT_PREFIX: &str = "probbbc";
/// Leaves a topic of the greatest length within MQTT's limit.
const MAX_PREFIX_BYTES: usize = 500;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Spec {
    url: Form,
    version: Option<VersionKey>,
    clients: Option<Vec<String>>,
    inputs: Option<Vec<Entry>>,
    topic_prefix: Option<String>,
    client_id_prefix: Option<String>,
    pub(super) username: Option<String>,
    pub(super) password_env: Option<String>,
    pub(super) password_file: Option<PathBuf>,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) certificate_file: Option<PathBuf>,
    pub(super) key_file: Option<PathBuf>,
    pub(super) settle: Option<Duration>,
    pub(super) delivery_timeout: Option<Duration>,
    broker_command: Option<Vec<String>>,
    restart_command: Option<Vec<String>>,
    pub(super) restart_timeout: Option<Duration>,
}

#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = r#"write "3.1.1" or "5", in quotes"#)]
enum VersionKey {
    Text(String),
    Number(i64),
}

impl Spec {
    pub(crate) fn prepare(&self, supervision: &Supervision, folder: &Path) -> Result<Adapter, SpecError> {
        let addresses = self.addresses()?;
        let version = self.version()?;
        let plan = Arc::new(inputs::plan(self.clients.as_deref(), self.inputs.as_deref(), version)?);
        let propositions = Some(propositions::all(&plan)?);
        let timing = Timing::new(self, supervision)?;
        let topic_prefix = prefix("topic_prefix", self.topic_prefix.as_deref())?;
        let id_prefix = prefix("client_id_prefix", self.client_id_prefix.as_deref())?;
        let login = security::login(self, folder)?;
        let tls = security::tls(self, folder, addresses.iter().any(|address| address.uses_tls))?;
        let keeper = self.keeper(folder, login.as_ref())?;

        let instances = addresses.len();
        let adapter =
            Adapter::new(plan.inputs.iter().map(|input| input.name.clone()).collect(), move |instance| {
                let dialer =
                    Dialer::new(addresses[instance.index].clone(), tls.clone(), version, login.clone());
                let broker = Broker::new(keeper.clone(), &instance, timing.restart);
                Box::new(Harness::new(
                    plan.clone(),
                    Names::new(&topic_prefix, &id_prefix),
                    dialer,
                    broker,
                    timing,
                    instance.log,
                ))
            });
        Ok(Adapter { propositions, instances, step_latency: timing.longest_step(), ..adapter })
    }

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

    fn version(&self) -> Result<Version, SpecError> {
        let text = self.version.as_ref().map(|version| match version {
            VersionKey::Text(text) => text.clone(),
            VersionKey::Number(number) => number.to_string(),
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

    fn keeper(&self, folder: &Path, login: Option<&Login>) -> Result<Keeper, SpecError> {
        let password = login.map_or("", |login| &login.password);
        let program = |key, command| Program::new(key, command, folder).map(|it| it.hiding(password));
        match (&self.broker_command, &self.restart_command) {
            (None, None) => Ok(Keeper::Others),
            (Some(command), None) => program("broker_command", command).map(Keeper::Owned),
            (None, Some(command)) => program("restart_command", command).map(Keeper::Restarted),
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
