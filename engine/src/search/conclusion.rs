//! What may be claimed at the end of a search.

use std::sync::Arc;
use std::time::Duration;

use super::Search;
use super::budget::{Cost, Limit, VALIDATION_SHARE};
use super::comparison::Change;
use super::judge::{Finding, Obstacle, ObstacleKind, Ruling, Verdict, keeps_growing};
use super::measurement::{Design, Measurement, Sample, fixed_confidence};
use super::property_task::{Phase, Stopped};
use super::sample_size::{PILOT_SHARE, traces_for_precision, traces_for_threshold};
use crate::corpus::{Failure, Kind};
use crate::coverage::Coverage;
use crate::stages::Scheduler;
use crate::statistics::{Tally, traces_for_sequential_test};
use crate::values::Step;
use crate::{Model, Output, Strategy, TooLarge, TriedInput, checker};

/// An interval may be wider than asked by this factor before the user is told, as its width is itself random.
const WIDTH_TOLERANCE: f64 = 1.05;

/// The outcome of a search. Probabilities are those of the formula as it was written.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Conclusion {
    /// Why it ended.
    pub stopped: Stopped,
    /// The best strategy found.
    pub strategy: Strategy,
    /// The strategy's rate on the validation traces.
    pub estimate: Option<f64>,
    /// The confidence interval of the strategy's probability.
    pub interval: Option<[f64; 2]>,
    /// The interval that holds however the discarded traces would have ended. `None` if none was discarded.
    pub worst_case_interval: Option<[f64; 2]>,
    /// The completed traces behind the estimate.
    pub validation_traces: u64,
    /// How many of them were cut before the formula was decided.
    pub cut_traces: u64,
    /// The traces of the whole run that met a fault.
    pub discarded_traces: u64,
    /// The answer to the threshold, if there is one.
    pub verdict: Option<Verdict>,
    /// For a replay with a baseline, how the probability compares.
    pub change: Option<Change>,
    /// The learned model, unless no trace was completed.
    pub model: Option<Model>,
    /// The states that were learned. `model` has one for each of those and each output that leads there.
    pub learned_states: usize,
    /// What the run's own traces rule out, unless there is no model.
    pub coverage: Option<Coverage>,
    /// The optimum on the model.
    pub model_value: Option<f64>,
    /// What uniformly random inputs achieve on it.
    pub random_value: Option<f64>,
    /// The `max_steps` that the precision and the threshold would have needed, if there were too few.
    pub sufficient_steps: Option<u64>,
    /// The inputs that did what was sought on every validation trace, if there are such.
    pub counterexample: Option<Vec<String>>,
    /// The shortest trace seen that does what was sought: the output of reset, and then the steps.
    pub shortest_trace: Option<(Output, Vec<(String, Output)>)>,
    /// If no trace did what is sought within the horizon: the fewest steps after which one did so beyond it.
    pub beyond_horizon: Option<usize>,
    /// Reasons for doubt, in plain words and with their remedies. Safe to print.
    pub warnings: Vec<String>,
    /// What stands in the way of a pass. Empty unless the verdict is inconclusive.
    pub obstacles: Vec<Obstacle>,
    /// The setting that limits the run, and so the one to raise.
    pub limit: Limit,
    /// The `max_time` that would have been needed. It takes the place of `sufficient_steps` where time is the
    /// limit.
    pub sufficient_time: Option<Duration>,
    /// The propositions of the formula that the target never showed.
    pub unseen_propositions: Vec<String>,
    /// Which of the run's announcements the estimate comes from, counted from 0.
    pub measurement: Option<usize>,
    /// Whether the validation had the number of traces that was fixed beforehand.
    pub is_sample_fixed: bool,
    /// Whether the run completed a trace of its own in which the target was alive after reset.
    pub has_traces: bool,
    /// How often the inputs of `shortest_trace` did it again on fresh traces, and how often they were tried.
    pub recurred: Option<[u64; 2]>,
    /// Whether no step of `shortest_trace` can be left out. If not, the shrinking was cut short.
    pub is_shrunk: bool,
    /// The shrunk trace behind `beyond_horizon`, in the form of `shortest_trace`.
    pub late_trace: Option<(Output, Vec<(String, Output)>)>,
    /// For `late_trace`, what `recurred` is for `shortest_trace`.
    pub late_recurred: Option<[u64; 2]>,
    /// The most that a strategy could achieve on the model, if any one transition failed as often as its tries
    /// leave open. Only a run with a threshold has one, and no plain gate.
    pub bound: Option<f64>,
    /// The steps of the run's longest trace.
    pub longest_trace: u64,
    /// For each input that takes values, those that the run has sent.
    pub values: Vec<TriedInput>,
    /// After [`Search::recheck`], the first property's conclusion says what has changed.
    pub changes: Option<crate::Changes>,
}

