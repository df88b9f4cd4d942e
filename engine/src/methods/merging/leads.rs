//! Input sequences that met the objective or surprised the hypothesis, to be played again with small changes.
//!
//! States behind a hidden counter or sequence all look alike, so they get merged, and no plan reaches the
//! goal although a random trace once did. Replays shorten the sequence, and gather the counts that split them.

use std::collections::BTreeMap;

use rand::RngExt;

use crate::Random;
use crate::objective::{Judgement, Objective};
use crate::statistics::Tally;
use crate::trace::{InputId, OutputId, Trace};

/// Few, so that a shorter sequence soon takes over.
const SEQUENCES_PER_LEAD: usize = 12;
/// Bounds the work on a target whose outputs are ever new.
const MAX_LEADS: usize = 1_000;
/// A step with a lower chance is a surprise.
const SURPRISE: f64 = 0.03;
/// A surprise is followed up while replays find it this many times as often as chance would.
const EXCESS: f64 = 3.0;
/// After so many replays for each find, it gives way to other leads.
const REPLAYS_PER_FIND: f64 = 30.0;
/// The risk that luck passes for a proven rate. All sequences that ever met the objective share it.
const RISK: f64 = 0.1;
/// A short sequence is sent twice in a row in this share of its replays, as it may strike only now and then.
const SHORT: usize = 10;
const DOUBLED: f64 = 0.3;

#[derive(Clone, Copy)]
pub(super) struct Sighting<'a> {
    pub(super) trace: &'a Trace,
    pub(super) is_replay: bool,
}

struct Sequence {
    inputs: Vec<InputId>,
    /// Of replays alone. Other traces choose their inputs by the answers, which would bias it.
    tally: Tally,
}

impl Sequence {
    fn merit(&self) -> f64 {
        merit((self.tally.wins + 1) as f64 / (self.tally.trials + 3) as f64, &self.inputs)
    }
}

/// Short sequences that often succeed come first.
fn merit(rate: f64, inputs: &[InputId]) -> f64 {
    rate / (inputs.len() as f64).powi(2)
}

/// The best sequences that end in some event.
#[derive(Default)]
struct Sequences(Vec<Sequence>);

impl Sequences {
    /// Takes note of a trace in which the event came after `length` steps, if at all.
    fn note(&mut self, Sighting { trace, is_replay }: Sighting, length: Option<usize>) {
        let inputs = || trace.steps[..length.unwrap_or(trace.steps.len())].iter().map(|&(input, _)| input);
        let mut is_known = false;
        for sequence in &mut self.0 {
            if inputs().take(sequence.inputs.len()).eq(sequence.inputs.iter().copied()) {
                let is_hit = length == Some(sequence.inputs.len());
                if is_replay {
                    sequence.tally.add(is_hit);
                }
                is_known |= is_hit;
            }
        }
        if !is_known && length.is_some_and(|length| length > 0) {
            self.0.push(Sequence { inputs: inputs().collect(), tally: Tally::default() });
            self.0.sort_by(|a, b| b.merit().total_cmp(&a.merit()));
            self.0.truncate(SEQUENCES_PER_LEAD);
        }
    }

    fn replay(&self, inputs: InputId, random: &mut Random) -> Option<Vec<InputId>> {
        let mut draw = || self.0.get(random.random_range(0..self.0.len().max(1)));
        let (one, other) = (draw()?, draw()?);
        let mut sequence = if one.merit() > other.merit() { one } else { other }.inputs.clone();
        let (last, place) = (*sequence.last()?, random.random_range(0..sequence.len()));
        let any = random.random_range(0..inputs);
        // A long sequence is mostly noise, so a piece of it is cut out the more often.
        match random.random_range(0..10 + sequence.len() / 3) {
            0..3 => {}
            3 => sequence.insert(place, any),
            4 => sequence[place] = any,
            5 => drop(sequence.drain(..place)),
            change => {
                let length = 1 + (random.random::<f64>().powi(2) * (sequence.len() - place) as f64) as usize;
                sequence.splice(place..place + length, (change < 8).then_some(any));
            }
        }
        sequence.extend(std::iter::repeat_n(last, random.random_range(0..3)));
        if sequence.len() < SHORT && random.random_bool(DOUBLED) {
            sequence.extend_from_within(..);
        }
        Some(sequence)
    }
}

