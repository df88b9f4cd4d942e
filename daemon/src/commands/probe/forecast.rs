//! How long a run will take.

use std::time::Duration;

use probbbc_engine::Settings;

use super::survey::{Answer, Survey};
use super::table::latency;
use crate::present::figures::{counted, time};

/// The time that the devices behind `surveys` need for the whole budget, in traces of `length` steps.
pub(super) fn render(surveys: &[&Survey], settings: &Settings, length: u32) -> String {
    let step = mean(surveys.iter().flat_map(|survey| survey.step_answers()));
    let reset = mean(surveys.iter().flat_map(|survey| &survey.resets.0));
    let (Some(step), Some(reset)) = (step, reset) else { return String::new() };
    let whole = duration(settings.max_steps, step + reset / length, surveys.len());

    let mut text = format!("\nOn average a step takes {} and a reset {}.\n", latency(step), latency(reset));
    let devices = if surveys.len() > 1 { format!(" on {} devices", surveys.len()) } else { String::new() };
    text += &format!(
        "All {} of `max_steps`, in traces of {}, take about {}{devices}.\n\
         Learning adds to that, and so does the recovery from each crash that the run finds.\n",
        counted(settings.max_steps, "step"),
        counted(length.into(), "step"),
        time(whole),
    );
    text += &match settings.max_time {
        Some(limit) if limit < whole => {
            let steps = (settings.max_steps as f64 * limit.div_duration_f64(whole)) as u64;
            format!("`max_time` ends the run after {}, or about {}.", time(limit), counted(steps, "step"))
        }
        _ if settings.stop_early => "The run stops sooner if little is left to gain.".into(),
        _ => String::new(),
    };
    text
}

fn duration(steps: u64, each: Duration, devices: usize) -> Duration {
    Duration::try_from_secs_f64(steps as f64 * each.as_secs_f64() / devices as f64).unwrap_or(Duration::MAX)
}

/// Not the median: a run pays for every timeout and every recovery.
fn mean<'a>(answers: impl Iterator<Item = &'a Answer>) -> Option<Duration> {
    let times = answers.flat_map(|answer| &answer.times);
    let (sum, number) = times.fold((Duration::ZERO, 0), |(sum, number), time| (sum + *time, number + 1));
    sum.checked_div(number)
}
