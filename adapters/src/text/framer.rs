//! Cuts a board's bytes into replies, without I/O.
//!
//! All text comes out as an [`Event`] or as [`Skipped`], except the echo, the prompt and the lines in
//! `ignore`.

mod code;
mod lines;
mod log;
mod prompt;
mod watch;

use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use self::code::Codes;
use self::lines::LineStart;
pub(crate) use self::watch::{Seen, Watch};
use super::boot_lines::BootLines;
use super::echo::{Echo, damaged_echo};
use super::frame::Frame;
use super::pattern::append_line;
use super::protocol::{Ending, Protocol, Request};
use super::terminal::{Effect, NOISE, Terminal, decode};
use crate::lines::MAX_LINE_BYTES;

/// A pause this long ends a piece of output. It is well above the 16 ms for which a USB bridge may hold bytes
/// back.
pub(crate) const OUTPUT_GAP: Duration = Duration::from_millis(50);
/// How long a reply that came ahead of its echo is held back, as it may be a log line that crossed it.
const ECHO_GRACE: Duration = Duration::from_millis(300);
/// Bounds the memory for skipped text. A boot has fewer lines that fit a rule.
const MAX_SKIPPED: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// The lines of a reply, joined by `\n`.
    Reply(String),
    /// Lines that came ahead of the echo, and so are no answer to the request.
    BeforeEcho(String),
    /// A reply that cannot be trusted. `message` names the cause and the remedy.
    Garbled { text: String, message: String },
    /// The ready line, while a reset waits for it.
    Ready(String),
    /// The banner, with the lines of the reply that it broke off.
    Banner { before: String },
    /// A line in a dialogue.
    Line(String),
}

impl Event {
    pub(crate) fn text(&self) -> &str {
        match self {
            Self::Reply(text) | Self::BeforeEcho(text) | Self::Ready(text) | Self::Line(text) => text,
            Self::Garbled { text, .. } | Self::Banner { before: text } => text,
        }
    }
}

/// Why text is in no event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Skipped {
    /// It came in a reset or a boot.
    InReset,
    /// It stood before the echo on the same line.
    BeforeEcho,
    /// The pattern for the prompt took it.
    InPrompt,
    /// Other text has taken its place on the line.
    Overwritten,
    /// It fits `ignore`, and a rule too.
    Ignored,
    /// It is the first line of a boot, which `banner` did not fit. That may fit other boots.
    UnmarkedBoot { banner_fits: bool },
}

/// Tracks a boot. A shell ends its boot with a prompt, which must not be taken for the end of a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Boot {
    /// No boot is under way.
    Over,
    /// A boot began after the latest request.
    AfterRequest,
    /// A boot began before the latest request, so the next prompt ends the boot and no reply.
    BeforeRequest,
}

pub(crate) struct Framer {
    protocol: Arc<Protocol>,
    terminal: Terminal,
    frame: Frame,
    parity_errors_are_marked: bool,
    /// The finished lines of a reply that has not ended yet.
    lines: String,
    /// The start of a line that the next line may continue.
    line_start: Option<LineStart>,
    request: Arc<[u8]>,
    /// The echo that is still to come.
    echo: Option<Echo>,
    /// Whether the reply is complete except that its echo is still missing.
    is_echo_overdue: bool,
    is_answered: bool,
    /// Whether a line was ignored since the last prompt, which explains a new one.
    has_ignored: bool,
    boot: Boot,
    boot_lines: BootLines,
    pub(crate) codes: Codes,
    /// The text of the prompt after the latest reset.
    usual_prompt: String,
    is_in_dialogue: bool,
    /// Whether the board has repeated a request, so that the echo shows where each answer begins.
    pub(crate) has_echoed: bool,
    pub(crate) is_in_reset: bool,
    /// The latest lines of a reset in which a named group may find its text.
    pub(crate) to_remember: VecDeque<String>,
    pub(crate) awaits_ready: bool,
    /// Set while the actions of a step are played.
    pub(crate) watch: Option<Watch>,
    /// The lines from the `log` that have not been taken yet.
    pub(crate) logged: Vec<String>,
    pub(crate) events: VecDeque<Event>,
    pub(crate) skipped: Vec<(Skipped, String)>,
}

impl Framer {
    pub(crate) fn new(protocol: Arc<Protocol>, parity_errors_are_marked: bool) -> Self {
        Self {
            protocol,
            terminal: Terminal::default(),
            frame: Frame::default(),
            parity_errors_are_marked,
            lines: String::new(),
            line_start: None,
            request: Arc::default(),
            echo: None,
            is_echo_overdue: false,
            is_answered: false,
            has_ignored: false,
            boot: Boot::Over,
            boot_lines: BootLines::default(),
            codes: Codes::default(),
            usual_prompt: String::new(),
            is_in_dialogue: false,
            has_echoed: false,
            is_in_reset: false,
            to_remember: VecDeque::new(),
            awaits_ready: false,
            watch: None,
            logged: Vec::new(),
            events: VecDeque::new(),
            skipped: Vec::new(),
        }
    }

