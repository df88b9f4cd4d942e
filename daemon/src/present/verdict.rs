//! What a verdict means, in words.

use probbbc_engine::Verdict;

use crate::present::coverage::odds;
use crate::present::figures::{self, counted};
use crate::present::findings::{Findings, verdict_word};

impl Findings<'_> {
    /// The verdict in a word, and what it means.
    pub(crate) fn verdict(&self) -> Option<(&'static str, String)> {
        let (threshold, verdict) = (self.property.threshold()?, self.result.verdict?);
        let meaning = match self.property.is_plain_gate() {
            true => self.of_plain_gate(verdict),
            false => self.of_threshold(threshold, verdict),
        };
        Some((verdict_word(self.result), meaning))
    }

    /// What a trace that breaks a plain gate does, to follow "a trace" or "no trace".
    pub(crate) fn breach(&self) -> String {
        match (self.property.forbidden_proposition(), self.property.seeks_maximum()) {
            (Some(name), _) => format!("showed \"{}\"", figures::shortened(name, 60)),
            (None, true) => "satisfied the formula".into(),
            (None, false) => "violated the formula".into(),
        }
    }

    fn of_plain_gate(&self, verdict: Verdict) -> String {
        let (breach, result) = (self.breach(), self.result);
        match verdict {
            Verdict::Fail => {
                format!("a trace {breach}. That was seen on the target, and one trace is proof.")
            }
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
        let (good, bad) = if self.property.seeks_maximum() { ("below", "above") } else { ("above", "below") };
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
            Verdict::Fail => format!(
                "{strategy} drives the probability {bad} {threshold}. That was measured on the target, and holds \
                 with {confidence} confidence, whether or not any model is right."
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
