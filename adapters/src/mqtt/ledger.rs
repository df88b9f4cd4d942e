//! What the broker owes each session by the rules of MQTT, set against what arrived.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::plan::Message;

/// The copies of one message for one session.
struct Account {
    message: Arc<Message>,
    required: u32,
    /// Copies that the broker is free to send or not.
    allowed: u32,
    arrived: u32,
    /// Whether a copy came in an earlier step, since the message was last published.
    was_delivered: bool,
}

#[derive(Default)]
struct Session {
    /// The client that is connected under this session's id.
    holder: Option<usize>,
    persistent: bool,
    /// The QoS granted for each filter.
    subscriptions: BTreeMap<String, u8>,
    accounts: Vec<Account>,
}

impl Session {
    fn account(&mut self, message: &Arc<Message>) -> &mut Account {
        let known =
            self.accounts.iter().position(|it| it.message.looks_like(&message.topic, &message.payload));
        let index = known.unwrap_or_else(|| {
            let message = message.clone();
            self.accounts.push(Account {
                message,
                required: 0,
                allowed: 0,
                arrived: 0,
                was_delivered: false,
            });
            self.accounts.len() - 1
        });
        &mut self.accounts[index]
    }
}

/// Where a step's deliveries fell short of the rules, or went beyond them.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Balance {
    pub(super) message_lost: bool,
    pub(super) will_lost: bool,
    /// The clients that got a message once too often.
    pub(super) duplicates: Vec<usize>,
}

/// The sessions of one trace. Each has the index of the client whose id it bears.
pub(super) struct Ledger {
    sessions: Vec<Session>,
    retained: BTreeMap<String, Arc<Message>>,
}

/// With a level in front, as on the wire: rumqttc mishandles topics that begin with `$` or beyond ASCII.
fn matches(topic: &str, filter: &str) -> bool {
    rumqttc::matches(&format!("/{topic}"), &format!("/{filter}"))
}

impl Ledger {
    pub(super) fn new(clients: usize) -> Self {
        Self { sessions: (0..clients).map(|_| Session::default()).collect(), retained: BTreeMap::new() }
    }

    /// Gives the session to `client`, and returns the client that it was taken from.
    pub(super) fn connect(
        &mut self,
        client: usize,
        index: usize,
        persistent: bool,
        resumed: bool,
    ) -> Option<usize> {
        let session = &mut self.sessions[index];
        // What was queued stays owed if the broker has forgotten a session that it should have kept.
        if !(persistent && session.persistent) {
            session.accounts.clear();
        }
        if !(persistent && resumed) {
            session.subscriptions.clear();
        }
        session.persistent = persistent;
        session.holder.replace(client)
    }

    pub(super) fn disconnect(&mut self, client: usize) {
        if let Some(session) = self.held_by(client) {
            session.holder = None;
            if !session.persistent {
                *session = Session::default();
            }
        }
    }

    pub(super) fn subscribe(&mut self, client: usize, filter: &str, granted_qos: u8) {
        let Some(session) = self.sessions.iter_mut().find(|it| it.holder == Some(client)) else { return };
        session.subscriptions.insert(filter.into(), granted_qos);
        for message in self.retained.values().filter(|message| matches(&message.topic, filter)) {
            session.account(message).required += 1;
        }
    }

    pub(super) fn unsubscribe(&mut self, client: usize, filter: &str) {
        if let Some(session) = self.held_by(client) {
            session.subscriptions.remove(filter);
        }
    }

    /// Enters a message that the broker took. The session `exempt` need not get it.
    pub(super) fn publish(&mut self, message: &Arc<Message>, exempt: Option<usize>) {
        if message.retain && message.payload.is_empty() {
            self.retained.remove(&message.topic);
        } else if message.retain {
            self.retained.insert(message.topic.clone(), message.clone());
        }
        self.enter(message, |index| Some(index) != exempt);
    }

    /// Enters a message that the broker may or may not have taken.
    pub(super) fn allow(&mut self, message: &Arc<Message>) {
        self.enter(message, |_| false);
    }

