//! The keys of a `serial` target, and their checks.

mod boards;
mod inputs;
mod reset;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use probbbc_engine::{Output, normalized};
use serde::Deserialize;
use tokio_serial::FlowControl;

use self::boards::BoardSpec;
use self::inputs::InputSpec;
use self::reset::ResetSpec;
use super::board::Board;
use super::checksum::Checksum;
use super::config::{BoardConfig, SharedConfig};
use super::pattern::pattern;
use super::protocol::{Ending, Ignore, Prompt, Protocol};
use super::replies::{READY, ReplyRules, RuleSpec};
use super::settings::Settings;
use crate::adapter::Adapter;
use crate::fault_policy::{DEFAULT_RESET_TIMEOUT, DEFAULT_STEP_TIMEOUT, FaultPolicy};
use crate::form::Form;
use crate::kinds::{Kind, template};
use crate::labgrid;
use crate::spec_error::{SpecError, check_proposition};

/// A board that has been quiet for a second after its reply seldom has more to say about it.
const DEFAULT_LINGER: Duration = Duration::from_secs(1);
/// Slower than anyone types, and small enough that no sum of delays overflows.
const LONGEST_CHAR_DELAY: Duration = Duration::from_secs(10);
const MAX_IGNORED_PATTERNS: usize = 100;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Spec {
    port: Option<Form>,
    boards: Option<Vec<BoardSpec>>,
    labgrid: Option<labgrid::Keys>,
    baud: Option<u32>,
    framing: Option<String>,
    flow_control: Option<String>,
    dtr: Option<bool>,
    rts: Option<bool>,
    inputs: Form<IndexMap<String, Form<InputSpec>>>,
    line_end: Option<String>,
    char_delay: Option<crate::Duration>,
    prompt: Option<String>,
    silence: Option<crate::Duration>,
    settle: Option<crate::Duration>,
    linger: Option<crate::Duration>,
    #[serde(default)]
    binary: bool,
    checksum: Option<String>,
    echo: Option<bool>,
    ignore: Option<Form>,
    replies: Option<IndexMap<String, Form<RuleSpec>>>,
    on_unmatched: Option<String>,
    reset: Option<ResetSpec>,
    ready: Option<String>,
    hard_reset: Option<ResetSpec>,
    power_cycle: Option<Vec<String>>,
    banner: Option<String>,
    on_reboot: Option<String>,
    on_disconnect: Option<String>,
    #[serde(default)]
    raw_log_bytes: u64,
}

impl Kind for Spec {
    const NAME: &str = "serial";
    const ABOUT: &str = "A board on a serial port";
    const TEMPLATE: &[(&str, &str)] = template!("serial.toml");
    const KEYS_TO_SET: &[&str] = &["port", "inputs"];

    fn prepare(&self, fault_policy: &FaultPolicy, folder: &Path) -> Result<Adapter, SpecError> {
        let protocol = self.protocol()?;
        let (names, inputs) = self.inputs()?;
        let step_latency = self.silence.map(|gap| gap.0).unwrap_or_default();
        let timeout =
            |given: Option<crate::Duration>, default| given.map_or(default + step_latency, |it| it.0);
        let observations = self.observations()?;
        let shared = Arc::new(SharedConfig {
            settings: if self.binary { self.settings()?.for_binary_data() } else { self.settings()? },
            inputs,
            rules: protocol.rules.clone(),
            declared: (fault_policy.propositions.as_ref())
                .map(|names| names.iter().chain(&observations).map(|name| normalized(name).into()).collect()),
            on_reboot: self.on_reboot.as_deref().map(|name| Output::parse(name).into_final()),
            on_disconnect: self.on_disconnect.as_deref().map(Output::parse),
            on_timeout: fault_policy.on_timeout.as_deref().map(Output::parse),
            step_timeout: timeout(fault_policy.step_timeout, DEFAULT_STEP_TIMEOUT),
            reset_timeout: timeout(fault_policy.reset_timeout, DEFAULT_RESET_TIMEOUT),
            settle: self.settle.map(|time| time.0).unwrap_or_default(),
            linger: self.linger.map_or(DEFAULT_LINGER, |time| time.0),
            speaks_line_protocol: self.speaks_line_protocol(),
            sends_crlf: self.line_end.as_ref().is_some_and(|end| end.contains('\r') && end.contains('\n')),
            raw_log_bytes: self.raw_log_bytes,
        });
        if self.silence.is_some() && (step_latency.is_zero() || step_latency >= shared.step_timeout) {
            return Err(SpecError::new(
                "silence",
                "must be longer than zero and shorter than `step_timeout`",
            ));
        }
        let boards = self.boards(&protocol, folder)?;

        let by_rules = shared.rules.propositions();
        let mut named: BTreeSet<String> = by_rules.iter().flatten().chain(&observations).cloned().collect();
        if boards.iter().any(BoardConfig::ends_at_ready_line) {
            named.insert(READY.into());
        }
        let instances = boards.len();
        let adapter = Adapter::new(names, move |instance| {
            Box::new(Board::new(shared.clone(), boards[instance.index].clone(), &instance.log))
        });
        Ok(Adapter {
            propositions: by_rules.map(|_| named.clone()),
            named_propositions: named.into_iter().collect(),
            on_gone: self.on_disconnect.clone(),
            instances,
            step_latency,
            ..adapter
        })
    }
}

