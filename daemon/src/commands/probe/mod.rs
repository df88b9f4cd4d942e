//! `probbbc probe`: a first look at a target, before a run is spent on it.

mod findings;
mod forecast;
mod remedies;
mod reset_check;
mod survey;
mod table;

use std::io;
use std::path::PathBuf;

use futures_util::future::join_all;
use probbbc_adapters::{Device, Fault, Log};
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::reset_check::Verdict;
use self::survey::Survey;
use crate::error::{Error, Exit, Result};
use crate::present::figures::counted;
use crate::signals::StopSignals;
use crate::spec::{Override, Overrides, Spec};
use crate::{run, terminal};

const MAX_LOG_BYTES: u64 = 16 << 20;
/// For the forecast, while there is no property to say it.
const USUAL_TRACE_LENGTH: u32 = 10;

const EXAMPLES: &str = "\
Examples:
  probbbc probe spec.toml
  probbbc probe spec.toml --rounds 20 --max-steps 1e5
  probbbc probe spec.toml --verbose --set target.raw_log_bytes=10000    every byte on a serial line

The exit code is 3 if a device is dead. Faults in single steps are shown, and leave it at 0.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = Overrides::without(&["method", "precision", "confidence"]))]
pub(super) struct Arguments {
    /// The spec, a TOML file. It need not have a property yet
    spec: PathBuf,
    /// How many traces begin with each input
    #[arg(long, value_name = "NUMBER", default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// Show what a run would write to its log
    #[arg(long, short)]
    verbose: bool,
    #[command(flatten)]
    overrides: Overrides,
}

/// All that was found out about one device.
struct Examination {
    survey: Survey,
    /// An error means that the device is dead.
    verdict: Result<Verdict, Fault>,
    failed_resets: u64,
    advice: Vec<String>,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        let (spec, trace_length) = self.load()?;
        let inputs = spec.target.factory.inputs();
        let log = if self.verbose { Log::new(io::stderr(), MAX_LOG_BYTES) } else { Log::default() };
        let (input_count, rounds) =
            (counted(inputs.len() as u64, "input"), counted(self.rounds.into(), "round"));
        terminal::note(&format!("Trying reset and {input_count}, in {rounds}."));
        let (examinations, was_interrupted) = run::runtime()?.block_on(self.examine_all(&spec, &log))?;

        terminal::show(&findings::render(&examinations, inputs))?;
        if was_interrupted {
            return Ok(Exit::Interrupted);
        }
        let live: Vec<_> = examinations.iter().filter(|it| it.verdict.is_ok()).map(|it| &it.survey).collect();
        terminal::show(&forecast::render(&live, &spec.settings, inputs.len(), trace_length))?;
        let dead =
            examinations.iter().enumerate().find_map(|(index, it)| Some((index, it.verdict.as_ref().err()?)));
        match (dead, examinations.len()) {
            (None, _) => Ok(Exit::Success),
            (Some((_, fault)), 1) => Err(Error::failure(format!("the target failed: {fault}"))),
            (Some((index, fault)), count) => {
                Err(Error::failure(format!("device {} of {count} failed: {fault}", index + 1)))
            }
        }
    }

    /// People write the property after they have seen the propositions, so it may be missing or wrong.
    /// Also returns how long a run's traces will be.
    fn load(&self) -> Result<(Spec, u32)> {
        let mut overrides = self.overrides.list()?;
        match Spec::load(&self.spec, &overrides) {
            Ok(spec) => {
                let length = spec.longest_trace();
                Ok((spec, length.max(1)))
            }
            Err(refusal) => {
                overrides.push(Override::new("probe", "property", "F (true)"));
                let spec = Spec::load(&self.spec, &overrides)?;
                terminal::note(&format!("warning: a run needs a sound property: {refusal}"));
                Ok((spec, USUAL_TRACE_LENGTH))
            }
        }
    }

    /// Also returns whether a signal cut it short.
    async fn examine_all(&self, spec: &Spec, log: &Log) -> Result<(Vec<Examination>, bool)> {
        let (factory, seed) = (&spec.target.factory, spec.settings.seed);
        let mut signals = StopSignals::listen()?;
        let mut devices = factory.devices(seed, log);
        let mut examinations: Vec<_> =
            devices.iter().map(|_| Examination::new(factory.inputs().len())).collect();
        let work = examinations.iter_mut().zip(&mut devices).map(async |(examination, device)| {
            examination.verdict = examine(&mut examination.survey, device, self.rounds, seed).await;
        });
        let was_interrupted = tokio::select! {
            _ = join_all(work) => false,
            () = signals.next() => true,
        };
        for (examination, device) in examinations.iter_mut().zip(&devices) {
            let sound_resets = examination.survey.resets.count() as u64 + 1;
            examination.failed_resets =
                device.resets().saturating_sub(sound_resets + u64::from(was_interrupted));
            examination.advice = device.advice();
        }
        tokio::select! {
            _ = join_all(devices.iter_mut().map(Device::close)) => Ok((examinations, was_interrupted)),
            () = signals.next(), if !was_interrupted => Ok((examinations, true)),
        }
    }
}

impl Examination {
    fn new(inputs: usize) -> Self {
        Self {
            survey: Survey::new(inputs),
            verdict: Ok(Verdict::Unknown),
            failed_resets: 0,
            advice: Vec::new(),
        }
    }
}

async fn examine(survey: &mut Survey, device: &mut Device, rounds: u32, seed: u64) -> Result<Verdict, Fault> {
    survey.try_inputs(device, rounds, &mut StdRng::seed_from_u64(seed)).await?;
    reset_check::check(survey, device).await
}
