//! The traces that a skeleton asks for: to confirm an answer, to identify a state, or to explain a contradiction.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rand::RngExt;
use rustc_hash::{FxHashMap, FxHashSet};

use super::identification::{Query, Separations};
use super::{Ambiguity, Skeleton};
use crate::Random;
use crate::mdp::StateId;
use crate::planner::Guide;
use crate::policy::{Play, Policy, Purpose};
use crate::pool::Prefix;
use crate::trace::{InputId, RESET};

/// One wrong edge has many counterexamples, so a round looks into only so many, the shortest.
const MOST_COUNTEREXAMPLES: usize = 20;
/// A query that has been sent so often in vain, as chance or a fault is in its way, keeps no run going, and
/// is sent ever more seldom.
const PATIENCE: u32 = 6;

#[derive(Default)]
pub(in crate::methods::merging) struct Queries {
    /// The inputs of each, and the states that they may lead to.
    waiting: VecDeque<(Vec<InputId>, Vec<StateId>)>,
    separations: Option<Arc<Separations>>,
    /// How often each has been sent in all, and since the basis last grew to the `most_states` so far. A larger
    /// basis gives an old query a new meaning.
    times_sent: FxHashMap<Vec<InputId>, u32>,
    recent_times_sent: FxHashMap<Vec<InputId>, u32>,
    most_states: usize,
    /// Whether the latest skeleton has asked for something that may yet be answered.
    pub(in crate::methods::merging) is_asking: bool,
}

impl Queries {
    pub(in crate::methods::merging) fn clear(&mut self) {
        (self.waiting, self.is_asking) = (VecDeque::new(), false);
    }

    /// Takes the queries of `skeleton`, whose `guide` is given, about the states that `is_in_reach`.
    pub(in crate::methods::merging) fn renew(
        &mut self,
        skeleton: &Skeleton<'_>,
        guide: Guide,
        is_in_reach: &[bool],
        random: &mut Random,
    ) {
        if skeleton.basis.prefixes.len() > self.most_states {
            (self.most_states, self.recent_times_sent) =
                (skeleton.basis.prefixes.len(), FxHashMap::default());
        }
        let (pool, separations) = (skeleton.pool, Separations::new(guide));
        let matters = |state: Option<StateId>| state.is_none_or(|state| is_in_reach[state as usize]);
        let step = |state: Option<StateId>, input: InputId| {
            let access = skeleton.access(state).filter(|_| matters(state))?;
            Some(access.into_iter().chain((input != RESET).then_some(input)).collect::<Vec<_>>())
        };
        let is_worth_sending = |inputs: &Vec<InputId>, random: &mut Random| {
            let times = self.recent_times_sent.get(inputs).copied().unwrap_or(0);
            times < PATIENCE || random.random_ratio(1, times)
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

        // An output that no repeated step has shown may be chance or not.
        let mut outputs = FxHashSet::default();
        let unconfirmed = (1..pool.nodes().len() as Prefix).filter(|&prefix| {
            let source = skeleton.source(prefix);
            source.is_some()
                && matters(source)
                && !skeleton.answers.is_confirmed(pool, prefix)
                && outputs.insert(pool[prefix].output)
        });
        let mut waiting: Vec<_> = unconfirmed.map(|prefix| (pool.inputs_to(prefix), Vec::new())).collect();
        // Most inputs leave a state as it is, and where that is wrong, the next tour shows it.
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

        self.is_asking = waiting
            .iter()
            .any(|(inputs, _)| self.recent_times_sent.get(inputs).is_none_or(|&times| times < PATIENCE));
        (self.waiting, self.separations) = (waiting.into(), Some(Arc::new(separations)));
    }

    pub(in crate::methods::merging) fn are_all_sent(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The next query. Up to `further_steps` follow it, which `then` chooses by its `guide`.
    pub(in crate::methods::merging) fn play(
        &mut self,
        guide: &Arc<Guide>,
        then: Arc<dyn Policy>,
        further_steps: u32,
    ) -> Option<Play> {
        let ((inputs, candidates), separations) = (self.waiting.pop_front()?, self.separations.clone()?);
        for times in [&mut self.times_sent, &mut self.recent_times_sent] {
            *times.entry(inputs.clone()).or_default() += 1;
        }
        let query = Query { inputs, candidates, separations, guide: guide.clone(), then, further_steps };
        let length = query.length();
        Some(Play { goes_on_from: 0, ..Play::new(Arc::new(query), length, Purpose::Query) })
    }
}
