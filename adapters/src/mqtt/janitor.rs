//! The run's own names on the broker, and the removal of what a trace left under them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::time::timeout;

use super::dialer::{Dialer, Miss};
use super::link::Link;
use super::plan::Message;

/// Topics and client ids that no other run has, whatever its seed.
pub(super) struct Names {
    topics: String,
    ids: String,
}

impl Names {
    pub(super) fn new(topic_prefix: &str, id_prefix: &str) -> Self {
        // With the default prefix, ids stay within the 23 letters and digits that every broker must accept.
        let run = hex::encode(rand::random::<[u8; 6]>());
        Self { topics: format!("{topic_prefix}/{run}/"), ids: format!("{id_prefix}{run}") }
    }

    pub(super) fn topic(&self, relative: &str) -> String {
        format!("{}{relative}", self.topics)
    }

    pub(super) fn relative<'a>(&self, topic: &'a str) -> Option<&'a str> {
        topic.strip_prefix(&self.topics)
    }

    pub(super) fn client_id(&self, session: usize) -> String {
        format!("{}c{}", self.ids, session + 1)
    }

    pub(super) fn monitor_id(&self) -> String {
        format!("{}m", self.ids)
    }
}

/// What may be on the broker. Each item is entered before the packet that makes it is sent.
#[derive(Clone, Default)]
pub(super) struct Leftovers {
    sessions: BTreeSet<usize>,
    /// Whole topics, each with its message's QoS, as a broker may not take a higher one.
    retained: BTreeMap<String, u8>,
}

#[derive(Default)]
pub(super) struct Janitor {
    of_this_trace: Leftovers,
    of_all_traces: Leftovers,
}

impl Janitor {
    pub(super) fn note_session(&mut self, session: usize) {
        self.of_this_trace.sessions.insert(session);
        self.of_all_traces.sessions.insert(session);
    }

    pub(super) fn note_retained(&mut self, topic: &str, qos: u8) {
        self.of_this_trace.retained.insert(topic.into(), qos);
        self.of_all_traces.retained.insert(topic.into(), qos);
    }

    /// A broker that restarts may bring back from its disk what was cleared long ago.
    pub(super) fn suspect_everything(&mut self) {
        self.of_this_trace = self.of_all_traces.clone();
    }

    pub(super) fn has_work(&self) -> bool {
        !(self.of_this_trace.sessions.is_empty() && self.of_this_trace.retained.is_empty())
    }

    /// Sessions go first: taking one over can publish a will, and that can be retained.
    pub(super) async fn sweep(
        &mut self,
        monitor: &mut Link,
        dialer: &Dialer,
        names: &Names,
        patience: Duration,
    ) -> Result<(), Miss> {
        let connect = async |id: String| dialer.admitted(dialer.dial(&id, false, None).await?).await;
        let ids = self.of_this_trace.sessions.iter().map(|&session| names.client_id(session));
        let connections: Vec<_> = ids.map(&connect).collect();
        part(try_join_all(connections).await?, patience).await;
        for (topic, &qos) in &self.of_this_trace.retained {
            monitor.publish(topic, &Message { qos: qos.min(1), retain: true, ..Message::default() });
            monitor.ping();
            // A broker that closes on this has closed on the message to be cleared too.
            if monitor.catch_up(&mut Vec::new()).await.is_err() {
                *monitor = connect(names.monitor_id()).await?;
            }
        }
        self.of_this_trace = Leftovers::default();
        Ok(())
    }
}

/// Disconnects `links`, and waits for the broker to close them.
pub(super) async fn part(mut links: Vec<Link>, patience: Duration) {
    let partings = links.iter_mut().map(|link| async move {
        link.disconnect();
        let _ = link.catch_up(&mut Vec::new()).await;
    });
    let _ = timeout(patience, join_all(partings)).await;
}
