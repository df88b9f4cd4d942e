//! The answers of one device, as a table.

use std::cmp::Reverse;
use std::time::Duration;

use super::survey::{Answer, Answers, Survey};
use crate::present::figures::{count, counted, time};
use crate::present::table::Layout;

/// The rest of an input's answers are only counted.
const MAX_ANSWERS: usize = 4;
/// Longer replies lose their middle, as line ends and prompts matter most.
const MAX_RAW_CHARACTERS: usize = 120;
const TABLE: Layout = Layout { widest_column: 44, right_aligned: &[1, 2] };

type Row = [String; 5];

/// A row for each different answer to reset and to each input.
pub(super) fn render(survey: &Survey, inputs: &[String]) -> String {
    let names = std::iter::once("(reset)").chain(inputs.iter().map(String::as_str));
    let mut rows = vec![["input", "times", "latency", "propositions", "reply"].map(String::from)];
    for (name, answers) in names.zip(std::iter::once(&survey.resets).chain(&survey.steps)) {
        rows.extend(rows_of(name, answers));
    }
    if rows[1..].iter().all(|row| row[4].is_empty()) {
        rows[0][4].clear();
    }
    TABLE.render(&rows)
}

fn rows_of(name: &str, answers: &Answers) -> Vec<Row> {
    let mut sorted: Vec<_> = answers.0.iter().collect();
    // Faults and final outputs must not be among those left out.
    sorted.sort_by_key(|it| {
        (it.outcome.as_ref().is_ok_and(|output| !output.is_final()), Reverse(it.times.len()))
    });
    let rest = sorted.split_off(sorted.len().min(MAX_ANSWERS));
    let mut rows: Vec<_> = sorted.into_iter().map(|answer| row(name, answer)).collect();
    if !rest.is_empty() {
        let times: Vec<_> = rest.iter().flat_map(|answer| answer.times.iter().copied()).collect();
        let others = format!("({})", counted(rest.len() as u64, "other answer"));
        rows.push([String::new(), count(times.len() as u64), latency(median(&times)), others, String::new()]);
    }
    if let Some(first) = rows.first_mut().filter(|row| row[0].is_empty()) {
        first[0] = name.into();
    }
    rows
}

fn row(name: &str, answer: &Answer) -> Row {
    let output = match &answer.outcome {
        Ok(output) if output.is_final() => format!("{output} (ends the trace)"),
        Ok(output) => output.to_string(),
        Err(fault) => format!("FAULT: {}", fault.kind.name()),
    };
    let raw = answer.raw.as_deref().map(shortened).unwrap_or_default();
    let name = if answer.values.is_empty() { String::new() } else { answer.values.spell(name) };
    [name, count(answer.times.len() as u64), latency(median(&answer.times)), output, raw]
}

fn shortened(text: &str) -> String {
    let characters: Vec<_> = text.chars().collect();
    if characters.len() <= MAX_RAW_CHARACTERS {
        return text.into();
    }
    let (start, end) = (..MAX_RAW_CHARACTERS / 2, characters.len() - MAX_RAW_CHARACTERS / 2..);
    format!("{} ... {}", String::from_iter(&characters[start]), String::from_iter(&characters[end]))
}

fn median(times: &[Duration]) -> Duration {
    let mut times = times.to_vec();
    times.sort();
    times.get(times.len() / 2).copied().unwrap_or_default()
}

/// `0.42ms`, `118ms`, `2.0s`.
pub(super) fn latency(duration: Duration) -> String {
    match duration.as_secs_f64() * 1e3 {
        ..0.01 => "<0.01ms".into(),
        milliseconds @ ..10.0 => format!("{milliseconds:.2}ms"),
        milliseconds @ ..1000.0 => format!("{milliseconds:.0}ms"),
        _ => time(duration),
    }
}
