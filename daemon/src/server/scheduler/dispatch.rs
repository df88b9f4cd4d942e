//! Starts the threads of runs and of health checks, and takes in how they end.

use std::collections::HashSet;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::Scheduler;
use super::placement::{Lease, NextCheck, Resources, candidates};
use crate::error::{Error, Exit, Result};
use crate::rpc::Remedy;
use crate::server::config::Config;
use crate::server::health_check;
use crate::server::job::Job;
use crate::server::record::{End, RunRecord, State, microseconds_now};
use crate::server::target_states::{Condition, Health};
use crate::store::{check_writable, is_disk_trouble};

/// How often deadlines, health checks and the disk are looked after.
const TICK: Duration = Duration::from_millis(250);
const DISK_TEST_INTERVAL: Duration = Duration::from_secs(1);
/// The pause between two health checks of a target doubles from the first to the longest. That leaves most
/// of a minute for the check that finds the target back.
const FIRST_CHECK_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_CHECK_INTERVAL: Duration = Duration::from_secs(15);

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
        self.schedule(&mut resources);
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
        for job in jobs {
            let record = job.record.borrow().clone();
            if record.is_cancelling {
                self.cancel_waiting(resources, &config, job);
            } else if record.start_deadline.is_some_and(|deadline| deadline < now) {
                let end = End::of_error(&waited_too_long(&record), &record.status());
                _ = resources.force_update(&job, |record| record.close(end));
            } else if record.state != State::Paused || record.has_lease {
                match resources.place(&record, &config, &requested) {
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
        // A probe tells of a target's health too, and its user should not wait for a check.
        awaited.retain(|&name| !to_be_probed.contains(name));
        self.check_targets(resources, &config, awaited);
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
        let lease = resources.leases.remove(&job.id);
        if let Some(outcome) = outcome {
            // The health is saved first: after a kill in between, the next run must not meet a dead target.
            if let Some(Lease::Targets(names)) = lease {
                let status = job.status.borrow().clone();
                let condition = |(index, name)| Some((name, Condition::in_run(&status, index, None)?));
                self.set_conditions(&mut resources, names.iter().enumerate().filter_map(condition));
            }
            settle(&mut resources, job, outcome);
        }
        self.thread_ended.notify_all();
        self.schedule(&mut resources);
    }

    fn set_conditions<'a>(
        &self,
        resources: &mut Resources,
        all: impl Iterator<Item = (&'a String, Condition)>,
    ) {
        for (name, condition) in all {
            if condition.health != Health::Down {
                resources.next_checks.remove(name);
            }
            resources.targets.set_condition(name, condition);
        }
        if let Err(error) = resources.targets.save()
            && is_disk_trouble(&error, &self.registry.folder)
        {
            resources.wait_for_disk(&error);
        }
    }

    /// Checks those of the `awaited` targets that are down, when it is their time, and leaves all others alone.
    fn check_targets(
        self: &Arc<Self>,
        resources: &mut Resources,
        config: &Config,
        mut awaited: HashSet<&str>,
    ) {
        awaited.retain(|name| {
            let is_free = resources.targets.get(name).hold.is_none() && resources.holder(name).is_none();
            is_free && resources.health(name) == Health::Down
        });
        for (_, abort) in resources.checks.iter().filter(|(name, _)| !awaited.contains(name.as_str())) {
            abort.send_replace(true);
        }
        for name in awaited {
            let is_due = resources.next_checks.get(name).is_none_or(|next| next.time <= Instant::now());
            if is_due && !resources.checks.contains_key(name) {
                let (abort, is_aborted) = watch::channel(false);
                let (scheduler, member) = (self.clone(), config.targets[name].member.clone());
                let work = move || {
                    let name = member.name.clone();
                    let found =
                        panic::catch_unwind(AssertUnwindSafe(|| health_check::check(member, is_aborted)));
                    scheduler.end_check(&name, found.ok().flatten());
                };
                if spawn(format!("check {name}"), work).is_ok() {
                    resources.checks.insert(name.into(), abort);
                }
            }
        }
    }

    fn end_check(self: &Arc<Self>, name: &String, found: Option<Condition>) {
        let mut resources = self.lock();
        if resources.checks.remove(name).is_some_and(|abort| !*abort.borrow()) {
            let last = resources.next_checks.get(name).map(|next| next.interval);
            let interval = last.map_or(FIRST_CHECK_INTERVAL, |last| LONGEST_CHECK_INTERVAL.min(2 * last));
            resources
                .next_checks
                .insert(name.clone(), NextCheck { time: Instant::now() + interval, interval });
            self.set_conditions(&mut resources, found.map(|condition| (name, condition)).into_iter());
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
            _ = resources.force_update(job, give_up_lease);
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

fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = thread::Builder::new().name(name).spawn(work);
    thread.map(drop).map_err(|cause| Error::failure(format!("cannot start a thread: {cause}")))
}
