//! Measures one frozen strategy on fresh traces: when to end, and what interval may then be claimed.
//!
//! When a measurement ends depends only on its own traces, so a resumed run ends it at the same trace.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::budget::{BATCH_SHARE, VALIDATION_SHARE};
use crate::controller::Controller;
use crate::corpus::FRESH_TRIES;
use crate::objective::Judgement;
use crate::settings::Settings;
use crate::statistics::{Tally, traces_for_sequential_test};
use crate::trace::{Attempt, InputId};
use crate::{Property, Strategy};

/// The share of a validation's risk that goes to the interval for the rare case that it is cut short. Whether
/// it reaches its fixed number of traces may depend on their outcomes, so the two cases must share the risk.
pub(super) const CUT_SHORT_SHARE: f64 = 0.1;
/// A run with a threshold may measure several times. Its first validation gets this share of the risk.
const FIRST_VALIDATION_SHARE: f64 = 0.75;
/// Discarded or stray traces may have to count as won. More traces can still bring a pass in reasonable time
/// only while the rate with them stays below this share of the threshold.
pub(super) const PASSABLE_SHARE: f64 = 0.75;

/// What a measurement is for, and so when it ends.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Design {
    /// Shows how many traces a validation needs. It claims nothing.
    Pilot,
    /// A validation, whose number of traces is fixed beforehand.
    Fixed,
    /// Goes on until the threshold is broken, or the `expected` probability is clearly not reached.
    Attempt { expected: f64 },
    /// Goes on until the threshold is decided, for a strategy that stands in the way of a pass.
    Refutation,
    /// Goes on until the threshold is decided, for a strategy that the user gave. Before it passes in spite
    /// of discarded traces, it plays enough traces to show whether their faults cluster. Several properties
    /// take turns, and each turn carries on the sample of the one before.
    Replay,
}

/// The design of a measurement and its limits, which are fixed before its first trace.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct MeasurementPlan {
    pub(super) design: Design,
    /// The most traces that the measurement may take.
    pub(super) traces: u64,
    /// The most steps that the measurement may take.
    pub(super) steps: u64,
    /// The traces that it takes even if fewer have broken the threshold. Earlier releases had no such number.
    #[serde(default)]
    pub(super) least: u64,
}

impl MeasurementPlan {
    pub(super) fn new(design: Design, traces: u64, steps: u64) -> Self {
        Self { design, traces, steps, least: FRESH_TRIES }
    }
}

/// The start of a measurement. Together with the attempts that follow it, it restores that measurement.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Announcement {
    /// The index of the property.
    pub property: usize,
    #[serde(flatten)]
    pub(super) plan: MeasurementPlan,
    /// The strategy that is measured.
    pub strategy: Strategy,
}

impl Announcement {
    /// The announcement that stands for [`crate::Batch::validation`].
    pub fn of_validation(strategy: Strategy, traces: u64) -> Self {
        let design = if traces == u64::MAX { Design::Replay } else { Design::Fixed };
        Self { property: 0, plan: MeasurementPlan { design, traces, steps: u64::MAX, least: 0 }, strategy }
    }

    /// The most traces that the measurement takes.
    pub fn traces(&self) -> u64 {
        self.plan.traces
    }
}

/// Shares a property's risk among its measurements, however many there will be.
#[derive(Clone)]
pub(super) struct RiskShares {
    /// One minus the confidence.
    whole: f64,
    /// Whether there can be more than one measurement.
    pub(super) is_shared: bool,
    has_validated: bool,
    /// How many measurements other than the first validation have taken a share.
    others: u32,
}

impl RiskShares {
    pub(super) fn new(confidence: f64, is_shared: bool) -> Self {
        Self { whole: 1.0 - confidence, is_shared, has_validated: false, others: 0 }
    }

    pub(super) fn of_first_validation(&self) -> f64 {
        self.whole * if self.is_shared { FIRST_VALIDATION_SHARE } else { 1.0 }
    }

    /// The risk of the next measurement of this `design`.
    pub(super) fn next(&self, design: Design) -> f64 {
        if !self.is_shared || (design == Design::Fixed && !self.has_validated) {
            return self.of_first_validation();
        }
        // The nth gets 1/(n(n + 1)) of what the first validation leaves, and 1/2 + 1/6 + 1/12 + ... = 1.
        let number = f64::from(self.others + 1);
        self.whole * (1.0 - FIRST_VALIDATION_SHARE) / (number * (number + 1.0))
    }

