//! All that a probe finds out about one device.

use probbbc_adapters::{Fault, TargetFactory};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::reset_check::{self, Verdict};
use super::survey::{Answers, Survey};
use crate::run::Device;

pub(super) struct Examination {
    pub(super) survey: Survey,
    /// An error means that the device is dead.
    pub(super) verdict: Result<Verdict, Fault>,
    pub(super) failed_resets: u64,
    pub(super) advice: Vec<String>,
}

impl Examination {
    pub(super) fn new(target: &TargetFactory) -> Self {
        Self {
            survey: Survey::new(target),
            verdict: Ok(Verdict::Unknown),
            failed_resets: 0,
            advice: Vec::new(),
        }
    }

    /// Tries the inputs, and then judges reset. What was found so far stays if the future is dropped.
    pub(super) async fn examine(&mut self, device: &mut Device, rounds: u32, seed: u64) {
        self.verdict = match self.survey.try_inputs(device, rounds, &mut StdRng::seed_from_u64(seed)).await {
            Ok(()) => reset_check::check(&mut self.survey, device).await,
            Err(fault) => Err(fault),
        };
    }

    /// Takes in what the device itself has counted.
    pub(super) fn finish(&mut self, device: &Device, was_interrupted: bool) {
        // The survey leaves out the first reset, and one that an interruption has cut off.
        let sound_resets = self.survey.resets.count() as u64 + 1 + u64::from(was_interrupted);
        self.failed_resets = device.resets().saturating_sub(sound_resets);
        self.advice = device.advice();
        self.survey.steps.iter_mut().for_each(Answers::name_hangs);
    }
}
