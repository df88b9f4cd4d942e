//! How long a step listens for a message that must not come.
//!
//! No ping can prove that nothing follows, and a pause in every step would slow a run a hundredfold. So only
//! a few steps pause long. Once the broker has broken a rule in such a pause, or a step too late, each step
//! that puts this rule to the test waits for the message.

use std::collections::BTreeMap;
use std::time::Duration;

use super::conformance::{Rule, TESTED_IN_MOST_STEPS};

/// A step pauses long the first time that it tests a rule. Unless most steps test that rule, it does so again
/// whenever the number of tests reaches a power of this.
const SPACING: u64 = 1024;
/// With this length, the long pauses at the start of a run add up to about a second.
const LONG_PAUSE: Duration = Duration::from_millis(100);
/// The shortest wait for a forbidden message that the broker is known to send. It is enough for a broker that
/// answers pings ahead of other work, on a busy machine.
const SHORTEST_ONCE_BROKEN: Duration = Duration::from_millis(20);

#[derive(Default)]
struct History {
    tests: u64,
    /// The longest that a forbidden message has taken, if it has to be waited for.
    slowest: Option<Duration>,
}

#[derive(Default)]
pub(super) struct ListeningTimes {
    histories: BTreeMap<&'static Rule, History>,
    /// The rules that the present step puts to the test, and those of the last step that had any.
    current: Vec<&'static Rule>,
    previous: Vec<&'static Rule>,
}

impl ListeningTimes {
    /// Begins a step that puts `rules` to the test, and gives the time to listen in it.
    pub(super) fn begin(&mut self, rules: &[&'static Rule], longest: Duration) -> Duration {
        if !self.current.is_empty() {
            self.previous = std::mem::take(&mut self.current);
        }
        self.current.extend(rules);
        let time_for = |rule: &&'static Rule| {
            let history = self.histories.entry(rule).or_default();
            history.tests += 1;
            let is_due = SPACING.pow(history.tests.ilog(SPACING)) == history.tests;
            match history.slowest {
                Some(slowest) => (slowest * 2).max(SHORTEST_ONCE_BROKEN),
                None if is_due && (history.tests == 1 || !TESTED_IN_MOST_STEPS.contains(rule)) => LONG_PAUSE,
                None => Duration::ZERO,
            }
        };
        rules.iter().map(time_for).max().unwrap_or_default().min(longest)
    }

    /// Whether the present step is listening for what breaks `rule`.
    pub(super) fn is_for(&self, rule: &Rule) -> bool {
        self.current.iter().any(|tested| tested.proposition == rule.proposition)
    }

    /// The broker has broken `rule` after the step had listened for `time`.
    pub(super) fn note_broken(&mut self, rule: &'static Rule, time: Duration) {
        let is_tested = self.current.contains(&rule);
        let was_late = if is_tested { !time.is_zero() } else { self.previous.contains(&rule) };
        if was_late || (is_tested && !TESTED_IN_MOST_STEPS.contains(&rule)) {
            let slowest = &mut self.histories.entry(rule).or_default().slowest;
            *slowest = (*slowest).max(Some(time));
        }
    }
}
