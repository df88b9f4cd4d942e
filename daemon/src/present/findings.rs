//! What a run found, in the sentences that the summary, the report and JUnit share.

use probbbc_engine::{Change, Explanation, Model, Property, Stopped, Verdict};

use crate::present::figures::{self, counted, probability};
use crate::store::{Archive, Ending, LOG, Outcome};

/// A run that has ended.
pub(crate) struct Findings<'a> {
    pub(crate) archive: &'a Archive,
    pub(crate) ending: &'a Ending,
    pub(crate) result: &'a Outcome,
    pub(crate) property: Property,
}

impl<'a> Findings<'a> {
    pub(crate) fn of(archive: &'a Archive) -> Option<Self> {
        let (ending, property) = (archive.ending.as_ref()?, Property::parse(&archive.header.property).ok()?);
        Some(Self { archive, ending, result: &ending.result, property })
    }

    pub(crate) fn is_replay(&self) -> bool {
        self.archive.header.replay.is_some()
    }

    pub(crate) fn max_length(&self) -> u32 {
        self.property.horizon().unwrap_or(self.archive.header.max_trace_length)
    }

    pub(crate) fn model(&self) -> Option<Model> {
        Some(Model::from_dot(self.ending.model.as_ref()?).ok()?.with_inputs(&self.archive.header.inputs))
    }

    /// Nothing if the model is too large for it.
    pub(crate) fn explain(&self, model: &Model) -> Option<Explanation> {
        model.explain(&self.property, &self.ending.strategy, self.max_length()).ok()
    }

