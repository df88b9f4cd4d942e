//! Takes the label of an edge apart, into inputs, outputs and probabilities.

use super::parser::Label;
use super::probability::WrittenProbability;

/// One transition, as a label writes it. A label with several lines may write several.
#[derive(Clone, Copy, Default)]
pub(super) struct Written<'a> {
    /// The part of the label that the other fields come from, for messages.
    pub(super) text: &'a str,
    /// Empty if the text does not have the form that the kind of automaton needs.
    pub(super) input: &'a str,
    pub(super) output: Option<&'a str>,
    pub(super) probability: Option<&'a str>,
}

/// The lines of a label. An empty label has one, which is empty.
pub(super) fn lines<'a>(label: &'a Label) -> impl Iterator<Item = &'a str> {
    let text = label.text.trim();
    text.split('\n').map(str::trim).filter(move |line| !line.is_empty() || text.is_empty())
}

/// Reads `input:probability`.
pub(super) fn of_mdp(text: &str) -> Written<'_> {
    let (input, probability) = split_probability(text);
    Written { text, input: if probability.is_some() { input } else { "" }, output: None, probability }
}

/// Reads each `input / output` or `input/output:probability`. `is_spaced` says that the file writes spaces
/// around the slash on every edge, as LearnLib does, so that any other slash belongs to a name.
pub(super) fn of_mealy<'a>(label: &'a Label, is_spaced: bool) -> Vec<Written<'a>> {
    let whole = label.text.trim();
    if let Some((inputs, output)) = inputs_above_output(label) {
        let (output, probability) = split_valid_probability(output);
        let written = |input| Written { text: whole, input, output: Some(output), probability };
        return inputs.split(" | ").map(written).collect();
    }
    let written = |text| {
        let (action, probability) = split_valid_probability(text);
        let (input, output) = split_at_slash(action, is_spaced).unwrap_or_default();
        Written { text, input, output: Some(output), probability }
    };
    mealy_transitions(whole).into_iter().map(written).collect()
}

/// The two parts of an HTML label that has inputs on its first line, and their output below.
pub(super) fn inputs_above_output<'a>(label: &'a Label) -> Option<(&'a str, &'a str)> {
    let (first, rest) = label.text.split_once('\n').filter(|_| label.is_html)?;
    let is_whole_transition = first.contains(" / ")
        || split_probability(first).1.and_then(WrittenProbability::parse).is_some()
        || lines(label).all(has_output);
    (!is_whole_transition).then_some((first, rest))
}

/// The text of each transition. A line without a slash continues the output of the line above.
fn mealy_transitions(label: &str) -> Vec<&str> {
    let (mut transitions, mut start, mut end, mut has_probability) = (Vec::new(), 0, 0, false);
    for line in label.split_inclusive('\n') {
        let is_blank = line.trim().is_empty();
        if end > 0 && !is_blank && (has_probability || line.contains('/')) {
            transitions.push(label[start..end].trim());
            start = end;
        }
        has_probability = split_valid_probability(line).1.is_some() || (is_blank && has_probability);
        end += line.len();
    }
    transitions.push(label[start..].trim());
    transitions
}

fn split_at_slash(action: &str, is_spaced: bool) -> Option<(&str, &str)> {
    if is_spaced || first_slash_starts_word(action) {
        if let Some((input, output)) = action.split_once(" / ") {
            // In `GET / / ok`, the first slash is a path.
            let after_path = output.strip_prefix("/ ").map(|output| (&action[..input.len() + 2], output));
            return after_path.or(Some((input, output)));
        }
        if first_slash_starts_word(action) || action.ends_with(" /") {
            return action.rsplit_once('/');
        }
    }
    action.split_once('/')
}

fn first_slash_starts_word(line: &str) -> bool {
    line.split_once('/').is_some_and(|(before, after)| {
        (before.is_empty() || before.ends_with(' ')) && !after.starts_with(char::is_whitespace)
    })
}

/// Whether the line's slashes look like those of a path in an input, as in `GET /x`.
pub(super) fn has_path(line: &str) -> bool {
    first_slash_starts_word(line) && !line.contains(" / ")
}

/// Whether the line has a slash that looks like the one between an input and its output.
pub(super) fn has_output(line: &str) -> bool {
    line.contains('/') && !has_path(line)
}

/// The text before the last colon and the number after it, or all of `text` if it ends in no number.
pub(super) fn split_probability(text: &str) -> (&str, Option<&str>) {
    match text.rsplit_once(':') {
        Some((action, number)) if number.trim().parse::<f64>().is_ok() => (action, Some(number.trim())),
        _ => (text, None),
    }
}

/// An output may end in a number that is no probability, as in `status:200`.
fn split_valid_probability(text: &str) -> (&str, Option<&str>) {
    match split_probability(text) {
        (_, Some(number)) if WrittenProbability::parse(number).is_none() => (text, None),
        split => split,
    }
}