impl Spec {
    fn observations(&self) -> Result<Vec<String>, SpecError> {
        self.on_disconnect.iter().try_for_each(|name| check_proposition("on_disconnect", name))?;
        let keys = [("on_unmatched", &self.on_unmatched), ("on_reboot", &self.on_reboot)];
        let given = keys.into_iter().filter_map(|(key, name)| Some((key, name.clone()?)));
        given.map(|(key, name)| check_proposition(key, &name).map(|()| name)).collect()
    }

    fn speaks_line_protocol(&self) -> bool {
        matches!(self.inputs, Form::List(_))
    }

    fn settings(&self) -> Result<Settings, SpecError> {
        let char_delay = self.char_delay.map(|time| time.0).unwrap_or_default();
        if char_delay > LONGEST_CHAR_DELAY {
            return Err(SpecError::new(
                "char_delay",
                r#"is the pause after each byte; write less, like "2ms""#,
            ));
        }
        let mut settings = Settings::new(self.baud, self.framing.as_deref(), self.flow_control.as_deref())?;
        if self.rts.is_some() && settings.flow_control == FlowControl::Hardware {
            return Err(SpecError::new(
                "rts",
                "hardware flow control drives RTS; remove one of the two keys",
            ));
        }
        (settings.dtr, settings.rts, settings.char_delay) = (self.dtr, self.rts, char_delay);
        Ok(settings)
    }

    fn checksum(&self) -> Result<Option<Checksum>, SpecError> {
        if self.checksum.is_some() && !self.binary {
            return Err(SpecError::new("checksum", "belongs to frames of bytes; add `binary = true`"));
        }
        self.checksum.as_deref().map(Checksum::parse).transpose()
    }

    fn ending(&self) -> Result<Ending, SpecError> {
        if self.binary && (self.silence.is_none() || self.replies.is_none()) {
            return Err(SpecError::new("binary", "needs `silence` to end a frame, and `replies` to read it"));
        }
        if let Some(end) = self.line_end.as_ref().filter(|end| end.contains(char::is_alphabetic)) {
            let remedy = r#"write "\n", "\r", "\r\n" or "", in double quotes"#;
            return Err(SpecError::new(
                "line_end",
                format!("{end:?} would be sent letter by letter; {remedy}"),
            ));
        }
        match (&self.prompt, self.silence) {
            (None, None) => Ok(Ending::Line),
            (Some(prompt), None) => Prompt::new(prompt).map(Ending::Prompt),
            (None, Some(gap)) => Ok(Ending::Silence(gap.0)),
            _ => Err(SpecError::new("silence", "a reply ends at `prompt` or at `silence`; remove one")),
        }
    }

    /// The protocol as the keys state it. Each board then fills in `ready` and `banner` to suit its reset.
    pub(super) fn protocol(&self) -> Result<Protocol, SpecError> {
        let ending = self.ending()?;
        let ignore = self.ignore.as_ref().map_or(Ok(&[][..]), |ignore| ignore.texts("ignore"))?;
        if ignore.len() > MAX_IGNORED_PATTERNS {
            let message = format!("holds more than {MAX_IGNORED_PATTERNS} patterns; join some with |");
            return Err(SpecError::new("ignore", message));
        }
        if self.on_reboot.is_some() && self.banner.is_none() && self.ready.is_none() {
            return Err(SpecError::new("on_reboot", "needs `banner`, a pattern for a line of the boot"));
        }
        Ok(Protocol {
            empty_line_is_reply: self.speaks_line_protocol()
                && self.replies.is_none()
                && matches!(ending, Ending::Line),
            ending,
            is_binary: self.binary,
            checksum: self.checksum()?,
            has_ambiguous_flow_control: self.settings()?.flow_control == FlowControl::Software,
            ignore: Ignore::new(ignore)?,
            rules: ReplyRules::new(self.replies.as_ref(), self.on_unmatched.as_deref(), self.binary)?.into(),
            ready: self.ready.as_ref().map(|text| pattern("ready", text)).transpose()?,
            banner: self.banner.as_ref().map(|text| pattern("banner", text)).transpose()?,
        })
    }
}
