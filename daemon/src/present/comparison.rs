//! Two runs side by side, in the words that the summary, the report and `diff.json` share.

use std::collections::BTreeSet;
use std::path::Path;

use probbbc_engine::{AnswerCount, Diff, Difference, Output, Property, position_of_name};
use serde::Serialize;

use super::figures::{self, counted};
use super::summary::LabelledText;
use crate::store::{Archive, REPORT, SPEC, STRATEGY};
use crate::terminal::shell_word;

const FORMAT: u32 = 1;
pub(crate) const LETTERS: [&str; 2] = ["A", "B"];
/// The most rows of one difference in the summary.
const MOST_ROWS: usize = 30;

/// The contents of `diff.json`.
#[derive(Serialize)]
pub(crate) struct Comparison<'a> {
    format: u32,
    pub(crate) runs: [Run<'a>; 2],
    confidence: f64,
    compared: usize,
    unproven: usize,
    left_out: usize,
    pub(crate) differences: Vec<Entry<'a>>,
    #[serde(skip)]
    folder: &'a Path,
}

#[derive(Serialize)]
pub(crate) struct Run<'a> {
    pub(crate) folder: String,
    steps: u64,
    /// The inputs that the other run lacks.
    own_inputs: Vec<&'a str>,
    #[serde(skip)]
    pub(crate) archive: &'a Archive,
}

#[derive(Serialize)]
pub(crate) struct Entry<'a> {
    #[serde(flatten)]
    pub(crate) difference: &'a Difference,
    /// The file name of the strategy that shows the difference.
    pub(crate) strategy: String,
    /// Two `replay` commands, one for each target. The second says whether the probability has changed.
    pub(crate) commands: Vec<String>,
}

impl<'a> Comparison<'a> {
    /// `known` has the propositions of each run's target, if its spec admits no others.
    pub(crate) fn new(
        runs: [(&Path, &'a Archive); 2],
        known: [Option<BTreeSet<String>>; 2],
        diff: &'a Diff,
        confidence: f64,
        folder: &'a Path,
    ) -> Self {
        let word = |path: &Path| shell_word(&path.to_string_lossy());
        let entry = |(difference, number): (&'a Difference, usize)| {
            let (strategy, first) =
                (format!("strategy-{number}.json"), folder.join(format!("replay-{number}")));
            let replay = |run: usize, strategy: &Path, property: &str| {
                let (spec, strategy) = (word(&runs[run].0.join(SPEC)), word(strategy));
                let declared =
                    propositions_flag(known[run].as_ref(), runs[1 - run].1, property).unwrap_or_default();
                format!(
                    "{} replay {spec} --strategy {strategy} --property {}{declared}",
                    crate::kinds::program_name(),
                    shell_word(property)
                )
            };
            let commands = difference.property.iter().flat_map(|property| {
                let on_first =
                    format!("{} --out {}", replay(0, &folder.join(&strategy), property), word(&first));
                [on_first, replay(1, &first.join(STRATEGY), property)]
            });
            Entry { difference, commands: commands.collect(), strategy }
        };
        let run = |index: usize| {
            let ((path, archive), other) = (runs[index], &runs[1 - index].1.header.inputs);
            let own_inputs = archive
                .header
                .inputs
                .iter()
                .filter(|it| position_of_name(other, it).is_none())
                .map(String::as_str)
                .collect();
            Run { folder: path.display().to_string(), steps: archive.totals.steps, own_inputs, archive }
        };
        Self {
            format: FORMAT,
            runs: [run(0), run(1)],
            confidence,
            compared: diff.compared,
            unproven: diff.unproven,
            left_out: diff.left_out,
            differences: diff.differences.iter().zip(1..).map(entry).collect(),
            folder,
        }
    }

    pub(crate) fn headline(&self) -> String {
        match self.differences.len() + self.left_out {
            0 => "No difference was shown.".into(),
            count => format!("The targets differ in {}.", counted(count as u64, "way")),
        }
    }

    /// What the comparison covers, and what it does not.
    pub(crate) fn caveats(&self) -> Vec<String> {
        let mut caveats = vec![format!(
            "It compares the {} of a state and an input that both runs tried, with {} confidence, and says nothing of the rest.",
            counted(self.compared as u64, "pair"),
            figures::percent(self.confidence),
        )];
        if self.unproven > 0 {
            caveats.push(format!(
                "At {} more the runs share no answer, but have too few traces to rule out chance. Run both for longer, with --stop-early false.",
                figures::count(self.unproven as u64),
            ));
        }
        if self.left_out > 0 {
            caveats.push(format!(
                "Only the shortest {} are given; raise --limit for more.",
                self.differences.len()
            ));
        }
        for (letter, run) in LETTERS.iter().zip(&self.runs).filter(|(_, run)| !run.own_inputs.is_empty()) {
            let inputs = figures::shortened(&run.own_inputs.join(", "), 300);
            caveats.push(format!("Only {letter} has these inputs, which are left out: {inputs}."));
        }
        caveats
    }

    pub(crate) fn summary(&self) -> String {
        let mut output = LabelledText::default();
        for (letter, run) in LETTERS.iter().zip(&self.runs) {
            output.lines(letter, [format!("{} ({})", run.folder, run.description())]);
        }
        output.paragraph("Result", &[vec![self.headline()], self.caveats()].concat().join(" "));
        for (entry, number) in self.differences.iter().zip(1..) {
            output.blank_line();
            let mut rows: Vec<_> =
                entry.steps().map(|(input, output)| [input.into(), format!("-> {output}")]).collect();
            output.lines(&format!("Difference {number}"), [String::new()]);
            rows.push([
                entry.last_input().into(),
                entry.common().map_or("->".into(), |it| format!("-> {it}, and")),
            ]);
            let too_many = rows.len().saturating_sub(MOST_ROWS);
            output.lines(
                "",
                (too_many > 0).then(|| format!("  ... (the first {too_many} steps are in {REPORT})")),
            );
            output.table(&rows[too_many..], MOST_ROWS, REPORT);
            for (caption, rows) in entry.tables() {
                let heading = [LETTERS[0], LETTERS[1], "answer"].map(String::from);
                output.paragraph("", caption);
                output.table(&[vec![heading], rows].concat(), MOST_ROWS, REPORT);
            }
        }
        output.blank_line();
        if let Some(entry) = self.differences.first().filter(|entry| !entry.commands.is_empty()) {
            output.paragraph(
                "Confirm",
                &format!("These replay the first. {REPORT} has the commands for each."),
            );
            output.lines("", entry.commands.iter().cloned());
        }
        output.lines("Files", [self.folder.display().to_string()]);
        output.lines("Report", [self.folder.join(REPORT).display().to_string()]);
        output.into_text()
    }
}

/// The `--set` flag that a replay needs if `property` names propositions that only the `other` run's target
/// has. Without it, the spec would refuse them as unknown.
fn propositions_flag(known: Option<&BTreeSet<String>>, other: &Archive, property: &str) -> Option<String> {
    let known = known?;
    Property::parse(property).ok()?.check_propositions(known).err()?;
    let names = known.iter().map(String::as_str).chain(other.outputs.iter().flat_map(Output::propositions));
    let list = toml::Value::from(Vec::from_iter(names.collect::<BTreeSet<_>>()));
    Some(format!(" --set {}", shell_word(&format!("target.propositions={list}"))))
}

impl Run<'_> {
    pub(crate) fn description(&self) -> String {
        format!("{} target, {}", self.archive.header.kind, counted(self.steps, "step"))
    }
}

impl Entry<'_> {
    fn inputs(&self) -> impl Iterator<Item = &str> {
        ["(reset)"].into_iter().chain(self.difference.inputs.iter().map(String::as_str))
    }

