//! The lines that would mend a spec.
//!
//! A target's message puts the line that it recommends in backticks, as `key = value`, ahead of any other.

use indexmap::IndexMap;

use super::examination::Examination;

/// A title and the lines, or nothing. Of two values for a key, the later one rests on more evidence.
pub(super) fn render(examination: &Examination) -> Vec<String> {
    let survey = &examination.survey;
    let faults = survey.step_answers().filter_map(|answer| answer.outcome.as_ref().err());
    let messages = (faults.chain(examination.verdict.as_ref().err()).map(|fault| &fault.message))
        .chain(survey.unattributed.iter().map(|(entry, _)| &entry.message))
        .chain(&examination.advice);
    let by_key: IndexMap<_, _> = messages.filter_map(|message| recommended_line(message)).collect();
    let title = "\nTry these lines under [target], each in place of any with the same key:".to_owned();
    let lines = by_key.values().map(|line| format!("  {line}"));
    let names_failure = by_key.keys().any(|key| ["on_timeout", "on_reboot"].contains(key));
    let gate =
        names_failure.then(|| "Also add each new name to `never`, or a run will not fail on it.".to_owned());
    (!by_key.is_empty()).then_some(title).into_iter().chain(lines).chain(gate).collect()
}

/// The key and the whole line that a `message` recommends. It must follow one of the adapters' verbs, outside
/// quotes, so that text which the device has printed is not taken for a recommendation.
fn recommended_line(message: &str) -> Option<(&str, &str)> {
    let starts = ["write `", "Set `", "try `"].iter().flat_map(|verb| message.match_indices(verb));
    let is_quoted = |index: usize| message[..index].replace("\\\"", "").matches('"').count() % 2 == 1;
    let mut starts: Vec<_> =
        starts.filter(|(index, _)| !is_quoted(*index)).map(|(index, verb)| index + verb.len()).collect();
    starts.sort_unstable();
    starts.into_iter().find_map(|start| {
        let line = message[start..].split('`').next()?;
        line.parse::<toml::Table>().ok()?;
        Some((line.split_once(" = ")?.0, line))
    })
}
