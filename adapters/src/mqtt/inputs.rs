//! The keys `clients` and `inputs`, and how they become a [`Plan`].

use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use probbbc_engine::nearest;

use super::codec::MAX_PAYLOAD_BYTES;
use super::input_keys::{ACTIONS, InputList, Keys, WillKeys, needs_version_5};
use super::input_sets;
use super::packet::{
    AckType, Connect, NEVER_EXPIRES, Publish, SHARE_PREFIX, Subscription, TopicFilter, Version,
};
use super::plan::{Action, Input, Message, Part, Plan};
use super::reason_code::ReasonCode;
use super::timing::LONGEST_WAIT;
use crate::duration::Duration;
use crate::form::{Form, parse_hex};
use crate::spec_error::SpecError;

/// A model's states multiply with each client, so a useful spec has far fewer clients than this.
const MAX_CLIENTS: usize = 32;
/// MQTT's limit for a string, less room for the run's prefix.
const MAX_TOPIC_BYTES: usize = 65_000;
const MAX_WILL_BYTES: usize = 65_535;
/// The most packets of a burst, or steps of a sequence. All of them share one step's time.
const MAX_ITEMS: usize = 100;
/// This is longer than any trace, yet lets the sessions of a killed run expire.
const SESSION_EXPIRY_SECONDS: u32 = 3600;
const FULL: &str = "full";
const WITHHOLDABLE: [(&str, AckType); 3] =
    [("puback", AckType::PubAck), ("pubrec", AckType::PubRec), ("pubcomp", AckType::PubComp)];

/// Shared by all payloads given by size. The system maps its pages only once they are read.
static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; MAX_PAYLOAD_BYTES].into());

pub(super) fn plan(
    clients: Option<&[String]>,
    list: Option<&InputList>,
    version: Version,
) -> Result<Plan, SpecError> {
    let clients = clients.map_or_else(|| vec!["c1".into(), "c2".into()], <[String]>::to_vec);
    if !(1..=MAX_CLIENTS).contains(&clients.len()) {
        return Err(SpecError::new("clients", format!("name from 1 to {MAX_CLIENTS} clients")));
    }
    clients.iter().try_for_each(|name| check_word("clients", name))?;
    let (reader, full) = (Reader { clients: &clients, version }, input_sets::full(&clients, version));
    let read = |keys: &[Keys]| keys.iter().map(|keys| reader.input(keys)).collect::<Result<Vec<_>, _>>();
    let entry = |entry: &Form<Keys>| match entry {
        Form::List(_) => Err(SpecError::new(
            "",
            "write a name like \"c1_connect\", or a table with `name`, `client` and `action`",
        )),
        Form::Table(keys) => read(std::slice::from_ref(keys)),
        Form::Text(name) if name == FULL => read(&full),
        Form::Text(name) => {
            let index =
                find("", "standard input", name, full.iter().filter_map(|keys| keys.name.as_deref()))?;
            read(&full[index..=index])
        }
    };
    let (inputs, detailed_state) = match list {
        None => (read(&input_sets::standard(&clients))?, false),
        Some(InputList::Set(name)) if name == FULL => (read(&full)?, true),
        Some(InputList::Set(name)) => {
            let message =
                format!("there is no set {name:?}; write \"full\", or a list like [\"c1_connect\"]");
            return Err(SpecError::new("inputs", message));
        }
        Some(InputList::Entries(entries)) => {
            let has_full = entries.iter().any(|entry| matches!(entry, Form::Text(name) if name == FULL));
            (each("inputs", entries, |_, it| entry(it))?.into_iter().flatten().collect(), has_full)
        }
    };
    Ok(Plan { clients, inputs, detailed_state })
}

struct Reader<'a> {
    clients: &'a [String],
    version: Version,
}