impl Search {
    /// Sums up the first property. A search that was ended from outside says so as its `interruption`.
    pub fn conclude(mut self, interruption: Option<Stopped>) -> Result<Conclusion, TooLarge> {
        self.conclusion(0, interruption, self.has_failed_fast())
    }

    /// Sums up each of the properties.
    pub fn conclude_each(mut self, interruption: Option<Stopped>) -> Result<Vec<Conclusion>, TooLarge> {
        let has_failed_fast = self.has_failed_fast();
        (0..self.tasks.len()).map(|index| self.conclusion(index, interruption, has_failed_fast)).collect()
    }

    fn conclusion(
        &mut self,
        index: usize,
        interruption: Option<Stopped>,
        has_failed_fast: bool,
    ) -> Result<Conclusion, TooLarge> {
        // The other gates were cut short, so none of them passes, and no budget is to blame for what they lack.
        let Ruling { mut verdict, mut findings, .. } =
            self.final_ruling(index, interruption.or(has_failed_fast.then_some(Stopped::Cancelled)))?;
        if has_failed_fast && verdict.is_some_and(|it| it != Verdict::Fail) {
            verdict = Some(Verdict::Inconclusive);
            findings.retain(|it| {
                it.is_warning() && !it.rests_on_the_model() && !matches!(it, Finding::NotListened { .. })
            });
            findings.insert(0, Finding::AnotherGateFailed);
        }
        let changes =
            self.recheck.as_mut().filter(|_| index == 0).map(|it| it.changes(&self.values.alphabet));
        let (coverage, bound, task) = (self.coverage(index)?, self.bound(index)?, &self.tasks[index]);
        let (property, outputs) = (&task.property, task.objective.outputs());
        let limit = if interruption == Some(Stopped::Budget) { Limit::MaxTime } else { self.budget.limit() };
        let obstacle =
            |finding: &Finding| Some(Obstacle { kind: finding.obstacle()?, text: finding.text(limit) });
        let obstacles: Vec<Obstacle> =
            findings.iter().filter(|_| verdict == Some(Verdict::Inconclusive)).filter_map(obstacle).collect();
        let is_unlimited =
            has_failed_fast || matches!(interruption, Some(Stopped::Cancelled | Stopped::Failed));
        let is_futile = findings.iter().any(Finding::needs_the_user) && !obstacles.is_empty();
        let sufficient = self
            .sufficient_budget(index, verdict, limit)
            .filter(|_| !is_unlimited && !is_futile && !property.is_plain_gate());

        let reported = task.reported.as_ref();
        let measured = reported.filter(|measurement| measurement.sample.tally.trials > 0);
        let sample = reported.map(|measurement| measurement.sample.clone()).unwrap_or_default();
        let worst_case = |it: &Measurement| {
            let none_won = Tally { trials: sample.attempts(), ..sample.tally };
            property.orient_interval([it.interval(none_won)[0], it.interval(sample.at_worst(0))[1]])
        };
        let (alphabet, uniform) = (&self.values.alphabet, Strategy::uniform(&self.values.alphabet.plain));
        let controller = reported.map(|measurement| &measurement.controller).or(task.frozen.as_ref());
        let hypothesis = task.hypothesis.as_ref().filter(|hypothesis| !hypothesis.start.is_empty());
        let model = hypothesis.map(|hypothesis| Model::new(hypothesis, self.inputs.clone(), outputs));
        let name = |step: &Step| alphabet.name(*step);
        let named = |Failure { trace, inputs, .. }: &Failure| {
            let step = |(&(_, output), step): (&(_, u32), _)| (name(step), outputs[output as usize].clone());
            (outputs[trace.start as usize].clone(), trace.steps.iter().zip(inputs).map(step).collect())
        };
        // An earlier run's failure that this target does not repeat is no example.
        let is_gone = |it: &Failure| !it.is_own && it.tally.wins == 0 && it.tally.trials > 0;
        let shortest = task.corpus.shortest(Kind::Success).filter(|it| !is_gone(it));
        let late = task.late_success();
        let recurred = |it: &Failure| (it.tally.trials > 0).then_some([it.tally.wins, it.tally.trials]);
        let change = task.baseline.zip(reported).and_then(|(baseline, it)| baseline.change(it, property));
        // What fell into no trace is missing from the count, so a fall in that proves nothing.
        let fall = if property.seeks_maximum() { Change::Lower } else { Change::Higher };
        let is_hidden = change == Some(fall)
            && findings.iter().any(|it| it.obstacle() == Some(ObstacleKind::Unattributed));
        let is_certain = sample.tally.wins == sample.tally.trials && sample.cut == 0;
        Ok(Conclusion {
            stopped: match has_failed_fast && interruption.is_none() {
                true => Stopped::Converged,
                false => self.why_it_stopped(index, interruption, verdict, is_futile),
            },
            strategy: controller.map_or(uniform.clone(), |it| alphabet.export(it, outputs)),
            estimate: measured.map(|_| property.orient(sample.tally.rate())),
            interval: measured.map(|it| property.orient_interval(it.interval(sample.tally))),
            worst_case_interval: reported.filter(|_| sample.discarded > 0).map(worst_case),
            validation_traces: sample.tally.trials,
            cut_traces: sample.cut,
            discarded_traces: self.evidence.faults.wins,
            verdict,
            change: change.map(|it| if is_hidden { Change::Unclear } else { it }),
            // The measurement stands even where the model is too large to be checked.
            model_value: model.as_ref().and_then(|model| model.optimum(property).ok()),
            random_value: model.as_ref().and_then(|model| model.value_of(property, &uniform).ok()),
            model,
            learned_states: hypothesis.map_or(0, |hypothesis| hypothesis.states()),
            coverage,
            sufficient_steps: sufficient.filter(|_| limit == Limit::MaxSteps),
            counterexample: (sample.inputs.as_ref().filter(|&&(_, is_same)| is_same && is_certain))
                .zip(controller)
                .map(|((inputs, _), it)| it.steps_along(inputs).iter().map(name).collect()),
            shortest_trace: shortest.map(named),
            warnings: findings.iter().filter(|it| it.is_warning()).map(|it| it.text(limit)).collect(),
            beyond_horizon: late.map(|it| it.inputs.len()),
            obstacles,
            limit,
            sufficient_time: sufficient.filter(|_| limit == Limit::MaxTime).map(Duration::from_secs),
            unseen_propositions: self.case(index).unseen_propositions(),
            measurement: measured.and_then(|measurement| measurement.number),
            is_sample_fixed: reported.is_some_and(Measurement::is_complete),
            recurred: shortest.and_then(recurred),
            is_shrunk: shortest.is_some_and(Failure::is_shrunk),
            late_trace: late.map(named),
            late_recurred: late.and_then(recurred),
            bound: bound.map(|it| property.orient(it)),
            longest_trace: self.evidence.longest_trace,
            values: self.values.tried(),
            changes,
            has_traces: self.evidence.own_starts.iter().any(|&start| !outputs[start as usize].is_final()),
        })
    }

