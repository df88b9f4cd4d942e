//! Plays successful input sequences again, as they were and with small changes.
//!
//! States behind a hidden counter or sequence all look alike, so they get merged, and no plan reaches the
//! goal although a random trace once did. Replays gather the counts that split them.

use std::sync::Arc;

use rand::RngExt;

use crate::Random;
use crate::policy::{Cursor, Policy};
use crate::statistics::Tally;
use crate::trace::{InputId, Trace};
use crate::tune;

const KEPT_SEQUENCES: usize = 30;

/// Sends its inputs, and then goes on with the last one or with random ones.
struct Script {
    sequence: Vec<InputId>,
    inputs: usize,
}

impl Policy for Script {
    fn choose(&self, trace: &Trace, _: &mut Cursor, random: &mut Random) -> Option<InputId> {
        let scripted = self.sequence.get(trace.steps.len()).copied();
        let last = self.sequence.last().copied().filter(|_| random.random_bool(tune!("rep_last", 0.5)));
        Some(scripted.or(last).unwrap_or_else(|| random.random_range(0..self.inputs as InputId)))
    }
}

struct Success {
    sequence: Vec<InputId>,
    tally: Tally,
}

impl Success {
    /// Short sequences that often succeed come first.
    fn merit(&self) -> f64 {
        self.tally.wins as f64
            / (self.tally.trials as f64 + 2.0)
            / (self.sequence.len() as f64).powf(tune!("rep_len", 2.0))
    }
}

#[derive(Default)]
pub(super) struct Successes(Vec<Success>);

impl Successes {
    /// Takes note of a trace, which met the objective after `won_after` steps if at all.
    pub(super) fn observe(&mut self, trace: &Trace, won_after: Option<usize>) {
        let inputs = || trace.steps[..won_after.unwrap_or(trace.steps.len())].iter().map(|&(input, _)| input);
        let mut is_known = false;
        for success in &mut self.0 {
            if inputs().take(success.sequence.len()).eq(success.sequence.iter().copied()) {
                let is_won = won_after == Some(success.sequence.len());
                success.tally.add(is_won);
                is_known |= is_won;
            }
        }
        if !is_known && won_after.is_some_and(|length| length > 0) {
            self.0.push(Success { sequence: inputs().collect(), tally: Tally { wins: 1, trials: 1 } });
            self.0.sort_by(|a, b| b.merit().total_cmp(&a.merit()));
            self.0.truncate(KEPT_SEQUENCES);
        }
    }

    pub(super) fn replay(&self, inputs: usize, random: &mut Random) -> Option<Arc<dyn Policy>> {
        let draw = |random: &mut Random| self.0.get(random.random_range(0..self.0.len().max(1)));
        let (one, other) = (draw(random)?, draw(random)?);
        let mut sequence = if one.merit() > other.merit() { one } else { other }.sequence.clone();
        let place = random.random_range(0..sequence.len());
        let any = random.random_range(0..inputs as InputId);
        match random.random_range(0..10) {
            0 | 1 => drop(sequence.remove(place)),
            2 => sequence.insert(place, any),
            3 => sequence[place] = any,
            4 => drop(sequence.drain(..place)),
            _ => {}
        }
        Some(Arc::new(Script { sequence, inputs }))
    }
}
