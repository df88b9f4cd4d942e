//! What a run found, in the sentences that the summary, the report and JUnit share.

use indexmap::IndexSet;
use probbbc_engine::{
    Change, CoverageGoal, Explanation, Limit, Method, Model, Output, Property, Stopped, Trace, TraceEnd,
    Verdict,
};

use crate::present::coverage;
use crate::present::figures::{self, counted, probability};
use crate::present::trace;
use crate::present::verdict::success_rate;
use crate::store::{Archive, Ending, LOG, Measured, NamedTrace, Outcome, end_by_fault, file_for};

/// The model's value may lie outside the measured interval by this factor.
const MODEL_TOLERANCE: f64 = 0.9;

/// One property of a run that has ended.
pub(crate) struct Findings<'a> {
    pub(crate) archive: &'a Archive,
    pub(crate) ending: &'a Ending,
    pub(crate) result: &'a Outcome,
    pub(crate) property: Property,
    /// The property's name, if it is one of a spec's `[properties]`.
    pub(crate) name: Option<&'a str>,
}

impl<'a> Findings<'a> {
    /// The findings on the run's only property, or on the most urgent of several.
    pub(crate) fn of(archive: &'a Archive) -> Option<Self> {
        Self::new(archive, archive.ending.as_ref()?)
    }

    /// The findings on each of a spec's `[properties]`. There are none for a spec with one `property`.
    pub(crate) fn of_each(archive: &'a Archive) -> Vec<Self> {
        let each = archive.ending.iter().flat_map(|ending| &ending.each);
        each.filter_map(|ending| Self::new(archive, ending)).collect()
    }

    fn new(archive: &'a Archive, ending: &'a Ending) -> Option<Self> {
        let name = archive.header.properties.get_index(ending.index).map(|(name, _)| name.as_str());
        let property = Property::parse(&ending.result.property).ok()?.with_inputs(&archive.header.inputs);
        Some(Self { archive, ending, result: &ending.result, property, name })
    }

    /// The name that `file` has for this property.
    pub(crate) fn file(&self, file: &str) -> String {
        self.name.map_or(file.into(), |name| file_for(file, name))
    }

