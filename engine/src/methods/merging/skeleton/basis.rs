//! The prefixes that stand for the states, with an index that quickly rules out most of them as the state of
//! another prefix.

use rustc_hash::FxHashMap;

use super::answers::Answers;
use crate::mdp::StateId;
use crate::pool::{Pool, Prefix};
use crate::trace::{InputId, OutputId};

/// How many states one element of [`States`] holds.
const STATES_PER_WORD: usize = u64::BITS as usize;

/// A set of states, with one bit for each.
type States = Vec<u64>;

pub(super) struct Basis<'a> {
    pool: &'a Pool,
    answers: &'a Answers,
    /// The prefix of each state.
    pub(super) prefixes: Vec<Prefix>,
    /// For each input, the states whose answer to it is reliable.
    reliable: FxHashMap<InputId, States>,
    /// For each input and output, the states that reliably give that answer.
    answering: FxHashMap<(InputId, OutputId), States>,
}

impl<'a> Basis<'a> {
    pub(super) fn new(pool: &'a Pool, answers: &'a Answers) -> Self {
        Self {
            pool,
            answers,
            prefixes: Vec::new(),
            reliable: FxHashMap::default(),
            answering: FxHashMap::default(),
        }
    }

    /// The steps after `prefix` whose output is reliable, and has never had an alternative.
    fn reliable_answers(&self, prefix: Prefix) -> impl Iterator<Item = (InputId, OutputId)> + use<'a> {
        let (pool, answers) = (self.pool, self.answers);
        let reliable = pool
            .children(prefix)
            .filter(move |&child| answers.is_reliable(pool, child) && !answers.has_alternatives(pool, child));
        reliable.map(|child| (pool[child].input, pool[child].output))
    }

    pub(super) fn add(&mut self, prefix: Prefix) {
        let state = self.prefixes.len();
        self.prefixes.push(prefix);
        for answer in self.reliable_answers(prefix) {
            for states in
                [self.reliable.entry(answer.0).or_default(), self.answering.entry(answer).or_default()]
            {
                states.resize(state / STATES_PER_WORD + 1, 0);
                states[state / STATES_PER_WORD] |= 1 << (state % STATES_PER_WORD);
            }
        }
    }

    /// The prefix of `state`, if it is one of the basis.
    pub(super) fn get(&self, state: StateId) -> Option<Prefix> {
        self.prefixes.get(state as usize).copied()
    }

    /// The states that `prefix` is not apart from.
    pub(super) fn candidates(&self, prefix: Prefix) -> impl Iterator<Item = StateId> {
        let mut differing: States = vec![0; self.prefixes.len().div_ceil(STATES_PER_WORD)];
        for answer in self.reliable_answers(prefix) {
            let agreeing = self.answering.get(&answer).into_iter().flatten().chain(std::iter::repeat(&0));
            let words = self.reliable.get(&answer.0).into_iter().flatten().zip(agreeing);
            differing
                .iter_mut()
                .zip(words)
                .for_each(|(word, (reliable, agreeing))| *word |= reliable & !agreeing);
        }
        let states = (0..self.prefixes.len())
            .filter(move |state| differing[state / STATES_PER_WORD] >> (state % STATES_PER_WORD) & 1 == 0);
        states
            .filter(move |&state| !self.answers.are_apart(self.pool, prefix, self.prefixes[state]))
            .map(|it| it as StateId)
    }
}
