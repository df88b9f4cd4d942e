//! What a run with `--against` has found, in the words that the summary, the report and JUnit share.

use std::collections::BTreeSet;

use probbbc_engine::{KnownFailure, Limit, Output, Stopped, printable};

use super::figures::{self, counted};
use super::summary::LabelledText;
use super::{coverage, trace, transcript};
use crate::kinds::program_name;
use crate::store::{Archive, Changed, Outcome, REPORT, RecheckStatus, Rechecked, SPEC};
use crate::terminal::shell_word;

/// Further changes get one line each in the summary.
const CHANGES_WITH_STEPS: usize = 3;
const MOST_ROWS: usize = 30;
const LINES_OF_A_STEP: usize = 4;

pub(crate) struct Recheck<'a> {
    pub(crate) archive: &'a Archive,
    pub(crate) result: &'a Outcome,
    pub(crate) against: &'a Rechecked,
    pub(crate) changes: &'a [Changed],
}

/// The outcome in a word, and what it means.
pub(crate) fn judgement(result: &Outcome) -> Option<(&'static str, String)> {
    let (against, changes) = (result.against.as_ref()?, result.changes.as_deref()?);
    let source = &against.source;
    Some(match (against.status, changes) {
        (RecheckStatus::Unchanged, _) => ("UNCHANGED", format!("the target answers as in {source}.")),
        (_, []) => ("UNDECIDED", format!("no change since {source} was shown, but that is not confirmed.")),
        (_, [only]) => ("CHANGED", format!("since {source}, {}.", only.in_brief())),
        (_, [first, ..]) => (
            "CHANGED",
            format!("in {} ways since {source}. In the first, {}.", changes.len(), first.in_brief()),
        ),
    })
}

impl Changed {
    /// Such as: `get` gives "nil" after set, restart, where it gave "value".
    pub(crate) fn in_brief(&self) -> String {
        let show = |text: &str| figures::shortened(&Output::parse(text).to_string(), 80);
        let (last, before) = self.inputs.split_last().map_or(("reset", &[][..]), |(last, rest)| (last, rest));
        let way = match before {
            [] => String::new(),
            _ => format!(" after {}", trace::line_of(before.iter().map(String::as_str))),
        };
        let own = self.answers.iter().find(|it| it.output == self.answer).map_or([0; 2], |it| it.counts);
        let total: u64 = self.answers.iter().map(|it| it.counts[1]).sum();
        let usual = self.answers.iter().max_by_key(|it| it.counts[0]).map_or("", |it| &it.output);
        // Of a known failure, the earlier run's other answers are not known, so none of them can be called new.
        let is_gone = |counts: [u64; 2]| counts[0] > 0 && counts[1] == 0;
        let gone = self.answers.iter().find(|it| it.output != "(other)" && is_gone(it.counts));
        if let Some(gone) = gone.filter(|_| self.answers.iter().any(|it| it.output == "(other)")) {
            return format!("{last}{way} no longer gives \"{}\"", show(&gone.output));
        }
        match own {
            [0, now] => {
                let rate = if now < total { " at times" } else { "" };
                let [new, old] = [self.answer.as_str(), usual].map(Output::parse);
                let only = |own: &Output, other: &Output| {
                    Output::from_names(own.propositions().filter(|it| !other.holds(it)))
                };
                let (gained, lost) = (only(&new, &old), only(&old, &new));
                match (gained.text(), lost.text()) {
                    (gained, "") if lost != old => {
                        format!("{last}{way} also gives \"{}\"{rate}", show(gained))
                    }
                    ("", lost) if gained != new => {
                        format!("{last}{way}{rate} no longer gives \"{}\"", show(lost))
                    }
                    (gained, lost) => format!(
                        "{last}{way} gives \"{}\"{rate}, where it gave \"{}\"",
                        show(gained),
                        show(lost)
                    ),
                }
            }
            _ => format!("{last}{way} gives \"{}\" more often", show(&self.answer)),
        }
    }

    /// For each answer: how often it came before, how often it comes now, and the answer.
    pub(crate) fn counts(&self) -> Vec<[String; 3]> {
        let totals = [0, 1].map(|run| self.answers.iter().map(|it| it.counts[run]).sum());
        let row = |it: &probbbc_engine::AnswerCount| {
            let [before, now] = [0, 1]
                .map(|run| format!("{} of {}", figures::count(it.counts[run]), figures::count(totals[run])));
            [before, now, Output::parse(&it.output).to_string()]
        };
        self.answers.iter().map(row).collect()
    }
}

