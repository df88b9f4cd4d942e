//! Picks the traces that the report shows.

use probbbc_engine::{Output, Trace, TraceSummary};

use crate::present::figures::{self, counted};
use crate::present::findings::Findings;
use crate::present::trace::{self, Fold};
use crate::store::NamedTrace;

const SUCCESSES_SHOWN: usize = 2;
const OTHERS_SHOWN: usize = 1;
/// The steps between these are left out of a long trace.
const STEPS_SHOWN_AT_EACH_END: usize = 20;

pub(super) struct Example {
    pub(super) title: String,
    pub(super) is_success: bool,
    /// The first step is the reset.
    pub(super) steps: Vec<Fold>,
}

impl Example {
    /// One of the result's own traces, which do what was sought.
    pub(super) fn of_result((title, trace): (String, &NamedTrace)) -> Self {
        Self {
            title,
            is_success: true,
            steps: displayed_steps(Output::parse(&trace.start), trace.named_steps()),
        }
    }
}

/// First the shortest success of the run, if there is one, and then the commonest of the `measured` traces.
pub(super) fn examples(
    findings: &Findings,
    measured: &[Trace],
    trace_summary: &TraceSummary,
) -> Vec<Example> {
    let archive = findings.archive;
    let mut examples = Vec::from_iter(findings.example().map(Example::of_result));
    let successes = trace_summary.examples.iter().filter(|seen| seen.is_success).take(SUCCESSES_SHOWN);
    let others = trace_summary.examples.iter().filter(|seen| !seen.is_success).take(OTHERS_SHOWN);
    for seen in successes.chain(others) {
        let (trace, output) = (&measured[seen.index], |output: u32| archive.outputs[output as usize].clone());
        let step = |&(input, answer): &(u16, u32)| {
            (archive.header.inputs[usize::from(input)].as_str(), output(answer))
        };
        let steps = displayed_steps(output(trace.start), trace.steps.iter().map(step));
        let share =
            format!("{} of {}", figures::count(seen.count), counted(measured.len() as u64, "measured trace"));
        let title = match (seen.is_cut, seen.is_success) {
            (true, _) => format!("Cut before the formula was decided: {share}"),
            (false, true) => format!("The strategy succeeds: {share}"),
            (false, false) => format!("The strategy misses: {share}"),
        };
        match examples.iter_mut().find(|example| example.steps == steps) {
            Some(same) => same.title += &format!(" (Also {share}.)"),
            None => examples.push(Example { title, is_success: seen.is_success, steps }),
        }
    }
    examples
}

fn displayed_steps<'a>(start: Output, steps: impl Iterator<Item = (&'a str, Output)>) -> Vec<Fold> {
    let mut folds = trace::folded([("reset", start)].into_iter());
    folds.extend(trace::folded(steps));
    trace::leave_out_middle(&mut folds, STEPS_SHOWN_AT_EACH_END);
    folds
}
