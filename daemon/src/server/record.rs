//! What the daemon remembers of a run beside its journal: `ticket.json` in the run's folder.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Exit, Result};
use crate::present::summary;
use crate::run::{Phase, Status};
use crate::spec::Spec;
use crate::store::{Archive, Outcome, Point, Totals, write_atomically};

pub(super) const RECORD_FILE: &str = "ticket.json";
const FORMAT: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum State {
    Queued,
    Running,
    Paused,
    Finished,
    Cancelled,
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct RunRecord {
    format: u32,
    /// In microseconds since 1970. No two runs share it, so it is also the order of the queue.
    pub(super) created: u64,
    /// None if the target came inline.
    pub(super) target: Option<String>,
    pub(super) property: String,
    pub(super) max_steps: u64,
    pub(super) request: Option<RequestFingerprint>,
    pub(super) state: State,
    /// Whether the run has got its target. It then gets it back first after a restart.
    pub(super) has_lease: bool,
    pub(super) is_cancelling: bool,
    pub(super) end: Option<End>,
}

/// Tells a retry from another request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct RequestFingerprint {
    pub(super) id: String,
    pub(super) checksum: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct End {
    /// In microseconds since 1970.
    pub(super) time: u64,
    pub(super) exit_code: i32,
    pub(super) error: Option<String>,
    pub(super) result: Option<Outcome>,
    pub(super) summary: String,
    totals: Totals,
    devices: usize,
    live_devices: usize,
}

pub(super) fn microseconds_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as u64)
}

impl RunRecord {
    pub(super) fn new(
        created: u64,
        target: Option<String>,
        spec: &Spec,
        request: Option<RequestFingerprint>,
    ) -> Self {
        Self {
            format: FORMAT,
            created,
            target,
            property: spec.properties.title(),
            max_steps: spec.settings.max_steps,
            request,
            state: State::Queued,
            has_lease: false,
            is_cancelling: false,
            end: None,
        }
    }

    pub(super) fn read(folder: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let path = folder.join(RECORD_FILE);
        let text = fs::read_to_string(&path).map_err(|cause| Error::disk("read", &path, cause))?;
        let damaged = |cause| Error::failure(format!("{} is damaged: {cause}", path.display()));
        match serde_json::from_str(&text).map_err(damaged)? {
            Version { format: FORMAT } => serde_json::from_str(&text).map_err(damaged),
            Version { format } => Err(Error::failure(format!(
                "{} has format {format}, and this release reads format {FORMAT}; upgrade probbbc",
                path.display()
            ))),
        }
    }

    pub(super) fn write(&self, folder: &Path) -> Result<()> {
        write_atomically(&folder.join(RECORD_FILE), |file| file.write_all(&serde_json::to_vec_pretty(self)?))
    }

    /// Ends the run, with its archive if it has summed up, and without if it was cancelled in the queue.
    pub(super) fn close(&mut self, outcome: Result<Option<&Archive>, &Error>, status: &Status) {
        let archive = outcome.ok().flatten();
        let result = archive.and_then(|archive| archive.ending.as_ref()).map(|ending| ending.result.clone());
        let (exit, error) = match (outcome, &result) {
            (Err(error), _) => (error.exit, Some(error.to_string())),
            (_, Some(result)) => (result.exit(), result.failure.clone()),
            (_, None) => (Exit::Interrupted, None),
        };
        self.state = match exit {
            Exit::Interrupted => State::Cancelled,
            Exit::Failure | Exit::BadInput => State::Failed,
            Exit::Success | Exit::ThresholdFailed | Exit::Undecided => State::Finished,
        };
        (self.has_lease, self.is_cancelling) = (false, false);
        self.end = Some(End {
            time: microseconds_now(),
            exit_code: exit as i32,
            error,
            result,
            summary: archive.map(summary::render).unwrap_or_default(),
            totals: archive.map_or(status.totals, |archive| archive.totals),
            devices: status.devices,
            live_devices: status.live_devices,
        });
    }

    /// The status of a run that has ended, or has not begun.
    pub(super) fn status(&self) -> Status {
        let mut status = Status { max_steps: self.max_steps, ..Status::default() };
        let Some(end) = &self.end else { return status };
        (status.totals, status.devices, status.live_devices) = (end.totals, end.devices, end.live_devices);
        if let Some(result) = &end.result {
            let model_states = result.learned_states();
            let Outcome { model_value, estimate, interval, steps, resets, coverage, .. } = *result;
            status.point = Point {
                steps,
                resets,
                property: 0,
                is_validating: true,
                model_states,
                model_value,
                estimate,
                interval,
                coverage,
            };
            (status.phase, status.faults) = (Phase::Concluding, result.discarded_traces);
            status.last_fault.clone_from(&result.last_fault);
        }
        status
    }
}
