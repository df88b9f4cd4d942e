//! A policy that walks to the input sequences that have been tried least, and tries them without a reset.

use std::sync::{Arc, Mutex, PoisonError};

use rand::RngExt;

use super::survey::Survey;
use super::words::Words;
use crate::Random;
use crate::mdp::StateId;
use crate::planner::Map;
use crate::policy::{BegunWord, Cursor, Play, Policy};
use crate::pool::Pool;
use crate::trace::{InputId, Trace};

/// The discount on a gain for each step that it takes to get there.
const STEP_DISCOUNT: f32 = 0.95;
/// The discount on a gain that takes a reset, however quick. A reset loses the sequences that have been
/// begun.
const RESET_DISCOUNT: f32 = 0.8;
/// The weight of a sequence that has had all the tries that the goal asks for. It is above 0 so that a tour
/// still has a direction once the goal is reached, and so small that one missing try outweighs all others.
const COVERED_WEIGHT: f32 = 1e-6;
/// The weight of the sequences from a state that no input leaves.
const TRAP_WEIGHT: f32 = 0.1;
/// The values of all states are computed afresh at intervals. An interval has one step for this many pairs of
/// a state and an input, so the work per step does not grow with the hypothesis.
const CELLS_PER_STEP: usize = 16;

/// The most steps of a tour. A long one spares the routes from reset.
const LONGEST_TOUR: f64 = 128.0;

/// One tour serves many traces, and keeps its own counts of what they try. The search never reads those
/// counts, so it does not depend on how far the traces under way have come.
pub(crate) struct Tour {
    scoring: Scoring,
    /// The discount for the time that a reset takes.
    reset_time_discount: f32,
    /// Whether the tour guesses the state after an unexpected output, to spare a reset.
    guesses: bool,
    progress: Mutex<Progress>,
}

/// Rates each input sequence, or word, and each state by the chance that trying it shows a failure.
struct Scoring {
    map: Arc<Map>,
    /// For each state, the weight of the words that begin there.
    weights: Vec<f32>,
    /// The most tries that any single input is to have.
    most_wanted: u32,
}

/// The counts and the ratings, which change with each step of each trace.
struct Progress {
    words: Words,
    /// By level and word: the gain of trying the word, plus the mean gain of its extensions by one input.
    gains: Vec<Vec<f32>>,
    /// For each state, the best discounted gain that can be reached from it.
    values: Vec<f32>,
    steps_since_update: usize,
}

impl Tour {
    /// A tour that starts from the counts of `words`.
    pub(crate) fn new(survey: &Survey, words: Words) -> Self {
        let (tracker, reset_cost) = (&survey.map.tracker, survey.reset_cost);
        let states = 0..tracker.mdp.states() as StateId;
        let most_wanted = words.levels[0].wanted.iter().copied().max().unwrap_or(1);
        let mut progress = Progress {
            gains: words.levels.iter().map(|level| vec![0.0; level.tries.len()]).collect(),
            words,
            values: vec![0.0; states.len()],
            steps_since_update: usize::MAX,
        };
        let scoring = Scoring {
            weights: states.map(|state| if tracker.is_trap(state) { TRAP_WEIGHT } else { 1.0 }).collect(),
            map: survey.map.clone(),
            most_wanted,
        };
        for level in (0..progress.gains.len()).rev() {
            (0..progress.gains[level].len())
                .for_each(|index| scoring.update_gain(&mut progress, level, index));
        }
        Self {
            scoring,
            reset_time_discount: STEP_DISCOUNT.powf(reset_cost as f32),
            guesses: reset_cost > 0.0,
            progress: Mutex::new(progress),
        }
    }

    /// A tour for a search that has nothing to rule out, and only wants a better hypothesis.
    pub(crate) fn for_learning(survey: &Survey, pool: &Pool) -> Self {
        let (goal, length) = (&survey.goal, survey.goal.wanted.sequence_length.unwrap_or(0).max(1) as usize);
        let mut wanted = vec![goal.tries_for_half(); length];
        wanted[0] = goal.tries_for_chance();
        Self::new(survey, Words::new(survey, pool, &wanted))
    }

    /// A trace of the tour, of `usual` steps or more, but at most `longest`. Some failures need a fresh start, so
    /// lengths are drawn evenly on a log scale.
    pub(crate) fn play(self: &Arc<Self>, usual: u32, longest: u32, random: &mut Random) -> Play {
        let stretch = (LONGEST_TOUR.min(longest.into()) / f64::from(usual)).max(1.0).powf(random.random());
        Play::exploring(self.clone(), (f64::from(usual) * stretch) as u32)
    }
}

