//! Starts measurements, and hands out their traces. Runs and replays share it.

use std::sync::Arc;

use super::budget::Room;
use super::measurement::{Announcement, Design, Measurement, Plan, Sample, fixed_confidence};
use super::question::{Phase, Stopped};
use super::sample_size::{Demand, traces_for_sequential_test, traces_for_threshold};
use super::{Batch, Search};
use crate::controller::Controller;
use crate::methods::Candidate;
use crate::policy::{Play, Purpose};
use crate::{Strategy, TooLarge};

/// An attempt that needs no more traces than this is always worth it.
const CHEAP_ATTEMPT: u64 = 30;
/// Attempts that prove nothing take at most this share of the traces.
const ATTEMPT_SHARE: f64 = 0.2;
/// An attempt is given so many times the traces that it should need.
const ATTEMPT_MARGIN: u64 = 3;
/// A hypothesis that is sure of its strategy may not have seen it fail yet.
const HIGHEST_EXPECTATION: f64 = 0.9;
/// Enough to tell a fault that comes every second time from the noise of a usable line.
const FAULT_REPETITIONS: u64 = 12;

impl Search {
    pub(super) fn is_measuring(&self) -> bool {
        self.questions.iter().any(|question| question.measuring.is_some())
    }

    /// The next traces of the measurements under way, which all have the same strategy.
    pub(super) fn measuring_batch(&mut self) -> Option<Batch> {
        let open = || {
            let questions = self.questions.iter().enumerate();
            questions.filter_map(|(index, question)| Some((index, question, question.measuring.as_ref()?)))
        };
        let (index, question, measurement) = open().next()?;
        let purpose = match (measurement.plan.design, &question.candidate) {
            (Design::Attempt { .. } | Design::Pilot, Some(candidate)) => {
                Purpose::Trial { round: candidate.round }
            }
            (Design::Pilot | Design::Fixed | Design::Replay, _) => Purpose::Trial { round: u64::MAX },
            _ => Purpose::Exploration,
        };
        let length = open().map(|(_, question, _)| question.max_length).max()?;
        let (longest, promised) = (u64::from(length.max(1)), self.budget.promised);
        let wanted = open().map(|(.., it)| {
            let allowed = it.plan.steps.saturating_sub(it.sample.steps + promised.steps) / longest;
            allowed.min(it.wanted(self.settings.devices as u64).saturating_sub(promised.traces))
        });
        // Once the number is fixed, only the hard limits cut it short, and no guess at the pace.
        let traces = (wanted.max()?.min(self.budget.steps_left() / longest))
            .min(self.budget.batch_size(u64::MAX, length.into()));
        if traces == 0 {
            return None;
        }
        let properties = open().map(|(index, ..)| 1 << index).sum();
        let play = Play { properties, ..Play::new(measurement.controller.clone(), length, purpose) };
        Some(self.issue(index, vec![play; traces as usize]))
    }

    /// Ends the measurements under way, as the budget has no further trace for them.
    pub(super) fn end_measurements(&mut self) {
        self.announced -= std::mem::take(&mut self.announcements).len();
        self.questions.iter_mut().for_each(|question| question.end_measurement());
    }

    /// The probability to expect of `candidate`, and the traces that should prove it to break the threshold.
    fn attempt_for(&self, index: usize, candidate: &Candidate) -> Option<(Design, u64)> {
        let question = &self.questions[index];
        let threshold = question.threshold().filter(|_| question.property.is_broken_by(candidate.value))?;
        let expected = candidate.value.min(threshold + (1.0 - threshold) * HIGHEST_EXPECTATION);
        let design = Design::Attempt { expected };
        Some((design, traces_for_sequential_test(expected, threshold, question.risks.next(design))))
    }

    /// The strategy to measure at once, if any: the `learned` one, or else the inputs of the shortest success.
    pub(super) fn likely_to_break_threshold(
        &mut self,
        index: usize,
        learned: Option<Candidate>,
    ) -> Result<Option<Candidate>, TooLarge> {
        let learned = learned.filter(|it| self.is_worth_attempting(index, it));
        let question = &mut self.questions[index];
        if learned.is_some() || question.threshold().is_none() {
            return Ok(learned);
        }
        // A hypothesis may take long to learn what leads to a success, as when a hidden counter does.
        let sequence = question.shortest_win_as_strategy(&self.evidence.pool, self.inputs.len(), |_| true)?;
        let sequence = sequence.map(|(controller, value)| Candidate { controller, value, round: u64::MAX });
        // Its value may rest on one lucky trace, so the attempt must be cheap beside the steps so far.
        let (length, so_far) = (u64::from(self.questions[index].max_length), self.budget.spent.steps);
        let is_cheap = |(_, traces): (Design, u64)| {
            traces.saturating_mul(length) as f64 <= so_far as f64 * ATTEMPT_SHARE
        };
        Ok(sequence.filter(|it| {
            self.is_worth_attempting(index, it) && self.attempt_for(index, it).is_some_and(is_cheap)
        }))
    }

