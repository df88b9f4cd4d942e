//! Packets of MQTT 3.1.1 and 5, behind one face.

use std::fmt;

use bytes::{Bytes, BytesMut};
use rumqttc::mqttbytes::{self, v4};
use rumqttc::v5::mqttbytes::{self as mqttbytes5, v5};

use super::codes::Code;
use super::plan::{MAX_PAYLOAD_BYTES, Message};
use super::security::Login;

/// The largest payload, with room for its topic and properties.
const MAX_PACKET_BYTES: usize = MAX_PAYLOAD_BYTES + (1 << 17);
/// Every step pings every connection, so this only ends the connections of a run that has vanished.
const KEEP_ALIVE_SECONDS: u16 = 300;
/// Longer than any trace, yet a run that is killed leaves no session for good.
const SESSION_EXPIRY_SECONDS: u32 = 3600;

pub(super) const PING: &[u8] = &[0xc0, 0];
pub(super) const DISCONNECT: &[u8] = &[0xe0, 0];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Version {
    #[default]
    V311,
    V5,
}

/// The packets that answer another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ack {
    Publish,
    Received,
    Release,
    Complete,
    Subscribe,
    Unsubscribe,
}

/// A message as the broker sent it.
#[derive(Debug, PartialEq)]
pub(super) struct Delivery {
    pub(super) topic: String,
    pub(super) payload: Bytes,
    pub(super) qos: u8,
    pub(super) retain: bool,
    pub(super) id: u16,
}

/// A packet from the broker.
#[derive(Debug, PartialEq)]
pub(super) enum Incoming {
    ConnAck { code: Code, session_present: bool },
    Ack { kind: Ack, id: u16, code: Code },
    Publish(Delivery),
    PingResponse,
    Disconnect(Code),
}

impl fmt::Display for Incoming {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, code) = match self {
            Self::ConnAck { code, .. } => ("CONNACK", code),
            Self::Ack { kind: Ack::Publish, code, .. } => ("PUBACK", code),
            Self::Ack { kind: Ack::Received, code, .. } => ("PUBREC", code),
            Self::Ack { kind: Ack::Release, code, .. } => ("PUBREL", code),
            Self::Ack { kind: Ack::Complete, code, .. } => ("PUBCOMP", code),
            Self::Ack { kind: Ack::Subscribe, code, .. } => ("SUBACK", code),
            Self::Ack { kind: Ack::Unsubscribe, code, .. } => ("UNSUBACK", code),
            Self::Disconnect(code) => ("DISCONNECT", code),
            Self::Publish(delivery) => return write!(formatter, "PUBLISH {} B", delivery.payload.len()),
            Self::PingResponse => return formatter.write_str("PINGRESP"),
        };
        write!(formatter, "{name} {:#04x}", code.0)
    }
}

/// Takes the first packet off `bytes`, if all of it is there.
pub(super) fn split_frame(bytes: &mut BytesMut) -> Result<Option<BytesMut>, String> {
    match mqttbytes::check(bytes.iter(), MAX_PACKET_BYTES) {
        Ok(header) => Ok(Some(bytes.split_to(header.frame_length()))),
        Err(mqttbytes::Error::InsufficientBytes(_)) => Ok(None),
        Err(error) => Err(error.to_string()),
    }
}

/// What follows the variable-length integer at the start of `bytes`, and its value.
fn after_length(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let last = bytes.iter().take(4).position(|byte| byte & 0x80 == 0)?;
    let value = bytes[..=last].iter().rev().fold(0, |value, byte| value << 7 | usize::from(byte & 0x7f));
    Some((value, &bytes[last + 1..]))
}

