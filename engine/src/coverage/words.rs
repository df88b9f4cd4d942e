//! Counts the tries of each short input sequence, or word, from each state.

use super::survey::Survey;
use crate::mdp::StateId;
use crate::planner::Map;
use crate::pool::{Pool, ROOT};

/// No table of tries has more entries than this. No budget could fill it.
pub(crate) const MOST_COUNTS: usize = 4_000_000;

/// The words of one length. A word's index is a number whose digits are its state and then its inputs, with
/// the number of inputs as the base.
pub(crate) struct Level {
    pub(crate) tries: Vec<u32>,
    /// The tries that each word is to have. That is 0 if its state is out of reach, or if the trace always
    /// ends before its last input.
    pub(crate) wanted: Vec<u32>,
}

impl Level {
    /// The tries that each word has had and is to have, for the words that count.
    pub(crate) fn counts(&self) -> impl Iterator<Item = (u32, u32)> + Clone {
        self.tries.iter().copied().zip(self.wanted.iter().copied()).filter(|&(_, wanted)| wanted > 0)
    }
}

/// The counts of all words up to some length.
pub(crate) struct Words {
    pub(super) inputs: usize,
    /// One level for each length. Level 0 holds the single inputs.
    pub(crate) levels: Vec<Level>,
}

impl Words {
    /// Counts the run's own traces. `wanted` has the tries for each length, and is followed as far as
    /// [`MOST_COUNTS`] allows.
    pub(crate) fn new(survey: &Survey, pool: &Pool, wanted: &[u32]) -> Self {
        let (map, inputs) = (&survey.map, survey.map.input_costs.len());
        let sizes = std::iter::successors(Some(map.cells().len()), |size| {
            Some(size * inputs).filter(|&it| it <= MOST_COUNTS)
        });
        let level = |(size, &wanted)| Level { tries: vec![0; size], wanted: vec![wanted; size] };
        let mut words = Self { inputs, levels: sizes.zip(wanted).map(level).collect() };
        for (state, &is_in_reach) in survey.is_in_reach.iter().enumerate() {
            words.drop_impossible(map, 0, state, &Vec::from_iter(is_in_reach.then_some(state as StateId)));
        }
        words.count(survey, pool);
        words
    }

    /// Wants no tries of the extensions of a word that cannot be sent. The word has this `length` and `index`,
    /// and the trace may go on after it in these `states`. With the length 0, the index is a state.
    fn drop_impossible(&mut self, map: &Map, length: usize, index: usize, states: &[StateId]) {
        if states.is_empty() {
            let mut width = 1;
            for level in &mut self.levels[length..] {
                width *= self.inputs;
                level.wanted[index * width..][..width].fill(0);
            }
        } else if length + 1 < self.levels.len() {
            for input in map.tracker.mdp.inputs() {
                let cells = states.iter().map(|&state| map.tracker.mdp.cell(state, input));
                if cells.clone().all(|cell| !map.transitions(cell).is_empty()) {
                    let mut next: Vec<_> = cells.flat_map(|it| map.onwards(it)).map(|it| it.target).collect();
                    next.sort_unstable();
                    next.dedup();
                    self.drop_impossible(map, length + 1, index * self.inputs + usize::from(input), &next);
                }
            }
        }
    }

    fn count(&mut self, survey: &Survey, pool: &Pool) {
        for (last, end) in pool.nodes().iter().zip(0..).skip(1) {
            let (count, mut node, mut digits, mut weight) = (pool.own_count(end), last, 0, 1);
            for level in &mut self.levels {
                // An input whose reply was lost may never have arrived.
                if node.parent == ROOT || survey.map.tracker.is_lost(node.output) {
                    break;
                }
                digits += usize::from(node.input) * weight;
                weight *= self.inputs;
                if let Some(state) = survey.states[node.parent as usize] {
                    let tries = &mut level.tries[state as usize * weight + digits];
                    *tries = tries.saturating_add(count);
                }
                node = &pool[node.parent];
            }
        }
    }
}
