//! What the run has seen of the target, whatever the property.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::judge::AssumptionChecks;
use super::property_task::Stopped;
use crate::player::MAX_OUTPUTS;
use crate::pool::Pool;
use crate::statistics::Tally;
use crate::trace::{OutputId, PlayedTrace, Trace, TraceEnd};
use crate::values::Sighting;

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
    /// The like, of a sort that a healthy target can give too. It stands only against a plain gate: one that names
    /// a proposition of `output`, or any if that is empty.
    Doubt {
        /// As for [`Self::Unattributed`].
        output: String,
        /// What was seen, and the remedy.
        message: String,
    },
    /// The target was listened to after a trace, as [`crate::ActiveTrace::listening`] asked.
    Listened {
        /// For how long.
        milliseconds: u64,
    },
}

/// All unattributed incidents that have the same set of propositions.
#[derive(Clone, Debug)]
pub(super) struct Unattributed {
    pub(super) output: crate::Output,
    /// The message of the first such incident.
    pub(super) message: String,
    pub(super) count: u64,
    pub(super) is_doubt: bool,
}

/// The traces and the incidents of a run, which all its properties share.
pub(super) struct Evidence {
    /// Every answered step, also of the traces that then met a fault.
    pub(super) pool: Pool,
    /// If inputs take values, the pool that tells them all apart. The assumptions are checked on it.
    pub(super) exact_pool: Option<Pool>,
    /// Whether traces of an earlier run have come in, and none of this run yet.
    is_inheriting: bool,
    pub(super) assumptions: AssumptionChecks,
    /// The faults among all steps. A "win" of this tally is a fault.
    pub(super) faults: Tally,
    /// How often the target exited, rebooted or went away as a fault.
    pub(super) departures: u64,
    pub(super) unattributed: Vec<Unattributed>,
    /// For each output that the target has shown, whether it has done so in this run.
    seen: Vec<Option<bool>>,
    /// The outputs of reset in those of the run's own traces that did not meet a fault at once.
    pub(super) own_starts: BTreeSet<OutputId>,
    pub(super) longest_trace: u64,
    /// Whether the target or the disk has failed for good.
    pub(super) has_run_failed: bool,
    pub(super) listened: Option<Duration>,
    /// Why the run has ended, if it has done so without the listening that a pass needs.
    pub(super) unheard: Option<Stopped>,
}

impl Evidence {
    pub(super) fn new() -> Self {
        Self {
            pool: Pool::new(),
            exact_pool: None,
            is_inheriting: false,
            assumptions: AssumptionChecks::default(),
            faults: Tally::default(),
            departures: 0,
            unattributed: Vec::new(),
            seen: Vec::new(),
            longest_trace: 0,
            has_run_failed: false,
            listened: None,
            unheard: None,
            own_starts: BTreeSet::new(),
        }
    }

    /// Whether a model may be learned from `trace`. Outputs beyond [`MAX_OUTPUTS`] have lost propositions, so
    /// no strategy may rely on them.
    pub(super) fn is_learnable(trace: &Trace) -> bool {
        trace.events().all(|(_, output)| (output as usize) < MAX_OUTPUTS)
    }

    /// Takes in a trace of an earlier run.
    pub(super) fn inherit(&mut self, sighting: &Sighting<'_>) {
        self.is_inheriting = true;
        self.add_trace(sighting, false);
    }

    /// Marks the traces so far as those of an earlier run, if they came from [`Self::inherit`].
    pub(super) fn end_inheriting(&mut self) {
        if std::mem::take(&mut self.is_inheriting) {
            self.exact_pool.iter_mut().chain([&mut self.pool]).for_each(Pool::mark_as_inherited);
            self.assumptions.forget_successions();
        }
    }

    /// Takes in a trace of this run.
    pub(super) fn add(&mut self, sighting: &Sighting<'_>) {
        let PlayedTrace { attempt, end, .. } = &*sighting.played;
        self.end_inheriting();
        let is_faulty = attempt.faulty_input.is_some();
        self.faults = self.faults + Tally { wins: is_faulty.into(), trials: attempt.steps() };
        self.departures += u64::from(*end == TraceEnd::Departure);
        self.longest_trace = self.longest_trace.max(attempt.steps());
        self.own_starts.extend((!is_faulty || attempt.steps() > 1).then_some(attempt.trace.start));
        self.add_trace(sighting, true);
    }

    /// The outputs that the target has shown, each with whether it has done so in this run.
    pub(super) fn seen(&self) -> impl Iterator<Item = (usize, bool)> {
        self.seen.iter().enumerate().filter_map(|(output, &is_own)| Some((output, is_own?)))
    }

    fn add_trace(&mut self, Sighting { played, exact, is_for_learning, .. }: &Sighting<'_>, is_own: bool) {
        let trace = &played.attempt.trace;
        for (_, output) in trace.events() {
            self.seen.resize(self.seen.len().max(output as usize + 1), None);
            self.seen[output as usize] = self.seen[output as usize].max(Some(is_own));
        }
        if Self::is_learnable(trace) && *is_for_learning {
            self.pool.add(trace);
        }
        match exact {
            _ if !Self::is_learnable(trace) => {}
            None => self.assumptions.add(trace, &self.pool),
            Some(exact) => {
                let pool = self.exact_pool.get_or_insert_with(Pool::new);
                pool.add(exact);
                self.assumptions.add(exact, pool);
            }
        }
    }

    pub(super) fn note(&mut self, incident: &Incident) {
        match incident {
            Incident::Departure => self.departures += 1,
            Incident::Unattributed { output, message } => self.add_unattributed(output, message, false),
            Incident::Doubt { output, message } => self.add_unattributed(output, message, true),
            &Incident::Listened { milliseconds } => self.listened = Some(Duration::from_millis(milliseconds)),
        }
    }

    fn add_unattributed(&mut self, output: &str, message: &str, is_doubt: bool) {
        let output = crate::Output::parse(output);
        // A set that brings a new proposition is always kept, as a property may name that one.
        let is_known =
            |name| self.unattributed.iter().any(|it| it.is_doubt == is_doubt && it.output.holds(name));
        let has_room = self.unattributed.len() < MOST_UNATTRIBUTED
            || output.text().is_empty()
            || !output.propositions().all(is_known);
        match self.unattributed.iter_mut().find(|it| it.output == output && it.is_doubt == is_doubt) {
            Some(known) => known.count += 1,
            None if has_room => {
                self.unattributed.push(Unattributed { output, message: message.into(), count: 1, is_doubt })
            }
            None => {}
        }
    }
}
