//! What each kind of target makes of its keys: the inputs, and a way to build its instances.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use probbbc_engine::Model;

use crate::log::Log;
use crate::target::Target;

pub(crate) const MAX_INSTANCES: usize = 256;

/// What tells one copy of a target from the others.
pub(crate) struct Instance {
    pub(crate) index: usize,
    /// For simulated targets. It follows from the run's seed, so it is no source of unique names.
    pub(crate) seed: u64,
    pub(crate) log: Log,
}

type Build = dyn Fn(Instance) -> Box<dyn Target> + Send + Sync;

/// What an adapter makes of its own keys.
pub(crate) struct Adapter {
    pub(crate) inputs: Vec<String>,
    /// All that the target can ever show, where the adapter knows.
    pub(crate) propositions: Option<BTreeSet<String>>,
    /// Propositions that the adapter's own keys name, and so are allowed beside the declared ones.
    pub(crate) named_propositions: Vec<String>,
    /// The proposition that makes an observation of the peer going away in a step.
    pub(crate) on_gone: Option<String>,
    pub(crate) instances: usize,
    /// What a step takes by design; the default timeouts come on top of it.
    pub(crate) step_latency: Duration,
    pub(crate) model: Option<Arc<Model>>,
    pub(crate) build: Box<Build>,
}

impl Adapter {
    pub(crate) fn new(
        inputs: Vec<String>,
        build: impl Fn(Instance) -> Box<dyn Target> + Send + Sync + 'static,
    ) -> Self {
        Self {
            inputs,
            propositions: None,
            named_propositions: Vec::new(),
            on_gone: None,
            instances: 1,
            step_latency: Duration::ZERO,
            model: None,
            build: Box::new(build),
        }
    }
}
