//! Runs and targets as the page shows them. Figures are put into words here, as for the terminal.

use probbbc_proto::v1::{self, RunKind, RunState};
use serde_json::{Value, json};

use super::filter::{Filter, outcome};
use super::snapshot::Snapshot;
use crate::client::views::{health, kind, place, state};
use crate::present::coverage;
use crate::present::figures::{self, count, counted, probability};
use crate::progress_display::{self, phase_name};
use crate::rpc::Remedy;
use crate::run::Status;
use crate::store::{Outcome, STRATEGY};

/// The list of runs shows this much of a property.
const LONGEST_LISTED_PROPERTY: usize = 200;

pub(super) fn overview(snapshot: &Snapshot, filter: &Filter, most_ended: usize) -> Value {
    let (mut open, mut ended): (Vec<_>, Vec<_>) =
        snapshot.runs.iter().filter(|run| filter.admits(run)).partition(|run| run.exit_code.is_none());
    open.sort_by_key(|run| run.state() == RunState::Queued);
    ended.sort_by_key(|run| std::cmp::Reverse(run.end_time.map(|time| (time.seconds, time.nanos))));
    let listed = open.iter().chain(ended.iter().take(most_ended));
    json!({
        "targets": snapshot.lab.targets.iter().map(target).collect::<Vec<_>>(),
        "diskTrouble": snapshot.lab.disk_trouble,
        "runs": listed.map(|run| run_row(run)).collect::<Vec<_>>(),
        "olderRuns": ended.len().saturating_sub(most_ended),
        "chosen": snapshot.runs.iter().find(|run| run.id == filter.chosen).map(run_row),
    })
}

fn target(target: &v1::Target) -> Value {
    json!({
        "name": target.name,
        "kind": target.kind,
        "groups": target.groups,
        "health": health(target),
        "trouble": Remedy::for_page(&target.trouble),
        "holder": target.holder,
        "queue": target.queue,
        "hold": target.hold.as_ref().map(|hold| &hold.why),
    })
}

fn run_row(run: &v1::Run) -> Value {
    let status = Status::from(run);
    json!({
        "id": run.id,
        "kind": kind(run),
        "state": state(run),
        "phase": phase_name(status.phase),
        "outcome": outcome(run),
        "target": place(run),
        "property": figures::shortened(&run.property.replace(['\n', '\t'], " "), LONGEST_LISTED_PROPERTY),
        "created": run.create_time.map(|time| time.to_string()),
        "ended": run.end_time.map(|time| time.to_string()),
        "steps": status.totals.steps,
        "maxSteps": status.max_steps,
        "interval": status.point.interval.map(figures::interval).unwrap_or_default(),
        "wait": run.wait.as_ref().map_or("", |wait| &wait.text),
    })
}

pub(super) fn run_details(
    run: &v1::Run,
    files: Result<Vec<v1::File>, tonic::Status>,
    curve: Result<Vec<v1::CurvePoint>, tonic::Status>,
) -> Value {
    let status = Status::from(run);
    // The summary of a run that has ended has its warnings, its last fault and its coverage.
    let is_summed_up = run.result.is_some();
    let last_fault = status.last_fault.iter().map(|fault| format!("The last discarded trace: {fault}"));
    let failure = progress_display::failure(&status, "\"Cancel\"").into_iter();
    let mut warnings: Vec<_> =
        failure.chain(status.warnings.iter().cloned()).chain(last_fault).filter(|_| !is_summed_up).collect();
    warnings.extend(
        [files.as_ref().err(), curve.as_ref().err()].into_iter().flatten().map(|it| it.message().into()),
    );
    let (files, curve) = (files.unwrap_or_default(), curve.unwrap_or_default());
    let result: Option<Outcome> = run.result.as_ref().and_then(|it| serde_json::from_str(&it.json).ok());
    let has_several_properties = curve.iter().any(|point| point.property_index > 0)
        || result.as_ref().is_some_and(|it| it.results.len() > 1);
    let coverage = status.point.coverage.filter(|_| !is_summed_up);
    let file = |file: &v1::File| json!({ "name": file.name, "size": indicatif::HumanBytes(file.size_bytes).to_string() });
    let point = |point: &v1::CurvePoint| {
        json!({
            "steps": point.steps,
            "property": point.property_index,
            "isMeasured": point.is_validating,
            "modelValue": point.model_value,
            "estimate": point.estimate,
            "interval": point.interval.map(|interval| [interval.low, interval.high]),
        })
    };
    json!({
        "row": run_row(run),
        "property": run.property,
        "sourceRun": run.source_run,
        "canReplay": run.exit_code.is_some() && files.iter().any(|file| file.name == STRATEGY),
        "tiles": if run.kind() == RunKind::Probe { Vec::new() } else { tiles(run, &status, has_several_properties) },
        "coverage": coverage.and_then(|it| coverage::paragraph(&it, None)).unwrap_or_default(),
        "warnings": warnings,
        "remarks": run.remarks,
    "error": Remedy::for_page(&run.error),
        "summary": run.result.as_ref().map_or("", |result| &result.summary),
        "files": files.iter().map(file).collect::<Vec<_>>(),
        "curve": curve.iter().chain(&result.iter().flat_map(|it| final_points(it, &curve)).collect::<Vec<_>>()).map(point).collect::<Vec<_>>(),
    })
}

