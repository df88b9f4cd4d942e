//! The state that the broker must hold for one client id.

use std::time::Duration;

use super::in_flight::InFlight;
use super::rules::{self, Rule};
use crate::mqtt::packet::{Publish, Subscription, TopicFilter};

pub(super) struct DelayedWill {
    pub(super) message: Publish,
    /// The seconds from the end of the connection to when it is due.
    pub(super) delay: u32,
    /// The will's index among the publications, once the broker may publish it.
    pub(super) publication: Option<usize>,
}

#[derive(Default)]
pub(super) struct Session {
    pub(super) exists: bool,
    /// The client that is connected under this id.
    pub(super) client: Option<usize>,
    /// Counts the connections, so that a packet can be tied to one.
    pub(super) connections: u32,
    /// The Session Expiry Interval.
    pub(super) expiry: u32,
    pub(super) closed_at: Duration,
    /// Each has the QoS that the broker granted, which may be lower than the one asked for.
    pub(super) subscriptions: Vec<Subscription>,
    /// The filters of subscriptions that have ended, each with the rule that a message for it would break.
    pub(super) former_filters: Vec<(TopicFilter, &'static Rule)>,
    /// The rule that a retained message would break, after a SUBSCRIBE in this step that asked for none.
    pub(super) declined_retained: Option<&'static Rule>,
    pub(super) in_flight: InFlight,
    /// The client's QoS 1 and 2 messages that are not fully acknowledged: their identifiers and publications.
    pub(super) incoming: Vec<(u16, usize)>,
    pub(super) delayed_will: Option<DelayedWill>,
    /// Set once raw bytes or a second open connection may have changed the session. It is then not judged.
    pub(super) is_unknown: bool,
}

impl Session {
    pub(super) fn discard(&mut self) {
        let mut former_filters = std::mem::take(&mut self.former_filters);
        former_filters.extend(self.subscriptions.drain(..).map(|it| (it.filter, rules::OF_ENDED_SESSION)));
        *self = Self { connections: self.connections, former_filters, ..Self::default() };
    }

    /// The session's client, if it is connected and owes no acknowledgement. The broker may then hold nothing
    /// back.
    pub(super) fn ready_client(&self) -> Option<usize> {
        self.client.filter(|_| !self.in_flight.awaits_client() && !self.is_unknown)
    }

    /// The rule that forbids a message on `topic` although a subscription of this session matches it, or once
    /// did.
    pub(super) fn rule_against(&self, topic: &str, is_own: bool) -> Option<&'static Rule> {
        match self.subscriptions.iter().find(|it| it.filter.matches(topic)) {
            Some(subscription) if subscription.filter.share.is_some() => Some(rules::SHARED_TWICE),
            Some(subscription) => (subscription.no_local && is_own).then_some(rules::NO_LOCAL_IGNORED),
            None => self.former_filters.iter().rev().find(|(filter, _)| filter.matches(topic)).map(|it| it.1),
        }
    }
}
