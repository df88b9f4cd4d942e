//! Shows the actions of a step each line as it comes, while replies are framed as ever.

use std::collections::VecDeque;

use super::Framer;
use crate::text::protocol::fits_past_noise;

/// Bounds the memory while a step only waits. An `expect` takes the lines after each read.
const MAX_LINES: usize = 65_536;

#[derive(Default)]
pub(crate) struct Watch {
    /// Whether a banner is a line like any other.
    pub(crate) expects_boot: bool,
    pub(crate) seen: VecDeque<Seen>,
}

/// A line or a prompt. An echo is neither.
pub(crate) struct Seen {
    pub(crate) text: String,
    pub(crate) is_prompt: bool,
}

impl Watch {
    fn add(&mut self, text: &str, is_prompt: bool) {
        if self.seen.len() == MAX_LINES {
            self.seen.pop_front();
        }
        self.seen.push_back(Seen { text: text.into(), is_prompt });
    }
}

impl Framer {
    /// Returns whether `line` belongs to a boot that the step expects.
    pub(super) fn watch_line(&mut self, line: &str) -> bool {
        let Some(watch) = self.watch.as_mut().filter(|_| !line.is_empty()) else { return false };
        watch.add(line, false);
        let signs = [&self.protocol.banner, &self.protocol.ready];
        if watch.expects_boot && signs.iter().any(|sign| fits_past_noise(sign.as_ref(), line)) {
            // A board that has booted owes no echo, and its next prompt is no second one.
            (self.echo, self.is_echo_overdue, self.is_answered) = (None, false, false);
        }
        watch.expects_boot
    }

    pub(super) fn watch_prompt(&mut self, prompt: &str) {
        if let Some(watch) = &mut self.watch {
            watch.add(prompt, true);
        }
    }
}
