//! Probabilities as files round them.

/// Nobody rounds a probability to fewer than two decimals, so `0.3` is `0.30`.
const COARSEST_ROUNDING: f64 = 0.005;
/// Sums of probabilities that a program printed in full are this exact.
const FLOAT_ROUNDING: f64 = 1e-6;
/// However many edges term it, a larger gap is a missing edge.
const LARGEST_GAP: f64 = 0.1;

#[derive(Clone, Copy)]
pub(super) struct WrittenProbability {
    pub(super) value: f64,
    /// How far rounding may have moved the probability.
    rounding: f64,
}

impl WrittenProbability {
    pub(super) fn parse(written: &str) -> Option<Self> {
        let value = written.parse().ok().filter(|number| (0.0..=1.0 + FLOAT_ROUNDING).contains(number))?;
        let (digits, exponent) = written.split_once(['e', 'E']).unwrap_or((written, "0"));
        let decimals = digits.split_once('.').map_or(0, |(_, decimals)| decimals.len());
        let last_digit = 10_f64.powf(exponent.parse::<f64>().ok()? - decimals as f64);
        Some(Self { value, rounding: (last_digit / 2.0).min(COARSEST_ROUNDING) })
    }
}

/// Whether `terms`, which sum to `total`, may have summed to 1 before they were rounded.
pub(super) fn may_sum_to_one(total: f64, terms: impl Iterator<Item = WrittenProbability>) -> bool {
    let (gap, rounding) = ((total - 1.0).abs(), terms.map(|term| term.rounding).sum::<f64>());
    // A gap that takes the worst rounding of every term is rather a slip, such as 0.9 and 0.09.
    gap <= FLOAT_ROUNDING || gap < rounding.min(LARGEST_GAP) * (1.0 - FLOAT_ROUNDING)
}