    /// The steps on which the targets agree.
    pub(crate) fn steps(&self) -> impl Iterator<Item = (&str, Output)> {
        self.inputs().zip(self.difference.outputs.iter().map(|text| Output::parse(text)))
    }

    pub(crate) fn last_input(&self) -> &str {
        self.inputs().last().unwrap_or_default()
    }

    /// The propositions that hold in all of the last answers, if there are any.
    pub(crate) fn common(&self) -> Option<Output> {
        let answers: Vec<_> = self.difference.answers.iter().map(|it| Output::parse(&it.output)).collect();
        let common = answers.first()?.propositions().filter(|name| answers.iter().all(|it| it.holds(name)));
        Some(Output::from_names(common)).filter(|it| !it.text().is_empty())
    }

    /// The counts of the last answers, each table with its caption. The second is left out if it adds nothing.
    pub(crate) fn tables(&self) -> Vec<(&'static str, Vec<[String; 3]>)> {
        let mut tables = vec![("After exactly these steps:", self.answers(|it| it.exact_counts))];
        if self.difference.answers.iter().any(|it| it.counts != it.exact_counts) {
            tables.push((
                "After any steps that lead to the same learned states:",
                self.answers(|it| it.counts),
            ));
        }
        tables
    }

    /// For each last answer: how often each run got it, and what it has beyond the common propositions.
    fn answers(&self, counts: fn(&AnswerCount) -> [u64; 2]) -> Vec<[String; 3]> {
        let (answers, common) = (&self.difference.answers, self.common());
        let row = |answer: &AnswerCount| {
            let [first, second] = [0, 1].map(|run| match answers.iter().map(|it| counts(it)[run]).sum() {
                0 => "not tried".into(),
                total => format!("{} of {}", figures::count(counts(answer)[run]), figures::count(total)),
            });
            let own =
                answer.output.split(' ').filter(|name| common.as_ref().is_none_or(|it| !it.holds(name)));
            [first, second, Output::from_names(own).to_string()]
        };
        answers.iter().map(row).collect()
    }
}
