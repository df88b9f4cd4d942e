//! Boards, brokers and the conformance suite for tests and benchmarks.

#![allow(missing_docs, reason = "only tests use it, and most names say enough")]

pub mod lab;
pub mod mqtt;
pub mod support;
