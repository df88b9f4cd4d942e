//! The sentences for warnings and obstacles. Each names the cause and the remedy.

use super::assumptions::Unsteadiness;
use super::finding::Finding;
use crate::search::budget::Limit;
use crate::{TraceEnd, printable};

/// A sentence shows at most this many inputs of a sequence, the last ones.
const MOST_INPUTS_SHOWN: usize = 20;

impl TraceEnd {
    /// What to do about a fault of this kind that is the target's own behaviour, in sentences.
    #[doc(hidden)]
    pub fn remedy(self) -> &'static str {
        match self {
            Self::Garbled => {
                "The replies were not understood, and run.log quotes them. Cover them with a rule under `replies`, or in `propositions`, and add that name to `never` if it is a failure."
            }
            Self::Departure => {
                "If that is the target's doing, give it a name with `on_exit`, `on_disconnect` or `on_reboot`, and add that name to `never`."
            }
            _ => {
                "If the target hangs, write `on_timeout = \"hang\"`, and add \"hang\" to `never`. If it is only slow, raise `step_timeout`."
            }
        }
    }
}

impl Finding {
    /// The finding in sentences that are safe to print. Where a larger budget would help, they name `limit`.
    pub(in crate::search) fn text(&self, limit: Limit) -> String {
        let raise = match limit {
            Limit::MaxSteps => "Raise `max_steps`",
            Limit::MaxTime => "Raise `max_time`",
        };
        let text = match self {
            Self::UntriedInputs { depth: 0 } => {
                format!("Not even every input was tried right after reset, and any of them could break the threshold. {raise}.")
            }
            Self::UntriedInputs { depth } => format!(
                "Every input was tried only in the states up to depth {0}, and those that are untried further on could break the threshold. {raise}. If the target has more states than any budget can visit, settle for `depth = {0}` in [search.coverage].",
                depth - 1
            ),
            Self::UntriedValues { count, first, is_sent } => format!(
                "{count} of the values that a pass needs were {}, first \"{first:.80}\". {raise}, or declare fewer values.",
                if *is_sent { "not followed by every input that might read them back" } else { "never sent" },
            ),
            Self::AlwaysUnset { input } => format!(
                "The input \"{input:.60}\" always gave `unset` or ended ahead of its values, and so was never sent in full. See with `probbbc probe` whether an `unless` ends it, or whether the rule that should remember its value fits the reply. {raise} if that reply is only far from reset."
            ),
            Self::StrategyIsCut { steps, cap } => format!(
                "The strategy takes {steps} steps, and `max_trace_length` ended each trace after {cap}. Raise or remove that key."
            ),
            Self::ShortOfCoverage { missed, reached, cap } => {
                let needs_long_traces = missed.accumulation.or(missed.ordered).or(missed.repetitions).is_some();
                let raise = match cap.filter(|_| needs_long_traces) {
                    Some(cap) => format!("Raise or remove `max_trace_length`, which ends each trace after {cap} steps. {raise}"),
                    None => raise.to_string(),
                };
                let chance = reached.chance.map_or("none".into(), |chance| format!("{chance:.4}"));
                let figure = |key, wanted: Option<u32>, reached: Option<u32>| {
                    Some(format!("`{key} = {}` (reached: {})", wanted?, reached.unwrap_or(0)))
                };
                let figures = [
                    missed.chance.map(|wanted| format!("`chance = {wanted}` (reached: {chance})")),
                    figure("sequence_length", missed.sequence_length, Some(reached.sequence_length)),
                    figure("repetitions", missed.repetitions, Some(reached.repetitions)),
                    figure("ordered", missed.ordered, reached.ordered),
                    figure("accumulation", missed.accumulation, reached.accumulation),
                    figure("first_inputs", missed.first_inputs, reached.first_inputs),
                ];
                format!(
                    "The run fell short of {} in the {} states that count. {raise}, or ask for less in [search.coverage]: `depth` leaves out the states far from reset.",
                    Vec::from_iter(figures.into_iter().flatten()).join(" and "),
                    reached.states,
                )
            }
            Self::BoundMissed { bound } => format!(
                "The bound is {bound:.4}, which does not meet the threshold: a transition that fails too seldom to have shown could still break it. {raise}, or drop `bound = true` from [search.coverage]."
            ),
            Self::NeverReached { name } => format!(
                "No trace showed \"{name:.60}\", which `must_reach` asks for, so the gate may not have been tested where it matters. See with `probbbc probe` whether the inputs can lead there, and whether the name is right. {raise} if it is only far from reset."
            ),
            Self::LateFailure { steps, horizon } => format!(
                "The failure came after {steps} steps, beyond the horizon of {horizon}, and no shorter trace showed it. If it matters there too, raise the horizon or leave it out."
            ),
            Self::FaultNotFollowedUp { inputs, kind } => format!(
                "The target exited or stopped answering on the inputs {}, and the budget ended before they could be sent again. {raise}. {}",
                listed(inputs),
                kind.remedy(),
            ),
            Self::RepeatedDepartures { departures } => format!(
                "The target exited, rebooted or went away {departures} times. {} If the cable is to blame, mend it.",
                TraceEnd::Departure.remedy(),
            ),
            Self::CutShort { output, .. } => format!(
                "The final output \"{output:.60}\" ended traces before they had decided the property, so what could follow was not tested. If it is a failure, add it to `never`. If it is meant to happen, add it to `must_reach`."
            ),
            Self::InputAsName { name, .. } => format!(
                "\"{name:.60}\" is an input, and the target never showed it as a proposition. For the steps that this input led to, write input=\"{name:.60}\"."
            ),
            Self::PartOfName { text, .. } => text.clone(),
            Self::Periodic { period, unit } => format!(
                "The failures came at multiples of {period} {unit} from each other, whatever the trace. So the target counts something that reset does not clear, and the inputs of the example are not to blame. Use a stronger reset, such as a restart or a power cycle, to see it within one trace."
            ),
            Self::EverNewOutputs { examples: [one, other], .. } => format!(
                "The target keeps giving outputs that it never gave before, such as \"{one:.60}\" and \"{other:.60}\". They probably hold a counter or a time stamp, so no model fits and the strategy may be far from the best. Leave such values out of the propositions, or map them to a few ranges."
            ),
            Self::ModelKeepsGrowing => format!(
                "The model was still growing fast when learning ended, so a better strategy may exist. {raise}. If that does not help, the target has more hidden state than its outputs show: report more of it as propositions."
            ),
            Self::UnshortenedFailure { steps } => format!(
                "A trace of {steps} steps would have counted against the threshold had it been shorter, and the budget ended before each of its steps had been left out once. {raise}."
            ),
            Self::UnrefutedStrategy { expected } => format!(
                "The run knows a strategy of which it expects {expected:.3}, and no measurement has refuted that. {raise}, so that it can be measured to the end."
            ),
            Self::BreaksBeyondCut { expected, max_length } => format!(
                "The model expects {expected:.3} in the long run, and traces that are cut after {max_length} steps cannot refute that. Raise `max_trace_length`, or bound the formula to the steps that matter, as in F<={max_length}."
            ),
            Self::ModelMispredicts { expected, measured } => format!(
                "The model expects {expected:.3} of this strategy, but {measured:.3} was measured. Trust the measurement: the model is not right yet, so a better strategy may exist. {raise}."
            ),
            Self::Misspelt { name, seen } => format!(
                "The target never showed \"{name:.60}\", and the nearest name seen is \"{seen:.60}\". Correct the property if that was meant. If both names are real, list them in the target's `propositions`."
            ),
            Self::FaultsCluster { input, after, here, all, kind } => format!(
                "Faults gather at the input \"{input}\"{}: {} of all {all} came there, in {} tries. They are probably the target's own behaviour, which the estimate leaves out, so no threshold can pass. {}",
                after.as_ref().map(|output| format!(" after the output \"{output:.60}\"")).unwrap_or_default(),
                here.wins,
                here.trials,
                kind.remedy(),
            ),
            Self::FaultRecurs { inputs, tally, kind } => format!(
                "The inputs {} led to a fault, and did so again in {} of {} tries. Such faults are the target's own behaviour, which the estimate leaves out, so no threshold can pass. {}",
                listed(inputs),
                tally.wins,
                tally.trials,
                kind.remedy(),
            ),
            Self::DiscardsMayHideFailures { discards, departures: 0, kind } => format!(
                "{} of {} traces were discarded, and the threshold would not pass if those had failed. {} If the line is to blame, mend it.",
                discards.wins, discards.trials, kind.remedy(),
            ),
            Self::DiscardsMayHideFailures { departures, .. } => format!(
                "The target exited, rebooted or went away in {departures} of the traces, and the threshold would not pass if those that were discarded had failed. {} If the cable is to blame, mend it.",
                TraceEnd::Departure.remedy(),
            ),
            Self::AnotherGateFailed => "Another gate failed first, and `fail_fast` ended the run. Fix that failure, or run without that key.".into(),
            Self::RunFailed => "The run could not go on, and the target may have been the cause. Mend what the failure names, and resume the run.".into(),
            Self::NotListened { .. } => format!(
                "The run ended before it had listened for a failure that comes late, such as a watchdog's. {raise}, or resume the run if it was stopped. If the target has no such failures, write `linger = \"0s\"`."
            ),
            Self::Unattributed { incidents, .. } => {
                let times = if incidents.count == 1 { "once".into() } else { format!("{} times", incidents.count) };
                let message = incidents.message.trim_end_matches('.');
                match incidents.output.text() {
                    "" if incidents.is_doubt => format!("Outside every trace: {message}."),
                    _ if incidents.is_doubt => format!("\"{:.80}\" may have been missed: {message}.", incidents.output),
                    "" => format!("Outside every trace, {times}: {message}."),
                    _ => format!(
                        "Seen {times}, but not counted as the answer to any input: {message}. While that happens, no gate on {} can pass.",
                        Vec::from_iter(incidents.output.propositions().take(MOST_INPUTS_SHOWN).map(|name| format!("\"{name:.60}\""))).join(" or "),
                    ),
                }
            }
            Self::Unsteady(unsteadiness) => unsteadiness.text().into(),
            Self::LeftStrategy { traces, output } => format!(
                "{} of {} traces met an output that the strategy does not know, first \"{output:.60}\", and went on with random inputs. So the replay did not try what it should. If the target's answers have changed, find a new strategy with `probbbc run`.",
                traces.wins, traces.trials,
            ),
        };
        printable(&text).into_owned()
    }
}

