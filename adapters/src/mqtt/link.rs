//! One connection to the broker, and the answers that it is owed.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use rumqttc::tokio_rustls::client::TlsStream;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::codec::{self, Ack, Incoming, Version};
use super::plan::{Message, Raw};
use super::security::Login;

const READ_BYTES: usize = 4096;
/// How much of a packet that makes no sense is quoted.
const QUOTED_BYTES: usize = 16;
/// Far more than a trace can queue for one client. A broker that sends more at one fence is flooding.
const MAX_PACKETS: usize = 100_000;
const MAX_PAYLOAD_BYTES_IN_ALL: usize = 256 << 20;

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {
    fn socket(&mut self) -> &mut TcpStream;
}

impl Stream for TcpStream {
    fn socket(&mut self) -> &mut TcpStream {
        self
    }
}

impl Stream for TlsStream<TcpStream> {
    fn socket(&mut self) -> &mut TcpStream {
        self.get_mut().0
    }
}

/// Why a connection is of no more use.
pub(super) enum End {
    Closed(io::Error),
    Garbled(String),
}

#[derive(Clone, Copy, PartialEq)]
enum Awaited {
    ConnAck,
    Ack(Ack),
    Close,
}

/// How this side is to end the connection, once all is written.
#[derive(Clone, Copy)]
enum Farewell {
    Orderly,
    Abrupt,
}

/// Packets are queued, and leave with [`Link::flush`] or [`Link::catch_up`].
pub(super) struct Link {
    stream: Box<dyn Stream>,
    version: Version,
    acknowledges_at_once: bool,
    inbox: BytesMut,
    outbox: BytesMut,
    last_id: u16,
    pings: usize,
    awaited: Option<Awaited>,
    farewell: Option<Farewell>,
    answered_since_ping: bool,
}

impl Link {
    pub(super) fn new(stream: Box<dyn Stream>, version: Version, acknowledges_at_once: bool) -> Self {
        Self {
            stream,
            version,
            acknowledges_at_once,
            inbox: BytesMut::new(),
            outbox: BytesMut::new(),
            last_id: 0,
            pings: 0,
            awaited: None,
            farewell: None,
            answered_since_ping: false,
        }
    }

    pub(super) fn connect(
        &mut self,
        id: &str,
        persistent: bool,
        will: Option<(&str, &Message)>,
        login: Option<&Login>,
    ) {
        self.version.connect(&mut self.outbox, id, persistent, will, login);
        self.awaited = Some(Awaited::ConnAck);
    }

    pub(super) fn publish(&mut self, topic: &str, message: &Message) {
        let id = self.request([None, Some(Ack::Publish), Some(Ack::Complete)][usize::from(message.qos)]);
        self.version.publish(&mut self.outbox, id, topic, message);
    }

    pub(super) fn subscribe(&mut self, filter: &str, qos: u8) {
        let id = self.request(Some(Ack::Subscribe));
        self.version.subscribe(&mut self.outbox, id, filter, qos);
    }

    pub(super) fn unsubscribe(&mut self, filter: &str) {
        let id = self.request(Some(Ack::Unsubscribe));
        self.version.unsubscribe(&mut self.outbox, id, filter);
    }

