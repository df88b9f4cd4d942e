//! Plays traces on all of a target's devices at once, on one thread.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::{self, LocalBoxFuture};
use futures_util::stream::{FuturesUnordered, StreamExt};
use probbbc_adapters::{Fault, Unattributed, Violation};
use probbbc_engine::{Attempt, Play, Player, TooLarge};

use super::devices::Device;
use super::reset_cost::ResetCost;
use super::status::DeviceCount;
use crate::error::{Error, Result};
use crate::store::LOG;

/// A simulated target never waits, so the pool yields this often to let timers and commands through.
const YIELD_INTERVAL: Duration = Duration::from_millis(2);

/// A device counts as stuck once one reset has taken this long, and in that time the others have played
/// this many traces for each device.
const STUCK_AFTER_TIME: Duration = Duration::from_millis(250);
const STUCK_AFTER_TRACES: u64 = 10;

/// What the pool reports to the driver.
pub(super) enum Event {
    Played(Played),
    /// A device has died, and the others go on. The text is a warning for the user.
    Dropped(String),
}

pub(super) struct Played {
    /// Counts the traces in the order in which they started. They may end in another.
    pub(super) number: u64,
    pub(super) attempt: Attempt,
    pub(super) fault: Option<Fault>,
    /// What the target left behind with a final output.
    pub(super) evidence: Option<String>,
    /// What the target has said or done outside every step since its last trace.
    pub(super) unattributed: Vec<Unattributed>,
    pub(super) violations: Vec<Violation>,
}

/// What the devices share.
pub(super) struct SharedState {
    pub(super) player: Player,
    /// The inputs sent and the resets tried, those of unfinished traces included.
    pub(super) steps: u64,
    pub(super) resets: u64,
    pub(super) reset_cost: ResetCost,
    plays: VecDeque<Play>,
    started: u64,
    is_paused: bool,
    /// For each device in a reset: when that began, and how many traces had started then.
    resetting: BTreeMap<usize, (Instant, u64)>,
}

type NumberedDevice<'a> = (usize, &'a mut Device);

enum TraceOutcome {
    Played(Played),
    /// Others took the last play while the device was resetting.
    Nothing,
    Died(Fault),
}

/// The devices of a run. Dropping the pool gives up the traces under way. The devices must then be passed to [`close`].
pub(super) struct DevicePool<'a> {
    shared: Rc<RefCell<SharedState>>,
    idle: Vec<NumberedDevice<'a>>,
    busy: FuturesUnordered<LocalBoxFuture<'a, (NumberedDevice<'a>, Result<TraceOutcome, TooLarge>)>>,
    size: usize,
    /// The devices of each of the targets that share the run.
    pub(super) members: Vec<DeviceCount>,
    last_yield: Instant,
}

impl<'a> DevicePool<'a> {
    pub(super) fn new(devices: &'a mut [Device], player: Player) -> Self {
        let (plays, reset_cost, resetting) = Default::default();
        let shared = SharedState {
            player,
            steps: 0,
            resets: 0,
            reset_cost,
            plays,
            started: 0,
            is_paused: false,
            resetting,
        };
        Self {
            shared: Rc::new(RefCell::new(shared)),
            size: devices.len(),
            members: DeviceCount::of_members(devices),
            idle: devices.iter_mut().enumerate().collect(),
            busy: FuturesUnordered::new(),
            last_yield: Instant::now(),
        }
    }

