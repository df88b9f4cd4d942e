//! The keys `clients` and `inputs`, and how they become a [`Plan`].

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use probbbc_engine::nearest;
use serde::Deserialize;

use super::codec::Version;
use super::plan::{Action, Input, MAX_PAYLOAD_BYTES, Message, Plan, Raw};
use crate::blueprint::SpecError;
use crate::form::{Form, parse_hex};

/// A model's states multiply with each client, so that far fewer are of use.
const MAX_CLIENTS: usize = 32;
/// MQTT's limit for a string, less room for the run's prefix.
const MAX_TOPIC_BYTES: usize = 65_000;
const MAX_WILL_BYTES: usize = 65_535;
const STANDARD_INPUTS: [&str; 9] = [
    "connect",
    "connect_will",
    "subscribe",
    "unsubscribe",
    "publish",
    "publish_retained",
    "clear_retained",
    "disconnect",
    "drop",
];

/// Shared by all payloads given by size. The system maps its pages only once they are read.
static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; MAX_PAYLOAD_BYTES].into());

/// An item of `inputs`: the name of a standard input, or a table.
pub(super) type Entry = Form<Keys>;

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Keys {
    name: String,
    client: String,
    action: String,
    persistent: Option<bool>,
    will: Option<MessageKeys>,
    id_of: Option<String>,
    topic: Option<String>,
    payload: Option<String>,
    payload_size: Option<i64>,
    qos: Option<i64>,
    retain: Option<bool>,
    label: Option<String>,
    hex: Option<String>,
    may_close: Option<bool>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct MessageKeys {
    topic: Option<String>,
    payload: Option<String>,
    payload_size: Option<i64>,
    qos: Option<i64>,
    retain: Option<bool>,
    label: Option<String>,
}

pub(super) fn plan(
    clients: Option<&[String]>,
    entries: Option<&[Entry]>,
    version: Version,
) -> Result<Plan, SpecError> {
    let clients = clients.map_or_else(|| vec!["c1".into(), "c2".into()], <[String]>::to_vec);
    if !(1..=MAX_CLIENTS).contains(&clients.len()) {
        return Err(SpecError::new("clients", format!("name from 1 to {MAX_CLIENTS} clients")));
    }
    clients.iter().try_for_each(|name| check_word("clients", name))?;
    let standard: Vec<Keys> =
        clients.iter().flat_map(|client| STANDARD_INPUTS.map(|what| Keys::standard(client, what))).collect();
    let input = |entry: &Entry| match entry {
        Form::List(_) => Err(SpecError::new(
            "",
            "write a name like \"c1_connect\", or a table with `name`, `client` and `action`",
        )),
        Form::Table(keys) => keys.input(&clients, version),
        Form::Text(name) => {
            let names = standard.iter().map(|keys| keys.name.as_str());
            standard[find("", "standard input", name, names)?].input(&clients, version)
        }
    };
    let inputs = match entries {
        None => standard.iter().map(|keys| keys.input(&clients, version)).collect::<Result<_, _>>()?,
        Some(entries) => (entries.iter().enumerate())
            .map(|(index, entry)| input(entry).map_err(|error| below(&format!("inputs[{index}]"), error)))
            .collect::<Result<_, _>>()?,
    };
    Ok(Plan { clients, inputs })
}

impl Keys {
    fn standard(client: &str, what: &str) -> Self {
        let plain = Self {
            name: format!("{client}_{what}"),
            client: client.into(),
            action: what.into(),
            ..Self::default()
        };
        match what {
            "connect_will" => Self { action: "connect".into(), will: Some(MessageKeys::default()), ..plain },
            "publish_retained" => Self { action: "publish".into(), retain: Some(true), ..plain },
            _ => plain,
        }
    }

    fn input(&self, clients: &[String], version: Version) -> Result<Input, SpecError> {
        let client_named = |key, name| find(key, "client", name, clients.iter().map(String::as_str));
        let client = client_named("client", &self.client)?;
        self.check_keys_fit_action()?;
        let action = match self.action.as_str() {
            "connect" => Action::Connect {
                session: self.id_of.as_ref().map_or(Ok(client), |name| client_named("id_of", name))?,
                persistent: self.persistent.unwrap_or(false),
                will: (self.will.as_ref().map(|will| will.message(&self.name, true)).transpose())
                    .map_err(|error| below("will", error))?,
            },
            "subscribe" => Action::Subscribe { filter: self.filter()?, qos: qos(self.qos)? },
            "unsubscribe" => Action::Unsubscribe { filter: self.filter()? },
            "publish" => Action::Publish(self.message_keys().message(&self.name, false)?),
            "clear_retained" => {
                let keys = MessageKeys { payload_size: Some(0), retain: Some(true), ..self.message_keys() };
                Action::Publish(keys.message(&self.name, false)?)
            }
            "disconnect" => Action::Disconnect,
            "drop" => Action::Drop,
            _ => Action::Raw(Raw::new(self.bytes()?, version)),
        };
        let may_close = self.may_close.unwrap_or(matches!(action, Action::Raw(_)));
        Ok(Input { name: self.name.clone(), client, action, may_close })
    }

    fn check_keys_fit_action(&self) -> Result<(), SpecError> {
        const ACTIONS: [(&str, &[&str]); 8] = [
            ("connect", &["persistent", "will", "id_of", "may_close"]),
            ("subscribe", &["topic", "qos", "may_close"]),
            ("unsubscribe", &["topic", "may_close"]),
            ("publish", &["topic", "payload", "payload_size", "qos", "retain", "label", "may_close"]),
            ("clear_retained", &["topic", "qos", "may_close"]),
            ("disconnect", &[]),
            ("drop", &[]),
            ("raw", &["hex", "may_close"]),
        ];
        let (action, allowed) =
            ACTIONS[find("action", "action", &self.action, ACTIONS.iter().map(|it| it.0))?];
        let given = [
            ("persistent", self.persistent.is_some()),
            ("will", self.will.is_some()),
            ("id_of", self.id_of.is_some()),
            ("topic", self.topic.is_some()),
            ("payload", self.payload.is_some()),
            ("payload_size", self.payload_size.is_some()),
            ("qos", self.qos.is_some()),
            ("retain", self.retain.is_some()),
            ("label", self.label.is_some()),
            ("hex", self.hex.is_some()),
            ("may_close", self.may_close.is_some()),
        ];
        match given.iter().find(|(key, is_given)| *is_given && !allowed.contains(key)) {
            Some((key, _)) => {
                Err(SpecError::new(*key, format!("the action {action:?} takes no `{key}`; remove it")))
            }
            None => Ok(()),
        }
    }

    fn message_keys(&self) -> MessageKeys {
        let Self { topic, payload, payload_size, qos, retain, label, .. } = self.clone();
        MessageKeys { topic, payload, payload_size, qos, retain, label }
    }

    fn filter(&self) -> Result<String, SpecError> {
        let filter = topic(self.topic.as_deref().unwrap_or("#"))?;
        if !rumqttc::valid_filter(&filter) {
            let rule = "`+` and `#` must each be a whole level, and `#` the last, as in \"a/+/b/#\"";
            return Err(SpecError::new("topic", format!("{filter:?} is no topic filter: {rule}")));
        }
        Ok(filter)
    }

    fn bytes(&self) -> Result<Vec<u8>, SpecError> {
        let missing =
            || SpecError::new("hex", "the action \"raw\" needs bytes to send, like hex = \"c0 00\"");
        parse_hex("hex", self.hex.as_deref().ok_or_else(missing)?)
    }
}

impl MessageKeys {
    fn message(&self, input: &str, is_will: bool) -> Result<Arc<Message>, SpecError> {
        let topic = topic(self.topic.as_deref().unwrap_or(if is_will { "will" } else { "data" }))?;
        if !rumqttc::valid_topic(&topic) {
            let remedy = "only a subscription may have one; to send it all the same, use the action \"raw\"";
            return Err(SpecError::new("topic", format!("{topic:?} holds a wildcard, and {remedy}")));
        }
        let limit = if is_will { MAX_WILL_BYTES } else { MAX_PAYLOAD_BYTES };
        let out_of_range =
            |key| SpecError::new(key, format!("this payload must have from 0 to {limit} bytes"));
        let payload = match (&self.payload, self.payload_size) {
            (Some(_), Some(_)) => {
                return Err(SpecError::new("payload_size", "give `payload` or `payload_size`, not both"));
            }
            (None, Some(size)) if (0..=limit as i64).contains(&size) => ZEROS.slice(..size as usize),
            (None, Some(_)) => return Err(out_of_range("payload_size")),
            (text, None) => Bytes::copy_from_slice(text.as_deref().unwrap_or(input).as_bytes()),
        };
        if payload.len() > limit {
            return Err(out_of_range("payload"));
        }
        self.label.iter().try_for_each(|label| check_word("label", label))?;
        let (retain, label) = (self.retain.unwrap_or(false), self.label.clone());
        Ok(Arc::new(Message { topic, payload, qos: qos(self.qos)?, retain, is_will, label }))
    }
}

fn topic(text: &str) -> Result<String, SpecError> {
    if text.is_empty() || text.len() > MAX_TOPIC_BYTES || text.contains(char::is_control) {
        let rule = format!("a topic must have from 1 to {MAX_TOPIC_BYTES} bytes, and no control characters");
        return Err(SpecError::new("topic", rule));
    }
    Ok(text.into())
}

fn qos(level: Option<i64>) -> Result<u8, SpecError> {
    match level.unwrap_or(0) {
        level @ 0..=2 => Ok(level as u8),
        level => Err(SpecError::new("qos", format!("there is no QoS {level}; write 0, 1 or 2"))),
    }
}

/// Names of clients and labels become parts of propositions.
fn check_word(key: &str, name: &str) -> Result<(), SpecError> {
    if name.starts_with(char::is_alphabetic) && name.chars().all(|c| c.is_alphanumeric() || c == '_') {
        return Ok(());
    }
    Err(SpecError::new(
        key,
        format!("{name:?} must begin with a letter, and hold only letters, digits and `_`"),
    ))
}

fn find<'a>(
    key: &str,
    what: &str,
    name: &str,
    known: impl Iterator<Item = &'a str> + Clone,
) -> Result<usize, SpecError> {
    known.clone().position(|candidate| candidate == name).ok_or_else(|| {
        let nearest = nearest(name, known).unwrap_or_default();
        SpecError::new(key, format!("there is no {what} {name:?}; the nearest is {nearest:?}"))
    })
}

fn below(table: &str, error: SpecError) -> SpecError {
    SpecError::new(format!("{table}.{}", error.key).trim_end_matches('.'), error.message)
}
