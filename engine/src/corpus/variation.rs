//! Ranks the successes, and varies the best.
//!
//! States behind a hidden counter or sequence all look alike, so they get merged, and no plan reaches the goal
//! although a trace once did. Variations gather the counts that split them.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Corpus, Failure, Kind};
use crate::Random;
use crate::planner::Map;
use crate::trace::InputId;

/// How many successes are varied. They are few, so that a shorter one soon takes over.
pub(super) const PARENTS: usize = 12;

impl Failure {
    /// It favours the failures that are short and often recur.
    pub(super) fn score(&self) -> f64 {
        (self.tally.wins + 1) as f64
            / (self.tally.trials + 3) as f64
            / (self.inputs.len().max(1) as f64).powi(2)
    }
}

impl Corpus {
    fn successes(&self) -> impl Iterator<Item = &Failure> {
        self.failures.iter().filter(|it| it.kind == Kind::Success && !it.inputs.is_empty())
    }

    /// The success with the highest lower bound on its rate, and that bound. All successes share the `risk` that
    /// a bound is too high by luck.
    pub(crate) fn surest(&self, risk: f64) -> Option<(&Failure, f64)> {
        let confidence = 1.0 - risk / self.successes.max(1) as f64;
        let rated =
            self.successes().filter(|it| it.tally.wins > 0).map(|it| (it, it.tally.interval(confidence)[0]));
        rated.max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The successes to vary.
    pub(crate) fn parents(&self) -> Vec<&Failure> {
        let mut parents: Vec<&Failure> = self.successes().collect();
        parents.sort_by(|a, b| b.score().total_cmp(&a.score()));
        parents.truncate(PARENTS);
        parents
    }
}

impl Failure {
    /// Its inputs, usually with one random change.
    pub(crate) fn varied(&self, map: &Map, horizon: u32, random: &mut Random) -> Option<Vec<InputId>> {
        let (inputs, trace) = (Vec::from_iter(self.inputs.iter().map(|step| step.input)), &self.trace);
        let (mut sequence, states) = (inputs.clone(), map.tracker.states_along(trace));
        let (length, any) = (sequence.len(), random.random_range(map.tracker.mdp.inputs()));
        let place = random.random_range(0..length);
        // Draws the length of a piece evenly on a log scale, so short pieces are likely however long the
        // sequence is.
        let piece = |most: usize, random: &mut Random| (most as f64 + 1.0).powf(random.random()) as usize;
        match random.random_range(0..10 + length / 3) {
            0..3 => {}
            3 => sequence.insert(place, any),
            4 => sequence[place] = any,
            change if change % 2 == 1 => {
                // Replaces all but the last few inputs by the quickest route to the state in which those
                // began.
                let tail = length - piece(length, random).min(length);
                sequence.splice(
                    ..tail,
                    states[0]
                        .zip(states[tail])
                        .and_then(|(start, state)| map.inputs_between(start, state))
                        .unwrap_or_default(),
                );
            }
            _ => {
                // Leaves out a piece. Half of the time it prefers one that leads back to its first state, as
                // that does not change the rest of the way if the hypothesis is right.
                let end = place + piece(length - place, random).min(length - place);
                let cycle_end =
                    (end..length).chain((place + 1..end).rev()).find(|&end| states[end] == states[place]);
                sequence.drain(place..cycle_end.filter(|_| random.random()).unwrap_or(end));
            }
        }
        // The success may come only now and then, so the last cycle is sent again while there are steps left.
        let cycles: Vec<usize> = (0..length)
            .rev()
            .filter(|&start| start + 1 == length || states[start] == states[length - 1])
            .take(4)
            .collect();
        let start = *cycles.choose(random)?;
        let again = if start + 1 == length { &inputs[start..] } else { &inputs[start + 1..] };
        let wanted = (sequence.len() + random.random_range(0..3) * again.len()).max(if random.random() {
            horizon as usize
        } else {
            0
        });
        sequence.extend(again.iter().cycle().take(wanted.saturating_sub(sequence.len())));
        Some(sequence)
    }
}
