//! The objective's monitor, over numbered outputs.

use crate::monitor::{Monitor, Obligation, Reading, TooLarge, WON, is_decided};
use crate::trace::{InputId, OutputId, Outputs, Trace};
use crate::{Output, Property};

/// Whether a trace met the objective, and when that was decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Judgement {
    pub(crate) is_won: bool,
    /// Whether the trace ended before the monitor had decided.
    pub(crate) is_cut: bool,
    /// The steps up to the decision.
    pub(crate) length: usize,
}

/// The monitor of the formula whose probability is to be maximised, with a number for each output seen.
pub(crate) struct Objective {
    pub(crate) monitor: Monitor,
    outputs: Outputs,
    readings: Vec<Reading>,
}

impl Objective {
    pub(crate) fn new<'a>(property: &Property, outputs: impl IntoIterator<Item = &'a Output>) -> Self {
        let mut objective =
            Self { monitor: property.monitor(), outputs: Outputs::default(), readings: Vec::new() };
        for output in outputs {
            objective.number(output.clone());
        }
        objective
    }

    /// The number of `output`, which is the next free one if it is new.
    pub(crate) fn number(&mut self, output: Output) -> OutputId {
        let (index, is_new) = self.outputs.insert_full(output);
        if is_new {
            self.readings.push(self.monitor.reading(&self.outputs[index]));
        }
        index as OutputId
    }

    pub(crate) fn outputs(&self) -> &Outputs {
        &self.outputs
    }

    pub(crate) fn is_final(&self, output: OutputId) -> bool {
        self.outputs[output as usize].is_final()
    }

    /// Each output, reduced to the formula's propositions.
    pub(crate) fn readings(&self) -> &[Reading] {
        &self.readings
    }

    /// The obligation after `input`, or `RESET`, led to `output`.
    pub(crate) fn next(
        &mut self,
        obligation: Obligation,
        input: InputId,
        output: OutputId,
    ) -> Result<Obligation, TooLarge> {
        self.monitor.next(obligation, input, self.readings[output as usize])
    }

    /// What a trace that is never decided counts as: 1 for a safety objective, and else 0.
    pub(crate) fn undecided_value(&self) -> f64 {
        f64::from(u8::from(self.monitor.is_safety()))
    }

    /// After how many steps `trace` would win, if the monitor started over each time that it has lost.
    pub(crate) fn late_win(&mut self, trace: &Trace) -> Option<usize> {
        let mut obligation = self.monitor.start();
        trace.events().position(|(input, output)| {
            let before = if is_decided(obligation) { self.monitor.start() } else { obligation };
            obligation = self.next(before, input, output).unwrap_or(before);
            obligation == WON
        })
    }

    /// Whether `trace` ended with a final output, and would otherwise have gone on undecided.
    pub(crate) fn is_cut_short(&mut self, trace: &Trace) -> Result<bool, TooLarge> {
        let (mut obligation, is_final) = (self.monitor.start(), self.is_final(trace.last_output()));
        for (input, output) in trace.events().filter(|_| is_final) {
            obligation = self.monitor.next(obligation, input, self.readings[output as usize].going_on())?;
        }
        Ok(is_final && !is_decided(obligation))
    }

    /// Judges the first `max_length` steps of `trace`.
    pub(crate) fn judge(&mut self, trace: &Trace, max_length: u32) -> Result<Judgement, TooLarge> {
        let (mut obligation, mut length) = (self.monitor.start(), 0);
        for (position, (input, output)) in trace.events().enumerate().take(max_length as usize + 1) {
            (obligation, length) = (self.next(obligation, input, output)?, position);
            if is_decided(obligation) {
                return Ok(Judgement { is_won: obligation == WON, is_cut: false, length });
            }
        }
        Ok(Judgement {
            is_won: self.monitor.is_safety() && length == max_length as usize,
            is_cut: true,
            length,
        })
    }
}
