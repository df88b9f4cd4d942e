//! Confidence intervals, and tests of whether counts differ.

use statrs::function::beta::{beta_reg, ln_beta};
use statrs::function::gamma::ln_gamma;

/// The significance of every test whose alarm only raises a doubt or changes a plan. Claims have the run's own
/// confidence.
pub(crate) const SIGNIFICANCE: f64 = 1e-3;

/// Fewer samples than this cannot show that a rate or an answer is unusual.
pub(crate) const FEWEST_SAMPLES: u32 = 10;
/// So many trials give a rate to within about 0.05.
pub(crate) const ENOUGH_TRIALS: u64 = 400;
/// Two probabilities differ notably once they are this share apart. With enough trials any gap is significant.
pub(crate) const NOTABLE_GAP: f64 = 0.1;
/// A smaller share of the traces shows in no figure, and no run could measure it.
pub(crate) const NEGLIGIBLE: f64 = 1e-12;

/// How many tries show a failure of this `chance`, except with the probability `risk`.
pub(crate) fn tries_to_show(chance: f64, risk: f64) -> u32 {
    (risk.ln() / (-chance).ln_1p()).ceil().max(1.0) as u32
}

/// How often something happened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub(crate) wins: u64,
    pub(crate) trials: u64,
}

impl Tally {
    pub(crate) fn add(&mut self, is_won: bool) {
        self.wins += u64::from(is_won);
        self.trials += 1;
    }

    pub(crate) fn rate(self) -> f64 {
        self.wins as f64 / self.trials.max(1) as f64
    }

    pub(crate) fn misses(self) -> Self {
        Self { wins: self.trials - self.wins, ..self }
    }

    /// The Clopper–Pearson interval, for a number of trials that was fixed beforehand.
    pub(crate) fn interval(self, confidence: f64) -> [f64; 2] {
        exact_interval(self.wins as f64, self.trials as f64, confidence)
    }

    /// An interval that is valid under any rule for stopping the trials. It holds the rates that Robbins's
    /// mixture martingale, with Jeffreys's prior, has not ruled out.
    pub(crate) fn anytime_interval(self, confidence: f64) -> [f64; 2] {
        let (wins, losses) = (self.wins as f64, (self.trials - self.wins) as f64);
        let floor = ln_beta(wins + 0.5, losses + 0.5) - ln_beta(0.5, 0.5) + (1.0 - confidence).ln();
        let lowest = |wins: f64, losses: f64| {
            let is_plausible = |rate: f64| wins * rate.ln() + losses * (-rate).ln_1p() > floor;
            if wins == 0.0 { 0.0 } else { bisect(wins / (wins + losses), is_plausible) }
        };
        [lowest(wins, losses), 1.0 - lowest(losses, wins)]
    }

    /// Whether the two have different rates, under any rule for stopping either. The product of their mixture
    /// martingales must rule out even the common rate that fits best.
    pub(crate) fn differs_anytime(self, other: Self, confidence: f64) -> bool {
        let counts = |it: Self| [it.wins as f64, (it.trials - it.wins) as f64];
        let mixture = |[wins, losses]: [f64; 2]| ln_beta(wins + 0.5, losses + 0.5) - ln_beta(0.5, 0.5);
        let both = self + other;
        let fit = |count: f64| if count > 0.0 { count * (count / both.trials as f64).ln() } else { 0.0 };
        let common: f64 = counts(both).into_iter().map(fit).sum();
        mixture(counts(self)) + mixture(counts(other)) - common > -(1.0 - confidence).ln()
    }

    /// The probability of this many wins or more, if each trial wins at `rate`.
    pub(crate) fn tail(self, rate: f64) -> f64 {
        let (wins, losses) = (self.wins as f64, (self.trials - self.wins) as f64);
        if self.wins == 0 { 1.0 } else { beta_tail(wins, losses + 1.0, rate.clamp(0.0, 1.0)) }
    }

    /// Whether the tally is both significantly and notably far from `rate`.
    pub(crate) fn contradicts(self, rate: f64) -> bool {
        (rate - self.rate()).abs() > NOTABLE_GAP * rate.max(self.rate()) && self.p_value(rate) < SIGNIFICANCE
    }

