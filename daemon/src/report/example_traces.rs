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
        let names = input_names(findings, measured, seen.index);
        let steps =
            names.iter().zip(&trace.steps).map(|(name, &(_, answer))| (name.as_str(), output(answer)));
        let steps = displayed_steps(output(trace.start), steps);
        let share =
            format!("{} of {}", figures::count(seen.count), counted(measured.len() as u64, "measured trace"));
        let title = match (seen.is_cut, seen.is_success) {
            (true, _) => format!("Cut before the formula was decided: {share}"),
            (false, true) => format!("The strategy succeeds: {share}"),
            (false, false) => format!("The strategy misses: {share}"),
        };
        match examples.iter_mut().find(|example| example.steps == steps) {
            Some(same) if seen.is_cut => same.title += &format!(" ({title}.)"),
            Some(same) => same.title += &format!(" (Also {share}.)"),
            None => examples.push(Example { title, is_success: seen.is_success, steps }),
        }
    }
    examples
}

/// The inputs of the measured trace with this `index`, with the values that all traces like it had.
fn input_names(findings: &Findings, measured: &[Trace], index: usize) -> Vec<String> {
    let (values, trace) = (findings.measured().map_or(&[][..], |it| &it.values), &measured[index]);
    let alike: Vec<_> =
        values.iter().zip(measured).filter(|(_, it)| *it == trace).map(|(it, _)| it).collect();
    let name = |(&(input, _), step): (&(u16, u32), u32)| {
        let name = &findings.archive.header.inputs[usize::from(input)];
        let own = values[index].steps.get(&step);
        let shared = own.filter(|_| alike.iter().all(|it| it.steps.get(&step) == own));
        shared.map_or_else(|| name.clone(), |values| values.spell(name))
    };
    trace.steps.iter().zip(0..).map(name).collect()
}

fn displayed_steps<'a>(start: Output, steps: impl Iterator<Item = (&'a str, Output)>) -> Vec<Fold> {
    let mut folds = trace::folded([("reset", start)].into_iter());
    folds.extend(trace::folded(steps));
    trace::leave_out_middle(&mut folds, STEPS_SHOWN_AT_EACH_END);
    folds
}
