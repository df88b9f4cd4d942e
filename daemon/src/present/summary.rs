//! The closing summary of a run, for someone who has not read the method.

use clap::Args;
use indexmap::IndexSet;
use probbbc_adapters::Violation;
use probbbc_engine::{Output, printable};

use crate::present::changes::Recheck;
use crate::present::figures::{self, counted, probability};
use crate::present::findings::{Findings, measurement, question, verdict_word};
use crate::present::recipe::Recipe;
use crate::present::table::Layout;
use crate::present::{failure, trace};
use crate::store::{Archive, EVIDENCE, NamedTrace, REPORT, RESULT, TRANSCRIPT};

const LABEL_WIDTH: usize = 12;
/// With its label, a line fits a terminal of 80 columns.
const TEXT_WIDTH: usize = 68;
/// The middle of a longer trace is left to the files.
const ROWS_AT_EACH_END: usize = 15;
/// Leaves the rest of the summary room on the screen.
const RECIPE_ROWS: usize = 20;
/// Further violations are shown without their packets, so that the verdict does not scroll far away.
const VIOLATIONS_WITH_PACKETS: usize = 5;
const MOST_PACKETS_SHOWN: usize = 24;
const TABLE: Layout = Layout { widest_column: 72, ..Layout::PLAIN };
/// A longer cell is cut.
const LONGEST_CELL: usize = 176;

/// The flag that asks for the long form.
#[derive(Args, Clone, Copy, Default)]
pub(crate) struct Detail {
    /// If a gate fails, also show the probability, the model, the recipe and the cost
    #[arg(long)]
    details: bool,
}

/// The summary, or nothing if the run has not ended.
pub(crate) fn render(archive: &Archive) -> String {
    render_in(archive, Detail::default())
}

fn render_in(archive: &Archive, detail: Detail) -> String {
    let Some(recheck) = Recheck::of(archive) else { return of_properties(archive, detail) };
    let mut output = LabelledText::default();
    recheck.summarise(&mut output);
    if recheck.is_alone() { output.0 } else { format!("{}\n{}", output.0, of_properties(archive, detail)) }
}

fn of_properties(archive: &Archive, Detail { details }: Detail) -> String {
    let Some(findings) = Findings::of(archive) else { return String::new() };
    let (mut output, each) = (LabelledText::default(), Findings::of_each(archive));
    if findings.has_failed() && !details {
        return failure::render(&findings, &each).0;
    }
    if each.is_empty() {
        output.property(&findings);
        output.run(&findings, findings.warnings());
        return output.0;
    }
    let row = |it: &Findings| {
        [verdict_word(it.result).into(), it.name.unwrap_or_default().into(), question(it.result)]
    };
    output.lines("Properties", [format!("{} in one run:", each.len())]);
    output.table(&each.iter().map(row).collect::<Vec<_>>(), each.len(), RESULT);
    let (failed, others): (Vec<_>, Vec<_>) = each.iter().partition(|findings| findings.has_failed());
    for findings in failed.into_iter().chain(others) {
        output.0.push('\n');
        output.property(findings);
    }
    output.0.push('\n');
    output.run(&findings, each.iter().flat_map(Findings::warnings).collect::<IndexSet<_>>());
    output.0
}

/// The part of a `summary` that is about the property with this `name`.
pub(crate) fn part_of<'a>(summary: &'a str, name: &str) -> Option<&'a str> {
    summary.split("\n\n").find(|part| part.starts_with(&format!("{:LABEL_WIDTH$}{name}: ", "Property")))
}

/// The summary, followed by where the run's files are.
pub(crate) fn with_files(archive: &Archive, detail: Detail) -> String {
    let (mut output, folder) = (LabelledText(render_in(archive, detail) + "\n"), &archive.folder);
    let wire = folder.join(TRANSCRIPT).exists().then(|| format!(" ({TRANSCRIPT} has the example in full)"));
    output.lines("Files", [format!("{}{}", folder.display(), wire.unwrap_or_default())]);
    if folder.join(EVIDENCE).exists() {
        output.paragraph("", &format!("{EVIDENCE} has what the target left behind at each crash."));
    }
    if folder.join(REPORT).exists() {
        output.lines("Report", [folder.join(REPORT).display().to_string()]);
    }
    output.0
}

/// Text in two columns: a short label, and the lines that belong to it.
#[derive(Default)]
pub(super) struct LabelledText(String);

impl LabelledText {
    fn property(&mut self, findings: &Findings) {
        let name = findings.name.map(|name| format!("{name}: ")).unwrap_or_default();
        self.lines("Property", [format!("{name}{}", printable(&question(findings.result)))]);
        self.judgement("Verdict", findings.verdict());
        // A failure comes first, and the statistics are there for those who read on.
        let (failure, example) =
            if findings.has_failed() { (findings.example(), None) } else { (None, findings.example()) };
        self.trace("Example", failure);
        findings.next_steps().iter().for_each(|step| self.paragraph("To do", step));
        if findings.result.estimate.is_some() || !findings.property.is_plain_gate() {
            self.lines("Probability", [measurement(findings.result)]);
        }
        findings.caveats().iter().for_each(|caveat| self.paragraph("", caveat));
        self.judgement("Change", findings.change());
        findings.coverage().iter().for_each(|coverage| self.paragraph("Coverage", coverage));
        self.model(findings);
        self.recipe(findings);
        self.inputs(findings);
        self.trace("Example", example);
        self.trace("Too late", findings.late_example());
    }