    /// What the traces rule out. It is counted here if the method keeps no count of its own.
    fn coverage(&mut self, index: usize) -> Result<Option<Coverage>, TooLarge> {
        let survey = self.survey(index)?;
        let counted = self.tasks[index].learner.overview().coverage;
        let count = |survey| Scheduler::new(&[]).count(Arc::new(survey), &self.evidence.pool);
        let listened_seconds = self.evidence.listened.map(|time| time.as_millis() as f64 / 1e3);
        Ok(survey.map(|survey| Coverage { listened_seconds, ..counted.unwrap_or_else(|| count(survey)) }))
    }

    /// Ends the measurement under way, brings the model up to date, and judges.
    fn final_ruling(&mut self, index: usize, interruption: Option<Stopped>) -> Result<Ruling, TooLarge> {
        let task = &mut self.tasks[index];
        let was_done = task.phase == Phase::Done;
        task.end_measurement();
        let has_failed = task.has_failed();
        task.phase = if was_done || has_failed { Phase::Done } else { Phase::Judging };
        if !self.is_replay && (task.hypothesis.is_none() || (has_failed && task.reported.is_none())) {
            self.freeze(index)?;
        }
        let task = &mut self.tasks[index];
        if task.model_review.is_none() {
            task.hypothesis = task.learner.updated_hypothesis().or(task.hypothesis.take());
        }
        // Traces for other properties may have come in since this one was reviewed.
        if self.tasks[index].threshold().is_some() && !has_failed {
            self.review_model(index)?;
        }
        self.evidence.has_run_failed = interruption == Some(Stopped::Failed);
        self.evidence.unheard = self.has_yet_to_listen().then(|| interruption.unwrap_or(Stopped::Budget));
        let mut ruling = self.case(index).judge();
        let findings = &mut ruling.findings;
        let has_endless_outputs = findings.iter().any(|it| matches!(it, Finding::EverNewOutputs { .. }));
        let max_states = self.learner(index).1.max_states()?;
        if !has_endless_outputs && !has_failed && keeps_growing(&self.tasks[index].sizes, max_states) {
            findings.push(Finding::ModelKeepsGrowing);
        }
        findings.extend(self.misprediction(index).filter(|_| !has_failed));
        if findings.iter().any(Finding::spoils_the_model) {
            findings.retain(|it| !it.rests_on_the_model());
        }
        Ok(ruling)
    }

