//! Keeps the number of connections within its limit, so that those without the token cannot use it up.
//!
//! A connection is anonymous until it makes a call with the token, and then it is admitted. Only admitted
//! connections count towards the limit. When there are too many connections in all, an anonymous one is closed.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;
use tonic::Status;

/// Room above the limit, so that a new client can always connect, if only to be told that the daemon is full.
const SPARE_CONNECTIONS: usize = 64;

pub(super) struct Connections {
    limit: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    next_id: u64,
    /// By id, and so oldest first.
    anonymous: BTreeMap<u64, Entry>,
    admitted: HashMap<u64, Entry>,
}

struct Entry {
    peer: IpAddr,
    /// Dropping it tells the connection to close.
    _keep_open: oneshot::Sender<()>,
}

/// One open connection's entry in the table. Dropping it removes the entry.
pub(super) struct Slot {
    id: u64,
    connections: Arc<Connections>,
}

impl Connections {
    pub(super) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, table: Mutex::default() })
    }

    /// Enters a new connection from `peer`. The receiver resolves when that connection must make room.
    pub(super) fn open(self: &Arc<Self>, peer: IpAddr) -> (Slot, oneshot::Receiver<()>) {
        let mut table = self.table();
        if table.anonymous.len() + table.admitted.len() >= self.limit + SPARE_CONNECTIONS {
            table.evict();
        }
        let (id, (keep_open, evicted)) = (table.next_id, oneshot::channel());
        table.next_id += 1;
        table.anonymous.insert(id, Entry { peer, _keep_open: keep_open });
        (Slot { id, connections: self.clone() }, evicted)
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    /// Closes the oldest anonymous connection of the host that has the most of them. So a host that floods
    /// the daemon loses its own connections, and does not interrupt the handshakes of others.
    fn evict(&mut self) {
        let mut counts = HashMap::<IpAddr, usize>::new();
        self.anonymous.values().for_each(|entry| *counts.entry(entry.peer).or_default() += 1);
        let chosen = self.anonymous.iter().max_by_key(|&(id, entry)| (counts[&entry.peer], Reverse(id)));
        if let Some((&id, _)) = chosen {
            self.anonymous.remove(&id);
        }
    }
}

impl Slot {
    /// Counts the connection as a client's, now that it has made a call with the token.
    pub(super) fn admit(&self) -> Result<(), Status> {
        let (limit, mut table) = (self.connections.limit, self.connections.table());
        if table.admitted.contains_key(&self.id) {
            return Ok(());
        }
        if table.admitted.len() >= limit {
            return Err(Status::resource_exhausted(format!(
                "the daemon's connections are at their limit of {limit}; try again later, or raise `limits.connections`"
            )));
        }
        if let Some(entry) = table.anonymous.remove(&self.id) {
            table.admitted.insert(self.id, entry);
        }
        let is_full = table.admitted.len() == limit;
        drop(table);
        if is_full {
            tracing::warn!("the connections are at their limit of {limit}; further clients are refused");
        }
        Ok(())
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut table = self.connections.table();
        table.anonymous.remove(&self.id);
        table.admitted.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;

    #[test]
    fn a_flood_closes_only_the_oldest_anonymous_connections_of_its_own_host() {
        let connections = Connections::new(2);
        let [flooder, other] = [1, 2].map(|host| IpAddr::from([192, 0, 2, host]));
        let mut all = vec![connections.open(flooder), connections.open(other)];
        all[0].0.admit().unwrap();
        all.extend((0..SPARE_CONNECTIONS + 3).map(|_| connections.open(flooder)));
        let closed = (0..all.len()).filter(|&index| all[index].1.try_recv() == Err(TryRecvError::Closed));
        assert_eq!(closed.collect::<Vec<_>>(), [2, 3, 4]);
    }
}