    /// The measurement behind the estimate.
    pub(crate) fn measured(&self) -> Option<&'a Measured> {
        self.archive.measured.get(self.ending.measurement?)
    }

    /// The traces behind the estimate, or the first of them if the archive did not keep all.
    pub(crate) fn measured_traces(&self) -> &'a [Trace] {
        let traces = self.measured().map_or(&[][..], |measured| &measured.traces);
        &traces[..traces.len().min(self.result.validation_traces as usize)]
    }

    pub(crate) fn is_replay(&self) -> bool {
        self.archive.header.replay.is_some()
    }

    /// The steps that a trace of the strategy may take. A failure of an unbounded formula counts at any length.
    pub(crate) fn max_length(&self) -> u32 {
        let failure = self.result.shortest_trace.as_ref().filter(|_| self.has_failed());
        let least = failure.map_or(0, |trace| trace.steps.len() as u32);
        self.property.horizon().unwrap_or(self.archive.header.settings.max_trace_length.max(least))
    }

    pub(crate) fn model(&self) -> Option<Model> {
        let model = Model::from_dot(self.ending.model.as_ref()?).ok()?;
        Some(model.with_inputs(&self.archive.header.inputs).with_values_of(&self.ending.strategy))
    }

    /// What the strategy does on `model`. None if the model is too large to work that out.
    pub(crate) fn explain(&self, model: &Model) -> Option<Explanation> {
        model.explain(&self.property, &self.ending.strategy, self.max_length()).ok()
    }

    pub(crate) fn strategy(&self) -> &'static str {
        match (self.is_replay(), self.result.verdict) {
            (true, _) if self.ending.strategy.is_sequence() => "the given sequence",
            (true, _) => "the replayed strategy",
            (false, Some(_)) => "the most harmful strategy found",
            (false, None) => "the best strategy found",
        }
    }

    /// The verb for a trace that the search looks for: it "satisfies" or "violates" the formula.
    pub(crate) fn success_verb(&self) -> &'static str {
        if self.property.seeks_maximum() { "satisfies" } else { "violates" }
    }

    pub(crate) fn headline(&self) -> String {
        let event = self.property.success_in_words();
        match self.successes() {
            _ if self.is_unbroken_plain_gate() => format!("No trace {}.", self.breach()),
            _ if self.property.is_plain_gate() => format!("In a trace on the target, {event}."),
            Some(count) => format!("Under {}, {event} in {count}.", self.strategy()),
            None => "The run ended before its strategy was measured.".into(),
        }
    }

    /// What the model expects of the best strategy and of random inputs, unless the target has refuted that. A
    /// plain gate asks whether a failure can happen at all, and not how likely the model makes it.
    pub(crate) fn model_values(&self) -> Option<(f64, Option<f64>)> {
        let (result, rate) = (self.result, |value| success_rate(&self.property, value));
        let best = result.model_value.filter(|_| !self.property.is_plain_gate())?;
        let [one, other] = result.interval.unwrap_or([0.0, 1.0]).map(rate);
        let (least, most) = (one.min(other), one.max(other));
        // An interval misses by a little now and then, and so does a good model.
        let is_refuted = !(least * MODEL_TOLERANCE..=most / MODEL_TOLERANCE).contains(&rate(best))
            || (rate(best) == 0.0 && result.shortest_trace.is_some());
        (!is_refuted).then_some((best, result.random_value))
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.result.verdict == Some(Verdict::Fail)
    }

    /// Whether this is a plain gate that nothing broke. It has no strategy, and no probability to show.
    pub(crate) fn is_unbroken_plain_gate(&self) -> bool {
        self.property.is_plain_gate() && !self.has_failed()
    }

    /// The result's shortest trace, with the sentences that introduce it.
    pub(crate) fn example(&self) -> Option<(String, &'a NamedTrace)> {
        let (trace, event) = (self.result.shortest_trace.as_ref()?, self.property.success_in_words());
        let (brief, remarks) = (trace.in_brief(), trace.remarks());
        Some((format!("The shortest trace seen in which {event} takes {brief}.{remarks}"), trace))
    }

    /// The same for what came only after the formula's bound.
    pub(crate) fn late_example(&self) -> Option<(String, &'a NamedTrace)> {
        let trace = self.result.late_trace.as_ref()?;
        let (brief, remarks) = (trace.in_brief(), trace.remarks());
        Some((
            format!("What was sought did happen, but beyond the formula's bound. It takes {brief}.{remarks}"),
            trace,
        ))
    }

    /// For an undecided threshold, what to do next.
    pub(crate) fn next_steps(&self) -> Vec<String> {
        let result = self.result;
        if result.verdict != Some(Verdict::Inconclusive) {
            return Vec::new();
        }
        let mut steps: Vec<String> =
            result.obstacles().iter().map(|obstacle| obstacle.text.clone()).collect();
        steps.extend(self.sufficient_budget("a verdict"));
        if steps.is_empty() {
            steps.push(match (result.stopped, result.limit) {
                (Stopped::Cancelled | Stopped::Failed, _) => self.way_to_go_on(),
                (_, limit) => {
                    let key = if limit == Some(Limit::MaxTime) { "max_time" } else { "max_steps" };
                    if self.property.is_plain_gate() {
                        return vec![format!("Raise `{key}`.")];
                    }
                    format!("Raise `{key}`. If the probability lies right at the threshold, no budget decides it: move the threshold.")
                }
            });
        }
        steps
    }

    /// The warnings that are not already among the obstacles.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = &'a String> {
        let result = self.result;
        result.warnings.iter().filter(|&warning| result.obstacles().iter().all(|it| it.text != *warning))
    }

    /// The properties share one budget, so each is told the most that any of them needs.
    fn sufficient_budget(&self, goal: &str) -> Option<String> {
        let most = |of: fn(&Outcome) -> Option<u64>| {
            let all = self.archive.ending.iter().flat_map(|it| &it.each).map(|it| &it.result);
            Some(all.filter_map(of).fold(of(self.result)?, u64::max))
        };
        let by_steps = most(|it| it.sufficient_steps).map(|steps| format!("max_steps = {steps}"));
        let by_time = most(|it| it.sufficient_seconds).map(|seconds| format!("max_time = \"{seconds}s\""));
        Some(format!("The budget was too small for {goal}; {} would be enough.", by_steps.or(by_time)?))
    }

    pub(super) fn coverage_goal(&self) -> CoverageGoal {
        let given = self.archive.header.settings.coverage;
        let mut goal = given.or_defaults(self.max_length());
        // Unless the spec gives a chance, a gate with a bound aims at that, and its verdict tells how far it came.
        if self.result.bound.is_some() {
            goal.chance = given.chance;
        }
        goal
    }

    /// What the search has ruled out. None for a failed threshold, where a failure was found.
    pub(crate) fn coverage(&self) -> Option<String> {
        let result = self.result;
        // Only a run with a threshold, or one that has found nothing, tries to reach the coverage goal.
        let goal =
            (result.verdict.is_some() || result.shortest_trace.is_none()).then(|| self.coverage_goal());
        let paragraph = coverage::paragraph(result.coverage.as_ref().filter(|_| !self.has_failed())?, goal)?;
        let longest =
            result.longest_trace.map(|steps| format!(" The longest trace had {}.", counted(steps, "step")));
        Some(paragraph + &longest.unwrap_or_default() + &coverage::values(&result.values))
    }

    /// What a search for forbidden propositions has seen, and the spec does not name. The latest find comes first,
    /// as a failure is seldom among the first answers.
    pub(crate) fn allowed(&self) -> Option<String> {
        let (archive, each) = (self.archive, Self::of_each(self.archive));
        let properties = || each.iter().chain([self]).map(|it| &it.property);
        let is_named = |name: &str| {
            properties().any(|it| it.names(name))
                || archive.header.settings.must_reach.iter().any(|it| it == name)
        };
        let seen: IndexSet<&str> = archive.outputs.iter().flat_map(Output::propositions).collect();
        let names = figures::names(seen.into_iter().rev().filter(|name| !is_named(name)));
        let forbids = properties().any(|it| it.is_plain_gate() && it.forbidden_proposition().is_some());
        (forbids && !self.is_replay() && !names.is_empty())
            .then(|| format!("Seen, and not in `never`: {names}."))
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
                "The traces that were discarded or left the strategy could account for the difference.",
            ),
        };
        let (then, interval) = (probability(baseline.estimate), figures::interval(baseline.interval));
        let now = probability(self.result.estimate?);
        Some((
            word,
            format!("it was {then} ({interval}) in the strategy's own run, and is {now} now. {meaning}"),
        ))
    }

    /// Sentences on how to read the estimate.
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
        if self.is_replay() && self.property.is_plain_gate() && result.verdict == Some(Verdict::Pass) {
            caveats.push(
                "The interval is wider than the verdict's limit, as it allows for stopping at any trace. \
                 The verdict rests on a number of traces that was fixed beforehand."
                    .into(),
            );
        }
        if let Some(worst) = result.worst_case_interval.map(figures::interval) {
            caveats.push(format!("However the discarded traces would have ended, it is within {worst}."));
        }
        let is_proven = self.has_failed() && self.property.is_plain_gate();
        if result.cut_traces > 0 && !self.ending.strategy.is_sequence() && !is_proven {
            caveats.push(format!(
                "{} of the traces were still undecided after {}, and were judged as they stood. \
                 Raise `max_trace_length` to follow them further.",
                figures::count(result.cut_traces),
                counted(self.max_length().into(), "step")
            ));
        }
        if let Some(steps) = result.beyond_horizon.filter(|_| result.late_trace.is_none()) {
            let steps = counted(steps as u64, "step");
            caveats.push(format!("What was sought did happen, but only after {steps} or more, which is beyond the formula's bound."));
        }
        // Of a forbidden proposition, the verdict says so already.
        if !result.unseen_propositions.is_empty() && self.property.forbidden_proposition().is_none() {
            let names: Vec<String> =
                result.unseen_propositions.iter().map(|name| format!("\"{name:.60}\"")).collect();
            caveats.push(format!("The target never showed {}.", names.join(" or ")));
        }
        if result.verdict != Some(Verdict::Inconclusive) && !self.property.is_plain_gate() {
            caveats.extend(self.sufficient_budget("the wanted precision"));
        }
        caveats
    }

    pub(crate) fn effort(&self) -> String {
        let result = self.result;
        let has_time_left =
            self.archive.header.settings.max_time.is_some_and(|it| self.archive.totals.elapsed() < it);
        let reason = match result.stopped {
            Stopped::Converged if self.archive.header.settings.fail_fast && self.has_failed() => {
                "It stopped at the first failed gate."
            }
            Stopped::Converged if self.name.is_some() => "It stopped once it was done with each property.",
            Stopped::Converged if !result.obstacles().is_empty() => {
                "It stopped as more traces would not earn a pass."
            }
            Stopped::Converged
                if result.verdict.is_some_and(|it| it == Verdict::Fail || self.is_replay()) =>
            {
                "It stopped as soon as the threshold was decided."
            }
            Stopped::Converged if self.is_replay() => "It stopped at the wanted precision.",
            Stopped::Converged
                if result.coverage.is_some()
                    && result.shortest_trace.is_none()
                    && result.method == Method::default().name() =>
            {
                "It stopped as it had ruled out what it could."
            }
            Stopped::Converged => "It stopped as little was left to gain.",
            Stopped::Cancelled => "It was interrupted.",
            Stopped::Failed => "It could not go on.",
            _ if result.limit == Some(Limit::MaxTime) && has_time_left => {
                "It stopped as the rest of `max_time` was too short to go on."
            }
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

    /// If most faults were hangs or departures: the shortest trace that met one, and the remedy.
    fn repeated_fault(&self) -> Option<String> {
        let result = self.result;
        let (kind, _) =
            result.faults.iter().find(|&(_, &count)| count > 1 && 2 * count > result.discarded_traces)?;
        let end = Some(end_by_fault(kind)).filter(|&end| end != TraceEnd::Garbled)?;
        let inputs = trace::line_of(self.archive.shortest_faults.get(&end)?.iter().map(String::as_str));
        let mut said = result.warnings.iter().chain(result.obstacles().iter().map(|it| &it.text));
        let remedy = if said.any(|it| it.contains(end.remedy())) { "" } else { end.remedy() };
        Some(format!(" The shortest trace with such a fault: {inputs}. {remedy}").trim_end().into())
    }

    pub(crate) fn faults(&self) -> Option<String> {
        let result = self.result;
        let kinds: Vec<_> = result.faults.iter().map(|(kind, count)| format!("{count} {kind}")).collect();
        let last = result.last_fault.as_ref().map(|fault| format!(" The last: {fault}.")).unwrap_or_default();
        let traces = counted(result.discarded_traces, "trace");
        let in_steps = (result.discarded_traces > 0).then(|| {
            format!(
                "{traces} discarded ({}); see {LOG}.{last}{}",
                kinds.join(", "),
                self.repeated_fault().unwrap_or_default()
            )
        });
        let in_resets = self.archive.last_failed_reset.as_ref().map(|last| {
            format!("{} failed. The last: {}.", counted(self.archive.failed_resets, "reset"), last.message)
        });
        in_steps.into_iter().chain(in_resets).reduce(|first, second| format!("{first} {second}"))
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
        None if Property::parse(&result.property).is_ok_and(|it| it.is_plain_gate()) => {
            "not measured: a single trace can break this gate.".into()
        }
        None => "not measured: the run ended before its strategy was tried.".into(),
    }
}

/// The verdict in a word, or nothing without a threshold.
pub(crate) fn verdict_word(result: &Outcome) -> &'static str {
    match result.verdict {
        Some(Verdict::Pass) => "PASS",
        Some(Verdict::Fail) => "FAIL",
        Some(_) => "UNDECIDED",
        None => "",
    }
}
