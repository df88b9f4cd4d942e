//! The closing summary of a run, for someone who has not read the method.

use probbbc_engine::{Output, Property, Stopped, Verdict, printable};

use crate::figures::{self, counted, probability};
use crate::store::{Archive, EVIDENCE, LOG, Outcome};

const LABEL_WIDTH: usize = 12;
const TEXT_WIDTH: usize = 88;
/// A longer trace is left to `result.json`.
const MOST_STEPS_SHOWN: usize = 30;

/// The summary, or nothing if the run has not ended.
pub(crate) fn render(archive: &Archive) -> String {
    let Some(ending) = &archive.ending else { return String::new() };
    let Ok(property) = Property::parse(&archive.header.property) else { return String::new() };
    let (result, mut page) = (&ending.result, Page::default());
    page.lines("Property", [printable(&result.property.replace(['\n', '\t'], " ")).into_owned()]);
    page.verdict(result, &property);
    page.measurement(result, &property, archive.header.max_trace_length);
    page.model(result);
    page.example(result, &property);
    page.effort(result, archive);
    for advice in &result.advice {
        page.paragraph("Advice", advice);
    }
    if !result.warnings.is_empty() {
        page.0.push('\n');
    }
    for warning in &result.warnings {
        page.paragraph("WARNING", warning);
    }
    page.0
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn lines(&mut self, mut label: &str, lines: impl IntoIterator<Item = String>) {
        for line in lines {
            self.0 += &format!("{label:LABEL_WIDTH$}{line}\n");
            label = "";
        }
    }

    fn paragraph(&mut self, label: &str, text: &str) {
        let mut lines: Vec<String> = Vec::new();
        for word in printable(text).split_whitespace() {
            match lines.last_mut().filter(|line| line.len() + word.len() < TEXT_WIDTH) {
                Some(line) => line.extend([" ", word]),
                None => lines.push(word.into()),
            }
        }
        self.lines(label, lines);
    }

    fn verdict(&mut self, result: &Outcome, property: &Property) {
        let (Some(verdict), Some(threshold)) = (result.verdict, property.threshold()) else { return };
        let (good_side, bad_side) =
            if property.seeks_maximum() { ("below", "above") } else { ("above", "below") };
        let text = match verdict {
            Verdict::Pass => format!(
                "PASS: the most harmful strategy found stays {good_side} {threshold}. That is evidence, not proof: \
                 a more harmful one may exist that this search did not find."
            ),
            Verdict::Fail => format!(
                "FAIL: the strategy found drives the probability {bad_side} {threshold}. That was measured on the \
                 target, and holds with {} confidence whether or not the model is right.",
                figures::percent(result.confidence)
            ),
            _ => format!(
                "UNDECIDED: the traces do not show on which side of {threshold} the probability lies."
            ),
        };
        self.paragraph("Verdict", &text);
    }

    fn measurement(&mut self, result: &Outcome, property: &Property, max_trace_length: u32) {
        if let (Some(estimate), Some(interval)) = (result.estimate, result.interval) {
            let (confidence, interval) = (figures::percent(result.confidence), figures::interval(interval));
            self.lines(
                "Probability",
                [format!("{}   ({confidence} interval: {interval})", probability(estimate))],
            );
            let (best, beyond) =
                if property.seeks_maximum() { ("highest", "higher") } else { ("lowest", "lower") };
            let traces = counted(result.validation_traces, "fresh trace");
            self.paragraph(
                "",
                &format!(
                    "That is what the best strategy found achieves on the target, over {traces}. \
                     The {best} possible probability may be {beyond}."
                ),
            );
        } else {
            self.paragraph(
                "Probability",
                "not measured: the run ended before its strategy was tried on fresh traces.",
            );
        }
        if let Some(worst) = result.worst_case_interval.map(figures::interval) {
            self.paragraph(
                "",
                &format!("However the discarded traces would have ended, it is within {worst}."),
            );
        }
        if result.cut_traces > 0 {
            let text = format!(
                "{} of the traces were still undecided after {}, and were judged as they stood. \
                 Raise `max_trace_length` to follow them further.",
                figures::count(result.cut_traces),
                counted(max_trace_length.into(), "step")
            );
            self.paragraph("", &text);
        }
        if let Some(steps) = result.sufficient_steps {
            let goal = if result.verdict == Some(Verdict::Inconclusive) {
                "a verdict"
            } else {
                "the wanted precision"
            };
            self.paragraph(
                "",
                &format!("The budget was too small for {goal}; max_steps = {steps} would be enough."),
            );
        }
    }

    fn model(&mut self, result: &Outcome) {
        let Some(value) = result.model_value.map(probability) else { return };
        let mut text = format!(
            "{} learned. By it, the best strategy gives {value}",
            counted(result.model_states as u64, "state")
        );
        if let Some(random) = result.random_value.map(probability) {
            text += &format!(", and random testing {random}");
        }
        self.paragraph("Model", &(text + "."));
    }

    fn example(&mut self, result: &Outcome, property: &Property) {
        let deed = if property.seeks_maximum() { "satisfies" } else { "violates" };
        if let Some(inputs) = result.counterexample.as_ref().filter(|inputs| !inputs.is_empty()) {
            let mut shown: Vec<&str> = inputs.iter().take(MOST_STEPS_SHOWN).map(String::as_str).collect();
            shown.extend((inputs.len() > MOST_STEPS_SHOWN).then_some("... (the rest is in result.json)"));
            self.paragraph(
                "Inputs",
                &format!("This sequence {deed} the formula every time: {}", shown.join(", ")),
            );
        }
        let Some(trace) = &result.shortest_trace else { return };
        let steps = trace.steps.iter().take(MOST_STEPS_SHOWN).map(|step| (step.input.as_str(), &step.output));
        let rows: Vec<_> = [("(reset)", &trace.start)].into_iter().chain(steps).collect();
        let width = rows.iter().map(|(input, _)| input.chars().count()).max().unwrap_or_default();
        self.lines("Example", [format!("The shortest trace seen that {deed} the formula:")]);
        self.lines(
            "",
            rows.iter().map(|(input, output)| {
                format!("  {:width$} -> {:.200}", printable(input), Output::parse(output))
            }),
        );
        if trace.steps.len() > MOST_STEPS_SHOWN {
            self.lines("", ["  ... (the rest is in result.json)".into()]);
        }
    }

    fn effort(&mut self, result: &Outcome, archive: &Archive) {
        let reason = match result.stopped {
            Stopped::Converged => "It stopped as little was left to gain.",
            Stopped::Cancelled => "It was interrupted.",
            Stopped::Failed => "It could not go on.",
            _ => "It used its budget.",
        };
        let inherited = match result.inherited_traces {
            0 => String::new(),
            traces => format!(" It began with {} of an earlier run.", counted(traces, "trace")),
        };
        let text = format!(
            "{} and {} in {}, with method {} and seed {}.{inherited} {reason}",
            counted(result.steps, "step"),
            counted(result.resets, "reset"),
            figures::time(archive.totals.elapsed()),
            result.method,
            result.seed,
        );
        self.paragraph("Run", &text);
        if result.discarded_traces > 0 {
            let kinds: Vec<_> = result.faults.iter().map(|(kind, count)| format!("{count} {kind}")).collect();
            let last =
                result.last_fault.as_ref().map(|fault| format!(" The last: {fault}.")).unwrap_or_default();
            let traces = counted(result.discarded_traces, "trace");
            self.paragraph("Faults", &format!("{traces} discarded ({}); see {LOG}.{last}", kinds.join(", ")));
        }
    }
}

/// The summary's last lines, for a run whose files are in `folder`.
pub(crate) fn files(folder: &std::path::Path) -> String {
    let mut page = Page::default();
    page.lines("Files", [folder.display().to_string()]);
    if folder.join(EVIDENCE).exists() {
        page.lines(
            "",
            [format!("{EVIDENCE} has what the target left behind, with the traces that led there.")],
        );
    }
    page.0
}