    /// Whether the tally contradicts `rate`, and is under half of it.
    pub(crate) fn falls_short_of(self, rate: f64) -> bool {
        2.0 * self.rate() < rate && self.contradicts(rate)
    }

    /// The two-sided p-value of the tally, if each trial wins at `rate`.
    pub(crate) fn p_value(self, rate: f64) -> f64 {
        (2.0 * self.tail(rate).min(self.misses().tail(1.0 - rate))).min(1.0)
    }
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { wins: self.wins + other.wins, trials: self.trials + other.trials }
    }
}

/// The regularised incomplete beta function.
fn beta_tail(a: f64, b: f64, x: f64) -> f64 {
    /// For larger parameters, the continued fraction in `statrs` stops before it has converged, and the
    /// normal approximation is as exact.
    const LARGEST_EXACT: f64 = 20_000.0;
    if a.min(b) < LARGEST_EXACT {
        return beta_reg(a, b, x);
    }
    let (mean, total) = (a / (a + b), a + b);
    let deviation = (mean * (1.0 - mean) / (total + 1.0)).sqrt();
    0.5 * statrs::function::erf::erfc((mean - x) / deviation / std::f64::consts::SQRT_2)
}

/// Clopper–Pearson, also for the fractional counts that planning expects.
pub(crate) fn exact_interval(wins: f64, trials: f64, confidence: f64) -> [f64; 2] {
    let lowest = |wins: f64| {
        let is_plausible = |rate| beta_tail(wins, trials - wins + 1.0, rate) > (1.0 - confidence) / 2.0;
        if wins <= 0.0 { 0.0 } else { bisect(wins / trials, is_plausible) }
    };
    [lowest(wins), 1.0 - lowest(trials - wins)]
}

/// The point from 0 to `high` at which `holds` turns true.
fn bisect(mut high: f64, holds: impl Fn(f64) -> bool) -> f64 {
    let mut low = 0.0;
    for _ in 0..f64::MANTISSA_DIGITS {
        let middle = (low + high) / 2.0;
        *(if holds(middle) { &mut high } else { &mut low }) = middle;
    }
    low
}

/// The fewest trials whose interval is `enough`, if they win at `rate`.
pub(crate) fn trials_until(rate: f64, confidence: f64, enough: impl Fn([f64; 2]) -> bool) -> u64 {
    /// More than any budget allows.
    const MOST: u64 = 1 << 40;
    let is_enough = |trials: u64| enough(exact_interval(rate * trials as f64, trials as f64, confidence));
    let mut high = 1;
    while high < MOST && !is_enough(high) {
        high *= 2;
    }
    let mut low = high / 2;
    while high - low > 1 {
        let middle = low.midpoint(high);
        *(if is_enough(middle) { &mut high } else { &mut low }) = middle;
    }
    high
}

/// The significance of Hoeffding's test in the published methods.
pub(crate) const ALPHA: f64 = 0.05;

/// How far a frequency from `samples` may lie from its probability, at this significance, by Hoeffding.
pub(crate) fn hoeffding_margin(samples: u32, significance: f64) -> f64 {
    ((2.0 / significance).ln() / (2.0 * f64::from(samples))).sqrt()
}

/// ln(base · (base + 1) ⋯ (base + count − 1)), of which the marginal likelihoods of counts are made.
pub(crate) fn ln_rising(base: f64, count: u32) -> f64 {
    /// Up to here the product is cheaper than the gamma function, and cannot overflow.
    const LONGEST_PRODUCT: u32 = 16;
    if count <= LONGEST_PRODUCT {
        return (0..count).map(|offset| base + f64::from(offset)).product::<f64>().ln();
    }
    let ln_gamma = |x: f64| {
        if x < f64::from(LONGEST_PRODUCT) {
            return ln_gamma(x);
        }
        (x - 0.5) * x.ln() - x + 0.5 * std::f64::consts::TAU.ln() + 1.0 / (12.0 * x)
    };
    ln_gamma(base + f64::from(count)) - ln_gamma(base)
}

