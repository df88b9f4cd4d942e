//! Starts the threads that look after the runs' workers, and takes in how they end.

use std::collections::HashSet;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use probbbc_proto::v1::{Wait, WaitReason};

use super::Scheduler;
use super::placement::{Lease, Resources, candidates, wait};
use crate::error::{Error, Exit, Result};
use crate::rpc::Remedy;
use crate::server::config::Config;
use crate::server::job::Job;
use crate::server::memory::{self, MEGABYTE};
use crate::server::record::{End, RunRecord, Starts, State, microseconds_now};
use crate::store::{check_writable, is_disk_trouble};

/// How often deadlines, health, memory and the disk are looked after.
const TICK: Duration = Duration::from_millis(250);
const DISK_TEST_INTERVAL: Duration = Duration::from_secs(1);

impl Scheduler {
    /// Lets the runs go on, and looks after the queue from now on.
    pub(in crate::server) fn begin(self: &Arc<Self>) -> Result<()> {
        self.schedule(&mut self.lock());
        let scheduler = Arc::downgrade(self);
        spawn("scheduler".into(), move || {
            while let Some(scheduler) = scheduler.upgrade() {
                scheduler.tick();
                drop(scheduler);
                thread::sleep(TICK);
            }
        })
    }

    fn tick(self: &Arc<Self>) {
        let mut resources = self.lock();
        if let Some(trouble) = &mut resources.disk_trouble
            && trouble.last_test.elapsed() >= DISK_TEST_INTERVAL
        {
            trouble.last_test = Instant::now();
            if check_writable(&self.registry.folder).is_ok() {
                tracing::info!("the disk takes writes again");
                resources.disk_trouble = None;
                self.save_all(&mut resources);
            }
        }
        if resources.is_closing {
            return;
        }
        let (jobs, limit) = (self.working_jobs(&resources), self.config().limits.memory_bytes());
        jobs.iter().for_each(|job| self.take_conditions(&mut resources, job, false));
        let usages = || jobs.iter().map(|job| *job.memory.borrow()).collect::<Vec<_>>();
        while let Some((index, excess)) = memory::to_give_way(&usages(), limit) {
            tracing::warn!(run = jobs[index].id, "stopped, as the runs are past `limits.memory_mb`");
            jobs[index].memory.send_modify(|usage| usage.give_way(excess, limit));
        }
        self.schedule(&mut resources);
    }

    /// The runs that have a thread, oldest first.
    fn working_jobs(&self, resources: &Resources) -> Vec<Arc<Job>> {
        let mut jobs = self.registry.all();
        jobs.retain(|job| resources.leases.contains_key(&job.id));
        jobs
    }

    /// Why a run that has done harm before, or may have, cannot go on beside the others now.
    fn check_room(&self, resources: &Resources, config: &Config, job: &Job) -> Result<(), Wait> {
        let is_suspect = |job: &Job| job.record.borrow().starts.is_suspect(job.status.borrow().totals.steps);
        if is_suspect(job)
            && let Some(other) = self.working_jobs(resources).iter().find(|it| is_suspect(it))
        {
            let text = format!("the daemon keeps being killed, so run {} is tried first", other.id);
            return Err(wait(WaitReason::Busy, text));
        }
        let wanted = job.memory.borrow().wanted;
        let claimed =
            || self.working_jobs(resources).iter().map(|it| it.memory.borrow().claim()).sum::<u64>();
        if wanted > 0 && claimed() > config.limits.memory_bytes().saturating_sub(wanted) {
            let (wanted, limit) = (wanted / MEGABYTE, config.limits.memory_mb);
            let text = format!(
                "it needs {wanted} MB of memory, and other runs leave less of the limit of {limit} MB"
            );
            return Err(wait(WaitReason::Memory, text));
        }
        Ok(())
    }