    pub(super) fn shared(&self) -> Ref<'_, SharedState> {
        self.shared.borrow()
    }

    pub(super) fn queue(&mut self, plays: impl IntoIterator<Item = Play>) {
        self.shared.borrow_mut().plays.extend(plays);
    }

    /// While the pool is paused, no trace starts.
    pub(super) fn set_paused(&mut self, is_paused: bool) {
        self.shared.borrow_mut().is_paused = is_paused;
    }

    pub(super) fn is_idle(&self) -> bool {
        self.busy.is_empty()
    }

    /// Whether there are several devices, and fewer plays left than devices.
    pub(super) fn is_short_of_plays(&self) -> bool {
        self.live_devices() > 1 && self.shared().plays.len() < self.live_devices()
    }

    fn live_devices(&self) -> usize {
        self.idle.len() + self.busy.len()
    }

    /// A warning for each of the devices that are stuck in recovery, but have not yet been given up.
    pub(super) fn stuck_devices(&self) -> Vec<String> {
        let (shared, size) = (self.shared(), self.size);
        let warning = |(index, &(since, started)): (&usize, &(Instant, u64))| {
            let (number, missed) = (index + 1, shared.started - started);
            (since.elapsed() > STUCK_AFTER_TIME && missed > STUCK_AFTER_TRACES * size as u64).then(|| {
                format!("Device {number} of {size} was still not back from a reset at the end, and the others played the last {missed} traces without it; see {LOG}.")
            })
        };
        shared.resetting.iter().filter_map(warning).collect()
    }

    /// Drives the devices until something happens: for ever, if there is nothing to play.
    ///
    /// It loses nothing when it is dropped in a `select!`. It fails when the last device has died.
    pub(super) async fn next(&mut self) -> Result<Event> {
        loop {
            if self.last_yield.elapsed() > YIELD_INTERVAL {
                self.last_yield = Instant::now();
                tokio::task::yield_now().await;
            }
            if self.shared().has_work() {
                for (index, device) in self.idle.drain(..) {
                    let shared = self.shared.clone();
                    self.busy.push(Box::pin(async move {
                        let outcome = play_trace(index, device, &shared).await;
                        ((index, device), outcome)
                    }));
                }
            }
            let Some((numbered, outcome)) = self.busy.next().await else { return future::pending().await };
            match outcome.map_err(Error::bad_input)? {
                TraceOutcome::Died(fault) => {
                    let (index, device) = numbered;
                    self.members[device.member].lose(&fault);
                    return self.drop_device(index, &fault);
                }
                TraceOutcome::Nothing => self.idle.push(numbered),
                TraceOutcome::Played(played) => {
                    self.idle.push(numbered);
                    return Ok(Event::Played(played));
                }
            }
        }
    }

    fn drop_device(&self, index: usize, fault: &Fault) -> Result<Event> {
        let (size, number) = (self.size, index + 1);
        match self.live_devices() {
            0 if size == 1 => Err(Error::failure(format!("the target failed: {fault}"))),
            0 => {
                Err(Error::failure(format!("all {size} devices failed; the last, device {number}: {fault}")))
            }
            left => Ok(Event::Dropped(format!(
                "Device {number} of {size} was dropped, and the run went on with {left}: {fault}"
            ))),
        }
    }
}

impl SharedState {
    fn has_work(&self) -> bool {
        !self.is_paused && !self.plays.is_empty()
    }
}

/// The play is taken only after the reset, so that a device in trouble holds up no trace.
async fn play_trace(
    index: usize,
    device: &mut Device,
    shared: &RefCell<SharedState>,
) -> Result<TraceOutcome, TooLarge> {
    if !shared.borrow().has_work() {
        return Ok(TraceOutcome::Nothing);
    }
    // The wait for late output belongs to the last trace, so it comes before the reset is timed.
    device.linger(Duration::ZERO).await;
    let (earlier_resets, start) = (device.resets(), Instant::now());
    let started = shared.borrow().started;
    shared.borrow_mut().resetting.insert(index, (start, started));
    let reset = device.reset().await;
    shared.borrow_mut().resetting.remove(&index);
    shared.borrow_mut().resets += device.resets() - earlier_resets;
    let mut output = match reset {
        Ok(output) => output,
        Err(fault) => {
            device.close().await;
            return Ok(TraceOutcome::Died(fault));
        }
    };
    let (number, mut playing) = {
        let shared = &mut *shared.borrow_mut();
        let Some(play) = shared.plays.pop_front_if(|_| !shared.is_paused) else {
            return Ok(TraceOutcome::Nothing);
        };
        shared.started += 1;
        (shared.started - 1, shared.player.begin(play))
    };
    let ready = Instant::now();
    let fault = loop {
        let Some(input) = shared.borrow_mut().player.observe(&mut playing, output)? else { break None };
        shared.borrow_mut().steps += 1;
        match device.step(input).await {
            Ok(answer) => output = answer,
            Err(fault) => break Some(fault),
        }
    };
    let attempt = playing.end();
    // The first reset also starts or connects the target, so its time is not typical.
    if earlier_resets > 0 {
        shared.borrow_mut().reset_cost.add(ready - start, ready.elapsed(), attempt.steps());
    }
    let (evidence, unattributed) = (device.take_evidence(), device.take_unattributed());
    Ok(TraceOutcome::Played(Played {
        number,
        attempt,
        fault,
        evidence,
        unattributed,
        violations: device.take_violations(),
    }))
}

/// Releases the devices, and gives their remarks on the set-up.
pub(super) async fn close(devices: &mut [Device]) -> Vec<String> {
    let mut advice: Vec<String> = devices.iter().flat_map(Device::advice).collect();
    advice.sort();
    advice.dedup();
    future::join_all(devices.iter_mut().map(Device::close)).await;
    advice
}
