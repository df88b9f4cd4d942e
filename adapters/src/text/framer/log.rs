//! The lines from a device's second line. They may show a boot, but are never a reply.

use super::{Framer, Skipped};
use crate::text::protocol::fits_past_noise;

/// Beyond so many lines in one step, only those that fit a rule in a new way are kept.
const MAX_LINES: usize = 512;

impl Framer {
    pub(crate) fn take_log_line(&mut self, line: &str) {
        if line.is_empty() {
            return;
        }
        let protocol = self.protocol.clone();
        let expects_boot = self.watch.as_ref().is_some_and(|watch| watch.expects_boot);
        let is_ready = self.awaits_ready && fits_past_noise(protocol.ready.as_ref(), line);
        let is_reboot = !expects_boot && fits_past_noise(protocol.banner.as_ref(), line);
        if self.is_in_dialogue || is_ready || is_reboot {
            return self.classify_line(line);
        }
        self.watch_line(line);
        let rules = &protocol.rules;
        if protocol.ignore.fits(line) {
            if !self.is_in_reset && rules.fits_further_rule(line, &[]) {
                self.skip(Skipped::Ignored, line);
            }
        } else if self.logged.len() < MAX_LINES
            || (rules.fits_further_rule(line, &[])
                && rules.fits_further_rule(line, &[&self.logged.join("\n")]))
        {
            self.logged.push(line.into());
        }
    }
}
