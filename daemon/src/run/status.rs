//! What a run tells its listeners, and what they can tell it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::health::MemberStatus;
use crate::store::{Archive, Point, Totals};

/// The speed is averaged over this time.
const SPEED_WINDOW: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Command {
    #[default]
    Run,
    /// End the traces under way after their present step, and start no more.
    Pause,
    /// Stop at once, and sum up what was learned.
    Cancel,
    /// Stop at once, to go on later from the journal.
    Suspend,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Phase {
    #[default]
    Starting,
    Learning,
    Validating,
    Concluding,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) phase: Phase,
    /// Whether the run is paused, and its last trace has ended.
    pub(crate) is_idle: bool,
    pub(crate) totals: Totals,
    pub(crate) max_steps: u64,
    pub(crate) steps_per_second: f64,
    /// An upper bound, at the present speed.
    pub(crate) time_left: Option<Duration>,
    /// The search's latest figures.
    pub(crate) point: Point,
    pub(crate) faults: u64,
    pub(crate) last_fault: Option<String>,
    pub(crate) devices: usize,
    pub(crate) live_devices: usize,
    /// The targets that share the run.
    pub(crate) members: Vec<MemberStatus>,
    /// The course of the run, thinned out.
    #[serde(skip)]
    pub(crate) history: Arc<[Point]>,
    /// All warnings so far.
    pub(crate) warnings: Vec<String>,
    /// The gates that have failed so far, each by its name or else by its formula.
    #[serde(default)]
    pub(crate) failed_properties: Vec<String>,
    /// The properties that still need traces. A failed gate does until its example is ready.
    #[serde(default)]
    pub(crate) open_properties: Vec<String>,
}

impl Status {
    pub(crate) fn set_devices(&mut self, members: Vec<MemberStatus>) {
        self.devices = members.iter().map(|member| member.devices).sum();
        self.live_devices = members.iter().map(|member| member.live_devices).sum();
        self.members = members;
    }

    /// The status of a run at the end of its journal.
    pub(crate) fn of(archive: &Archive) -> Self {
        Self {
            totals: archive.totals,
            max_steps: archive.header.settings.max_steps,
            point: archive.history.last().cloned().unwrap_or_default(),
            history: archive.history.as_slice().into(),
            faults: archive.faults.values().sum(),
            warnings: archive.dropped.clone(),
            ..Self::default()
        }
    }
}

/// A run's ends of its channels. A listener can neither slow it nor end it by going away.
pub(crate) struct Controls {
    pub(crate) commands: watch::Receiver<Command>,
    pub(crate) status: watch::Sender<Status>,
    /// Whether the caller tries again once a failing disk works. The run then stops without a result.
    pub(crate) waits_for_disk: bool,
}

/// A run's own time, which stands still in a pause.
pub(super) struct Clock {
    accumulated: Duration,
    running_since: Option<Instant>,
    readings: VecDeque<(Duration, u64)>,
}

impl Clock {
    pub(super) fn new(elapsed: Duration) -> Self {
        Self { accumulated: elapsed, running_since: None, readings: VecDeque::new() }
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.accumulated.saturating_add(self.running_since.map_or(Duration::ZERO, |since| since.elapsed()))
    }

    pub(super) fn is_running(&self) -> bool {
        self.running_since.is_some()
    }

    pub(super) fn set_running(&mut self, is_running: bool) {
        self.accumulated = self.elapsed();
        self.running_since = is_running.then(Instant::now);
    }

    /// The recent steps a second, now that the run has taken `steps`.
    pub(super) fn speed(&mut self, steps: u64) -> f64 {
        if !self.is_running() {
            return 0.0;
        }
        let now = self.elapsed();
        self.readings.push_back((now, steps));
        while self.readings.pop_front_if(|(then, _)| now - *then > SPEED_WINDOW).is_some() {}
        let (then, earlier) = self.readings[0];
        if now > then { (steps - earlier) as f64 / (now - then).as_secs_f64() } else { 0.0 }
    }
}
