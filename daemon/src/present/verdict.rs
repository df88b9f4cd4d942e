//! What a verdict means, in words.

use probbbc_engine::{Property, Verdict};

use crate::present::coverage::odds;
use crate::present::figures::{self, counted};
use crate::present::findings::{Findings, verdict_word};
use crate::store::Outcome;

/// The share of traces that did what the search looks for, if the formula held in the share `estimate`.
pub(super) fn success_rate(property: &Property, estimate: f64) -> f64 {
    if property.seeks_maximum() { estimate } else { 1.0 - estimate }
}

/// How many measured traces did so: `17 of 20 traces`.
fn successes(result: &Outcome, property: &Property) -> Option<String> {
    Some(figures::out_of(success_rate(property, result.estimate?), result.validation_traces))
}

/// How a gate failed, in the words of its property.
fn failure(result: &Outcome, property: &Property) -> String {
    let event = property.success_in_words();
    match successes(result, property).zip(result.interval).zip(property.threshold()) {
        Some(((count, interval), threshold)) if !property.is_plain_gate() => {
            let [one, other] = interval.map(|end| success_rate(property, end));
            let least = figures::rounded(one.min(other), f64::floor);
            let allowed = (success_rate(property, threshold) * 1e12).round() / 1e12;
            let confidence = figures::percent(result.confidence);
            format!(
                "{event} in {count}. Its chance is at least {least}, with {confidence} confidence, and the limit is {allowed}."
            )
        }
        _ => format!("{event}. That was seen on the target, and one trace is proof."),
    }
}

/// For a failed gate: the failure and its example, on one line.
pub(crate) fn failure_line(result: &Outcome) -> Option<String> {
    let property =
        Property::parse(&result.property).ok().filter(|_| result.verdict == Some(Verdict::Fail))?;
    let example =
        result.shortest_trace.as_ref().map(|it| format!(" It takes {}.{}", it.in_brief(), it.remarks()));
    let failure = failure(result, &property);
    // A CI server shows only the beginning, so the example comes before the statistics.
    let event = failure.rsplit_once(". ").map_or(&*failure, |(event, _)| event);
    Some(format!("FAIL: {event}.{}", example.unwrap_or_default()))
}

impl Findings<'_> {
    pub(crate) fn successes(&self) -> Option<String> {
        successes(self.result, &self.property)
    }

    /// The verdict in a word, and what it means.
    pub(crate) fn verdict(&self) -> Option<(&'static str, String)> {
        let (threshold, verdict) = (self.property.threshold()?, self.result.verdict?);
        let meaning = match self.property.is_plain_gate() {
            _ if verdict == Verdict::Fail => failure(self.result, &self.property),
            true => self.of_plain_gate(verdict),
            false => self.of_threshold(threshold, verdict),
        };
        Some((verdict_word(self.result), meaning))
    }

    /// What a trace that breaks a plain gate does, to follow "a trace" or "no trace".
    pub(crate) fn breach(&self) -> String {
        match (self.property.forbidden_proposition(), self.property.seeks_maximum()) {
            (Some(name), _) => format!("showed \"{}\"", figures::shortened(name, 60)),
            (None, true) => "did what the property forbids".into(),
            (None, false) => "violated the formula".into(),
        }
    }

    fn of_plain_gate(&self, verdict: Verdict) -> String {
        let (breach, result) = (self.breach(), self.result);
        match verdict {
            Verdict::Pass if self.is_replay() => {
                let confidence = figures::percent(result.confidence);
                let rules_out = self.coverage_goal().chance.map(|chance| {
                    format!(", which rules out that it fails {}, with {confidence} confidence", odds(chance))
                });
                format!(
                    "no trace of {} {breach}{}. {OTHER_STRATEGIES}",
                    self.strategy(),
                    rules_out.unwrap_or_default()
                )
            }
            Verdict::Pass => format!(
                "no trace {breach}, in {}. That is evidence, not proof: the coverage says what it rules out.",
                counted(result.steps, "step")
            ),
            _ => format!("no trace {breach}, but a pass has not been earned."),
        }
    }

    fn of_threshold(&self, threshold: f64, verdict: Verdict) -> String {
        let (strategy, bound) = (self.strategy(), self.bound(threshold));
        let good = if self.property.seeks_maximum() { "below" } else { "above" };
        let confidence = figures::percent(self.result.confidence);
        match verdict {
            Verdict::Pass if self.is_replay() => {
                format!(
                    "{strategy} stays {good} {threshold}, with {confidence} confidence. {OTHER_STRATEGIES}"
                )
            }
            Verdict::Pass => format!(
                "{strategy} stays {good} {threshold}{bound}. That is evidence, not proof: a more harmful one may \
                 exist that this search did not find."
            ),
            _ if self.result.obstacles().is_empty() => {
                format!("the traces do not show on which side of {threshold} the probability lies{bound}.")
            }
            _ => {
                format!("no strategy was shown to break {threshold}, but a pass has not been earned{bound}.")
            }
        }
    }

    /// The result's `bound`, as the end of a sentence. Empty if there is none.
    fn bound(&self, threshold: f64) -> String {
        let Some(bound) = self.result.bound else { return String::new() };
        let (figure, is_past, side) = match self.property.seeks_maximum() {
            true => (format!("at most {}", figures::rounded(bound, f64::ceil)), bound > threshold, "above"),
            false => {
                (format!("at least {}", figures::rounded(bound, f64::floor)), bound < threshold, "below")
            }
        };
        let past = if is_past { format!(", which is {side} the threshold") } else { String::new() };
        format!("; the tries bound any strategy on the learned model to {figure}{past}")
    }
}

const OTHER_STRATEGIES: &str = "That says nothing of other strategies: to look for them, use `probbbc run`.";
