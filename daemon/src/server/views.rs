//! The daemon's runs and targets as messages.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use probbbc_engine::Verdict;
use probbbc_proto::v1;

use super::job::Job;
use super::record::{End, State};
use crate::spec::Target;

/// A target is degraded when more than one trace in so many meets a fault.
const TRACES_PER_TOLERATED_FAULT: u64 = 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Detail {
    /// Without the long texts.
    Brief,
    Full,
}

pub(super) fn run(job: &Job, detail: Detail) -> v1::Run {
    let record = job.record.borrow();
    let time = |microseconds| (SystemTime::UNIX_EPOCH + Duration::from_micros(microseconds)).into();
    let state = match record.state {
        State::Queued => v1::RunState::Queued,
        State::Running => v1::RunState::Running,
        State::Paused => v1::RunState::Paused,
        State::Finished => v1::RunState::Finished,
        State::Cancelled => v1::RunState::Cancelled,
        State::Failed => v1::RunState::Failed,
    };
    let end = record.end.as_ref();
    v1::Run {
        id: job.id.clone(),
        state: state.into(),
        target: record.target.clone().unwrap_or_default(),
        property: record.property.clone(),
        create_time: Some(time(record.created)),
        end_time: end.map(|end| time(end.time)),
        progress: Some((&*job.status.borrow()).into()),
        result: end.and_then(|end| result(end, detail)),
        exit_code: end.map(|end| end.exit_code),
        error: end.and_then(|end| end.error.clone()).unwrap_or_default(),
        kind: v1::RunKind::Search.into(),
        ..Default::default()
    }
}

fn result(end: &End, detail: Detail) -> Option<v1::RunResult> {
    let result = end.result.as_ref()?;
    let verdict = match result.verdict {
        None => v1::Verdict::Unspecified,
        Some(Verdict::Pass) => v1::Verdict::Pass,
        Some(Verdict::Fail) => v1::Verdict::Fail,
        Some(_) => v1::Verdict::Inconclusive,
    };
    let mut view = v1::RunResult {
        estimate: result.estimate,
        interval: result.interval.map(|[low, high]| v1::Interval { low, high }),
        confidence: result.confidence,
        validation_traces: result.validation_traces,
        verdict: verdict.into(),
        ..Default::default()
    };
    if detail == Detail::Full {
        view.warnings.clone_from(&result.warnings);
        view.summary.clone_from(&end.summary);
        view.json = serde_json::to_string(result).unwrap_or_default();
    }
    Some(view)
}

/// `jobs` are all of the daemon's.
pub(super) fn target(name: &str, target: &Target, jobs: &[Arc<Job>]) -> v1::Target {
    let own = || jobs.iter().filter(|job| job.record.borrow().target.as_deref() == Some(name));
    let has_tried = |job: &&Arc<Job>| {
        let status = job.status.borrow();
        status.totals.resets > 0 || status.live_devices < status.devices
    };
    let last_use = |job: &&Arc<Job>| {
        let record = job.record.borrow();
        (record.has_lease, record.end.as_ref().map(|end| end.time))
    };
    let (health, trouble) =
        own().filter(has_tried).max_by_key(last_use).map(|job| health(job)).unwrap_or_default();
    v1::Target {
        name: name.into(),
        kind: target.kind.into(),
        inputs: target.factory.inputs().to_vec(),
        holder: own().find(|job| job.record.borrow().has_lease).map(|job| job.id.clone()).unwrap_or_default(),
        queued_runs: own().filter(|job| job.state() == State::Queued).count() as u32,
        health: health.into(),
        trouble: trouble.unwrap_or_default(),
        ..Default::default()
    }
}

fn health(job: &Job) -> (v1::Health, Option<String>) {
    let error = job.record.borrow().end.as_ref().and_then(|end| end.error.clone());
    let status = job.status.borrow();
    match status.devices - status.live_devices {
        0 if status.faults * TRACES_PER_TOLERATED_FAULT > status.totals.resets => {
            (v1::Health::Degraded, status.last_fault.clone())
        }
        0 => (v1::Health::Good, status.last_fault.clone()),
        _ if status.live_devices == 0 => (v1::Health::Down, error),
        dropped => (v1::Health::Degraded, Some(format!("{dropped} of {} devices dropped", status.devices))),
    }
}
