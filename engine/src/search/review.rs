//! Looks for what the model and the traces hold against a pass, and for the traces that could clear it.

use std::sync::Arc;

use super::Search;
use super::finding::Finding;
use super::measurement::{Design, Measurement, OUTWEIGHABLE};
use super::question::{Doubts, Question, Stopped};
use super::settings::Method;
use crate::TooLarge;
use crate::checker::{self, Optimum};
use crate::controller::Controller;
use crate::mdp::StateId;
use crate::methods::{self, Context};
use crate::monitor::{WON, is_decided};
use crate::objective::Objective;
use crate::planner::{Guide, Plan};
use crate::policy::Purpose;
use crate::pool::{Pool, ROOT};
use crate::statistics::Tally;
use crate::trace::Trace;

/// A measurement refutes the model's best strategy too, if the model rates the measured one this nearly as high.
const ALIKE: f64 = 0.95;

/// What to do about a threshold that is not decided yet.
pub(super) enum Remedy {
    /// Measure a strategy that may break it.
    Refute(Arc<Controller>),
    /// Send the inputs that led to a fault again.
    RepeatFault(Arc<Controller>),
    Learn,
    /// Validate again, with more traces or a better strategy.
    Validate,
}

impl Search {
    /// The next thing that could decide the threshold of a validated property, within the budget.
    pub(super) fn review(&mut self, index: usize) -> Result<Option<Remedy>, TooLarge> {
        if self.is_replay || self.questions[index].threshold().is_none() {
            return Ok(None);
        }
        self.update_doubts(index)?;
        let (question, findings) = (&self.questions[index], self.findings(index));
        let (Some(validation), Some(doubts)) = (&question.reported, &question.doubts) else {
            return Ok(None);
        };
        let has_room = self.budget.left().traces(question.max_length.into()) > 0;
        // A refutation that has used up its steps would do so again.
        let is_open = |it: &Measurement| {
            it.plan.design == Design::Refutation && !it.passes_with(it.sample.tally, &question.property)
        };
        if !has_room || question.others.iter().any(is_open) {
            return Ok(None);
        }
        if let Some((controller, _)) = &doubts.suspect {
            return Ok(Some(Remedy::Refute(controller.clone())));
        }
        if findings.iter().any(Finding::stays_whatever_is_spent) {
            return Ok(None);
        }
        if let Some(inputs) = question.faults.inputs_to_repeat() {
            let outputs = question.objective.outputs().len();
            let controller = Controller::scripted(inputs, self.inputs.len(), outputs);
            return Ok(Some(Remedy::RepeatFault(Arc::new(controller))));
        }
        if question.frozen.is_none() && self.is_worth_validating(index, validation, false) {
            return Ok(Some(Remedy::Validate));
        }
        let tally = if self.must_count_discards(index) {
            validation.sample.at_worst(0)
        } else {
            validation.sample.tally
        };
        if !validation.passes_with(tally, &question.property) {
            let is_hopeless = tally != validation.sample.tally
                && question.property.is_broken_by((tally.rate() / OUTWEIGHABLE).min(1.0));
            return Ok((!is_hopeless && self.is_worth_validating(index, validation, true))
                .then_some(Remedy::Validate));
        }
        let has_more_to_learn = doubts.untried_at.is_some() || !question.learner.has_converged();
        Ok((has_more_to_learn && self.room_to_learn_on(index).is_some()).then_some(Remedy::Learn))
    }

    /// Whether there is room for a validation as large as the `last`, or for a larger one.
    fn is_worth_validating(&self, index: usize, last: &Measurement, must_be_larger: bool) -> bool {
        let demand = self.demand(index, self.budget.left_for_validation(), self.questions[index].max_length);
        let (affordable, before) = (demand.affordable(&last.sample), last.sample.attempts());
        affordable > before && (!must_be_larger || demand.traces_after(&last.sample) > before)
    }

