//! Decides which run has which target, and carries out what clients ask of runs.

#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use tonic::Status;

use super::config::Config;
use super::job::Job;
use super::record::{RequestFingerprint, RunRecord, State, microseconds_now};
use super::registry::RunRegistry;
use crate::error::{Error, Result};
use crate::run::Command;
use crate::spec::Spec;
use crate::store::Archive;

/// Takes a run to its end.
pub(super) type Work = fn(&Job, &Config) -> Result<Archive>;

/// Its methods wait for the disk, and for each other. Reading the [`RunRegistry`] waits for neither.
pub(super) struct Scheduler {
    pub(super) config: Config,
    pub(super) registry: RunRegistry,
    leases: Mutex<Leases>,
    lease_ended: Condvar,
    work: Work,
}

#[derive(Default)]
struct Leases {
    /// The name of the target of each run that has a thread, by the run's id.
    by_run: HashMap<String, Option<String>>,
    is_closing: bool,
}

impl Leases {
    fn has_room(&self, target: Option<&String>, config: &Config) -> bool {
        let holders = self.by_run.values().filter(|held| held.as_ref() == target).count();
        holders < if target.is_some() { 1 } else { config.limits.inline_runs }
    }
}

impl Scheduler {
    /// Reads the data folder. No run goes on before [`Scheduler::begin`].
    pub(super) fn open(config: Config, work: Work) -> Result<Arc<Self>> {
        let registry = RunRegistry::open(&config.data)?;
        Ok(Arc::new(Self { config, registry, leases: Mutex::default(), lease_ended: Condvar::new(), work }))
    }

    pub(super) fn begin(self: &Arc<Self>) {
        self.schedule(&mut self.lock());
    }

    /// Suspends all runs. Says whether they have let go of their targets in time.
    pub(super) fn close(&self, patience: Duration) -> bool {
        let mut leases = self.lock();
        leases.is_closing = true;
        for job in self.registry.all().iter().filter(|job| !job.record.borrow().is_cancelling) {
            job.commands.send_replace(Command::Suspend);
        }
        let waited =
            self.lease_ended.wait_timeout_while(leases, patience, |leases| !leases.by_run.is_empty());
        waited.is_ok_and(|(_, waited)| !waited.timed_out())
    }

    pub(super) fn find(&self, id: &str) -> Result<Arc<Job>, Status> {
        let missing =
            || Status::not_found(format!("there is no run \"{id:.80}\"; `probbbc list` shows the runs"));
        self.registry.find(id).ok_or_else(missing)
    }

    /// The run that an earlier request with the same id has started.
    pub(super) fn retried(&self, request: Option<&RequestFingerprint>) -> Result<Option<Arc<Job>>, Status> {
        let Some(request) = request else { return Ok(None) };
        let fingerprint = |job: &Job| {
            job.record.borrow().request.clone().filter(|fingerprint| fingerprint.id == request.id)
        };
        match self.registry.all().into_iter().find_map(|job| Some((fingerprint(&job)?, job))) {
            Some((fingerprint, job)) if fingerprint != *request => Err(Status::already_exists(format!(
                "run {} was started with this request id, but by a different request; choose another id",
                job.id
            ))),
            found => Ok(found.map(|(_, job)| job)),
        }
    }

    pub(super) fn start(
        self: &Arc<Self>,
        spec: &Spec,
        target: Option<String>,
        request: Option<RequestFingerprint>,
    ) -> Result<Arc<Job>, Status> {
        let mut leases = self.lock_unless_closing()?;
        if let Some(job) = self.retried(request.as_ref())? {
            return Ok(job);
        }
        self.check_queue(&leases, target.as_ref())?;
        let after_last = self.registry.all().last().map_or(0, |job| job.record.borrow().created + 1);
        let record = RunRecord::new(microseconds_now().max(after_last), target, spec, request);
        let job = self.registry.add(spec, record).map_err(internal)?;
        self.schedule(&mut leases);
        Ok(job)
    }

    fn check_queue(&self, leases: &Leases, target: Option<&String>) -> Result<(), Status> {
        let waits =
            |job: &&Arc<Job>| job.record.borrow().end.is_none() && !leases.by_run.contains_key(&job.id);
        let limit = self.config.limits.queued_runs;
        if !leases.has_room(target, &self.config) && self.registry.all().iter().filter(waits).count() >= limit
        {
            return Err(Status::resource_exhausted(format!(
                "the queue is at its limit of {limit} runs; try again later"
            )));
        }
        Ok(())
    }

    pub(super) fn pause(self: &Arc<Self>, job: &Job) -> Result<(), Status> {
        let _leases = self.lock_unless_closing()?;
        match job.state() {
            State::Paused => Ok(()),
            State::Queued | State::Running => {
                job.update(|record| record.state = State::Paused).map_err(internal)
            }
            _ => Err(too_late(job, "paused")),
        }
    }

