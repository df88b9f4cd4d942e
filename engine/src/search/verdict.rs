//! The rule by which a threshold passes or fails, for runs and replays alike.

use serde::{Deserialize, Serialize};

use super::Search;
use super::finding::Finding;
use super::measurement::{Design, Measurement};
use crate::player::MAX_OUTPUTS;
use crate::statistics::Tally;
use crate::text::likely_misspelling;
use crate::{CoverageGoal, Output};

/// If more than this share of the traces is discarded, the line is not trusted to lose them at random.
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
        let task = &self.tasks[index];
        task.threshold()?;
        let is_clear = findings.iter().all(|finding| finding.obstacle().is_none());
        Some(match &task.reported {
            Some(it) if it.breaks_threshold(&task.property) => Verdict::Fail,
            Some(it) if it.passes_with(it.sample.tally, &task.property) && is_clear => Verdict::Pass,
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
        let (named, seen) = (self.tasks[index].objective.monitor.propositions(), self.seen_outputs());
        let is_unseen = |name: &&String| !seen.is_empty() && !seen.iter().any(|output| output.holds(name));
        named.iter().filter(is_unseen).cloned().collect()
    }

    /// The outputs that the target has shown. That leaves out those which only a replayed strategy names.
    fn seen_outputs(&self) -> Vec<&Output> {
        self.outputs().zip(&self.evidence.is_seen).filter(|&(_, &is_seen)| is_seen).map(|it| it.0).collect()
    }

    /// A finding for each unseen proposition of the property that is spelt much like one that was seen.
    fn misspellings(&self, index: usize) -> Vec<Finding> {
        let (named, seen) = (self.tasks[index].objective.monitor.propositions(), self.seen_outputs());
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

    /// Findings for what happened outside every step. Those that the property names come first.
    fn unattributed(&self, index: usize) -> Vec<Finding> {
        /// The most kinds of incident that are reported. More would bury the rest of the summary.
        const MOST_SHOWN: usize = 3;
        let named = self.tasks[index].objective.monitor.propositions();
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
        let task = &self.tasks[index];
        let measured = task
            .reported
            .as_ref()
            .map(|it| Tally { wins: it.sample.discarded, trials: it.sample.attempts() });
        self.evidence.departures > 0
            || task.faults.discards.rate() > TOLERATED_DISCARDS
            // The measured traces may be longer than most, and so meet more faults.
            || measured.is_some_and(|it| it.interval(self.settings.confidence)[0] > TOLERATED_DISCARDS)
    }

    /// Findings for faults that cluster or recur, and for discarded traces that could hide failures.
    fn fault_findings(&self, index: usize) -> Vec<Finding> {
        let (task, mut findings) = (&self.tasks[index], Vec::new());
        let name = |input: u16| self.inputs[usize::from(input)].clone();
        if let Some(((after, input), here)) = task.faults.cluster() {
            let after = after.map(|output| task.objective.outputs()[output as usize].clone());
            findings.push(Finding::FaultsCluster {
                input: name(input),
                after,
                here,
                all: task.faults.steps.wins,
            });
        } else if let Some((inputs, recurred)) = task.faults.recurring() {
            findings.push(Finding::FaultRecurs {
                inputs: inputs.iter().map(|&input| name(input)).collect(),
                recurred,
            });
        }
        let depends_on_discards = |it: &Measurement| {
            let passes = |tally| it.passes_with(tally, &task.property);
            it.sample.discarded > 0
                && (it.sample.tally.trials == 0 || passes(it.sample.tally))
                && !passes(it.sample.at_worst(0))
        };
        let refutations = task.others.iter().filter(|it| it.plan.design == Design::Refutation);
        if task.threshold().is_some()
            && self.must_count_discards(index)
            && task.reported.iter().chain(refutations).any(depends_on_discards)
        {
            let (discards, departures) = (task.faults.discards, self.evidence.departures);
            findings.push(Finding::DiscardsMayHideFailures { discards, departures });
        }
        findings
    }

    /// A finding, if enough traces of a replay met outputs unknown to its strategy to change the result.
    fn left_strategy(&self, index: usize) -> Option<Finding> {
        let task = &self.tasks[index];
        let replay = task.reported.as_ref().filter(|_| self.is_replay)?;
        let (left, tally) = (replay.sample.left_strategy, replay.sample.tally);
        let output = task.objective.outputs()[replay.sample.first_unknown? as usize].clone();
        let matters = match task.threshold() {
            Some(_) => {
                !replay.breaks_threshold(&task.property)
                    && !replay.passes_with(Tally { wins: tally.wins + left, ..tally }, &task.property)
            }
            None => left as f64 > self.settings.precision * tally.trials as f64,
        };
        matters.then_some(Finding::LeftStrategy { traces: Tally { wins: left, ..tally }, output })
    }

    fn ever_new_outputs(&self, index: usize) -> Option<Finding> {
        let outputs = self.tasks[index].objective.outputs();
        let examples = super::assumptions::ever_new_outputs(&self.evidence.pool, outputs)?;
        Some(Finding::EverNewOutputs { examples, is_past_limit: outputs.len() > MAX_OUTPUTS })
    }

    /// What the review of the model holds against a pass.
    fn model_findings(&self, index: usize) -> Vec<Finding> {
        let task = &self.tasks[index];
        let Some(model_review) = &task.model_review else { return Vec::new() };
        let (orient, max_length) = (|value| task.property.orient(value), task.max_length);
        let reached = task.learner.overview().coverage.unwrap_or_default();
        let missed = Some(self.settings.coverage.missed_by(&reached))
            .filter(|it| !self.is_replay && *it != CoverageGoal::default());
        let findings = [
            missed.map(|missed| Finding::ShortOfCoverage { missed, reached }),
            model_review
                .suspect
                .as_ref()
                .map(|&(_, value)| Finding::UnrefutedStrategy { expected: orient(value) }),
            model_review
                .beyond_cut
                .map(|value| Finding::BreaksBeyondCut { expected: orient(value), max_length }),
            task.learner.unshortened_success().map(|steps| Finding::UnshortenedFailure { steps }),
            model_review.untried_at.map(|depth| Finding::UntriedInputs { depth }),
        ];
        findings.into_iter().flatten().collect()
    }
}
