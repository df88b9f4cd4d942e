//! The loop between the search, the devices and the journal.

use std::collections::VecDeque;
use std::mem;
use std::pin::pin;
use std::time::Duration;

use probbbc_engine::{Attempt, Incident, Stopped};
use tokio::time::{self, Instant, MissedTickBehavior};

use super::device_pool::{DevicePool, Event, Played};
use super::recorder::Recorder;
use super::search_thread::{Answers, SearchThread, SearchUpdate};
use super::status::{Clock, Command, Controls, Phase, Status};
use crate::error::{Error, Result};
use crate::store::{InOrder, Totals, is_departure};

/// How often the status is published, and the journal's buffer is written to its file.
const TICK: Duration = Duration::from_millis(100);

/// One slow trace holds up its batch. With this many batches, the other devices stay at work even while one
/// plays a trace some fifty times as long as most.
const MOST_BATCHES_UNDER_WAY: usize = 16;

/// Why the devices were stopped.
pub(super) enum StopReason {
    /// The search needs no more traces.
    Done,
    OutOfTime,
    Cancelled,
    Suspended,
    Failed(Error),
}

pub(super) struct Driver<'a> {
    pool: DevicePool<'a>,
    search_thread: &'a mut SearchThread,
    recorder: &'a mut Recorder,
    controls: &'a mut Controls,
    max_time: Option<Duration>,
    status: Status,
    clock: Clock,
    /// What the run had used before this process took it up.
    earlier: Totals,
    /// The step by which the search expects to end at the latest.
    last_step: u64,
    /// The sizes of the batches under way, oldest first.
    batches: VecDeque<usize>,
    /// The attempts of the oldest batch so far, in the order in which they started.
    gathered: Vec<Attempt>,
    /// Attempts that wait for one that started before them.
    finished_early: InOrder<Attempt>,
    /// The incidents that the search has not been told of yet.
    incidents: Vec<Incident>,
    /// How many outputs the search knows.
    declared_outputs: usize,
    /// Whether the search has been asked for a batch since it last gave one.
    has_asked_for_batch: bool,
}

impl<'a> Driver<'a> {
    pub(super) fn new(
        pool: DevicePool<'a>,
        search_thread: &'a mut SearchThread,
        recorder: &'a mut Recorder,
        controls: &'a mut Controls,
        max_time: Option<Duration>,
    ) -> Self {
        let (status, earlier) = (controls.status.borrow().clone(), recorder.archive.totals);
        let declared_outputs = pool.shared().player.outputs_after(0).count();
        let (batches, gathered, finished_early) = Default::default();
        let (clock, last_step) = (Clock::new(earlier.elapsed()), status.max_steps);
        Self {
            pool,
            search_thread,
            recorder,
            controls,
            max_time,
            status,
            clock,
            earlier,
            last_step,
            batches,
            gathered,
            finished_early,
            incidents: Vec::new(),
            declared_outputs,
            has_asked_for_batch: false,
        }
    }

    /// Plays until there is a reason to stop, and tells the search of it.
    pub(super) async fn drive(mut self) -> StopReason {
        let mut reason = self.play().await.unwrap_or_else(StopReason::Failed);
        self.recorder.progress(&self.status.point, true);
        self.recorder.totals(self.totals());
        if let Err(error) = self.recorder.journal.sync_soon() {
            self.gathered.clear();
            reason = StopReason::Failed(error);
        }
        match reason {
            StopReason::Done | StopReason::Suspended => {}
            StopReason::OutOfTime => self.answer(Some(Stopped::Budget)),
            StopReason::Cancelled => self.answer(Some(Stopped::Cancelled)),
            StopReason::Failed(_) => self.answer(Some(Stopped::Failed)),
        }
        self.status.warnings.extend(self.pool.stuck_devices());
        self.status.phase = Phase::Concluding;
        self.publish();
        reason
    }

    async fn play(&mut self) -> Result<StopReason> {
        let mut ticks = time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut deadline = pin!(time::sleep(Duration::ZERO));
        self.controls.commands.mark_changed();
        loop {
            tokio::select! {
                biased;
                Ok(()) = self.controls.commands.changed() => {
                    let command = *self.controls.commands.borrow_and_update();
                    match command {
                        Command::Cancel => return Ok(StopReason::Cancelled),
                        Command::Suspend => return Ok(StopReason::Suspended),
                        Command::Run | Command::Pause => self.set_paused(command == Command::Pause),
                    }
                    self.publish();
                    deadline.as_mut().reset(Instant::now() + self.time_allowed().unwrap_or_default());
                }
                () = &mut deadline, if self.max_time.is_some() && self.clock.is_running() => {
                    return Ok(StopReason::OutOfTime);
                }
                _ = ticks.tick() => {
                    self.recorder.tick(self.totals())?;
                    self.publish();
                }
                update = self.search_thread.next() => match update {
                    Some(update) => self.take_update(update),
                    None => return Ok(StopReason::Done),
                },
                event = self.pool.next() => match event? {
                    Event::Played(played) => self.take_played(played)?,
                    Event::Dropped(warning) => self.status.warnings.push(warning),
                },
            }
        }
    }

