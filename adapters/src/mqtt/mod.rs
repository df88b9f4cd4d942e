//! The `mqtt` target: a broker, driven through several clients.
//!
//! It uses rumqttc's packets on sockets of its own. rumqttc's event loop cannot send given bytes or
//! close half a connection, and it reconnects and sends again behind the caller's back.

mod broker;
mod clients;
mod codec;
mod codes;
mod dialer;
mod harness;
mod inputs;
mod janitor;
mod ledger;
mod link;
mod plan;
mod propositions;
mod security;
mod spec;
mod timing;

pub(crate) use spec::Spec;
