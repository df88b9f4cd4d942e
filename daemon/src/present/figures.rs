//! Numbers as people read them.

use std::time::Duration;

const WIDEST_FOR_ESTIMATE: f64 = 0.25;

/// `48,211`.
pub(crate) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// `1 step`, `48,211 steps`.
pub(crate) fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// With three decimals, or with more if the value would otherwise look like 0 or 1.
pub(crate) fn probability(value: f64) -> String {
    format!("{value:.*}", decimals(value))
}

/// `0.724 to 0.763`, rounded outwards.
pub(crate) fn interval([low, high]: [f64; 2]) -> String {
    format!("{} to {}", rounded(low, f64::floor), rounded(high, f64::ceil))
}

/// A measurement as a figure for large type, and a note with its interval, which is called `name`.
///
/// An estimate with a wide interval would look more exact than it is. It gives way to the count of its `traces`,
/// or to the interval if that is not known.
pub(crate) fn in_large_type(
    estimate: f64,
    range: [f64; 2],
    traces: Option<u64>,
    name: &str,
) -> (String, String) {
    let note = format!("{name}: {}", interval(range));
    match traces {
        _ if range[1] - range[0] <= WIDEST_FOR_ESTIMATE => (probability(estimate), note),
        Some(traces) => (out_of(estimate, traces), note),
        None => (interval(range), "too few traces for one figure".into()),
    }
}

/// Like [`probability`], in the direction that `round` takes.
pub(crate) fn rounded(value: f64, round: fn(f64) -> f64) -> String {
    let decimals = decimals(value);
    let scale = 10_f64.powi(decimals as i32);
    format!("{:.decimals$}", round(value * scale) / scale)
}

fn decimals(probability: f64) -> usize {
    match probability.min(1.0 - probability) {
        ..1e-9 => 3,
        distance => (1.0 - distance.log10().floor()).max(3.0) as usize,
    }
}

/// `2 of 2 traces`, for an `estimate` from so many `traces`.
pub(crate) fn out_of(estimate: f64, traces: u64) -> String {
    format!("{} of {}", count((estimate * traces as f64).round() as u64), counted(traces, "trace"))
}

/// `95%`, `99.9%`.
pub(crate) fn percent(share: f64) -> String {
    format!("{}%", (share * 1e11).round() / 1e9)
}

/// `74.4%`, `0.024%`, `100%`: as exact as [`probability`].
pub(crate) fn share(value: f64) -> String {
    format!("{:.*}%", decimals(value) - 2, value * 100.0).replace(".0%", "%")
}

/// `74%`, `<1%`, `>99%`.
pub(crate) fn rough_share(value: f64) -> String {
    match (value * 100.0).round() {
        0.0 if value > 0.0 => "<1%".into(),
        100.0 if value < 1.0 - 1e-9 => ">99%".into(),
        percent => format!("{percent}%"),
    }
}

/// `text`, safe to print, and cut to at most `longest` characters.
pub(crate) fn shortened(text: &str, longest: usize) -> String {
    let text = probbbc_engine::printable(text);
    if text.chars().nth(longest).is_none() { text.into() } else { format!("{text:.*}…", longest - 1) }
}

/// `a, b, c`. The end of a long list is only counted.
pub(crate) fn names(names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    const MOST_SHOWN: usize = 10;
    let mut names = names.into_iter();
    let shown = Vec::from_iter(names.by_ref().take(MOST_SHOWN).map(|name| shortened(name.as_ref(), 60)));
    match names.count() {
        0 => shown.join(", "),
        rest => format!("{} and {rest} more", shown.join(", ")),
    }
}

/// `0.4s`, `12s`, `3m 20s`, `2h 5m`.
pub(crate) fn time(duration: Duration) -> String {
    match duration.as_secs() {
        ..10 => format!("{:.1}s", duration.as_secs_f64()),
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        seconds => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rare_events_do_not_pass_for_impossible_ones() {
        assert_eq!(
            [0.0, 0.000_24, 0.7444, 0.9998, 1.0].map(probability),
            ["0.000", "0.00024", "0.744", "0.99980", "1.000"]
        );
        assert_eq!(interval([0.7249, 0.7621]), "0.724 to 0.763");
        assert_eq!([0.95, 0.999].map(percent), ["95%", "99.9%"]);
    }
}
