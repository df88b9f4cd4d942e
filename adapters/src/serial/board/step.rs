//! One step: the request, its reply, and what follows while the board settles.

use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::{Instant, timeout};

use super::step_text::Outcome;
use super::{Board, LineState};
use crate::device::timeout_fault;
use crate::serial::echo::{damaged_echo, is_damaged_copy};
use crate::serial::framer::Event;
use crate::serial::protocol::{Ending, Input, Request};
use crate::target::{Fault, FaultKind};

impl Board {
    /// How much longer than `step_timeout` a step with this input may take.
    pub(super) fn extra_time(&self, input: &Input) -> Duration {
        let bytes = input.request.as_ref().map_or(0, |request| request.bytes.len());
        input.settle + input.timeout.unwrap_or_default() + self.shared.settings.sending_time(bytes)
    }

    pub(super) async fn take_step(&mut self, index: usize) -> Result<Output, Fault> {
        let shared = self.shared.clone();
        let input = &shared.inputs[index];
        self.report_discarded_text();
        if !self.connection.was_just_drained() {
            self.connection.read_available().inspect_err(|_| self.text.clear())?;
        }
        if self.take_text_ahead_of(index)? == Outcome::Rebooted {
            return self.rebooted(LineState::Unknown);
        }
        (self.state, self.replied_at) = (LineState::ReplyPending, None);
        let outcome = match &input.request {
            Some(request) if input.expects_reply && self.extra_time(input).is_zero() => {
                self.connection.send(request).await?;
                self.await_reply(input, request).await?
            }
            // The rare paths are boxed, which keeps the future of each plain step small.
            _ => match Box::pin(self.play_with_own_timing(input)).await? {
                Ok(outcome) => outcome,
                Err(timeout) => return self.step_at_deadline(timeout),
            },
        };
        if outcome == Outcome::Rebooted {
            return self.rebooted(LineState::Booting);
        }
        match self.reply_cache.output_of(&self.text, &shared) {
            Some(output) if self.connection.framer.events.is_empty() => {
                self.state = LineState::Synchronised;
                Ok(output)
            }
            _ => Box::pin(self.check_suspect_reply(shared.rules.output_of_reply(&self.text))).await,
        }
    }

    /// Plays an input that has `settle`, `timeout`, `wait`, `char_delay` or no reply. The inner error is a
    /// timeout, and the outer one is any other fault.
    async fn play_with_own_timing(&mut self, input: &Input) -> Result<Result<Outcome, Fault>, Fault> {
        if let Some(request) = &input.request {
            self.connection.send(request).await?;
            let limit = input.timeout.unwrap_or(self.shared.step_timeout);
            let outcome = if !input.expects_reply {
                self.await_echo(input).await?
            } else if let Ok(outcome) = timeout(limit, self.await_reply(input, request)).await {
                outcome?
            } else {
                return Ok(Err(timeout_fault(
                    limit,
                    if input.timeout.is_some() { "timeout" } else { "step_timeout" },
                )));
            };
            if outcome == Outcome::Rebooted {
                return Ok(Ok(outcome));
            }
        }
        self.replied_at.get_or_insert_with(Instant::now);
        self.settle(input.settle).await.map(Ok)
    }

    /// Records the result of a step, and passes it on.
    pub(super) fn end_step(&mut self, answer: Result<Output, Fault>) -> Result<Output, Fault> {
        match &answer {
            Ok(output) if output.is_final() => self.final_output = Some(output.clone()),
            // The device makes a fault of this output.
            Ok(_) if !self.shared.is_understood(&answer) => {
                let remedy = "it holds a word that is not in `propositions`; add that word if it is real";
                (self.discarded_text_remedy, self.follows_fault) = (Some(remedy.into()), true);
            }
            Ok(output) => {
                self.pauses.note_step(self.input.unwrap_or_default(), output);
                self.check_sign(output);
            }
            Err(fault) => {
                if fault.kind == FaultKind::Gone {
                    self.take_last_text();
                }
                let remedy = match fault.kind {
                    FaultKind::Timeout => r#"no answer followed; `on_timeout = "hang"` keeps such a step"#,
                    FaultKind::Gone => r#"the port went away; `on_disconnect = "crash"` keeps such a step"#,
                    FaultKind::Rebooted => r#"the board rebooted; `on_reboot = "reboot"` keeps such a step"#,
                    _ => &fault.message,
                };
                (self.discarded_text_remedy, self.follows_fault) = (Some(remedy.into()), true);
            }
        }
        answer
    }