    /// Learns a model from all traces, unless there is one, and sees what it holds against a pass.
    pub(super) fn update_doubts(&mut self, index: usize) -> Result<(), TooLarge> {
        let steps = self.budget.spent.steps;
        if self.questions[index].doubts.as_ref().is_some_and(|doubts| doubts.steps == steps) {
            return Ok(());
        }
        if self.is_replay {
            return self.update_doubts_of_replay(index);
        }
        self.hand_over_to_default_method(index)?;
        let (learner, mut context) = self.learner(index);
        let findings = learner.conclude(&mut context)?;
        let Some(guide) = learner.latest_hypothesis() else { return Ok(()) };
        let (stages, has_converged) = (context.stages()?, learner.has_converged());
        let question = &mut self.questions[index];
        let mut doubts = Doubts { steps, ..Doubts::default() };

        let (depths, deepest) = (guide.depths(&stages), self.settings.coverage.depth.unwrap_or(u32::MAX));
        let is_untried = |state: StateId, input| {
            guide.mdp.transitions(state, input).is_empty()
                && depths[state as usize].is_some_and(|depth| depth <= deepest)
        };
        let hopeful = Plan::new(&guide.mdp, &stages, question.max_length, 1.0, |prospect| {
            if is_untried(prospect.state, prospect.input) { 1.0 } else { prospect.mean }
        });
        let greedy = Plan::greedy(&guide.mdp, &stages, question.max_length);
        let (with_untried, without) = (hopeful.start_value(&guide.mdp), greedy.start_value(&guide.mdp));
        if guide.mdp.start.is_empty()
            || (question.property.is_broken_by(with_untried) && with_untried > without)
        {
            let untried = (0..)
                .zip(&depths)
                .filter(|&(state, _)| guide.mdp.inputs().any(|input| is_untried(state, input)));
            doubts.untried_at = Some(untried.filter_map(|(_, &depth)| depth).min().unwrap_or(0));
        }

        let optimum = Optimum::new(&guide.mdp, &mut question.objective).map_or(without, |it| it.value());
        if question.property.is_broken_by(optimum) {
            question.suspect_best_strategy(&guide, guide.controller(&greedy), optimum, &mut doubts);
        }
        let best = Arc::new(findings.controller);
        let property = question.property.clone();
        let has_passed = |it: &Measurement| it.passes_with(it.sample.tally, &property);
        let others = [
            Some((best.clone(), findings.value)),
            question.shortest_win_as_strategy(&self.evidence.pool, self.inputs.len(), has_passed)?,
        ];
        let attempts = question.others.iter().map(|it| (it.controller.clone(), it.sample.at_best().rate()));
        let is_unrefuted = |(controller, value): &(Arc<Controller>, f64)| {
            question.property.is_broken_by(*value)
                && !question.passed().any(|it| it.controller == *controller)
        };
        doubts.suspect =
            doubts.suspect.take().or_else(|| others.into_iter().flatten().chain(attempts).find(is_unrefuted));

        // Further learning may have found a strategy that does more harm than the validated one.
        let is_better =
            question.reported.as_ref().is_some_and(|it| findings.value > it.interval(it.sample.tally)[1]);
        if question.further_learning.take().is_some()
            && is_better
            && self.settings.method == Method::default()
        {
            question.frozen = None;
        }
        if has_converged && self.settings.stop_early {
            question.stopped = Stopped::Converged;
        }
        (question.hypothesis, question.doubts) =
            (Some(guide.line.with_losses(guide.mdp.clone())), Some(doubts));
        Ok(())
    }

    /// A pass is earned in the same way whichever method has failed to break the threshold.
    fn hand_over_to_default_method(&mut self, index: usize) -> Result<(), TooLarge> {
        let question = &mut self.questions[index];
        if self.settings.method != Method::default() && question.doubts.is_none() {
            question.learner = methods::learner(Method::default(), &self.settings);
            question.requested.clear();
            question.sizes.clear();
            if let Some(trace) = question.shortest_win.clone() {
                let judgement = question.judge(&trace)?;
                question.learner.observe(&mut question.objective, &trace, judgement, Purpose::Exploration);
            }
        }
        Ok(())
    }

