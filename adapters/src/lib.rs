//! The targets that probbbc can drive, and what makes them dependable.
//!
//! A [`Kind`] holds the keys of a spec's `[target]`. They are checked once and become a [`TargetFactory`].
//! That builds a [`Device`] for each instance: a [`Target`] wrapped in timeouts, retries and recovery.
//!
//! # Adding a target
//!
//! A kind of target has two parts: a [`Target`] that talks to the box, and a [`Kind`] that checks its keys
//! and makes an [`Adapter`] of them. This one is a fuse that blows after so many surges.
//!
//! ```
//! use std::path::Path;
//!
//! use probbbc_adapters::{Adapter, Conformance, Fault, FaultKind, FaultPolicy, Kind, SpecError};
//! use probbbc_adapters::{Target, TargetFactory};
//! use probbbc_engine::Output;
//!
//! const INPUTS: [&str; 2] = ["surge", "test"];
//!
//! struct Fuse {
//!     rating: u32,
//!     surges: u32,
//! }
//!
//! #[async_trait::async_trait]
//! impl Target for Fuse {
//!     // A real target connects here, if it is not connected yet.
//!     async fn reset(&mut self) -> Result<Output, Fault> {
//!         self.surges = 0;
//!         Ok(Output::parse("intact"))
//!     }
//!
//!     // What the box does is an `Output`. Trouble in reaching it is a `Fault`, which discards the trace.
//!     async fn step(&mut self, input: usize) -> Result<Output, Fault> {
//!         match INPUTS[input] {
//!             "surge" => self.surges += 1,
//!             _ if self.surges > self.rating => return Err(Fault::new(FaultKind::Gone, "the meter is dead")),
//!             _ => {}
//!         }
//!         Ok(Output::parse(if self.surges < self.rating { "intact" } else { "blown" }))
//!     }
//! }
//!
//! /// The keys of `[target]` for `kind = "fuse"`. Those of `FaultPolicy` are read for every kind.
//! #[derive(Clone, serde::Deserialize)]
//! #[serde(deny_unknown_fields)]
//! struct Spec {
//!     rating: u32,
//! }
//!
//! impl Kind for Spec {
//!     const NAME: &str = "fuse";
//!
//!     fn prepare(&self, _: &FaultPolicy, _folder: &Path) -> Result<Adapter, SpecError> {
//!         let rating = self.rating;
//!         if rating == 0 {
//!             return Err(SpecError::new("rating", "must be at least 1"));
//!         }
//!         let inputs = INPUTS.map(String::from).into();
//!         Ok(Adapter::new(inputs, move |_instance| Box::new(Fuse { rating, surges: 0 })))
//!     }
//! }
//!
//! #[tokio::main(flavor = "current_thread")]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let spec: Spec = toml::from_str("rating = 2")?;
//!     let policy = FaultPolicy::default();
//!     let factory = TargetFactory::new(spec.prepare(&policy, Path::new(""))?, &policy)?;
//!     Ok(Conformance::new(&factory, &[("surge", "intact"), ("surge", "blown")]).check().await?)
//! }
//! ```
//!
//! `probbbc::main(Kinds::default().with::<Spec>())` is then a program with every command, and with this kind.
//! The folder `examples/udp` has such a crate.

mod adapter;
mod child;
mod console;
mod device;
mod duration;
mod factory;
mod fault_policy;
mod form;
mod kinds;
mod labgrid;
mod lines;
mod link;
mod log;
mod port;
mod redaction;
mod simulated;
mod spec_error;
mod step_timer;
mod target;
mod text;
mod text_file;
mod traffic;

mod model;
mod mqtt;
mod process;
mod pty;
mod robot;
mod serial;
mod tcp;

pub use adapter::{Adapter, Instance};
pub use device::{Device, ResetFailure};
pub use duration::Duration;
pub use factory::TargetFactory;
pub use fault_policy::FaultPolicy;
pub use kinds::{Kind, TargetSpec};
#[doc(hidden)]
pub use kinds::{KindList, add_built_in_kinds};
pub use labgrid::keep_labgrid_records_in;
pub use link::{SerialPort, serial_ports};
pub use log::Log;
#[doc(hidden)]
pub use redaction::Redaction;
pub use robot::RobotMap;
pub use serial::{ConsoleEcho, SerialConsole};
pub use spec_error::SpecError;
pub use target::{Conformance, Fault, FaultKind, Recall, Target, Unattributed, Violation};
pub use text_file::{TextError, read_text};
#[doc(hidden)]
pub use traffic::{Channel, TrafficLine};

/// The former name of [`TargetFactory`].
#[deprecated(note = "renamed to `TargetFactory`")]
pub type Blueprint = TargetFactory;

/// The former name of [`FaultPolicy`].
#[deprecated(note = "renamed to `FaultPolicy`")]
pub type Supervision = FaultPolicy;
