//! The names of all that a step can show.

use std::collections::BTreeSet;
use std::sync::Arc;

use probbbc_engine::Output;

use super::codec::{Ack, Delivery};
use super::codes::Code;
use super::plan::{Message, Plan};
use crate::blueprint::SpecError;

/// Declares constants, and a list of them that cannot fall out of step.
macro_rules! names {
    ($list:ident: $($constant:ident = $name:literal,)*) => {
        $(pub(super) const $constant: &str = $name;)*
        const $list: &[&str] = &[$($constant),*];
    };
}

names! { OF_THE_BROKER:
    CRASH = "crash",
    CONNECTION_LOST = "connection_lost",
    BROKER_DOWN = "broker_down",
    BROKER_HUNG = "broker_hung",
    MESSAGE_LOST = "message_lost",
    WILL_LOST = "will_lost",
    RETAINED_STORED = "retained_stored",
}

names! { OF_A_CLIENT:
    ONLINE = "online",
    SUBSCRIBED = "subscribed",
    HAS_WILL = "has_will",
    NOT_CONNECTED = "not_connected",
    ALREADY_CONNECTED = "already_connected",
    CONNACK = "connack",
    SESSION_PRESENT = "session_present",
    SUBACK = "suback",
    GRANTED_QOS1 = "granted_qos1",
    GRANTED_QOS2 = "granted_qos2",
    UNSUBACK = "unsuback",
    PUBACK = "puback",
    PUBREC = "pubrec",
    PUBCOMP = "pubcomp",
    REFUSED = "refused",
    NO_ANSWER = "no_answer",
    CLOSED = "closed",
    MESSAGE = "message",
    WILL = "will",
    EMPTY_MESSAGE = "empty_message",
    UNKNOWN_MESSAGE = "unknown_message",
    RETAINED = "retained",
    QOS1 = "qos1",
    QOS2 = "qos2",
    DUPLICATE = "duplicate",
}

fn got(label: &str) -> String {
    format!("got_{label}")
}

/// Every proposition that `plan` can give rise to.
pub(super) fn all(plan: &Plan) -> Result<BTreeSet<String>, SpecError> {
    let mut endings: BTreeSet<String> =
        plan.messages().filter_map(|it| it.label.as_deref()).map(got).collect();
    endings.extend(OF_A_CLIENT.iter().copied().chain(Code::all_names()).map(String::from));
    let mut names: BTreeSet<String> = OF_THE_BROKER.iter().copied().map(String::from).collect();
    for client in &plan.clients {
        for name in endings.iter().map(|ending| format!("{client}_{ending}")) {
            if let Some(name) = names.replace(name) {
                let message = format!("{name:?} would have two meanings; give {client:?} another name");
                return Err(SpecError::new("clients", message));
            }
        }
    }
    Ok(names)
}

/// The propositions of the step under way.
#[derive(Default)]
pub(super) struct Seen(BTreeSet<String>);

impl Seen {
    pub(super) fn broker(&mut self, name: &str) {
        self.0.insert(name.into());
    }

    pub(super) fn client(&mut self, client: &str, name: &str) {
        self.0.insert(format!("{client}_{name}"));
    }

    pub(super) fn code(&mut self, client: &str, code: Code) {
        if let Some(name) = code.name() {
            self.client(client, name);
        }
    }

    pub(super) fn answer(&mut self, client: &str, name: &str, code: Code) {
        self.client(client, name);
        self.code(client, code);
        if code.is_refusal() {
            self.client(client, REFUSED);
        }
    }

    pub(super) fn ack(&mut self, client: &str, kind: Ack, code: Code) {
        match (kind, code.0) {
            (Ack::Subscribe, granted @ (1 | 2)) => {
                self.client(client, SUBACK);
                self.client(client, if granted == 1 { GRANTED_QOS1 } else { GRANTED_QOS2 });
            }
            (Ack::Subscribe, _) => self.answer(client, SUBACK, code),
            (Ack::Unsubscribe, _) => self.answer(client, UNSUBACK, code),
            (Ack::Publish, _) => self.answer(client, PUBACK, code),
            (Ack::Received, _) => self.answer(client, PUBREC, code),
            (Ack::Complete, _) => self.answer(client, PUBCOMP, code),
            (Ack::Release, _) => {}
        }
    }

    /// Notes a delivery, given the messages of the plan that it could be.
    pub(super) fn delivery(&mut self, client: &str, delivery: &Delivery, candidates: &[&Arc<Message>]) {
        for message in candidates {
            let plain = if message.payload.is_empty() { EMPTY_MESSAGE } else { MESSAGE };
            self.client(client, if message.is_will { WILL } else { plain });
            if let Some(label) = &message.label {
                self.client(client, &got(label));
            }
        }
        let traits = [
            (candidates.is_empty(), UNKNOWN_MESSAGE),
            (delivery.retain, RETAINED),
            (delivery.qos == 1, QOS1),
            (delivery.qos == 2, QOS2),
        ];
        self.those_that_hold(client, traits);
    }

    pub(super) fn those_that_hold<'a>(
        &mut self,
        client: &str,
        facts: impl IntoIterator<Item = (bool, &'a str)>,
    ) {
        for (_, name) in facts.into_iter().filter(|(holds, _)| *holds) {
            self.client(client, name);
        }
    }

    pub(super) fn output(&self) -> Output {
        Output::from_names(self.0.iter().map(String::as_str))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_proposition() {
        let manual = include_str!("../../../docs/mqtt.md");
        let of_clients = OF_A_CLIENT.iter().copied().chain(Code::all_names()).map(|name| format!("C_{name}"));
        for name in of_clients.chain(OF_THE_BROKER.iter().copied().map(String::from)) {
            assert!(manual.contains(&format!("`{name}`")), "docs/mqtt.md lacks `{name}`");
        }
    }
}