    pub(super) fn resume(self: &Arc<Self>, job: &Job) -> Result<(), Status> {
        let mut leases = self.lock_unless_closing()?;
        let target = job.record.borrow().target.clone();
        match job.state() {
            State::Queued | State::Running => return Ok(()),
            State::Finished | State::Cancelled => return Err(too_late(job, "resumed")),
            State::Failed => self.check_queue(&leases, target.as_ref())?,
            State::Paused => {}
        }
        let state = if leases.by_run.contains_key(&job.id) { State::Running } else { State::Queued };
        job.update(|record| (record.state, record.end) = (state, None)).map_err(internal)?;
        self.schedule(&mut leases);
        Ok(())
    }

    /// A full disk must not keep a board from being freed, so this goes ahead without it.
    pub(super) fn cancel(self: &Arc<Self>, job: &Job) -> Result<(), Status> {
        let leases = self.lock_unless_closing()?;
        let status = job.status.borrow().clone();
        match job.state() {
            State::Cancelled => {}
            State::Finished | State::Failed => return Err(too_late(job, "cancelled")),
            _ if leases.by_run.contains_key(&job.id) => {
                job.update_or_log(|record| record.is_cancelling = true)
            }
            _ => job.update_or_log(|record| record.close(Ok(None), &status)),
        }
        Ok(())
    }

    pub(super) fn delete(self: &Arc<Self>, job: &Job) -> Result<(), Status> {
        let _leases = self.lock_unless_closing()?;
        if job.record.borrow().end.is_none() {
            return Err(Status::failed_precondition(format!(
                "run {} has not ended; cancel it first",
                job.id
            )));
        }
        self.registry.remove(job).map_err(internal)
    }

    fn lock(&self) -> MutexGuard<'_, Leases> {
        self.leases.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn lock_unless_closing(&self) -> Result<MutexGuard<'_, Leases>, Status> {
        Some(self.lock()).filter(|leases| !leases.is_closing).ok_or_else(stopping)
    }

    /// Gives each free target to the run that had it before a restart, or else to the oldest that waits.
    fn schedule(self: &Arc<Self>, leases: &mut Leases) {
        let mut jobs = self.registry.all();
        jobs.retain(|job| job.record.borrow().has_lease || job.state() == State::Queued);
        jobs.sort_by_key(|job| !job.record.borrow().has_lease);
        for job in jobs {
            let target = job.record.borrow().target.clone();
            if !leases.is_closing
                && !leases.by_run.contains_key(&job.id)
                && leases.has_room(target.as_ref(), &self.config)
            {
                self.launch(leases, job, target);
            }
        }
    }

    fn launch(self: &Arc<Self>, leases: &mut Leases, job: Arc<Job>, target: Option<String>) {
        let state = if job.state() == State::Paused { State::Paused } else { State::Running };
        job.update_or_log(|record| (record.state, record.has_lease) = (state, true));
        let (scheduler, own_job) = (self.clone(), job.clone());
        match thread::Builder::new()
            .name(format!("run {}", job.id))
            .spawn(move || scheduler.run_to_end(&own_job))
        {
            Ok(_) => drop(leases.by_run.insert(job.id.clone(), target)),
            Err(cause) => {
                let error = Error::failure(format!("cannot start a thread: {cause}"));
                job.update_or_log(|record| record.close(Err(&error), &record.status()));
            }
        }
    }

    /// The lease ends here, however the run does.
    fn run_to_end(self: &Arc<Self>, job: &Job) {
        let closed_record = |outcome: Result<Option<&Archive>, &Error>| {
            let (mut record, status) = (job.record.borrow().clone(), job.status.borrow().clone());
            record.close(outcome, &status);
            record
        };
        let work = || match (self.work)(job, &self.config) {
            Ok(archive) if archive.ending.is_none() => None,
            outcome => Some(closed_record(outcome.as_ref().map(Some))),
        };
        let closed = panic::catch_unwind(AssertUnwindSafe(work))
            .unwrap_or_else(|_| Some(closed_record(Err(&Error::panic()))));
        let mut leases = self.lock();
        if let Some(closed) = closed {
            job.update_or_log(|record| record.clone_from(&closed));
        }
        leases.by_run.remove(&job.id);
        self.lease_ended.notify_all();
        self.schedule(&mut leases);
    }
}

fn too_late(job: &Job, action: &str) -> Status {
    let state = format!("{:?}", job.state()).to_lowercase();
    Status::failed_precondition(format!("run {} has ended as {state}, and cannot be {action}", job.id))
}

pub(super) fn internal(error: Error) -> Status {
    Status::internal(error.to_string())
}

pub(super) fn stopping() -> Status {
    Status::unavailable("the daemon is stopping; try again once it is back")
}
