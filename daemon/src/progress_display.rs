//! Shows a run's progress on standard error: live on a terminal, and as plain log lines otherwise.

use std::time::{Duration, Instant, SystemTime};

use indicatif::{ProgressBar, ProgressStyle};

use crate::kinds::program_name;
use crate::present::{coverage, figures};
use crate::run::{Phase, Status};
use crate::terminal;

/// Log lines come this often at first, and then at a tenth of the time so far, up to the longest interval.
const FIRST_LOG_INTERVAL: Duration = Duration::from_secs(2);
const LONGEST_LOG_INTERVAL: Duration = Duration::from_secs(60);
const TEMPLATE: &str = "{spinner} {prefix:10.bold} {bar:60}\n{msg}";

pub(crate) struct ProgressDisplay {
    bar: ProgressBar,
    started: Instant,
    last_line: Option<(Instant, &'static str)>,
    warnings_shown: usize,
    has_shown_fault: bool,
    /// What the user does to end the run.
    way_to_stop: String,
    /// The failed gates, and the finished examples, that the last note on failures told of.
    failures_shown: (usize, usize),
}

impl ProgressDisplay {
    pub(crate) fn new(way_to_stop: String) -> Self {
        let style = ProgressStyle::with_template(TEMPLATE).expect("the template is well formed");
        let bar = ProgressBar::new(0).with_style(style);
        Self {
            bar,
            started: Instant::now(),
            last_line: None,
            warnings_shown: 0,
            has_shown_fault: false,
            way_to_stop,
            failures_shown: (0, 0),
        }
    }

    /// Shows `status`. For a run that is not at work, `idle_reason` is "queued" or "paused".
    pub(crate) fn update(&mut self, status: &Status, idle_reason: Option<&'static str>) {
        for warning in status.warnings.iter().skip(self.warnings_shown) {
            self.note(&format!("warning: {warning}"));
        }
        self.warnings_shown = status.warnings.len();
        if let Some(fault) = status.last_fault.as_ref().filter(|_| !self.has_shown_fault) {
            self.note(&format!("warning: a trace was discarded: {fault}"));
            self.has_shown_fault = true;
        }
        let failures = (status.failed_properties.len(), finished_examples(status));
        if let Some(text) = failure(status, &self.way_to_stop).filter(|_| failures > self.failures_shown) {
            self.note(&text);
            self.failures_shown = failures;
        }
        let activity = idle_reason.unwrap_or(phase_name(status.phase));
        if self.bar.is_hidden() {
            return self.log(activity, status);
        }
        self.bar.set_length(status.max_steps);
        self.bar.set_position(status.totals.steps);
        self.bar.set_prefix(activity);
        self.bar.set_message(format!("  {}", lines(status).join("\n  ")));
        self.bar.tick();
        // The bar skips updates that follow each other quickly, and a paused run sends no further one.
        self.bar.force_draw();
    }

    /// Prints a line above the bar, where later updates do not erase it.
    pub(crate) fn note(&self, text: &str) {
        self.bar.suspend(|| terminal::note(text));
    }

    fn log(&mut self, activity: &'static str, status: &Status) {
        let interval = (self.started.elapsed() / 10).clamp(FIRST_LOG_INTERVAL, LONGEST_LOG_INTERVAL);
        if self.last_line.is_none_or(|(then, last)| last != activity || then.elapsed() >= interval) {
            self.last_line = Some((Instant::now(), activity));
            let now = humantime::format_rfc3339_seconds(SystemTime::now());
            terminal::note(&format!("{now} {activity}: {}", lines(status).join("; ")));
        }
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

pub(crate) fn phase_name(phase: Phase) -> &'static str {
    match phase {
        Phase::Starting => "starting",
        Phase::Learning => "learning",
        Phase::Validating => "validating",
        Phase::Concluding => "concluding",
    }
}

/// The way to stop the daemon's run with this `id`.
pub(crate) fn cancel_command(id: &str) -> String {
    format!("`{} cancel {}`", program_name(), terminal::shell_word(id))
}

/// How many of the failed gates have their example shrunk and measured.
fn finished_examples(status: &Status) -> usize {
    status.failed_properties.iter().filter(|name| !status.open_properties.contains(name)).count()
}

/// If a gate has failed and the run goes on: which one, what is left to do, and how to cut that short.
pub(crate) fn failure(status: &Status, way_to_stop: &str) -> Option<String> {
    let failed = &status.failed_properties;
    if failed.is_empty() || status.open_properties.is_empty() || status.phase == Phase::Concluding {
        return None;
    }
    let others = figures::names(status.open_properties.iter().filter(|name| !failed.contains(name)));
    let rest = match (finished_examples(status) == failed.len(), others.as_str()) {
        (false, "") => "The run is still working on the example.".into(),
        (false, _) => format!("The run is still working on the example, and on {others}."),
        (true, _) => format!("The run goes on for {others}. {way_to_stop} ends it, and gives the report."),
    };
    Some(format!("FAIL: {} failed. {rest}", figures::names(failed)))
}

/// The effort so far, the failed gates, the findings, and what they rule out.
pub(crate) fn lines(status: &Status) -> Vec<String> {
    let failed = Some(figures::names(&status.failed_properties)).filter(|names| !names.is_empty());
    [Some(effort(status)), failed.map(|names| format!("FAILED: {names}")), Some(findings(status))]
        .into_iter()
        .flatten()
        .chain(status.point.coverage.as_ref().and_then(coverage::brief))
        .collect()
}

fn effort(status: &Status) -> String {
    let mut text =
        format!("{} of {} steps", figures::count(status.totals.steps), figures::count(status.max_steps));
    match status.steps_per_second {
        10.0.. => text += &format!(", {} a second", figures::count(status.steps_per_second as u64)),
        speed if speed > 0.0 => text += &format!(", {speed:.1} a second"),
        _ => {}
    }
    if let Some(left) = status.time_left.filter(|_| status.phase != Phase::Concluding) {
        text += &format!(", at most {} left", figures::time(left));
    }
    text
}

fn findings(status: &Status) -> String {
    let point = &status.point;
    let mut parts = match point.model_states {
        0 if point.estimate.is_some() => Vec::new(),
        0 => vec!["no model yet".into()],
        states => vec![format!("model of {}", figures::counted(states as u64, "state"))],
    };
    parts.extend(point.model_value.map(|value| format!("model value {}", figures::probability(value))));
    if let (Some(estimate), Some(interval)) = (point.estimate, point.interval) {
        let name = if point.is_validating { "estimate" } else { "recent rate" };
        parts.push(format!("{name} {} ({})", figures::probability(estimate), figures::interval(interval)));
    }
    if status.faults > 0 {
        parts.push(figures::counted(status.faults, "fault"));
    }
    if status.live_devices < status.devices && status.devices > 1 {
        parts.push(format!("{} of {} devices", status.live_devices, status.devices));
    }
    parts.join(", ")
}
