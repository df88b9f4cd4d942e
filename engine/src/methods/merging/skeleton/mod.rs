//! Learns the states of an almost deterministic target, in which one differing answer tells two states apart.
//!
//! It follows L# (Vaandrager, Garhewal, Rot and Wißmann, 2022). Each state is a prefix in the pool that is
//! apart from the others. Together they are the basis, and the prefixes one step further are the frontier.

mod answers;
mod basis;
mod counterexample;
mod identification;
mod queries;

use std::collections::{BTreeMap, VecDeque};

use indexmap::IndexSet;
use rustc_hash::FxHashMap;

pub(super) use self::answers::Answers;
use self::basis::Basis;
pub(super) use self::queries::Queries;
use crate::mdp::StateId;
use crate::methods::hypothesis::{Edge, Hypothesis};
use crate::pool::{Pool, Prefix, ROOT};
use crate::trace::{InputId, OutputId};

/// The discount on a differing answer for each step that it lies further on, as more edges may then be to blame.
const DISTANCE_DISCOUNT: f64 = 0.7;
/// At most this many prefixes after an edge are compared, which is enough to choose its target.
const MOST_COMPARED: usize = 200;

/// How many states are considered as the target of an edge. A prefix after which little was tried fits most
/// states.
const MOST_CANDIDATES: usize = 64;

/// What identifies a state from round to round.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Origin {
    /// The state of this prefix of the basis.
    Basis(Prefix),
    /// The state that follows this output where no state of the basis fits.
    After(OutputId),
}

/// What is kept from round to round, so that the basis and the labels of the states stay the same.
#[derive(Default)]
pub(super) struct Memory {
    basis: Vec<Prefix>,
    labels: IndexSet<Origin>,
}

/// An edge whose target may be any of several states.
struct Ambiguity {
    source: Option<StateId>,
    input: InputId,
    /// The possible targets, the likeliest first.
    candidates: Vec<StateId>,
}

/// A hypothesis whose states differ in their sure answers, with the questions that it leaves open.
pub(super) struct Skeleton<'a> {
    pool: &'a Pool,
    answers: &'a Answers,
    pub(super) hypothesis: Hypothesis,
    /// The prefixes of the first states. Any later state has none.
    basis: Basis<'a>,
    /// The state that each prefix leads to, unless its trace has contradicted the hypothesis by then.
    pub(super) states: Vec<Option<StateId>>,
    /// The states that have no prefix in the basis, by the output that leads to them.
    after: FxHashMap<OutputId, StateId>,
    /// For each output, how many edges with that output surely lead to each state. Self-loops are counted
    /// under `None`.
    votes: FxHashMap<OutputId, BTreeMap<Option<StateId>, u32>>,
    ambiguities: Vec<Ambiguity>,
    /// The prefixes whose last output contradicts the hypothesis.
    counterexamples: Vec<Prefix>,
}

impl<'a> Skeleton<'a> {
    /// Chooses the basis, gives each edge of the frontier a target, and counts all traces.
    pub(super) fn learn(
        pool: &'a Pool,
        answers: &'a Answers,
        inputs: usize,
        max_states: usize,
        memory: &mut Memory,
    ) -> Self {
        let mut skeleton = Self {
            pool,
            answers,
            hypothesis: Hypothesis::new(inputs),
            basis: Basis::new(pool, answers),
            states: vec![None; pool.nodes().len()],
            after: FxHashMap::default(),
            votes: FxHashMap::default(),
            ambiguities: Vec::new(),
            counterexamples: Vec::new(),
        };
        let frontier = skeleton.choose_basis(max_states, memory);
        skeleton.add_frontier_edges(frontier);
        skeleton.follow_all_traces(memory);
        skeleton
    }

    /// Whether the skeleton explains under half of the prefixes, and none of several failures, because their
    /// traces contradict it earlier. That happens if a target's random answers lie deeper than its traces
    /// repeat each other.
    pub(super) fn leaves_failures_unexplained(&self) -> bool {
        let prefixes = || 1..self.states.len() as Prefix;
        let is_explained = |&prefix: &Prefix| self.states[prefix as usize].is_some();
        let failures = || prefixes().filter(|&prefix| self.answers.is_failure(self.pool, prefix));
        2 * prefixes().filter(is_explained).count() < self.states.len()
            && failures().count() > 1
            && !failures().any(|prefix| is_explained(&prefix))
    }

    fn add_state(&mut self, origin: Origin, memory: &mut Memory) -> StateId {
        self.hypothesis.add_state(memory.labels.insert_full(origin).0 as u32)
    }

