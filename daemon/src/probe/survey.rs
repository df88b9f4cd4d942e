//! Plays short traces on a device, and keeps what it answered and how fast.

use std::time::{Duration, Instant};

use probbbc_adapters::{Fault, FaultKind, TargetFactory, Unattributed};
use probbbc_engine::{Output, TraceEnd, ValueSets, Values};
use rand::seq::IndexedRandom;

use crate::run::Device;

/// How many random inputs follow the first, to show later replies and give reset something to undo.
const TAIL_LENGTH: usize = 6;
/// The most inputs in the trace that is repeated whole, to find what survives a reset and shows only later.
const MAX_TOUR_LENGTH: usize = 16;
/// How long to listen after the traces of the first round, for text that comes late.
const WAIT_AFTER_STEP: Duration = Duration::from_millis(250);
/// The same after a reset alone, as a `reboot` may give the prompt back before it acts.
const WAIT_AFTER_RESET: Duration = Duration::from_secs(1);
/// The most values that an input is sent with.
const MAX_VALUES: usize = 8;
/// The most different outputs outside every step that are kept.
const MAX_UNATTRIBUTED: usize = 100;

/// One kind of answer to a reset or an input.
pub(super) struct Answer {
    pub(super) outcome: Result<Output, Fault>,
    /// What came in at its first appearance.
    pub(super) raw: Option<String>,
    /// What the input was then sent with.
    pub(super) values: Values,
    pub(super) times: Vec<Duration>,
}

#[derive(Default)]
pub(super) struct Answers(pub(super) Vec<Answer>);

impl Answers {
    fn add(&mut self, outcome: &Result<Output, Fault>, values: &Values, device: &Device, time: Duration) {
        let is_alike = |answer: &&mut Answer| match (&answer.outcome, outcome) {
            (Ok(old), Ok(new)) => old == new,
            (Err(old), Err(new)) => old.message == new.message,
            _ => false,
        };
        match self.0.iter_mut().find(is_alike) {
            Some(answer) => answer.times.push(time),
            None => {
                let (outcome, values) = (outcome.clone(), values.clone());
                self.0.push(Answer { outcome, raw: device.raw_reply(), values, times: vec![time] })
            }
        }
    }

    /// An input that is answered at other times does draw a reply, whatever the message of its timeout suggests.
    pub(super) fn name_hangs(&mut self) {
        let (tries, is_answered) = (self.count(), self.faults() < self.count());
        for Answer { outcome, times, .. } in self.0.iter_mut().filter(|_| is_answered) {
            let Err(fault) = outcome else { continue };
            let Some((cause, hint)) = fault.message.split_once("; ") else { continue };
            let has_other_cause = hint.contains(", or ") && !hint.contains("reply = false");
            if fault.kind == FaultKind::Timeout && !has_other_cause {
                fault.message =
                    format!("{cause}, in {} of {tries} tries. {}", times.len(), TraceEnd::Timeout.remedy());
            }
        }
    }

    pub(super) fn count(&self) -> usize {
        self.0.iter().map(|answer| answer.times.len()).sum()
    }

    pub(super) fn faults(&self) -> usize {
        self.0.iter().filter(|answer| answer.outcome.is_err()).map(|answer| answer.times.len()).sum()
    }
}

/// The outputs of a reset and of the last of some inputs after it.
pub(super) type Response = (Output, Output);

/// Some inputs from reset that were all answered.
pub(super) struct Trial {
    /// The inputs of the trace before it.
    pub(super) before: Vec<usize>,
    pub(super) inputs: Vec<usize>,
    pub(super) response: Response,
}

pub(super) struct Survey {
    pub(super) resets: Answers,
    /// By input.
    pub(super) steps: Vec<Answers>,
    pub(super) trials: Vec<Trial>,
    /// By input, the values to try. Trials have the first, so that they can be compared.
    values: Vec<Vec<Values>>,
    /// What fell outside every step, and how often.
    pub(super) unattributed: Vec<(Unattributed, u64)>,
}

impl Survey {
    pub(super) fn new(target: &TargetFactory) -> Self {
        let steps = target.inputs().iter().map(|_| Answers::default()).collect();
        let examples = |input| target.values().get(input).unwrap_or(&ValueSets::default()).examples();
        let values = target.inputs().iter().map(examples).collect();
        Self { resets: Answers::default(), steps, trials: Vec::new(), values, unattributed: Vec::new() }
    }

