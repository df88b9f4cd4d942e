//! How a step's time is shared out, so that a hang is named before `step_timeout` voids the trace.

use std::time::Duration;

use tokio::time::timeout;

use super::spec::Spec;
use crate::blueprint::{SpecError, Supervision};

/// A loaded host rarely stalls for this long, and a real hang costs no more.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(2);
/// Only a message that is really lost costs this much.
const DEFAULT_DELIVERY_TIMEOUT: Duration = Duration::from_millis(250);
/// Covers a service manager's restart, or a container's.
const DEFAULT_RESTART_TIMEOUT: Duration = Duration::from_secs(30);
/// Well inside the keep-alive time of the connections, which are silent meanwhile.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(super) struct Timing {
    /// How long the broker may take to answer.
    patience: Duration,
    pub(super) settle: Duration,
    pub(super) delivery: Duration,
    pub(super) restart: Duration,
}

impl Timing {
    pub(super) fn new(spec: &Spec, supervision: &Supervision) -> Result<Self, SpecError> {
        let step = supervision.step_timeout.map(|it| it.0);
        let wait = |key: &str, given: Option<crate::Duration>, default| match given {
            Some(given) if given.0 > LONGEST_WAIT => Err(SpecError::new(key, "must be at most a minute")),
            given => Ok(given.map_or(default, |it| it.0)),
        };
        let settle = wait("settle", spec.settle, Duration::ZERO)?;
        let usual = DEFAULT_DELIVERY_TIMEOUT.min(step.unwrap_or(Duration::MAX) / 8);
        let delivery = wait("delivery_timeout", spec.delivery_timeout, usual)?;
        let patience = match step {
            None => DEFAULT_PATIENCE,
            // One share for the step's answers, one to look into their absence, and a margin.
            Some(step) if step >= (settle + delivery) * 2 => (step - settle - delivery) * 2 / 5,
            Some(_) => {
                let message = "must be at least twice `settle` and `delivery_timeout` together; raise it";
                return Err(SpecError::new("step_timeout", message));
            }
        };
        let restart = spec.restart_timeout.map_or(DEFAULT_RESTART_TIMEOUT, |it| it.0);
        if restart.is_zero() {
            return Err(SpecError::new("restart_timeout", "must be longer than zero"));
        }
        Ok(Self { patience, settle, delivery, restart })
    }

    /// Waits for an answer in a step. The last look finds one that came while this process was held up.
    pub(super) async fn wait<T>(&self, answer: impl Future<Output = T>) -> Option<T> {
        let mut answer = std::pin::pin!(answer);
        let last_look = self.patience / 8;
        match timeout(self.patience - last_look, &mut answer).await {
            Ok(answer) => Some(answer),
            Err(_) => timeout(last_look, answer).await.ok(),
        }
    }

    /// How long the broker may take to answer outside a step, where haste would gain nothing.
    pub(super) fn reset_patience(&self) -> Duration {
        self.patience.max(DEFAULT_PATIENCE)
    }

    /// The longest that a step takes by design.
    pub(super) fn longest_step(&self) -> Duration {
        self.settle + self.delivery + self.patience * 2
    }
}
