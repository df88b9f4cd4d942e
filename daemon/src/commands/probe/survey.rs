//! Plays short traces on a device, and keeps what it answered and how fast.

use std::time::{Duration, Instant};

use probbbc_adapters::{Device, Fault};
use probbbc_engine::Output;
use rand::seq::IndexedRandom;

/// How many random inputs follow the first, to show later replies and give reset something to undo.
const TAIL_LENGTH: usize = 6;

/// One kind of answer to a reset or an input.
pub(super) struct Answer {
    pub(super) outcome: Result<Output, Fault>,
    /// What came in at its first appearance.
    pub(super) raw: Option<String>,
    pub(super) times: Vec<Duration>,
}

#[derive(Default)]
pub(super) struct Answers(pub(super) Vec<Answer>);

impl Answers {
    fn add(&mut self, outcome: &Result<Output, Fault>, device: &Device, time: Duration) {
        let is_alike = |answer: &&mut Answer| match (&answer.outcome, outcome) {
            (Ok(old), Ok(new)) => old == new,
            (Err(old), Err(new)) => old.message == new.message,
            _ => false,
        };
        match self.0.iter_mut().find(is_alike) {
            Some(answer) => answer.times.push(time),
            None => {
                self.0.push(Answer { outcome: outcome.clone(), raw: device.raw_reply(), times: vec![time] })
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

/// The outputs of a reset and of the input after it.
pub(super) type Opening = (Output, Output);

/// A trace that began well.
pub(super) struct Trial {
    /// The inputs of the trace before it.
    pub(super) before: Vec<usize>,
    pub(super) input: usize,
    pub(super) opening: Opening,
}

pub(super) struct Survey {
    pub(super) resets: Answers,
    /// By input.
    pub(super) steps: Vec<Answers>,
    pub(super) trials: Vec<Trial>,
}

impl Survey {
    pub(super) fn new(inputs: usize) -> Self {
        let steps = (0..inputs).map(|_| Answers::default()).collect();
        Self { resets: Answers::default(), steps, trials: Vec::new() }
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
        let mut before = Vec::new();
        for round in 0..rounds {
            for input in 0..self.steps.len() {
                // The first round has no tails, so that it sees the target as fresh as can be.
                let length = if round == 0 { 0 } else { TAIL_LENGTH };
                let sound: Vec<_> =
                    (0..self.steps.len()).filter(|&it| self.steps[it].faults() == 0).collect();
                let tail = (0..length).filter_map(|_| sound.choose(random).copied());
                let trace: Vec<_> = std::iter::once(input).chain(tail).collect();
                let opening = self.play(device, &trace).await?;
                let before = std::mem::replace(&mut before, trace);
                self.trials.extend(opening.map(|opening| Trial { before, input, opening }));
            }
        }
        Ok(())
    }

    /// Plays `inputs` from reset, up to any fault or final output.
    pub(super) async fn play(
        &mut self,
        device: &mut Device,
        inputs: &[usize],
    ) -> Result<Option<Opening>, Fault> {
        let start = Instant::now();
        let initial = device.reset().await?;
        self.resets.add(&Ok(initial.clone()), device, start.elapsed());
        let mut first = None;
        for &input in inputs.iter().filter(|_| !initial.is_final()) {
            let start = Instant::now();
            let outcome = device.step(input).await;
            self.steps[input].add(&outcome, device, start.elapsed());
            let Ok(output) = outcome else { break };
            let is_final = output.is_final();
            first.get_or_insert(output);
            if is_final {
                break;
            }
        }
        Ok(first.map(|first| (initial, first)))
    }

    pub(super) fn step_answers(&self) -> impl Iterator<Item = &Answer> {
        self.steps.iter().flat_map(|answers| &answers.0)
    }
}
