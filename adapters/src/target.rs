//! The one trait that every adapter implements.

use std::time::Duration;

use async_trait::async_trait;
use probbbc_engine::Output;

/// A black box. It has no timeouts or retries of its own: [`crate::Device`] adds those.
///
/// Only `reset` and `step` are required. The future of any method may be dropped at a deadline, and `recover`
/// is then called before the next `reset`.
#[async_trait]
pub trait Target: Send {
    /// Brings the box to its initial state, and connects first if need be.
    async fn reset(&mut self) -> Result<Output, Fault>;

    /// Sends the input with this index in the adapter's list.
    async fn step(&mut self, input: usize) -> Result<Output, Fault>;

    /// Prepares for the next `reset` after a fault or a final output. `attempt` counts from 0 while resets
    /// keep failing, so that an adapter can escalate to stronger methods.
    async fn recover(&mut self, _attempt: u32) -> Result<(), Fault> {
        Ok(())
    }

    /// Leaves nothing behind. Dropping the target must also end whatever it started.
    async fn close(&mut self) {}

    // The methods below serve the adapters of this crate. They are hidden, so that they may change.

    /// Waits until the box is ours to use, if others share it. It comes before each `recover` and `reset`, and
    /// has no deadline but its own.
    #[doc(hidden)]
    async fn acquire(&mut self) -> Result<(), Fault> {
        Ok(())
    }

    /// The `attempt` at which `recover` uses its strongest method. The last retry gets at least that number.
    #[doc(hidden)]
    fn strongest_attempt(&self) -> u32 {
        0
    }

    /// The result of a step whose future was dropped at its deadline. `fault` is the timeout.
    #[doc(hidden)]
    fn step_timed_out(&mut self, fault: Fault) -> Result<Output, Fault> {
        Err(fault)
    }

    /// How much longer than `step_timeout` a step with this input may take, if it times its waits itself.
    #[doc(hidden)]
    fn step_allowance(&self, _input: usize) -> Duration {
        Duration::ZERO
    }

    /// Looks for a cause of a step's fault outside the box, before that fault becomes an observation.
    #[doc(hidden)]
    async fn check_harness(&mut self) -> Result<(), Fault> {
        Ok(())
    }

    /// The propositions that the box showed in a step before its fault, when that fault becomes an
    /// observation.
    #[doc(hidden)]
    fn take_output_before_fault(&mut self) -> Option<Output> {
        None
    }

    /// Listens for late output after a trace, for a time that the adapter chooses but for `at_least`.
    #[doc(hidden)]
    async fn linger(&mut self, _at_least: Duration) {}

    /// How much longer than `reset_timeout` a `recover` may take.
    #[doc(hidden)]
    fn recovery_allowance(&self) -> Duration {
        Duration::ZERO
    }

    /// How much longer than `reset_timeout` a `reset` may take, if it times each of its waits itself.
    #[doc(hidden)]
    fn reset_allowance(&self) -> Duration {
        Duration::ZERO
    }

    /// What came in for the latest output, as one printable line.
    #[doc(hidden)]
    fn raw_reply(&self) -> Option<String> {
        None
    }

    /// What the box left behind when it gave a final output, such as its last log lines.
    #[doc(hidden)]
    fn take_evidence(&mut self) -> Option<String> {
        None
    }

    /// What the box has said or done outside every step since the last call.
    #[doc(hidden)]
    fn take_unattributed(&mut self) -> Vec<Unattributed> {
        Vec::new()
    }

    /// The rules that the box has broken since the last call. A rule comes again only with a shorter trace.
    #[doc(hidden)]
    fn take_violations(&mut self) -> Vec<Violation> {
        Vec::new()
    }

    /// Remarks on the set-up for `probe` to show, from what the steps so far revealed.
    #[doc(hidden)]
    fn advice(&self) -> Vec<String> {
        Vec::new()
    }
}

/// Something that a target said or did that belongs to no step, and so is in no trace.
///
/// A threshold whose property names one of its propositions cannot pass.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unattributed {
    /// The propositions that it would have made true in a step.
    pub output: Output,
    /// What was seen, and the key and value that would catch it. Safe to print.
    pub message: String,
}

/// A rule of its protocol's standard that a target broke, and a trace that shows it. All of it is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Violation {
    /// Where the standard states the rule, such as `MQTT-3.1.2-8`.
    pub clause: String,
    /// The proposition that held.
    pub proposition: String,
    /// What the target did, in a sentence without a full stop.
    pub text: String,
    /// The packet that broke the rule, or was missing.
    pub detail: String,
    /// The inputs from reset.
    pub inputs: Vec<String>,
    /// Those inputs again, each followed by its packets, a line each.
    pub packets: Vec<String>,
}

/// Trouble in the harness, as opposed to behaviour of the target.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Fault {
    /// What sort of trouble it is.
    pub kind: FaultKind,
    /// The cause and, where there is one, the remedy. Safe to print.
    pub message: String,
}

/// The sorts of [`Fault`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum FaultKind {
    /// No answer came in time.
    Timeout,
    /// The peer went away.
    Gone,
    /// The answer made no sense.
    Garbled,
    /// The peer restarted by itself.
    Rebooted,
    /// Trying again cannot help.
    Fatal,
}

impl FaultKind {
    /// The name under which results count it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Timeout => "timeout",
            Self::Gone => "gone",
            Self::Garbled => "garbled",
            Self::Rebooted => "rebooted",
            Self::Fatal => "fatal",
        }
    }
}

impl Fault {
    /// A fault whose `message` gives the cause and the remedy. Control characters in it are escaped.
    pub fn new(kind: FaultKind, message: impl AsRef<str>) -> Self {
        Self { kind, message: probbbc_engine::printable(message.as_ref()).into_owned() }
    }
}
