//! Remembers the output of each reply, as a board gives the same few replies again and again.

use probbbc_engine::Output;
use rustc_hash::FxHashMap;

use super::config::SharedConfig;

/// With the next limit, this bounds the memory for a board whose replies hold counters or time stamps.
const MAX_ENTRIES: usize = 1024;
const MAX_REPLY_BYTES: usize = 256;

#[derive(Default)]
pub(super) struct ReplyCache(FxHashMap<Box<str>, Output>);

impl ReplyCache {
    /// The output of `reply`, if it is understood.
    pub(super) fn output_of(&mut self, reply: &str, config: &SharedConfig) -> Option<Output> {
        if let Some(output) = self.0.get(reply) {
            return Some(output.clone());
        }
        let answer = config.rules.output_of_reply(reply);
        let output = config.is_understood(&answer).then_some(answer)?.ok()?;
        if reply.len() <= MAX_REPLY_BYTES && self.0.len() < MAX_ENTRIES {
            self.0.insert(reply.into(), output.clone());
        }
        Some(output)
    }
}
