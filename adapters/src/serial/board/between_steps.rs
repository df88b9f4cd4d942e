//! What a board says while no request is open: ahead of a step, after a trace, and right after a reset.

use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::Instant;

use super::step_text::Outcome;
use super::{Board, LineState};
use crate::serial::framer::Event;
use crate::target::{Fault, FaultKind};

/// A USB bridge holds bytes back for up to 16 ms, so a shorter `silence` cuts replies in two.
const SAFE_SILENCE: Duration = Duration::from_millis(30);

impl Board {
    /// Begins a step with `input`. Text that has come since the last step belongs to this one if the input
    /// has `settle` or the board has rebooted. Otherwise it is a fault.
    pub(super) fn take_text_ahead_of(&mut self, input: usize) -> Result<Outcome, Fault> {
        self.connection.framer.flush();
        let events = &self.connection.framer.events;
        let has_booted = events.iter().any(|event| matches!(event, Event::Banner { .. }));
        let is_taken = has_booted || !self.shared.inputs[input].settle.is_zero();
        let mut fault = None;
        while !is_taken && let Some(event) = self.connection.framer.events.pop_front() {
            // A prompt alone is no fault, because shells redraw it for many reasons.
            if event.text().is_empty() && self.config.protocol.prompt().is_some() {
                self.note_surplus_reply();
            } else {
                let unasked = self.report_unsolicited(event.text());
                fault.get_or_insert(unasked);
            }
        }
        self.text.clear();
        self.input = Some(input);
        fault.map_or_else(|| self.add_events(), Err)
    }

    /// Reports `text` that no request has asked for. Returns the fault that discards a trace in which it
    /// came.
    pub(super) fn report_unsolicited(&mut self, text: &str) -> Fault {
        self.state = LineState::Unknown;
        let remedy = self.report_late(text);
        let line = text.lines().next().unwrap_or_default();
        Fault::new(FaultKind::Garbled, format!("the board said \"{line:.80}\" unasked; {remedy}"))
    }

    /// Listens after a trace without a fault, for the scheduled pause or for `at_least` if that is longer.
    pub(super) async fn listen_after_trace(&mut self, at_least: Duration) {
        if self.state != LineState::Synchronised || !self.connection.is_open() {
            return;
        }
        let due = if self.input.is_some() { self.pauses.end_trace() } else { Duration::ZERO };
        let pause = due.max(at_least);
        let deadline = Instant::now() + pause;
        while !pause.is_zero() && self.connection.is_open() && self.state != LineState::Booting {
            match self.connection.advance_until(deadline).await {
                Ok(true) => self.report_events(),
                Ok(false) => break,
                Err(_) => self.report_loss(),
            }
        }
        if !pause.is_zero() && self.state != LineState::Booting {
            self.flush_what_fits();
            self.report_events();
        }
        // On a board that echoes, late text needs no handshake: the echo of the reset shows where the reset's
        // answer begins.
        if self.state == LineState::Unknown && self.connection.framer.has_echoed && self.connection.is_open()
        {
            self.state = LineState::Synchronised;
        }
        self.end_trace();
    }

    /// Turns the buffered text into events. An unfinished line that fits no rule is kept, as it may be a
    /// prompt.
    pub(super) fn flush_what_fits(&mut self) {
        let framer = &mut self.connection.framer;
        if framer.is_in_line() && self.shared.rules.fits_further_rule(&framer.unfinished_line(), &[]) {
            framer.flush_all();
        }
        framer.flush();
    }

    /// Reports all the text that has come since the last step.
    pub(super) fn end_trace(&mut self) {
        self.report_discarded_text();
        if self.state == LineState::Synchronised {
            if self.connection.is_open() && self.connection.read_available().is_err() {
                self.report_loss();
            }
            self.connection.framer.flush();
            self.report_events();
        }
        if self.state != LineState::ReplyPending {
            self.input = None;
        }
    }

    /// What comes while the board settles after a reset belongs to the trace's first output.
    pub(super) async fn settle_after_reset(&mut self, output: Output) -> Result<Output, Fault> {
        self.text.clear();
        (self.input, self.replied_at) = (None, Some(Instant::now()));
        if self.shared.settle.is_zero() {
            return Ok(output);
        }
        let state = std::mem::replace(&mut self.state, LineState::Unknown);
        let outcome = self.settle(self.shared.settle).await;
        let text = std::mem::take(&mut self.text);
        if outcome.as_ref().is_ok_and(|outcome| *outcome == Outcome::Quiet) {
            self.state = state;
            if !text.is_empty() {
                self.skipped_log.line("after reset", text.as_bytes());
            }
            return Ok(Output::from_names([output.text(), self.shared.propositions_in(&text).text()]));
        }
        self.unattributed.in_reset(self.shared.propositions_in(&text), &text);
        outcome?;
        let message =
            "the board booted after its reset had ended; make `ready` fit the last line of the boot";
        Err(Fault::new(FaultKind::Rebooted, message))
    }

