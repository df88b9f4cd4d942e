//! Collects what a board says outside every step, each with a message that names the remedy.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use probbbc_engine::{Output, printable};

use super::config::SharedConfig;
use crate::target::Unattributed;
use crate::text::framer::Skipped;

/// Once this many entries wait to be taken, only those with new propositions are added.
const MAX_ENTRIES: usize = 16;
/// The values that are offered for `settle`, in milliseconds. Few, so that messages repeat.
const SETTLE_CHOICES: [u64; 8] = [50, 100, 200, 500, 1_000, 2_000, 5_000, 10_000];
/// For text that comes later than this, `settle` would make every step too slow.
const LONGEST_SETTLE: Duration = Duration::from_millis(700);
/// One surplus reply may be a glitch. This many show that the board answers more often than it is asked.
const SURPLUS_REPLIES_TO_REPORT: u32 = 3;
/// The remedy for a harmless line that fits a rule.
const LEAVE_OUT: &str = "keep it out of that rule with `unless`";

pub(super) struct UnattributedText {
    shared: Arc<SharedConfig>,
    entries: Vec<Unattributed>,
    /// What was skipped in the reset under way, each with the propositions that it fits.
    in_reset: Vec<(Output, String)>,
    /// The longest time from a reply to text after it.
    longest_delay: Duration,
    surplus_replies: u32,
    /// The outputs of the doubts so far. Each is reported once.
    doubts: Vec<Output>,
}

impl UnattributedText {
    pub(super) fn new(shared: Arc<SharedConfig>) -> Self {
        let (entries, in_reset, longest_delay, doubts) = Default::default();
        Self { shared, entries, in_reset, longest_delay, surplus_replies: 0, doubts }
    }

    pub(super) fn take(&mut self) -> Vec<Unattributed> {
        take(&mut self.entries)
    }

    pub(super) fn add(&mut self, output: Output, message: &str) {
        let is_new = self.entries.iter().all(|entry| entry.output != output);
        // Without rules a flood of text is a flood of propositions.
        if self.entries.len() < if is_new { MAX_ENTRIES * MAX_ENTRIES } else { MAX_ENTRIES } {
            self.entries.push(Unattributed {
                output,
                message: printable(message).into_owned(),
                is_doubt: false,
            });
        }
    }

    /// Like [`Self::add`], for what a healthy board can show too.
    pub(super) fn add_doubt(&mut self, output: Output, message: &str) {
        if !self.doubts.contains(&output) && self.doubts.len() < MAX_ENTRIES * MAX_ENTRIES {
            self.doubts.push(output.clone());
            self.entries.push(Unattributed {
                output,
                message: printable(message).into_owned(),
                is_doubt: true,
            });
        }
    }

    /// Reports a boot that began with `line`, and that `banner` did not fit.
    fn unmarked_boot(&mut self, line: &str, banner_fits: bool) {
        let message = format!(
            "the board repeated lines that otherwise only a reset prints, such as \"{line:.80}\", and `banner` fits \
             none of them; if that was a reboot, make `banner` fit such a line without its version; if it is an \
             ordinary reply, give its lines a rule in `replies`"
        );
        match self.shared.on_reboot.as_ref().map(|reboot| Output::parse(reboot.text())) {
            Some(reboot) if !banner_fits => self.add(reboot, &message),
            reboot => self.add_doubt(reboot.unwrap_or_else(|| Output::parse("")), &message),
        }
    }

    /// The line of a spec that would have caught what came `delay` after a reply.
    pub(super) fn settle_remedy(&mut self, delay: Duration) -> String {
        self.longest_delay = self.longest_delay.max(delay);
        let needed = (self.longest_delay * 3 / 2).max(self.shared.settle * 2);
        let choice = SETTLE_CHOICES.map(Duration::from_millis).into_iter().find(|choice| *choice >= needed);
        let choice = choice.unwrap_or(Duration::from_secs(needed.as_secs() + 1));
        let time = humantime::format_duration(choice);
        match self.longest_delay > LONGEST_SETTLE {
            true => format!("`inputs.idle = {{ wait = \"{time}\" }}`"),
            false => format!("`settle = \"{time}\"`"),
        }
    }

    /// Reports text that came after its step had ended. `output` is what it would have made true.
    pub(super) fn report_late(&mut self, text: &str, output: Output, remedy: &str) {
        let line = self.line_to_quote(text);
        self.add(
            output,
            &format!("the board said \"{line:.80}\" after its reply, outside every step; {remedy}"),
        );
    }

