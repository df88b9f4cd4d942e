//! A recipe as a table, for the summary and the report.

use probbbc_engine::{Explanation, NextAction, RecipeStep};

use crate::present::figures::{self, counted};
use crate::present::findings::Findings;
use crate::store::STRATEGY;

/// A step has at most this many rows. If it has more answers, the rarest share the last row.
const MOST_ANSWERS: usize = 5;
/// A recipe does not end in a step that adds less than this share to its success.
const LEAST_GAIN: f64 = 0.002;
/// A recipe must promise this share of what the shortest trace's inputs really did, or it would only mislead.
const LEAST_SHARE_OF_EXAMPLE: f64 = 0.5;
/// Marks a row whose continuation is not in the recipe, but only in `strategy.json`.
const AND_SO_ON: &str = "...";

pub(crate) struct Recipe {
    /// A sentence on how often following the recipe succeeds.
    pub(crate) preface: String,
    pub(crate) steps: Vec<Step>,
}

pub(crate) struct Step {
    /// None for the reset.
    pub(crate) input: Option<String>,
    pub(crate) rows: Vec<Row>,
}

pub(crate) struct Row {
    pub(crate) answer: String,
    pub(crate) chance: String,
    pub(crate) then: String,
    /// The step to link to, if the row leads to another than this one or the next.
    pub(crate) next: Option<usize>,
    pub(crate) is_success: bool,
}

impl Recipe {
    /// The steps up to the first that can succeed, and further ones while the table has at most `rows` rows.
    /// None if the model knows no way or a poor one, or the strategy is random.
    pub(crate) fn new(findings: &Findings, explanation: &Explanation, rows: usize) -> Option<Self> {
        let all = &explanation.recipe;
        let mut length = all.iter().position(|step| step.success > 0.0)? + 1;
        let height = |steps: &[RecipeStep]| -> usize {
            steps.iter().map(|step| step.answers.len().min(MOST_ANSWERS)).sum()
        };
        for end in length + 1..=all.len() {
            // The recipe ends only at a step that adds to the chance of success.
            if height(&all[..end]) <= rows && all[end - 1].success > all[end - 2].success * (1.0 + LEAST_GAIN)
            {
                length = end;
            }
        }
        let recurred = findings.result.shortest_trace.as_ref().and_then(|trace| trace.recurred);
        let [failures, tries] = recurred.unwrap_or_default().map(|count| count as f64);
        if all[length - 1].success * tries < LEAST_SHARE_OF_EXAMPLE * failures {
            return None;
        }
        let steps: Vec<Step> = (0..length).map(|index| step(all, index, length)).collect();
        let (own, whole) = (figures::share(all[length - 1].success), figures::share(explanation.success));
        let (mut rest, file) = (String::new(), findings.file(STRATEGY));
        if own != whole && all[length - 1].success < explanation.success {
            rest += &format!(" With all of {file} it does in {whole}.");
        }
        if steps.iter().flat_map(|step| &step.rows).any(|row| row.then.ends_with(AND_SO_ON)) {
            rest += &format!(" At \"{AND_SO_ON}\", only {file} says how to go on.");
        }
        let preface = format!(
            "By the model, a trace that follows these steps {} the formula in {own} of tries.{rest} \
             Start again after {}.",
            findings.success_verb(),
            counted(findings.max_length().into(), "input"),
        );
        Some(Self { preface, steps })
    }
}

fn step(all: &[RecipeStep], index: usize, length: usize) -> Step {
    let answers = &all[index].answers;
    let (shown, rest) =
        answers.split_at(if answers.len() > MOST_ANSWERS { MOST_ANSWERS - 1 } else { answers.len() });
    let elsewhere = |input: &str| format!("send {input} {AND_SO_ON}");
    let row = |answer: &probbbc_engine::Answer| Row {
        answer: answer.output.to_string(),
        chance: figures::rough_share(answer.probability),
        then: match &answer.then {
            NextAction::Done => "done".into(),
            &NextAction::Step(next) if next == index => "repeat".into(),
            &NextAction::Step(next) if next >= length => {
                elsewhere(all[next].input.as_deref().unwrap_or_default())
            }
            &NextAction::Step(next) if next == index + 1 => "go on".into(),
            NextAction::Step(next) => format!("go to {next}"),
            NextAction::Send(input) => elsewhere(input),
            NextAction::Random => "send random inputs".into(),
            NextAction::GiveUp => "start again".into(),
        },
        next: match answer.then {
            NextAction::Step(next) if next < length && !(index..=index + 1).contains(&next) => Some(next),
            _ => None,
        },
        is_success: answer.then == NextAction::Done,
    };
    let others = (!rest.is_empty()).then(|| Row {
        answer: "(any other)".into(),
        chance: figures::rough_share(rest.iter().map(|answer| answer.probability).sum()),
        then: match rest.iter().all(|answer| answer.then == NextAction::GiveUp) {
            true => "start again".into(),
            false => AND_SO_ON.into(),
        },
        next: None,
        is_success: false,
    });
    Step { input: all[index].input.clone(), rows: shown.iter().map(row).chain(others).collect() }
}