fn listed(inputs: &[String]) -> String {
    match inputs.len().checked_sub(MOST_INPUTS_SHOWN) {
        None | Some(0) => inputs.join(", "),
        Some(left_out) => format!("({left_out} others), {}", inputs[left_out..].join(", ")),
    }
}

impl Unsteadiness {
    fn text(self) -> &'static str {
        match self {
            Self::ChangedSinceEarlierRun => {
                "The target no longer behaves as it did in the run whose traces were taken over, so the strategy may be far from the best. The interval, from fresh traces, still holds. Run again without the old traces."
            }
            Self::DependsOnLastTrace => {
                "How a trace begins depends on how the one before it ended, so reset does not seem to reset. The interval cannot be trusted. Use a stronger reset, such as a restart or a power cycle."
            }
            Self::DependsOnLastTraceOrDrifts => {
                "The target's answers depend on what went before the trace: reset does not seem to reset, or its behaviour drifts. The interval cannot be trusted. Use a stronger reset, such as a restart or a power cycle, and look for warming up, wear or a filling log."
            }
            Self::Drifts => {
                "The target answered the same inputs differently early and late in the run. Its behaviour drifts, or reset leaves something behind, so the interval holds only for the target as it was at the end. Look for warming up, wear, a filling log, or state that survives reset."
            }
        }
    }
}
