//! Counts how often each cycle of one or two inputs was repeated within a trace, and repeats cycles.

use std::sync::Arc;

use indexmap::IndexMap;
use rand::seq::SliceRandom;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::Demand;
use crate::Random;
use crate::mdp::StateId;
use crate::planner::{Guide, Route, Stages};
use crate::policy::{Cursor, Policy};
use crate::pool::{FAULT, Pool, Prefix, ROOT};
use crate::trace::{InputId, Trace};

/// A cycle counts if at least this share of the traces that try would stay on it to the end.
const LEAST_STAYING: f64 = 0.05;
/// Bounds the memory for a target with many inputs that it ignores. No repetitions are then claimed.
const MOST_CYCLES: usize = 200_000;

/// A state, and the input that is sent there.
type Step = (StateId, InputId);

/// One step that stays in its state, or two that lead back. The lesser of two comes first.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Cycle {
    first: Step,
    second: Option<Step>,
}

impl Cycle {
    pub(crate) fn state(self) -> StateId {
        self.first.0
    }

    fn steps(self) -> impl Iterator<Item = Step> {
        [self.first].into_iter().chain(self.second)
    }

    fn length(self) -> u32 {
        1 + u32::from(self.second.is_some())
    }
}

pub(crate) struct Cycles {
    /// For each cycle, the highest counts at which it was taken, the least first. Each may show a failure.
    highest: IndexMap<Cycle, Vec<u32>, FxBuildHasher>,
    tries: usize,
    wanted: u32,
}

impl Cycles {
    pub(super) fn new(guide: &Guide, stages: &Stages, is_in_reach: &[bool], demand: &Demand) -> Self {
        let takes = (demand.repetitions + demand.tries_for_half) as i32;
        let moves = |state: StateId| {
            guide.mdp.inputs().filter_map(move |input| {
                let going_on =
                    guide.mdp.transitions(state, input).iter().filter(|it| !stages.is_final(it.output));
                let target = going_on.clone().max_by(|a, b| a.probability.total_cmp(&b.probability))?.target;
                let staying = going_on
                    .filter(|it| it.target == target)
                    .map(|it| it.probability)
                    .sum::<f64>()
                    .powi(takes);
                (is_in_reach[target as usize] && staying >= LEAST_STAYING).then_some((
                    (state, input),
                    target,
                    staying,
                ))
            })
        };
        let all: Vec<Vec<_>> = (0..)
            .zip(is_in_reach)
            .map(|(state, &counts)| moves(state).filter(|_| counts).collect())
            .collect();
        let cycles = all.iter().flatten().flat_map(|&(first, middle, staying)| {
            let returns = all[middle as usize].iter().filter(move |&&(second, end, also_staying)| {
                end == first.0 && first < second && staying * also_staying >= LEAST_STAYING
            });
            let single = (middle == first.0).then_some(Cycle { first, second: None });
            single.into_iter().chain(returns.map(move |&(second, ..)| Cycle { first, second: Some(second) }))
        });
        let highest = cycles.take(MOST_CYCLES).map(|cycle| (cycle, Vec::new())).collect();
        Self { highest, tries: demand.tries_for_half as usize, wanted: demand.repetitions }
    }

    /// Adds the run's own traces in `pool`, whose prefixes lead to these `states`.
    pub(super) fn count(&mut self, guide: &Guide, pool: &Pool, states: &[Option<StateId>]) {
        /// The last two steps of a prefix, and for how many steps it has repeated the last one, or the two.
        #[derive(Clone, Copy, Default)]
        struct Ending {
            steps: [Option<Step>; 2],
            lengths: [u32; 2],
        }
        let mut endings = vec![Ending::default(); pool.nodes().len()];
        for (node, prefix) in pool.nodes().iter().zip(0 as Prefix..).filter(|(node, _)| node.parent != ROOT) {
            let before = endings[node.parent as usize];
            let Some((state, next)) = states[node.parent as usize].zip(states[prefix as usize]) else {
                continue;
            };
            if guide.is_lost(node.output) || node.output == FAULT {
                endings[prefix as usize] = before;
                continue;
            }
            let step = (state, node.input);
            let lengths = [0, 1].map(|back| {
                if before.steps[back] == Some(step) { before.lengths[back] + 1 } else { back as u32 + 1 }
            });
            endings[prefix as usize] = Ending { steps: [Some(step), before.steps[0]], lengths };
            let pair = before.steps[0].filter(|&first| first.0 == next && first < step);
            // A failure may count the pair from its second step, and so be one behind.
            let taken = [
                (next == state).then_some((Cycle { first: step, second: None }, lengths[0])),
                pair.map(|first| (Cycle { first, second: Some(step) }, lengths[1] / 2 - 1)),
            ];
            for (cycle, times) in taken.into_iter().flatten() {
                let Some(highest) = self.highest.get_mut(&cycle) else { continue };
                for _ in 0..(pool.own_count(prefix) as usize).min(self.tries) {
                    highest.insert(highest.partition_point(|&other| other < times), times);
                }
                highest.drain(..highest.len().saturating_sub(self.tries));
            }
        }
    }