#[derive(Default)]
struct Surprise {
    sequences: Sequences,
    /// The probability that the hypothesis gave it when it last came.
    chance: f64,
    replays: f64,
    /// How often replays have brought it, and how often they would have by chance.
    found: f64,
    expected: f64,
}

impl Surprise {
    /// From 0 to 1: how much replays are worth. They are until chance explains what they find.
    fn promise(&self) -> f64 {
        let unexplained = 1.0 - EXCESS * (self.expected + EXCESS * self.chance) / (self.found + 1.0);
        unexplained.max(0.0) * (REPLAYS_PER_FIND * (self.found + 1.0) / (self.replays + 1.0)).min(1.0).sqrt()
    }
}

#[derive(Default)]
pub(super) struct Leads {
    wins: Sequences,
    /// The traces that met the objective: a bound on the sequences that share the `RISK`.
    win_count: u64,
    /// Sequences that would meet the objective if they were shorter. They count until there is a win.
    late_wins: Sequences,
    /// By the step that surprised.
    surprises: BTreeMap<(InputId, OutputId), Surprise>,
}

impl Leads {
    pub(super) fn note_win(&mut self, sighting: Sighting, judgement: Judgement, objective: &mut Objective) {
        self.wins.note(sighting, judgement.is_won.then_some(judgement.length));
        self.win_count += u64::from(judgement.is_won);
        if self.wins.0.is_empty() {
            self.late_wins.note(sighting, objective.late_win(sighting.trace));
        }
    }

    /// Takes note of the first surprise in a trace, by the `chances` of its events.
    pub(super) fn note_surprise(&mut self, sighting: Sighting, chances: &[f64]) {
        let index = chances.iter().skip(1).position(|&chance| chance < SURPRISE);
        let step = index.map(|index| sighting.trace.steps[index]);
        if let Some((index, step)) = index.zip(step).filter(|_| self.surprises.len() < MAX_LEADS) {
            let surprise = self.surprises.entry(step).or_default();
            surprise.chance = chances[index + 1];
            surprise.found += f64::from(u8::from(sighting.is_replay));
            surprise.sequences.note(sighting, Some(index + 1));
        }
        if sighting.is_replay {
            let others = self.surprises.iter_mut().filter(|&(&other, _)| Some(other) != step);
            others.for_each(|(_, other)| other.sequences.note(sighting, None));
        }
    }

    /// A successful sequence, perhaps changed.
    pub(super) fn success(&self, inputs: InputId, random: &mut Random) -> Option<Vec<InputId>> {
        self.wins.replay(inputs, random).or_else(|| self.late_wins.replay(inputs, random))
    }

    /// A surprising sequence, perhaps changed. The less they promise, the more often there is none.
    pub(super) fn surprise(&mut self, inputs: InputId, random: &mut Random) -> Option<Vec<InputId>> {
        let total: f64 = self.surprises.values().map(Surprise::promise).sum();
        let mut point = random.random::<f64>() * total.max(1.0);
        let drawn = self.surprises.values_mut().find(|surprise| {
            point -= surprise.promise();
            point < 0.0
        })?;
        drawn.replays += 1.0;
        drawn.expected += drawn.chance;
        drawn.sequences.replay(inputs, random)
    }

    /// The sequence that has the most merit for sure, and the least rate that they allow.
    pub(super) fn surest_success(&self) -> Option<(&[InputId], f64)> {
        let confidence = 1.0 - RISK / self.win_count.max(1) as f64;
        let rated =
            self.wins.0.iter().map(|sequence| (&sequence.inputs[..], sequence.tally.interval(confidence)[0]));
        let sure_merit = |(inputs, rate): &(&[InputId], f64)| merit(*rate, inputs);
        rated.max_by(|a, b| sure_merit(a).total_cmp(&sure_merit(b)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proven_rate(tally: Tally, win_count: u64) -> f64 {
        let wins = Sequences(vec![Sequence { inputs: vec![0, 1], tally }]);
        Leads { wins, win_count, ..Leads::default() }.surest_success().unwrap().1
    }

    #[test]
    fn a_streak_proves_little_among_many_sequences() {
        // At a rate of 1/8, one sequence in 4,096 starts with four wins.
        assert!(proven_rate(Tally { wins: 4, trials: 4 }, 4_096) < 0.125);
        assert!(proven_rate(Tally { wins: 4, trials: 4 }, 5) > 0.3);
        assert!(proven_rate(Tally { wins: 1_000, trials: 2_000 }, 4_096) > 0.45);
    }
}
