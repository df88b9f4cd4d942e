//! The loop between the search, the devices and the journal.

use std::collections::VecDeque;
use std::mem;
use std::pin::pin;
use std::time::Duration;

use probbbc_engine::{PlayedTrace, Stopped, TraceEnd};
use tokio::time::{self, Instant, MissedTickBehavior};

use super::device_pool::DevicePool;
use super::playing::Event;
use super::recorder::Recorder;
use super::search_thread::{Answers, SearchThread, SearchUpdate};
use super::status::{Clock, Command, Controls, Phase, Status};
use crate::error::{Error, Result};
use crate::store::{Pauses, Totals};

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
    /// The traces of the oldest batch so far, in the order in which they started.
    gathered: Vec<PlayedTrace>,
    /// The batches that have all their traces, and that the search has not been given yet.
    finished: Vec<Vec<PlayedTrace>>,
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
        let (batches, gathered, finished) = Default::default();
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
            finished,
            has_asked_for_batch: false,
        }
    }

    /// Plays until there is a reason to stop, and tells the search of it.
    pub(super) async fn drive(mut self) -> StopReason {
        let mut reason = self.play().await.unwrap_or_else(StopReason::Failed);
        self.pool.interrupt().into_iter().for_each(|event| self.record(event));
        self.finished.extend(Some(mem::take(&mut self.gathered)).filter(|traces| !traces.is_empty()));
        self.recorder.progress(&self.status.point, true);
        self.recorder.totals(self.totals());
        if let Err(error) = self.recorder.journal.sync_soon() {
            self.finished.clear();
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
            self.stop_clock_at_rest();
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
                    self.recorder.tick(self.totals(), &mut self.pool.shared_mut())?;
                    self.publish();
                }
                update = self.search_thread.next() => match update {
                    Some(update) => self.take_update(update),
                    None => return Ok(StopReason::Done),
                },
                event = self.pool.next() => self.take_event(event?)?,
            }
        }
    }

    fn set_paused(&mut self, is_paused: bool) {
        self.pool.set_paused(is_paused);
        self.clock.set_running(true);
        self.stop_clock_at_rest();
    }

    /// A pause begins only once the steps and resets under way are over. Until then the target is still driven.
    fn stop_clock_at_rest(&mut self) {
        if self.pool.shared().is_paused && self.pool.is_idle() {
            self.clock.set_running(false);
        }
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
            SearchUpdate::Progress { point, steps_left, failed, open } => {
                let header = &self.recorder.archive.header;
                let name =
                    |index| header.properties.get_index(index).map_or(&header.property, |it| it.0).clone();
                self.status.failed_properties = failed.into_iter().map(name).collect();
                self.status.open_properties = open.into_iter().map(name).collect();
                self.recorder.progress(&point, false);
                self.last_step = point.steps.saturating_add(steps_left);
                self.status.phase = if point.is_validating { Phase::Validating } else { Phase::Learning };
                self.status.point = point;
            }
        }
    }

    /// Writes down the `event`, and gathers the traces that no longer wait for an earlier one.
    fn record(&mut self, event: Event) {
        match event {
            Event::Played(played) => {
                if let Some(fault) = &played.fault {
                    self.status.faults += 1;
                    self.status.last_fault = Some(fault.message.clone());
                }
                self.recorder.played(*played, &self.pool.shared().player);
            }
            Event::Unattributed(unattributed) => self.recorder.unattributed(unattributed),
            Event::Checked(output) => self.recorder.checked(&output),
            Event::FailedReset(failure) => self.recorder.failed_reset(failure),
            Event::Listened(time) => self.recorder.listened(time),
            Event::Violations(violations) => self.recorder.violations(violations),
            Event::Dropped(warning) if self.status.warnings.contains(&warning) => {}
            Event::Dropped(warning) => {
                self.recorder.journal.dropped(&warning);
                self.status.warnings.push(warning);
            }
        }
        while let Some(played) = self.recorder.next_in_order() {
            self.gathered.push(played);
            if self.batches.pop_front_if(|size| *size == self.gathered.len()).is_some() {
                self.finished.push(mem::take(&mut self.gathered));
            }
        }
    }

    fn take_event(&mut self, event: Event) -> Result<()> {
        // All else may stand against a pass, and so must not wait in the buffer for a kill.
        let can_wait = matches!(&event, Event::Played(played) if played.trace.end == TraceEnd::Complete);
        self.record(event);
        if !can_wait || !self.finished.is_empty() {
            self.recorder.journal.flush()?;
        }
        if !self.finished.is_empty() {
            self.answer(None);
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

    /// Hands the finished batches to the search.
    fn answer(&mut self, interruption: Option<Stopped>) {
        let (totals, shared) = (self.totals(), self.pool.shared());
        self.search_thread.answer(Answers {
            batches: mem::take(&mut self.finished),
            incidents: self.recorder.take_incidents(),
            totals,
            reset_cost: shared.reset_cost.in_steps(),
            input_costs: shared.step_times.input_costs(),
            interruption,
        });
    }

    fn totals(&self) -> Totals {
        let shared = self.pool.shared();
        Totals {
            steps: self.earlier.steps + shared.steps,
            resets: self.earlier.resets + shared.resets,
            seconds: self.clock.elapsed().as_millis() as f64 / 1e3,
            step_pauses: Pauses::spanning(self.earlier.step_pauses, shared.step_times.pauses),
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
        self.status.set_devices(self.pool.tallies.members());
        if self.status.history.len() != self.recorder.archive.history.len() {
            self.status.history = self.recorder.archive.history.as_slice().into();
        }
        self.status.is_idle = !self.clock.is_running();
        if *self.controls.status.borrow() != self.status {
            self.controls.status.send_replace(self.status.clone());
        }
    }
}