impl Version {
    /// Reads one whole packet. Codes are read here, as rumqttc refuses those that it does not know.
    pub(super) fn decode(self, frame: BytesMut) -> Option<Incoming> {
        let (first, rest) = frame.split_first()?;
        let (_, body) = after_length(rest)?;
        let kind = match (first >> 4, body) {
            (2, &[flags, code, ..]) => {
                return Some(Incoming::ConnAck {
                    code: Code::of_connack(code),
                    session_present: flags & 1 == 1,
                });
            }
            (3, _) => return self.decode_publish(frame).map(Incoming::Publish),
            (4, _) => Ack::Publish,
            (5, _) => Ack::Received,
            (6, _) => Ack::Release,
            (7, _) => Ack::Complete,
            (9, _) => Ack::Subscribe,
            (11, _) => Ack::Unsubscribe,
            (13, _) => return Some(Incoming::PingResponse),
            (14, _) => return Some(Incoming::Disconnect(Code(body.first().copied().unwrap_or(0)))),
            _ => return None,
        };
        let (id, mut codes) = body.split_first_chunk()?;
        if self == Self::V5 && matches!(kind, Ack::Subscribe | Ack::Unsubscribe) {
            let (properties, rest) = after_length(codes)?;
            codes = rest.get(properties..)?;
        }
        let code = codes.first().copied().or((kind != Ack::Subscribe).then_some(0))?;
        Some(Incoming::Ack { kind, id: u16::from_be_bytes(*id), code: Code(code) })
    }

    fn decode_publish(self, mut frame: BytesMut) -> Option<Delivery> {
        let (topic, payload, qos, retain, id) = match self {
            Self::V311 => match v4::Packet::read(&mut frame, MAX_PACKET_BYTES).ok()? {
                v4::Packet::Publish(it) => (it.topic, it.payload, it.qos as u8, it.retain, it.pkid),
                _ => return None,
            },
            Self::V5 => match v5::Packet::read(&mut frame, None).ok()? {
                v5::Packet::Publish(it) => {
                    (String::from_utf8(it.topic.into()).ok()?, it.payload, it.qos as u8, it.retain, it.pkid)
                }
                _ => return None,
            },
        };
        Some(Delivery { topic, payload, qos, retain, id })
    }

    pub(super) fn connect(
        self,
        out: &mut BytesMut,
        client_id: &str,
        persistent: bool,
        will: Option<(&str, &Message)>,
        login: Option<&Login>,
    ) {
        let (keep_alive, client_id) = (KEEP_ALIVE_SECONDS, client_id.to_owned());
        match self {
            Self::V311 => {
                let last_will = will.map(|(topic, will)| {
                    v4::LastWill::new(topic, will.payload.clone(), qos4(will.qos), will.retain)
                });
                let login = login.map(|login| v4::Login::new(&login.username, &login.password));
                let (protocol, clean_session) = (mqttbytes::Protocol::V4, !persistent);
                written(
                    v4::Connect { protocol, keep_alive, client_id, clean_session, last_will, login }
                        .write(out),
                );
            }
            Self::V5 => {
                let will = will.map(|(topic, will)| {
                    v5::LastWill::new(topic, will.payload.clone(), qos5(will.qos), will.retain, None)
                });
                let login = login.map(|login| v5::Login::new(&login.username, &login.password));
                let properties = persistent.then(|| v5::ConnectProperties {
                    session_expiry_interval: Some(SESSION_EXPIRY_SECONDS),
                    ..v5::ConnectProperties::new()
                });
                let connect = v5::Connect { keep_alive, client_id, clean_start: !persistent, properties };
                written(connect.write(&will, &login, out));
            }
        }
    }

    pub(super) fn publish(self, out: &mut BytesMut, id: u16, topic: &str, message: &Message) {
        let (payload, retain) = (message.payload.clone(), message.retain);
        let pkid = if message.qos == 0 { 0 } else { id };
        match self {
            Self::V311 => {
                let publish = v4::Publish::from_bytes(topic, qos4(message.qos), payload);
                written(v4::Publish { pkid, retain, ..publish }.write(out));
            }
            Self::V5 => {
                let publish = v5::Publish::new(topic, qos5(message.qos), payload, None);
                written(v5::Publish { pkid, retain, ..publish }.write(out));
            }
        }
    }

    pub(super) fn subscribe(self, out: &mut BytesMut, pkid: u16, filter: &str, qos: u8) {
        match self {
            Self::V311 => written(v4::Subscribe { pkid, ..v4::Subscribe::new(filter, qos4(qos)) }.write(out)),
            Self::V5 => {
                let filters = vec![v5::Filter::new(filter, qos5(qos))];
                written(v5::Subscribe { pkid, filters, properties: None }.write(out));
            }
        }
    }

