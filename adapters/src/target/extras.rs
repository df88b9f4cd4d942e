//! What the built-in kinds tell [`crate::Device`] beyond [`Target`]. Every method has a default.

use std::time::Duration;

use async_trait::async_trait;
use probbbc_engine::Output;

use super::{Fault, Recall, Target, Unattributed, Violation};

/// A target with its extras.
pub(crate) trait Extended: Deadlines + Harness + Listening + Diagnostics {
    fn core(&mut self) -> &mut dyn Target;
}

impl<T: Target + Deadlines + Harness + Listening + Diagnostics> Extended for T {
    fn core(&mut self) -> &mut dyn Target {
        self
    }
}

/// A target from another crate has none of the extras.
impl Extended for Box<dyn Target> {
    fn core(&mut self) -> &mut dyn Target {
        self.as_mut()
    }
}

impl Deadlines for Box<dyn Target> {}
impl Harness for Box<dyn Target> {}
impl Listening for Box<dyn Target> {}
impl Diagnostics for Box<dyn Target> {}

/// For a target that times some of its waits itself.
pub(crate) trait Deadlines: Send {
    /// The result of a step whose future was dropped at its deadline. `fault` is the timeout.
    fn step_timed_out(&mut self, fault: Fault) -> Result<Output, Fault> {
        Err(fault)
    }

    /// Says that the step which has timed out is not expected to be answered any later than `wait` from now.
    fn expect_no_reply_after(&mut self, _wait: Duration) {}

    /// How much longer than `step_timeout` a step with this input may take, if it times its waits itself.
    fn step_allowance(&self, _input: usize) -> Duration {
        Duration::ZERO
    }

    /// How much longer than `reset_timeout` a `recover` may take.
    fn recovery_allowance(&self) -> Duration {
        Duration::ZERO
    }

    /// How much longer than `reset_timeout` a `reset` may take, if it times each of its waits itself.
    fn reset_allowance(&self) -> Duration {
        Duration::ZERO
    }
}

/// For a target with a set-up around it, such as a farm or a power switch.
#[async_trait]
pub(crate) trait Harness: Send {
    /// Waits until the box is ours to use, if others share it. It comes before each `recover` and `reset`, and
    /// has no deadline but its own.
    async fn acquire(&mut self) -> Result<(), Fault> {
        Ok(())
    }

    /// The `attempt` at which `recover` uses its strongest method. The last retry gets at least that number.
    fn strongest_attempt(&self) -> u32 {
        0
    }

    /// Looks for a cause of a step's fault outside the box, before that fault becomes an observation.
    async fn check_harness(&mut self) -> Result<(), Fault> {
        Ok(())
    }
}

/// For a target that can speak outside its replies.
#[async_trait]
pub(crate) trait Listening: Send {
    /// The propositions that the box showed in a step before its fault, when that fault becomes an
    /// observation.
    fn take_output_before_fault(&mut self) -> Option<Output> {
        None
    }

    /// Listens for late output after a trace, for a time that the adapter chooses but for `at_least`.
    async fn linger(&mut self, _at_least: Duration) {}

    /// What the box has said or done outside every step since the last call.
    fn take_unattributed(&mut self) -> Vec<Unattributed> {
        Vec::new()
    }
}

/// What a target can show to people.
pub(crate) trait Diagnostics: Send {
    /// What came in for the latest output, as one printable line.
    fn raw_reply(&self) -> Option<String> {
        None
    }

    /// What the box left behind when it gave a final output, such as its last log lines.
    fn take_evidence(&mut self) -> Option<String> {
        None
    }

    /// What the latest step took from earlier ones, if it needed anything.
    fn take_recall(&mut self) -> Option<Recall> {
        None
    }

    /// The rules that the box has broken since the last call. A rule comes again only with a shorter trace.
    fn take_violations(&mut self) -> Vec<Violation> {
        Vec::new()
    }

    /// Remarks on the set-up for `probe` to show, from what the steps so far revealed.
    fn advice(&self) -> Vec<String> {
        Vec::new()
    }
}
