//! The rule by which a threshold passes or fails, for runs and replays alike.

use serde::{Deserialize, Serialize};

use super::Search;
use super::finding::Finding;
use super::measurement::Measurement;
use crate::player::MAX_OUTPUTS;
use crate::statistics::Tally;
use crate::text::likely_misspelling;
use crate::{CoverageGoal, Output};

/// A line that loses more than this share of the traces is not trusted to lose them at random.
const TOLERATED_DISCARDS: f64 = 0.2;

/// The answer to a threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// The most harmful strategy found stays on the right side, and nothing stands against it. That is evidence.
    Pass,
    /// A strategy is on the wrong side. That is statistical proof.
    Fail,
    /// The traces do not tell, or something stands in the way of a pass.
    Inconclusive,
}

impl Search {
    /// The verdict on a property with these `findings`, if it has a threshold.
    pub(super) fn verdict(&self, index: usize, findings: &[Finding]) -> Option<Verdict> {
        let question = &self.questions[index];
        question.threshold()?;
        let is_clear = findings.iter().all(|finding| finding.obstacle().is_none());
        Some(match &question.reported {
            Some(it) if it.breaks_threshold(&question.property) => Verdict::Fail,
            Some(it) if it.passes_with(it.sample.tally, &question.property) && is_clear => Verdict::Pass,
            _ => Verdict::Inconclusive,
        })
    }

    /// Every reason to doubt the result of a property. [`Finding::obstacle`] says which rule out a pass.
    pub(super) fn findings(&self, index: usize) -> Vec<Finding> {
        let mut findings = self.misspellings(index);
        findings.extend(self.unattributed(index));
        findings.extend(self.fault_findings(index));
        findings.extend(self.evidence.assumptions.unsteadiness(&self.evidence.pool).map(Finding::Unsteady));
        findings.extend(self.left_strategy(index));
        findings.extend(self.ever_new_outputs(index));
        findings.extend(self.model_findings(index));
        findings
    }

    /// The propositions of a property that the target has never shown.
    pub(super) fn unseen_propositions(&self, index: usize) -> Vec<String> {
        let (named, seen) = (self.questions[index].objective.monitor.propositions(), self.seen_outputs());
        let is_unseen = |name: &&String| !seen.is_empty() && !seen.iter().any(|output| output.holds(name));
        named.iter().filter(is_unseen).cloned().collect()
    }

    /// Without those that only a replayed strategy names.
    fn seen_outputs(&self) -> Vec<&Output> {
        self.outputs().zip(&self.evidence.is_seen).filter(|&(_, &is_seen)| is_seen).map(|it| it.0).collect()
    }

    fn misspellings(&self, index: usize) -> Vec<Finding> {
        let (named, seen) = (self.questions[index].objective.monitor.propositions(), self.seen_outputs());
        let others = || {
            seen.iter().flat_map(|it| it.propositions()).filter(|&it| !named.iter().any(|name| name == it))
        };
        let finding = |name: String| {
            Some(Finding::Misspelt { seen: likely_misspelling(&name, others())?.into(), name })
        };
        let unseen =
            if self.settings.knows_propositions { Vec::new() } else { self.unseen_propositions(index) };
        unseen.into_iter().filter_map(finding).collect()
    }

    fn unattributed(&self, index: usize) -> Vec<Finding> {
        /// More would bury the rest of the summary.
        const MOST_SHOWN: usize = 3;
        let named = self.questions[index].objective.monitor.propositions();
        let is_in_property = |output: &Output| named.iter().any(|name| output.holds(name));
        let mut all: Vec<_> = self.evidence.unattributed.iter().collect();
        all.sort_by_key(|incidents| !is_in_property(&incidents.output));
        (all.into_iter().take(MOST_SHOWN))
            .map(|it| Finding::Unattributed {
                is_in_property: is_in_property(&it.output),
                incidents: it.clone(),
            })
            .collect()
    }