    pub(super) fn unsubscribe(self, out: &mut BytesMut, pkid: u16, filter: &str) {
        match self {
            Self::V311 => written(v4::Unsubscribe { pkid, topics: vec![filter.into()] }.write(out)),
            Self::V5 => {
                written(v5::Unsubscribe { pkid, filters: vec![filter.into()], properties: None }.write(out));
            }
        }
    }
}

/// Writes the answer that `packet` calls for, if any. Without a code, both versions spell it alike.
pub(super) fn answer(out: &mut BytesMut, packet: &Incoming) {
    match *packet {
        Incoming::Publish(Delivery { qos: 1, id, .. }) => written(v4::PubAck::new(id).write(out)),
        Incoming::Publish(Delivery { qos: 2, id, .. }) => written(v4::PubRec::new(id).write(out)),
        Incoming::Ack { kind: Ack::Received, id, code } if !code.is_refusal() => {
            written(v4::PubRel::new(id).write(out));
        }
        Incoming::Ack { kind: Ack::Release, id, .. } => written(v4::PubComp::new(id).write(out)),
        _ => {}
    }
}

fn written<E: std::fmt::Debug>(result: Result<usize, E>) {
    result.expect("the spec's limits keep every packet within what MQTT can carry");
}

fn qos4(level: u8) -> mqttbytes::QoS {
    mqttbytes::qos(level).expect("the spec's QoS was checked")
}

fn qos5(level: u8) -> mqttbytes5::QoS {
    mqttbytes5::qos(level).expect("the spec's QoS was checked")
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn decoded(version: Version, bytes: &[u8]) -> Option<Incoming> {
        version.decode(split_frame(&mut bytes.into()).ok()??)
    }

    #[test]
    fn codes_are_found_in_short_and_long_forms() {
        let ack = |kind, code| Some(Incoming::Ack { kind, id: 7, code: Code(code) });
        assert_eq!(decoded(Version::V5, &[0xe0, 1, 0x8e]), Some(Incoming::Disconnect(Code(0x8e))));
        assert_eq!(decoded(Version::V5, &[0xe0, 0]), Some(Incoming::Disconnect(Code(0))));
        assert_eq!(decoded(Version::V5, &[0x40, 3, 0, 7, 0x10]), ack(Ack::Publish, 0x10));
        assert_eq!(decoded(Version::V5, &[0x90, 7, 0, 7, 3, 0x1f, 0, 0, 0x87]), ack(Ack::Subscribe, 0x87));
        assert_eq!(decoded(Version::V311, &[0x90, 3, 0, 7, 2]), ack(Ack::Subscribe, 2));
        assert_eq!(decoded(Version::V311, &[0x90, 2, 0, 7]), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2000, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn a_packet_is_read_once_it_is_whole_and_never_panics(
            first: u8, body in vec(prop_oneof![3 => 0..12u8, 1 => any::<u8>()], 0..24), five: bool,
        ) {
            let packet = [&[first, body.len() as u8], &body[..]].concat();
            for cut in 0..packet.len() {
                prop_assert_eq!(split_frame(&mut packet[..cut].into()), Ok(None));
            }
            let frame = split_frame(&mut packet[..].into()).unwrap().unwrap();
            prop_assert_eq!(&frame[..], &packet[..]);
            if five { Version::V5 } else { Version::V311 }.decode(frame);
        }

        #[test]
        fn a_message_survives_the_wire(
            topic in "\\PC{1,20}", payload in vec(any::<u8>(), 0..300), qos in 0..3u8, retain: bool, five: bool,
        ) {
            let version = if five { Version::V5 } else { Version::V311 };
            let message = Message { payload: payload.into(), qos, retain, ..Message::default() };
            let mut wire = BytesMut::new();
            version.publish(&mut wire, 9, &topic, &message);
            let sent = Delivery { topic, payload: message.payload, qos, retain, id: 9 * u16::from(qos > 0) };
            prop_assert_eq!(decoded(version, &wire), Some(Incoming::Publish(sent)));
        }
    }
}
