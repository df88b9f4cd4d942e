//! The traces that a skeleton asks for: to confirm an answer, to identify a state, or to explain a contradiction.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rand::RngExt;
use rustc_hash::{FxHashMap, FxHashSet};

use super::identification::{Query, Separations};
use super::{Ambiguity, Skeleton};
use crate::Random;
use crate::mdp::StateId;
use crate::planner::Tracker;
use crate::policy::{Play, Policy, Purpose};
use crate::pool::Prefix;
use crate::trace::{InputId, RESET};

/// A round looks into at most this many counterexamples, the shortest, because one wrong edge causes many.
const MOST_COUNTEREXAMPLES: usize = 20;
/// A query that has been sent this often without settling anything, because of chance or a fault, no longer
/// keeps the run going. It is then sent ever more seldom.
const TRIES_PER_QUERY: u32 = 6;

/// The queries that wait to be sent, and how often each has been sent before.
#[derive(Default)]
pub(in crate::methods::merging) struct Queries {
    /// For each query, its inputs and the states that they may lead to.
    waiting: VecDeque<(Vec<InputId>, Vec<StateId>)>,
    separations: Option<Arc<Separations>>,
    /// How often each query has been sent in the whole run.
    times_sent: FxHashMap<Vec<InputId>, u32>,
    /// How often each query has been sent since the basis last grew. With a larger basis, an old query can
    /// tell something new.
    recent_times_sent: FxHashMap<Vec<InputId>, u32>,
    /// The size of the largest basis so far.
    most_states: usize,
    /// Whether the latest skeleton has asked for something that may yet be answered.
    pub(in crate::methods::merging) is_asking: bool,
}

impl Queries {
    pub(in crate::methods::merging) fn clear(&mut self) {
        (self.waiting, self.is_asking) = (VecDeque::new(), false);
    }

    /// Replaces the waiting queries by those of `skeleton`, whose `tracker` is given. Only states that are
    /// within reach are asked about.
    pub(in crate::methods::merging) fn renew(
        &mut self,
        skeleton: &Skeleton<'_>,
        tracker: Tracker,
        is_in_reach: &[bool],
        random: &mut Random,
    ) {
        if skeleton.basis.prefixes.len() > self.most_states {
            (self.most_states, self.recent_times_sent) =
                (skeleton.basis.prefixes.len(), FxHashMap::default());
        }
        let (pool, separations) = (skeleton.pool, Separations::new(tracker));
        let matters = |state: Option<StateId>| state.is_none_or(|state| is_in_reach[state as usize]);
        let step = |state: Option<StateId>, input: InputId| {
            let access = skeleton.access(state).filter(|_| matters(state))?;
            Some(access.into_iter().chain((input != RESET).then_some(input)).collect::<Vec<_>>())
        };
        let is_worth_sending = |inputs: &Vec<InputId>, random: &mut Random| {
            let times = self.recent_times_sent.get(inputs).copied().unwrap_or(0);
            times < TRIES_PER_QUERY || random.random_ratio(1, times)
        };

        let mut shortest = BTreeMap::<_, (usize, Prefix)>::new();
        for &prefix in skeleton.counterexamples.iter().filter(|&&prefix| matters(skeleton.source(prefix))) {
            let own = (skeleton.steps_outside_basis(prefix), prefix);
            let known = shortest
                .entry((skeleton.source(prefix), pool[prefix].input, pool[prefix].output))
                .or_insert(own);
            *known = own.min(*known);
        }
        let mut shortest: Vec<_> = shortest.into_values().collect();
        shortest.sort_unstable();
        let bisections = shortest.into_iter().map(|(_, prefix)| {
            skeleton
                .bisect(prefix)
                .into_iter()
                .filter(|inputs| is_worth_sending(inputs, random))
                .collect::<Vec<_>>()
        });
        let bisections = bisections.filter(|sequences| !sequences.is_empty()).take(MOST_COUNTEREXAMPLES);
        let bisections: Vec<_> = bisections.flatten().map(|inputs| (inputs, Vec::new())).collect();

        // An output that no repeated step has shown may be sure or come by chance, so its trace is repeated.
        let mut outputs = FxHashSet::default();
        let unconfirmed = (1..pool.nodes().len() as Prefix).filter(|&prefix| {
            let source = skeleton.source(prefix);
            source.is_some()
                && matters(source)
                && !skeleton.answers.is_confirmed(pool, prefix)
                && outputs.insert(pool[prefix].output)
        });
        let mut waiting: Vec<_> = unconfirmed.map(|prefix| (pool.inputs_to(prefix), Vec::new())).collect();
        // A likely self-loop with one rival needs no query. Most inputs leave a state as it is, and the next
        // tour shows an exception.
        let is_doubtful = |it: &&Ambiguity| it.candidates.len() > 2 || it.source != Some(it.candidates[0]);
        // Among many candidates, some can surely be told apart.
        let separable =
            skeleton.ambiguities.iter().filter(is_doubtful).filter(|it| {
                it.candidates.len() > 4 || separations.best_input(&it.candidates, || 1.0).is_some()
            });
        waiting.extend(separable.filter_map(|it| Some((step(it.source, it.input)?, it.candidates.clone()))));
        waiting.retain(|(inputs, _)| is_worth_sending(inputs, random));
        waiting.extend(bisections);
        // A round may end before all are sent. The cheap ones go first, but must not hold up the rest for ever.
        waiting.sort_by_cached_key(|(inputs, _)| {
            inputs.len() * (1 + self.times_sent.get(inputs).copied().unwrap_or(0) as usize)
        });

        self.is_asking = waiting.iter().any(|(inputs, _)| {
            self.recent_times_sent.get(inputs).is_none_or(|&times| times < TRIES_PER_QUERY)
        });
        (self.waiting, self.separations) = (waiting.into(), Some(Arc::new(separations)));
    }

    pub(in crate::methods::merging) fn are_all_sent(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The play for the next query. After the query, the policy `then` takes up to `further_steps`, following
    /// the state on `tracker`.
    pub(in crate::methods::merging) fn play(
        &mut self,
        tracker: &Arc<Tracker>,
        then: Arc<dyn Policy>,
        further_steps: u32,
    ) -> Option<Play> {
        let ((inputs, candidates), separations) = (self.waiting.pop_front()?, self.separations.clone()?);
        for times in [&mut self.times_sent, &mut self.recent_times_sent] {
            *times.entry(inputs.clone()).or_default() += 1;
        }
        let query = Query { inputs, candidates, separations, tracker: tracker.clone(), then, further_steps };
        let length = query.length();
        Some(Play { ignores_decision_from: 0, ..Play::new(Arc::new(query), length, Purpose::Query) })
    }
}
