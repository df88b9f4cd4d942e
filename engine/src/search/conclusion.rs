//! What may be claimed at the end of a search.

use serde::{Deserialize, Serialize};

use super::Search;
use super::validation::{PILOT_SHARE, Sample, traces_for_precision, traces_for_threshold};
use crate::controller::Controller;
use crate::player::MAX_OUTPUTS;
use crate::statistics::Tally;
use crate::trace::{InputId, Trace};
use crate::{Model, Output, Strategy, TooLarge, checker, nearest, printable};

/// An interval may be this much wider than asked before the user is told, as its width is itself random.
const WIDTH_TOLERANCE: f64 = 1.05;
/// The model is called into question when the measurement is this unlikely by it.
const SURPRISE: f64 = 1e-4;

/// Why a search ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Stopped {
    /// Little was left to gain.
    Converged,
    /// The steps or the time were used up.
    Budget,
    /// The user ended it.
    Cancelled,
    /// The target or the disk failed for good.
    Failed,
}

/// The answer to a threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// The most harmful strategy that was found stays on the right side. That is evidence.
    Pass,
    /// A strategy is on the wrong side. That is statistical proof.
    Fail,
    /// The traces do not tell.
    Inconclusive,
}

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
    /// The same, whichever way the discarded traces would have ended. Only if there were such.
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
    pub change: Option<super::Change>,
    /// The learned model, unless no trace was completed.
    pub model: Option<Model>,
    /// The optimum on it.
    pub model_value: Option<f64>,
    /// What uniformly random inputs achieve on it.
    pub random_value: Option<f64>,
    /// The `max_steps` that the precision and the threshold would have needed, if there were too few.
    pub sufficient_steps: Option<u64>,
    /// The inputs that did what was sought on every validation trace, if there are such.
    pub counterexample: Option<Vec<String>>,
    /// The shortest trace seen that does what was sought: the output of reset, and then the steps.
    pub shortest_trace: Option<(Output, Vec<(String, Output)>)>,
    /// Reasons for doubt, in plain words and with their remedies. Safe to print.
    pub warnings: Vec<String>,
}

impl Search {
    /// Sums up. A search that was ended from outside says so as its `interruption`.
    pub fn conclude(mut self, interruption: Option<Stopped>) -> Result<Conclusion, TooLarge> {
        let (controller, sample) = match self.validation.take() {
            Some(validation) if validation.is_pilot => (validation.controller, Sample::default()),
            Some(validation) => (validation.controller, validation.sample),
            None => {
                let findings = self.learner.conclude(&mut self.bench)?;
                self.hypothesis = Some(findings.hypothesis);
                (findings.controller.into(), Sample::default())
            }
        };
        let mut warnings = self.unseen_propositions();
        let max_states = self.bench.max_states()?;
        warnings.extend(self.watchdog.warnings(&self.bench.pool, self.bench.objective.outputs(), max_states));
        warnings.extend(self.disagreement(&controller, sample.tally));
        let gathering = self.gathering_faults();
        let may_pass = gathering.is_none() && self.bench.objective.outputs().len() <= MAX_OUTPUTS;
        warnings.extend(gathering);

        let outputs = self.bench.objective.outputs();
        let hypothesis = self.hypothesis.as_ref().filter(|hypothesis| !hypothesis.start.is_empty());
        let model = hypothesis.map(|hypothesis| Model::new(hypothesis, self.inputs.clone(), outputs));
        let uniform = Strategy::uniform(&self.inputs);
        let is_measured = sample.tally.trials > 0;
        let interval = |tally| sample.interval(tally, self.settings.confidence);
        let with_discarded = |wins| interval(Tally { wins, trials: sample.attempts() });
        let worst_case =
            [with_discarded(sample.tally.wins)[0], with_discarded(sample.tally.wins + sample.discarded)[1]];
        let proven = with_discarded(sample.tally.wins - sample.cut_and_won)[0];
        let verdict = self.verdict(proven, interval(sample.tally)[1], is_measured && may_pass);
        let is_certain = is_measured && sample.tally.wins == sample.tally.trials && sample.cut == 0;
        let named = |trace: &Trace| {
            let step = |&(input, output): &(InputId, u32)| {
                (self.input_name(input), outputs[output as usize].clone())
            };
            (outputs[trace.start as usize].clone(), trace.steps.iter().map(step).collect())
        };
        Ok(Conclusion {
            stopped: interruption.or(self.stopped).unwrap_or(Stopped::Budget),
            strategy: Strategy::export(&controller, &self.inputs, outputs),
            estimate: is_measured.then(|| self.property.orient(sample.tally.rate())),
            interval: is_measured.then(|| self.oriented(interval(sample.tally))),
            worst_case_interval: (sample.discarded > 0).then(|| self.oriented(worst_case)),
            validation_traces: sample.tally.trials,
            cut_traces: sample.cut,
            discarded_traces: self.faults.all.wins,
            verdict,
            change: self.change(&sample),
            // The measurement stands even where the model is too large to be checked.
            model_value: model.as_ref().and_then(|model| model.optimum(&self.property).ok()),
            random_value: model.as_ref().and_then(|model| model.value_of(&self.property, &uniform).ok()),
            model,
            sufficient_steps: self.sufficient_steps(&sample, verdict).filter(|_| interruption.is_none()),
            counterexample: (sample.inputs.as_ref().filter(|&&(_, is_same)| is_same && is_certain))
                .map(|(inputs, _)| inputs.iter().map(|&input| self.input_name(input)).collect()),
            shortest_trace: self.shortest_win.as_ref().map(named),
            warnings,
        })
    }

