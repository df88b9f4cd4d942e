//! The summary of a run in which a gate failed. It fits a screen, and leaves the rest to the report.

use indexmap::IndexSet;
use probbbc_engine::{Output, printable};

use super::findings::{Findings, question, verdict_word};
use super::summary::LabelledText;
use super::verdict::success_rate;
use super::{figures, trace, transcript};
use crate::kinds::program_name;
use crate::store::{NamedTrace, RESULT, SPEC};
use crate::terminal::shell_word;

/// Further examples get only their inputs.
const EXAMPLES_WITH_STEPS: usize = 2;
/// The steps between these are left to the files.
const FOLDS_AT_EACH_END: usize = 4;
/// The last step is the one that failed.
const LINES_OF_LAST_STEP: usize = 5;
/// The steps before it share these, and each gets at least one for what was sent, and one for the answer.
const LINES_OF_OTHER_STEPS: usize = 8;

/// `each` is empty for a spec with a single property.
pub(super) fn render(leading: &Findings, each: &[Findings]) -> LabelledText {
    let mut output = LabelledText::default();
    let all = if each.is_empty() { std::slice::from_ref(leading) } else { each };
    let failed: Vec<&Findings> = all.iter().filter(|it| it.has_failed()).collect();
    if each.is_empty() {
        output.judgement("Verdict", leading.verdict());
        output.lines("Property", [printable(&question(leading.result)).into()]);
    } else {
        let total = all.len();
        output.paragraph("Verdict", &format!("FAIL: {} of {total} properties failed.", failed.len()));
        let row = |it: &Findings| {
            let recurred =
                it.better_recurrence().map(|[failures, tries]| format!("{failures} of {tries} traces"));
            let measured =
                recurred.or(it.successes()).filter(|_| it.has_failed()).map(|count| format!("in {count}"));
            let name = it.name.unwrap_or_default().into();
            [verdict_word(it.result).into(), name, question(it.result), measured.unwrap_or_default()]
        };
        output.table(&all.iter().map(row).collect::<Vec<_>>(), total, RESULT);
    }
    for (index, (example, sharing)) in by_example(&failed).into_iter().enumerate() {
        let names: Vec<&str> = sharing.iter().filter_map(|it| it.name).collect();
        let names = if names.is_empty() { String::new() } else { format!("Of {}, in ", names.join(", ")) };
        output.paragraph("Example", &format!("{names}{}.{}", example.in_brief(), example.remarks()));
        if index < EXAMPLES_WITH_STEPS {
            let rows = rows(sharing[0], example);
            output.table(&rows, rows.len(), RESULT);
        }
    }
    for findings in all.iter().filter(|it| each.is_empty() || it.has_failed()) {
        let name = findings.name.map(|name| format!(" for {name}")).unwrap_or_default();
        findings
            .change()
            .inspect(|(word, meaning)| output.paragraph("Change", &format!("{word}{name}: {meaning}")));
    }
    output.lines("Repeat", [leading.repeat_command(false)]);
    // How the other gates could pass matters only once the failure is fixed.
    if all.iter().any(|it| !it.next_steps().is_empty()) {
        output.paragraph("Undecided", "The report says what the undecided gates lack.");
    }
    leading.faults().inspect(|faults| output.paragraph("Faults", faults));
    for warning in all.iter().flat_map(Findings::warnings).collect::<IndexSet<_>>() {
        output.paragraph("WARNING", warning);
    }
    output
}

/// The examples of the `failed` properties, each with those that share it.
fn by_example<'a>(failed: &[&'a Findings<'a>]) -> Vec<(&'a NamedTrace, Vec<&'a Findings<'a>>)> {
    let mut groups: Vec<(&NamedTrace, Vec<&Findings>)> = Vec::new();
    for &findings in failed {
        let Some(example) = &findings.result.shortest_trace else { continue };
        match groups.iter_mut().find(|(known, _)| known.has_steps_of(example)) {
            Some((_, sharing)) => sharing.push(findings),
            None => groups.push((example, vec![findings])),
        }
    }
    groups
}