/// What pooling two counts of the same thing adds to the log marginal likelihood, under a Dirichlet prior
/// of this `weight`.
pub(crate) fn ln_pooling(weight: f64, these: u32, those: u32) -> f64 {
    match (these.min(those), these.max(those)) {
        (0, _) => 0.0,
        (1, more) => (1.0 + f64::from(more) / weight).ln(),
        (fewer, more) => ln_rising(weight + f64::from(more), fewer) - ln_rising(weight, fewer),
    }
}

/// Whether any of the comparisons shows a difference. Each has two counts for each outcome.
pub(crate) fn any_differ(comparisons: impl Iterator<Item = Vec<(u32, u32)>>) -> bool {
    /// Two samples differ if their log Bayes factor exceeds this, plus the log of the number of comparisons.
    /// Samples of one distribution get there less than once in ten thousand times.
    const DIFFERENCE: f64 = 10.0;
    /// Jeffreys's prior.
    const WEIGHT: f64 = 0.5;
    let evidence: Vec<f64> = comparisons
        .filter(|outcomes| outcomes.len() > 1)
        .map(|outcomes| {
            let (these, those) =
                outcomes.iter().fold((0, 0), |sums, counts| (sums.0 + counts.0, sums.1 + counts.1));
            let sameness: f64 = outcomes.iter().map(|&(these, those)| ln_pooling(WEIGHT, these, those)).sum();
            ln_pooling(WEIGHT * outcomes.len() as f64, these, those) - sameness
        })
        .collect();
    evidence.iter().any(|&one| one > DIFFERENCE + (evidence.len() as f64).ln())
}

/// About how many traces an open-ended measurement needs to tell `rate` from `threshold`.
pub(crate) fn traces_for_sequential_test(rate: f64, threshold: f64, risk: f64) -> u64 {
    /// What an anytime interval costs beside the risk, in nats, at the usual numbers of traces. It is the
    /// price of its mixture over all rates.
    const MIXING_COST: f64 = 2.5;
    let term = |own: f64, other: f64| if own > 0.0 { own * (own / other).ln() } else { 0.0 };
    let divergence = term(rate, threshold) + term(1.0 - rate, 1.0 - threshold);
    ((MIXING_COST - risk.ln()) / divergence).ceil().clamp(1.0, 1e12) as u64
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn assert_near(found: [f64; 2], expected: [f64; 2]) {
        assert!((0..2).all(|end| (found[end] - expected[end]).abs() < 1e-6), "{found:?} is not {expected:?}");
    }

    #[test]
    fn clopper_pearson_has_its_known_values() {
        assert_near(Tally { wins: 5, trials: 10 }.interval(0.95), [0.187_086, 0.812_914]);
        assert_near(Tally { wins: 0, trials: 100 }.interval(0.95), [0.0, 1.0 - 0.025_f64.powf(0.01)]);
        assert_near(Tally { wins: 7, trials: 7 }.interval(0.99), [0.005_f64.powf(1.0 / 7.0), 1.0]);
        assert_near(Tally { wins: 2_000_000, trials: 4_000_000 }.interval(0.95), [0.499_510, 0.500_490]);
        assert_near(Tally::default().interval(0.95), [0.0, 1.0]);
    }

    #[test]
    fn the_anytime_interval_survives_stopping_at_the_worst_moment() {
        let mut random = crate::Random::seed_from_u64(1);
        let mut ever_misses = || {
            let mut tally = Tally::default();
            (0..300).any(|_| {
                tally.add(random.random_bool(0.3));
                let [low, high] = tally.anytime_interval(0.9);
                !(low..=high).contains(&0.3)
            })
        };
        let misses = (0..300).filter(|_| ever_misses()).count();
        assert!((1..=30).contains(&misses), "{misses} of 300 missed");
    }

    #[test]
    fn trials_until_finds_the_least_number() {
        assert_eq!(trials_until(0.0, 0.95, |[_, high]| high < 0.01), 368);
    }

    #[test]
    fn ln_rising_agrees_with_the_sum_of_logarithms() {
        for (base, count) in [(0.01, 5), (0.01, 17), (0.5, 1_000), (1e6, 40)] {
            let sum: f64 = (0..count).map(|offset| (base + f64::from(offset)).ln()).sum();
            assert!((ln_rising(base, count) - sum).abs() < 1e-5);
        }
    }
}
