//! The targets that probbbc can drive, and what makes them dependable.
//!
//! A [`TargetSpec`] is checked once and becomes a [`TargetFactory`]. That builds a [`Device`] for each
//! instance: an adapter wrapped in timeouts, retries and recovery.

mod adapter;
mod child;
mod device;
mod duration;
mod factory;
mod fault_policy;
mod form;
mod kinds;
mod labgrid;
mod lines;
mod log;
mod simulated;
mod spec_error;
mod step_timer;
mod target;
mod text_file;

mod model;
mod mqtt;
mod process;
mod robot;
mod serial;

pub use device::Device;
pub use duration::Duration;
pub use factory::TargetFactory;
pub use fault_policy::FaultPolicy;
pub use kinds::TargetSpec;
pub use labgrid::keep_labgrid_records_in;
pub use log::Log;
pub use robot::RobotMap;
pub use serial::{ConsoleEcho, SerialConsole, SerialPort, serial_ports};
pub use spec_error::SpecError;
pub use target::{Fault, FaultKind, Unattributed, Violation};
pub use text_file::{TextError, read_text};

/// The former name of [`TargetFactory`].
#[deprecated(note = "renamed to `TargetFactory`")]
pub type Blueprint = TargetFactory;

/// The former name of [`FaultPolicy`].
#[deprecated(note = "renamed to `FaultPolicy`")]
pub type Supervision = FaultPolicy;