    /// The reason to report for the end of the work on a property.
    fn why_it_stopped(
        &self,
        index: usize,
        interruption: Option<Stopped>,
        verdict: Option<Verdict>,
        is_futile: bool,
    ) -> Stopped {
        let task = &self.tasks[index];
        match (interruption, &task.reported) {
            (Some(Stopped::Budget), _) if task.phase == Phase::Done && !self.is_replay => task.stopped,
            (Some(interruption), _) => interruption,
            (None, Some(replay)) if self.is_replay => {
                let [low, high] = replay.interval(replay.sample.tally);
                let is_enough = match verdict {
                    Some(Verdict::Inconclusive) => replay.passes_with(replay.sample.tally, &task.property),
                    Some(_) => true,
                    None => high - low <= 2.0 * self.settings.precision,
                };
                if is_enough && self.settings.stop_early { Stopped::Converged } else { Stopped::Budget }
            }
            // The part of the budget that is kept for clearing obstacles was not used, as it cannot clear this one.
            (None, _) if is_futile && self.settings.stop_early => Stopped::Converged,
            (None, _) => task.stopped,
        }
    }

    /// The value of `limit`, in steps or seconds, that the precision and the threshold need, if the run had
    /// less.
    fn sufficient_budget(&self, index: usize, verdict: Option<Verdict>, limit: Limit) -> Option<u64> {
        let task = &self.tasks[index];
        let (precision, risk) = (self.settings.precision, task.risks.of_first_validation());
        let sample = task.reported.as_ref().map(|it| &it.sample).filter(|sample| sample.tally.trials > 0);
        let rate = sample.map_or(if task.corpus.successes > 0 { 0.5 } else { 0.0 }, |it| it.tally.rate());
        let [low, high] = task.reported.as_ref().map_or([0.0, 1.0], |it| it.interval(it.sample.tally));
        let is_open_ended = task.reported.as_ref().is_some_and(|it| it.plan.design == Design::Replay);
        // A measurement that ends as soon as it has a verdict does not aim at the precision.
        let aims_at_precision =
            !is_open_ended && (verdict != Some(Verdict::Fail) || !self.settings.stop_early);
        let mut traces = 0;
        if aims_at_precision && high - low > 2.0 * precision * WIDTH_TOLERANCE {
            traces = traces_for_precision(rate, precision, fixed_confidence(risk));
        }
        let is_undecided = |threshold: &f64| (low..=high).contains(threshold) && rate != *threshold;
        if let Some(threshold) = task.threshold().filter(is_undecided) {
            traces = traces.max(match is_open_ended {
                true => 2 * traces_for_sequential_test(rate, threshold, risk),
                false => traces_for_threshold(rate, threshold, fixed_confidence(risk)),
            });
        }
        let length =
            sample.map_or(task.goal.horizon.into(), |it: &Sample| it.steps as f64 / it.tally.trials as f64);
        let share = if self.is_replay { 1.0 } else { VALIDATION_SHARE } / self.tasks.len() as f64;
        let traces = traces as f64 * (1.0 + 4.0 * PILOT_SHARE) / share;
        let needed = self
            .budget
            .needed_for(Cost { steps: (traces * length.max(1.0)) as u64, traces: traces as u64 }, limit)?;
        // Two significant digits, rounded up.
        let unit = 10_f64.powf((needed.max(10.0).log10() - 1.0).floor());
        let given = match limit {
            Limit::MaxSteps => self.settings.max_steps,
            Limit::MaxTime => self.settings.max_time?.as_secs(),
        };
        Some(((needed / unit).ceil() * unit) as u64).filter(|&needed| needed > given)
    }

    /// A finding, if the measured rate contradicts what the model expects of the same strategy.
    fn misprediction(&mut self, index: usize) -> Option<Finding> {
        let task = &mut self.tasks[index];
        let validation = task
            .reported
            .as_ref()
            .filter(|it| !it.controller.nodes.is_empty() && it.controller.choices.is_empty())?;
        let (hypothesis, tally) = (task.hypothesis.as_ref()?, validation.sample.tally);
        let expected =
            checker::cut_value_of(hypothesis, &mut task.objective, &validation.controller, validation.length)
                .ok()?;
        tally.contradicts(expected).then(|| Finding::ModelMispredicts {
            expected: task.property.orient(expected),
            measured: task.property.orient(tally.rate()),
        })
    }
}
