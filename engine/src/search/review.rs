//! Looks for what the model and the traces hold against a pass, and for the traces that could clear it.

use std::sync::Arc;

use super::Search;
use super::finding::Finding;
use super::measurement::{Design, Measurement, PASSABLE_SHARE};
use super::property_task::{ModelReview, PropertyTask, Stopped};
use crate::TooLarge;
use crate::checker::{self, Optimum};
use crate::controller::Controller;
use crate::mdp::StateId;
use crate::methods::{self, Context};
use crate::monitor::{WON, is_decided};
use crate::objective::Objective;
use crate::planner::{Plan, Tracker};
use crate::policy::Purpose;
use crate::pool::{Pool, ROOT};
use crate::settings::Method;
use crate::statistics::Tally;
use crate::trace::Trace;

/// A measured strategy stands in for the model's best one if the model gives it at least this share of the
/// best one's value.
const STAND_IN_SHARE: f64 = 0.95;

/// What to do next about a threshold that is not decided yet.
pub(super) enum Remedy {
    /// Measure a strategy that may break it.
    Refute(Arc<Controller>),
    /// Send the inputs that led to a fault again.
    RepeatFault(Arc<Controller>),
    /// Go back to learning, to cover more of the target.
    Learn,
    /// Validate again, with more traces or a better strategy.
    Validate,
}

impl Search {
    /// The next thing that could decide the threshold of a validated property, within the budget.
    pub(super) fn review(&mut self, index: usize) -> Result<Option<Remedy>, TooLarge> {
        if self.is_replay || self.tasks[index].threshold().is_none() {
            return Ok(None);
        }
        self.review_model(index)?;
        let (task, findings) = (&self.tasks[index], self.findings(index));
        let (Some(validation), Some(model_review)) = (&task.reported, &task.model_review) else {
            return Ok(None);
        };
        let has_room = self.budget.left().traces(task.max_length.into()) > 0;
        // A refutation that has used up its steps would do so again.
        let is_open = |it: &Measurement| {
            it.plan.design == Design::Refutation && !it.passes_with(it.sample.tally, &task.property)
        };
        if !has_room || task.others.iter().any(is_open) {
            return Ok(None);
        }
        if let Some((controller, _)) = &model_review.suspect {
            return Ok(Some(Remedy::Refute(controller.clone())));
        }
        if findings.iter().any(Finding::needs_the_user) {
            return Ok(None);
        }
        if let Some(inputs) = task.faults.inputs_to_repeat() {
            let outputs = task.objective.outputs().len();
            let controller = Controller::scripted(inputs, self.inputs.len(), outputs);
            return Ok(Some(Remedy::RepeatFault(Arc::new(controller))));
        }
        if task.frozen.is_none() && self.is_worth_validating(index, validation, false) {
            return Ok(Some(Remedy::Validate));
        }
        let tally = if self.must_count_discards(index) {
            validation.sample.at_worst(0)
        } else {
            validation.sample.tally
        };
        if !validation.passes_with(tally, &task.property) {
            let cannot_pass_at_worst = tally != validation.sample.tally
                && task.property.is_broken_by((tally.rate() / PASSABLE_SHARE).min(1.0));
            return Ok((!cannot_pass_at_worst && self.is_worth_validating(index, validation, true))
                .then_some(Remedy::Validate));
        }
        let has_more_to_learn = model_review.untried_at.is_some() || !task.learner.has_converged();
        Ok((has_more_to_learn && self.share_left_for_learning(index).is_some()).then_some(Remedy::Learn))
    }

    /// Whether the budget allows a validation with more traces than the `last`. If it `must_be_larger`, the
    /// last one's rate must also call for more traces.
    fn is_worth_validating(&self, index: usize, last: &Measurement, must_be_larger: bool) -> bool {
        let sizer = self.sizer(index, self.budget.left_for_validation(), self.tasks[index].max_length);
        let (affordable, before) = (sizer.affordable(&last.sample), last.sample.attempts());
        affordable > before && (!must_be_larger || sizer.traces_after(&last.sample) > before)
    }

