//! Resetting a board, and skipping what it says meanwhile.

use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::{Instant, timeout};

use super::handshake::MAX_ROUNDS;
use super::{Board, LineState};
use crate::serial::address::Address;
use crate::serial::config::Reset;
use crate::serial::framer::Event;
use crate::serial::protocol::{Ending, Request, fits_past_noise};
use crate::serial::restart::Restart;
use crate::serial::terminal::NOISE;
use crate::target::{Fault, FaultKind};

/// After this much quiet, no further answer is assumed to be on its way.
const QUIET: Duration = Duration::from_millis(100);
/// Enough to connect to a serial server, and to wait for its Telnet negotiation.
const REMOTE_OPENING: Duration = Duration::from_secs(1);
/// A board may answer `reset` with the word `reset`. So an echo is assumed only if more than the request and
/// a line end has come back.
const LINE_END_BYTES: usize = 2;

impl Board {
    /// An upper bound on the time that a reset takes. Each wait in it has a shorter deadline, with a better
    /// message.
    pub(super) fn longest_reset(&self) -> Duration {
        let (own, request) = match &self.config.reset {
            Reset::Plain { restart, request } => {
                (restart.as_ref().map(Restart::hold).unwrap_or_default(), request)
            }
            Reset::Dialogue { steps, request } => (self.longest_dialogue(steps), request),
        };
        let sending = self.shared.settings.sending_time(request.as_ref().map_or(0, |it| it.bytes.len()));
        let round =
            self.shared.reset_timeout + self.shared.step_timeout + self.pending_reply_time() + sending;
        round * 4 * MAX_ROUNDS + own + self.shared.settle
    }

    pub(super) async fn perform_reset(&mut self) -> Result<Output, Fault> {
        let config = self.config.clone();
        let mut state = self.state;
        self.state = state.max(LineState::Unknown);
        self.reset_refusal = None;
        self.connection.framer.end_dialogue();
        if self.connection.read_available().is_err() {
            state = LineState::Unknown;
        }
        match &config.reset {
            Reset::Plain { restart, request } => {
                self.reset_without_dialogue(restart.as_ref(), request.as_ref(), state).await
            }
            Reset::Dialogue { steps, request } => {
                self.reset_by_dialogue(steps, request.as_ref(), state).await
            }
        }
    }

    async fn reset_without_dialogue(
        &mut self,
        restart: Option<&Restart>,
        request: Option<&Request>,
        mut state: LineState,
    ) -> Result<Output, Fault> {
        let (has_ready, limit) = (self.config.protocol.ready.is_some(), self.shared.reset_timeout);
        if state == LineState::Booting && restart.is_none() && self.await_end_of_boot().await.is_err() {
            state = LineState::Unknown;
        }
        self.connection.framer.flush();
        while let Some(event) = self.connection.framer.events.pop_front() {
            self.skip_reply(&event, state == LineState::ReplyPending);
        }
        self.connection.framer.awaits_ready = has_ready;

        if let Some(restart) = restart {
            self.open_if_there().await;
            restart.apply(&mut self.connection, limit, &self.log).await?;
            if has_ready || request.is_none() {
                let mut answer =
                    self.answer_by(Instant::now() + limit).await?.ok_or_else(|| self.no_answer_fault())?;
                if state != LineState::Synchronised {
                    answer = self.last_answer(answer, self.quiet_time()).await?;
                }
                if request.is_none() {
                    return answer.output;
                }
                self.connection.framer.awaits_ready = false;
            }
            state = state.clamp(LineState::Booting, LineState::Unknown);
        }
        self.connection.open(limit).await?;
        let request = request.expect("a reset without a restart has a request");
        let is_synchronised = state == LineState::Synchronised;
        let answer = if is_synchronised {
            self.request_reset(request).await
        } else {
            self.handshake(request, state).await
        };
        if !self.shared.speaks_line_protocol
            && !self.config.protocol.is_binary
            && self.connection.received.len() > request.bytes.len() + LINE_END_BYTES
        {
            self.check_for_echo(request);
        }
        answer
    }

    /// Opens the port before a restart, to hear the whole boot. Failure is no fault, because the port may
    /// exist only after the restart.
    pub(super) async fn open_if_there(&mut self) {
        let limit = if matches!(self.connection.address, Address::Local(_)) { QUIET } else { REMOTE_OPENING };
        let _ = self.connection.open(limit.min(self.shared.reset_timeout)).await;
    }

