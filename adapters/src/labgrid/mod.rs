//! Borrows boards from a [labgrid](https://labgrid.readthedocs.io) farm.
//!
//! labgrid calls a board with its console and power switch a *place*. The [`keys`] of a spec become one
//! [`Request`] for each board. A [`Lease`] runs a [`holder`], which reserves, acquires and releases the place
//! through a [`session`] with the coordinator. The coordinator never takes an acquired place back by itself, so a
//! [`record`] on disk lets a later process release the place of one that was killed.

mod holder;
mod keys;
mod lease;
mod messages;
mod record;
mod release;
mod resources;
mod session;

pub(crate) use keys::{Keys, Request};
pub(crate) use lease::{HeldPlace, Lease};
pub use release::keep_labgrid_records_in;
