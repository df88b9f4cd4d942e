//! Tells the noise of the line from the target's behaviour, so that states do not multiply with it.
//!
//! A word is noise if it comes at one rate whatever went before, and tells nothing of what follows. An
//! uncommon output that is nothing but noise is a lost reply.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use crate::Output;
use crate::mdp::StateId;
use crate::objective::Objective;
use crate::planner::{LineNoise, Loss, Tracker};
use crate::pool::{Pool, ROOT};
use crate::statistics::{FEWEST_SAMPLES, SIGNIFICANCE, Tally, any_differ};
use crate::trace::OutputId;

/// Two tries of the same step both show a word of noise no more often than any two steps do. To allow for
/// chance, they may do so up to this many times as often.
const MOST_CLUSTERING: f64 = 3.0;
/// The highest correlation between two tries of the same step at which a word still counts as noise.
const MOST_CORRELATION: f64 = 0.1;
/// A word that comes on more than this share of the steps is the usual answer, and not noise.
const COMMONEST_WORD: f64 = 0.75;
/// An output that comes on more than this share of the steps is not a lost reply.
const COMMONEST_LOSS: f64 = 0.25;
/// An output is not a lost reply if more than this share of the answers after it fit neither the state in
/// which the input was taken nor the one in which it was ignored.
const MOST_MISFITS: f64 = 0.15;

/// Finds the line's noise, and remembers what has turned out not to be noise.
#[derive(Default)]
pub(super) struct NoiseDetector {
    /// The words that were taken for noise, and have turned out to tell something about the next answer.
    informative: BTreeSet<String>,
    /// Whether the output that was taken for a lost reply has turned out not to be one.
    is_loss_refuted: bool,
    /// The words that are at present taken out of the outputs.
    dropped: Vec<String>,
    /// How often the target had taken the input of a lost reply, among the cases in which the next answer
    /// told.
    taken: Tally,
}

/// How a word, or a lost reply, is spread over the steps that were tried more than once.
#[derive(Clone, Default)]
struct Spread {
    /// The weighted sum, over those steps, of the share of tries that show it.
    singles: f64,
    /// The weighted sum of the share of pairs of tries that both show it.
    pairs: f64,
    /// The inputs on which it has come.
    inputs: BTreeSet<u16>,
}

impl Spread {
    /// The rate of the word or the loss, if that is the same on all steps, and it has come on more than two
    /// thirds of the `inputs`. `weight` is the total weight behind the sums.
    fn even_rate(&self, weight: f64, inputs: usize) -> Option<f64> {
        let (rate, pairs) = (self.singles / weight, self.pairs / weight);
        let is_even = pairs <= MOST_CLUSTERING * rate * rate
            && pairs - rate * rate <= MOST_CORRELATION * rate * (1.0 - rate);
        (is_even && self.singles >= FEWEST_SAMPLES.into() && 3 * self.inputs.len() > 2 * inputs)
            .then_some(rate)
    }
}

/// The features that come at the same rate after all prefixes, with their rates. `features` lists those of
/// each output.
fn even_rates<Feature: Ord + Copy>(
    pool: &Pool,
    inputs: usize,
    features: &[Vec<Feature>],
) -> BTreeMap<Feature, f64> {
    let (mut spreads, mut total) = (BTreeMap::<Feature, Spread>::new(), 0.0);
    let mut counts = BTreeMap::new();
    pool.for_each_repeated_step(|_, outcomes| {
        let tries: u32 = outcomes.iter().map(|node| node.count).sum();
        for node in outcomes {
            features[node.output as usize]
                .iter()
                .for_each(|&it| *counts.entry(it).or_insert(0.0) += f64::from(node.count));
        }
        // The steps right after reset are tried most, and must not decide alone.
        let (weight, tries) = (f64::from(tries.min(FEWEST_SAMPLES)), f64::from(tries));
        total += weight;
        for (feature, count) in std::mem::take(&mut counts) {
            let spread = spreads.entry(feature).or_default();
            spread.singles += weight * count / tries;
            spread.pairs += weight * count * (count - 1.0) / (tries * (tries - 1.0));
            spread.inputs.insert(outcomes[0].input);
        }
    });
    spreads
        .into_iter()
        .filter_map(|(feature, spread)| Some((feature, spread.even_rate(total, inputs)?)))
        .collect()
}

