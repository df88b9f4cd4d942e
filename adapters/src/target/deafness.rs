//! Remembers the outputs after which a target has never answered, such as an alarm that halts it. To wait out
//! `step_timeout` after each would take most of a run.

use std::time::Duration;

use probbbc_engine::Output;
use rustc_hash::FxHashMap;

/// So many steps get the whole wait first. Later every 4th, 8th, 16th and so on still does.
const FULL_WAITS: u32 = 2;
/// The short wait is this multiple of the slowest answer to the input, and at least `SHORTEST_WAIT`.
const MARGIN: u32 = 4;
const SHORTEST_WAIT: Duration = Duration::from_millis(100);
/// Bounds the memory for a target with endless different outputs.
const MAX_OUTPUTS: usize = 10_000;

pub(crate) struct Deafness {
    /// How many steps after each output have timed out, or `None` once one has been answered.
    timeouts: FxHashMap<Output, Option<u32>>,
    /// For each input that has been answered, its slowest answer.
    slowest: Vec<Option<Duration>>,
}

impl Deafness {
    pub(crate) fn new(inputs: usize) -> Self {
        Self { timeouts: FxHashMap::default(), slowest: vec![None; inputs] }
    }

    /// How long to wait for the answer to `input`, if none is to be expected `after` this output.
    pub(crate) fn short_wait(&self, after: &Output, input: usize) -> Option<Duration> {
        let timeouts = (*self.timeouts.get(after)?)?;
        let is_short = timeouts >= FULL_WAITS && !(timeouts + 1).is_power_of_two();
        Some(SHORTEST_WAIT.max(self.slowest[input].filter(|_| is_short)? * MARGIN))
    }

    /// Takes in a step `after` this output, with the time of its answer, or `None` for a timeout.
    pub(crate) fn note(&mut self, after: &Output, input: usize, time: Option<Duration>) {
        self.slowest[input] = self.slowest[input].max(time);
        if let Some(timeouts) = self.timeouts.get_mut(after) {
            *timeouts = timeouts.filter(|_| time.is_none()).map(|count| count.saturating_add(1));
        } else if self.timeouts.len() < MAX_OUTPUTS {
            self.timeouts.insert(after.clone(), time.is_none().then_some(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_is_short_only_where_no_answer_has_ever_come() {
        let (ok, alarm, mut deafness) = (Output::parse("ok"), Output::parse("alarm"), Deafness::new(2));
        deafness.note(&ok, 0, Some(Duration::from_millis(50)));
        let mut time_out = |after| {
            let wait = deafness.short_wait(after, 0);
            deafness.note(after, 0, None);
            wait.map_or(0, |wait| wait.as_millis())
        };
        assert_eq!([&alarm; 9].map(&mut time_out), [0, 0, 200, 0, 200, 200, 200, 0, 200]);
        assert_eq!([&ok; 4].map(&mut time_out), [0; 4]);
        assert_eq!(deafness.short_wait(&alarm, 1), None, "this input may just be slow");
        deafness.note(&alarm, 1, Some(Duration::ZERO));
        assert_eq!(deafness.short_wait(&alarm, 0), None);
    }
}
