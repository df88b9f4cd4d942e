//! A trace for people: with its repeats folded, and with how far it can be trusted.

use probbbc_engine::Output;

use crate::present::figures::{count, counted, shortened};
use crate::store::NamedTrace;

/// A repeat is folded only if that saves this many steps. A short trace reads better in full.
const LEAST_SAVING: usize = 3;
/// A longer cycle would not fit a line.
const LONGEST_CYCLE: usize = 12;
/// The folds between these are left out of a line of inputs.
const FOLDS_AT_EACH_END: usize = 15;
const LONGEST_NAME: usize = 200;
const GAP: &str = "…";

/// A step or a cycle of steps, and how often it comes in a row. Its texts are safe to print.
#[derive(Debug, PartialEq)]
pub(crate) struct Fold {
    /// In parentheses, if there are several.
    pub(crate) inputs: String,
    pub(crate) outputs: String,
    pub(crate) times: usize,
    /// How many steps it stands for.
    pub(crate) steps: usize,
}

impl Fold {
    /// Whether it stands for steps that are left out.
    pub(crate) fn is_gap(&self) -> bool {
        self.inputs == GAP
    }

    /// `send`, `send ×256`, `(open, close) ×13`.
    pub(crate) fn label(&self) -> String {
        match self.times {
            1 => self.inputs.clone(),
            times => format!("{} ×{}", self.inputs, count(times as u64)),
        }
    }
}

/// The `steps`, each an input with its output, with their repeats folded.
pub(crate) fn folded<'a>(steps: impl Iterator<Item = (&'a str, Output)>) -> Vec<Fold> {
    let steps: Vec<_> = steps.collect();
    let (mut rest, mut folds) = (&steps[..], Vec::new());
    while !rest.is_empty() {
        let repeat =
            |length: usize| (length, rest.chunks(length).take_while(|it| **it == rest[..length]).count());
        let saving = |&(length, times): &(usize, usize)| length * (times - 1);
        // Of equal savings the last wins, which is that of the shortest cycle.
        let best = (1..=LONGEST_CYCLE.min(rest.len())).rev().map(repeat).max_by_key(saving);
        let (length, times) = best.filter(|best| saving(best) >= LEAST_SAVING).unwrap_or((1, 1));
        let joined = |text: fn(&(&str, Output)) -> String| {
            Vec::from_iter(rest[..length].iter().map(|step| shortened(&text(step), LONGEST_NAME))).join(", ")
        };
        let (inputs, outputs) = (joined(|step| step.0.into()), joined(|step| step.1.to_string()));
        let inputs = if length > 1 { format!("({inputs})") } else { inputs };
        folds.push(Fold { inputs, outputs, times, steps: length * times });
        rest = &rest[length * times..];
    }
    folds
}

/// Keeps `kept` folds at each end, and puts one in place of the others that counts their steps.
pub(crate) fn leave_out_middle(folds: &mut Vec<Fold>, kept: usize) {
    let middle = kept..folds.len().saturating_sub(kept);
    if middle.len() > 1 {
        let steps = folds[middle.clone()].iter().map(|fold| fold.steps).sum();
        let outputs = format!("{} more", count(steps as u64));
        folds.splice(middle, [Fold { inputs: GAP.into(), outputs, times: 1, steps }]);
    }
}

/// `connect, send ×256`.
pub(crate) fn line_of<'a>(inputs: impl Iterator<Item = &'a str>) -> String {
    let nothing = Output::parse("");
    let mut folds = folded(inputs.map(|input| (input, nothing.clone())));
    leave_out_middle(&mut folds, FOLDS_AT_EACH_END);
    Vec::from_iter(folds.iter().map(Fold::label)).join(", ")
}

impl NamedTrace {
    pub(crate) fn named_steps(&self) -> impl Iterator<Item = (&str, Output)> {
        self.steps.iter().map(|step| (step.input.as_str(), Output::parse(&step.output)))
    }

    /// `256 steps: send ×256`.
    pub(crate) fn in_brief(&self) -> String {
        match self.steps.len() {
            0 => "no step but the reset".into(),
            steps => {
                let inputs = line_of(self.steps.iter().map(|step| step.input.as_str()));
                format!("{}: {inputs}", counted(steps as u64, "step"))
            }
        }
    }

    /// Whether it is shrunk and how often it recurred, in sentences that each begin with a space.
    pub(crate) fn remarks(&self) -> String {
        let shrinking = match self.is_shrunk.filter(|_| !self.steps.is_empty()) {
            Some(true) => " No step can be left out.",
            Some(false) => " A shorter one may exist.",
            None => "",
        };
        let recurrence = self.recurred.filter(|&[_, tries]| tries > 0).map(|[failures, tries]| {
            format!(" It recurred in {} of {}.", count(failures), counted(tries, "fresh trace"))
        });
        format!("{shrinking}{}", recurrence.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_folded_where_that_helps() {
        for (inputs, expected) in [
            ("a a a b".into(), "a, a, a, b"),
            ("a ".repeat(256), "a ×256"),
            (format!("x {} open", "open send close ".repeat(13)), "x, (open, send, close) ×13, open"),
            (format!("{} b", "a ".repeat(2000)), "a ×2,000, b"),
        ] {
            assert_eq!(line_of(inputs.split_whitespace()), expected);
        }
    }

    #[test]
    fn a_long_trace_without_repeats_keeps_both_its_ends() {
        let inputs: Vec<String> = (0..1000).map(|number| number.to_string()).collect();
        let line = line_of(inputs.iter().map(String::as_str));
        assert!(
            line.starts_with("0, 1, ") && line.contains("14, …, 985") && line.ends_with(" 999"),
            "{line}"
        );
    }
}
