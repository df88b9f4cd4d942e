//! A device that takes requests and gives replies, over any [link](crate::link).
//!
//! Each kind of console adds its own keys to the [`keys`] that all share. The [`target`] has few parts:
//!
//! - the [`session`], on which all others work: the [`connection`], and the record of [`unattributed`] text;
//! - the [`step`], which matches a reply to its request, and the [`trace`], which accounts for all else;
//! - the [`reset`], with its [`handshake`], and the [`recovery`] after a fault.
//!
//! Inputs and resets are both lists of [`action`]s. A [`script`] plays an input's, and keeps what the device
//! says. A [`dialogue`] plays a reset's, and skips it.

mod action;
mod config;
mod connection;
mod dialogue;
mod expect;
mod handshake;
pub(crate) mod keys;
mod late;
mod log_line;
mod pauses;
mod recovery;
mod reply_cache;
mod reset;
mod restart;
mod script;
mod session;
mod step;
mod step_text;
mod target;
mod trace;
mod unattributed;
mod usb_reset;

pub(crate) use config::Power;
pub(crate) use connection::Connection;
#[cfg(test)]
pub(crate) use keys::Keys;
pub(crate) use keys::{ActionList, Site, console_spec};