    /// The risk of a measurement of this `design` that begins now. Its share is then used up.
    pub(super) fn take(&mut self, design: Design) -> f64 {
        let risk = self.next(design);
        match design {
            Design::Pilot => {}
            Design::Fixed if !self.has_validated => self.has_validated = true,
            _ => self.others += 1,
        }
        risk
    }
}

/// The confidence of the Clopper–Pearson interval of a validation that has this `risk`.
pub(super) fn fixed_confidence(risk: f64) -> f64 {
    1.0 - risk * (1.0 - CUT_SHORT_SHARE)
}

/// The counts of a measurement.
#[derive(Clone, Default)]
pub(super) struct Sample {
    /// How often the objective was met, among the traces that were not discarded.
    pub(super) tally: Tally,
    pub(super) discarded: u64,
    /// The completed traces that were still undecided at their end.
    pub(super) cut: u64,
    /// The cut traces that count as won, as they do for a safety objective.
    pub(super) cut_and_won: u64,
    /// The lost traces that met an output which the strategy does not know.
    pub(super) left_strategy: u64,
    /// The first output that the strategy did not know.
    pub(super) first_unknown: Option<u32>,
    pub(super) steps: u64,
    /// The sum of the squared lengths of the traces, for the variance of their length.
    pub(super) squared_steps: f64,
    /// The inputs of the first trace, and whether all others had the same.
    pub(super) inputs: Option<(Vec<InputId>, bool)>,
}

impl Sample {
    /// The traces that were played, the discarded ones included.
    pub(super) fn attempts(&self) -> u64 {
        self.tally.trials + self.discarded
    }

    /// Counts an attempt of `controller`. One without a judgement was discarded.
    pub(super) fn add(&mut self, attempt: &Attempt, judgement: Option<Judgement>, controller: &Controller) {
        let steps = attempt.steps().max(1);
        self.steps += steps;
        self.squared_steps += (steps as f64).powi(2);
        let Some(Judgement { is_won, is_cut, length }) = judgement else {
            self.discarded += 1;
            return;
        };
        self.tally.add(is_won);
        self.cut += u64::from(is_cut);
        self.cut_and_won += u64::from(is_cut && is_won);
        let outputs = attempt.trace.events().take(length).map(|(_, output)| output);
        if let Some(output) = controller.first_unknown(outputs).filter(|_| !is_won) {
            self.left_strategy += 1;
            self.first_unknown.get_or_insert(output);
        }
        let inputs = attempt.trace.inputs().take(length);
        let (first, is_same) = self.inputs.get_or_insert_with(|| (inputs.clone().collect(), true));
        *is_same = *is_same && inputs.eq(first.iter().copied());
    }

    /// The tally if all discarded traces had been won, and `also_won` of the lost ones too.
    pub(super) fn at_worst(&self, also_won: u64) -> Tally {
        Tally { wins: self.tally.wins + self.discarded + also_won, trials: self.attempts() }
    }

    /// The tally with every cut or discarded trace counted in the target's favour.
    pub(super) fn at_best(&self) -> Tally {
        Tally { wins: self.tally.wins - self.cut_and_won, trials: self.attempts() }
    }
}

/// The traces of one frozen strategy, and the risk at which it may make a claim.
pub(super) struct Measurement {
    pub(super) controller: Arc<Controller>,
    pub(super) plan: MeasurementPlan,
    pub(super) risk: f64,
    /// The most steps of one trace.
    pub(super) length: u32,
    /// How many traces without a failure a plain gate needs.
    pub(super) clean_traces: u64,
    /// Its index among the run's announcements. A measurement that claims nothing is not announced.
    pub(super) number: Option<usize>,
    pub(super) sample: Sample,
}

impl Measurement {
    /// Whether it has reached a number of traces that was fixed beforehand.
    pub(super) fn is_complete(&self) -> bool {
        self.plan.design == Design::Fixed && self.sample.attempts() >= self.plan.traces
    }

