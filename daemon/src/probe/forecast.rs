//! How long a run will take.

use std::time::Duration;

use probbbc_engine::{CoverageGoal, Property};

use super::survey::{Answer, Survey};
use super::table::latency;
use crate::present::figures::{counted, time};
use crate::spec::Spec;

/// How many states a target has is known only after a run, so the forecast gives a small and a usual one.
const EXAMPLE_SIZES: [usize; 2] = [3, 20];

/// The time that the devices behind `surveys` need for the whole budget and for coverage, in traces of `length` steps.
pub(super) fn render(surveys: &[&Survey], spec: &Spec, length: u32) -> String {
    let (settings, inputs) = (&spec.settings, spec.target.factory.inputs().len());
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
        _ => String::new(),
    };
    if settings.stop_early {
        let covering = |states: usize| {
            let steps =
                goal(spec, length).steps(states, inputs, length, settings.confidence).min(settings.max_steps);
            let time = time(duration(steps, step + reset / length, surveys.len()));
            format!("{} ({time}) with {}", counted(rounded(steps), "step"), counted(states as u64, "state"))
        };
        text = format!(
            "{}\nA run that finds nothing stops once it has the coverage that is asked for. That takes at least\n\
             about {}, and {}.\nOne that finds a failure mostly stops sooner.",
            text.trim_end(),
            covering(EXAMPLE_SIZES[0]),
            covering(EXAMPLE_SIZES[1]),
        );
    }
    text
}

/// The spec's goal. A gate with a threshold above 0 goes on until its bound meets the threshold. A strategy may
/// retry a transition at every step, so that takes about a `chance` of the threshold divided by the steps.
fn goal(spec: &Spec, length: u32) -> CoverageGoal {
    let chance = |gate: &Property| {
        let threshold = gate.threshold().filter(|_| !gate.is_plain_gate())?;
        let risk = if gate.seeks_maximum() { threshold } else { 1.0 - threshold };
        Some(risk / f64::from(gate.horizon().unwrap_or(length).max(1)))
    };
    let mut goal = spec.settings.coverage;
    goal.chance = goal.chance.or(spec.properties.list.iter().filter_map(chance).reduce(f64::min));
    goal
}

/// To two significant digits.
fn rounded(steps: u64) -> u64 {
    let unit = 10_u64.pow(steps.max(10).ilog10() - 1);
    (steps + unit / 2) / unit * unit
}

fn duration(steps: u64, each: Duration, devices: usize) -> Duration {
    Duration::try_from_secs_f64(steps as f64 * each.as_secs_f64() / devices as f64).unwrap_or(Duration::MAX)
}

/// The mean time of the answers. The median would not do, as a run pays for every timeout and every recovery.
fn mean<'a>(answers: impl Iterator<Item = &'a Answer>) -> Option<Duration> {
    let times = answers.flat_map(|answer| &answer.times);
    let (sum, number) = times.fold((Duration::ZERO, 0), |(sum, number), time| (sum + *time, number + 1));
    sum.checked_div(number)
}