    fn enter(&mut self, message: &Arc<Message>, is_owed_to: impl Fn(usize) -> bool) {
        for (index, session) in self.sessions.iter_mut().enumerate() {
            let matching = session.subscriptions.iter().filter(|(filter, _)| matches(&message.topic, filter));
            let qos = matching.map(|(_, granted)| message.qos.min(*granted)).max();
            let is_online = session.holder.is_some();
            let account = session.account(message);
            account.was_delivered = false;
            match qos {
                Some(qos) if is_owed_to(index) && (is_online || qos > 0) => account.required += 1,
                Some(_) => account.allowed += 1,
                None => {}
            }
        }
    }

    pub(super) fn receive(&mut self, client: usize, message: &Arc<Message>) {
        if let Some(session) = self.held_by(client) {
            session.account(message).arrived += 1;
        }
    }

    /// Whether a connected client is still owed something.
    pub(super) fn awaits_delivery(&self) -> bool {
        let online = self.sessions.iter().filter(|session| session.holder.is_some());
        online.flat_map(|session| &session.accounts).any(|account| account.arrived < account.required)
    }

    /// Ends a step, and closes the accounts of all who are connected.
    pub(super) fn balance(&mut self) -> Balance {
        let mut balance = Balance::default();
        for session in &mut self.sessions {
            for account in &mut session.accounts {
                let Some(client) = session.holder else {
                    account.required = account.required.saturating_sub(std::mem::take(&mut account.arrived));
                    continue;
                };
                let is_short = account.arrived < account.required;
                balance.will_lost |= is_short && account.message.is_will;
                balance.message_lost |= is_short && !account.message.is_will;
                let is_repeated = account.arrived > 1 || account.was_delivered;
                if is_repeated && account.arrived > account.required + account.allowed {
                    balance.duplicates.push(client);
                }
                account.was_delivered |= account.arrived > 0;
                (account.required, account.allowed, account.arrived) = (0, 0, 0);
            }
        }
        balance
    }

    /// Whether the session that `client` holds, or else its own idle one, has a subscription.
    pub(super) fn is_subscribed(&self, client: usize) -> bool {
        let held = self.sessions.iter().find(|session| session.holder == Some(client));
        let own = Some(&self.sessions[client]).filter(|session| session.holder.is_none());
        held.or(own).is_some_and(|session| !session.subscriptions.is_empty())
    }

    pub(super) fn has_retained(&self) -> bool {
        !self.retained.is_empty()
    }

    fn held_by(&mut self, client: usize) -> Option<&mut Session> {
        self.sessions.iter_mut().find(|session| session.holder == Some(client))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One persistent client, subscribed with QoS 1, and a message for it.
    fn subscribed(qos: u8) -> (Ledger, Arc<Message>) {
        let mut ledger = Ledger::new(1);
        ledger.connect(0, 0, true, false);
        ledger.subscribe(0, "+/#", 1);
        (ledger, Arc::new(Message { topic: "été/a".into(), payload: "x".into(), qos, ..Message::default() }))
    }

    #[test]
    fn a_late_message_is_lost_once_and_only_a_second_copy_is_a_duplicate() {
        let (mut ledger, message) = subscribed(0);
        ledger.publish(&message, None);
        assert_eq!(ledger.balance(), Balance { message_lost: true, ..Balance::default() });
        ledger.receive(0, &message);
        assert_eq!(ledger.balance(), Balance::default());
        ledger.receive(0, &message);
        assert_eq!(ledger.balance().duplicates, [0]);
    }

    #[test]
    fn an_absent_session_is_owed_only_what_has_a_qos_even_if_the_broker_forgets_it() {
        for qos in [0, 1] {
            let (mut ledger, message) = subscribed(qos);
            ledger.disconnect(0);
            ledger.publish(&message, None);
            assert_eq!(ledger.balance(), Balance::default());
            ledger.connect(0, 0, true, false);
            assert_eq!(ledger.balance().message_lost, qos == 1);
        }
    }
}
