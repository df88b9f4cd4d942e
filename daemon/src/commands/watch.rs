//! `probbbc watch`: follows one of the daemon's runs to its end.

use std::time::{Duration, Instant};

use clap::Args;
use probbbc_proto::v1::{Run, RunKind, RunState, WatchRunRequest};
use tonic::Status;

use super::control::OneRun;
use crate::client::{Client, is_lost, views};
use crate::error::{Error, Exit, Result};
use crate::present::junit::{Junit, JunitRecorder};
use crate::progress_display::{ProgressDisplay, cancel_command};
use crate::signals::StopSignals;
use crate::terminal;

/// How long to try to attach again: long enough for the daemon's machine to reboot.
const RETRY_LIMIT: Duration = Duration::from_secs(10 * 60);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    junit: Junit,
    #[command(flatten)]
    run: OneRun,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        self.junit.record_outcome_of(|recorder| watch(self.run, recorder))
    }
}

fn watch(OneRun { id, connection }: OneRun, recorder: &mut JunitRecorder) -> Result<Exit> {
    connection.call(async |client| {
        let mut signals = StopSignals::listen()?;
        let run = tokio::select! {
            run = follow(client, &id) => Some(run?),
            () = signals.next() => None,
        };
        let Some(run) = run else {
            terminal::note(&format!("The run goes on. To end it: probbbc cancel {id}"));
            return Ok(Exit::Interrupted);
        };
        if let (Some(result), Ok(outcome)) = (&run.result, serde_json::from_value(views::result_json(&run))) {
            recorder.record(
                &outcome,
                &run.target,
                crate::run::Status::from(&run).totals.seconds,
                result.summary.clone(),
            );
        }
        let text = match &run.result {
            Some(result) => format!("{}\nTo get its files: probbbc fetch {id} --out DIR", result.summary),
            None => views::headline(&run),
        };
        connection.show(&views::result_json(&run), &text)?;
        Ok(exit_of(&run)?)
    })
}

/// How a command ends that stands for this `run`, which has ended.
pub(super) fn exit_of(run: &Run) -> Result<Exit> {
    let exit = run.exit_code.and_then(Exit::from_code).unwrap_or(Exit::Failure);
    if run.error.is_empty() { Ok(exit) } else { Err(Error::new(exit, &run.error)) }
}

/// The run once it has ended. A connection that was there and is lost is tried again.
pub(super) async fn follow(client: &mut Client, id: &str) -> Result<Run, Status> {
    let mut watcher = Watcher {
        display: ProgressDisplay::new(cancel_command(id)),
        is_attached: false,
        lost_since: None,
        wait: None,
    };
    loop {
        let status = match watcher.attach(client, id).await {
            Ok(run) => return Ok(run),
            Err(status) => status,
        };
        if std::mem::take(&mut watcher.is_attached) {
            watcher.lost_since = Some(Instant::now());
            watcher.display.note("The connection to the daemon is lost; trying to attach again.");
        }
        let is_temporary = is_lost(&status) || status.code() == tonic::Code::ResourceExhausted;
        if !is_temporary || watcher.lost_since.is_none_or(|then| then.elapsed() > RETRY_LIMIT) {
            return Err(status);
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

struct Watcher {
    display: ProgressDisplay,
    is_attached: bool,
    lost_since: Option<Instant>,
    /// The reason for waiting that was shown last.
    wait: Option<String>,
}

impl Watcher {
    async fn attach(&mut self, client: &mut Client, id: &str) -> Result<Run, Status> {
        let mut stream = client.watch_run(WatchRunRequest { id: id.into() }).await?.into_inner();
        self.is_attached = true;
        if self.lost_since.is_some() {
            self.display.note("Attached again.");
        }
        // However a stream breaks off, attaching again shows whether the run is still there.
        while let Ok(Some(message)) = stream.message().await {
            let run = message.run.unwrap_or_default();
            let instead = match run.state() {
                _ if run.exit_code.is_some() => return Ok(run),
                RunState::Queued => Some("queued"),
                RunState::Paused if run.is_pausing => Some("pausing"),
                RunState::Paused => Some("paused"),
                _ => None,
            };
            let wait = run.wait.as_ref().map(|wait| wait.text.clone());
            if let Some(text) = wait.as_ref().filter(|_| wait != self.wait) {
                self.display.note(&format!("The run waits: {text}"));
            }
            self.wait = wait;
            // A probe has no progress to show.
            if run.kind() != RunKind::Probe {
                self.display.update(&(&run).into(), instead);
            }
        }
        Err(Status::unavailable("the stream broke off"))
    }
}
