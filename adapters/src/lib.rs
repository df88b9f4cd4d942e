//! The targets that probbbc can drive, and what makes them dependable.
//!
//! A [`TargetSpec`] is checked once and becomes a [`Blueprint`]. That builds a [`Device`] for each
//! instance: an adapter wrapped in timeouts, retries and recovery.

mod blueprint;
mod child;
mod device;
mod kinds;
mod lines;
mod log;
mod target;

mod mqtt;

mod process;

mod serial;

pub use blueprint::{Blueprint, Duration, SpecError, Supervision};
pub use device::Device;
pub use kinds::TargetSpec;
pub use log::Log;
pub use serial::{SerialPort, serial_ports};
pub use target::{Fault, FaultKind};