    fn input_name(&self, input: InputId) -> String {
        self.inputs[usize::from(input)].clone()
    }

    /// Judges by the least probability of the objective that is `proven`, and the greatest `plausible` one.
    fn verdict(&self, proven: f64, plausible: f64, may_pass: bool) -> Option<Verdict> {
        let is_met_by = |probability| self.property.is_met_by(self.property.orient(probability));
        Some(match (is_met_by(proven)?, is_met_by(plausible)?) {
            (false, _) => Verdict::Fail,
            (_, true) if may_pass => Verdict::Pass,
            _ => Verdict::Inconclusive,
        })
    }

    fn sufficient_steps(&self, sample: &Sample, verdict: Option<Verdict>) -> Option<u64> {
        let is_measured = sample.tally.trials > 0;
        let rate = if is_measured { sample.tally.rate() } else { 0.5 };
        let [low, high] = sample.interval(sample.tally, self.settings.confidence);
        let mut traces = 0;
        if high - low > 2.0 * self.settings.precision * WIDTH_TOLERANCE {
            traces = traces_for_precision(rate, &self.settings);
        }
        if let Some(threshold) = self.property.threshold().map(|threshold| self.property.orient(threshold))
            && verdict == Some(Verdict::Inconclusive)
            && (low..=high).contains(&threshold)
            && rate != threshold
        {
            traces = traces.max(traces_for_threshold(rate, threshold, &self.settings));
        }
        let length = if is_measured {
            sample.steps as f64 / sample.tally.trials as f64
        } else {
            self.bench.max_length.into()
        };
        let steps = traces as f64 * length * (1.0 + 4.0 * PILOT_SHARE) / self.measuring_share(verdict)?;
        // Two significant digits, rounded up.
        let unit = 10_f64.powf((steps.max(10.0).log10() - 1.0).floor());
        Some(((steps / unit).ceil() * unit) as u64).filter(|&steps| steps > self.budget.total(&self.settings))
    }

    fn unseen_propositions(&self) -> Vec<String> {
        let seen = || self.bench.objective.outputs().iter().flat_map(Output::propositions);
        let named = self.bench.objective.monitor.propositions().iter();
        let unseen = named.filter(|&name| self.budget.spent > 0 && !seen().any(|other| other == name));
        let warning = |name: &String| {
            let hint = nearest(name, seen())
                .map(|nearest| format!(" If that is a typo: the nearest name seen is \"{nearest:.60}\"."));
            printable(&format!("The target never showed \"{name}\".{}", hint.unwrap_or_default()))
                .into_owned()
        };
        unseen.map(warning).filter(|_| !self.settings.knows_propositions).collect()
    }

    fn disagreement(&mut self, controller: &Controller, tally: Tally) -> Option<String> {
        let hypothesis = self.hypothesis.as_ref().filter(|_| !controller.nodes.is_empty())?;
        let expected =
            checker::cut_value_of(hypothesis, &mut self.bench.objective, controller, self.bench.max_length)
                .ok()?;
        tally.contradicts(expected, SURPRISE).then(|| {
            format!(
                "The model expects {:.3} of this strategy, but {:.3} was measured. Trust the measurement: the model is not right yet, so a better strategy may exist. Raise `max_steps`.",
                self.property.orient(expected),
                self.property.orient(tally.rate()),
            )
        })
    }

    fn gathering_faults(&self) -> Option<String> {
        let ((before, input), tally) = self.faults.gathering()?;
        let after = before.map(|output| {
            format!(" after the output \"{:.60}\"", self.bench.objective.outputs()[output as usize])
        });
        Some(format!(
            "Faults gather at the input \"{}\"{}: {} of all {} came there, in {} tries. They are probably the target's own behaviour, which the estimate leaves out, so no threshold can pass. Make them an observation with `on_timeout = \"hang\"`, or with `on_exit` or `on_disconnect`.",
            printable(&self.input_name(input)),
            after.unwrap_or_default(),
            tally.wins,
            self.faults.all.wins,
            tally.trials,
        ))
    }
}