    /// Whether the `job` would have its memory but for runs younger than itself. Then no further one may start,
    /// or they could keep it out for ever.
    fn is_kept_out_by_younger(&self, resources: &Resources, config: &Config, job: &Job) -> bool {
        let (created, wanted) = (job.record.borrow().created, job.memory.borrow().wanted);
        let older =
            self.working_jobs(resources).into_iter().filter(|it| it.record.borrow().created < created);
        older.map(|it| it.memory.borrow().claim()).sum::<u64>() + wanted <= config.limits.memory_bytes()
    }

    /// Writes whatever the disk has refused so far.
    fn save_all(&self, resources: &mut Resources) {
        let (jobs, targets) = (self.registry.all(), resources.targets.save());
        for error in jobs.iter().map(|job| job.save()).chain([targets]).filter_map(Result::err) {
            tracing::error!("{error}");
            if is_disk_trouble(&error, &self.registry.folder) {
                return resources.wait_for_disk(&error);
            }
        }
    }

    pub(super) fn schedule(self: &Arc<Self>, resources: &mut Resources) {
        self.schedule_at(resources, microseconds_now());
    }

    /// Gives each free target to the run that had it before a restart, or else to the oldest that waits.
    pub(super) fn schedule_at(self: &Arc<Self>, resources: &mut Resources, now: u64) {
        if resources.is_closing {
            return;
        }
        let (config, mut jobs) = (self.config(), self.waiting_jobs(resources));
        jobs.sort_by_key(|job| !job.record.borrow().has_lease);
        let requested = jobs.iter().filter_map(|job| job.record.borrow().target.clone()).collect();
        let (mut awaited, mut to_be_probed) = (HashSet::new(), HashSet::new());
        let mut next_for_memory: Option<Arc<Job>> = None;
        for job in jobs {
            let record = job.record.borrow().clone();
            if record.is_cancelling {
                self.cancel_waiting(resources, &config, job);
            } else if record.start_deadline.is_some_and(|deadline| deadline < now) {
                let end = End::of_error(&waited_too_long(&record), &record.status());
                _ = resources.force_update(&job, |record| record.close(end));
            } else if record.state != State::Paused || record.has_lease {
                let room = self.check_room(resources, &config, &job);
                let room = match &next_for_memory {
                    Some(first) if room.is_ok() && !record.has_lease && !record.is_probe() => Err(wait(
                        WaitReason::Memory,
                        format!("run {} waits for memory, and goes first", first.id),
                    )),
                    None if record.state != State::Paused
                        && room.as_ref().is_err_and(|it| it.reason() == WaitReason::Memory)
                        && self.is_kept_out_by_younger(resources, &config, &job) =>
                    {
                        next_for_memory = Some(job.clone());
                        room
                    }
                    _ => room,
                };
                match room.and_then(|()| resources.place(&record, &config, &requested)) {
                    Ok(lease) => self.launch(resources, &config, job, lease),
                    Err(wait) => {
                        if record.has_lease {
                            _ = resources.force_update(&job, give_up_lease);
                        }
                        job.set_wait((record.state != State::Paused).then_some(wait));
                        awaited.extend(candidates(&record, &config));
                        to_be_probed.extend(record.target.clone().filter(|_| record.is_probe()));
                    }
                }
            }
        }
        self.check_targets(resources, &config, &awaited, &to_be_probed);
    }

    /// Ends a cancelled run that has no thread. If it has traces, it gets one to write its result files.
    fn cancel_waiting(self: &Arc<Self>, resources: &mut Resources, config: &Arc<Config>, job: Arc<Job>) {
        let status = job.status.borrow().clone();
        if status.totals.steps > 0 {
            self.spawn_run(resources, config, job, Lease::Nothing);
        } else {
            _ = resources.force_update(&job, |record| record.close(End::new(Exit::Interrupted, &status)));
        }
    }