    /// Reports the text of a step that ended in a fault.
    pub(super) fn report_discarded_text(&mut self) {
        if let Some(remedy) = self.discarded_text_remedy.take() {
            self.unattributed.report_discarded(&self.text, &remedy);
        }
    }

    pub(super) fn collect_skipped(&mut self) {
        for (why, text) in self.connection.framer.skipped.drain(..) {
            self.unattributed.skipped(why, text);
        }
    }

    /// Reports the events that came after a trace. Events after a boot banner stay queued for the reset.
    fn report_events(&mut self) {
        while self.state != LineState::Booting
            && let Some(event) = self.connection.framer.events.pop_front()
        {
            match event {
                Event::Reply(text) if text.is_empty() && self.config.protocol.prompt().is_some() => {
                    self.note_surplus_reply();
                }
                Event::Banner { before } => {
                    self.state = LineState::Booting;
                    self.report_late_end("rebooted", self.shared.on_reboot.clone(), &before);
                }
                Event::Garbled { text, message } => {
                    self.state = LineState::Unknown;
                    self.unattributed
                        .add(self.shared.propositions_in(&text), &format!("outside every step, {message}"));
                }
                event => drop(self.report_unsolicited(event.text())),
            }
        }
    }

    /// Reports that the port went away between steps.
    fn report_loss(&mut self) {
        self.connection.framer.flush_all();
        self.report_events();
        self.state = LineState::Unknown;
        if self.connection.address.check_held().is_ok() {
            self.report_late_end("went away", self.shared.on_disconnect.clone(), "");
        }
    }

    /// Reports a reboot or a lost port between steps. `observation` is what it would have been in a step.
    fn report_late_end(&mut self, what: &str, observation: Option<Output>, text_before: &str) {
        let said = self.shared.propositions_in(text_before);
        let output = Output::from_names(observation.iter().chain([&said]).map(Output::text));
        let remedy = self.late_remedy();
        self.unattributed
            .add(output.clone(), &format!("the board {what} after its reply, outside every step; {remedy}"));
        self.final_output = Some(output);
    }

    /// Reports `text` that came after its step had ended. Returns the remedy that the report names.
    fn report_late(&mut self, text: &str) -> String {
        let remedy = self.late_remedy();
        let mut output = self.shared.propositions_as_reply(text);
        if self.config.protocol.silence().is_some() {
            // A pause may have cut one reply in two, so the rules are also tried on the two parts joined.
            let between = if self.config.protocol.is_binary { " " } else { "" };
            let whole = self.shared.propositions_in(&format!("{}{between}{text}", self.text));
            let known = self.shared.propositions_in(&self.text);
            output = Output::from_names(
                whole.propositions().filter(|name| !known.holds(name)).chain([output.text()]),
            );
        }
        self.unattributed.report_late(text, output, &remedy);
        self.note_surplus_reply();
        remedy
    }

    /// Counts a reply without a request. Unless the board echoes, such replies may shift later ones by a
    /// step.
    fn note_surplus_reply(&mut self) {
        let shared = self.shared.clone();
        let request = self.input.and_then(|input| shared.inputs[input].request.as_ref());
        request.inspect(|request| self.check_for_echo(request));
        if !self.connection.framer.has_echoed {
            let remedy = self.late_remedy();
            self.unattributed.surplus_reply(&remedy);
        }
    }

    /// The change to the spec that most likely stops text from arriving outside its step.
    fn late_remedy(&mut self) -> String {
        let delay = self
            .connection
            .read_at
            .saturating_duration_since(self.replied_at.unwrap_or(self.connection.read_at));
        let settle = self.unattributed.settle_remedy(delay);
        let is_cut =
            self.config.protocol.silence().is_some_and(|gap| gap < SAFE_SILENCE) && delay < SAFE_SILENCE;
        if self.has_unexpected_echo {
            "write `echo = true`, as the board repeats what it is sent".into()
        } else if self.shared.sends_crlf {
            let late = format!("write {settle} if it is late");
            let second = r#"write `line_end = "\r"` if it is a second answer, to the LF of CRLF"#;
            // The likelier cause comes first.
            if delay < SAFE_SILENCE / 2 {
                format!("{second}, or {late}")
            } else {
                format!("{late}, or {second}")
            }
        } else if self.input.is_none() {
            format!(
                "write {settle} to catch it, or put it in `ignore`; if it is the end of a boot, make `ready` fit that"
            )
        } else if is_cut {
            format!(
                "write {settle} to catch it, or raise `silence` to \"30ms\" if a USB bridge has cut one reply in two"
            )
        } else {
            format!("write {settle} to catch it, or put it in `ignore`")
        }
    }
}