    async fn await_reply(&mut self, input: &Input, request: &Request) -> Result<Outcome, Fault> {
        loop {
            match self.connection.listen().await? {
                Event::BeforeEcho(text) if input.settle.is_zero() => {
                    return Err(self.report_unsolicited(&text));
                }
                Event::Reply(text) if self.text.is_empty() => break self.text = text,
                Event::Reply(text) => break self.add_text(&text),
                event => {
                    if self.add_event(event)? == Outcome::Rebooted {
                        return Ok(Outcome::Rebooted);
                    }
                }
            }
        }
        self.replied_at = Some(self.connection.read_at);
        self.longest_answered = self.longest_answered.max(request.bytes.len());
        self.check_for_echo(request);
        if self.has_unexpected_echo && request.echo.is_none() && is_damaged_copy(&self.text, &request.bytes) {
            self.state = LineState::Unknown;
            return Err(Fault::new(FaultKind::Garbled, damaged_echo(&request.bytes)));
        }
        // If text comes right behind the prompt, the prompt was the start of a line of output, or a log line
        // follows it. In both cases the text belongs to this step.
        let framer = &self.connection.framer;
        if self.config.protocol.prompt().is_some() && (framer.is_in_reply() || !framer.events.is_empty()) {
            return Box::pin(self.finish_output(Instant::now() + self.shared.step_timeout)).await;
        }
        Ok(Outcome::Quiet)
    }

    /// Waits until a request that draws no reply cannot be mixed up with the next one.
    async fn await_echo(&mut self, input: &Input) -> Result<Outcome, Fault> {
        if let Some(gap) = self.config.protocol.silence().filter(|_| self.config.protocol.is_binary) {
            return self.settle(gap).await;
        }
        let deadline = Instant::now() + input.timeout.unwrap_or(self.shared.step_timeout) / 2;
        while self.connection.framer.expected_echo().is_some_and(|echo| echo.is_required)
            && self.connection.advance_until(deadline).await?
        {}
        self.add_events()
    }

    /// Handles a reply that is not understood, or that more text follows at once. Either may be the start of
    /// a crash, so this waits for a boot banner where one can still come.
    async fn check_suspect_reply(&mut self, answer: Result<Output, Fault>) -> Result<Output, Fault> {
        let events = &self.connection.framer.events;
        let surplus = events.iter().map(Event::text).find(|text| !text.is_empty()).map(str::to_owned);
        let has_banner = events.iter().any(|event| matches!(event, Event::Banner { .. }));
        let is_understood = self.shared.is_understood(&answer);
        if is_understood && surplus.is_none() && !has_banner {
            self.state = LineState::Synchronised;
            return answer;
        }
        // A boot may print other lines before its banner. Only a prompt would show that no boot is under way.
        let may_be_boot = self.shared.on_reboot.is_some() && self.config.protocol.prompt().is_none();
        let replied = self.text.len();
        self.state = LineState::Unknown;
        if has_banner || may_be_boot {
            // The wait must end before the step's deadline. It is shorter after a reply that was understood,
            // because a board that logs a lot would otherwise slow the run down.
            let wait =
                if is_understood { self.shared.step_timeout / 4 } else { self.shared.step_timeout * 9 / 10 };
            let deadline = self.replied_at.unwrap_or_else(Instant::now) + wait;
            while let Some(event) = self.connection.listen_until(deadline).await? {
                if matches!(self.add_event(event), Ok(Outcome::Rebooted)) {
                    return self.rebooted(LineState::Booting);
                }
            }
        } else {
            self.add_events()?;
        }
        let rest = self.text.split_off(replied);
        match (surplus, &answer) {
            (Some(_), Ok(_)) => Err(self.report_unsolicited(rest.trim())),
            _ => {
                self.text += &rest;
                answer
            }
        }
    }

