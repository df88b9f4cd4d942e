//! The suite that every kind of target must pass.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use probbbc_engine::Output;

use crate::device::Device;
use crate::factory::TargetFactory;
use crate::log::Log;

/// A step or a reset is dropped at its first wait, then at its second, and so on up to this one.
const WAITS_TO_DROP_AT: usize = 3;

/// What failed, and when.
type Checked<T = ()> = Result<T, String>;

/// Checks that a kind of target can be relied on, above all after a fault.
///
/// It plays a script against the box again and again. In between it drops steps and resets half way, as a
/// deadline does, recovers by each of the target's methods, provokes the faults that it was given, and drops
/// the target without closing it. After each of these, a reset must give the first output again, and the script
/// its outputs.
#[must_use = "call `check`"]
pub struct Conformance<'a> {
    factory: &'a TargetFactory,
    script: &'a [(&'a str, &'a str)],
    faults: Vec<Provocation<'a>>,
}

struct Provocation<'a> {
    prepare: Box<dyn FnMut() + 'a>,
    input: &'a str,
}

impl<'a> Conformance<'a> {
    /// `script` pairs inputs with the outputs that must follow them from reset. It should leave the box in
    /// another state than it began in, and its first output should differ from that of the reset.
    pub fn new(factory: &'a TargetFactory, script: &'a [(&'a str, &'a str)]) -> Self {
        Self { factory, script, faults: Vec::new() }
    }

    /// Adds a fault: after `prepare`, a step with `input` must end in a fault or a final output.
    ///
    /// `prepare` may kill a server, or delay a reply past the timeout. If the input alone hangs the box, it has
    /// nothing to do. Either way the box must be within reach of the next reset.
    pub fn with_fault(mut self, input: &'a str, prepare: impl FnMut() + 'a) -> Self {
        self.faults.push(Provocation { prepare: Box::new(prepare), input });
        self
    }

    /// Runs the suite on the first instance. The error says what failed, and after what.
    pub async fn check(mut self) -> Result<(), String> {
        let &(first_input, _) =
            self.script.first().ok_or("the script is empty; give it at least one step")?;
        // A run that is cancelled early closes a target that was never reset.
        self.device().close().await;
        let mut device = self.device();
        let initial = device.reset().await.map_err(|fault| format!("the first reset failed: {fault}"))?;
        let mut trial = Trial { factory: self.factory, script: self.script, device, initial };
        trial.resets_from_every_state().await?;
        let is_faulty = |input: &str| self.faults.iter().any(|fault| fault.input == input);
        for input in self.factory.inputs().iter().filter(|input| !is_faulty(input)) {
            trial.announces_its_answer_to(input).await?;
        }
        trial.survives_deadlines(first_input).await?;
        trial.recovers_by_each_method().await?;
        for fault in &mut self.faults {
            trial.survives(fault).await?;
        }

        trial.device.close().await;
        trial.device.close().await;
        trial.device = self.device();
        trial.starts_afresh("after another device was closed").await?;
        trial.device = self.device();
        trial.starts_afresh("after another device was dropped").await?;
        trial.device.close().await;
        Ok(())
    }

    fn device(&self) -> Device {
        self.factory.devices(1, &Log::default()).remove(0)
    }
}

struct Trial<'a> {
    factory: &'a TargetFactory,
    script: &'a [(&'a str, &'a str)],
    device: Device,
    initial: Output,
}