    fn set_paused(&mut self, is_paused: bool) {
        self.pool.set_paused(is_paused);
        self.clock.set_running(!is_paused);
    }

    fn time_allowed(&self) -> Option<Duration> {
        Some(self.max_time?.saturating_sub(self.clock.elapsed()))
    }

    fn take_update(&mut self, update: SearchUpdate) {
        match update {
            SearchUpdate::Batch(batch) => {
                for announcement in &batch.announcements {
                    self.recorder.journal.validation(announcement);
                    self.recorder.archive.begin_measuring(announcement);
                }
                self.batches.push_back(batch.plays.len());
                self.pool.queue(batch.plays);
                self.has_asked_for_batch = false;
            }
            SearchUpdate::Progress { point, steps_left } => {
                self.recorder.progress(&point, false);
                self.last_step = point.steps.saturating_add(steps_left);
                self.status.phase = if point.is_validating { Phase::Validating } else { Phase::Learning };
                self.status.point = point;
            }
        }
    }

    fn take_played(&mut self, played: Played) -> Result<()> {
        self.recorder.played(&played, &self.pool.shared().player);
        self.incidents.extend(self.recorder.unattributed(played.unattributed));
        if let Some(fault) = played.fault {
            self.incidents.extend(is_departure(fault.kind.name()).then_some(Incident::Departure));
            self.status.faults += 1;
            self.status.last_fault = Some(fault.message);
        }
        self.finished_early.insert(played.number, played.attempt);
        while let Some(attempt) = self.finished_early.pop() {
            self.recorder.archive.keep(&attempt);
            self.gathered.push(attempt);
            if self.batches.pop_front_if(|size| *size == self.gathered.len()).is_some() {
                self.recorder.journal.flush()?;
                self.answer(None);
            }
        }
        // Several devices can run out of plays behind one slow trace, and then get another batch. A single
        // device never does, so that its batches depend on the seed alone.
        let is_held_up =
            (2..MOST_BATCHES_UNDER_WAY).contains(&self.batches.len()) && self.pool.is_short_of_plays();
        if is_held_up && !mem::replace(&mut self.has_asked_for_batch, true) {
            self.search_thread.ask_for_more();
        }
        Ok(())
    }

    /// Hands the gathered attempts to the search.
    fn answer(&mut self, interruption: Option<Stopped>) {
        let (totals, shared) = (self.totals(), self.pool.shared());
        let outputs: Vec<_> = shared.player.outputs_after(self.declared_outputs).cloned().collect();
        self.declared_outputs += outputs.len();
        let (attempts, reset_cost) = (mem::take(&mut self.gathered), shared.reset_cost.in_steps());
        let incidents = mem::take(&mut self.incidents);
        self.search_thread.answer(Answers { outputs, attempts, incidents, totals, reset_cost, interruption });
    }

    fn totals(&self) -> Totals {
        let shared = self.pool.shared();
        Totals {
            steps: self.earlier.steps + shared.steps,
            resets: self.earlier.resets + shared.resets,
            seconds: self.clock.elapsed().as_millis() as f64 / 1e3,
        }
    }

    fn publish(&mut self) {
        let totals = self.totals();
        let speed = self.clock.speed(totals.steps);
        let by_steps =
            Duration::try_from_secs_f64(self.last_step.saturating_sub(totals.steps) as f64 / speed);
        self.status.time_left = by_steps.into_iter().chain(self.time_allowed()).min();
        self.status.totals = totals;
        self.status.steps_per_second = speed;
        self.status.set_devices(self.pool.members.clone());
        if self.status.history.len() != self.recorder.archive.history.len() {
            self.status.history = self.recorder.archive.history.as_slice().into();
        }
        self.status.is_idle = !self.clock.is_running() && self.pool.is_idle();
        if *self.controls.status.borrow() != self.status {
            self.controls.status.send_replace(self.status.clone());
        }
    }
}