impl Scoring {
    /// The chance that one more try of a word shows a failure, if each kind of failure is equally likely.
    fn chance_of_failure(&self, level: usize, tries: u32, wanted: u32, words_per_cell: usize) -> f32 {
        let chance = match level {
            // A failure on one input may have any chance, and each try without it makes a high one less
            // likely. It matters more on an input that can be retried, which is why that is to have more tries.
            0 => 0.5 / (tries + 1) as f32 * wanted as f32 / self.most_wanted as f32,
            _ => {
                0.5_f32.powi(1 + tries.min(wanted) as i32)
                    / (1 + tries.saturating_sub(wanted)) as f32
                    / words_per_cell as f32
            }
        };
        if tries < wanted { chance } else { COVERED_WEIGHT * chance }
    }

    /// Computes the gain of one word afresh. The gains of its extensions must be up to date.
    fn update_gain(&self, progress: &mut Progress, level: usize, index: usize) {
        let (words, inputs) = (&progress.words.levels[level], progress.words.inputs);
        let per_cell = inputs.pow(level as u32);
        let own = match words.wanted[index] {
            0 => 0.0,
            wanted => {
                self.chance_of_failure(level, words.tries[index], wanted, per_cell)
                    * self.weights[index / per_cell / inputs]
            }
        };
        let extensions =
            progress.gains.get(level + 1).map_or(0.0, |gains| gains[index * inputs..][..inputs].iter().sum());
        let cost = self.map.input_costs[index % inputs] as f32;
        progress.gains[level][index] = (own + extensions / inputs as f32) / cost;
    }

    /// The value of sending `input` in `state`: its own gain, or the value of where it leads if that is
    /// higher.
    fn input_value(&self, progress: &Progress, state: StateId, input: InputId) -> f32 {
        let transitions = self.map.tracker.mdp.transitions(state, input).iter();
        let onwards: f32 =
            transitions.map(|it| it.probability as f32 * progress.values[it.target as usize]).sum();
        progress.gains[0][self.map.tracker.mdp.cell(state, input)]
            .max(onwards * STEP_DISCOUNT / self.map.input_costs[usize::from(input)] as f32)
    }

    fn state_value(&self, progress: &Progress, state: StateId) -> f32 {
        self.map
            .tracker
            .mdp
            .inputs()
            .map(|input| self.input_value(progress, state, input))
            .fold(0.0, f32::max)
    }

    /// Computes the values of all states afresh, by value iteration.
    fn update_values(&self, progress: &mut Progress) {
        progress.values.fill(0.0);
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for state in (0..progress.values.len()).rev() {
                let value = self.state_value(progress, state as StateId);
                // A growth by less than a step's discount changes no choice.
                has_changed |= STEP_DISCOUNT * value > progress.values[state];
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
        let (inputs, mdp) = (progress.words.inputs, &scoring.map.tracker.mdp);
        cursor.state = match self.guesses {
            true => scoring.map.tracker.state_after(cursor.state, trace),
            false => scoring.map.tracker.expected_state(cursor.state, trace),
        };
        if scoring.map.tracker.is_lost(trace.last_output()) {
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
                .map(|word| progress.gains[word.level + 1][word.index * inputs + usize::from(input)]);
            let score = begun.sum::<f32>()
                + cursor.state.map_or(0.0, |state| scoring.input_value(progress, state, input));
            // Adding the smallest positive number lets the jitter break ties among scores of 0 too.
            (input, (score + f32::MIN_POSITIVE) * random.random_range(STEP_DISCOUNT..1.0))
        };
        let (input, score) = mdp.inputs().map(score).max_by(|a, b| a.1.total_cmp(&b.1))?;
        let value_after_reset: f32 =
            mdp.start.iter().map(|it| it.probability as f32 * progress.values[it.target as usize]).sum();
        if score < RESET_DISCOUNT * self.reset_time_discount * value_after_reset && !trace.steps.is_empty() {
            return None;
        }

        // The scheduler can share the time only between traces, so one trace takes few slow inputs.
        cursor.slow_steps += usize::from(scoring.map.input_costs[usize::from(input)] > LONGEST_TOUR);
        if cursor.slow_steps > progress.gains.len() {
            return None;
        }
        for word in &mut cursor.words {
            *word = BegunWord { level: word.level + 1, index: word.index * inputs + usize::from(input) };
        }
        cursor.words.extend(cursor.state.map(|state| BegunWord { level: 0, index: mdp.cell(state, input) }));
        for &BegunWord { level, index } in &cursor.words {
            progress.words.levels[level].tries[index] += 1;
            (0..=level).rev().for_each(|shorter| {
                scoring.update_gain(progress, shorter, index / inputs.pow((level - shorter) as u32))
            });
        }
        cursor.words.retain(|word| word.level + 1 < progress.gains.len());
        if let Some(state) = cursor.state {
            progress.values[state as usize] = scoring.state_value(progress, state);
        }
        Some(input)
    }
}