    pub(crate) fn note_sent(&mut self, request: &Request) {
        self.check_for_unmarked_boot();
        self.boot_lines.forget_request();
        (self.codes.has_answered, self.codes.surplus) = (false, None);
        (self.request, self.echo) = (request.bytes.clone(), Echo::of(request));
        (self.is_answered, self.is_echo_overdue) = (false, false);
        if !request.must_echo {
            self.line_start.take_if(|line_start| matches!(line_start, LineStart::Prompt(_)));
        }
        if self.boot == Boot::AfterRequest {
            self.boot = Boot::BeforeRequest;
        }
    }

    /// Reports a boot since the latest request that had no banner. A banner may follow other lines, so this is for
    /// when the request is over.
    pub(crate) fn check_for_unmarked_boot(&mut self) {
        if let Some(line) = self.boot_lines.take_unmarked_boot(self.protocol.rules.has_rules()) {
            self.skip(Skipped::UnmarkedBoot { banner_fits: self.boot_lines.banner_fits }, &line);
        }
    }

    /// Ends a reset that has succeeded.
    pub(crate) fn end_reset(&mut self) {
        self.is_in_reset = false;
        self.boot_lines.end_reset();
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if self.protocol.is_binary {
                self.frame.push(byte, self.parity_errors_are_marked);
                if self.frame.is_full() {
                    self.end_frame();
                }
                continue;
            }
            match self.terminal.push(byte) {
                Effect::Nothing => {}
                Effect::Grew => self.seek_prompt(),
                Effect::LineEnded => self.end_line(),
            }
        }
    }

    /// The line that has no end yet.
    pub(crate) fn unfinished_line(&self) -> String {
        decode(self.terminal.line())
    }

    /// Whether something has come that is not a whole reply yet.
    pub(crate) fn is_in_reply(&self) -> bool {
        !self.lines.is_empty() || self.is_in_line()
    }

    pub(crate) fn is_in_line(&self) -> bool {
        !self.terminal.line().trim_ascii().is_empty() || !self.frame.bytes().is_empty()
    }

    /// The echo that the board owes, if it is known to echo.
    pub(crate) fn pending_echo(&self) -> Option<&Echo> {
        self.echo.as_ref().filter(|echo| echo.is_required && (self.has_echoed || echo.has_begun()))
    }

    /// Whether the latest request has had a reply.
    pub(crate) fn is_answered(&self) -> bool {
        self.is_answered
    }

    pub(crate) fn expected_echo(&self) -> Option<&Echo> {
        self.echo.as_ref()
    }

    /// How long the line must be quiet before [`Self::note_pause`] is due. `None` if no pause would end
    /// anything.
    pub(crate) fn significant_pause(&self) -> Option<Duration> {
        if self.is_echo_overdue {
            return Some(ECHO_GRACE);
        }
        match &self.protocol.ending {
            Ending::Silence(gap) if self.is_frame_cut() => Some(*gap + OUTPUT_GAP),
            Ending::Silence(_) if self.is_in_dialogue && !self.protocol.is_binary => None,
            Ending::Silence(gap) => self.is_in_reply().then_some(*gap),
            Ending::Prompt(_) if self.codes.held.is_some() => Some(OUTPUT_GAP),
            Ending::Prompt(_) => self.prompt_after_text().map(|_| OUTPUT_GAP),
            Ending::Line => None,
        }
    }

    /// Ends what a pause on the line ends: a reply, a prompt after text, or the wait for an echo.
    pub(crate) fn note_pause(&mut self) {
        if take(&mut self.is_echo_overdue) {
            return self.give_up_echo();
        }
        if self.codes.held.is_some() {
            return self.release_prompt();
        }
        if let Some(start) = self.prompt_after_text() {
            return self.take_prompt(start);
        }
        if self.protocol.is_binary {
            self.end_frame()
        } else {
            self.end_line()
        }
        self.flush_line_start();
        if !self.lines.is_empty() {
            self.complete_reply();
        }
    }

    /// Turns the buffered lines or the buffered frame into an event, although their reply has not ended.
    pub(crate) fn flush(&mut self) {
        if self.protocol.is_binary {
            self.end_frame();
        }
        if !self.lines.is_empty() {
            self.end_reply();
        }
    }

    /// Like [`Self::flush`], but includes the unfinished line. It is for a board that will send no more.
    pub(crate) fn flush_all(&mut self) {
        if self.is_in_line() && !self.protocol.is_binary {
            self.end_line();
        }
        self.flush_line_start();
        self.flush();
    }

    /// Starts afresh, and skips all that has come so far. Among the actions of a step, that stays in the events.
    pub(crate) fn skip_all(&mut self) {
        self.flush_all();
        while self.watch.is_none()
            && let Some(event) = self.events.pop_front()
        {
            self.skip(Skipped::InReset, event.text());
        }
        (self.terminal, self.line_start, self.echo, self.boot) =
            (Terminal::default(), None, None, Boot::Over);
        (self.is_answered, self.is_echo_overdue) = (false, false);
    }

    /// Records text that is in no reply. Every reset brings some, so that is recorded only if it could hold a
    /// proposition.
    pub(crate) fn skip(&mut self, why: Skipped, text: &str) {
        let rules = &self.protocol.rules;
        let is_routine =
            why == Skipped::InReset && rules.has_rules() && rules.matching_propositions(text).is_empty();
        // One ignored line for each rule is enough, and a flood of them must not crowd other text out.
        let earlier =
            || self.skipped.iter().filter(|(other, _)| *other == why).map(|(_, text)| text.as_str());
        let is_repeat = why == Skipped::Ignored && !rules.fits_further_rule(text, &Vec::from_iter(earlier()));
        if !text.is_empty() && !is_routine && !is_repeat && self.skipped.len() < MAX_SKIPPED {
            self.skipped.push((why, text.to_owned()));
        }
    }

    /// From now on each line is an [`Event::Line`], and the prompt is text like any other.
    pub(crate) fn begin_dialogue(&mut self) {
        self.flush();
        for event in take(&mut self.events) {
            self.events.extend(event.text().lines().map(|line| Event::Line(line.into())));
        }
        if let Some(LineStart::Prompt(prompt)) = self.line_start.take() {
            self.terminal.put_in_front(&prompt);
        }
        self.codes.held = None;
        (self.is_in_dialogue, self.is_echo_overdue, self.boot) = (true, false, Boot::Over);
    }

    /// Leaves dialogue mode, and skips the dialogue's unread lines. A prompt that has already come then ends
    /// a reply.
    pub(crate) fn end_dialogue(&mut self) {
        if !take(&mut self.is_in_dialogue) {
            return;
        }
        while let Some(event) = self.events.pop_front() {
            self.skip(Skipped::InReset, event.text());
        }
        (self.echo, self.is_answered) = (None, false);
        if let Some(start) = self.prompt_after_text() {
            self.take_prompt(start);
        }
    }

    /// Drops the unfinished line, which a dialogue has used.
    pub(crate) fn clear_line(&mut self) {
        self.codes.held = None;
        self.terminal.take_line();
    }

    /// Whether the rest of a frame is known to be missing.
    fn is_frame_cut(&self) -> bool {
        let mut bytes = self.frame.bytes();
        if self.echo.is_some() {
            match bytes.strip_prefix(&*self.request) {
                Some(rest) => bytes = rest,
                None if !bytes.is_empty() && self.request.starts_with(bytes) => return true,
                None => {}
            }
        }
        !bytes.is_empty() && self.protocol.checksum.is_some_and(|checksum| checksum.strip(bytes).is_none())
    }

    fn end_frame(&mut self) {
        if self.echo.is_some() && self.frame.strip_echo(&self.request) {
            (self.echo, self.has_echoed) = (None, true);
        }
        if self.frame.bytes().is_empty() {
            return;
        }
        match self.frame.take(&self.protocol, &self.request) {
            Ok(hex) => self.classify_line(&hex),
            Err(message) => self.events.push_back(Event::Garbled { text: String::new(), message }),
        }
    }

    fn add_line(&mut self, line: &str) {
        append_line(&mut self.lines, line);
        if self.lines.len() > MAX_LINE_BYTES {
            self.lines.push(NOISE);
            self.end_reply();
        } else if matches!(self.protocol.ending, Ending::Line) {
            self.complete_reply();
        }
    }

    /// Ends the reply where the protocol says, unless its echo may still come.
    fn complete_reply(&mut self) {
        match (self.pending_echo(), &self.echo) {
            (Some(echo), _) => self.is_echo_overdue = echo.has_begun() || !self.lines.is_empty(),
            // A prompt alone, ahead of the echo, was drawn anew after a log line.
            (None, Some(echo))
                if echo.is_required && self.lines.is_empty() && self.protocol.prompt().is_some() => {}
            (None, Some(echo)) if echo.is_required => self.give_up_echo(),
            (None, _) => self.end_reply(),
        }
    }

    /// Ends a reply that had no echo, or a damaged one.
    fn give_up_echo(&mut self) {
        let Some(echo) = self.echo.take() else { return self.end_reply() };
        if !echo.has_begun() && !self.lines.lines().any(|line| echo.resembles(line)) {
            self.has_echoed = false;
            return self.end_reply();
        }
        self.is_answered = true;
        let mut text = take(&mut self.lines);
        let mut intrusions = text.lines().flat_map(|line| echo.interruptions(line));
        let interruption =
            intrusions.find(|rest| self.protocol.rules.fits_further_rule(rest, &[&text])).map(str::to_owned);
        drop(intrusions);
        append_line(&mut text, interruption.unwrap_or_default().trim());
        self.events.push_back(Event::Garbled { text, message: damaged_echo(&self.request) });
    }

    fn end_reply(&mut self) {
        self.is_answered = true;
        self.events.push_back(Event::Reply(take(&mut self.lines)));
    }
}

#[cfg(test)]
mod tests;
