//! When to listen after a trace, and for how long.
//!
//! A reset right after the last step would cut off whatever the board was about to say. To wait after every
//! trace would make a run many times slower, so the waits go where they are likeliest to show something.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::Instant;

/// The usual pause is the longest divided by this. By default that outlasts the deferred output of a logger.
const SHORT_DIVISOR: u32 = 20;
/// Every 8th pause is a quarter of the longest, and every 32nd is the longest.
const MIDDLE_EVERY: u32 = 8;
const LONGEST_EVERY: u32 = 32;
/// This many traces at the start of a run are each followed by a pause.
const FIRST_TRACES: u32 = 40;
/// The same for the line protocol. Firmware that was written for it seldom sends anything unasked.
const FIRST_TRACES_OF_LINE_PROTOCOL: u32 = 7;
/// A pair of consecutive steps counts as new until this many traces with it were followed by a pause.
const PAUSES_FOR_EACH_PAIR: u8 = 6;
/// Traces with new pairs may spend this multiple of the longest pause in all, on top of the share of the run
/// below.
const ALLOWANCE_FOR_NEW_PAIRS: u32 = 8;
/// Pauses take up to a tenth of a long run.
const SHARE_DIVISOR: u32 = 10;
/// Bounds the memory for a board with endless different replies.
const MAX_PAIRS: usize = 10_000;

pub(super) struct PauseSchedule {
    longest: Duration,
    is_line_protocol: bool,
    began: Instant,
    pauses: u32,
    spent: Duration,
    /// How many pauses have followed each pair of steps, by its hash.
    pairs: HashMap<u64, u8>,
    /// The pairs in the trace under way that are still new.
    new_pairs: Vec<u64>,
    last_step: u64,
}

impl PauseSchedule {
    pub(super) fn new(longest: Duration, is_line_protocol: bool) -> Self {
        let (pairs, new_pairs, spent) = Default::default();
        Self {
            longest,
            is_line_protocol,
            began: Instant::now(),
            pauses: 0,
            spent,
            pairs,
            new_pairs,
            last_step: 0,
        }
    }

    pub(super) fn note_step(&mut self, input: usize, output: &Output) {
        if self.is_line_protocol {
            return;
        }
        let step = BuildHasherDefault::<DefaultHasher>::new().hash_one((input, output));
        let pair = std::mem::replace(&mut self.last_step, step).rotate_left(1) ^ step;
        let count = self.pairs.get(&pair).copied();
        let is_new = count.map_or(self.pairs.len() < MAX_PAIRS, |count| count < PAUSES_FOR_EACH_PAIR);
        if is_new && !self.new_pairs.contains(&pair) {
            self.new_pairs.push(pair);
        }
    }

    /// The pause after the trace that has just ended. It may be zero.
    pub(super) fn end_trace(&mut self) -> Duration {
        self.last_step = 0;
        let new_pairs = std::mem::take(&mut self.new_pairs);
        let share = self.began.elapsed() / SHARE_DIVISOR;
        let allowance =
            if new_pairs.is_empty() { Duration::ZERO } else { self.longest * ALLOWANCE_FOR_NEW_PAIRS };
        let is_due = match self.is_line_protocol {
            true => self.pauses < FIRST_TRACES_OF_LINE_PROTOCOL,
            false => self.pauses < FIRST_TRACES || self.spent < share + allowance,
        };
        if !is_due {
            return Duration::ZERO;
        }
        new_pairs.into_iter().for_each(|pair| *self.pairs.entry(pair).or_default() += 1);
        self.pauses += 1;
        let pause = match self.pauses {
            count if count % LONGEST_EVERY == 0 => self.longest,
            count if count % MIDDLE_EVERY == 0 => self.longest / 4,
            _ => self.longest / SHORT_DIVISOR,
        };
        self.spent += pause;
        pause
    }
}