    /// Makes a state of each prefix that is one step from the basis and apart from all its states, beginning
    /// with the basis of the last round. Returns the frontier.
    fn choose_basis(&mut self, max_states: usize, memory: &mut Memory) -> Vec<Prefix> {
        let pool = self.pool;
        let mut open: VecDeque<Prefix> =
            std::mem::take(&mut memory.basis).into_iter().chain(pool.children(ROOT)).collect();
        let mut frontier = IndexSet::new();
        while let Some(prefix) = open.pop_front() {
            let (parent, is_known) = (pool[prefix].parent, self.states[prefix as usize].is_some());
            if is_known
                || (parent != ROOT && self.states[parent as usize].is_none())
                || self.answers.ends_learning(pool, prefix)
            {
                continue;
            }
            if self.basis.prefixes.len() < max_states && self.basis.candidates(prefix).next().is_none() {
                let state = self.add_state(Origin::Basis(prefix), memory);
                self.basis.add(prefix);
                self.states[prefix as usize] = Some(state);
                self.add_edge(prefix, state, true);
                open.extend(pool.children(prefix));
            } else {
                frontier.insert(prefix);
            }
        }
        memory.basis.clone_from(&self.basis.prefixes);
        frontier.into_iter().collect()
    }

    /// The state from which the last step of `prefix` is taken.
    fn source(&self, prefix: Prefix) -> Option<StateId> {
        self.states[self.pool[prefix].parent as usize]
    }

    /// The edge of the last step of `prefix`, if it has one yet.
    fn edge(&mut self, prefix: Prefix) -> Option<&mut Edge> {
        let (node, source) = (self.pool[prefix], self.source(prefix));
        self.hypothesis.edges_mut(source, node.input).iter_mut().find(|edge| edge.output == node.output)
    }

    /// Adds or redirects the edge of the last step of `prefix`. If its `target` is sure, that counts as a
    /// vote.
    fn add_edge(&mut self, prefix: Prefix, target: StateId, is_sure: bool) {
        let (node, source) = (self.pool[prefix], self.source(prefix));
        match self.edge(prefix) {
            Some(edge) => edge.target = target,
            None => self.hypothesis.edges_mut(source, node.input).push(Edge {
                output: node.output,
                target,
                count: 0,
                doubt: 0.0,
            }),
        }
        if is_sure {
            *self
                .votes
                .entry(node.output)
                .or_default()
                .entry(Some(target).filter(|_| source != Some(target)))
                .or_default() += 1;
        }
    }

    /// The states that `prefix` is not apart from. If there are too many, it gives the likely ones and the
    /// first ones.
    fn candidates(&self, prefix: Prefix) -> Vec<StateId> {
        if self.basis.prefixes.len() <= MOST_CANDIDATES {
            return self.basis.candidates(prefix).collect();
        }
        let output = self.pool[prefix].output;
        let (source, favourites) = (self.source(prefix), self.votes.get(&output));
        let known = source
            .into_iter()
            .chain(favourites.into_iter().flat_map(|votes| votes.keys().flatten().copied()));
        let fits = |&state: &StateId| {
            self.basis.get(state).is_some_and(|it| !self.answers.are_apart(self.pool, prefix, it))
        };
        let mut all = self.basis.candidates(prefix);
        let first: Vec<StateId> = all.by_ref().take(MOST_CANDIDATES).collect();
        let likely: Vec<StateId> = if all.next().is_some() {
            known.filter(fits).take(MOST_CANDIDATES).collect()
        } else {
            Vec::new()
        };
        IndexSet::<StateId>::from_iter(likely.into_iter().chain(first)).into_iter().collect()
    }

    /// Those of the `candidates` from which the hypothesis best explains what followed `prefix`. The one
    /// that other edges with the same output lead to comes first.
    fn best_candidates(&self, prefix: Prefix, candidates: &[StateId]) -> Vec<StateId> {
        let mismatches: Vec<f64> = match candidates {
            [_] => vec![0.0],
            _ => candidates.iter().map(|&state| self.mismatches(prefix, state)).collect(),
        };
        let fewest = mismatches.iter().copied().fold(f64::INFINITY, f64::min);
        let mut best: Vec<StateId> =
            candidates.iter().zip(mismatches).filter(|it| it.1 <= fewest).map(|it| *it.0).collect();
        let all_votes = self.votes.get(&self.pool[prefix].output);
        let votes = |target| all_votes.and_then(|votes| votes.get(&target)).copied().unwrap_or(0);
        let for_staying = |state| if self.source(prefix) == Some(state) { 2 * votes(None) + 1 } else { 0 };
        best.sort_by_cached_key(|&state| std::cmp::Reverse(2 * votes(Some(state)) + for_staying(state)));
        best
    }

    /// The discounted number of steps after `prefix` that contradict the hypothesis, if `prefix` leads to
    /// `state`.
    fn mismatches(&self, prefix: Prefix, state: StateId) -> f64 {
        let (mut open, mut sum) = (VecDeque::from([(prefix, state, 1.0)]), 0.0);
        for _ in 0..MOST_COMPARED {
            let Some((parent, state, weight)) = open.pop_front() else { break };
            for child in self.pool.children(parent) {
                let edges = self.hypothesis.edges(Some(state), self.pool[child].input);
                match edges.iter().find(|edge| edge.output == self.pool[child].output) {
                    Some(edge) => open.push_back((child, edge.target, weight * DISTANCE_DISCOUNT)),
                    None if self.contradicts(child, edges.iter().map(|edge| edge.output)) => sum += weight,
                    None => {}
                }
            }
        }
        sum
    }