impl Reader<'_> {
    fn input(&self, keys: &Keys) -> Result<Input, SpecError> {
        let name =
            keys.name.clone().ok_or_else(|| SpecError::new("", "the key `name` is missing; add it"))?;
        let parts = if self.checked_action(keys)? == "sequence" {
            items("steps", keys.steps.as_deref(), |index, step| {
                self.part(step, keys.client.as_ref(), &format!("{name}.{}", index + 1))
            })?
        } else {
            vec![self.part(keys, None, &name)?]
        };
        Ok(Input { name, parts })
    }

    /// Reads what one client does in one write. `name` is the default payload of its messages.
    fn part(&self, keys: &Keys, outer_client: Option<&String>, name: &str) -> Result<Part, SpecError> {
        let client = match (keys.client.as_ref().or(outer_client), self.checked_action(keys)?) {
            (Some(client), _) => self.client("client", client)?,
            (None, "wait") => 0,
            (None, _) => {
                return Err(SpecError::new("", "the key `client` is missing; add it, to say who acts"));
            }
        };
        let actions = if keys.action == "burst" {
            let packets = keys.packets.as_deref();
            items("packets", packets, |index, packet| {
                let is_last = packets.is_some_and(|all| index + 1 == all.len());
                check_fits_burst(packet, self.checked_action(packet)?, is_last)?;
                self.action(packet, client, &format!("{name}.{}", index + 1))
            })?
        } else {
            vec![self.action(keys, client, name)?]
        };
        let may_close =
            keys.may_close.unwrap_or(actions.iter().any(|action| matches!(action, Action::Raw(_))));
        Ok(Part { client, actions, may_close })
    }

    fn client(&self, key: &str, name: &str) -> Result<usize, SpecError> {
        find(key, "client", name, self.clients.iter().map(String::as_str))
    }

    fn checked_action(&self, keys: &Keys) -> Result<&'static str, SpecError> {
        let (action, allowed) =
            ACTIONS[find("action", "action", &keys.action, ACTIONS.iter().map(|it| it.0))?];
        keys.check(allowed, self.version)?;
        Ok(action)
    }

    fn action(&self, keys: &Keys, client: usize, name: &str) -> Result<Action, SpecError> {
        Ok(match keys.action.as_str() {
            "connect" => self.connect(keys, client, name)?,
            "subscribe" => Action::Subscribe(self.subscription(keys)?),
            "unsubscribe" => Action::Unsubscribe(self.filter(keys)?),
            "publish" => {
                if keys.release.is_some() && keys.qos != Some(2) {
                    return Err(SpecError::new("release", "only a QoS 2 message has a PUBREL; add qos = 2"));
                }
                Action::Publish {
                    message: message(keys, name, false)?,
                    releases: keys.release.unwrap_or(true),
                }
            }
            "clear_retained" => {
                let keys = Keys { payload_size: Some(0), retain: Some(true), ..keys.clone() };
                Action::Publish { message: message(&keys, name, false)?, releases: true }
            }
            "resend" => Action::Resend,
            "release" => Action::Release,
            "withhold" => Action::Withhold(acks(keys.acks.as_deref())?),
            "acknowledge" => Action::Acknowledge,
            "disconnect" => Action::Disconnect {
                code: ReasonCode(number("reason", keys.reason, 0..=0xff)?.unwrap_or(0)),
                session_expiry: seconds("session_expiry", keys.session_expiry)?,
            },
            "drop" => Action::Drop,
            "raw" => {
                let missing =
                    || SpecError::new("hex", "the action \"raw\" needs bytes to send, like hex = \"c0 00\"");
                let bytes = parse_hex("hex", keys.hex.as_deref().ok_or_else(missing)?)?;
                Action::Raw(Arc::new(self.version.raw(bytes)))
            }
            "wait" => match keys.time {
                Some(Duration(time)) if time <= LONGEST_WAIT => Action::Wait(time),
                _ => {
                    return Err(SpecError::new(
                        "time",
                        "say how long to wait, like time = \"5s\"; at most a minute",
                    ));
                }
            },
            _ => {
                return Err(SpecError::new(
                    "action",
                    "a sequence cannot hold another; list its steps in this one",
                ));
            }
        })
    }

    fn connect(&self, keys: &Keys, client: usize, name: &str) -> Result<Action, SpecError> {
        let persistent = keys.persistent.unwrap_or(false);
        let lasting = if self.version == Version::V5 { SESSION_EXPIRY_SECONDS } else { NEVER_EXPIRES };
        let mut packet = Connect {
            clean_start: !persistent,
            session_expiry: seconds("session_expiry", keys.session_expiry)?.unwrap_or(if persistent {
                lasting
            } else {
                0
            }),
            receive_maximum: number("receive_maximum", keys.receive_maximum, 1..=u16::MAX)?,
            ..Connect::default()
        };
        let will =
            keys.will.clone().map(|WillKeys { topic, payload, payload_size, qos, retain, label, delay }| {
                if delay.is_some() && self.version != Version::V5 {
                    return Err(needs_version_5("delay", "will delay"));
                }
                packet.will_delay = seconds("delay", delay)?.unwrap_or(0);
                message(
                    &Keys { topic, payload, payload_size, qos, retain, label, ..Keys::default() },
                    name,
                    true,
                )
            });
        let will = will.transpose().map_err(|error| below("will", error))?;
        let session = keys.id_of.as_ref().map_or(Ok(client), |name| self.client("id_of", name))?;
        Ok(Action::Connect { session, packet, will })
    }

    fn subscription(&self, keys: &Keys) -> Result<Subscription, SpecError> {
        let (filter, no_local) = (self.filter(keys)?, keys.no_local.unwrap_or(false));
        if no_local && filter.share.is_some() {
            return Err(SpecError::new("no_local", "a shared subscription cannot have No Local; remove it"));
        }
        Ok(Subscription {
            filter,
            qos: qos(keys.qos)?,
            no_local,
            retain_as_published: keys.retain_as_published.unwrap_or(false),
            retain_handling: number("retain_handling", keys.retain_handling, 0..=2)?.unwrap_or(0),
        })
    }

    fn filter(&self, keys: &Keys) -> Result<TopicFilter, SpecError> {
        let text = topic(keys.topic.as_deref().unwrap_or("#"))?;
        let (share, levels) = match text.strip_prefix(SHARE_PREFIX).map(|rest| rest.split_once('/')) {
            None => (None, text.as_str()),
            Some(_) if self.version != Version::V5 => {
                return Err(needs_version_5("topic", "shared subscriptions"));
            }
            Some(Some((share, levels))) if !share.is_empty() && !share.contains(['+', '#']) => {
                (Some(share), levels)
            }
            Some(_) => {
                let message = format!("{text:?} is no shared subscription; write \"$share/GROUP/FILTER\"");
                return Err(SpecError::new("topic", message));
            }
        };
        if !rumqttc::valid_filter(levels) {
            let rule = "`+` and `#` must each be a whole level, and `#` the last, as in \"a/+/b/#\"";
            return Err(SpecError::new("topic", format!("{text:?} is no topic filter: {rule}")));
        }
        Ok(TopicFilter { share: share.map(String::from), levels: levels.into() })
    }
}

