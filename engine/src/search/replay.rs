//! Measures a strategy that is given, and compares its probability with an earlier measurement.
//!
//! A replay is a search that has only its validation. With a threshold the number of traces is left open,
//! so the interval is one that holds whenever the traces are stopped.

use serde::{Deserialize, Serialize};
use statrs::distribution::{DiscreteCDF, Hypergeometric};

use super::budget::VALIDATION_SHARE;
use super::validation::{Sample, Validation, traces_for_precision, traces_for_threshold};
use super::{Batch, Method, Search, Settings, Stopped, Verdict};
use crate::policy::{Play, Purpose};
use crate::statistics::Tally;
use crate::{Property, Strategy, StrategyError};

/// The sequential test looks at the traces whenever they have grown by this share.
const LOOK_SHARE: f64 = 0.01;
/// Near the threshold it needs about so many times the traces of a test whose number is fixed.
const SEQUENTIAL_COST: f64 = 3.0;

/// An earlier measurement of the same strategy and formula.
#[derive(Clone, Copy, Debug)]
pub struct Baseline {
    /// Of the formula.
    tally: Tally,
    was_cut_short: bool,
}

impl Baseline {
    /// The formula held in the share `estimate` of so many `traces`, which may be fewer than were planned.
    pub fn new(estimate: f64, traces: u64, was_cut_short: bool) -> Self {
        let wins = ((estimate * traces as f64).round() as u64).min(traces);
        Self { tally: Tally { wins, trials: traces }, was_cut_short }
    }
}

/// How the formula's probability compares with that of a [`Baseline`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Change {
    /// Lower beyond chance, however the discarded traces would have ended.
    Lower,
    /// Higher, likewise.
    Higher,
    /// Chance can account for the difference.
    None,
    /// The completed traces differ beyond chance, but the discarded ones could account for that.
    Unclear,
}

pub(super) struct Replay {
    baseline: Option<Baseline>,
}

impl Search {
    /// A search that learns nothing, and spends its whole budget on measuring `strategy` if need be.
    pub fn replay(
        property: &Property,
        inputs: &[String],
        settings: &Settings,
        strategy: &Strategy,
        baseline: Option<Baseline>,
    ) -> Result<Self, StrategyError> {
        let mut search =
            Self::new(property, inputs, &Settings { method: Method::Random, ..settings.clone() });
        let controller = strategy.import(inputs, |output| Some(search.bench.objective.number(output)))?;
        let mut validation =
            Validation::new(controller, 0, settings.max_steps, search.bench.max_length, settings);
        if search.is_sequential() {
            // It needs no pilot, as it plans nothing.
            validation.sample.planned = 0;
        }
        // What the earlier traces showed is no typo, even if a fix has made it vanish.
        let was_shown = |baseline: Baseline| property.orient(baseline.tally.rate()) > 0.0;
        search.settings.knows_propositions |= baseline.is_some_and(was_shown);
        (search.validation, search.replay) = (Some(validation), Some(Replay { baseline }));
        Ok(search)
    }

    fn is_sequential(&self) -> bool {
        self.property.threshold().is_some() && self.settings.stop_early
    }

    pub(super) fn replay_batch(&mut self) -> Option<Batch> {
        // A trace that came in after the test had decided could undo the decision.
        if !self.under_way.is_empty() {
            return None;
        }
        let max_length = self.bench.max_length;
        let affordable =
            self.settings.max_steps.saturating_sub(self.budget.spent) / u64::from(max_length.max(1));
        let validation = self.validation.as_ref()?;
        let begins = validation.is_pilot
            && (validation.sample.attempts() >= validation.sample.planned || affordable == 0);
        if begins {
            self.plan_replay();
        }
        let Validation { sample, controller, .. } = self.validation.as_ref()?;
        let wanted = match self.is_sequential() {
            true if self.has_decided(sample) => 0,
            true => ((sample.attempts() as f64 * LOOK_SHARE) as u64).max(self.settings.devices as u64),
            false => sample.planned.saturating_sub(sample.attempts()),
        };
        let traces = wanted.min(affordable).min(self.batch_size(usize::MAX) as u64);
        if traces == 0 {
            let [low, high] = sample.interval(sample.tally, self.settings.confidence);
            let is_enough = self.is_sequential() || high - low <= 2.0 * self.settings.precision;
            let has_converged = wanted == 0 && is_enough && self.settings.stop_early;
            self.stopped = Some(if has_converged { Stopped::Converged } else { Stopped::Budget });
            return None;
        }
        let plays =
            vec![Play::new(controller.clone(), max_length, Purpose::Trial { round: 0 }); traces as usize];
        let strategy = || Strategy::export(controller, &self.inputs, self.bench.objective.outputs());
        let announcement = begins.then(|| (strategy(), sample.planned));
        Some(self.issue(plays, announcement))
    }