    /// A replay needs a model only to tell what would have become of the traces that were cut.
    fn update_doubts_of_replay(&mut self, index: usize) -> Result<(), TooLarge> {
        let mut doubts = Doubts { steps: self.budget.spent.steps, ..Doubts::default() };
        let has_cut_and_won =
            |it: &&Measurement| it.sample.cut > it.sample.cut_and_won && it.sample.tally.wins > 0;
        if let Some(controller) =
            self.questions[index].reported.as_ref().filter(has_cut_and_won).map(|it| it.controller.clone())
        {
            let (_, mut context): (_, Context<'_>) = self.learner(index);
            let hypothesis = methods::learn_model(&mut context)?;
            let value = checker::value_of(&hypothesis, context.objective, &controller, &|_| None).ok();
            doubts.beyond_cut = value.filter(|&value| self.questions[index].property.is_broken_by(value));
        }
        self.questions[index].doubts = Some(doubts);
        Ok(())
    }
}

impl Question {
    /// The measurements whose completed traces are on the right side of the threshold.
    fn passed(&self) -> impl Iterator<Item = &Measurement> {
        self.reported.iter().chain(&self.others).filter(|it| it.passes_with(it.sample.tally, &self.property))
    }

    /// The model's `best` strategy breaks the threshold. That stands unless one as good has been measured.
    fn suspect_best_strategy(&mut self, guide: &Guide, best: Controller, optimum: f64, doubts: &mut Doubts) {
        let passed: Vec<(Arc<Controller>, bool)> = self
            .passed()
            .map(|it| {
                let wins = it.sample.tally.wins + it.sample.cut - it.sample.cut_and_won;
                (it.controller.clone(), it.passes_with(Tally { wins, ..it.sample.tally }, &self.property))
            })
            .collect();
        let mut value_of = |controller: &Controller| {
            checker::cut_value_of(&guide.mdp, &mut self.objective, controller, self.max_length).unwrap_or(0.0)
        };
        let value = value_of(&best);
        let alike: Vec<bool> = passed
            .iter()
            .filter(|(controller, _)| value_of(controller) >= ALIKE * value)
            .map(|it| it.1)
            .collect();
        if alike.is_empty() {
            doubts.suspect = Some((Arc::new(best), optimum));
        } else if !alike.contains(&true) && self.property.horizon().is_none() {
            doubts.beyond_cut = Some(optimum);
        }
    }

    /// The inputs of the shortest success, and how often all traces that began with them have succeeded.
    /// A model may pass off a sure way to succeed as a rare accident.
    /// Gives nothing if these inputs have had a measurement that `is_enough`.
    pub(super) fn shortest_win_as_strategy(
        &mut self,
        pool: &Pool,
        inputs: usize,
        is_enough: impl Fn(&Measurement) -> bool,
    ) -> Result<Option<(Arc<Controller>, f64)>, TooLarge> {
        let Some(trace) = self.shortest_win.as_ref().filter(|trace| !trace.steps.is_empty()) else {
            return Ok(None);
        };
        let rate = rate_of_inputs(trace, pool, &mut self.objective)?;
        let sequence: Vec<_> = trace.steps.iter().map(|&(input, _)| input).collect();
        let is_measured =
            |it: &Measurement| it.controller.nodes.iter().map(|node| node.input).eq(sequence.iter().copied());
        let controller = || Controller::scripted(&sequence, inputs, self.objective.outputs().len());
        let is_settled = self.reported.iter().chain(&self.others).any(|it| is_measured(it) && is_enough(it));
        Ok((!is_settled).then(|| (Arc::new(controller()), rate)))
    }
}

/// The probability of the objective if the inputs of `trace` are sent, by the frequencies in the pool.
fn rate_of_inputs(trace: &Trace, pool: &Pool, objective: &mut Objective) -> Result<f64, TooLarge> {
    let (mut level, mut won) = (vec![(ROOT, objective.monitor.start(), 1.0)], 0.0);
    for (input, _) in trace.events() {
        for (prefix, stage, share) in std::mem::take(&mut level) {
            let total: f64 = pool.outcomes(prefix, input).map(|child| f64::from(pool[child].count)).sum();
            for child in pool.outcomes(prefix, input) {
                let (stage, share) = (
                    objective.next(stage, pool[child].output)?,
                    share * f64::from(pool[child].count) / total,
                );
                won += if stage == WON { share } else { 0.0 };
                level.extend((!is_decided(stage)).then_some((child, stage, share)));
            }
        }
    }
    Ok((won + objective.undecided_value() * level.iter().map(|&(.., share)| share).sum::<f64>()).min(1.0))
}