fn check_fits_burst(keys: &Keys, action: &str, is_last: bool) -> Result<(), SpecError> {
    let (key, message) = match action {
        "connect" | "wait" | "burst" | "sequence" => {
            ("action", format!("{action:?} cannot be part of a burst; use the action \"sequence\""))
        }
        "disconnect" | "drop" if !is_last => {
            ("action", format!("{action:?} ends the connection; put it last"))
        }
        _ if keys.client.is_some() => {
            ("client", "a burst is one write of one client; name it on the burst".into())
        }
        _ if keys.may_close.is_some() => {
            ("may_close", "it covers the whole write; move it to the burst".into())
        }
        _ => return Ok(()),
    };
    Err(SpecError::new(key, message))
}

fn message(keys: &Keys, default_payload: &str, is_will: bool) -> Result<Message, SpecError> {
    let topic = topic(keys.topic.as_deref().unwrap_or(if is_will { "will" } else { "data" }))?;
    if !rumqttc::valid_topic(&topic) {
        let remedy = "only a subscription may have one; to send it all the same, use the action \"raw\"";
        return Err(SpecError::new("topic", format!("{topic:?} holds a wildcard, and {remedy}")));
    }
    let limit = if is_will { MAX_WILL_BYTES } else { MAX_PAYLOAD_BYTES };
    let out_of_range = |key| SpecError::new(key, format!("this payload must have from 0 to {limit} bytes"));
    let payload = match (&keys.payload, keys.payload_size) {
        (Some(_), Some(_)) => {
            return Err(SpecError::new("payload_size", "give `payload` or `payload_size`, not both"));
        }
        (None, Some(size)) if (0..=limit as i64).contains(&size) => ZEROS.slice(..size as usize),
        (None, Some(_)) => return Err(out_of_range("payload_size")),
        (Some(text), None) => Bytes::copy_from_slice(text.as_bytes()),
        // Cut short, so that a will has room for its number.
        (None, None) => Bytes::copy_from_slice(format!("{default_payload:.1000}").as_bytes()),
    };
    if payload.len() > limit {
        return Err(out_of_range("payload"));
    }
    keys.label.iter().try_for_each(|label| check_word("label", label))?;
    let (qos, retain, expiry) =
        (qos(keys.qos)?, keys.retain.unwrap_or(false), seconds("expiry", keys.expiry)?);
    Ok(Message {
        template: Publish { topic, payload, qos, retain, expiry, ..Publish::default() },
        is_numbered: keys.payload.is_none() && keys.payload_size.is_none(),
        is_will,
        label: keys.label.clone(),
    })
}