    /// Fixes the number of traces: those for the precision, and enough to show that a rare outcome is gone.
    fn plan_replay(&mut self) {
        let room = self.budget.total(&self.settings).saturating_sub(self.budget.spent);
        let for_change = self.baseline().map_or(0, |baseline| {
            let [low, high] = baseline.tally.interval(self.settings.confidence);
            let rarer = low.min(1.0 - high);
            if rarer > 0.0 { traces_for_threshold(0.0, rarer, &self.settings) } else { 0 }
        });
        let is_sequential = self.is_sequential();
        let Some(validation) = &mut self.validation else { return };
        validation.plan(room, self.bench.max_length, None, &self.settings);
        let affordable = room / u64::from(self.bench.max_length.max(1));
        let planned = validation.sample.planned.max(for_change.min(affordable));
        validation.sample = Sample::new(if is_sequential { u64::MAX } else { planned });
    }

    fn has_decided(&self, sample: &Sample) -> bool {
        let interval = |wins, trials| sample.interval(Tally { wins, trials }, self.settings.confidence);
        let is_met_by =
            |probability| self.property.is_met_by(self.property.orient(probability)) == Some(true);
        let Tally { wins, trials } = sample.tally;
        if !is_met_by(interval(wins - sample.cut_and_won, sample.attempts())[0]) {
            return true;
        }
        // A pass that rests on leaving discarded traces out waits until gathering faults would have shown.
        is_met_by(interval(wins, trials)[1])
            && (is_met_by(interval(wins + sample.discarded, sample.attempts())[1])
                || sample.attempts() >= traces_for_precision(0.5, &self.settings))
    }

    /// The share of a budget that counts in advice on its size. A decided sequential test needs no advice.
    pub(super) fn measuring_share(&self, verdict: Option<Verdict>) -> Option<f64> {
        match (&self.replay, self.is_sequential()) {
            (None, _) => Some(VALIDATION_SHARE),
            (Some(_), false) => Some(1.0),
            (Some(_), true) => (verdict == Some(Verdict::Inconclusive)).then_some(1.0 / SEQUENTIAL_COST),
        }
    }

    fn baseline(&self) -> Option<Baseline> {
        self.replay.as_ref()?.baseline.filter(|baseline| baseline.tally.trials > 0)
    }

    /// How `sample` compares with the baseline, if there are both.
    pub(super) fn change(&self, sample: &Sample) -> Option<Change> {
        let baseline = self.baseline().filter(|_| sample.tally.trials > 0)?;
        let are_fixed = !baseline.was_cut_short && sample.attempts() >= sample.planned;
        let compare =
            |wins, trials| compare(baseline, Tally { wins, trials }, are_fixed, self.settings.confidence);
        let Tally { wins, trials } = sample.tally;
        let held = if self.property.seeks_maximum() { wins } else { trials - wins };
        let at_worst = [held, held + sample.discarded].map(|held| compare(held, sample.attempts()));
        Some(match compare(held, trials) {
            change if change == Change::None || at_worst == [change; 2] => change,
            _ => Change::Unclear,
        })
    }
}

/// Fisher's exact test needs numbers of traces that `are_fixed` beforehand. Otherwise two intervals share
/// the risk, and must lie apart.
fn compare(baseline: Baseline, now: Tally, are_fixed: bool, confidence: f64) -> Change {
    let (before, half_risk) = (baseline.tally, (1.0 - confidence) / 2.0);
    let shuffled = Hypergeometric::new(before.trials + now.trials, before.wins + now.wins, now.trials);
    let (is_lower, is_higher) = match shuffled {
        Ok(shuffled) if are_fixed => {
            (shuffled.cdf(now.wins) < half_risk, now.wins > 0 && shuffled.sf(now.wins - 1) < half_risk)
        }
        _ => {
            let interval = if baseline.was_cut_short { Tally::anytime_interval } else { Tally::interval };
            let (before, now) = (interval(before, 1.0 - half_risk), now.anytime_interval(1.0 - half_risk));
            (now[1] < before[0], now[0] > before[1])
        }
    };
    match (is_lower, is_higher) {
        (true, _) => Change::Lower,
        (_, true) => Change::Higher,
        _ => Change::None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fixed_numbers_get_fishers_exact_test() {
        // 1 of 12 against 9 of 12 has the one-sided p-value 0.001380.
        let change = |before, now, confidence| {
            compare(
                Baseline::new(before / 12.0, 12, false),
                Tally { wins: now, trials: 12 },
                true,
                confidence,
            )
        };
        let confidence = |one_sided: f64| 1.0 - 2.0 * one_sided;
        assert_eq!(change(9.0, 1, confidence(0.001_39)), Change::Lower);
        assert_eq!(change(9.0, 1, confidence(0.001_37)), Change::None);
        assert_eq!(change(1.0, 9, confidence(0.001_39)), Change::Higher);
        assert_eq!(change(1.0, 9, confidence(0.001_37)), Change::None);
        assert_eq!(change(0.0, 0, 0.5), Change::None);
        assert_eq!(change(12.0, 12, 0.5), Change::None);
    }
}
