//! Notices a boot that `banner` does not fit, by the lines that resets print.

use std::hash::Hasher;

use indexmap::IndexMap;
use rustc_hash::FxHasher;

/// Bounds the memory for a boot whose lines keep changing.
const MAX_LINES: usize = 1024;

/// Lines are kept by a hash that leaves out their digits, as time stamps and counts vary.
#[derive(Default)]
pub(crate) struct BootLines {
    resets: u64,
    lines: IndexMap<u64, BootLine>,
    /// How many of them are usual.
    usual: usize,
    /// The places of the usual lines that have come since the latest request.
    repeated: Vec<usize>,
    has_banner: bool,
    /// Whether `banner` has ever fitted a line.
    pub(crate) banner_fits: bool,
}

struct BootLine {
    text: String,
    /// How many resets have printed it, and the number of the last that did.
    count: u64,
    last: u64,
    /// Whether at least half of the resets print it.
    is_usual: bool,
}

fn hash(line: &str) -> u64 {
    let mut hasher = FxHasher::default();
    line.bytes().filter(|byte| !byte.is_ascii_digit()).for_each(|byte| hasher.write_u8(byte));
    hasher.finish()
}

impl BootLines {
    /// Takes in a line of a reset. `is_reply` says whether the spec knows it as something else.
    pub(crate) fn add(&mut self, line: &str, is_reply: impl FnOnce() -> bool) {
        let (hash, last, has_room) = (hash(line), self.resets, self.lines.len() < MAX_LINES);
        match self.lines.get_mut(&hash) {
            Some(known) => (known.count, known.last) = (known.count + u64::from(known.last != last), last),
            None if has_room && line.contains(char::is_alphabetic) && !is_reply() => {
                self.lines.insert(hash, BootLine { text: line.into(), count: 1, last, is_usual: false });
            }
            None => {}
        }
    }

    pub(crate) fn end_reset(&mut self) {
        self.resets += 1;
        self.lines.values_mut().for_each(|line| line.is_usual = 2 * line.count >= self.resets);
        self.usual = self.lines.values().filter(|line| line.is_usual).count();
        self.forget_request();
    }

    pub(crate) fn note_banner(&mut self) {
        (self.has_banner, self.banner_fits) = (true, true);
    }

    /// Takes in a line from outside a reset.
    pub(crate) fn note_line(&mut self, line: &str) {
        let place = self.lines.get_index_of(&hash(line)).filter(|&place| self.lines[place].is_usual);
        self.repeated.extend(place.filter(|place| !self.repeated.contains(place)));
    }

    pub(crate) fn forget_request(&mut self) {
        self.repeated.clear();
        self.has_banner = false;
    }

    /// The first line of a boot without a banner, if one has come since the latest request.
    ///
    /// One line among several may be the answer to `version`. A sole line counts only if the spec `has_rules`,
    /// and if it is more than a word such as `OK`.
    pub(crate) fn take_unmarked_boot(&mut self, has_rules: bool) -> Option<String> {
        let first = &self.lines[*self.repeated.iter().min()?].text;
        let is_boot = match self.usual {
            1 => has_rules && first.contains(' '),
            usual => self.repeated.len() >= usual.div_ceil(2).max(2),
        };
        (is_boot && !self.has_banner).then(|| first.clone()).inspect(|_| self.repeated.clear())
    }
}
