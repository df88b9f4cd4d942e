//! Counts how often each cycle of one or two inputs was repeated within a trace, and repeats cycles.

use std::sync::Arc;

use indexmap::IndexMap;
use rand::seq::SliceRandom;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::goal::RequiredTries;
use crate::Random;
use crate::mdp::StateId;
use crate::planner::{MonitorTable, Route, Tracker};
use crate::player::MAX_OUTPUTS;
use crate::policy::{Cursor, Policy};
use crate::pool::{FAULT, Pool, Prefix, ROOT};
use crate::trace::{InputId, Trace};

/// A cycle is counted only if at least this share of the traces that try to repeat it would stay on it to the
/// end.
const LEAST_STAYING: f64 = 0.05;
/// The most cycles that are counted, which bounds the memory for a target that ignores many inputs. If there
/// are more, the coverage claims no repetitions.
const MOST_CYCLES: usize = 200_000;
/// From this many distinct outputs on, a repetition ends with its cycle. The inputs after it lead far from the
/// known states, and on such a target their new outputs would reach the limit at which learning ends.
const MANY_OUTPUTS: usize = MAX_OUTPUTS / 10;

/// A state, and the input that is sent there.
type Step = (StateId, InputId);

/// One step that stays in its state, or two steps that lead back to it. Two steps are stored in sorted order,
/// so that each cycle has one form.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Cycle {
    first: Step,
    second: Option<Step>,
}

impl Cycle {
    /// The state in which the cycle begins.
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

/// The cycles of a hypothesis, and how often the traces have repeated each.
pub(crate) struct Cycles {
    /// For each cycle, the `tries` highest counts of repetitions that traces have reached, in ascending
    /// order. Each time that a count is reached is one chance for a failure to show.
    highest: IndexMap<Cycle, Vec<u32>, FxBuildHasher>,
    /// How many such chances rule out a failure that strikes every second time.
    tries: usize,
    /// The repetitions that the goal asks for.
    wanted: u32,
}

impl Cycles {
    /// Finds the cycles among the states that are within reach. Nothing is counted yet.
    pub(super) fn new(
        tracker: &Tracker,
        monitor: &MonitorTable,
        is_in_reach: &[bool],
        required: &RequiredTries,
    ) -> Self {
        let takes = (required.repetitions + required.tries_for_half) as i32;
        let moves = |state: StateId| {
            tracker.mdp.inputs().filter_map(move |input| {
                let going_on =
                    tracker.mdp.transitions(state, input).iter().filter(|it| !monitor.is_final(it.output));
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
        Self { highest, tries: required.tries_for_half as usize, wanted: required.repetitions }
    }

    /// Counts the run's own traces in `pool`. `states` has the state after each prefix.
    pub(super) fn count(&mut self, tracker: &Tracker, pool: &Pool, states: &[Option<StateId>]) {
        /// The last two steps of a prefix, the latest first. `lengths` says for how many steps the prefix has
        /// been repeating its last step, and for how many its last two steps.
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
            if tracker.is_lost(node.output) || node.output == FAULT {
                endings[prefix as usize] = before;
                continue;
            }
            let step = (state, node.input);
            let lengths = [0, 1].map(|back| {
                if before.steps[back] == Some(step) { before.lengths[back] + 1 } else { back as u32 + 1 }
            });
            endings[prefix as usize] = Ending { steps: [Some(step), before.steps[0]], lengths };
            let pair = before.steps[0].filter(|&first| first.0 == next && first < step);
            // A pair counts one repetition less, because a counter in the target may begin with the pair's
            // second step.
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

    /// The repetitions that are covered on a cycle with these `highest` counts.
    fn covered(&self, highest: &[u32]) -> u32 {
        if highest.len() == self.tries { highest[0] } else { 0 }
    }

    /// The repetitions that are covered on every cycle.
    pub(super) fn repetitions(&self) -> u32 {
        let fewest = self.highest.values().map(|highest| self.covered(highest)).min();
        if self.highest.len() < MOST_CYCLES { fewest.unwrap_or(self.wanted) } else { 0 }
    }

    /// The cycles that are not covered yet.
    pub(super) fn due(&self) -> impl Iterator<Item = Cycle> {
        self.highest
            .iter()
            .filter(|(_, highest)| self.covered(highest) < self.wanted)
            .map(|(&cycle, _)| cycle)
    }

    /// The cycles that are not covered yet, shuffled, in two lists. Each urgent cycle, in the first list, has
    /// a step that no earlier one repeats, so together they show a leak on any single step. The others only
    /// combine steps that are repeated anyway, or lie in a state that no input leaves.
    pub(crate) fn due_by_urgency(&self, tracker: &Tracker, random: &mut Random) -> [Vec<Cycle>; 2] {
        let done = self.highest.iter().filter(|(_, highest)| self.covered(highest) >= self.wanted);
        let mut repeated: FxHashSet<Step> = done.flat_map(|(cycle, _)| cycle.steps()).collect();
        let mut due: Vec<Cycle> = self.due().collect();
        due.shuffle(random);
        due.sort_by_key(|cycle| cycle.length());
        let (mut first, second): (Vec<_>, Vec<_>) = due.into_iter().partition(|cycle| {
            !tracker.is_trap(cycle.state()) && cycle.steps().filter(|&step| repeated.insert(step)).count() > 0
        });
        first.reverse();
        [first, second]
    }

    /// How many steps one trace must take on `cycle` to cover it.
    fn steps_on(&self, cycle: Cycle) -> u32 {
        (self.wanted + self.tries as u32 + cycle.length() - 2) * cycle.length()
    }
}

/// A policy that goes to a cycle, repeats it until it is covered, and then sends each input once.
pub(crate) struct Repetition {
    tracker: Arc<Tracker>,
    route: Route,
    cycle: Cycle,
    steps: u32,
    /// The inputs to send after the cycle. A full counter may show only on another input, as a full queue
    /// does when it is read.
    afterwards: Vec<InputId>,
}

impl Repetition {
    pub(crate) fn new(
        tracker: Arc<Tracker>,
        route: Route,
        cycle: Cycle,
        cycles: &Cycles,
        random: &mut Random,
    ) -> Self {
        let has_few_outputs = tracker.fallback.len() < MANY_OUTPUTS;
        let mut afterwards: Vec<InputId> = tracker.mdp.inputs().filter(|_| has_few_outputs).collect();
        afterwards.shuffle(random);
        Self { tracker, route, cycle, steps: cycles.steps_on(cycle), afterwards }
    }

    /// The length of the trace if every step goes as expected.
    pub(crate) fn length(&self) -> u32 {
        (self.route.inputs_from_reset().len() + self.afterwards.len()) as u32 + self.steps
    }
}

impl Policy for Repetition {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, _: &mut Random) -> Option<InputId> {
        // A step whose reply was lost does not count, so its input is sent again.
        cursor.steps_on_cycle -=
            u32::from(cursor.steps_on_cycle > 0 && self.tracker.is_lost(trace.last_output()));
        if let Some(sent_afterwards) = cursor.steps_on_cycle.checked_sub(self.steps) {
            cursor.steps_on_cycle += 1;
            return self.afterwards.get(sent_afterwards as usize).copied();
        }
        cursor.state = self.tracker.expected_state(cursor.state, trace);
        let step = self.cycle.second.filter(|_| cursor.steps_on_cycle % 2 == 1).unwrap_or(self.cycle.first);
        match cursor.state? {
            state if state == step.0 => {
                cursor.steps_on_cycle += 1;
                Some(step.1)
            }
            state if cursor.steps_on_cycle == 0 => self.route.input(state),
            _ => None,
        }
    }
}
