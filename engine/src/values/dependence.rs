//! Finds the values that matter: those after which a transition gives an answer far more often than after others.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::alphabet::Alphabet;
use super::declared::Choice;
use super::history::History;
use crate::planner::{Cell, Tracker};
use crate::statistics::{SIGNIFICANCE, Tally};
use crate::trace::{InputId, OutputId};

/// An input whose values bear on an answer, the input that is so answered, and the answer.
pub(super) type Effect = (InputId, InputId, OutputId);

/// For each effect, the value that has it most surely. A value counts until its input is sent again, so it may
/// bear on the answers to other inputs.
pub(super) fn effects(history: &History, alphabet: &Alphabet, tracker: &Tracker) -> BTreeMap<Effect, Choice> {
    // Most cells always give the same answer, and need no counts.
    let mut answers = FxHashMap::<Cell, (Option<OutputId>, bool)>::default();
    history.walk(alphabet, tracker, |visit| {
        let (first, varies) = answers.entry(visit.cell).or_insert((visit.output, false));
        *varies |= *first != visit.output;
    });
    // `None` stands for any value, and for any answer.
    let mut counts = FxHashMap::<(Cell, InputId, Option<Choice>, Option<OutputId>), u64>::default();
    let mut answered = FxHashMap::default();
    history.walk(alphabet, tracker, |visit| {
        let output = visit.output.filter(|&it| answers[&visit.cell].1 && !tracker.is_lost(it));
        for (&input, &choice) in visit.latest.iter().filter(|_| output.is_some()) {
            answered.insert(visit.cell, alphabet.sent(visit.step).input);
            for (choice, output) in
                [(Some(choice), output), (Some(choice), None), (None, output), (None, None)]
            {
                *counts.entry((visit.cell, input, choice, output)).or_default() += 1;
            }
        }
    });
    let significance = SIGNIFICANCE / counts.len() as f64;
    let mut best = BTreeMap::<Effect, (f64, Choice)>::new();
    for (&(cell, input, choice, output), &wins) in counts.iter().filter(|(_, wins)| **wins > 1) {
        let Some((value, answer)) = choice.zip(output) else { continue };
        let count = |choice, output| counts[&(cell, input, choice, output)];
        let with = Tally { wins, trials: count(choice, None) };
        let without = Tally { wins: count(None, output) - wins, trials: count(None, None) - with.trials };
        if without.trials == 0 || with.rate() <= 2.0 * without.rate() {
            continue;
        }
        // Where the other values give the answer half as often, a few retries do as well as a new input.
        let least = with.interval(1.0 - significance)[0];
        if least > 2.0 * without.interval(1.0 - SIGNIFICANCE)[1] {
            let known = best.entry((input, answered[&cell], answer)).or_insert((least, value));
            *known = if (least, known.1) > (known.0, value) { (least, value) } else { *known };
        }
    }
    best.into_iter().map(|(effect, (_, choice))| (effect, choice)).collect()
}
