//! Plays input sequences again that met the objective or surprised the hypothesis, with small changes.
//!
//! States behind a hidden counter or sequence all look alike, so they get merged, and no plan reaches the
//! goal although a random trace once did. Replays shorten the sequence, and gather the counts that split them.

use std::collections::BTreeMap;

use rand::RngExt;

use crate::Random;
use crate::statistics::Tally;
use crate::trace::{InputId, OutputId, Trace};
use crate::tune;

const SEQUENCES_PER_LEAD: usize = 12;
const MAX_LEADS: usize = 1_000;

/// What a sequence ends in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Win,
    Surprise(InputId, OutputId),
}

struct Sequence {
    inputs: Vec<InputId>,
    tally: Tally,
}

impl Sequence {
    /// Short sequences that often succeed come first.
    fn merit(&self) -> f64 {
        self.tally.wins as f64
            / (self.tally.trials as f64 + 2.0)
            / (self.inputs.len() as f64).powf(tune!("rep_len", 2.0))
    }
}

#[derive(Default)]
struct Lead {
    sequences: Vec<Sequence>,
    /// The probability that the hypothesis gave the event when it last came.
    chance: f64,
    /// How often replays have brought the event, and how often they would have by chance.
    found: f64,
    expected: f64,
    replays: f64,
}

impl Lead {
    /// Takes note of a trace in which the event came after `length` steps, if at all.
    fn observe(&mut self, trace: &Trace, length: Option<usize>) {
        let inputs = || trace.steps[..length.unwrap_or(trace.steps.len())].iter().map(|&(input, _)| input);
        let mut is_known = false;
        for sequence in &mut self.sequences {
            if inputs().take(sequence.inputs.len()).eq(sequence.inputs.iter().copied()) {
                let is_hit = length == Some(sequence.inputs.len());
                sequence.tally.add(is_hit);
                is_known |= is_hit;
            }
        }
        if !is_known && length.is_some_and(|length| length > 0) {
            self.sequences.push(Sequence { inputs: inputs().collect(), tally: Tally { wins: 1, trials: 1 } });
            self.sequences.sort_by(|a, b| b.merit().total_cmp(&a.merit()));
            self.sequences.truncate(SEQUENCES_PER_LEAD);
        }
    }

    /// From 0 to 1: how much replays are worth. They are until chance explains what they find.
    fn promise(&self) -> f64 {
        let unexplained = 1.0
            - tune!("lead_excess", 3.0) * (self.expected + tune!("lead_head", 3.0) * self.chance)
                / (self.found + 1.0);
        unexplained.max(0.0)
            * (tune!("lead_patience", 30.0) * (self.found + 1.0) / (self.replays + 1.0)).min(1.0).sqrt()
    }

    fn replay(&mut self, inputs: usize, random: &mut Random) -> Option<Vec<InputId>> {
        let mut draw = || self.sequences.get(random.random_range(0..self.sequences.len().max(1)));
        let (one, other) = (draw()?, draw()?);
        let mut sequence = if one.merit() > other.merit() { one } else { other }.inputs.clone();
        let (last, place) = (*sequence.last()?, random.random_range(0..sequence.len()));
        let any = random.random_range(0..inputs as InputId);
        // A long sequence is mostly noise, so it is cut the more often.
        match random.random_range(0..8 + sequence.len() / 3) {
            0..4 => {}
            4 => sequence.insert(place, any),
            5 => sequence[place] = any,
            6 => drop(sequence.drain(..place)),
            _ => {
                let length = 1 + (random.random::<f64>().powi(2) * sequence.len() as f64 / 3.0) as usize;
                sequence.drain(place..sequence.len().min(place + length));
            }
        }
        // The last input may strike only now and then.
        sequence.extend(std::iter::repeat_n(last, random.random_range(0..3)));
        self.replays += 1.0;
        self.expected += self.chance;
        Some(sequence)
    }
}

#[derive(Default)]
pub(super) struct Leads(BTreeMap<Event, Lead>);

impl Leads {
    /// Takes note of a trace, with the `chances` that the hypothesis gave its steps. It met the objective
    /// after `won_after` steps, if at all.
    pub(super) fn observe(
        &mut self,
        trace: &Trace,
        chances: &[f64],
        won_after: Option<usize>,
        is_replay: bool,
    ) {
        self.0.entry(Event::Win).or_default().observe(trace, won_after);
        let surprise = chances.iter().position(|&chance| chance < tune!("surprise", 0.03));
        let event = surprise.map(|step| Event::Surprise(trace.steps[step].0, trace.steps[step].1));
        if let Some((step, event)) = surprise.zip(event).filter(|_| self.0.len() < MAX_LEADS) {
            let lead = self.0.entry(event).or_default();
            lead.chance = chances[step];
            lead.found += f64::from(u8::from(is_replay));
            lead.observe(trace, Some(step + 1));
        }
        if is_replay {
            let others = self.0.iter_mut().filter(|&(&other, _)| other != Event::Win && Some(other) != event);
            others.for_each(|(_, lead)| lead.observe(trace, None));
        }
    }

    /// A successful sequence, perhaps changed.
    pub(super) fn success(&mut self, inputs: usize, random: &mut Random) -> Option<Vec<InputId>> {
        self.0.get_mut(&Event::Win)?.replay(inputs, random)
    }

    /// A surprising sequence, perhaps changed. The less they promise, the more often there is none.
    pub(super) fn surprise(&mut self, inputs: usize, random: &mut Random) -> Option<Vec<InputId>> {
        let total: f64 = self.0.values().skip(1).map(Lead::promise).sum();
        let mut point = random.random::<f64>() * total.max(1.0);
        let drawn = self.0.values_mut().skip(1).find(|lead| {
            point -= lead.promise();
            point < 0.0
        });
        drawn?.replay(inputs, random)
    }

    /// How the successful sequences have done since they first succeeded.
    pub(super) fn successes(&self) -> impl Iterator<Item = Tally> {
        let sequences = self.0.get(&Event::Win).into_iter().flat_map(|lead| &lead.sequences);
        sequences.map(|sequence| Tally { wins: sequence.tally.wins - 1, trials: sequence.tally.trials - 1 })
    }
}
