//! The keys that say what counts as a fault, and what follows one.

use std::time;

use serde::Deserialize;

use crate::duration::Duration;

/// Long enough for a loaded host, short enough that a lost reply costs little.
pub(crate) const DEFAULT_STEP_TIMEOUT: time::Duration = time::Duration::from_secs(2);
/// Covers a board's boot or an interpreter's start.
pub(crate) const DEFAULT_RESET_TIMEOUT: time::Duration = time::Duration::from_secs(10);
pub(crate) const DEFAULT_RETRIES: u32 = 3;

/// The keys of `[target]` that every kind shares: the allowed propositions, timeouts and retries.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FaultPolicy {
    pub(crate) propositions: Option<Vec<String>>,
    pub(crate) step_timeout: Option<Duration>,
    pub(crate) reset_timeout: Option<Duration>,
    pub(crate) retries: Option<u32>,
    pub(crate) on_timeout: Option<String>,
}

impl FaultPolicy {
    /// The names of these keys.
    pub const KEYS: &[&str] = &["propositions", "step_timeout", "reset_timeout", "retries", "on_timeout"];
}
