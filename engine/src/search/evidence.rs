//! What the run has seen of the target, whatever the property.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::assumptions::AssumptionChecks;
use crate::player::MAX_OUTPUTS;
use crate::pool::{FAULT, Pool};
use crate::statistics::Tally;
use crate::trace::{Attempt, OutputId, Trace};

/// The most kinds of unattributed incident that are kept. A kind is a set of propositions.
const MOST_UNATTRIBUTED: usize = 200;

/// Something that the traces do not show, and that may stand against a pass.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Incident {
    /// The target exited, rebooted or went away, and that was a fault, not an observation.
    Departure,
    /// The target said or did something outside every step.
    Unattributed {
        /// The propositions that it would have made true in a step, with spaces between them.
        output: String,
        /// What was seen, and the remedy.
        message: String,
    },
}

/// All unattributed incidents that have the same set of propositions.
#[derive(Clone, Debug)]
pub(super) struct Unattributed {
    pub(super) output: crate::Output,
    /// The message of the first such incident.
    pub(super) message: String,
    pub(super) count: u64,
}

/// The traces and the incidents of a run, which all its properties share.
pub(super) struct Evidence {
    pub(super) pool: Pool,
    /// The traces that met a fault, which no model is learned from.
    pub(super) discarded: Pool,
    /// Whether traces of an earlier run have come in, and none of this run yet.
    is_inheriting: bool,
    pub(super) assumptions: AssumptionChecks,
    /// The faults among all steps. A "win" of this tally is a fault.
    pub(super) faults: Tally,
    /// How often the target exited, rebooted or went away as a fault.
    pub(super) departures: u64,
    pub(super) unattributed: Vec<Unattributed>,
    /// For each output, whether the target has shown it.
    pub(super) is_seen: Vec<bool>,
    /// The outputs of reset in those of the run's own traces that were kept.
    pub(super) own_starts: BTreeSet<OutputId>,
}

impl Evidence {
    pub(super) fn new() -> Self {
        Self {
            pool: Pool::new(),
            discarded: Pool::new(),
            is_inheriting: false,
            assumptions: AssumptionChecks::default(),
            faults: Tally::default(),
            departures: 0,
            unattributed: Vec::new(),
            is_seen: Vec::new(),
            own_starts: BTreeSet::new(),
        }
    }

    /// Whether a model may be learned from `trace`. Outputs beyond [`MAX_OUTPUTS`] have lost propositions, so
    /// no strategy may rely on them.
    pub(super) fn is_learnable(trace: &Trace) -> bool {
        trace.events().all(|(_, output)| (output as usize) < MAX_OUTPUTS)
    }

    /// Takes in a trace of an earlier run.
    pub(super) fn inherit(&mut self, trace: &Trace) {
        self.is_inheriting = true;
        self.see(trace);
        self.add_to_pool(trace);
    }

    /// Marks the traces so far as those of an earlier run, if they came from [`Self::inherit`].
    pub(super) fn end_inheriting(&mut self) {
        if std::mem::take(&mut self.is_inheriting) {
            self.pool.mark_as_inherited();
            self.assumptions.forget_successions();
        }
    }

    /// Takes in an attempt of this run. It joins the pool if it `is_kept`, and else the discarded traces.
    pub(super) fn add(&mut self, attempt: &Attempt, is_kept: bool) {
        self.end_inheriting();
        self.faults =
            self.faults + Tally { wins: attempt.faulty_input.is_some().into(), trials: attempt.steps() };
        self.see(&attempt.trace);
        if is_kept {
            self.own_starts.insert(attempt.trace.start);
            self.add_to_pool(&attempt.trace);
        } else {
            let mut trace = attempt.trace.clone();
            trace.steps.extend(attempt.faulty_input.map(|input| (input, FAULT)));
            self.discarded.add(&trace);
        }
    }

    fn see(&mut self, trace: &Trace) {
        for (_, output) in trace.events() {
            self.is_seen.resize(self.is_seen.len().max(output as usize + 1), false);
            self.is_seen[output as usize] = true;
        }
    }

    fn add_to_pool(&mut self, trace: &Trace) {
        if Self::is_learnable(trace) {
            self.pool.add(trace);
            self.assumptions.add(trace, &self.pool);
        }
    }

    pub(super) fn note(&mut self, incident: &Incident) {
        let Incident::Unattributed { output, message } = incident else {
            self.departures += 1;
            return;
        };
        let output = crate::Output::parse(output);
        // A set that brings a new proposition is always kept, as a property may name that one.
        let is_known = |name| self.unattributed.iter().any(|known| known.output.holds(name));
        let has_room = self.unattributed.len() < MOST_UNATTRIBUTED || !output.propositions().all(is_known);
        match self.unattributed.iter_mut().find(|known| known.output == output) {
            Some(known) => known.count += 1,
            None if has_room => {
                self.unattributed.push(Unattributed { output, message: message.clone(), count: 1 })
            }
            None => {}
        }
    }
}
