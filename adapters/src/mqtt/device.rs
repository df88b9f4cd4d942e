//! The `mqtt-device` target: a [console](crate::console) whose requests and replies go through a broker.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;

use super::address::Address;
use super::broker::{Broker, Restart};
use super::connector::Connector;
use super::security::{Access, SECRET_KEYS, Text, security_keys};
use super::spec::{DEFAULT_KEEP_ALIVE_SECONDS, VersionKey};
use super::topics::Topics;
use crate::adapter::Adapter;
use crate::child::{PORT_PLACEHOLDER, Program};
use crate::console::{Site, console_spec};
use crate::fault_policy::{DEFAULT_RESET_TIMEOUT, FaultPolicy};
use crate::form::Form;
use crate::kinds::{Kind, template};
use crate::link::Settings;
use crate::spec_error::SpecError;

const MAX_FILTERS: usize = 100;

console_spec! {
    struct Spec {
        url: String,
        subscribe: Form,
        version: Option<VersionKey>,
        username: Option<String>,
        password_env: Option<String>,
        password_file: Option<PathBuf>,
        ca_file: Option<PathBuf>,
        certificate_file: Option<PathBuf>,
        key_file: Option<PathBuf>,
        alpn: Option<Form>,
        headers: Option<IndexMap<String, Text>>,
        query: Option<Text>,
        broker_command: Option<Vec<String>>,
    }
}

impl Kind for Spec {
    const NAME: &str = "mqtt-device";
    const ABOUT: &str = "A device that takes commands through an MQTT broker";
    const TEMPLATE: &[(&str, &str)] = template!("mqtt-device.toml");
    const KEYS_TO_SET: &[&str] = &["url", "subscribe", "reset", "inputs", "replies"];
    const SECRET_KEYS: &[&str] = SECRET_KEYS;

    fn prepare(&self, fault_policy: &FaultPolicy, folder: &Path) -> Result<Adapter, SpecError> {
        self.check_console_keys()?;
        let address = Address::parse(&self.url).map_err(|message| SpecError::new("url", message))?;
        let (version, filters) = (VersionKey::parse(self.version.as_ref())?, self.filters()?);
        let access = Access::new(&security_keys!(self), folder, &[&address], DEFAULT_KEEP_ALIVE_SECONDS)?;
        let program = self.broker_command.as_ref().map(|it| Program::new("broker_command", it, folder));
        let program = program.transpose()?.map(|it| it.hiding(&access.secrets()));
        if address.port == 0 && !program.as_ref().is_some_and(|it| it.holds(PORT_PLACEHOLDER)) {
            let message = format!(
                "port 0 picks a free port, so it needs a `broker_command` that holds {PORT_PLACEHOLDER}"
            );
            return Err(SpecError::new("url", message));
        }
        let limit = fault_policy.reset_timeout.map_or(DEFAULT_RESET_TIMEOUT, |time| time.0);
        let mut site = Site::new(move |instance| {
            let connector = Connector::new(address.clone(), version, access.clone());
            let broker =
                Broker::new(program.clone().map_or(Restart::ByOthers, Restart::AsChild), instance, limit);
            Box::new(Topics::new(connector, broker, filters.clone(), limit))
        });
        site.has_topics = true;
        self.console_keys().prepare(vec![site], Settings::default(), fault_policy, folder)
    }
}

impl Spec {
    fn check_console_keys(&self) -> Result<(), SpecError> {
        const WHOLE: &str = "does not apply to messages; remove it";
        let (key, message) = if !matches!(self.inputs, Form::Table(_)) {
            ("inputs", r#"write a table, with entries like on = { publish = "cmnd/power", send = "on" }"#)
        } else if self.reset.is_none() {
            ("reset", r#"`reset` is missing; write one like { publish = "cmnd/restart", send = "1" }"#)
        } else if self.binary {
            ("binary", "a payload that is not text already shows as hex, like `01 a0 ff`; remove it")
        } else if self.char_delay.is_some() {
            ("char_delay", WHOLE)
        } else if self.line_end.is_some() {
            ("line_end", WHOLE)
        } else if self.echo == Some(true) {
            ("echo", "the run never hears its own messages; remove it")
        } else {
            return Ok(());
        };
        Err(SpecError::new(key, message))
    }

    fn filters(&self) -> Result<Vec<String>, SpecError> {
        let filters = self.subscribe.texts("subscribe")?;
        if !(1..=MAX_FILTERS).contains(&filters.len()) {
            return Err(SpecError::new(
                "subscribe",
                format!(r#"name from 1 to {MAX_FILTERS} topics, like ["stat/#"]"#),
            ));
        }
        let is_valid = |it: &&String| {
            rumqttc::valid_filter(it) && it.len() <= u16::MAX.into() && !it.contains(char::is_control)
        };
        match filters.iter().find(|filter| !is_valid(filter)) {
            Some(filter) => Err(SpecError::new(
                "subscribe",
                format!(
                    "\"{filter:.80}\" is no topic filter; + and # each stand for a whole level, and # comes last"
                ),
            )),
            None => Ok(filters.to_vec()),
        }
    }
}
