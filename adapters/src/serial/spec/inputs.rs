//! From the keys to the inputs, and to the bytes of each request.

use std::time::Duration;

use serde::Deserialize;

use super::Spec;
use crate::form::{Form, parse_hex};
use crate::serial::protocol::{Input, Request};
use crate::spec_error::SpecError;

/// The long form of an entry of `inputs`.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct InputSpec {
    send: Option<String>,
    hex: Option<String>,
    wait: Option<crate::Duration>,
    reply: Option<bool>,
    settle: Option<crate::Duration>,
    timeout: Option<crate::Duration>,
}

impl Spec {
    /// The names of the inputs, and what each does.
    pub(super) fn inputs(&self) -> Result<(Vec<String>, Vec<Input>), SpecError> {
        match &self.inputs {
            Form::List(names) => {
                // No reply of the line protocol looks like its request, so an echo needs no key.
                let step = |name| {
                    let request = self.bytes(self.line(&format!("step {name}")), self.echo)?;
                    let (request, settle) = (Some(request), self.settle_or(None));
                    Ok(Input { request, expects_reply: true, settle, timeout: None, without_reply: None })
                };
                Ok((names.clone(), names.iter().map(step).collect::<Result<_, _>>()?))
            }
            Form::Table(table) => {
                table.iter().map(|(name, form)| Ok((name.clone(), self.input(name, form)?))).collect()
            }
            Form::Text(_) => {
                Err(SpecError::new("inputs", "write a list of names, or a table with the text of each input"))
            }
        }
    }

    fn input(&self, name: &str, form: &Form<InputSpec>) -> Result<Input, SpecError> {
        let key = format!("inputs.{name}");
        let refuse = |message: &str| Err(SpecError::new(&key, message));
        let input = match form {
            Form::Text(text) => &InputSpec { send: Some(text.clone()), ..InputSpec::default() },
            Form::Table(input) => input,
            Form::List(_) => return refuse(r#"write the text to send, or { hex = "01 ff" }"#),
        };
        if input.wait.into_iter().chain(input.timeout).any(|time| time.0.is_zero()) {
            return refuse("`wait` and `timeout` must be longer than zero");
        }
        if let Some(wait) = input.wait {
            if input.send.is_some() || input.hex.is_some() {
                return refuse(
                    "`wait` sends nothing; to listen after a request, write `settle` in its place",
                );
            }
            if input.reply.is_some() || input.settle.or(input.timeout).is_some() {
                return refuse("`wait` is all that such an input has; remove the other keys");
            }
            return Ok(Input {
                request: None,
                expects_reply: false,
                settle: wait.0,
                timeout: None,
                without_reply: None,
            });
        }
        let request = self.request(&key, input.send.as_deref(), input.hex.as_deref())?;
        let sends = match &input.send {
            Some(text) => format!("send = {text:?}"),
            None => format!("hex = {:?}", input.hex.as_deref().unwrap_or_default()),
        };
        let is_bare = name.chars().all(|it| it.is_ascii_alphanumeric() || "_-".contains(it));
        let key = if is_bare { key } else { format!("inputs.{name:?}") };
        Ok(Input {
            request: Some(request),
            expects_reply: input.reply.unwrap_or(true),
            settle: self.settle_or(input.settle),
            timeout: input.timeout.map(|time| time.0),
            without_reply: Some(format!("{key} = {{ {sends}, reply = false }}")),
        })
    }

    fn settle_or(&self, own: Option<crate::Duration>) -> Duration {
        own.or(self.settle).map(|time| time.0).unwrap_or_default()
    }

    /// The request for `text` or `hex`, which are keys of the table at `key`.
    pub(super) fn request(
        &self,
        key: &str,
        text: Option<&str>,
        hex: Option<&str>,
    ) -> Result<Request, SpecError> {
        let bytes = match (text, hex) {
            (Some(text), None) => self.line(text),
            (None, Some(hex)) => parse_hex(&format!("{key}.hex"), hex)?,
            _ => return Err(SpecError::new(key, "write either `send` or `hex`")),
        };
        if bytes.is_empty() {
            return Err(SpecError::new(key, "there is nothing to send; write some text, or set `line_end`"));
        }
        self.bytes(bytes, self.echo.or(Some(false)))
    }

    fn line(&self, text: &str) -> Vec<u8> {
        // Text that brings its own line end gets no second one, which would draw a second reply.
        let end = if text.ends_with(['\r', '\n']) { "" } else { self.line_end.as_deref().unwrap_or("\n") };
        format!("{text}{end}").into_bytes()
    }

    fn bytes(&self, mut bytes: Vec<u8>, echo: Option<bool>) -> Result<Request, SpecError> {
        self.checksum()?.inspect(|checksum| checksum.append(&mut bytes));
        Ok(Request::new(bytes, echo, self.binary))
    }
}
