//! The messages of the coordinator's gRPC service, with only the fields that are used here.
//!
//! labgrid has no client library for Rust. A member of a `oneof` is declared as an optional field, which is
//! the same on the wire.

use std::collections::BTreeMap;

use prost::Message;

/// What a client sends on its stream. Exactly one field is set.
#[derive(Clone, Message)]
pub(super) struct FromClient {
    #[prost(message, optional, tag = "1")]
    pub(super) sync: Option<Sync>,
    #[prost(message, optional, tag = "2")]
    pub(super) startup: Option<Startup>,
    #[prost(message, optional, tag = "3")]
    pub(super) subscribe: Option<Subscribe>,
}

/// The coordinator sends this back after all the updates that it had queued before.
#[derive(Clone, Message)]
pub(super) struct Sync {
    #[prost(uint64, tag = "1")]
    pub(super) id: u64,
}

#[derive(Clone, Message)]
pub(super) struct Startup {
    #[prost(string, tag = "1")]
    pub(super) version: String,
    #[prost(string, tag = "2")]
    pub(super) name: String,
}

#[derive(Clone, Message)]
pub(super) struct Subscribe {
    #[prost(bool, optional, tag = "2")]
    pub(super) all_places: Option<bool>,
    #[prost(bool, optional, tag = "3")]
    pub(super) all_resources: Option<bool>,
}

#[derive(Clone, Message)]
pub(super) struct ToClient {
    #[prost(message, optional, tag = "1")]
    pub(super) sync: Option<Sync>,
    #[prost(message, repeated, tag = "2")]
    pub(super) updates: Vec<Update>,
}

#[derive(Clone, Message)]
pub(super) struct Update {
    #[prost(message, optional, tag = "1")]
    pub(super) resource: Option<Resource>,
    #[prost(message, optional, tag = "2")]
    pub(super) deleted_resource: Option<ResourcePath>,
    #[prost(message, optional, tag = "3")]
    pub(super) place: Option<Place>,
    #[prost(string, optional, tag = "4")]
    pub(super) deleted_place: Option<String>,
}

#[derive(Clone, Message)]
pub(super) struct Resource {
    #[prost(message, required, tag = "1")]
    pub(super) path: ResourcePath,
    #[prost(string, tag = "2")]
    pub(super) class: String,
    #[prost(btree_map = "string, message", tag = "3")]
    pub(super) parameters: BTreeMap<String, Value>,
    #[prost(btree_map = "string, message", tag = "4")]
    pub(super) extra: BTreeMap<String, Value>,
    /// The place for which the exporter has acquired it.
    #[prost(string, tag = "5")]
    pub(super) acquired: String,
    #[prost(bool, tag = "6")]
    pub(super) is_available: bool,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Message)]
pub(super) struct ResourcePath {
    #[prost(string, tag = "1")]
    pub(super) exporter: String,
    #[prost(string, tag = "2")]
    pub(super) group: String,
    #[prost(string, tag = "3")]
    pub(super) name: String,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Value {
    #[prost(bool, optional, tag = "1")]
    pub(super) flag: Option<bool>,
    #[prost(uint64, optional, tag = "3")]
    pub(super) number: Option<u64>,
    #[prost(string, optional, tag = "5")]
    pub(super) text: Option<String>,
}

#[derive(Clone, Message)]
pub(super) struct Place {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(string, repeated, tag = "2")]
    pub(super) aliases: Vec<String>,
    #[prost(btree_map = "string, string", tag = "4")]
    pub(super) tags: BTreeMap<String, String>,
    #[prost(message, repeated, tag = "5")]
    pub(super) matches: Vec<ResourceMatch>,
    /// Who has acquired the place, as `HOST/USER`. Empty while the place is free.
    #[prost(string, tag = "6")]
    pub(super) owner: String,
    /// Each as `EXPORTER/GROUP/CLASS/NAME`.
    #[prost(string, repeated, tag = "7")]
    pub(super) acquired_resources: Vec<String>,
}

/// Shell patterns that say which resources belong to a place.
#[derive(Clone, Message)]
pub(super) struct ResourceMatch {
    #[prost(string, tag = "1")]
    pub(super) exporter: String,
    #[prost(string, tag = "2")]
    pub(super) group: String,
    #[prost(string, tag = "3")]
    pub(super) class: String,
    #[prost(string, tag = "4")]
    pub(super) name: String,
    #[prost(string, tag = "5")]
    pub(super) rename: String,
}

#[derive(Clone, Message)]
pub(super) struct Places {
    #[prost(message, repeated, tag = "1")]
    pub(super) places: Vec<Place>,
}

#[derive(Clone, Message)]
pub(super) struct AcquirePlace {
    #[prost(string, tag = "1")]
    pub(super) place: String,
}

#[derive(Clone, Message)]
pub(super) struct ReleasePlace {
    #[prost(string, tag = "1")]
    pub(super) place: String,
    /// The coordinator releases the place only if this is its owner. An empty name would release anyone's.
    #[prost(string, tag = "2")]
    pub(super) owner: String,
}

#[derive(Clone, Message)]
pub(super) struct CreateReservation {
    #[prost(btree_map = "string, message", tag = "1")]
    pub(super) filters: BTreeMap<String, Filter>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Filter {
    #[prost(btree_map = "string, string", tag = "1")]
    pub(super) tags: BTreeMap<String, String>,
}

#[derive(Clone, Message)]
pub(super) struct Reservation {
    #[prost(string, tag = "1")]
    pub(super) owner: String,
    #[prost(string, tag = "2")]
    pub(super) token: String,
    #[prost(int32, tag = "3")]
    pub(super) state: i32,
    /// From the name of each filter to the place that the coordinator has set aside for it.
    #[prost(btree_map = "string, string", tag = "6")]
    pub(super) allocations: BTreeMap<String, String>,
}

impl Reservation {
    /// Whether the reservation has expired, or its place was deleted.
    pub(super) fn has_lapsed(&self) -> bool {
        const EXPIRED: i32 = 3;
        const INVALID: i32 = 4;
        matches!(self.state, EXPIRED | INVALID)
    }

    pub(super) fn allocated_place(&self) -> Option<&str> {
        self.allocations.values().next().map(String::as_str)
    }
}

#[derive(Clone, Message)]
pub(super) struct Token {
    #[prost(string, tag = "1")]
    pub(super) token: String,
}

#[derive(Clone, Message)]
pub(super) struct OneReservation {
    #[prost(message, required, tag = "1")]
    pub(super) reservation: Reservation,
}

#[derive(Clone, Message)]
pub(super) struct Reservations {
    #[prost(message, repeated, tag = "1")]
    pub(super) reservations: Vec<Reservation>,
}