impl NoiseDetector {
    /// Estimates what the line does to the outputs in `pool`.
    pub(super) fn estimate(&mut self, pool: &Pool, inputs: usize, objective: &Objective) -> LineNoise {
        let (outputs, named) = (objective.outputs(), objective.monitor.propositions());
        let words: Vec<Vec<&str>> = outputs.iter().map(|output| output.propositions().collect()).collect();
        let mut noise = even_rates(pool, inputs, &words);
        noise.retain(|&word, &mut rate| {
            rate <= COMMONEST_WORD
                && !self.informative.contains(word)
                && !named.iter().any(|name| name == word)
        });
        let is_noise = |output: &Output| {
            !output.is_final() && output.propositions().all(|word| noise.contains_key(word))
        };
        // The empty output is tested apart from the others that are all noise. It may be the target's own
        // answer, while a word marks a lost reply.
        let kinds: Vec<Vec<bool>> = outputs
            .iter()
            .map(|output| Vec::from_iter(is_noise(output).then_some(output.text().is_empty())))
            .collect();
        let has_candidates = !self.is_loss_refuted && kinds.iter().any(|kind| !kind.is_empty());
        let mut losses = if has_candidates { even_rates(pool, inputs, &kinds) } else { BTreeMap::new() };
        let rate = Some(losses.values().sum::<f64>()).filter(|&rate| rate > 0.0 && rate <= COMMONEST_LOSS);
        losses.retain(|_, _| rate.is_some());
        let is_lost = |number: usize| kinds[number].first().is_some_and(|kind| losses.contains_key(kind));

        let without_noise = |number: usize| {
            let kept: Vec<&str> =
                words[number].iter().copied().filter(|word| !noise.contains_key(word)).collect();
            (!is_lost(number)).then_some((kept, outputs[number].is_final()))
        };
        let mut by_length: Vec<usize> = (0..outputs.len()).collect();
        by_length.sort_by_key(|&number| words[number].len());
        let (mut representatives, mut denoised) = (BTreeMap::new(), vec![0; outputs.len()]);
        for number in by_length {
            denoised[number] = *representatives.entry(without_noise(number)).or_insert(number as OutputId);
        }
        let taken = (self.taken.wins + 1) as f64 / (self.taken.trials + 2) as f64;
        let loss = representatives.get(&None).zip(rate).map(|(&output, rate)| Loss { output, rate, taken });
        let is_dropped =
            |word: &&str| (0..outputs.len()).any(|number| !is_lost(number) && outputs[number].holds(word));
        self.dropped = noise.keys().copied().filter(is_dropped).map(String::from).collect();
        if noise.is_empty() && loss.is_none() { LineNoise::default() } else { LineNoise { denoised, loss } }
    }

    /// Checks on the hypothesis that what was taken for noise tells nothing about the next answer, and says
    /// whether that holds. What fails is never taken for noise again. `samples` gives the number of samples
    /// of each cell.
    pub(super) fn check(
        &mut self,
        tracker: &Tracker,
        samples: impl Fn(usize) -> u32,
        pool: &Pool,
        objective: &Objective,
    ) -> bool {
        if *tracker.line_noise == LineNoise::default() {
            return true;
        }
        let (states, known) = (tracker.states_of(pool), self.informative.len());
        let answered =
            || pool.nodes().iter().filter(|it| pool[it.parent].parent != ROOT && !tracker.is_lost(it.output));
        for word in &self.dropped {
            let has_word: Vec<bool> = objective.outputs().iter().map(|output| output.holds(word)).collect();
            let mut cells = FxHashMap::<usize, BTreeMap<OutputId, (u32, u32)>>::default();
            for node in answered() {
                let Some(state) = states[node.parent as usize] else { continue };
                let counts = cells
                    .entry(tracker.mdp.cell(state, node.input))
                    .or_default()
                    .entry(tracker.line_noise.denoised(node.output))
                    .or_default();
                *(if has_word[pool[node.parent].output as usize] { &mut counts.0 } else { &mut counts.1 }) +=
                    node.count;
            }
            if any_differ(cells.into_values().map(|cell| cell.into_values().collect())) {
                self.informative.insert(word.clone());
            }
        }
        let mut misfits = Tally::default();
        self.taken = Tally::default();
        for node in answered().filter(|node| tracker.is_lost(pool[node.parent].output)) {
            let lost = &pool[node.parent];
            let fits = |state: StateId| {
                let is_known = samples(tracker.mdp.cell(state, node.input)) >= FEWEST_SAMPLES;
                is_known.then(|| {
                    tracker.mdp.follow(state, node.input, tracker.line_noise.denoised(node.output)).is_some()
                })
            };
            let both = |state| fits(state).zip(fits(tracker.mdp.likeliest_target(state, lost.input)?));
            let Some((if_ignored, if_taken)) = states[lost.parent as usize].and_then(both) else { continue };
            let tally = |is_won: bool| Tally {
                wins: u64::from(is_won) * u64::from(node.count),
                trials: node.count.into(),
            };
            misfits = misfits + tally(!if_ignored && !if_taken);
            if if_ignored != if_taken {
                self.taken = self.taken + tally(if_taken);
            }
        }
        let is_refuted = misfits.tail(MOST_MISFITS) < SIGNIFICANCE;
        self.is_loss_refuted |= is_refuted;
        if is_refuted {
            let lost = (0..).zip(objective.outputs()).filter(|&(number, _)| tracker.is_lost(number));
            let words = lost
                .flat_map(|(_, output)| output.propositions())
                .filter(|word| !self.dropped.iter().any(|it| it == word));
            self.informative.extend(words.map(String::from));
        }
        !is_refuted && self.informative.len() == known
    }
}