    /// The interval for `tally`, which is the sample's own or one with its doubtful traces counted either
    /// way.
    pub(super) fn interval(&self, tally: Tally) -> [f64; 2] {
        match self.plan.design {
            _ if self.is_complete() => tally.interval(fixed_confidence(self.risk)),
            Design::Fixed => tally.anytime_interval(1.0 - self.risk * CUT_SHORT_SHARE),
            _ => tally.anytime_interval(1.0 - self.risk),
        }
    }

    /// Whether it proves that the strategy is on the wrong side of the threshold.
    pub(super) fn breaks_threshold(&self, property: &Property) -> bool {
        let tally = self.sample.at_best();
        property.is_broken_by(tally.rate()) && property.is_broken_by(self.interval(tally)[0])
    }

    /// Whether the whole interval for `tally` is on the right side of the threshold.
    pub(super) fn passes_with(&self, tally: Tally, property: &Property) -> bool {
        if property.is_plain_gate() {
            return tally.wins == 0 && tally.trials >= self.clean_traces;
        }
        property.threshold().is_some() && tally.trials > 0 && !property.is_broken_by(self.interval(tally)[1])
    }

    /// Whether it is a replay that has to let other properties have their turn.
    pub(super) fn has_ended_its_turn(&self) -> bool {
        self.plan.design == Design::Replay && self.sample.attempts() >= self.plan.traces
    }

    /// Whether its plan allows no further trace.
    pub(super) fn is_spent(&self) -> bool {
        self.sample.attempts() >= self.plan.traces
            || self.sample.steps + u64::from(self.length.max(1)) > self.plan.steps
    }

    /// Whether it has shown what it was for, before its plan is spent.
    pub(super) fn has_decided(&self, property: &Property, settings: &Settings) -> bool {
        let sample = &self.sample;
        let has_passed = |least_attempts: &dyn Fn() -> u64, left_strategy| {
            let at_worst = sample.at_worst(left_strategy);
            let cannot_pass_at_worst = || property.is_broken_by((at_worst.rate() / PASSABLE_SHARE).min(1.0));
            self.passes_with(sample.tally, property)
                && (self.passes_with(at_worst, property)
                    || (cannot_pass_at_worst()
                        && (sample.discarded == 0 || sample.attempts() >= least_attempts())))
        };
        match self.plan.design {
            Design::Pilot => false,
            Design::Fixed if !settings.stop_early => false,
            _ if self.breaks_threshold(property) => sample.attempts() >= self.plan.least,
            Design::Fixed => false,
            Design::Attempt { expected } => self.is_hopeless(expected, property, 1.0 - settings.confidence),
            Design::Refutation => has_passed(&|| 0, 0),
            // The least number of traces is the one that Hoeffding's bound needs for the precision.
            Design::Replay => has_passed(
                &|| ((2.0 / self.risk).ln() / (2.0 * settings.precision.powi(2))) as u64,
                sample.left_strategy,
            ),
        }
    }

    /// Whether an attempt to break the threshold, with a strategy of the `expected` rate, should be given up:
    /// it is below that rate, and on the safe side or too close to the threshold to prove anything.
    fn is_hopeless(&self, expected: f64, property: &Property, risk: f64) -> bool {
        let sample = &self.sample;
        let losses = Tally { wins: sample.tally.trials - sample.tally.wins, ..sample.tally };
        let is_below_expectation = losses.tail(1.0 - expected) < risk;
        let rate = sample.at_best().rate();
        if !property.is_broken_by(rate) {
            return is_below_expectation || sample.discarded > sample.tally.trials;
        }
        let is_costly = sample.steps as f64 > VALIDATION_SHARE * self.plan.steps as f64;
        let is_too_close = |threshold| {
            traces_for_sequential_test(rate, property.orient(threshold), self.risk) > self.plan.traces
        };
        is_below_expectation && is_costly && property.threshold().is_some_and(is_too_close)
    }

    /// How many traces the measurement wants to have under way. Those under way when an open-ended one ends are
    /// wasted, so they are kept few.
    pub(super) fn wanted(&self, devices: u64) -> u64 {
        let missing = self.plan.traces.saturating_sub(self.sample.attempts());
        match self.plan.design {
            Design::Pilot | Design::Fixed => missing,
            _ => missing.min(devices.max((self.sample.attempts() as f64 * BATCH_SHARE) as u64)),
        }
    }
}