    fn run<'a>(&mut self, findings: &Findings, warnings: impl IntoIterator<Item = &'a String>) {
        self.violations(&findings.archive.violations);
        findings.allowed().iter().for_each(|allowed| self.paragraph("Allowed", allowed));
        self.paragraph("Run", &findings.effort());
        findings.faults().iter().for_each(|faults| self.paragraph("Faults", faults));
        findings.result.advice.iter().for_each(|advice| self.paragraph("Advice", advice));
        for (index, warning) in warnings.into_iter().enumerate() {
            self.0.extend((index == 0).then_some('\n'));
            self.paragraph("WARNING", warning);
        }
    }

    pub(super) fn blank_line(&mut self) {
        self.0.push('\n');
    }

    pub(super) fn into_text(self) -> String {
        self.0
    }

    pub(super) fn lines(&mut self, mut label: &str, lines: impl IntoIterator<Item = String>) {
        for line in lines {
            self.0 += &format!("{label:LABEL_WIDTH$}{line}\n");
            label = "";
        }
    }

    pub(super) fn paragraph(&mut self, label: &str, text: &str) {
        let mut lines: Vec<String> = Vec::new();
        for word in printable(text).split_whitespace() {
            match lines.last_mut().filter(|line| line.len() + word.len() < TEXT_WIDTH) {
                Some(line) => line.extend([" ", word]),
                None => lines.push(word.into()),
            }
        }
        self.lines(label, lines);
    }

    /// Adds at most `most` of the `rows` as a table, and says that the rest is in the file `rest_is_in`.
    pub(super) fn table<const COLUMNS: usize>(
        &mut self,
        rows: &[[String; COLUMNS]],
        most: usize,
        rest_is_in: &str,
    ) {
        let cell = |text: &String| figures::shortened(text, LONGEST_CELL);
        let shown: Vec<_> = rows.iter().take(most).map(|row| row.each_ref().map(cell)).collect();
        self.lines("", TABLE.lines(&shown).iter().map(|line| format!("  {line}")));
        self.lines("", (rows.len() > most).then(|| format!("  ... (the rest is in {rest_is_in})")));
    }

    fn violations(&mut self, violations: &[Violation]) {
        for (index, violation) in violations.iter().enumerate() {
            let Violation { clause, text, proposition, detail, inputs, packets, .. } = violation;
            self.paragraph("Violation", &format!("{clause}: {text} ({proposition})."));
            self.paragraph("", &format!("After {}: {detail}", inputs.join(", ")));
            if index < VIOLATIONS_WITH_PACKETS {
                let left_out = packets.len().saturating_sub(MOST_PACKETS_SHOWN);
                self.lines(
                    "",
                    (left_out > 0).then(|| format!("  ... (the earlier packets are in {REPORT})")),
                );
                self.lines(
                    "",
                    packets[left_out..]
                        .iter()
                        .map(|line| format!("  {}", figures::shortened(line, LONGEST_CELL))),
                );
            }
        }
        let has_more = violations.len() > VIOLATIONS_WITH_PACKETS;
        self.lines("", has_more.then(|| format!("The packets of each are in {REPORT}.")));
    }

    pub(super) fn judgement(&mut self, label: &str, judgement: Option<(&str, String)>) {
        judgement
            .into_iter()
            .for_each(|(word, meaning)| self.paragraph(label, &format!("{word}: {meaning}")));
    }

    fn model(&mut self, findings: &Findings) {
        let result = findings.result;
        if result.model_value.is_none() {
            return;
        }
        let mut text = format!("{} learned.", counted(result.learned_states() as u64, "state"));
        if let Some((best, random)) = findings.model_values() {
            let random = random.map(|value| format!(", and random testing {}", probability(value)));
            let (best, random) = (probability(best), random.unwrap_or_default());
            text += &format!(" By it, the best strategy gives {best}{random}.");
        }
        self.paragraph("Model", &text);
    }

    fn recipe(&mut self, findings: &Findings) {
        let Some(explanation) = findings.model().and_then(|model| findings.explain(&model)) else { return };
        let Some(recipe) = Recipe::new(findings, &explanation, RECIPE_ROWS) else { return };
        let mut rows = vec![["step", "send", "answer", "chance", "then"].map(String::from)];
        for (number, step) in recipe.steps.into_iter().enumerate() {
            let mut head = [format!("{number:>4}"), step.input.unwrap_or("(reset)".into())];
            for row in step.rows {
                let [number, input] = std::mem::take(&mut head);
                rows.push([number, input, row.answer, format!("{:>6}", row.chance), row.then]);
            }
        }
        self.paragraph("Recipe", &recipe.preface);
        self.table(&rows, 3 * RECIPE_ROWS, &findings.file(REPORT));
    }

    fn inputs(&mut self, findings: &Findings) {
        let Some(inputs) = findings.result.counterexample.as_ref().filter(|it| !it.is_empty()) else {
            return;
        };
        let (event, inputs) =
            (findings.property.success_in_words(), trace::line_of(inputs.iter().map(String::as_str)));
        let count = findings.successes().unwrap_or_default();
        self.paragraph("Inputs", &format!("With this sequence, {event} in {count}: {inputs}"));
    }

    fn trace(&mut self, label: &str, example: Option<(String, &NamedTrace)>) {
        let Some((preface, trace)) = example else { return };
        let mut folds = trace::folded(trace.named_steps());
        trace::leave_out_middle(&mut folds, ROWS_AT_EACH_END);
        let mut rows = vec![["(reset)".into(), format!("-> {}", Output::parse(&trace.start))]];
        rows.extend(folds.iter().map(|fold| [fold.label(), format!("-> {}", fold.outputs)]));
        self.paragraph(label, &preface);
        self.table(&rows, rows.len(), RESULT);
    }
}
