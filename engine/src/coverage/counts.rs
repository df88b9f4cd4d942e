//! Counts what the traces have tried in each state, and compares that with the goal.

use super::cycles::Cycles;
use super::goal::{Coverage, CoverageGoal, RequiredTries};
use super::words::Words;
use crate::planner::{MonitorTable, Tracker};
use crate::pool::Pool;

/// The traces and the settings from which coverage is counted.
#[derive(Clone, Copy)]
pub(crate) struct CoverageInput<'a> {
    pub(crate) pool: &'a Pool,
    /// The traces that met a fault. Each ends with the output [`crate::pool::FAULT`].
    pub(crate) discarded: &'a Pool,
    pub(crate) goal: CoverageGoal,
    pub(crate) horizon: u32,
    pub(crate) confidence: f64,
}

/// For each state, whether an input that is sent there can bear on the property.
pub(crate) fn states_in_reach(
    tracker: &Tracker,
    monitor: &MonitorTable,
    source: CoverageInput<'_>,
) -> Vec<bool> {
    let deepest = source.goal.depth.unwrap_or(u32::MAX).min(source.horizon.saturating_sub(1));
    tracker.depths(monitor).iter().map(|depth| depth.is_some_and(|depth| depth <= deepest)).collect()
}

/// How often the run's own traces have tried each input sequence and each cycle, from each state.
pub(crate) struct Counts {
    pub(super) required: RequiredTries,
    depth: Option<u32>,
    states_in_reach: usize,
    /// Whether the hypothesis has any state. If not, even reset is untried.
    has_states: bool,
    pub(super) words: Words,
    /// Whether all input sequences have had their tries, except those that keep ending in a fault.
    has_enough_words: bool,
    pub(crate) cycles: Cycles,
}

impl Counts {
    /// Counts the tries of the sequences up to the length that the goal asks for, or up to `least_length` if
    /// that is greater, and the repetitions of the cycles.
    pub(crate) fn new(
        tracker: &Tracker,
        monitor: &MonitorTable,
        source: CoverageInput<'_>,
        least_length: u32,
    ) -> Self {
        let is_in_reach = states_in_reach(tracker, monitor, source);
        let states = is_in_reach.iter().filter(|&&is_in_reach| is_in_reach).count();
        let required = RequiredTries::new(
            source.goal,
            source.horizon,
            source.confidence,
            states,
            tracker.mdp.inputs().len(),
        );
        let mut words =
            Words::new(tracker, monitor, &is_in_reach, required.tries.len().max(least_length as usize));
        let mut cycles = Cycles::new(tracker, monitor, &is_in_reach, &required);
        for pool in [source.pool, source.discarded] {
            let states = tracker.states_of(pool);
            words.count(tracker, pool, &states);
            cycles.count(tracker, pool, &states);
        }
        words.give_up_on_faults();
        let has_enough = |(index, &tries): (usize, &u32)| {
            index < words.longest() && words.fewest_tries(index + 1, false) >= tries
        };
        let has_states = !is_in_reach.is_empty();
        let has_enough_words = has_states && required.tries.iter().enumerate().all(has_enough);
        Self {
            has_enough_words,
            required,
            depth: source.goal.depth,
            states_in_reach: states,
            has_states,
            words,
            cycles,
        }
    }

    /// What the counts rule out.
    pub(crate) fn coverage(&self) -> Coverage {
        let fewest = |length| self.words.fewest_tries(length, true);
        let is_covered = |length: &usize| fewest(*length) >= self.required.tries_for_half;
        let chance = match fewest(1) {
            0 => None,
            u32::MAX => self.has_states.then_some(0.0),
            tries => Some(-(self.required.risk.ln() / f64::from(tries)).exp_m1()),
        };
        Coverage {
            chance,
            sequence_length: (1..=self.words.longest())
                .take_while(|length| self.has_states && is_covered(length))
                .count() as u32,
            // While an input is untried, there may be cycles that the hypothesis does not have.
            repetitions: if chance.is_some() { self.cycles.repetitions() } else { 0 },
            depth: self.depth,
            states: self.states_in_reach,
            ..Coverage::default()
        }
    }

    /// Whether the goal is reached, leaving aside the sequences that keep ending in a fault.
    pub(crate) fn is_complete(&self) -> bool {
        self.has_enough_words && self.cycles.due().next().is_none()
    }

    pub(crate) fn has_only_cycles_left(&self) -> bool {
        self.has_enough_words
    }
}