fn acks(names: Option<&[String]>) -> Result<Vec<AckType>, SpecError> {
    let ack = |name: &String| {
        let known = WITHHOLDABLE.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        known.map(|(_, ack)| *ack)
    };
    let acks =
        names.map_or(Some(vec![AckType::PubAck, AckType::PubRec]), |names| names.iter().map(ack).collect());
    acks.filter(|acks| !acks.is_empty()).ok_or_else(|| {
        SpecError::new("acks", "name one or more of \"puback\", \"pubrec\" and \"pubcomp\"; for PUBREL, publish with release = false")
    })
}

fn number<T>(key: &str, given: Option<i64>, range: RangeInclusive<T>) -> Result<Option<T>, SpecError>
where
    T: TryFrom<i64> + PartialOrd + std::fmt::Display,
{
    let out_of_range = || SpecError::new(key, format!("must be from {} to {}", range.start(), range.end()));
    given.map(|it| T::try_from(it).ok().filter(|it| range.contains(it)).ok_or_else(out_of_range)).transpose()
}

/// A duration in a spec is at most a year, which MQTT's four bytes hold.
fn seconds(key: &str, given: Option<Duration>) -> Result<Option<u32>, SpecError> {
    match given {
        Some(Duration(time)) if time.subsec_nanos() > 0 => {
            Err(SpecError::new(key, "MQTT counts this in whole seconds; write it like \"2s\""))
        }
        _ => Ok(given.map(|Duration(time)| time.as_secs() as u32)),
    }
}

/// Reads the steps of a sequence or the packets of a burst.
fn items<T>(
    key: &str,
    items: Option<&[Keys]>,
    read: impl Fn(usize, &Keys) -> Result<T, SpecError>,
) -> Result<Vec<T>, SpecError> {
    let Some(items) = items.filter(|items| (1..=MAX_ITEMS).contains(&items.len())) else {
        let message = format!("list from 1 to {MAX_ITEMS} tables, like {key} = [{{ action = \"publish\" }}]");
        return Err(SpecError::new(key, message));
    };
    each(key, items, |index, item| match item.name {
        Some(_) => Err(SpecError::new("name", "only the whole input has a name; remove this one")),
        None => read(index, item),
    })
}

fn each<I, T>(
    key: &str,
    items: &[I],
    read: impl Fn(usize, &I) -> Result<T, SpecError>,
) -> Result<Vec<T>, SpecError> {
    let read = |(index, item)| read(index, item).map_err(|error| below(&format!("{key}[{index}]"), error));
    items.iter().enumerate().map(read).collect()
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