    fn is_worth_attempting(&self, index: usize, candidate: &Candidate) -> bool {
        let (question, so_far) = (&self.questions[index], self.budget.spent.traces);
        let wasted: u64 = question.others.iter().map(|measurement| measurement.sample.attempts()).sum();
        self.settings.stop_early
            && wasted <= CHEAP_ATTEMPT.max((so_far as f64 * ATTEMPT_SHARE) as u64)
            && self.attempt_for(index, candidate).is_some_and(|(_, traces)| {
                traces <= so_far.max(CHEAP_ATTEMPT)
                    && traces <= self.budget.left().traces(question.max_length.into())
            })
    }

    pub(super) fn attempt_to_break_threshold(&mut self, index: usize) {
        let candidate = self.questions[index].candidate.clone();
        match candidate.and_then(|candidate| Some((self.attempt_for(index, &candidate)?, candidate))) {
            Some(((design, traces), candidate)) => {
                let plan =
                    Plan { design, traces: traces * ATTEMPT_MARGIN, steps: self.open_ended_steps(index) };
                self.begin(index, candidate.controller, plan);
            }
            None => self.questions[index].phase = Phase::Learning,
        }
    }

    pub(super) fn refute(&mut self, index: usize, controller: Arc<Controller>) {
        let plan = Plan { design: Design::Refutation, traces: u64::MAX, steps: self.open_ended_steps(index) };
        self.begin(index, controller, plan);
    }

    pub(super) fn repeat_fault(&mut self, index: usize, controller: Arc<Controller>) {
        self.begin(
            index,
            controller,
            Plan { design: Design::Repetition, traces: FAULT_REPETITIONS, steps: u64::MAX },
        );
    }

    /// The steps for a measurement that could go on for ever, and must leave some to the other properties.
    fn open_ended_steps(&self, index: usize) -> u64 {
        let unfinished = self.questions.iter().filter(|question| question.phase != Phase::Done).count();
        let length = u64::from(self.questions[index].max_length.max(1));
        match unfinished {
            ..=1 => self.budget.steps_left(),
            _ => self.budget.left().scaled(1.0 / unfinished as f64).traces(length as f64) * length,
        }
    }

    /// Freezes the strategy, and starts its pilot or its validation.
    pub(super) fn validate(&mut self, index: usize) -> Result<(), TooLarge> {
        let controller = self.freeze(index)?;
        if !self.is_replay && self.questions[index].reconsider() {
            return Ok(());
        }
        // Properties with the same strategy share its traces: they are fresh for each of them.
        let mut group = vec![index];
        let waiting: Vec<usize> = (index..self.questions.len())
            .filter(|&it| self.questions[it].phase == Phase::Validating)
            .collect();
        for &other in &waiting[1..] {
            if self.needs_no_pilot(index) && self.needs_no_pilot(other) && self.freeze(other)? == controller {
                group.push(other);
            }
        }
        let left = if self.is_replay { self.budget.left() } else { self.budget.left_for_validation() };
        let share = group.len() as f64 / waiting.len() as f64;
        let length = group.iter().map(|&member| self.questions[member].max_length).max().unwrap_or_default();
        for member in group {
            let plan = self.plan_validation(member, left.scaled(share), length, share < 1.0);
            self.begin(member, controller.clone(), plan);
        }
        Ok(())
    }

    pub(super) fn freeze(&mut self, index: usize) -> Result<Arc<Controller>, TooLarge> {
        if let Some(controller) = &self.questions[index].frozen {
            return Ok(controller.clone());
        }
        let (learner, mut context) = self.learner(index);
        let findings = learner.conclude(&mut context)?;
        self.budget.change_pace();
        let question = &mut self.questions[index];
        (question.hypothesis, question.pilot) = (Some(findings.hypothesis), None);
        let controller = Arc::new(findings.controller);
        question.candidate =
            Some(Candidate { controller: controller.clone(), value: findings.value, round: findings.round });
        Ok(question.frozen.insert(controller).clone())
    }

    fn is_open_ended(&self, index: usize) -> bool {
        self.is_replay && self.questions[index].threshold().is_some() && self.settings.stop_early
    }

    /// Where the whole run has won no trace, a pilot would win none either.
    fn needs_no_pilot(&self, index: usize) -> bool {
        let question = &self.questions[index];
        let is_hopeless = !self.is_replay && question.shortest_win.is_none() && question.reported.is_none();
        is_hopeless || self.is_open_ended(index)
    }