    pub(crate) fn strategy(&self) -> &'static str {
        match (self.is_replay(), self.result.verdict) {
            (true, _) => "the replayed strategy",
            (false, Some(_)) => "the most harmful strategy found",
            (false, None) => "the best strategy found",
        }
    }

    /// What a trace does to the formula if it succeeds.
    pub(crate) fn deed(&self) -> &'static str {
        if self.property.seeks_maximum() { "satisfies" } else { "violates" }
    }

    pub(crate) fn headline(&self) -> String {
        match self.result.estimate {
            Some(estimate) => {
                let (clause, share) = (self.property.in_words(), figures::share(estimate));
                format!("Under {}, {clause} in {share} of traces.", self.strategy())
            }
            None => "The run ended before its strategy was measured.".into(),
        }
    }

    /// The verdict in a word, and what it means.
    pub(crate) fn verdict(&self) -> Option<(&'static str, String)> {
        let (threshold, strategy) = (self.property.threshold()?, self.strategy());
        let (good, bad) = if self.property.seeks_maximum() { ("below", "above") } else { ("above", "below") };
        let confidence = figures::percent(self.result.confidence);
        Some(match self.result.verdict? {
            Verdict::Pass if self.is_replay() => (
                "PASS",
                format!(
                    "{strategy} stays {good} {threshold}, with {confidence} confidence. That says nothing of other \
                     strategies: to look for them, use `probbbc run`."
                ),
            ),
            Verdict::Pass => (
                "PASS",
                format!(
                    "{strategy} stays {good} {threshold}. That is evidence, not proof: a more harmful one may exist \
                     that this search did not find."
                ),
            ),
            Verdict::Fail => (
                "FAIL",
                format!(
                    "{strategy} drives the probability {bad} {threshold}. That was measured on the target, and holds \
                     with {confidence} confidence, whether or not any model is right."
                ),
            ),
            _ => (
                "UNDECIDED",
                format!("the traces do not show on which side of {threshold} the probability lies."),
            ),
        })
    }

    /// How a replay compares with the strategy's own run.
    pub(crate) fn change(&self) -> Option<(&'static str, String)> {
        let baseline = self.result.baseline.as_ref()?;
        let (word, meaning) = match self.result.change? {
            Change::Lower => ("LOWER", "The fall is beyond chance."),
            Change::Higher => ("HIGHER", "The rise is beyond chance."),
            Change::None => ("NO CHANGE SHOWN", "Chance can account for any difference."),
            _ => (
                "UNCLEAR",
                "The discarded traces could account for the difference, so mend the faults first.",
            ),
        };
        let (then, interval) = (probability(baseline.estimate), figures::interval(baseline.interval));
        let now = probability(self.result.estimate?);
        Some((
            word,
            format!("it was {then} ({interval}) in the strategy's own run, and is {now} now. {meaning}"),
        ))
    }

    /// What the estimate is, and what it is not.
    pub(crate) fn caveats(&self) -> Vec<String> {
        let (result, mut caveats) = (self.result, Vec::new());
        if result.estimate.is_some() {
            let (strategy, traces) = (self.strategy(), counted(result.validation_traces, "fresh trace"));
            let beyond = match (self.is_replay(), self.property.seeks_maximum()) {
                (true, _) => "",
                (false, true) => " The highest possible probability may be higher.",
                (false, false) => " The lowest possible probability may be lower.",
            };
            caveats.push(format!("That is what {strategy} achieves on the target, over {traces}.{beyond}"));
        }
        if let Some(worst) = result.worst_case_interval.map(figures::interval) {
            caveats.push(format!("However the discarded traces would have ended, it is within {worst}."));
        }
        if result.cut_traces > 0 {
            caveats.push(format!(
                "{} of the traces were still undecided after {}, and were judged as they stood. \
                 Raise `max_trace_length` to follow them further.",
                figures::count(result.cut_traces),
                counted(self.max_length().into(), "step")
            ));
        }
        if let Some(steps) = result.sufficient_steps {
            let goal = if result.verdict == Some(Verdict::Inconclusive) {
                "a verdict"
            } else {
                "the wanted precision"
            };
            caveats
                .push(format!("The budget was too small for {goal}; max_steps = {steps} would be enough."));
        }
        caveats
    }

    pub(crate) fn effort(&self) -> String {
        let result = self.result;
        let reason = match result.stopped {
            Stopped::Converged if self.is_replay() && result.verdict.is_some() => {
                "It stopped as soon as the threshold was decided."
            }
            Stopped::Converged if self.is_replay() => "It stopped at the wanted precision.",
            Stopped::Converged => "It stopped as little was left to gain.",
            Stopped::Cancelled => "It was interrupted.",
            Stopped::Failed => "It could not go on.",
            _ => "It used its budget.",
        };
        let inherited = match result.inherited_traces {
            0 => String::new(),
            traces => format!(" It began with {} of an earlier run.", counted(traces, "trace")),
        };
        let method = if self.is_replay() { String::new() } else { format!("method {} and ", result.method) };
        format!(
            "{} and {} in {}, with {method}seed {}.{inherited} {reason}",
            counted(result.steps, "step"),
            counted(result.resets, "reset"),
            figures::time(self.archive.totals.elapsed()),
            result.seed,
        )
    }

    pub(crate) fn faults(&self) -> Option<String> {
        let result = Some(self.result).filter(|result| result.discarded_traces > 0)?;
        let kinds: Vec<_> = result.faults.iter().map(|(kind, count)| format!("{count} {kind}")).collect();
        let last = result.last_fault.as_ref().map(|fault| format!(" The last: {fault}.")).unwrap_or_default();
        let traces = counted(result.discarded_traces, "trace");
        Some(format!("{traces} discarded ({}); see {LOG}.{last}", kinds.join(", ")))
    }
}

/// The property, on one line.
pub(crate) fn question(result: &Outcome) -> String {
    result.property.trim().replace(['\n', '\r', '\t'], " ")
}

/// The estimate with its interval.
pub(crate) fn measurement(result: &Outcome) -> String {
    match result.estimate.map(probability).zip(result.interval.map(figures::interval)) {
        Some((estimate, interval)) => {
            format!("{estimate}   ({} interval: {interval})", figures::percent(result.confidence))
        }
        None => "not measured: the run ended before its strategy was tried.".into(),
    }
}
