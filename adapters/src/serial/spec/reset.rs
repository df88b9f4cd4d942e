//! The value of `reset` or `hard_reset`: one step, or a list of them.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::Spec;
use crate::child::Program;
use crate::serial::address::Address;
use crate::serial::config::DialogueStep;
use crate::serial::pattern::pattern;
use crate::serial::restart::Restart;
use crate::serial::settings::ControlLine;
use crate::spec_error::SpecError;

/// Outlasts the capacitor on the reset pin of common boards.
const DEFAULT_HOLD: Duration = Duration::from_millis(100);
const MAX_DIALOGUE_STEPS: usize = 100;

#[derive(Clone)]
pub(super) enum ResetSpec {
    Step(StepSpec),
    Dialogue(Vec<StepSpec>),
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table like { send = "root" } or { expect = 'login: $' }"#)]
pub(super) struct StepSpec {
    send: Option<String>,
    hex: Option<String>,
    reply: Option<bool>,
    pulse: Option<String>,
    hold: Option<crate::Duration>,
    invert: Option<bool>,
    command: Option<Vec<String>>,
    expect: Option<String>,
    wait: Option<crate::Duration>,
}

/// The board that a reset is for.
pub(super) struct BoardContext<'a> {
    pub(super) address: Address,
    pub(super) folder: &'a Path,
    pub(super) index: usize,
}

impl BoardContext<'_> {
    pub(super) fn command(&self, key: &str, command: &[String]) -> Result<Restart, SpecError> {
        Ok(Restart::Command(Program::new(key, command, self.folder)?.with_instance(self.index)))
    }
}

pub(super) fn check_control_lines(key: &str, address: &Address) -> Result<(), SpecError> {
    let refusal = || SpecError::new(key, format!("{address} has no control lines; use rfc2217://"));
    address.has_control_lines().then_some(()).ok_or_else(refusal)
}

impl Spec {
    /// Checks `reset`, the value of `key`.
    pub(super) fn dialogue(
        &self,
        key: &str,
        reset: &ResetSpec,
        context: &BoardContext,
    ) -> Result<Vec<DialogueStep>, SpecError> {
        let steps = match reset {
            ResetSpec::Step(step) => vec![self.step(key, step, context)?],
            ResetSpec::Dialogue(steps) if steps.len() > MAX_DIALOGUE_STEPS => {
                return Err(SpecError::new(
                    key,
                    format!("has more than {MAX_DIALOGUE_STEPS} steps; join some"),
                ));
            }
            ResetSpec::Dialogue(steps) => {
                let step = |(index, step)| self.step(&format!("{key}[{index}]"), step, context);
                steps.iter().enumerate().map(step).collect::<Result<_, _>>()?
            }
        };
        if steps.iter().all(|step| matches!(step, DialogueStep::Expect(_) | DialogueStep::Wait(_))) {
            let message =
                "nothing here resets the board; add a step with `send`, `hex`, `pulse` or `command`";
            return Err(SpecError::new(key, message));
        }
        Ok(steps)
    }

    fn step(&self, key: &str, step: &StepSpec, context: &BoardContext) -> Result<DialogueStep, SpecError> {
        let refuse = |message: &str| Err(SpecError::new(key, message));
        let texts = [&step.send, &step.hex, &step.pulse, &step.expect].into_iter().flatten().count();
        if texts + usize::from(step.command.is_some()) + usize::from(step.wait.is_some()) != 1 {
            return refuse(
                "write exactly one of `send`, `hex`, `pulse`, `command`, `expect` and `wait`; several steps go in a list",
            );
        }
        if step.pulse.is_none() && (step.hold.is_some() || step.invert.is_some()) {
            return refuse("`hold` and `invert` belong to a `pulse`; remove them");
        }
        if step.reply.is_some() && step.send.is_none() && step.hex.is_none() {
            return refuse("`reply` belongs to `send` or `hex`; remove it");
        }
        Ok(match step {
            StepSpec { command: Some(command), .. } => {
                DialogueStep::Restart(context.command(&format!("{key}.command"), command)?)
            }
            StepSpec { pulse: Some(line), .. } => {
                DialogueStep::Restart(self.pulse(&format!("{key}.pulse"), line, step, &context.address)?)
            }
            StepSpec { expect: Some(text), .. } => {
                DialogueStep::Expect(pattern(&format!("{key}.expect"), text)?)
            }
            StepSpec { wait: Some(time), .. } => DialogueStep::Wait(time.0),
            _ => DialogueStep::Send {
                request: self.request(key, step.send.as_deref(), step.hex.as_deref())?,
                expects_reply: step.reply.unwrap_or(true),
            },
        })
    }

    fn pulse(&self, key: &str, line: &str, step: &StepSpec, address: &Address) -> Result<Restart, SpecError> {
        let (line, level) = match line.to_lowercase().as_str() {
            "dtr" => (ControlLine::Dtr, self.dtr),
            "rts" => (ControlLine::Rts, self.rts),
            _ => {
                return Err(SpecError::new(
                    key,
                    format!(r#"{line:?} is no control line; write "dtr" or "rts""#),
                ));
            }
        };
        check_control_lines(key, address)?;
        let is_inverted = step.invert.unwrap_or(false);
        if let Some(level) = level.filter(|level| *level != is_inverted) {
            let message =
                format!("the pulse leaves {line} at another level than its key gives; add invert = {level}");
            return Err(SpecError::new(key, message));
        }
        Ok(Restart::Pulse { line, hold: step.hold.map_or(DEFAULT_HOLD, |hold| hold.0), is_inverted })
    }
}

/// Unlike an untagged enum, this keeps the error for a misspelt key inside a step.
impl<'de> Deserialize<'de> for ResetSpec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ResetVisitor)
    }
}

struct ResetVisitor;

impl<'de> Visitor<'de> for ResetVisitor {
    type Value = ResetSpec;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(
            r#"a table like { send = "reboot" }, { pulse = "dtr" } or { command = ["./relay"] }, or a list of tables"#,
        )
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<ResetSpec, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(ResetSpec::Dialogue)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<ResetSpec, A::Error> {
        StepSpec::deserialize(MapAccessDeserializer::new(table)).map(ResetSpec::Step)
    }
}
