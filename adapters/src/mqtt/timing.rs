//! How a step's time is shared out, so that a hang is named before `step_timeout` voids the trace.

use std::time::Duration;

use tokio::time::timeout;

use super::plan::{Input, Plan};
use crate::duration;
use crate::fault_policy::FaultPolicy;
use crate::spec_error::SpecError;

/// A loaded host rarely stalls for this long, and a real hang costs no more.
const DEFAULT_ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// A step waits this long only if a message is really lost.
const DEFAULT_DELIVERY_TIMEOUT: Duration = Duration::from_millis(250);
/// Covers a service manager's restart, or a container's.
const DEFAULT_RESTART_TIMEOUT: Duration = Duration::from_secs(30);
/// Every step pays for such a wait, so a longer one is a slip of the unit.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// The spec's keys for waiting.
pub(super) struct TimingKeys {
    pub(super) settle: Option<duration::Duration>,
    pub(super) delivery_timeout: Option<duration::Duration>,
    pub(super) restart_timeout: Option<duration::Duration>,
}

#[derive(Clone, Copy)]
pub(super) struct Timing {
    /// How long the broker may take to answer.
    answer_timeout: Duration,
    pub(super) settle: Duration,
    pub(super) delivery: Duration,
    pub(super) restart: Duration,
    /// The longest that a step pauses by design.
    pauses: Duration,
}

impl Timing {
    pub(super) fn new(keys: &TimingKeys, plan: &Plan, fault_policy: &FaultPolicy) -> Result<Self, SpecError> {
        let step = fault_policy.step_timeout.map(|it| it.0);
        let wait = |key: &str, given: Option<duration::Duration>, default| match given {
            Some(given) if given.0 > LONGEST_WAIT => Err(SpecError::new(key, "must be at most a minute")),
            given => Ok(given.map_or(default, |it| it.0)),
        };
        let settle = wait("settle", keys.settle, Duration::ZERO)?;
        let usual = DEFAULT_DELIVERY_TIMEOUT.min(step.unwrap_or(Duration::MAX) / 8);
        let delivery = wait("delivery_timeout", keys.delivery_timeout, usual)?;
        // Few parts of a sequence wait for a lost message, but each one settles.
        let pauses_of = |input: &Input| settle * input.parts.len() as u32 + delivery + input.waiting_time();
        let pauses = plan.inputs.iter().map(pauses_of).max().unwrap_or_default();
        let answer_timeout = match step {
            None => DEFAULT_ANSWER_TIMEOUT,
            // Two fifths are for the step's answers, two for finding out why they are missing, and one is a
            // margin.
            Some(step) if step >= pauses * 2 => (step - pauses) * 2 / 5,
            Some(_) => {
                let message = format!(
                    "must be at least twice the {} that a step may spend on `settle`, `delivery_timeout` and waits; raise it",
                    humantime::format_duration(pauses)
                );
                return Err(SpecError::new("step_timeout", message));
            }
        };
        let restart = keys.restart_timeout.map_or(DEFAULT_RESTART_TIMEOUT, |it| it.0);
        if restart.is_zero() {
            return Err(SpecError::new("restart_timeout", "must be longer than zero"));
        }
        Ok(Self { answer_timeout, settle, delivery, restart, pauses })
    }

    /// Waits for an answer in a step. A short second wait finds an answer that came while this process was
    /// held up.
    pub(super) async fn wait<T>(&self, answer: impl Future<Output = T>) -> Option<T> {
        let mut answer = std::pin::pin!(answer);
        let second_wait = self.answer_timeout / 8;
        match timeout(self.answer_timeout - second_wait, &mut answer).await {
            Ok(answer) => Some(answer),
            Err(_) => timeout(second_wait, answer).await.ok(),
        }
    }

    /// How long the broker may take to answer outside a step. A short `step_timeout` does not shorten it.
    pub(super) fn answer_timeout_in_reset(&self) -> Duration {
        self.answer_timeout.max(DEFAULT_ANSWER_TIMEOUT)
    }

    /// How long to wait for an answer that this broker is known to leave out.
    pub(super) fn short_answer_timeout(&self) -> Duration {
        self.delivery.max(DEFAULT_DELIVERY_TIMEOUT).min(self.answer_timeout / 4)
    }

    /// Waits for the several exchanges that clean up after a trace.
    pub(super) async fn in_reset<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        timeout(self.answer_timeout_in_reset() * 4, work).await.ok()
    }

    /// How long to listen for a message that must not come.
    pub(super) fn longest_listening(&self) -> Duration {
        self.delivery.min(DEFAULT_DELIVERY_TIMEOUT)
    }

    /// The longest that a step takes by design.
    pub(super) fn longest_step(&self) -> Duration {
        self.pauses + self.answer_timeout * 2
    }
}
