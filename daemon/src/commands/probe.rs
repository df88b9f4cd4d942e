//! `probbbc probe`: a first look at a target, before a run is spent on it.

use std::io;
use std::path::PathBuf;

use probbbc_proto::v1::{self, CancelRunRequest, DownloadFileRequest, StartRunRequest};

use super::submit::{self, MaxWait};
use super::watch;
use crate::client::{Client, Connection, views};
use crate::error::{Error, Exit, Result};
use crate::present::figures::counted;
use crate::run::{self, LogFile, Member};
use crate::signals::StopSignals;
use crate::spec::{Overrides, Spec};
use crate::store::LOG;
use crate::{probe, terminal};

const EXAMPLES: &str = "\
Examples:
  probbbc probe spec.toml
  probbbc probe spec.toml --rounds 20 --max-steps 1e5
  probbbc probe spec.toml --verbose --set target.raw_log_bytes=10000    every byte on a serial line
  probbbc probe --target board-1                                        one of the daemon's, in its turn

The exit code is 3 if a device is dead. Faults in single steps are shown, and leave it at 0.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = Overrides::without(&["method", "precision", "confidence"]))]
pub(super) struct Arguments {
    /// The spec, a TOML file. It need not have a property yet
    #[arg(required_unless_present = "target")]
    spec: Option<PathBuf>,
    /// Probe this target or group of the daemon, once it is free
    #[arg(long, value_name = "NAME")]
    target: Option<String>,
    #[command(flatten)]
    max_wait: MaxWait,
    /// How many traces begin with each input
    #[arg(long, value_name = "NUMBER", default_value_t = probe::DEFAULT_ROUNDS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(probe::MAX_ROUNDS)))]
    rounds: u32,
    /// Show what a run would write to its log
    #[arg(long, short)]
    verbose: bool,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    connection: Connection,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        match (&self.target, &self.spec) {
            (None, Some(_)) if self.connection.wants_json() || self.max_wait.message().is_some() => {
                Err(Error::bad_input("--json and --max-wait are for the daemon's targets; add --target NAME"))
            }
            (None, Some(path)) => self.probe_here(path),
            (target, _) => self.probe_on_daemon(target.as_deref()),
        }
    }

    fn probe_here(&self, path: &std::path::Path) -> Result<Exit> {
        let (spec, refusal) =
            probe::load_without_need_of_property(self.overrides.list()?, |it| Spec::load(path, it))?;
        refusal.iter().for_each(|refusal| terminal::note(&probe::unsound_property(refusal)));
        let inputs = counted(spec.target.factory.inputs().len() as u64, "input");
        terminal::note(&format!("Trying reset and {inputs}, in {}.", counted(self.rounds.into(), "round")));
        let log = if self.verbose { LogFile::new(|| Box::new(io::stderr())) } else { LogFile::none() };
        let report = run::runtime()?.block_on(async {
            let mut signals = StopSignals::listen()?;
            let devices = run::devices(&[Member::own(&spec)], spec.settings.seed, &log);
            Ok::<_, Error>(probe::probe(&spec, devices, self.rounds, async || signals.next().await).await)
        })?;
        terminal::show(&report.text)?;
        report.exit()
    }

    /// The probe is one of the daemon's runs. Nobody else waits for it, so Ctrl-C cancels it.
    fn probe_on_daemon(&self, target: Option<&str>) -> Result<Exit> {
        let request = StartRunRequest {
            probe: Some(v1::Probe { rounds: self.rounds }),
            max_wait: self.max_wait.message(),
            ..submit::request(self.spec.as_deref(), target, &self.overrides)?.0
        };
        self.connection.call(async |client| {
            let mut signals = StopSignals::listen()?;
            let id = submit::start(client, request).await?.id;
            let ended = tokio::select! {
                run = watch::follow(client, &id) => Some(run?),
                () = signals.next() => None,
            };
            let run = match ended {
                Some(run) => run,
                None => {
                    client.cancel_run(CancelRunRequest { id }).await?.into_inner().run.unwrap_or_default()
                }
            };
            if self.verbose {
                show_log(client, &run.id).await;
            }
            let findings = run.result.as_ref().map(|result| result.summary.as_str());
            self.connection.show(&views::run_json(&run), findings.unwrap_or_default())?;
            Ok(if run.exit_code.is_some() { watch::exit_of(&run)? } else { Exit::Interrupted })
        })
    }
}

/// A target that said nothing has left no log.
async fn show_log(client: &mut Client, id: &str) {
    let request = DownloadFileRequest { id: id.into(), name: LOG.into() };
    let Ok(mut chunks) = client.download_file(request).await.map(|it| it.into_inner()) else { return };
    let mut log = Vec::new();
    while let Ok(Some(message)) = chunks.message().await {
        log.extend(message.chunk);
    }
    terminal::note(&String::from_utf8_lossy(&log));
}