    /// Learns a model from all traces, and records what it holds against a pass. Does nothing if no step has
    /// been taken since the last review.
    pub(super) fn review_model(&mut self, index: usize) -> Result<(), TooLarge> {
        let steps = self.budget.spent.steps;
        if self.tasks[index].model_review.as_ref().is_some_and(|model_review| model_review.steps == steps) {
            return Ok(());
        }
        if self.is_replay {
            return self.review_model_of_replay(index);
        }
        self.hand_over_to_default_method(index)?;
        let (learner, mut context) = self.learner(index);
        let learned = learner.conclude(&mut context)?;
        let Some(tracker) = learner.latest_hypothesis() else { return Ok(()) };
        let (monitor, has_converged) = (context.monitor()?, learner.has_converged());
        let task = &mut self.tasks[index];
        let mut model_review = ModelReview { steps, ..ModelReview::default() };

        let (depths, deepest) = (tracker.depths(&monitor), self.settings.coverage.depth.unwrap_or(u32::MAX));
        let is_untried = |state: StateId, input| {
            tracker.mdp.transitions(state, input).is_empty()
                && depths[state as usize].is_some_and(|depth| depth <= deepest)
        };
        let optimistic = Plan::new(&tracker.mdp, &monitor, task.max_length, |action| {
            if is_untried(action.state, action.input) { 1.0 } else { action.mean }
        });
        let greedy = Plan::greedy(&tracker.mdp, &monitor, task.max_length);
        let (with_untried, without) =
            (optimistic.start_value(&tracker.mdp), greedy.start_value(&tracker.mdp));
        if tracker.mdp.start.is_empty()
            || (task.property.is_broken_by(with_untried) && with_untried > without)
        {
            let states = 0..tracker.mdp.states() as StateId;
            let cells = states.flat_map(|state| tracker.mdp.inputs().map(move |input| (state, input)));
            model_review.untried = cells.filter(|&(state, input)| is_untried(state, input)).collect();
            let nearest = model_review.untried.iter().filter_map(|&(state, _)| depths[state as usize]).min();
            model_review.untried_at = Some(nearest.unwrap_or(0));
        }

        let optimum = Optimum::new(&tracker.mdp, &mut task.objective).map_or(without, |it| it.value());
        if task.property.is_broken_by(optimum) {
            task.suspect_best_strategy(&tracker, tracker.controller(&greedy), optimum, &mut model_review);
        }
        let best = Arc::new(learned.controller);
        let property = task.property.clone();
        let has_passed = |it: &Measurement| it.passes_with(it.sample.tally, &property);
        let others = [
            Some((best.clone(), learned.value)),
            task.shortest_win_as_strategy(&self.evidence.pool, self.inputs.len(), has_passed)?,
        ];
        let attempts = task.others.iter().map(|it| (it.controller.clone(), it.sample.at_best().rate()));
        let is_unrefuted = |(controller, value): &(Arc<Controller>, f64)| {
            task.property.is_broken_by(*value) && !task.passed().any(|it| it.controller == *controller)
        };
        model_review.suspect = model_review
            .suspect
            .take()
            .or_else(|| others.into_iter().flatten().chain(attempts).find(is_unrefuted));

        // Further learning may have found a strategy that does more harm than the validated one.
        let is_better =
            task.reported.as_ref().is_some_and(|it| learned.value > it.interval(it.sample.tally)[1]);
        if task.further_learning.take().is_some() && is_better && self.settings.method == Method::default() {
            task.frozen = None;
        }
        if has_converged && self.settings.stop_early {
            task.stopped = Stopped::Converged;
        }
        (task.hypothesis, task.model_review) =
            (Some(tracker.line_noise.with_losses(tracker.mdp.clone())), Some(model_review));
        Ok(())
    }

