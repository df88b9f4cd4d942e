//! Input sequences that met the objective, to be played again with small changes.
//!
//! States behind a hidden counter or sequence all look alike, so they get merged, and no plan reaches the
//! goal although a random trace once did. Replays shorten the sequence, and gather the counts that split them.

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::Random;
use crate::objective::Judgement;
use crate::planner::{Routes, Tracker};
use crate::statistics::Tally;
use crate::trace::{InputId, Trace};

/// How many sequences are kept. They are few, so that a shorter one soon takes over.
const KEPT_SEQUENCES: usize = 12;
/// The risk that a sequence's lower bound is too high by luck. All sequences that ever met the objective
/// share it.
const RISK: f64 = 0.1;

/// The inputs of a trace up to the step at which it met the objective.
struct Sequence {
    inputs: Vec<InputId>,
    /// The trace in which it was seen.
    trace: Trace,
    /// How often replays of the sequence have succeeded. Other traces choose their inputs by the answers, so
    /// counting them would bias the rate.
    tally: Tally,
}

impl Sequence {
    fn score(&self) -> f64 {
        score((self.tally.wins + 1) as f64 / (self.tally.trials + 3) as f64, &self.inputs)
    }
}

/// The score by which sequences are ranked. It favours those that are short and often succeed.
fn score(rate: f64, inputs: &[InputId]) -> f64 {
    rate / (inputs.len() as f64).powi(2)
}

#[derive(Default)]
pub(super) struct Replays {
    /// The best sequences that have met the objective.
    sequences: Vec<Sequence>,
    /// How many traces have met the objective. That bounds the number of sequences which share [`RISK`].
    wins: u64,
}

impl Replays {
    /// Counts `trace` for the sequences that it begins with, and keeps its inputs if they are a new success.
    pub(super) fn note(&mut self, trace: &Trace, judgement: Judgement, is_replay: bool) {
        self.wins += u64::from(judgement.is_won);
        let length = judgement.is_won.then_some(judgement.length);
        let inputs = || trace.inputs().take(length.unwrap_or(trace.steps.len()));
        let mut is_known = false;
        for sequence in &mut self.sequences {
            if inputs().take(sequence.inputs.len()).eq(sequence.inputs.iter().copied()) {
                let is_hit = length == Some(sequence.inputs.len());
                if is_replay {
                    sequence.tally.add(is_hit);
                }
                is_known |= is_hit;
            }
        }
        if !is_known && length.is_some_and(|length| length > 0) {
            self.sequences.push(Sequence {
                inputs: inputs().collect(),
                trace: trace.clone(),
                tally: Tally::default(),
            });
            self.sequences.sort_by(|a, b| b.score().total_cmp(&a.score()));
            self.sequences.truncate(KEPT_SEQUENCES);
        }
    }

    /// The inputs for the next replay: the better of two random sequences, usually with one random change.
    pub(super) fn next(
        &self,
        tracker: &Tracker,
        routes: &Routes,
        horizon: u32,
        random: &mut Random,
    ) -> Option<Vec<InputId>> {
        let mut draw = || self.sequences.get(random.random_range(0..self.sequences.len().max(1)));
        let (one, other) = (draw()?, draw()?);
        let Sequence { inputs, trace, .. } = if one.score() > other.score() { one } else { other };
        let (mut sequence, states) = (inputs.clone(), tracker.states_along(trace));
        let (length, any) = (sequence.len(), random.random_range(tracker.mdp.inputs()));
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
                    states[tail].map(|state| routes.to(state).inputs_from_reset()).unwrap_or_default(),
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

    /// How many traces have met the objective.
    pub(super) fn wins(&self) -> u64 {
        self.wins
    }

    /// The sequence that scores best by the lower bound on its rate, with that bound.
    pub(super) fn surest_success(&self) -> Option<(&[InputId], f64)> {
        let confidence = 1.0 - RISK / self.wins.max(1) as f64;
        let rated = self
            .sequences
            .iter()
            .map(|sequence| (&sequence.inputs[..], sequence.tally.interval(confidence)[0]));
        let proven_score = |(inputs, rate): &(&[InputId], f64)| score(*rate, inputs);
        rated.max_by(|a, b| proven_score(a).total_cmp(&proven_score(b)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proven_rate(tally: Tally, wins: u64) -> f64 {
        let sequences = vec![Sequence { inputs: vec![0, 1], trace: Trace::default(), tally }];
        Replays { sequences, wins }.surest_success().unwrap().1
    }

    #[test]
    fn a_streak_proves_little_among_many_sequences() {
        // At a rate of 1/8, one sequence in 4,096 starts with four wins.
        assert!(proven_rate(Tally { wins: 4, trials: 4 }, 4_096) < 0.125);
        assert!(proven_rate(Tally { wins: 4, trials: 4 }, 5) > 0.3);
        assert!(proven_rate(Tally { wins: 1_000, trials: 2_000 }, 4_096) > 0.45);
    }
}
