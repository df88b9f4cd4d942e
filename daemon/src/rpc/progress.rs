//! A run's status as a message and back, so that `watch` shows what `run` does.

use std::time::Duration;

use probbbc_engine::Coverage;
use probbbc_proto::v1;

use crate::run::{Phase, Status};
use crate::store::{Point, Totals};

impl From<&Status> for v1::Progress {
    fn from(status: &Status) -> Self {
        let phase = match status.phase {
            Phase::Starting => v1::Phase::Starting,
            Phase::Learning => v1::Phase::Learning,
            Phase::Validating => v1::Phase::Validating,
            Phase::Concluding => v1::Phase::Concluding,
        };
        Self {
            phase: phase.into(),
            steps: status.totals.steps,
            max_steps: status.max_steps,
            resets: status.totals.resets,
            steps_per_second: status.steps_per_second,
            elapsed: status.totals.elapsed().try_into().ok(),
            time_left: status.time_left.and_then(|time| time.try_into().ok()),
            model_states: status.point.model_states as u64,
            model_value: status.point.model_value,
            estimate: status.point.estimate,
            interval: status.point.interval.map(|[low, high]| v1::Interval { low, high }),
            faults: status.faults,
            last_fault: status.last_fault.clone().unwrap_or_default(),
            devices: status.devices as u32,
            live_devices: status.live_devices as u32,
            warnings: status.warnings.clone(),
            failed_properties: status.failed_properties.clone(),
            open_properties: status.open_properties.clone(),
            coverage: status.point.coverage.map(|it| v1::Coverage {
                chance: it.chance,
                sequence_length: it.sequence_length,
                repetitions: it.repetitions,
                depth: it.depth,
                ordered: it.ordered,
                accumulation: it.accumulation,
                first_inputs: it.first_inputs,
                states: it.states as u64,
            }),
        }
    }
}

impl From<&Point> for v1::CurvePoint {
    fn from(point: &Point) -> Self {
        Self {
            steps: point.steps,
            property_index: point.property as u32,
            is_validating: point.is_validating,
            model_states: point.model_states as u64,
            model_value: point.model_value,
            estimate: point.estimate,
            interval: point.interval.map(|[low, high]| v1::Interval { low, high }),
        }
    }
}

impl From<&v1::Run> for Status {
    fn from(run: &v1::Run) -> Self {
        let progress = run.progress.clone().unwrap_or_default();
        let phase = match progress.phase() {
            v1::Phase::Unspecified | v1::Phase::Starting => Phase::Starting,
            v1::Phase::Learning => Phase::Learning,
            v1::Phase::Validating => Phase::Validating,
            v1::Phase::Concluding => Phase::Concluding,
        };
        let duration = |time: Option<prost_types::Duration>| Duration::try_from(time?).ok();
        let v1::Progress { steps, resets, model_value, estimate, .. } = progress;
        Self {
            phase,
            totals: Totals {
                step_pauses: None,
                steps,
                resets,
                seconds: duration(progress.elapsed).unwrap_or_default().as_secs_f64(),
            },
            max_steps: progress.max_steps,
            steps_per_second: progress.steps_per_second,
            time_left: duration(progress.time_left),
            point: Point {
                steps,
                resets,
                property: 0,
                is_validating: phase == Phase::Validating || run.result.is_some(),
                model_states: progress.model_states as usize,
                model_value,
                estimate,
                interval: progress.interval.map(|interval| [interval.low, interval.high]),
                coverage: progress.coverage.map(coverage),
            },
            faults: progress.faults,
            last_fault: Some(progress.last_fault).filter(|fault| !fault.is_empty()),
            devices: progress.devices as usize,
            live_devices: progress.live_devices as usize,
            warnings: progress.warnings,
            failed_properties: progress.failed_properties,
            open_properties: progress.open_properties,
            ..Self::default()
        }
    }
}

fn coverage(message: v1::Coverage) -> Coverage {
    let mut it = Coverage::default();
    (it.chance, it.sequence_length, it.repetitions) =
        (message.chance, message.sequence_length, message.repetitions);
    (it.ordered, it.accumulation, it.first_inputs) =
        (message.ordered, message.accumulation, message.first_inputs);
    (it.depth, it.states) = (message.depth, message.states as usize);
    it
}
