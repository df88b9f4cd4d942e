//! The clients and inputs of a spec, checked. Topics here are relative to the run's own prefix.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::codec::{Incoming, Version, split_frame};

/// Every subscriber holds a copy in memory; brokers' own limits mostly lie far below.
pub(super) const MAX_PAYLOAD_BYTES: usize = 16 << 20;

pub(super) struct Plan {
    pub(super) clients: Vec<String>,
    pub(super) inputs: Vec<Input>,
}

impl Plan {
    /// Every message that an input can publish, wills included.
    pub(super) fn messages(&self) -> impl Iterator<Item = &Arc<Message>> {
        self.inputs.iter().filter_map(|input| match &input.action {
            Action::Connect { will, .. } => will.as_ref(),
            Action::Publish(message) => Some(message),
            _ => None,
        })
    }
}

pub(super) struct Input {
    pub(super) name: String,
    pub(super) client: usize,
    pub(super) action: Action,
    /// Whether the broker is within its rights to close the connection in answer.
    pub(super) may_close: bool,
}

pub(super) enum Action {
    /// `session` is the client whose id is used.
    Connect {
        session: usize,
        persistent: bool,
        will: Option<Arc<Message>>,
    },
    Subscribe {
        filter: String,
        qos: u8,
    },
    Unsubscribe {
        filter: String,
    },
    Publish(Arc<Message>),
    Disconnect,
    Drop,
    Raw(Raw),
}

#[derive(Debug, Default)]
pub(super) struct Message {
    pub(super) topic: String,
    pub(super) payload: Bytes,
    pub(super) qos: u8,
    pub(super) retain: bool,
    pub(super) is_will: bool,
    pub(super) label: Option<String>,
}

impl Message {
    /// Whether a subscriber could take it for the message with this topic and payload.
    pub(super) fn looks_like(&self, topic: &str, payload: &[u8]) -> bool {
        self.topic == topic && self.payload == payload
    }
}

/// Bytes to send as they are, and what the harness must know of them to keep in step with the broker.
#[derive(Default)]
pub(super) struct Raw {
    pub(super) bytes: Vec<u8>,
    /// The broker answers these just as it answers a fence.
    pub(super) pings: usize,
    /// A DISCONNECT withdraws the will.
    pub(super) disconnects: bool,
    /// The bytes end inside a packet, which would swallow the fence.
    pub(super) is_cut_short: bool,
    /// Whole topics, outside the run's prefix, on which the bytes leave a retained message.
    pub(super) retained_topics: Vec<String>,
}

impl Raw {
    pub(super) fn new(bytes: Vec<u8>, version: Version) -> Self {
        let mut rest = BytesMut::from(&bytes[..]);
        let mut raw = Self { bytes, ..Self::default() };
        while let Ok(Some(frame)) = split_frame(&mut rest) {
            raw.pings += usize::from(frame[0] >> 4 == 12);
            raw.disconnects |= frame[0] >> 4 == 14;
            if let Some(Incoming::Publish(publish)) = version.decode(frame)
                && publish.retain
                && !publish.topic.is_empty()
                && rumqttc::valid_topic(&publish.topic)
            {
                raw.retained_topics.push(publish.topic);
            }
        }
        raw.is_cut_short = !rest.is_empty();
        raw
    }
}
