//! What a search has ruled out, in plain words.

use probbbc_engine::{Coverage, CoverageGoal, TriedInput, TriedValues, printable};

use crate::present::figures::{count, counted};

/// `1 time in 100`, rounded so that it claims no more than holds.
pub(super) fn odds(chance: f64) -> String {
    /// Keeps 1 / 0.01 from falling just short of 100.
    const ROUNDING: f64 = 1e-9;
    match (1.0 / chance + ROUNDING) as u64 {
        ..=1 => "nearly every time".into(),
        times => format!("1 time in {}", count(times)),
    }
}

fn states(coverage: &Coverage) -> String {
    let depth = coverage.depth.map(|depth| format!(" within {} of reset", counted(depth.into(), "step")));
    match coverage.states {
        1 => format!("the one state{}", depth.unwrap_or_default()),
        states => format!("any of the {} states{}", count(states as u64), depth.unwrap_or_default()),
    }
}

/// The failures that `coverage` rules out, as the object of "would have seen". None while an input is untried.
fn failures(coverage: &Coverage) -> Option<String> {
    let mut text =
        format!("any failure that strikes {} on one input, in {}", odds(coverage.chance?), states(coverage));
    let triggers = [
        (coverage.sequence_length > 1).then(|| format!("on {} inputs in a row", coverage.sequence_length)),
        (coverage.repetitions > 1).then(|| {
            format!(
                "once a cycle of one or two inputs has been repeated {} times in a row",
                count(coverage.repetitions.into())
            )
        }),
        (coverage.ordered.filter(|&steps| steps > 1)).map(|steps| {
            format!("after {steps} particular transitions in order (with any steps between them)")
        }),
        (coverage.accumulation.filter(|&times| times > 1)).map(|times| {
            format!("once any one transition has been taken {} times in a trace (unless other inputs undo its effect, or chance nearly always ends its cycle before)", count(times.into()))
        }),
        (coverage.first_inputs.filter(|&inputs| inputs > 0)).map(|inputs| {
            format!("on {} as the first after reset", counted(inputs.into(), "particular input"))
        }),
    ];
    let triggers: Vec<String> = triggers.into_iter().flatten().collect();
    if !triggers.is_empty() {
        text += &format!("; and any that strikes every second time {}", triggers.join(", or "));
    }
    Some(text)
}

/// A sentence on the counts that `accumulation` does not cover, as its traces send other inputs in between.
fn lowered_counts(coverage: &Coverage) -> Option<String> {
    coverage.accumulation.filter(|&times| times > 1)?;
    let extent = match coverage.repetitions {
        ..=1 => "not covered".into(),
        times => format!(
            "tried only up to {} (`repetitions`), and only if one or two inputs raise it",
            count(times.into())
        ),
    };
    Some(format!(" A count that other inputs lower, such as a queue's length, is {extent}."))
}

/// The coverage as a paragraph, for the summary and the report. It also names what is missing of the `goal`.
pub(crate) fn paragraph(coverage: &Coverage, goal: Option<CoverageGoal>) -> Option<String> {
    if coverage.states == 0 {
        return None;
    }
    let Some(failures) = failures(coverage) else {
        return Some(
            "Some inputs were never tried in some of the learned states, so no failure is ruled out.".into(),
        );
    };
    let limit = lowered_counts(coverage).unwrap_or_default();
    let missed = goal.unwrap_or_default().missed_by(coverage);
    let missed = [
        missed.chance.map(|_| "rarer failures".into()),
        missed.sequence_length.map(|length| format!("failures that take {length} inputs in a row")),
        missed.repetitions.map(|times| format!("failures that take {times} repetitions")),
        // A run of an earlier release did not count these three.
        (coverage.ordered.and(missed.ordered))
            .map(|steps| format!("failures that take {} in order", counted(steps.into(), "transition"))),
        (coverage.accumulation.and(missed.accumulation))
            .map(|times| format!("failures that build up over {}", counted(times.into(), "round"))),
        (coverage.first_inputs.and(missed.first_inputs))
            .map(|inputs| format!("failures that depend on the first {}", counted(inputs.into(), "input"))),
    ];
    let missed: Vec<String> = missed.into_iter().flatten().collect();
    let rest = if missed.is_empty() {
        String::new()
    } else {
        format!(" It has not ruled out {}.", missed.join(", nor "))
    };
    let listened = (coverage.listened_seconds)
        .map(|seconds| format!(" After a last long trace it listened for {seconds:.1} s."))
        .unwrap_or_default();
    Some(format!(
        "The run would have seen {failures}. That assumes that nothing but the learned state matters.{limit}{rest}{listened}"
    ))
}

/// Sentences on the values that were tried, each with a space before it.
pub(super) fn values(inputs: &[TriedInput]) -> String {
    /// `result.json` lists more.
    const MOST_SHOWN: usize = 6;
    let of_name = |(name, TriedValues { tried, of, values, .. }): (&String, &TriedValues)| {
        let shown = Vec::from_iter(values.iter().take(MOST_SHOWN).map(|it| format!("{:.40}", printable(it))));
        let shown = shown.join(", ") + if values.len() > MOST_SHOWN { ", ..." } else { "" };
        match tried {
            0 => format!("no value of {name}"),
            _ if tried == of => format!("every value of {name} ({shown})"),
            _ => format!("only {} of the {} values of {name} ({shown})", count(*tried), count(*of)),
        }
    };
    let sentence = |TriedInput { input, tried, of, names, .. }: &TriedInput| {
        let combinations = match names.len() {
            1 => String::new(),
            _ if tried == of => ", in every combination".into(),
            _ => format!(", in only {} of their {} combinations", count(*tried), count(*of)),
        };
        let names = Vec::from_iter(names.iter().map(of_name)).join(" and ");
        format!(" \"{}\" was sent with {names}{combinations}.", printable(input))
    };
    let caveat =
        inputs.first().map(|_| " The figures before that are of failures that need no particular value.");
    inputs.iter().map(sentence).chain(caveat.map(String::from)).collect()
}

/// The coverage in a few words, for the progress line.
pub(crate) fn brief(coverage: &Coverage) -> Option<String> {
    let chance = coverage.chance.filter(|_| coverage.states > 0)?;
    let sequences = (coverage.sequence_length > 1)
        .then(|| format!(", or on {} inputs in a row", coverage.sequence_length));
    Some(format!("would have seen a failure that strikes {}{}", odds(chance), sequences.unwrap_or_default()))
}