impl<'a> Recheck<'a> {
    /// `None` unless the run had `--against`, and has ended.
    pub(crate) fn of(archive: &'a Archive) -> Option<Self> {
        let result = &archive.ending.as_ref()?.result;
        Some(Self { archive, result, against: result.against.as_ref()?, changes: result.changes.as_deref()? })
    }

    pub(crate) fn headline(&self) -> String {
        judgement(self.result).map(|(word, meaning)| format!("{word}: {meaning}")).unwrap_or_default()
    }

    /// Whether it has ended at its first change, as `--exit-code` asks.
    fn has_stopped(&self) -> bool {
        self.against.sets_exit_code && !self.changes.is_empty() && !self.against.is_complete
    }

    /// Whether the run has nothing to say of any property.
    pub(crate) fn is_alone(&self) -> bool {
        let mut all = self.result.results.values().chain([self.result]);
        let is_open =
            |it: &Outcome| it.shortest_trace.is_none() && it.verdict != Some(probbbc_engine::Verdict::Pass);
        self.result.property.is_empty() || (self.has_stopped() && all.all(is_open))
    }

    /// Each step of `change`, with its answer, and below that what was on the wire.
    pub(crate) fn rows(&self, change: &Changed) -> Vec<[String; 2]> {
        let trace = change.trace();
        let wire = self.archive.transcript_of(&trace);
        let mut rows = vec![["(reset)".into(), format!("-> {}", Output::parse(&trace.start))]];
        for (step, number) in trace.steps.iter().zip(1..) {
            rows.push([printable(&step.input).into(), format!("-> {}", Output::parse(&step.output))]);
            let lines = wire.into_iter().flat_map(|it| transcript::in_brief(it, number, LINES_OF_A_STEP));
            rows.extend(lines.map(|line| [String::new(), format!("   {line}")]));
        }
        rows
    }

    /// Labelled sentences on what the comparison covers, and on what to do.
    pub(crate) fn notes(&self) -> Vec<(&'static str, String)> {
        let (against, mut notes) = (self.against, Vec::new());
        notes.extend(against.known_failures.iter().map(|it| ("Failure", known_failure(it))));
        let names =
            |all: Vec<&String>| figures::shortened(&Vec::from_iter(all.into_iter().cloned()).join(", "), 300);
        let sides = [
            ("Added", &against.added_inputs, &against.added_propositions),
            ("Removed", &against.removed_inputs, &against.removed_propositions),
        ];
        for (label, inputs, rules) in sides {
            let parts =
                [("Inputs", Vec::from_iter(inputs)), ("Reply rules", Vec::from_iter(rules as &BTreeSet<_>))];
            let parts = parts.into_iter().filter(|it| !it.1.is_empty());
            let text = String::from_iter(parts.map(|(kind, all)| format!("{kind}: {}. ", names(all))));
            notes.extend((!text.is_empty()).then(|| (label, text + "They are left out of the comparison.")));
        }
        if against.is_complete {
            notes.push(("Coverage", format!(
                "It compared {} of a state and an input, and told where each leads from the other states. With {} confidence, no change is due to chance, and it would have seen a new answer that comes {}.",
                counted(against.compared as u64, "pair"),
                figures::percent(self.result.confidence),
                coverage::odds(against.chance),
            )));
        }
        if against.is_complete && against.seldom > 0 {
            notes.push((
                "Left out",
                format!(
                    "{} that only chance leads to, and too seldom for a comparison.",
                    counted(against.seldom as u64, "pair")
                ),
            ));
        }
        if against.uncompared > 0 {
            let pairs = counted(against.uncompared as u64, "pair");
            notes.push(("Left out", format!("{pairs} for which {} has no answer.", against.source)));
        }
        if against.untried > 0 {
            notes.push(("WARNING", format!(
                "In {} the target contradicts the old model, but no trace of the earlier run. That model was incomplete, so this counts as no change. A full run learns more.",
                counted(against.untried as u64, "place"),
            )));
        }
        notes.extend(self.next_step().map(|step| ("To do", step)));
        notes
    }