/// Where each property's curve ends. The run's own points are thinned out, and their intervals are provisional.
fn final_points(result: &Outcome, curve: &[v1::CurvePoint]) -> Vec<v1::CurvePoint> {
    let each = if result.results.is_empty() { vec![result] } else { result.results.values().collect() };
    let point = |(own, property_index): (&Outcome, u32)| {
        // One of several properties may have been done with long before the end.
        let last = curve.iter().rfind(|it| it.property_index == property_index && !result.results.is_empty());
        Some(v1::CurvePoint {
            steps: last.map_or(result.steps, |point| point.steps),
            property_index,
            is_validating: true,
            estimate: Some(own.estimate?),
            interval: own.interval.map(|[low, high]| v1::Interval { low, high }),
            ..Default::default()
        })
    };
    each.into_iter().zip(0..).filter_map(point).collect()
}

/// The run's main figures, each with a title and a note.
fn tiles(run: &v1::Run, status: &Status, has_several_properties: bool) -> Vec<Value> {
    let tile =
        |title: &str, figure: String, note: String| json!({ "title": title, "figure": figure, "note": note });
    let (point, is_running) = (&status.point, run.state() == RunState::Running);
    let (title, traces, name) = match &run.result {
        Some(result) => {
            let name = format!("{} interval", figures::percent(result.confidence));
            ("Measured probability", Some(result.validation_traces), name)
        }
        None if point.is_validating => ("Estimate so far", None, "interval".into()),
        None => ("Provisional estimate", None, "interval".into()),
    };
    let measured = point.estimate.zip(point.interval).map(|(estimate, interval)| {
        let (figure, note) = figures::in_large_type(estimate, interval, traces, &name);
        tile(title, figure, note)
    });
    let mut tiles = Vec::from_iter(measured);
    let states = format!("{} learned", counted(point.model_states as u64, "state"));
    // At the end the summary has the model's value, unless the target has refuted it.
    tiles.extend(
        point
            .model_value
            .filter(|_| run.result.is_none())
            .map(|value| tile("Best by the model", probability(value), states)),
    );
    if has_several_properties {
        // The status does not say which property its figures are of. Each has its own curve instead.
        tiles.clear();
    }
    tiles.push(tile(
        "Device steps",
        count(status.totals.steps),
        format!("of at most {}", count(status.max_steps)),
    ));
    let pace = match status.time_left.filter(|_| is_running) {
        Some(left) => format!("at most {} left", figures::time(left)),
        None => counted(status.totals.resets, "reset"),
    };
    tiles.push(tile("Time at work", figures::time(status.totals.elapsed()), pace));
    if status.faults > 0 {
        let devices = format!("{} of {} left", status.live_devices, counted(status.devices as u64, "device"));
        tiles.push(tile("Discarded traces", count(status.faults), devices));
    }
    tiles
}