    /// Counts a reply without a request, on a board that has no echo to show which request a reply answers.
    pub(super) fn surplus_reply(&mut self, remedy: &str) {
        self.surplus_replies = self.surplus_replies.saturating_add(1);
        if self.surplus_replies < SURPLUS_REPLIES_TO_REPORT {
            return;
        }
        let names = self.shared.rules.propositions().or(self.shared.declared.clone()).unwrap_or_default();
        let unmatched = self.shared.rules.on_unmatched().map(Output::text);
        let output = Output::from_names(names.iter().map(String::as_str).chain(unmatched));
        let cause = "the board gives more replies than it gets requests, so answers slip into the next step";
        self.add(output, &format!("{cause}; {remedy}"));
    }

    /// Reports the text of a step that ended in a fault.
    pub(super) fn report_discarded(&mut self, text: &str, remedy: &str) {
        let output = self.shared.propositions_in_step(text);
        if !output.text().is_empty() {
            let line = self.line_to_quote(text);
            self.add(
                output,
                &format!("the board said \"{line:.80}\" in a step that was discarded; {remedy}"),
            );
        }
    }

    /// Reports the text ahead of a reboot, a hang or a lost port, if the spec cannot tell its propositions.
    ///
    /// To put every word of a crash dump into the output would make each crash a new state.
    pub(super) fn report_before_final_output(&mut self, text: &str) {
        if self.shared.takes_any_word() && !text.is_empty() {
            let line = self.line_to_quote(text);
            let message = format!(
                "the board said \"{line:.80}\" as its trace ended; declare `propositions`, so that those words count"
            );
            self.add(self.shared.propositions_in_step(text), &message);
        }
    }

    pub(super) fn skipped(&mut self, why: Skipped, text: String) {
        let (output, what) = match why {
            Skipped::InReset => return self.in_reset(self.shared.propositions_in(&text), &text),
            Skipped::Ignored => {
                let message = format!(
                    "the line \"{text:.80}\" fits a rule, but `ignore` hides it; narrow `ignore` if the line matters, \
                     and otherwise {LEAVE_OUT}"
                );
                return self.add_doubt(self.shared.propositions_in(&text), &message);
            }
            Skipped::UnmarkedBoot { banner_fits } => return self.unmarked_boot(&text, banner_fits),
            Skipped::BeforeEcho => (
                self.shared.propositions_in(&text),
                "stood in front of an echo; if it is a prompt, give it as `prompt`, or else write `settle = \"50ms\"`",
            ),
            Skipped::InPrompt => (
                self.shared.propositions_as_reply(&text),
                "was taken for part of the prompt; narrow `prompt`, so that it cannot fit output without a line end",
            ),
            Skipped::Overwritten => (
                self.shared.propositions_in(&text),
                "was shown and then overwritten, so no rule saw it; if it is harmless, keep it out of its rule with `unless`",
            ),
        };
        self.add(output, &format!("\"{text:.80}\" {what}"));
    }

    /// Keeps text from a reset until [`Self::end_reset`], when the reset's own output is known.
    pub(super) fn in_reset(&mut self, output: Output, text: &str) {
        let output = self.shared.rules.without_undecided(&output);
        let is_new = self.in_reset.iter().all(|(other, _)| *other != output);
        if !output.text().is_empty() && is_new && self.in_reset.len() < MAX_ENTRIES * MAX_ENTRIES {
            self.in_reset.push((output, text.into()));
        }
    }

    /// Reports the text kept from the reset, except for propositions that one of the `known` outputs already
    /// holds.
    pub(super) fn end_reset(&mut self, known: &[&Output], follows_fault: bool) {
        for (output, text) in take(&mut self.in_reset) {
            let is_unknown = |name: &&str| known.iter().all(|output| !output.holds(name));
            let output = Output::from_names(output.propositions().filter(is_unknown));
            if output.text().is_empty() {
                continue;
            }
            let (line, settle) = (self.line_to_quote(&text), self.settle_remedy(Duration::ZERO));
            let message = format!(
                "the board said \"{line:.80}\" during a reset; {settle} catches it if it comes late from the \
                 last step; if the boot says it, an input with `reboots = true` finds out when; only if it is \
                 harmless, {LEAVE_OUT}"
            );
            let after_fault =
                format!("the board said \"{line:.80}\" after a fault had ended its trace; mend that fault");
            self.add(output, if follows_fault { &after_fault } else { &message });
        }
    }

    /// Drops what came before the first trace, which an earlier user of the board may have caused.
    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.in_reset.clear();
        self.doubts.clear();
    }

    /// The first line that fits a rule, or else the first line.
    fn line_to_quote<'a>(&self, text: &'a str) -> &'a str {
        let fitting = text.lines().find(|line| !self.shared.propositions_in(line).text().is_empty());
        fitting.or(text.lines().next()).unwrap_or_default()
    }
}