    /// Replaces the learner by the default one before the first review, so that a pass is earned in the same
    /// way whichever method has failed to break the threshold.
    fn hand_over_to_default_method(&mut self, index: usize) -> Result<(), TooLarge> {
        let task = &mut self.tasks[index];
        if self.settings.method != Method::default() && task.model_review.is_none() {
            task.learner = methods::learner(Method::default(), &self.settings, &task.property);
            task.requested.clear();
            task.sizes.clear();
            for trace in [task.shortest_win.clone(), task.shortest_late_win.clone()].into_iter().flatten() {
                let judgement = task.judge(&trace)?;
                task.learner.observe(&mut task.objective, &trace, judgement, Purpose::Exploration);
            }
        }
        Ok(())
    }

    /// Reviews a replay. It needs a model only to tell what would have become of the traces that were cut.
    fn review_model_of_replay(&mut self, index: usize) -> Result<(), TooLarge> {
        let mut model_review = ModelReview { steps: self.budget.spent.steps, ..ModelReview::default() };
        let has_cut_and_won =
            |it: &&Measurement| it.sample.cut > it.sample.cut_and_won && it.sample.tally.wins > 0;
        if let Some(controller) =
            self.tasks[index].reported.as_ref().filter(has_cut_and_won).map(|it| it.controller.clone())
        {
            let (_, mut context): (_, Context<'_>) = self.learner(index);
            let hypothesis = methods::learn_model(&mut context)?;
            let value = checker::value_of(&hypothesis, context.objective, &controller, &|_| None).ok();
            model_review.beyond_cut = value.filter(|&value| self.tasks[index].property.is_broken_by(value));
        }
        self.tasks[index].model_review = Some(model_review);
        Ok(())
    }
}

impl PropertyTask {
    /// The measurements whose completed traces are on the right side of the threshold.
    fn passed(&self) -> impl Iterator<Item = &Measurement> {
        self.reported.iter().chain(&self.others).filter(|it| it.passes_with(it.sample.tally, &self.property))
    }

    /// Records in `model_review` that the model's `best` strategy breaks the threshold, unless a strategy
    /// that is about as good has been measured and has passed. If that one passed only because its traces
    /// were cut, it records this instead.
    fn suspect_best_strategy(
        &mut self,
        tracker: &Tracker,
        best: Controller,
        optimum: f64,
        model_review: &mut ModelReview,
    ) {
        let passed: Vec<(Arc<Controller>, bool)> = self
            .passed()
            .map(|it| {
                let wins = it.sample.tally.wins + it.sample.cut - it.sample.cut_and_won;
                (it.controller.clone(), it.passes_with(Tally { wins, ..it.sample.tally }, &self.property))
            })
            .collect();
        let mut value_of = |controller: &Controller| {
            checker::cut_value_of(&tracker.mdp, &mut self.objective, controller, self.max_length)
        };
        // A strategy that is too large to rate can neither stand in for another, nor be easy to stand in for.
        let value = value_of(&best).unwrap_or(optimum);
        let alike: Vec<bool> = passed
            .iter()
            .filter(|(controller, _)| value_of(controller).is_ok_and(|it| it >= STAND_IN_SHARE * value))
            .map(|it| it.1)
            .collect();
        if alike.is_empty() {
            model_review.suspect = Some((Arc::new(best), optimum));
        } else if !alike.contains(&true) && self.property.horizon().is_none() {
            model_review.beyond_cut = Some(optimum);
        }
    }

    /// A strategy that sends the inputs of the shortest success, and its rate over all traces that began with
    /// those inputs. It is needed because a model may mistake a sure way to succeed for a rare accident.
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
        let sequence: Vec<_> = trace.inputs().collect();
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
        for (prefix, obligation, share) in std::mem::take(&mut level) {
            let total: f64 = pool.outcomes(prefix, input).map(|child| f64::from(pool[child].count)).sum();
            for child in pool.outcomes(prefix, input) {
                let (obligation, share) = (
                    objective.next(obligation, input, pool[child].output)?,
                    share * f64::from(pool[child].count) / total,
                );
                won += if obligation == WON { share } else { 0.0 };
                level.extend((!is_decided(obligation)).then_some((child, obligation, share)));
            }
        }
    }
    Ok((won + objective.undecided_value() * level.iter().map(|&(.., share)| share).sum::<f64>()).min(1.0))
}
