//! Walks to whatever has been tried least, and goes on from there without a reset.

use std::sync::{Arc, Mutex, PoisonError};

use rand::RngExt;

use super::words::{Status, Words};
use super::{Counts, Demand};
use crate::Random;
use crate::mdp::StateId;
use crate::planner::Guide;
use crate::policy::{Cursor, Policy};
use crate::trace::{InputId, Trace};

/// What is one step further away is worth this share.
const NEARNESS: f32 = 0.95;
/// So is what lies after a reset, even a quick one, as the sequences that have been begun are then lost.
const AFTER_RESET: f32 = 0.8;
/// The weight of what has been tried enough, and of a state that nothing leaves.
const DONE: f32 = 0.01;
const TRAP: f32 = 0.1;
/// Scores are varied by this share, so that ties fall differently each time.
const JITTER: f32 = 0.05;
/// The ways to the least tried states are worked out afresh after one step for so many states and inputs.
const CELLS_PER_STEP: usize = 16;

/// One tour serves many traces, and counts what they try. The search never reads those counts, so it does
/// not depend on how far the traces have come.
pub(crate) struct Tour {
    scoring: Scoring,
    /// What a reset leaves of the worth of the initial state.
    after_reset: f32,
    /// Whether it goes on from a guess at the state after an unexpected output, to spare a reset.
    guesses: bool,
    progress: Mutex<Progress>,
}

/// Rates each word and each state by the chance that trying it shows a failure.
struct Scoring {
    guide: Arc<Guide>,
    demand: Demand,
    /// For each state, how much its words count.
    weights: Vec<f32>,
}

struct Progress {
    words: Words,
    /// For each word: the gain of trying it, and the mean of that of its extensions.
    gains: Vec<Vec<f32>>,
    /// For each state, the best gain that is within reach of it.
    values: Vec<f32>,
    steps_since_update: usize,
}

impl Tour {
    /// A reset takes as long as `reset_cost` steps.
    pub(crate) fn new(guide: Arc<Guide>, counts: &Counts, reset_cost: f64) -> Self {
        let states = 0..guide.mdp.states() as StateId;
        let mut progress = Progress {
            words: counts.words.clone(),
            gains: counts.words.levels.iter().map(|level| vec![0.0; level.tries.len()]).collect(),
            values: vec![0.0; states.len()],
            steps_since_update: usize::MAX,
        };
        let scoring = Scoring {
            weights: states.map(|state| if guide.is_trap(state) { TRAP } else { 1.0 }).collect(),
            guide,
            demand: counts.demand.clone(),
        };
        for level in (0..progress.gains.len()).rev() {
            (0..progress.gains[level].len())
                .for_each(|index| scoring.update_gain(&mut progress, level, index));
        }
        Self {
            scoring,
            after_reset: NEARNESS.powf(reset_cost as f32),
            guesses: reset_cost > 0.0,
            progress: Mutex::new(progress),
        }
    }
}

impl Scoring {
    /// The chance that one more try of a word shows a failure, if each kind of failure is equally likely.
    fn chance_of_failure(&self, level: usize, tries: u32, words_per_cell: usize) -> f32 {
        let wanted = self.demand.tries.get(level).copied().unwrap_or(self.demand.tries_for_half);
        let chance = match level {
            // The failure's chance may be anything, so each try makes a higher one less likely.
            0 => 0.5 / (tries + 1) as f32,
            _ => {
                0.5_f32.powi(1 + tries.min(wanted) as i32)
                    / (1 + tries.saturating_sub(wanted)) as f32
                    / words_per_cell as f32
            }
        };
        if tries < wanted { chance } else { DONE * chance }
    }

