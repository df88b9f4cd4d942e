//! What a probe found, in words.

use probbbc_adapters::Unattributed;

use super::examination::Examination;
use super::reset_check::{Sign, Verdict};
use super::survey::{Answers, Survey};
use super::{remedies, table};
use crate::present::figures::counted;

/// The most different faults that are spelled out for each device.
const MAX_FAULTS: usize = 8;

/// Of several devices, only the first that answered and those with faults get a table.
pub(super) fn render(examinations: &[Examination], inputs: &[String]) -> String {
    let has_answered = |examination: &Examination| examination.survey.resets.count() > 0;
    let first = examinations.iter().position(has_answered);
    let mut text = String::new();
    for (index, examination) in examinations.iter().enumerate() {
        let survey = &examination.survey;
        if examinations.len() > 1 {
            text += &format!(
                "{}Device {} of {}\n",
                if index > 0 { "\n" } else { "" },
                index + 1,
                examinations.len()
            );
        }
        if first == Some(index) || survey.steps.iter().any(|answers| answers.faults() > 0) {
            text += &(table::render(survey, inputs) + "\n");
        }
        let mut lines = if has_answered(examination) { faults(survey, inputs) } else { Vec::new() };
        lines.extend(unattributed(survey));
        match &examination.verdict {
            Ok(verdict) => lines.extend(reset(verdict, examination.failed_resets, inputs)),
            Err(fault) if examinations.len() > 1 => lines.push(format!("It is dead: {fault}")),
            Err(_) => {}
        }
        lines.extend(examination.advice.iter().cloned());
        lines.extend(remedies::render(examination));
        text.extend(lines.iter().map(|line| format!("{line}\n")));
    }
    text
}

fn faults(survey: &Survey, inputs: &[String]) -> Vec<String> {
    let total = |figure: fn(&Answers) -> usize| survey.steps.iter().map(figure).sum::<usize>() as u64;
    let (steps, faults) = (counted(total(Answers::count), "step"), total(Answers::faults));
    if faults == 0 {
        return vec![format!("No fault in {steps}.")];
    }
    let mut causes: Vec<(&str, Vec<&str>)> = Vec::new();
    for (input, answers) in inputs.iter().zip(&survey.steps) {
        for fault in answers.0.iter().filter_map(|answer| answer.outcome.as_ref().err()) {
            match causes.iter_mut().find(|(message, _)| *message == fault.message) {
                Some((_, inputs)) => inputs.push(input),
                None => causes.push((&fault.message, vec![input])),
            }
        }
    }
    let title = format!("{} in {steps}. A run discards each trace that has one.", counted(faults, "fault"));
    let lines =
        causes.iter().take(MAX_FAULTS).map(|(cause, inputs)| format!("  {}: {cause}", inputs.join(", ")));
    std::iter::once(title).chain(lines).collect()
}

fn unattributed(survey: &Survey) -> Vec<String> {
    let total = survey.unattributed.iter().map(|(_, count)| count).sum();
    let mut entries: Vec<_> = survey.unattributed.iter().map(|(entry, _)| entry).collect();
    entries.sort_by_key(|entry| entry.output.text().is_empty());
    let line = |entry: &&Unattributed| match entry.output.text() {
        "" => format!("  {}", entry.message),
        _ => format!("  {}: {}", entry.output, entry.message),
    };
    let title = format!(
        "{} fell outside every step. A property that names a proposition here cannot pass.",
        counted(total, "output")
    );
    (total > 0).then_some(title).into_iter().chain(entries.iter().take(MAX_FAULTS).map(line)).collect()
}

fn reset(verdict: &Verdict, failed_resets: u64, inputs: &[String]) -> Vec<String> {
    let judgement = match verdict {
        Verdict::Unknown => "Reset was not judged: that takes two rounds with answers.".into(),
        Verdict::Works { is_random: false } => {
            "Reset seems to work: after it, the same inputs always got the same answers.".into()
        }
        Verdict::Works { is_random: true } => {
            "Reset seems to work: answers after it vary, but by chance and not with what came before.".into()
        }
        Verdict::Suspect { inputs: played, sign } => {
            let (doubt, what) = match sign {
                Sign::FollowsEarlierTrace => ("does not seem to", "depends on the trace before it"),
                Sign::Alternates => ("does not seem to", "alternates"),
                Sign::NeverRepeats => ("may not", "is never the same twice, like a counter or a time"),
                Sign::OnlyAtFirst => ("may not", "was different the first time only, which can be chance"),
            };
            format!(
                "Reset {doubt} work: the answer to reset and `{}` {what}.\n\
                 A run's numbers hold only if reset restores all that the propositions depend on.",
                played.iter().map(|&input| inputs[input].as_str()).collect::<Vec<_>>().join("`, `")
            )
        }
    };
    let retries = (failed_resets > 0).then(|| {
        format!("{} failed and had to be tried again; --verbose shows why.", counted(failed_resets, "reset"))
    });
    std::iter::once(judgement).chain(retries).collect()
}