    /// Whether the last output of `prefix` shows that it is not in a state which has given these `answers`.
    fn contradicts(&self, prefix: Prefix, answers: impl Iterator<Item = OutputId>) -> bool {
        let mut answers = answers.peekable();
        answers.peek().is_some()
            && answers
                .all(|it| it != self.pool[prefix].output && self.answers.rules_out(self.pool, prefix, it))
    }

    /// Gives each edge of the frontier a target. Later choices rest on earlier ones, so the clearest go
    /// first.
    fn add_frontier_edges(&mut self, frontier: Vec<Prefix>) {
        let is_informative = |&prefix: &Prefix| self.pool[prefix].first_child != ROOT;
        let mut frontier: Vec<_> =
            frontier.into_iter().filter(is_informative).map(|it| (it, self.candidates(it))).collect();
        frontier.sort_by_key(|(_, candidates)| candidates.len());
        for is_last_pass in [false, true] {
            for (prefix, candidates) in &frontier {
                let best = self.best_candidates(*prefix, candidates);
                self.add_edge(*prefix, best.first().copied().unwrap_or_default(), best.len() == 1);
                if is_last_pass {
                    self.note_ambiguity(*prefix, best);
                }
            }
        }
    }

    /// Records that the last step of `prefix` may lead to any of several `candidates`, so that a query can
    /// settle it.
    fn note_ambiguity(&mut self, prefix: Prefix, candidates: Vec<StateId>) {
        // If an output has led to the same state whenever that was sure, no query is needed: a tour will show
        // an exception.
        let votes = self.votes.get(&self.pool[prefix].output).filter(|votes| votes.len() == 1);
        let is_told_by_output =
            votes.and_then(|votes| votes.get(&candidates.first().copied())).is_some_and(|&votes| votes > 1);
        if candidates.len() > 1 && !is_told_by_output {
            self.ambiguities.push(Ambiguity {
                source: self.source(prefix),
                input: self.pool[prefix].input,
                candidates,
            });
        }
    }

    /// Counts every step of the pool on its edge. A step that has no edge yet gets one, unless it contradicts
    /// the edges of its state, which makes it a counterexample.
    fn follow_all_traces(&mut self, memory: &mut Memory) {
        // The ends of traces come last, as they say nothing of where their edges lead.
        let pool = self.pool;
        let (ends, inner): (Vec<Prefix>, Vec<Prefix>) =
            (1..pool.nodes().len() as Prefix).partition(|&it| pool[it].first_child == ROOT);
        let (frontier_ends, ends): (Vec<Prefix>, Vec<Prefix>) =
            ends.into_iter().partition(|&it| self.source(it).is_some());
        // What the basis itself has answered takes precedence over other ways to the same state.
        let known: FxHashMap<_, _> =
            frontier_ends.iter().map(|&it| ((self.source(it), pool[it].input), it)).collect();
        for prefix in inner.into_iter().chain(frontier_ends).chain(ends) {
            let (node, source) = (pool[prefix], self.source(prefix));
            if node.parent != ROOT && (source.is_none() || self.answers.ends_learning(pool, node.parent)) {
                continue;
            }
            if self.edge(prefix).is_none() {
                let is_own = |state: StateId| self.basis.get(state) == Some(node.parent);
                let own_answer = known.get(&(source, node.input)).map(|&end| pool[end].output);
                let answers = self
                    .hypothesis
                    .edges(source, node.input)
                    .iter()
                    .map(|edge| edge.output)
                    .chain(own_answer);
                if !source.is_none_or(is_own) && self.contradicts(prefix, answers) {
                    self.counterexamples.push(prefix);
                    continue;
                }
                self.add_unsettled_edge(prefix, memory);
            }
            let Some(edge) = self.edge(prefix) else { continue };
            edge.count += node.count;
            self.states[prefix as usize] = Some(edge.target);
        }
    }

    /// Gives an edge to a step that the frontier has not settled.
    fn add_unsettled_edge(&mut self, prefix: Prefix, memory: &mut Memory) {
        let candidates =
            if self.answers.ends_learning(self.pool, prefix) { Vec::new() } else { self.candidates(prefix) };
        let best = self.best_candidates(prefix, &candidates);
        let output = self.pool[prefix].output;
        let target = match best.first().or(self.after.get(&output)) {
            Some(&state) => state,
            None => {
                let state = self.add_state(Origin::After(output), memory);
                *self.after.entry(output).or_insert(state)
            }
        };
        self.add_edge(prefix, target, false);
        if best.is_empty() && !self.answers.ends_learning(self.pool, prefix) {
            // It looks like a new state, which only the way through the basis can confirm.
            self.note_ambiguity(
                prefix,
                (0..self.basis.prefixes.len().min(MOST_CANDIDATES) as StateId).chain([target]).collect(),
            );
        } else {
            self.note_ambiguity(prefix, best);
        }
    }

    /// The inputs that lead to `state` through the basis.
    fn access(&self, state: Option<StateId>) -> Option<Vec<InputId>> {
        state.map_or(Some(Vec::new()), |state| Some(self.pool.inputs_to(self.basis.get(state)?)))
    }
}
