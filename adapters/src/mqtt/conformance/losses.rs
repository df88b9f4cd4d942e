//! The judgement of the messages that have not come.

use super::delivery::{Delivery, Source};
use super::judgement::Judgement;
use super::policy::{Policy, REMEDY};
use super::publication::Status;
use super::routing::Router;
use super::rules;
use super::session::Session;
use crate::mqtt::packet::Publish;

impl Router {
    /// Whether the broker must have made `delivery` by the end of this step, and has not.
    fn is_missing(&self, delivery: &Delivery, sessions: &[Session]) -> bool {
        let publication = &self.publications[delivery.publication];
        delivery.is_required
            && (delivery.copies.is_empty() || delivery.lacks_highest_qos())
            && (publication.is_accepted() || delivery.source == Source::Retained)
            && !publication.may_have_expired(self.now)
            && sessions[delivery.session].ready_client().is_some()
    }

    /// Whether a message is still due. A sort of message that the broker has dropped each time is not waited
    /// for.
    pub(super) fn awaits_delivery(&self, sessions: &[Session], policy: &Policy) -> bool {
        self.deliveries.iter().any(|it| self.is_missing(it, sessions) && self.doubt_of(it, policy).is_none())
    }

    /// Why a missing delivery may have been refused.
    fn doubt_of(&self, delivery: &Delivery, policy: &Policy) -> Option<String> {
        let message = &self.publications[delivery.publication].message;
        if policy.drops(message) {
            let (size, topic) = (message.payload.len(), &message.topic);
            Some(format!(
                "The broker has forwarded no message of {size} bytes on {topic}, as under an access rule. {REMEDY}"
            ))
        } else if policy.discards_retained_qos0 && delivery.source == Source::Retained && message.qos == 0 {
            Some(format!(
                "The broker has kept no retained message of QoS 0, which section 3.3.1.3 of the standard allows. {REMEDY}"
            ))
        } else {
            None
        }
    }

    pub(super) fn end_step(&mut self, sessions: &[Session], policy: &Policy, judgement: &mut Judgement) {
        for index in 0..self.deliveries.len() {
            let delivery = &self.deliveries[index];
            let (publication, session) =
                (&self.publications[delivery.publication], &sessions[delivery.session]);
            let Some(client) = session.client.filter(|_| self.is_missing(delivery, sessions)) else {
                continue;
            };
            let rule = match (delivery.source, publication.is_will) {
                _ if !delivery.copies.is_empty() => rules::QOS_NOT_MAXIMUM,
                (Source::Retained, true) => rules::WILL_NOT_RETAINED,
                (Source::Retained, false) => rules::NOT_RETAINED,
                (_, true) => rules::WILL_NOT_PUBLISHED,
                _ if delivery.first_connection.is_none() => rules::NOT_QUEUED,
                _ => rules::NOT_FORWARDED,
            };
            let doubt = self.doubt_of(delivery, policy);
            let was_overdue = doubt.is_none();
            match doubt {
                Some(text) => judgement.remark(Some(rule), text),
                None => {
                    let message = Publish { id: 0, ..publication.message.clone() };
                    judgement.missing(rule, client, format_args!("the message {message}"));
                }
            }
            (self.deliveries[index].is_required, self.deliveries[index].was_overdue) = (false, was_overdue);
        }
        self.steps += 1;
        for index in 0..self.publications.len() {
            if self.publications[index].status == Status::Accepted {
                self.publications[index].status = Status::Forwarded;
                if self.publications[index].message.retain && !policy.lacks_retain {
                    self.retained.store(index, &self.publications, self.steps);
                }
            }
        }
    }

    /// The QoS of each message that the broker must hold as retained.
    pub(super) fn retained_qos(&self) -> Vec<u8> {
        let certain = self.retained.topics(&self.publications).filter(|(.., is_certain)| *is_certain);
        let latest =
            certain.filter_map(|(_, stored, _)| stored.last().map(|index| &self.publications[*index]));
        latest.filter(|it| !it.may_have_expired(self.now)).map(|it| it.message.qos).collect()
    }

    /// Whether the broker must be holding a message for the session `number`.
    pub(super) fn has_queued(&self, number: usize) -> bool {
        let is_queued = |it: &Delivery| it.is_required && it.copies.is_empty();
        self.deliveries.iter().any(|it| {
            it.session == number && is_queued(it) && self.publications[it.publication].is_accepted()
        })
    }
}
