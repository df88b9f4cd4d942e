//! The `mqtt` target, against real brokers that the tests start on loopback.

#[path = "../lab/mod.rs"]
mod lab;
#[path = "../support/mod.rs"]
mod support;

mod amqtt;
mod bad_specs;
mod broker_limits;
mod crashes;
mod faults;
mod fixtures;
mod protocol;
mod random_walks;
mod reset;
mod security;
mod websocket;