    /// The result of a step at its deadline: the reply if it has come, and otherwise `fault` with a likely
    /// remedy.
    pub(super) fn step_at_deadline(&mut self, mut fault: Fault) -> Result<Output, Fault> {
        if self.replied_at.is_some() {
            self.take_last_text();
            self.state = LineState::Unknown;
            return self.shared.rules.output_of_reply(&self.text);
        }
        let shared = self.shared.clone();
        let Some(input) = self.input.map(|index| &shared.inputs[index]) else { return Err(fault) };
        let framer = &self.connection.framer;
        let (line, echo) = (framer.unfinished_line(), framer.expected_echo());
        let is_whole_echo = echo.is_some_and(|echo| echo.is_whole_in(&line));
        let is_cut = !is_whole_echo && echo.is_some_and(|echo| echo.has_begun() || echo.may_be(&line));
        let has_line = !line.trim().is_empty();
        self.take_last_text();
        // An echo that stops half way means a hang, or bytes lost to a full receive buffer. Lost bytes are
        // assumed only if the request is longer than any that the board has answered.
        let may_have_lost_bytes = |request: &&Request| {
            is_cut && request.bytes.len() > self.longest_answered && shared.settings.char_delay.is_zero()
        };
        if let Some(request) = input.request.as_ref().filter(may_have_lost_bytes) {
            let message = damaged_echo(&request.bytes);
            if let Some(hang) = shared.on_timeout.clone() {
                self.unattributed
                    .add(hang, &format!("no answer came, which may or may not be a hang: {message}"));
            }
            return Err(Fault::new(FaultKind::Garbled, message));
        }
        let hint = match &self.config.protocol.ending {
            _ if is_whole_echo => {
                Some(r#"or write `line_end = "\r"`, as the request was echoed but not taken"#.into())
            }
            Ending::Line if has_line => {
                Some(r#"or write `silence = "20ms"` if replies have no line end"#.into())
            }
            Ending::Prompt(_) if has_line => Some("or make `prompt` fit the last line".into()),
            _ if !self.text.is_empty() => None,
            _ => {
                input.without_reply.as_ref().map(|line| format!("or write `{line}` if this input draws none"))
            }
        };
        if let Some(hint) = hint {
            fault = Fault::new(fault.kind, format!("{fault}, {hint}"));
        }
        Err(self.with_received_tail(fault))
    }

    /// The result of a step in which the board rebooted: an observation with `on_reboot`, and otherwise a
    /// fault.
    pub(super) fn rebooted(&mut self, state: LineState) -> Result<Output, Fault> {
        self.state = state;
        let Some(reboot) = &self.shared.on_reboot else {
            let message = r#"the board rebooted in mid-trace; write `on_reboot = "reboot"` to make that an observation"#;
            return Err(Fault::new(FaultKind::Rebooted, message));
        };
        self.unattributed.report_before_final_output(&self.text);
        Ok(Output::from_names([reboot.text(), self.shared.propositions_in(&self.text).text()]).into_final())
    }

    /// Notices a board that repeats its requests although the spec does not say so.
    pub(super) fn check_for_echo(&mut self, request: &Request) {
        let received = &self.connection.received;
        self.has_unexpected_echo |= request.echo.is_none()
            && match self.config.protocol.is_binary {
                // Modbus answers a write with a copy of it, so a copy is an echo only if more bytes follow.
                true => received.len() > request.bytes.len() && received.starts_with(&request.bytes),
                false => Some(request.bytes.trim_ascii_end())
                    .is_some_and(|it| !it.is_empty() && received.starts_with(it)),
            };
    }

    /// Reports a rule without `number` that would hold if its bytes were read as signed, as registers often
    /// are.
    fn check_sign(&mut self, output: &Output) {
        let Some((name, signed)) = self.shared.rules.holding_if_signed(&self.text, output) else { return };
        let unsigned = signed.to_string().replace('i', "u");
        let message = format!(
            "a frame fits `replies.{name}` if its number is signed, and it was read as unsigned; \
             say which it is in that rule, with number = \"{signed}\" or \"{unsigned}\""
        );
        self.unattributed.add(Output::parse(name), &message);
    }
}
