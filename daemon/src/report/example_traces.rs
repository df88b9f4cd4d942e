//! Picks the traces that the report shows.

use probbbc_engine::{Output, Trace, TraceSummary};

use crate::present::figures::{self, counted, shortened};
use crate::present::findings::Findings;

const SUCCESSES_SHOWN: usize = 2;
const OTHERS_SHOWN: usize = 1;
/// The steps between these are left out of a long trace.
const STEPS_SHOWN_AT_EACH_END: usize = 20;
const LONGEST_NAME: usize = 200;

/// How often the step is repeated, its input, and its output.
type Step = (usize, String, String);

pub(super) struct Example {
    pub(super) title: String,
    pub(super) is_success: bool,
    /// The first step is the reset.
    pub(super) steps: Vec<Step>,
}

/// The shortest success of the run, and the commonest of the `measured` traces.
pub(super) fn examples(
    findings: &Findings,
    measured: &[Trace],
    trace_summary: &TraceSummary,
) -> Vec<Example> {
    let (archive, verb) = (findings.archive, findings.success_verb());
    let mut examples = Vec::new();
    if let Some(trace) = &findings.result.shortest_trace {
        let steps = trace.steps.iter().map(|step| (step.input.as_str(), Output::parse(&step.output)));
        let length = counted(trace.steps.len() as u64, "step");
        let title = format!("The shortest that {verb} the formula: {length}");
        examples.push(Example {
            title,
            is_success: true,
            steps: displayed_steps(Output::parse(&trace.start), steps),
        });
    }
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
            Some(same) => same.title += &format!(" (also {share})"),
            None => examples.push(Example { title, is_success: seen.is_success, steps }),
        }
    }
    examples
}

fn displayed_steps<'a>(start: Output, steps: impl Iterator<Item = (&'a str, Output)>) -> Vec<Step> {
    let played: Vec<_> = steps.collect();
    let step = |times, (input, output): &(&str, Output)| {
        (times, shortened(input, LONGEST_NAME), shortened(&output.to_string(), LONGEST_NAME))
    };
    let runs = played.chunk_by(|a, b| a == b).map(|run| step(run.len(), &run[0]));
    let mut steps: Vec<Step> = [step(1, &("reset", start))].into_iter().chain(runs).collect();
    let middle = STEPS_SHOWN_AT_EACH_END..steps.len().saturating_sub(STEPS_SHOWN_AT_EACH_END);
    if middle.len() > 1 {
        let left_out: usize = steps[middle.clone()].iter().map(|&(times, ..)| times).sum();
        steps.splice(middle, [(1, "…".into(), format!("{} more", figures::count(left_out as u64)))]);
    }
    steps
}