    fn update_gain(&self, progress: &mut Progress, level: usize, index: usize) {
        let (words, inputs) = (&progress.words.levels[level], progress.words.inputs);
        let per_cell = inputs.pow(level as u32);
        let own = match words.status[index] {
            Status::Wanted => {
                self.chance_of_failure(level, words.tries[index], per_cell)
                    * self.weights[index / per_cell / inputs]
            }
            _ => 0.0,
        };
        let extensions =
            progress.gains.get(level + 1).map_or(0.0, |gains| gains[index * inputs..][..inputs].iter().sum());
        progress.gains[level][index] = own + extensions / inputs as f32;
    }

    /// The worth of sending `input` in `state`: for its own sake, or as the way to somewhere else.
    fn worth(&self, progress: &Progress, state: StateId, input: InputId) -> f32 {
        let transitions = self.guide.mdp.transitions(state, input).iter();
        let onwards: f32 =
            transitions.map(|it| it.probability as f32 * progress.values[it.target as usize]).sum();
        progress.gains[0][self.guide.mdp.cell(state, input)].max(NEARNESS * onwards)
    }

    fn best_worth(&self, progress: &Progress, state: StateId) -> f32 {
        self.guide.mdp.inputs().map(|input| self.worth(progress, state, input)).fold(0.0, f32::max)
    }

    fn update_values(&self, progress: &mut Progress) {
        /// Values only grow from sweep to sweep, and a smaller growth changes no choice.
        const SETTLED: f32 = 1.0 + JITTER;
        progress.values.fill(0.0);
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for state in (0..progress.values.len()).rev() {
                let value = self.best_worth(progress, state as StateId);
                has_changed |= value > SETTLED * progress.values[state];
                progress.values[state] = value;
            }
        }
        progress.steps_since_update = 0;
    }
}

impl Policy for Tour {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, random: &mut Random) -> Option<InputId> {
        let progress = &mut *self.progress.lock().unwrap_or_else(PoisonError::into_inner);
        let scoring = &self.scoring;
        let (inputs, mdp) = (progress.words.inputs, &scoring.guide.mdp);
        cursor.node = match self.guesses {
            true => scoring.guide.state_after(cursor.node, trace),
            false => scoring.guide.expected_state(cursor.node, trace),
        };
        if scoring.guide.is_lost(trace.last_output()) {
            cursor.words.clear();
        }
        if progress.steps_since_update > progress.gains[0].len() / CELLS_PER_STEP {
            scoring.update_values(progress);
        }
        progress.steps_since_update += 1;

        let score = |input: InputId| {
            let begun = cursor
                .words
                .iter()
                .map(|&(level, word)| progress.gains[level + 1][word * inputs + usize::from(input)]);
            let score =
                begun.sum::<f32>() + cursor.node.map_or(0.0, |state| scoring.worth(progress, state, input));
            // The least number breaks the ties among scores of 0.
            (input, (score + f32::MIN_POSITIVE) * random.random_range(1.0..1.0 + JITTER))
        };
        let (input, score) = mdp.inputs().map(score).max_by(|a, b| a.1.total_cmp(&b.1))?;
        let afresh: f32 =
            mdp.start.iter().map(|it| it.probability as f32 * progress.values[it.target as usize]).sum();
        if score < AFTER_RESET * self.after_reset * afresh && !trace.steps.is_empty() {
            return None;
        }

        cursor
            .words
            .iter_mut()
            .for_each(|(level, word)| (*level, *word) = (*level + 1, *word * inputs + usize::from(input)));
        cursor.words.extend(cursor.node.map(|state| (0, mdp.cell(state, input))));
        for &(level, word) in &cursor.words {
            progress.words.levels[level].tries[word] += 1;
            (0..=level).rev().for_each(|shorter| {
                scoring.update_gain(progress, shorter, word / inputs.pow((level - shorter) as u32))
            });
        }
        cursor.words.retain(|&(level, _)| level + 1 < progress.gains.len());
        if let Some(state) = cursor.node {
            progress.values[state as usize] = scoring.best_worth(progress, state);
        }
        Some(input)
    }
}
