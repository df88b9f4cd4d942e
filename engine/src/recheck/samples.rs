//! The traces of one run, and what they say of exact histories.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::machine::{Event, Machine};
use crate::mdp::StateId;
use crate::policy::Play;
use crate::pool::{Pool, Prefix, ROOT};
use crate::statistics::{NOTABLE_GAP, Tally};
use crate::trace::{InputId, OutputId, Outputs, RESET, Trace};
use crate::values::Step;

/// Traces that have to be played before a question can be answered.
pub(super) struct Request {
    pub(super) steps: Vec<Step>,
    pub(super) traces: u64,
}

impl Request {
    pub(super) fn plays(self) -> Vec<Play> {
        let length = self.steps.len() as u32;
        vec![Play { is_example: true, ..Play::exploring(Arc::new(self.steps), length) }; self.traces as usize]
    }
}

pub(super) struct Samples {
    /// Each begins with reset.
    pub(super) list: Vec<Vec<Event>>,
    pub(super) pool: Pool,
}

impl Samples {
    pub(super) fn new() -> Self {
        Self { list: Vec::new(), pool: Pool::new() }
    }

    pub(super) fn add(&mut self, events: Vec<Event>) {
        if let Some(((_, start), steps)) = events.split_first() {
            self.pool.add(&Trace { start: *start, steps: steps.to_vec() });
            self.list.push(events);
        }
    }

    pub(super) fn prefix(&self, history: &[Event]) -> Option<Prefix> {
        history.iter().try_fold(ROOT, |prefix, &(input, output)| self.pool.child(prefix, input, output))
    }

    pub(super) fn history(&self, prefix: Prefix) -> Vec<Event> {
        self.pool.path(prefix).into_iter().map(|it| (self.pool[it].input, self.pool[it].output)).collect()
    }

    /// How often `input` got each answer after exactly this `history`.
    pub(super) fn answers(&self, history: &[Event], input: InputId) -> BTreeMap<OutputId, u64> {
        let children = self.prefix(history).into_iter().flat_map(|it| self.pool.outcomes(it, input));
        children.map(|it| (self.pool[it].output, self.pool[it].count.into())).collect()
    }

    pub(super) fn tally(&self, history: &[Event], (input, output): Event) -> Tally {
        let answers = self.answers(history, input);
        Tally { wins: answers.get(&output).copied().unwrap_or(0), trials: answers.values().sum() }
    }

    /// Asks for traces until `input` has followed `history` so many `times`, or chance has kept most of them from
    /// getting that far.
    pub(super) fn require(
        &self,
        history: &[Event],
        input: InputId,
        times: u64,
        outputs: &Outputs,
    ) -> Result<(), Request> {
        let missing = times.saturating_sub(self.answers(history, input).values().sum());
        if missing == 0 {
            return Ok(());
        }
        let inputs = Vec::from_iter(history.iter().map(|it| it.0).chain([input]).filter(|&it| it != RESET));
        let sent = u64::from(self.pool.tries(&inputs, |output| outputs[output as usize].is_final()));
        match ((times as f64 / NOTABLE_GAP) as u64).saturating_sub(sent) {
            0 => Ok(()),
            left => Err(Request {
                steps: inputs.into_iter().map(Step::from).collect(),
                traces: missing.min(left),
            }),
        }
    }

    /// How many of the steps after `prefixes` the machine can follow, if those lead to `state`.
    pub(super) fn steps_explained(&self, prefixes: &[Prefix], machine: &Machine, state: StateId) -> u64 {
        let (mut open, mut steps) = (Vec::from_iter(prefixes.iter().map(|&it| (it, state))), 0);
        while let Some((prefix, state)) = open.pop() {
            for (child, node) in self.pool.children(prefix).map(|it| (it, self.pool[it])) {
                let outcome = machine.outcome((machine.cell(state, node.input), node.output));
                steps += outcome.map_or(0, |_| u64::from(node.count));
                open.extend(outcome.and_then(|it| Some((child, it.target?))));
            }
        }
        steps
    }

    /// For each prefix, what `next` makes of its parent's value and its last step. The empty one has `first`.
    pub(super) fn follow<T: Copy>(&self, first: T, mut next: impl FnMut(T, Event, Prefix) -> Option<T>) {
        let mut values = vec![Some(first)];
        for (node, prefix) in self.pool.nodes().iter().zip(0..).skip(1) {
            values.push(
                values[node.parent as usize].and_then(|it| next(it, (node.input, node.output), prefix)),
            );
        }
    }
}
