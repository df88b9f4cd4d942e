//! The keys of a `serial` target, and their checks.

mod boards;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;
use probbbc_engine::Output;
use serde::Deserialize;

use self::boards::BoardSpec;
use super::board::{Board, Plan, Shared};
use super::dialect::{Dialect, Ending, Request, pattern, spaced_hex};
use super::meaning::{Meaning, READY, RuleSpec};
use super::restart::ResetSpec;
use super::screen::decode;
use super::settings::Settings;
use crate::blueprint::{Adapter, SpecError, Supervision, check_proposition};
use crate::device::{DEFAULT_RESET_TIMEOUT, DEFAULT_STEP_TIMEOUT};
use crate::form::{Form, parse_hex};

const MAX_IGNORED_PATTERNS: usize = 100;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Spec {
    port: Option<Form>,
    boards: Option<Vec<BoardSpec>>,
    baud: Option<u32>,
    framing: Option<String>,
    flow_control: Option<String>,
    inputs: Form<IndexMap<String, Form<InputSpec>>>,
    line_end: Option<String>,
    prompt: Option<String>,
    silence: Option<crate::Duration>,
    #[serde(default)]
    binary: bool,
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

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct InputSpec {
    send: Option<String>,
    hex: Option<String>,
}

impl Spec {
    pub(crate) fn prepare(&self, supervision: &Supervision, folder: &Path) -> Result<Adapter, SpecError> {
        let (inputs, requests) = self.inputs()?;
        let step_latency = self.silence.map(|gap| gap.0).unwrap_or_default();
        let timeout =
            |given: Option<crate::Duration>, default| given.map_or(default + step_latency, |it| it.0);
        let observations = self.observations()?;
        let shared = Arc::new(Shared {
            settings: Settings::new(self.baud, self.framing.as_deref(), self.flow_control.as_deref())?,
            requests,
            meaning: Meaning::new(self.replies.as_ref(), self.on_unmatched.as_deref(), self.binary)?,
            declared: (supervision.propositions.as_ref())
                .map(|names| names.iter().chain(&observations).cloned().collect()),
            on_reboot: self.on_reboot.as_deref().map(|name| Output::parse(name).into_final()),
            hangs_are_expected: supervision.on_timeout.is_some(),
            step_timeout: timeout(supervision.step_timeout, DEFAULT_STEP_TIMEOUT),
            reset_timeout: timeout(supervision.reset_timeout, DEFAULT_RESET_TIMEOUT),
            raw_log_bytes: self.raw_log_bytes,
        });
        if self.silence.is_some() && (step_latency.is_zero() || step_latency >= shared.step_timeout) {
            return Err(SpecError::new(
                "silence",
                "must be longer than zero and shorter than `step_timeout`",
            ));
        }
        let plans = self.plans(folder)?;

        let by_rules = shared.meaning.propositions();
        let mut named: BTreeSet<String> = by_rules.iter().flatten().chain(&observations).cloned().collect();
        if plans.iter().any(Plan::ends_at_ready_line) {
            named.insert(READY.into());
        }
        let instances = plans.len();
        let adapter = Adapter::new(inputs, move |instance| {
            Box::new(Board::new(shared.clone(), plans[instance.index].clone(), &instance.log))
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

    fn observations(&self) -> Result<Vec<String>, SpecError> {
        self.on_disconnect.iter().try_for_each(|name| check_proposition("on_disconnect", name))?;
        let keys = [("on_unmatched", &self.on_unmatched), ("on_reboot", &self.on_reboot)];
        let given = keys.into_iter().filter_map(|(key, name)| Some((key, name.clone()?)));
        given.map(|(key, name)| check_proposition(key, &name).map(|()| name)).collect()
    }

    fn speaks_line_protocol(&self) -> bool {
        matches!(self.inputs, Form::List(_))
    }

    fn inputs(&self) -> Result<(Vec<String>, Vec<Request>), SpecError> {
        let request = |name: &String, form: &Form<InputSpec>| {
            let key = format!("inputs.{name}");
            match form {
                Form::Text(text) => self.request(&key, Some(text), None),
                Form::Table(input) => self.request(&key, input.send.as_deref(), input.hex.as_deref()),
                Form::List(_) => Err(SpecError::new(key, r#"write the text to send, or { hex = "01 ff" }"#)),
            }
        };
        match &self.inputs {
            Form::List(names) => {
                // No reply of the line protocol looks like its request, so an echo needs no key.
                let step = |name| self.line(&format!("step {name}"), self.echo.unwrap_or(true));
                Ok((names.clone(), names.iter().map(step).collect()))
            }
            Form::Table(table) => {
                table.iter().map(|(name, form)| Ok((name.clone(), request(name, form)?))).collect()
            }
            Form::Text(_) => {
                Err(SpecError::new("inputs", "write a list of names, or a table with the text of each input"))
            }
        }
    }

    fn request(&self, key: &str, text: Option<&str>, hex: Option<&str>) -> Result<Request, SpecError> {
        let echoes = self.echo.unwrap_or(false);
        let request = match (text, hex) {
            (Some(text), None) => self.line(text, echoes),
            (None, Some(hex)) => self.bytes(parse_hex(&format!("{key}.hex"), hex)?, echoes),
            _ => return Err(SpecError::new(key, "write either `send` or `hex`")),
        };
        if request.bytes.is_empty() {
            return Err(SpecError::new(key, "there is nothing to send; write some text, or set `line_end`"));
        }
        Ok(request)
    }

    fn line(&self, text: &str, echoes: bool) -> Request {
        // Text that brings its own line end gets no second one, which would draw a second reply.
        let end = if text.ends_with(['\r', '\n']) { "" } else { self.line_end.as_deref().unwrap_or("\n") };
        self.bytes(format!("{text}{end}").into_bytes(), echoes)
    }

    fn bytes(&self, bytes: Vec<u8>, echoes: bool) -> Request {
        let echo = if self.binary { spaced_hex(&bytes) } else { decode(&bytes) };
        Request { echo: (echoes && !echo.is_empty()).then(|| echo.into()), bytes: bytes.into() }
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
            (Some(prompt), None) => Ending::prompt(prompt),
            (None, Some(gap)) => Ok(Ending::Silence(gap.0)),
            _ => Err(SpecError::new("silence", "a reply ends at `prompt` or at `silence`; remove one")),
        }
    }

    /// The dialect as the keys state it. What is left out may follow from a board's way of reset.
    pub(super) fn dialect(&self) -> Result<Dialect, SpecError> {
        let ending = self.ending()?;
        let ignore = self.ignore.as_ref().map_or(Ok(&[][..]), |ignore| ignore.texts("ignore"))?;
        if ignore.len() > MAX_IGNORED_PATTERNS {
            let message = format!("holds more than {MAX_IGNORED_PATTERNS} patterns; join some with |");
            return Err(SpecError::new("ignore", message));
        }
        if self.on_reboot.is_some() && self.banner.is_none() && self.ready.is_none() {
            return Err(SpecError::new("on_reboot", "needs `banner`, a pattern for a line of the boot"));
        }
        Ok(Dialect {
            empty_line_is_reply: self.speaks_line_protocol()
                && self.replies.is_none()
                && matches!(ending, Ending::Line),
            ending,
            is_binary: self.binary,
            always_echoes: self.echo == Some(true),
            ignore: ignore.iter().map(|text| pattern("ignore", text)).collect::<Result<_, _>>()?,
            ready: self.ready.as_ref().map(|text| pattern("ready", text)).transpose()?,
            banner: self.banner.as_ref().map(|text| pattern("banner", text)).transpose()?,
        })
    }
}