    fn request(&mut self, answer: Option<Ack>) -> u16 {
        self.awaited = answer.map(Awaited::Ack);
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    pub(super) fn raw(&mut self, raw: &Raw) {
        self.outbox.extend_from_slice(&raw.bytes);
        self.pings += raw.pings;
        if raw.is_cut_short || raw.disconnects {
            self.hang_up();
        }
    }

    /// Queues a fence, unless CONNACK or the broker's close serves as one.
    pub(super) fn ping(&mut self) {
        if !matches!(self.awaited, Some(Awaited::ConnAck | Awaited::Close)) {
            self.outbox.extend_from_slice(codec::PING);
            self.pings += 1;
            self.answered_since_ping = false;
        }
    }

    pub(super) fn disconnect(&mut self) {
        self.outbox.extend_from_slice(codec::DISCONNECT);
        (self.awaited, self.farewell) = (Some(Awaited::Close), Some(Farewell::Orderly));
    }

    /// Closes only this side's half. When the broker closes the other, it is sure to have noticed.
    pub(super) fn hang_up(&mut self) {
        (self.awaited, self.farewell) = (Some(Awaited::Close), Some(Farewell::Abrupt));
    }

    pub(super) fn is_closing(&self) -> bool {
        self.awaited == Some(Awaited::Close)
    }

    /// Whether this side has answered a packet after its latest fence, which so does not cover it.
    pub(super) fn needs_another_fence(&self) -> bool {
        self.answered_since_ping
    }

    /// Stops waiting for an acknowledgement. Returns whether nothing else was missing.
    pub(super) fn forgo_ack(&mut self) -> bool {
        self.pings == 0 && self.awaited.take_if(|awaited| matches!(awaited, Awaited::Ack(_))).is_some()
    }

    /// A failure is left for the next read to find, after whatever the broker said before it closed.
    pub(super) async fn flush(&mut self) {
        if !self.outbox.is_empty() {
            if self.stream.write_all_buf(&mut self.outbox).await.is_err() {
                self.outbox.clear();
            }
            let _ = self.stream.flush().await;
        }
        let _ = match self.farewell.take() {
            Some(Farewell::Orderly) => self.stream.shutdown().await,
            Some(Farewell::Abrupt) => self.stream.socket().shutdown().await,
            None => Ok(()),
        };
    }

    /// Reads and answers packets until the broker owes nothing more. All but the fences go to `packets`.
    pub(super) async fn catch_up(&mut self, packets: &mut Vec<Incoming>) -> Result<(), End> {
        let mut payload_bytes = 0;
        while self.pings > 0 || self.awaited.is_some() {
            let packet = self.receive().await?;
            if let Incoming::Publish(delivery) = &packet {
                payload_bytes += delivery.payload.len();
            }
            if packets.len() >= MAX_PACKETS || payload_bytes > MAX_PAYLOAD_BYTES_IN_ALL {
                let mebibytes = MAX_PAYLOAD_BYTES_IN_ALL >> 20;
                return Err(End::Garbled(format!(
                    "a flood of over {MAX_PACKETS} packets or {mebibytes} MiB"
                )));
            }
            if packet == Incoming::PingResponse {
                self.pings = self.pings.saturating_sub(1);
                continue;
            }
            self.awaited = match (&packet, self.awaited) {
                (Incoming::ConnAck { .. }, Some(Awaited::ConnAck)) => None,
                // A refused PUBREC ends the exchange that PUBCOMP would have ended.
                (Incoming::Ack { kind, id, code }, Some(Awaited::Ack(awaited)))
                    if *id == self.last_id && (*kind == awaited || code.is_refusal()) =>
                {
                    None
                }
                (_, awaited) => awaited,
            };
            if !self.is_closing() {
                codec::answer(&mut self.outbox, &packet);
                self.answered_since_ping |= !self.outbox.is_empty();
            }
            packets.push(packet);
        }
        Ok(())
    }

    async fn receive(&mut self) -> Result<Incoming, End> {
        let garbled = |bytes: &[u8]| {
            let start = hex::encode(&bytes[..bytes.len().min(QUOTED_BYTES)]);
            End::Garbled(format!("bytes that are no packet of a broker's, or too large a one ({start})"))
        };
        loop {
            if let Some(frame) = codec::split_frame(&mut self.inbox).map_err(|_| garbled(&self.inbox))? {
                let start = frame[..frame.len().min(QUOTED_BYTES)].to_vec();
                return self.version.decode(frame).ok_or_else(|| garbled(&start));
            }
            self.flush().await;
            if self.acknowledges_at_once {
                self.set_quick_ack(true);
            }
            self.inbox.reserve(READ_BYTES);
            if self.stream.read_buf(&mut self.inbox).await.map_err(End::Closed)? == 0 {
                return Err(End::Closed(io::ErrorKind::UnexpectedEof.into()));
            }
        }
    }

    /// How long the second of two answers trails the first. Nagle's algorithm at the broker holds it back
    /// until this side's delayed TCP acknowledgement.
    pub(super) async fn lag_of_second_answer(&mut self) -> Result<Duration, End> {
        self.set_quick_ack(false);
        self.outbox.extend_from_slice(&codec::PING.repeat(2));
        self.receive().await?;
        let first = Instant::now();
        self.receive().await?;
        Ok(first.elapsed())
    }

    pub(super) fn acknowledge_at_once(&mut self) {
        self.acknowledges_at_once = true;
    }

    #[cfg(target_os = "linux")]
    fn set_quick_ack(&mut self, on: bool) {
        let _ = self.stream.socket().set_quickack(on);
    }

    #[cfg(not(target_os = "linux"))]
    fn set_quick_ack(&mut self, _on: bool) {}
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_flood_of_small_or_large_messages_is_cut_off() {
        for (size, copies) in [(1, 1000), (1 << 20, 1)] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let (mut broker, _) = listener.accept().await.unwrap();
            let (mut packet, payload) = (BytesMut::new(), vec![0; size].into());
            Version::V311.publish(&mut packet, 0, "a", &Message { payload, ..Message::default() });
            let flood = packet.repeat(copies);
            tokio::spawn(async move { while broker.write_all(&flood).await.is_ok() {} });

            let mut link = Link::new(Box::new(socket), Version::V311, false);
            link.ping();
            let end = link.catch_up(&mut Vec::new()).await;
            assert!(matches!(end, Err(End::Garbled(what)) if what.contains("flood")));
        }
    }
}
