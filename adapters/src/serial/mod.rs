//! The `serial` target: a board on a serial line, here or behind a serial server.
//!
//! Bytes come through a [`link`], become lines on a [`screen`] and replies in the [`framer`], and get
//! their [`meaning`]. A [`board`] drives that over a [`wire`], and keeps requests and replies in step.

mod address;
mod board;
mod dialect;
mod framer;
mod link;
mod local;
mod meaning;
mod ports;
mod restart;
mod rfc2217;
mod screen;
mod settings;
mod spec;
mod wire;

pub use ports::{SerialPort, serial_ports};
pub(crate) use spec::Spec;
