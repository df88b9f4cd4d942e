//! An example as it was on the wire: whole for `transcript.txt` and the report, and in brief for the summary.

use probbbc_adapters::{Channel, TrafficLine};
use probbbc_engine::{Output, printable};

use crate::error::Result;
use crate::present::figures::{counted, shortened};
use crate::present::findings::{Findings, question};
use crate::store::{Archive, RunFolder, TRANSCRIPT, Transcript};

pub(crate) const LEGEND: &str =
    "Seconds count from the reset. > was sent, < was received, and # is a remark. \\r and \\n are line ends.";
/// With the name of its input, a line fits a terminal of 100 columns.
const LONGEST_BRIEF_LINE: usize = 72;

/// One step, or the reset, with its lines.
pub(crate) struct Step {
    pub(crate) title: String,
    pub(crate) lines: Vec<String>,
}

/// Writes the transcript of each property's example, if it has one.
pub(crate) fn write(archive: &Archive, folder: &RunFolder) -> Result<()> {
    let named = Findings::of_each(archive).into_iter().map(|it| (it.file(TRANSCRIPT), it));
    for (file, findings) in named.chain(Findings::of(archive).map(|it| (TRANSCRIPT.into(), it))) {
        let Some(transcript) = findings.transcript() else { continue };
        let mut text = format!("{}\n{LEGEND}\n", printable(&question(findings.result)));
        for Step { title, lines } in steps(transcript) {
            text += &format!("\n{title}\n");
            text.extend(lines.iter().map(|line| format!("{line}\n")));
        }
        folder.write(&file, &text)?;
    }
    Ok(())
}

impl<'a> Findings<'a> {
    /// That of the example, or else of the one that came too late. Simulated targets have none.
    pub(crate) fn transcript(&self) -> Option<&'a Transcript> {
        self.archive.transcript_of(self.result.shortest_trace.as_ref().or(self.result.late_trace.as_ref())?)
    }
}

/// The reset and the steps, but for those whose lines were left out of a very long trace.
pub(crate) fn steps(Transcript { trace, lines }: &Transcript) -> Vec<Step> {
    let step = |lines: &[TrafficLine]| {
        let title = match lines[0].step.checked_sub(1) {
            None => format!("reset -> {}", Output::parse(&trace.start)),
            Some(index) => {
                let step = trace.steps.get(index)?;
                format!("{}. {} -> {}", index + 1, step.input, Output::parse(&step.output))
            }
        };
        let line = |it: &TrafficLine| {
            format!("{:8.3} {} {}", it.microseconds as f64 / 1e6, mark(it.channel), printable(&it.text))
        };
        Some(Step { title: printable(&title).into(), lines: lines.iter().map(line).collect() })
    };
    lines.chunk_by(|a, b| a.step == b.step).filter_map(step).collect()
}

/// About `most` lines of the step with this `number`, from 1. Echoes and empty lines are left out, and so is what a
/// program printed on the side, unless this is the last step.
pub(super) fn in_brief(transcript: &Transcript, number: usize, most: usize) -> Vec<String> {
    let is_last = number == transcript.trace.steps.len();
    let (mut shown, mut sent) = (Vec::new(), None);
    for TrafficLine { channel, text, .. } in transcript.lines.iter().filter(|line| line.step == number) {
        let text = text.trim_end_matches("\\n").trim_end_matches("\\r").trim_end();
        let is_shown = match channel {
            Channel::Received => sent.take_if(|sent| *sent == text).is_none(),
            Channel::Stdout => false,
            Channel::Stderr | Channel::Log => is_last,
            _ => true,
        };
        sent = (*channel == Channel::Sent).then_some(text);
        if is_shown && (!text.is_empty() || sent.is_some()) {
            shown.push((*channel, shortened(&format!("{} {text}", mark(*channel)), LONGEST_BRIEF_LINE)));
        }
    }
    shown.sort_by_key(|(channel, _)| *channel == Channel::Stderr);
    let rest = if shown.len() > most + 1 { shown.split_off(most) } else { Vec::new() };
    // The last remark says what went wrong, so it is never left out.
    let remark = rest.iter().rfind(|(channel, _)| *channel == Channel::Note);
    let left_out = counted((rest.len() - remark.iter().len()) as u64, "more line");
    let left_out = (!rest.is_empty()).then(|| format!("  ({left_out})"));
    shown.into_iter().map(|(_, line)| line).chain(left_out).chain(remark.map(|it| it.1.clone())).collect()
}

fn mark(channel: Channel) -> String {
    match channel {
        Channel::Sent => ">".into(),
        Channel::Received => "<".into(),
        Channel::Note => "#".into(),
        other => format!("{}:", other.name()),
    }
}
