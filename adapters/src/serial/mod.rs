//! The `serial` target: a board on a serial line, here or behind a serial server.
//!
//! A [`link`] carries the bytes. The [`terminal`] turns them into lines, the [`framer`] groups the lines into
//! replies, and the rules in [`replies`] give their propositions. A [`board`] sends requests over a
//! [`connection`], matches each reply to its request, and reports all other text as [`unattributed`].

mod address;
mod board;
mod checksum;
mod config;
mod connection;
mod console;
mod echo;
mod frame;
mod framer;
mod link;
mod local;
mod lock;
mod number;
mod pattern;
mod pauses;
mod ports;
mod protocol;
mod replies;
mod reply_cache;
mod restart;
mod settings;
mod spec;
mod telnet;
mod terminal;
mod unattributed;

pub use console::{ConsoleEcho, SerialConsole};
pub use ports::{SerialPort, serial_ports};
pub(crate) use spec::Spec;
