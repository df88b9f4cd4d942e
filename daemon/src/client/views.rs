//! The daemon's answers as text and as JSON.

use probbbc_engine::printable;
use probbbc_proto::v1;
use serde_json::{Value, json};

use crate::present::figures;
use crate::present::table::Layout;
use crate::progress_display::{self, phase_name};
use crate::run::Status;

/// `RUN_STATE_QUEUED` as `queued`.
pub(crate) fn word(name: &str) -> String {
    name.rsplit('_').next().unwrap_or(name).to_lowercase()
}

pub(crate) fn state(run: &v1::Run) -> String {
    word(run.state().as_str_name())
}

/// The state for people, who must not take a target that is still driven for one at rest.
pub(crate) fn activity(run: &v1::Run) -> String {
    if run.is_pausing { "pausing".into() } else { state(run) }
}

/// A daemon that does not say has only searches.
pub(crate) fn kind(run: &v1::Run) -> String {
    word(run.kind().as_str_name()).replace("unspecified", "search")
}

pub(crate) fn verdict(run: &v1::Run) -> Option<String> {
    let verdict = run.result.as_ref()?.verdict();
    (verdict != v1::Verdict::Unspecified).then(|| word(verdict.as_str_name()))
}

pub(crate) fn health(target: &v1::Target) -> String {
    word(target.health().as_str_name()).replace("unspecified", "unknown")
}