    /// Begins `rounds` traces with each input. An error means that the device is dead.
    pub(super) async fn try_inputs(
        &mut self,
        device: &mut Device,
        rounds: u32,
        random: &mut impl rand::Rng,
    ) -> Result<(), Fault> {
        // The first reset also starts or connects the target, so its time says nothing.
        device.reset().await?;
        self.listen(device, WAIT_AFTER_RESET).await;
        let every_input = 0..self.steps.len().min(MAX_TOUR_LENGTH / 2);
        let mut tour: Vec<_> = every_input.clone().chain(every_input.rev()).collect();
        let mut before = Vec::new();
        for round in 0..rounds {
            if rounds > 1 && !tour.is_empty() {
                let outputs = self.play(device, &tour, Duration::ZERO).await?;
                self.add_trials(&before, &tour, &outputs);
                before.clone_from(&tour);
                // An input that ends the trace is dropped from the tour, so that those after it get their turn.
                let answered = outputs.iter().skip(1).take_while(|output| !output.is_final()).count();
                if let Some(&last) = tour.get(answered) {
                    tour.retain(|&input| input != last);
                }
            }
            for input in 0..self.steps.len() {
                // The first round has no tails, so that it sees the target as fresh as can be.
                let (length, wait) =
                    if round == 0 { (0, WAIT_AFTER_STEP) } else { (TAIL_LENGTH, Duration::ZERO) };
                let sound: Vec<_> =
                    (0..self.steps.len()).filter(|&it| self.steps[it].faults() == 0).collect();
                let tail = (0..length).filter_map(|_| sound.choose(random).copied());
                let trace: Vec<_> = std::iter::once(input).chain(tail).collect();
                let outputs = self.play(device, &trace, wait).await?;
                self.add_trials(&before, &[input], &outputs);
                before = trace;
            }
        }
        for input in 0..self.steps.len() {
            for example in 1..self.values[input].len().min(MAX_VALUES) {
                self.play_with_values(device, &[input], example, Duration::ZERO).await?;
            }
        }
        Ok(())
    }

    /// Adds a trial for each beginning of `inputs` that was answered.
    fn add_trials(&mut self, before: &[usize], inputs: &[usize], outputs: &[Output]) {
        for (length, last) in outputs.iter().enumerate().skip(1).take(inputs.len()) {
            let response = (outputs[0].clone(), last.clone());
            self.trials.push(Trial { before: before.to_vec(), inputs: inputs[..length].to_vec(), response });
        }
    }

    /// Plays `inputs` from reset. `None` if the last of them got no answer.
    pub(super) async fn response(
        &mut self,
        device: &mut Device,
        inputs: &[usize],
    ) -> Result<Option<Response>, Fault> {
        let outputs = self.play(device, inputs, Duration::ZERO).await?;
        Ok(outputs.get(inputs.len()).map(|last| (outputs[0].clone(), last.clone())))
    }

    /// Plays `inputs` from reset, up to any fault or final output, and then listens for `wait` or longer.
    /// The outputs begin with that of reset.
    async fn play(
        &mut self,
        device: &mut Device,
        inputs: &[usize],
        wait: Duration,
    ) -> Result<Vec<Output>, Fault> {
        self.play_with_values(device, inputs, 0, wait).await
    }

    /// The same, and each input gets its values with the index `example`.
    async fn play_with_values(
        &mut self,
        device: &mut Device,
        inputs: &[usize],
        example: usize,
        wait: Duration,
    ) -> Result<Vec<Output>, Fault> {
        let start = Instant::now();
        let mut outputs = vec![device.reset().await?];
        self.resets.add(&Ok(outputs[0].clone()), &Values::default(), device, start.elapsed());
        for &input in inputs {
            if outputs.last().is_some_and(Output::is_final) {
                break;
            }
            let (values, start) = (&self.values[input][example], Instant::now());
            let outcome = device.step(input, Some(values)).await;
            self.steps[input].add(&outcome, values, device, start.elapsed());
            let Ok(output) = outcome else { break };
            outputs.push(output);
        }
        self.listen(device, wait).await;
        Ok(outputs)
    }

    async fn listen(&mut self, device: &mut Device, wait: Duration) {
        device.linger(wait).await;
        for entry in device.take_unattributed() {
            match self.unattributed.iter().position(|(known, _)| *known == entry) {
                Some(index) => self.unattributed[index].1 += 1,
                None if self.unattributed.len() < MAX_UNATTRIBUTED => self.unattributed.push((entry, 1)),
                None => {}
            }
        }
    }

    pub(super) fn step_answers(&self) -> impl Iterator<Item = &Answer> {
        self.steps.iter().flat_map(|answers| &answers.0)
    }
}
