//! Remembers after which endings of a trace only a stronger recovery has worked, as for a board that goes deaf
//! after an alarm. The milder ways would cost their whole timeouts each time.

use std::time::Duration;

use probbbc_engine::Output;
use rustc_hash::FxHashMap;

/// A shortcut is taken for this many times as long as the milder ways have cost in all. Then they get another
/// try, as their failure may have been chance.
const PATIENCE: u32 = 4;

/// The last output of a trace, or `None` for a fault.
pub(crate) type Ending = Option<Output>;

#[derive(Default)]
pub(crate) struct Shortcuts(FxHashMap<Ending, Shortcut>);

#[derive(Default)]
struct Shortcut {
    attempt: u32,
    lost: Duration,
    taken: Duration,
}

impl Shortcuts {
    /// The attempt at which to begin the recovery after `ending`, unless the usual way is due.
    pub(crate) fn attempt_after(&self, ending: &Ending) -> Option<u32> {
        self.0.get(ending).filter(|it| it.taken < it.lost * PATIENCE).map(|it| it.attempt)
    }

    /// Takes note that a reset after `ending` has succeeded at `attempt`. That try took `time`, and those before
    /// it have `lost` so much.
    pub(crate) fn note(&mut self, ending: &Ending, attempt: u32, lost: Duration, time: Duration) {
        if attempt == 0 {
            self.0.remove(ending);
        } else if !lost.is_zero() || self.0.contains_key(ending) {
            let shortcut = self.0.entry(ending.clone()).or_default();
            *shortcut = Shortcut { attempt, lost: shortcut.lost + lost, taken: shortcut.taken + time };
        }
    }
}