fn unless_empty(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

/// All of `result.json`, or null.
pub(crate) fn result_json(run: &v1::Run) -> Value {
    run.result.as_ref().and_then(|result| serde_json::from_str(&result.json).ok()).unwrap_or_default()
}

pub(crate) fn run_json(run: &v1::Run) -> Value {
    let status = Status::from(run);
    json!({
        "id": run.id,
        "state": state(run),
        "is_pausing": run.is_pausing,
        "kind": kind(run),
        "target": unless_empty(&run.target),
        "members": run.members,
        "source_run": unless_empty(&run.source_run),
        "wait": run.wait.as_ref().map(|it| json!({ "reason": word(it.reason().as_str_name()), "text": it.text })),
        "property": run.property,
        "created": run.create_time.map(|time| time.to_string()),
        "started": run.start_time.map(|time| time.to_string()),
        "start_deadline": run.start_deadline.map(|time| time.to_string()),
        "ended": run.end_time.map(|time| time.to_string()),
        "phase": phase_name(status.phase),
        "steps": status.totals.steps,
        "max_steps": status.max_steps,
        "resets": status.totals.resets,
        "steps_per_second": status.steps_per_second,
        "seconds": status.totals.seconds,
        "seconds_left": status.time_left.map(|time| time.as_secs_f64()),
        "model_states": status.point.model_states,
        "model_value": status.point.model_value,
        "estimate": status.point.estimate,
        "interval": status.point.interval,
        "coverage": status.point.coverage,
        "faults": status.faults,
        "devices": status.devices,
        "live_devices": status.live_devices,
        "warnings": status.warnings,
        "verdict": verdict(run),
        "comparison": run.result.as_ref().and_then(|it| unless_empty(&it.comparison)),
        "exit_code": run.exit_code,
        "error": unless_empty(&run.error),
        "result": result_json(run),
    })
}

pub(crate) fn headline(run: &v1::Run) -> String {
    let place = unless_empty(&place(run)).map(|place| format!(" on {place}")).unwrap_or_default();
    format!("Run {}{place}: {}", run.id, activity(run))
}

/// The run's target, or its group with the members that it got.
pub(crate) fn place(run: &v1::Run) -> String {
    match run.members.join(", ") {
        members if members.is_empty() || members == run.target => run.target.clone(),
        members => format!("{} ({members})", run.target),
    }
}

/// The run's property, and its kind unless it is a search.
fn subject(run: &v1::Run) -> String {
    match run.kind() {
        v1::RunKind::Unspecified | v1::RunKind::Search => run.property.clone(),
        v1::RunKind::Replay => format!("replay: {}", run.property),
        v1::RunKind::Recheck => format!("recheck: {}", run.property).trim_end_matches([':', ' ']).into(),
        v1::RunKind::Probe => kind(run),
    }
}

pub(crate) fn details(run: &v1::Run) -> String {
    let status = Status::from(run);
    let mut lines = vec![headline(run)];
    match &run.result {
        Some(result) => lines.push(result.summary.trim_end().into()),
        None if run.kind() == v1::RunKind::Probe => lines.push(subject(run)),
        None => {
            lines.push(printable(&subject(run)).into());
            let is_running = run.state() == v1::RunState::Running;
            let activity = if is_running { phase_name(status.phase).into() } else { activity(run) };
            lines.push(format!("{activity}: {}", progress_display::lines(&status).join("; ")));
            lines.extend(progress_display::failure(&status, &progress_display::cancel_command(&run.id)));
            lines.extend(status.warnings.iter().map(|warning| format!("warning: {warning}")));
        }
    }
    lines.extend(run.remarks.iter().cloned());
    lines.extend(run.wait.as_ref().map(|wait| format!("It waits: {}", wait.text)));
    lines.extend(unless_empty(&run.error).map(|error| format!("error: {error}")));
    lines.join("\n")
}

pub(crate) fn run_table(runs: &[v1::Run]) -> String {
    let row = |run: &v1::Run| {
        let status = Status::from(run);
        let detail = verdict(run).or(run.wait.as_ref().map(|wait| word(wait.reason().as_str_name())));
        [
            run.id.clone(),
            detail.map_or(activity(run), |detail| format!("{}: {detail}", state(run))),
            place(run),
            format!("{:.16}", run.create_time.unwrap_or_default().to_string().replace('T', " ")),
            figures::count(status.totals.steps),
            status.point.estimate.map(figures::probability).unwrap_or_default(),
            format!("{:.60}", subject(run)),
        ]
    };
    table(["ID", "STATE", "TARGET", "CREATED (UTC)", "STEPS", "ESTIMATE", "PROPERTY"], runs.iter().map(row))
}

pub(crate) fn target_json(target: &v1::Target) -> Value {
    json!({
        "name": target.name,
        "kind": target.kind,
        "inputs": target.inputs,
        "holder": unless_empty(&target.holder),
        "queued_runs": target.queued_runs,
        "queue": target.queue,
        "groups": target.groups,
        "hold": target.hold.as_ref().map(|hold| {
            json!({
                "why": unless_empty(&hold.why),
                "owner": unless_empty(&hold.owner),
                "created": hold.create_time.map(|time| time.to_string()),
            })
        }),
        "health": health(target),
        "trouble": unless_empty(&target.trouble),
    })
}

pub(crate) fn target_table(targets: &[v1::Target]) -> String {
    let row = |it: &v1::Target| {
        [
            it.name.clone(),
            it.kind.clone(),
            it.holder.clone(),
            it.queued_runs.to_string(),
            health(it),
            it.groups.join(","),
            it.hold
                .as_ref()
                .map(|it| unless_empty(&it.why).map_or("held".into(), |why| format!("held: {why}")))
                .unwrap_or_default(),
            it.trouble.clone(),
        ]
    };
    table(
        ["NAME", "KIND", "HOLDER", "QUEUED", "HEALTH", "GROUPS", "HOLD", "TROUBLE"],
        targets.iter().map(row),
    )
}

fn table<const WIDTH: usize>(head: [&str; WIDTH], rows: impl Iterator<Item = [String; WIDTH]>) -> String {
    let cell = |text: String| unless_empty(&text).unwrap_or("-").to_owned();
    let rows: Vec<_> = [head.map(String::from)].into_iter().chain(rows.map(|row| row.map(cell))).collect();
    Layout::PLAIN.render(&rows)
}