    fn launch(
        self: &Arc<Self>,
        resources: &mut Resources,
        config: &Arc<Config>,
        job: Arc<Job>,
        lease: Lease,
    ) {
        let members = if let Lease::Targets(names) = &lease { names.clone() } else { Vec::new() };
        let is_recorded = job.record.borrow().has_lease && job.record.borrow().members == members;
        let take_lease = |record: &mut RunRecord| {
            record.state = if record.state == State::Paused { State::Paused } else { State::Running };
            (record.has_lease, record.members, record.start_deadline) = (true, members, None);
            record.started.get_or_insert_with(microseconds_now);
        };
        // What an earlier attempt found out about its devices says nothing of these.
        job.status.send_modify(|status| status.set_devices(Vec::new()));
        match if is_recorded { Ok(()) } else { job.update(take_lease) } {
            Ok(()) => self.spawn_run(resources, config, job, lease),
            Err(error) => settle(resources, &job, Err(error)),
        }
    }

    fn spawn_run(
        self: &Arc<Self>,
        resources: &mut Resources,
        config: &Arc<Config>,
        job: Arc<Job>,
        lease: Lease,
    ) {
        // A paused run takes no steps, however sound it is.
        if job.state() != State::Paused {
            let steps = job.status.borrow().totals.steps;
            _ = resources.force_update(&job, |record| record.starts = record.starts.next(steps));
        }
        let (scheduler, config, own_job) = (self.clone(), config.clone(), job.clone());
        match spawn(format!("run {}", job.id), move || scheduler.run_to_end(&own_job, &config)) {
            Ok(()) => drop(resources.leases.insert(job.id.clone(), lease)),
            Err(error) => settle(resources, &job, Err(error)),
        }
    }

    /// The lease ends here, however the run does.
    fn run_to_end(self: &Arc<Self>, job: &Job, config: &Config) {
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| (self.work)(job, config)));
        let outcome = outcome.unwrap_or_else(|_| Err(Error::panic())).transpose();
        let mut resources = self.lock();
        self.take_conditions(&mut resources, job, outcome.is_some());
        resources.leases.remove(&job.id);
        job.memory.send_modify(|usage| usage.excess = None);
        match outcome {
            Some(outcome) => settle(&mut resources, job, outcome),
            None => {
                job.status.send_modify(|status| (status.steps_per_second, status.time_left) = (0.0, None));
                _ = resources.force_update(job, |record| record.starts = Starts::default());
            }
        }
        self.thread_ended.notify_all();
        self.schedule(&mut resources);
    }
}

/// Ends a run that has no thread any more, or puts it back into the queue if it only lacks a working disk.
fn settle(resources: &mut Resources, job: &Job, outcome: Result<End>) {
    let (status, is_cancelling) = (job.status.borrow().clone(), job.record.borrow().is_cancelling);
    let end = match outcome {
        Ok(end) => end,
        Err(error) if is_cancelling => {
            let text = format!("the run is cancelled, but has no result files: {error}");
            End::of_error(&Error::new(Exit::Interrupted, text), &status)
        }
        Err(error) if is_disk_trouble(&error, &job.folder) => {
            resources.wait_for_disk(&error);
            job.status.send_modify(|status| (status.steps_per_second, status.time_left) = (0.0, None));
            _ = resources.force_update(job, |record| {
                record.starts = Starts::default();
                give_up_lease(record);
            });
            return;
        }
        Err(error) => End::of_error(&error, &status),
    };
    _ = resources.force_update(job, |record| record.close(end));
}

fn give_up_lease(record: &mut RunRecord) {
    record.has_lease = false;
    if record.state == State::Running {
        record.state = State::Queued;
    }
}

fn waited_too_long(record: &RunRecord) -> Error {
    let microseconds = record.start_deadline.unwrap_or_default().saturating_sub(record.created);
    let limit = humantime::format_duration(Duration::from_millis(microseconds.div_ceil(1_000)));
    let cause = record.wait.as_ref().map(|wait| format!(", as {}", wait.text)).unwrap_or_default();
    Error::failure(format!(
        "the run did not start within {} of {limit}{cause}; {} queues it again",
        Remedy::LONGEST_WAIT,
        Remedy::RESUME
    ))
}

pub(super) fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = thread::Builder::new().name(name).spawn(work);
    thread.map(drop).map_err(|cause| Error::failure(format!("cannot start a thread: {cause}")))
}
