//! Compares a replay with an earlier measurement of the same strategy.

use serde::{Deserialize, Serialize};
use statrs::distribution::{DiscreteCDF, Hypergeometric};

use super::measurement::{CUT_SHORT_SHARE, Design, Measurement, fixed_confidence};
use crate::Property;
use crate::statistics::Tally;

/// An earlier measurement of the same strategy and formula.
#[derive(Clone, Copy, Debug)]
pub struct Baseline {
    /// How often the formula held, whether its maximum or its minimum is sought.
    tally: Tally,
    was_cut_short: bool,
}

impl Baseline {
    /// A baseline in which the formula held in the share `estimate` of its `traces`. If it `was_cut_short`,
    /// those were fewer than planned.
    pub fn new(estimate: f64, traces: u64, was_cut_short: bool) -> Self {
        let wins = ((estimate * traces as f64).round() as u64).min(traces);
        Self { tally: Tally { wins, trials: traces }, was_cut_short }
    }

    /// The lower bound on the probability of the rarer outcome: that the formula holds, or that it does not.
    pub(super) fn rarer_outcome(self, confidence: f64) -> f64 {
        let [low, high] = self.tally.interval(confidence);
        low.min(1.0 - high)
    }

    /// Whether `replay`, which has decided its threshold, needs only a few times as many traces to show that the
    /// probability has fallen since the baseline.
    pub(super) fn will_soon_show_fall(self, replay: &Measurement, property: &Property) -> bool {
        /// A replay that has passed goes on only while its upper bound is below this multiple of the baseline's
        /// lower bound. It then takes at most about this many times the traces, and so does one that has failed.
        const MOST_EXTRA_FACTOR: f64 = 4.0;
        let sample = &replay.sample;
        let rate = sample.at_worst(sample.left_strategy).rate();
        let is_promising = if replay.passes_with(sample.tally, property) {
            let least_before = property.orient_interval(self.interval(1.0 - replay.risk / 2.0))[0];
            rate < least_before / 2.0 && replay.interval(sample.tally)[1] < MOST_EXTRA_FACTOR * least_before
        } else {
            rate < property.orient(self.tally.rate()) / 2.0
                && (sample.attempts() as f64) < MOST_EXTRA_FACTOR * replay.plan.least as f64
        };
        is_promising && self.change(replay, property) == Some(Change::None)
    }

    /// The baseline's interval. Whether it was cut short may have depended on its traces, so the intervals
    /// for the two cases share the risk.
    fn interval(self, confidence: f64) -> [f64; 2] {
        match self.was_cut_short {
            true => self.tally.anytime_interval(1.0 - (1.0 - confidence) * CUT_SHORT_SHARE),
            false => self.tally.interval(fixed_confidence(1.0 - confidence)),
        }
    }

    /// How `replay` compares with the baseline, if both have traces.
    pub(super) fn change(self, replay: &Measurement, property: &Property) -> Option<Change> {
        let sample = &replay.sample;
        if self.tally.trials == 0 || sample.tally.trials == 0 {
            return None;
        }
        // Which of the two tests applies may depend on the traces, and then they share the risk.
        let are_fixed = !self.was_cut_short && replay.is_complete();
        let risk = match replay.plan.design {
            _ if are_fixed => replay.risk * (1.0 - CUT_SHORT_SHARE),
            Design::Fixed => replay.risk * CUT_SHORT_SHARE,
            _ => replay.risk,
        };
        let compare = |tally: Tally| {
            let wins = if property.seeks_maximum() { tally.wins } else { tally.trials - tally.wins };
            compare(self, Tally { wins, ..tally }, are_fixed, 1.0 - risk)
        };
        let extremes =
            [Tally { trials: sample.attempts(), ..sample.tally }, sample.at_worst(sample.left_strategy)];
        Some(match compare(sample.tally) {
            change if change == Change::None || extremes.map(compare) == [change; 2] => change,
            _ => Change::Unclear,
        })
    }
}

/// How the formula's probability compares with that of a [`Baseline`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Change {
    /// Lower beyond chance, however the traces would have ended that were discarded or left the strategy.
    Lower,
    /// Higher beyond chance, however those traces would have ended.
    Higher,
    /// Chance can account for the difference.
    None,
    /// The completed traces differ beyond chance, but those that were discarded or left the strategy could
    /// account for that.
    Unclear,
}

/// Compares the tally `now` with `baseline`. If both numbers of traces `are_fixed` beforehand, it uses
/// Fisher's exact test. Otherwise it uses a test that holds wherever either has stopped.
fn compare(baseline: Baseline, now: Tally, are_fixed: bool, confidence: f64) -> Change {
    let (before, half_risk) = (baseline.tally, (1.0 - confidence) / 2.0);
    let shuffled = Hypergeometric::new(before.trials + now.trials, before.wins + now.wins, now.trials);
    let (is_lower, is_higher) = match shuffled {
        Ok(shuffled) if are_fixed => {
            (shuffled.cdf(now.wins) < half_risk, now.wins > 0 && shuffled.sf(now.wins - 1) < half_risk)
        }
        _ => {
            let differs = before.differs_anytime(now, confidence);
            (differs && now.rate() < before.rate(), differs && now.rate() > before.rate())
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
    fn a_clear_fall_shows_even_from_few_traces() {
        for (before, now, expected) in [
            ([2, 2], [0, 223], Change::Lower),
            ([15, 20], [5, 40], Change::Lower),
            ([2, 20], [17, 20], Change::Higher),
            ([2, 2], [10, 20], Change::None),
            ([0, 20], [0, 500], Change::None),
        ] {
            let [tally, now] = [before, now].map(|[wins, trials]| Tally { wins, trials });
            assert_eq!(compare(Baseline { tally, was_cut_short: true }, now, false, 0.95), expected);
        }
    }

    #[test]
    fn looking_after_every_trace_seldom_finds_a_change_where_there_is_none() {
        use rand::{RngExt, SeedableRng};
        let mut random = crate::Random::seed_from_u64(1);
        let raises_alarm = |&rate: &f64| {
            let (mut tally, mut now) = (Tally::default(), Tally::default());
            (0..20).for_each(|_| tally.add(random.random_bool(rate)));
            (0..200).any(|_| {
                now.add(random.random_bool(rate));
                compare(Baseline { tally, was_cut_short: true }, now, false, 0.95) != Change::None
            })
        };
        assert!([0.1, 0.5, 0.8].into_iter().cycle().take(600).filter(raises_alarm).count() <= 30);
    }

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