    fn next_step(&self) -> Option<String> {
        let (against, result) = (self.against, self.result);
        let full_run =
            "Make a full run with more steps, best of a `never` gate, and compare with that from then on.";
        Some(match () {
            () if matches!(result.stopped, Stopped::Cancelled | Stopped::Failed) => return None,
            () if self.has_stopped() => "It stopped at the first change. Without --exit-code it finds them all, and learns what `accept` needs.".into(),
            () if !against.unprompted.is_empty() => format!(
                "Outside every step the target showed \"{:.200}\", which it did not before. The warnings say more. If that is meant, accept this run.",
                Output::from_names(against.unprompted.iter().map(String::as_str)),
            ),
            () if self.changes.is_empty() && against.known_failures.iter().any(|it| it.is_fixed && it.recurred[0] > 0) => {
                "A failure that was fixed has come again. Fix it, or else accept this run.".into()
            }
            () if against.is_stuck => format!(
                "More traces would not confirm the old model: it lacks many states, or the target is unsteady. {full_run}",
            ),
            () if against.is_complete && against.unproven > 0 => format!(
                "In {} the answers differ, but the earlier run has too few tries there to rule out chance. If the target is as it should be, accept this run, and compare with that from then on.",
                counted(against.unproven as u64, "place"),
            ),
            () if against.compared == 0 => format!("The earlier run tried none of these inputs. {full_run}"),
            () if against.is_complete && against.status != RecheckStatus::Undecided => return None,
            () => {
                let flag = if result.limit == Some(Limit::MaxTime) { "--max-time" } else { "--max-steps" };
                let command = match &self.archive.daemon_run {
                    Some(run) => format!("resume {}", run.id),
                    None => format!("run --resume {}", shell_word(&self.archive.folder.to_string_lossy())),
                };
                format!("The budget ended first. To go on, give `{} {command}` a larger {flag}.", program_name())
            }
        })
    }

    pub(crate) fn effort(&self) -> String {
        let (result, time) = (self.result, figures::time(self.archive.totals.elapsed()));
        format!(
            "{} and {} in {time}, with seed {}.",
            counted(result.steps, "step"),
            counted(result.resets, "reset"),
            result.seed
        )
    }

    /// The command that shows `change` again, from the working folder or else `in_its_folder`.
    pub(crate) fn repeat_command(&self, change: &Changed, in_its_folder: bool) -> Option<String> {
        let target = self.archive.daemon_run.as_ref().and_then(|run| run.target.as_ref());
        let folder = if in_its_folder || self.archive.daemon_run.is_some() {
            "".as_ref()
        } else {
            self.archive.folder.as_path()
        };
        let (spec, strategy) =
            (shell_word(&folder.join(SPEC).to_string_lossy()), folder.join(&change.strategy));
        let command = target
            .map_or(format!("replay {spec}"), |it| format!("submit {spec} --target {}", shell_word(it)));
        change.command(&command, &strategy.to_string_lossy())
    }

    pub(super) fn summarise(&self, output: &mut LabelledText) {
        output.paragraph("Comparison", &self.headline());
        for (change, number) in self.changes.iter().zip(1..).take(MOST_ROWS) {
            let label = format!("Change {number}");
            if number > CHANGES_WITH_STEPS {
                output.paragraph(&label, &change.in_brief());
                continue;
            }
            let rows = self.rows(change);
            let left_out = rows.len().saturating_sub(MOST_ROWS);
            let steps = counted(change.inputs.len() as u64, "step");
            output.lines(
                &label,
                [format!("It takes {steps}{}:", if left_out > 0 { ", which end with" } else { "" })],
            );
            output.table(&rows[left_out..], MOST_ROWS, REPORT);
            output.lines("", ["The last answer:".into()]);
            let heading = ["before", "now", "answer"].map(String::from);
            output.table(&[vec![heading], change.counts()].concat(), MOST_ROWS, REPORT);
        }
        if let Some(command) = self.changes.first().and_then(|it| self.repeat_command(it, false)) {
            let fetch = self
                .archive
                .daemon_run
                .as_ref()
                .map(|run| format!("{0} fetch {1} --out {1} && cd {1}", program_name(), run.id));
            output.lines("Repeat", fetch.into_iter().chain([printable(&command).into()]));
        }
        self.notes().iter().for_each(|(label, text)| output.paragraph(label, text));
        if self.is_alone() {
            output.paragraph("Run", &self.effort());
            self.result.warnings.iter().for_each(|warning| output.paragraph("WARNING", warning));
        }
    }
}

fn known_failure(KnownFailure { inputs, answer, recurred: [failures, tries], .. }: &KnownFailure) -> String {
    let inputs = trace::line_of(inputs.iter().map(String::as_str));
    let outcome = match (failures, tries) {
        (_, 0) => "could not be tried".into(),
        (0, _) => format!("did not come in {}", counted(*tries, "trace")),
        _ => format!("came again in {failures} of {}", counted(*tries, "trace")),
    };
    format!(
        "The known \"{}\" {outcome}: {inputs}",
        figures::shortened(&Output::parse(answer).to_string(), 80)
    )
}
