//! Counts the tries of each short input sequence, or word, from each state.

use crate::mdp::StateId;
use crate::planner::{MonitorTable, Tracker};
use crate::pool::{FAULT, Pool, ROOT};

/// A length is not counted if it has more words than this over all states. No budget could try them.
const MOST_WORDS: usize = 4_000_000;
/// A word is not tried again once it has ended in a fault this often, and in most of its tries.
const FAULTS_TO_GIVE_UP: u8 = 5;

/// Whether a word is to be tried.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Status {
    Wanted,
    /// The word's state is out of reach, or an output ends the trace before the word's last input.
    Irrelevant,
    /// The word, or a prefix of it, keeps ending in a fault.
    GivenUp,
}

/// The words of one length. A word's index is a number whose digits are its state and then its inputs, with
/// the number of inputs as the base.
#[derive(Clone)]
pub(super) struct Level {
    pub(super) tries: Vec<u32>,
    pub(super) status: Vec<Status>,
    faults: Vec<u8>,
}

/// The counts of all words up to some length.
#[derive(Clone)]
pub(super) struct Words {
    pub(super) inputs: usize,
    /// One level for each length. Level 0 holds the single inputs.
    pub(super) levels: Vec<Level>,
}

impl Words {
    /// Empty counts for the words of up to `longest` inputs, as far as [`MOST_WORDS`] allows.
    pub(super) fn new(
        tracker: &Tracker,
        monitor: &MonitorTable,
        is_in_reach: &[bool],
        longest: usize,
    ) -> Self {
        let inputs = tracker.mdp.inputs().len();
        let sizes = std::iter::successors(Some(is_in_reach.len() * inputs), |size| {
            Some(size * inputs).filter(|&it| it <= MOST_WORDS)
        });
        let level =
            |size| Level { tries: vec![0; size], status: vec![Status::Wanted; size], faults: vec![0; size] };
        let mut words = Self { inputs, levels: sizes.take(longest).map(level).collect() };
        for (state, &is_in_reach) in is_in_reach.iter().enumerate() {
            if !is_in_reach {
                words.mark_extensions(0, state, Status::Irrelevant);
            } else if monitor.has_final_outputs() {
                words.mark_impossible(tracker, monitor, 0, state, &[state as StateId]);
            }
        }
        words
    }

    pub(super) fn longest(&self) -> usize {
        self.levels.len()
    }

    /// Gives `status` to all wanted words that extend the one with this `length` and `index`. With the length
    /// 0, the index is a state.
    fn mark_extensions(&mut self, length: usize, index: usize, status: Status) {
        let mut width = 1;
        for level in &mut self.levels[length..] {
            width *= self.inputs;
            let wanted =
                level.status[index * width..][..width].iter_mut().filter(|it| **it == Status::Wanted);
            wanted.for_each(|it| *it = status);
        }
    }

    /// Marks as irrelevant those extensions of a word that cannot be sent, because the trace always ends
    /// first. `states` are the states that the word may lead to.
    fn mark_impossible(
        &mut self,
        tracker: &Tracker,
        monitor: &MonitorTable,
        length: usize,
        index: usize,
        states: &[StateId],
    ) {
        for input in tracker.mdp.inputs().filter(|_| length + 1 < self.longest()).collect::<Vec<_>>() {
            let cells = states.iter().map(|&state| tracker.mdp.transitions(state, input));
            if cells.clone().any(<[_]>::is_empty) {
                continue;
            }
            let mut next: Vec<StateId> =
                cells.flatten().filter(|it| !monitor.is_final(it.output)).map(|it| it.target).collect();
            next.sort_unstable();
            next.dedup();
            let index = index * self.inputs + usize::from(input);
            match next.is_empty() {
                true => self.mark_extensions(length + 1, index, Status::Irrelevant),
                false => self.mark_impossible(tracker, monitor, length + 1, index, &next),
            }
        }
    }

    /// Counts the run's own traces in `pool`. `states` has the state after each prefix.
    pub(super) fn count(&mut self, tracker: &Tracker, pool: &Pool, states: &[Option<StateId>]) {
        for (last, end) in pool.nodes().iter().zip(0..).skip(1) {
            let (count, mut node, mut digits, mut weight) = (pool.own_count(end), last, 0, 1);
            for level in &mut self.levels {
                // An input whose reply was lost may never have arrived.
                if node.parent == ROOT || tracker.is_lost(node.output) {
                    break;
                }
                digits += usize::from(node.input) * weight;
                weight *= self.inputs;
                if let Some(index) =
                    states[node.parent as usize].map(|state| state as usize * weight + digits)
                {
                    match last.output {
                        FAULT => {
                            level.faults[index] = level.faults[index].saturating_add(count.min(255) as u8)
                        }
                        _ => level.tries[index] = level.tries[index].saturating_add(count),
                    }
                }
                node = &pool[node.parent];
            }
        }
    }

    /// Gives up the words that keep ending in a fault, with all their extensions.
    pub(super) fn give_up_on_faults(&mut self) {
        for length in 1..=self.longest() {
            for index in 0..self.levels[length - 1].tries.len() {
                let level = &mut self.levels[length - 1];
                let faults = level.faults[index];
                if faults >= FAULTS_TO_GIVE_UP
                    && u32::from(faults) > level.tries[index]
                    && level.status[index] == Status::Wanted
                {
                    level.status[index] = Status::GivenUp;
                    self.mark_extensions(length, index, Status::GivenUp);
                }
            }
        }
    }

    /// The tries of the least tried word of this `length`, or `u32::MAX` if no word counts. Words that were
    /// given up count only `with_given_up`.
    pub(super) fn fewest_tries(&self, length: usize, with_given_up: bool) -> u32 {
        let Level { tries, status, .. } = &self.levels[length - 1];
        let counts =
            |status: &Status| *status == Status::Wanted || (with_given_up && *status == Status::GivenUp);
        tries
            .iter()
            .zip(status)
            .filter(|(_, status)| counts(status))
            .map(|(&tries, _)| tries)
            .min()
            .unwrap_or(u32::MAX)
    }
}
