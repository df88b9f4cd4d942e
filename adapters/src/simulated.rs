//! Plays a known model as a target, for the kinds `model` and `robot`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use probbbc_engine::{Model, Output, Simulation};

use crate::adapter::{Adapter, LazyModel};
use crate::target::{Deadlines, Diagnostics, Fault, Harness, Listening, Target};

/// How long the simulation takes to answer, so that it can stand in for a slow device.
#[derive(Clone, Copy)]
pub(crate) struct Latency {
    step: Duration,
    reset: Duration,
}

impl Latency {
    pub(crate) fn new(step: Option<crate::Duration>, reset: Option<crate::Duration>) -> Self {
        let [step, reset] = [step, reset].map(|given| given.map_or(Duration::ZERO, |given| given.0));
        Self { step, reset }
    }
}

/// The adapter for a model with these `inputs` and `propositions`. It calls `build` once the model is needed.
pub(crate) fn adapter(
    inputs: Vec<String>,
    propositions: BTreeSet<String>,
    build: impl FnOnce() -> Model + Send + 'static,
    latency: Latency,
    instances: Option<usize>,
) -> Adapter {
    let model = Arc::new(LazyModel::new(Box::new(|| Arc::new(build()))));
    let played = model.clone();
    let adapter = Adapter::extended(inputs, move |instance| {
        let simulation = Simulation::new(LazyModel::force(&played).clone(), instance.seed);
        Box::new(Simulated { simulation, latency })
    });
    Adapter {
        propositions: Some(propositions),
        instances: instances.unwrap_or(1),
        step_latency: latency.step,
        model: Some(model),
        ..adapter
    }
}

struct Simulated {
    simulation: Simulation,
    latency: Latency,
}

#[async_trait]
impl Target for Simulated {
    async fn reset(&mut self) -> Result<Output, Fault> {
        // A target that never waits would keep other tasks from running, such as the one that handles Ctrl-C.
        tokio::task::coop::consume_budget().await;
        pause(self.latency.reset).await;
        Ok(self.simulation.reset())
    }

    async fn step(&mut self, input: usize) -> Result<Output, Fault> {
        pause(self.latency.step).await;
        Ok(self.simulation.step(input))
    }
}

impl Deadlines for Simulated {
    fn reset_allowance(&self) -> Duration {
        self.latency.reset
    }
}

impl Harness for Simulated {}

impl Listening for Simulated {}

impl Diagnostics for Simulated {}

async fn pause(latency: Duration) {
    // Even a sleep of no length waits for the timer's next tick.
    if !latency.is_zero() {
        tokio::time::sleep(latency).await;
    }
}