impl Trial<'_> {
    async fn resets_from_every_state(&mut self) -> Checked {
        for length in (0..=self.script.len()).rev() {
            self.play(length, "in a fresh trace").await?;
            self.reset(&format!("after {length} steps of the script")).await?;
        }
        Ok(())
    }

    async fn announces_its_answer_to(&mut self, input: &str) -> Checked {
        let answer = self.device.step(self.index(input)?).await;
        let output = answer.map_err(|fault| format!("`{input}` met a fault right after reset: {fault}"))?;
        let known = self.factory.propositions();
        if let Some(name) = output.propositions().find(|name| known.is_some_and(|all| !all.contains(*name))) {
            return Err(format!("`{input}` gave {name:?}, which is not among the adapter's propositions"));
        }
        self.reset(&format!("after `{input}`")).await
    }

    /// The answer to a request that was given up must not be taken for that of a later one.
    async fn survives_deadlines(&mut self, input: &str) -> Checked {
        let index = self.index(input)?;
        for waits in 1..=WAITS_TO_DROP_AT {
            self.reset("before a dropped step").await?;
            drop_at_wait(waits, self.device.step(index)).await;
            self.starts_afresh(&format!("after a step was dropped at its wait number {waits}")).await?;
            drop_at_wait(waits, self.device.reset()).await;
            self.starts_afresh(&format!("after a reset was dropped at its wait number {waits}")).await?;
        }
        Ok(())
    }

    async fn recovers_by_each_method(&mut self) -> Checked {
        for attempt in 0..=self.device.strongest_attempt().max(1) {
            let when = format!("after `recover({attempt})`");
            let answer = self.device.recover_and_reset(attempt).await;
            self.is_initial(&answer.map_err(|fault| format!("{when}, reset failed: {fault}"))?, &when)?;
            self.starts_afresh(&when).await?;
        }
        Ok(())
    }

    async fn survives(&mut self, fault: &mut Provocation<'_>) -> Checked {
        let (input, index) = (fault.input, self.index(fault.input)?);
        // The second time shows a recovery that works only once.
        for _ in 0..2 {
            self.reset("before a fault").await?;
            (fault.prepare)();
            match self.device.step(index).await {
                Ok(output) if !output.is_final() => {
                    return Err(format!(
                        "the fault at `{input}` was taken for the output {:?}",
                        output.text()
                    ));
                }
                Err(fault) if fault.message.trim().is_empty() => {
                    return Err(format!("the fault at `{input}` has no message; give its cause"));
                }
                _ => self.starts_afresh(&format!("after the fault at `{input}`")).await?,
            }
        }
        Ok(())
    }

    async fn starts_afresh(&mut self, when: &str) -> Checked {
        self.play(self.script.len(), when).await
    }

    /// Resets, and plays the first `length` steps of the script.
    async fn play(&mut self, length: usize, when: &str) -> Checked {
        self.reset(when).await?;
        for &(input, expected) in &self.script[..length] {
            let answer = self.device.step(self.index(input)?).await;
            let output = answer.map_err(|fault| format!("{when}, `{input}` met a fault: {fault}"))?;
            if output.text() != Output::parse(expected).text() {
                return Err(format!("{when}, `{input}` gave {:?} and not {expected:?}", output.text()));
            }
        }
        Ok(())
    }

    async fn reset(&mut self, when: &str) -> Checked {
        let output = self.device.reset().await.map_err(|fault| format!("{when}, reset failed: {fault}"))?;
        self.is_initial(&output, when)
    }

    fn is_initial(&self, output: &Output, when: &str) -> Checked {
        if *output == self.initial {
            return Ok(());
        }
        Err(format!("{when}, reset gave {:?} and not {:?}", output.text(), self.initial.text()))
    }

    fn index(&self, input: &str) -> Checked<usize> {
        let inputs = self.factory.inputs();
        let index = inputs.iter().position(|name| name == input);
        index.ok_or_else(|| format!("the target has no input `{input}`; it has {}", inputs.join(", ")))
    }
}

/// Runs `work` until it has to wait for the `waits`th time, or ends.
async fn drop_at_wait(mut waits: usize, work: impl Future) {
    let mut work = pin!(work);
    poll_fn(|context| {
        waits -= 1;
        let has_ended = work.as_mut().poll(context).is_ready();
        if has_ended || waits == 0 { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}
