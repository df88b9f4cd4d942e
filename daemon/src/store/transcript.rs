//! A trace as it was on the wire.

use probbbc_adapters::TrafficLine;
use serde::{Deserialize, Serialize};

use super::NamedTrace;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Transcript {
    pub(crate) trace: NamedTrace,
    pub(crate) lines: Vec<TrafficLine>,
}

impl Transcript {
    pub(crate) fn is_of(&self, trace: &NamedTrace) -> bool {
        self.trace.has_steps_of(trace)
    }
}