    /// Waits for the prompt or the ready line after a banner, because a byte sent earlier may stop the boot
    /// loader.
    pub(super) async fn await_end_of_boot(&mut self) -> Result<(), Fault> {
        let protocol = self.config.protocol.clone();
        let texts = [&protocol.ready, &protocol.banner].map(|pattern| pattern.as_ref().map(|it| it.as_str()));
        let ready = protocol.ready.as_ref().filter(|_| texts[0] != texts[1]);
        if !self.boot_ends_visibly || (ready.is_none() && protocol.prompt().is_none()) {
            return Ok(());
        }
        let deadline = Instant::now() + self.shared.reset_timeout / 2;
        while let Some(event) = self.connection.listen_until(deadline).await? {
            let is_ready = event.text().lines().any(|line| fits_past_noise(ready, line));
            self.skip(&event);
            if is_ready || (protocol.prompt().is_some() && matches!(event, Event::Reply(_))) {
                return Ok(());
            }
        }
        self.boot_ends_visibly = false;
        Ok(())
    }

    /// Skips all events until none has come for `quiet`.
    pub(super) async fn skip_until_quiet(&mut self, quiet: Duration) -> Result<(), Fault> {
        let deadline = Instant::now() + self.shared.reset_timeout + quiet;
        while !quiet.is_zero()
            && let Some(event) = self.connection.listen_until(Instant::now() + quiet).await?
        {
            self.skip(&event);
            // A spec with `settle` may be for a board that never falls quiet, so that case does not wait.
            if Instant::now() > deadline || !self.shared.settle.is_zero() {
                break;
            }
        }
        Ok(())
    }

    pub(super) async fn send(&mut self, request: &Request) -> Result<(), Fault> {
        let limit = self.shared.reset_timeout + self.shared.settings.sending_time(request.bytes.len());
        timeout(limit, self.connection.send(request)).await.unwrap_or_else(|_| {
            let message = format!("{} takes no more bytes; check `flow_control`", self.connection.address);
            Err(Fault::new(FaultKind::Timeout, message))
        })
    }

    pub(super) fn quiet_time(&self) -> Duration {
        QUIET.min(self.shared.step_timeout) + self.config.protocol.silence().unwrap_or_default()
    }

    /// How long the reply to a step that timed out may still take.
    pub(super) fn pending_reply_time(&self) -> Duration {
        self.input.and_then(|input| self.shared.inputs[input].timeout).unwrap_or(self.shared.step_timeout)
    }

    pub(super) fn skip(&mut self, event: &Event) {
        self.skip_reply(event, false);
    }

    /// Logs `event`, and reports it if it fits a rule. In a spec without rules, undeclared words count as
    /// propositions only if the event `is_late_reply` to a step.
    pub(super) fn skip_reply(&mut self, event: &Event, is_late_reply: bool) {
        let text = event.text();
        if let Event::Garbled { message, .. } = event {
            self.reset_refusal = Some(message.clone());
        }
        if text.contains(NOISE) {
            self.skipped_log.line("skipped noise in", &self.connection.received);
        } else if !text.is_empty() {
            self.skipped_log.line("skipped", text.as_bytes());
        }
        let output = if is_late_reply {
            self.shared.propositions_as_reply(text)
        } else {
            self.shared.propositions_in(text)
        };
        self.unattributed.in_reset(output, text);
    }

    /// The fault for a reset that got no answer, with the likeliest remedy.
    pub(super) fn no_answer_fault(&self) -> Fault {
        if let Some(trouble) = &self.reset_refusal {
            return Fault::new(FaultKind::Garbled, trouble);
        }
        let (address, limit) =
            (&self.connection.address, humantime::format_duration(self.shared.reset_timeout));
        let framer = &self.connection.framer;
        let (awaited, keys) = match (framer.awaits_ready, &self.config.protocol.ending) {
            (true, _) => ("line that fits `ready`", "`ready`"),
            (false, Ending::Prompt(_)) => ("prompt", "`prompt`"),
            (false, _) => ("answer to the reset", "the board's power"),
        };
        let hint = if framer.expected_echo().is_some_and(|echo| echo.is_whole_in(&framer.unfinished_line())) {
            r#"; the request was echoed but not taken, so try `line_end = "\r"`"#
        } else if self.connection.received.is_empty()
            && !framer.awaits_ready
            && !self.shared.speaks_line_protocol
        {
            "; if the reset draws no answer, add reply = false to it"
        } else if framer.is_in_line() {
            "; if the boot waits for a key or a login, make `reset` a list with `expect` steps"
        } else {
            ""
        };
        let message = format!(
            "no {awaited} came from {address} within {limit}; check {keys}, `baud` and `line_end`, or raise `reset_timeout`{hint}"
        );
        self.with_received_tail(Fault::new(FaultKind::Timeout, message))
    }
}