    fn covered(&self, highest: &[u32]) -> u32 {
        if highest.len() == self.tries { highest[0] } else { 0 }
    }

    /// The most repetitions after which a failure on any cycle would have shown.
    pub(super) fn repetitions(&self) -> u32 {
        let fewest = self.highest.values().map(|highest| self.covered(highest)).min();
        if self.highest.len() < MOST_CYCLES { fewest.unwrap_or(self.wanted) } else { 0 }
    }

    pub(super) fn due(&self) -> impl Iterator<Item = Cycle> {
        self.highest
            .iter()
            .filter(|(_, highest)| self.covered(highest) < self.wanted)
            .map(|(&cycle, _)| cycle)
    }

    /// The cycles that are due, shuffled. The first ones have a step that no other repeats, so a leak on any
    /// one step shows on them. The second ones only combine steps that are repeated anyway.
    pub(crate) fn agenda(&self, guide: &Guide, random: &mut Random) -> [Vec<Cycle>; 2] {
        let done = self.highest.iter().filter(|(_, highest)| self.covered(highest) >= self.wanted);
        let mut repeated: FxHashSet<Step> = done.flat_map(|(cycle, _)| cycle.steps()).collect();
        let mut due: Vec<Cycle> = self.due().collect();
        due.shuffle(random);
        due.sort_by_key(|cycle| cycle.length());
        let (mut first, second): (Vec<_>, Vec<_>) = due.into_iter().partition(|cycle| {
            !guide.is_trap(cycle.state()) && cycle.steps().filter(|&step| repeated.insert(step)).count() > 0
        });
        first.reverse();
        [first, second]
    }

    /// The steps on `cycle` that cover it in one trace.
    pub(super) fn steps_on(&self, cycle: Cycle) -> u32 {
        (self.wanted + self.tries as u32 + cycle.length() - 2) * cycle.length()
    }
}

/// Goes to a cycle, repeats it until it is covered, and then sends each input once.
pub(crate) struct Repetition {
    guide: Arc<Guide>,
    route: Route,
    cycle: Cycle,
    steps: u32,
    /// A full counter may show only on some other input, as a full queue does when it is read.
    afterwards: Vec<InputId>,
}

impl Repetition {
    pub(crate) fn new(
        guide: Arc<Guide>,
        route: Route,
        cycle: Cycle,
        counts: &super::Counts,
        random: &mut Random,
    ) -> Self {
        let mut afterwards: Vec<InputId> = guide.mdp.inputs().collect();
        afterwards.shuffle(random);
        Self { guide, route, cycle, steps: counts.cycles.steps_on(cycle), afterwards }
    }

    /// The steps that it takes if all goes as expected.
    pub(crate) fn length(&self) -> u32 {
        (self.route.inputs_from_reset().len() + self.afterwards.len()) as u32 + self.steps
    }
}

impl Policy for Repetition {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, _: &mut Random) -> Option<InputId> {
        // `stage` counts the steps since the cycle was reached. One whose reply was lost is sent again.
        cursor.stage -= u32::from(cursor.stage > 0 && self.guide.is_lost(trace.last_output()));
        if let Some(sent_afterwards) = cursor.stage.checked_sub(self.steps) {
            cursor.stage += 1;
            return self.afterwards.get(sent_afterwards as usize).copied();
        }
        cursor.node = self.guide.expected_state(cursor.node, trace);
        let step = self.cycle.second.filter(|_| cursor.stage % 2 == 1).unwrap_or(self.cycle.first);
        match cursor.node? {
            state if state == step.0 => {
                cursor.stage += 1;
                Some(step.1)
            }
            state if cursor.stage == 0 => self.route.input(state),
            _ => None,
        }
    }
}