    pub(super) fn demand(&self, index: usize, room: Room, max_length: u32) -> Demand {
        let question = &self.questions[index];
        Demand {
            precision: self.settings.precision,
            confidence: fixed_confidence(question.risks.next(Design::Fixed)),
            threshold: question.threshold().filter(|_| self.settings.stop_early),
            counts_discards: self.must_count_discards(index),
            max_length,
            room,
        }
    }

    fn plan_validation(&self, index: usize, mut room: Room, max_length: u32, has_successors: bool) -> Plan {
        /// What a validation that would take all steps leaves for clearing the obstacles to a pass.
        const REVIEW_SHARE: f64 = 0.25;
        let (question, steps) = (&self.questions[index], room.steps as u64);
        if self.is_open_ended(index) {
            let by_time = room.traces(max_length.into()) * u64::from(max_length.max(1));
            return Plan {
                design: Design::Replay,
                traces: u64::MAX,
                steps: if has_successors { by_time } else { steps },
            };
        }
        if !self.settings.stop_early && !self.is_replay && question.threshold().is_some() {
            room = room.scaled(1.0 - REVIEW_SHARE);
        }
        let demand = self.demand(index, room, max_length);
        let is_piloting = !self.needs_no_pilot(index) && question.reported.is_none();
        if let Some(more) = demand.more_pilot_traces(question.pilot.as_ref()).filter(|_| is_piloting) {
            let so_far = question.pilot.as_ref().map_or(0, Sample::attempts);
            return Plan { design: Design::Pilot, traces: so_far + more, steps: u64::MAX };
        }
        let pilot = question.pilot.clone().unwrap_or_default();
        let wanted = match () {
            () if !self.settings.stop_early => u64::MAX,
            () if self.needs_no_pilot(index) => demand.traces_without_wins(question.faults.discards.rate()),
            // A replay also takes enough traces to show that a rare outcome is gone.
            () => demand.traces_after(&pilot).max(question.baseline.map_or(0, |baseline| {
                let rarer = baseline.rarer_outcome(self.settings.confidence);
                if rarer > 0.0 { 2 * traces_for_threshold(0.0, rarer, demand.confidence) } else { 0 }
            })),
        };
        Plan { design: Design::Fixed, traces: wanted.min(demand.affordable(&pilot)), steps }
    }

    fn begin(&mut self, index: usize, controller: Arc<Controller>, plan: Plan) {
        if self.open(index, controller.clone(), plan) {
            let strategy =
                Strategy::export(&controller, &self.inputs, self.questions[index].objective.outputs());
            self.announcements.push(Announcement { property: index, plan, strategy });
        }
    }

    /// Says whether the measurement makes a claim, and so has to be announced.
    fn open(&mut self, index: usize, controller: Arc<Controller>, plan: Plan) -> bool {
        let question = &mut self.questions[index];
        let number = (!matches!(plan.design, Design::Pilot | Design::Repetition)).then_some(self.announced);
        self.announced += usize::from(number.is_some());
        // A pilot that is lengthened keeps its traces.
        let sample = question.pilot.take_if(|_| plan.design == Design::Pilot).unwrap_or_default();
        let risk = question.risks.take(plan.design);
        question.measuring = Some(Measurement { controller, plan, risk, number, sample });
        number.is_some()
    }

    /// Takes up a measurement that the run had begun before it was interrupted.
    pub(super) fn resume_measurement(
        &mut self,
        announcement: &Announcement,
        controller: Controller,
    ) -> Result<(), TooLarge> {
        let (index, plan, controller) = (announcement.property, announcement.plan, Arc::new(controller));
        // Only measurements that began together go on side by side.
        for (other, question) in self.questions.iter_mut().enumerate() {
            if question.measuring.as_ref().is_some_and(|it| other == index || it.sample.attempts() > 0) {
                question.end_measurement();
            }
        }
        if matches!(plan.design, Design::Fixed | Design::Replay) {
            if !self.is_replay && self.questions[index].reported.is_none() {
                let has_room = self.settings.stop_early && !self.has_spent_learning_room(index);
                self.questions[index].end_learning(if has_room {
                    Stopped::Converged
                } else {
                    Stopped::Budget
                });
                self.freeze(index)?;
            }
            let question = &mut self.questions[index];
            (question.phase, question.frozen) = (Phase::Validating, Some(controller.clone()));
        }
        self.open(index, controller, plan);
        if plan.traces == 0 {
            self.questions[index].end_measurement();
        }
        Ok(())
    }
}