/// Each input with the text that was sent and received, or else with its propositions. A repeat shows its last
/// round.
fn rows(findings: &Findings, example: &NamedTrace) -> Vec<[String; 2]> {
    let mut folds = trace::folded(example.named_steps());
    trace::leave_out_middle(&mut folds, FOLDS_AT_EACH_END);
    let transcript = findings.archive.transcript_of(example);
    let (mut rows, mut end) = (Vec::new(), 0);
    if transcript.is_none() || folds.is_empty() {
        rows.push(["(reset)".into(), format!("-> {}", Output::parse(&example.start))]);
    }
    let share = (LINES_OF_OTHER_STEPS / folds.len().saturating_sub(1).max(1)).clamp(2, LINES_OF_LAST_STEP);
    for fold in &folds {
        end += fold.steps;
        let is_last = end == example.steps.len();
        let round = if fold.is_gap() { 0 } else { fold.steps / fold.times };
        let most = if is_last && round == 1 { LINES_OF_LAST_STEP } else { share };
        let of_step =
            |number| transcript.map(|it| transcript::in_brief(it, number, most)).unwrap_or_default();
        let mut lines: Vec<String> = (end + 1 - round.min(2)..=end).flat_map(of_step).collect();
        if lines.is_empty() {
            lines.push(format!("-> {}", fold.outputs));
        }
        let mut label = figures::shortened(&fold.label(), 40);
        rows.extend(lines.into_iter().map(|line| [std::mem::take(&mut label), line]));
    }
    rows
}

impl Findings<'_> {
    /// How often a plain gate's example recurred, if that says more than the measurement does.
    pub(crate) fn better_recurrence(&self) -> Option<[u64; 2]> {
        let [failures, tries] = self.result.shortest_trace.as_ref()?.recurred?;
        let measured = self.result.estimate.map_or(0.0, |it| success_rate(&self.property, it));
        (self.property.is_plain_gate() && failures > 0 && measured == 0.0).then_some([failures, tries])
    }

    fn failure_rate(&self) -> f64 {
        let measured = self.result.estimate.map_or(1.0, |it| success_rate(&self.property, it));
        self.better_recurrence().map_or(measured, |[failures, tries]| failures as f64 / tries as f64)
    }

    /// The replay of a plain gate passes once it has ruled out `chance`. This flag puts that well below the rate of
    /// a rare failure, and is empty for any other.
    pub(crate) fn chance_flag(&self) -> String {
        let rate = self.failure_rate();
        let is_rare = self.coverage_goal().chance.is_some_and(|it| 0.0 < rate && rate < 4.0 * it);
        match self.property.is_plain_gate() && is_rare {
            true => format!(" --set search.coverage.chance={}", figures::rounded(rate / 4.0, f64::floor)),
            false => String::new(),
        }
    }

    /// The command that shows the failure again, from the working folder or else `in_its_folder`.
    ///
    /// It replays the strategy, as the example's inputs alone may stay within a threshold. A failure that never
    /// recurred would pass any replay, and so needs a new search.
    pub(crate) fn repeat_command(&self, in_its_folder: bool) -> String {
        let (rate, flag) = (self.failure_rate(), self.chance_flag());
        let folder = if in_its_folder { ".".as_ref() } else { self.archive.folder.as_path() };
        let spec = if in_its_folder { SPEC.into() } else { shell_word(&folder.join(SPEC).to_string_lossy()) };
        match (&self.archive.daemon_run, rate > 0.0) {
            (Some(run), true) => run.replay_command() + &flag,
            (Some(run), false) => run.search_command(),
            (None, true) => {
                format!(
                    "{} replay {spec} --strategy {}{flag}",
                    program_name(),
                    shell_word(&folder.to_string_lossy())
                )
            }
            (None, false) => format!("{} run {spec}", program_name()),
        }
    }
}