    /// Whether the discarded traces may be the target's own doing, so that a pass must not depend on them.
    pub(super) fn must_count_discards(&self, index: usize) -> bool {
        let question = &self.questions[index];
        let measured = question
            .reported
            .as_ref()
            .map(|it| Tally { wins: it.sample.discarded, trials: it.sample.attempts() });
        self.evidence.departures > 0
            || question.faults.discards.rate() > TOLERATED_DISCARDS
            // The measured traces may be longer than most, and so meet more faults.
            || measured.is_some_and(|it| it.interval(self.settings.confidence)[0] > TOLERATED_DISCARDS)
    }

    fn fault_findings(&self, index: usize) -> Vec<Finding> {
        let (question, mut findings) = (&self.questions[index], Vec::new());
        let name = |input: u16| self.inputs[usize::from(input)].clone();
        if let Some(((after, input), here)) = question.faults.gathering() {
            let after = after.map(|output| question.objective.outputs()[output as usize].clone());
            findings.push(Finding::FaultsGather {
                input: name(input),
                after,
                here,
                all: question.faults.steps.wins,
            });
        } else if let Some((inputs, recurred)) = question.faults.recurring() {
            findings.push(Finding::FaultRecurs {
                inputs: inputs.iter().map(|&input| name(input)).collect(),
                recurred,
            });
        }
        let depends_on_discards = |it: &Measurement| {
            let passes = |tally| it.passes_with(tally, &question.property);
            it.sample.discarded > 0
                && (it.sample.tally.trials == 0 || passes(it.sample.tally))
                && !passes(it.sample.at_worst(0))
        };
        let refutations = question.others.iter().filter(|it| it.plan.design == super::Design::Refutation);
        if question.threshold().is_some()
            && self.must_count_discards(index)
            && question.reported.iter().chain(refutations).any(depends_on_discards)
        {
            let (discards, departures) = (question.faults.discards, self.evidence.departures);
            findings.push(Finding::DiscardsMayHideFailures { discards, departures });
        }
        findings
    }

    fn left_strategy(&self, index: usize) -> Option<Finding> {
        let question = &self.questions[index];
        let replay = question.reported.as_ref().filter(|_| self.is_replay)?;
        let (left, tally) = (replay.sample.left_strategy, replay.sample.tally);
        let output = question.objective.outputs()[replay.sample.first_unknown? as usize].clone();
        let matters = match question.threshold() {
            Some(_) => {
                !replay.breaks_threshold(&question.property)
                    && !replay.passes_with(Tally { wins: tally.wins + left, ..tally }, &question.property)
            }
            None => left as f64 > self.settings.precision * tally.trials as f64,
        };
        matters.then_some(Finding::LeftStrategy { traces: Tally { wins: left, ..tally }, output })
    }

    fn ever_new_outputs(&self, index: usize) -> Option<Finding> {
        let outputs = self.questions[index].objective.outputs();
        let examples = super::assumptions::ever_new_outputs(&self.evidence.pool, outputs)?;
        Some(Finding::EverNewOutputs { examples, is_past_limit: outputs.len() > MAX_OUTPUTS })
    }

    fn model_findings(&self, index: usize) -> Vec<Finding> {
        let question = &self.questions[index];
        let Some(doubts) = &question.doubts else { return Vec::new() };
        let (orient, max_length) = (|value| question.property.orient(value), question.max_length);
        let reached = question.learner.overview().coverage.unwrap_or_default();
        let missed = Some(self.settings.coverage.missed_by(&reached))
            .filter(|it| !self.is_replay && *it != CoverageGoal::default());
        let findings = [
            missed.map(|missed| Finding::ShortOfCoverage { missed, reached }),
            doubts.suspect.as_ref().map(|&(_, value)| Finding::UnrefutedStrategy { expected: orient(value) }),
            doubts.beyond_cut.map(|value| Finding::BreaksBeyondCut { expected: orient(value), max_length }),
            question.learner.unshortened_success().map(|steps| Finding::UnshortenedFailure { steps }),
            doubts.untried_at.map(|depth| Finding::UntriedInputs { depth }),
        ];
        findings.into_iter().flatten().collect()
    }
}
