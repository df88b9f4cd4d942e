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
use super::shelf::Shelf;
use super::ticket::{RequestMark, State, Ticket, microseconds_now};
use crate::error::{Error, Result};
use crate::run::Order;
use crate::spec::Spec;
use crate::store::Archive;

/// Takes a run to its end.
pub(super) type Work = fn(&Job, &Config) -> Result<Archive>;

/// Its methods wait for the disk, and for each other. Reading the [`Shelf`] waits for neither.
pub(super) struct Lab {
    pub(super) config: Config,
    pub(super) shelf: Shelf,
    desk: Mutex<Desk>,
    lease_ended: Condvar,
    work: Work,
}

#[derive(Default)]
struct Desk {
    /// The name of the target of each run that has a thread, by the run's id.
    leases: HashMap<String, Option<String>>,
    is_closing: bool,
}

impl Desk {
    fn has_room(&self, target: Option<&String>, config: &Config) -> bool {
        let holders = self.leases.values().filter(|held| held.as_ref() == target).count();
        holders < if target.is_some() { 1 } else { config.limits.inline_runs }
    }
}

impl Lab {
    /// Reads the data folder. No run goes on before [`Lab::begin`].
    pub(super) fn open(config: Config, work: Work) -> Result<Arc<Self>> {
        let shelf = Shelf::open(&config.data)?;
        Ok(Arc::new(Self { config, shelf, desk: Mutex::default(), lease_ended: Condvar::new(), work }))
    }

    pub(super) fn begin(self: &Arc<Self>) {
        self.schedule(&mut self.desk());
    }

    /// Suspends all runs. Says whether they have let go of their targets in time.
    pub(super) fn close(&self, patience: Duration) -> bool {
        let mut desk = self.desk();
        desk.is_closing = true;
        for job in self.shelf.all().iter().filter(|job| !job.ticket.borrow().is_cancelling) {
            job.orders.send_replace(Order::Suspend);
        }
        let waited = self.lease_ended.wait_timeout_while(desk, patience, |desk| !desk.leases.is_empty());
        waited.is_ok_and(|(_, waited)| !waited.timed_out())
    }

    pub(super) fn find(&self, id: &str) -> Result<Arc<Job>, Status> {
        let missing =
            || Status::not_found(format!("there is no run \"{id:.80}\"; `probbbc list` shows the runs"));
        self.shelf.find(id).ok_or_else(missing)
    }

    /// The run that an earlier request with the same id has started.
    pub(super) fn retried(&self, request: Option<&RequestMark>) -> Result<Option<Arc<Job>>, Status> {
        let Some(request) = request else { return Ok(None) };
        let mark = |job: &Job| job.ticket.borrow().request.clone().filter(|mark| mark.id == request.id);
        match self.shelf.all().into_iter().find_map(|job| Some((mark(&job)?, job))) {
            Some((mark, job)) if mark != *request => Err(Status::already_exists(format!(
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
        request: Option<RequestMark>,
    ) -> Result<Arc<Job>, Status> {
        let mut desk = self.open_desk()?;
        if let Some(job) = self.retried(request.as_ref())? {
            return Ok(job);
        }
        self.check_queue(&desk, target.as_ref())?;
        let after_last = self.shelf.all().last().map_or(0, |job| job.ticket.borrow().created + 1);
        let ticket = Ticket::new(microseconds_now().max(after_last), target, spec, request);
        let job = self.shelf.add(spec, ticket).map_err(internal)?;
        self.schedule(&mut desk);
        Ok(job)
    }

    fn check_queue(&self, desk: &Desk, target: Option<&String>) -> Result<(), Status> {
        let waits = |job: &&Arc<Job>| job.ticket.borrow().end.is_none() && !desk.leases.contains_key(&job.id);
        let limit = self.config.limits.queued_runs;
        if !desk.has_room(target, &self.config) && self.shelf.all().iter().filter(waits).count() >= limit {
            return Err(Status::resource_exhausted(format!(
                "the queue is at its limit of {limit} runs; try again later"
            )));
        }
        Ok(())
    }

    pub(super) fn pause(self: &Arc<Self>, job: &Job) -> Result<(), Status> {
        let _desk = self.open_desk()?;
        match job.state() {
            State::Paused => Ok(()),
            State::Queued | State::Running => {
                job.amend(|ticket| ticket.state = State::Paused).map_err(internal)
            }
            _ => Err(too_late(job, "paused")),
        }
    }

    pub(super) fn resume(self: &Arc<Self>, job: &Job) -> Result<(), Status> {
        let mut desk = self.open_desk()?;
        let target = job.ticket.borrow().target.clone();
        match job.state() {
            State::Queued | State::Running => return Ok(()),
            State::Finished | State::Cancelled => return Err(too_late(job, "resumed")),
            State::Failed => self.check_queue(&desk, target.as_ref())?,
            State::Paused => {}
        }
        let state = if desk.leases.contains_key(&job.id) { State::Running } else { State::Queued };
        job.amend(|ticket| (ticket.state, ticket.end) = (state, None)).map_err(internal)?;
        self.schedule(&mut desk);
        Ok(())
    }

    /// A full disk must not keep a board from being freed, so this goes ahead without it.
    pub(super) fn cancel(self: &Arc<Self>, job: &Job) -> Result<(), Status> {
        let desk = self.open_desk()?;
        let status = job.status.borrow().clone();
        match job.state() {
            State::Cancelled => {}
            State::Finished | State::Failed => return Err(too_late(job, "cancelled")),
            _ if desk.leases.contains_key(&job.id) => job.note(|ticket| ticket.is_cancelling = true),
            _ => job.note(|ticket| ticket.close(Ok(None), &status)),
        }
        Ok(())
    }

    pub(super) fn delete(self: &Arc<Self>, job: &Job) -> Result<(), Status> {
        let _desk = self.open_desk()?;
        if job.ticket.borrow().end.is_none() {
            return Err(Status::failed_precondition(format!(
                "run {} has not ended; cancel it first",
                job.id
            )));
        }
        self.shelf.remove(job).map_err(internal)
    }

    fn desk(&self) -> MutexGuard<'_, Desk> {
        self.desk.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn open_desk(&self) -> Result<MutexGuard<'_, Desk>, Status> {
        Some(self.desk()).filter(|desk| !desk.is_closing).ok_or_else(stopping)
    }

    /// Gives each free target to the run that had it before a restart, or else to the oldest that waits.
    fn schedule(self: &Arc<Self>, desk: &mut Desk) {
        let mut jobs = self.shelf.all();
        jobs.retain(|job| job.ticket.borrow().has_lease || job.state() == State::Queued);
        jobs.sort_by_key(|job| !job.ticket.borrow().has_lease);
        for job in jobs {
            let target = job.ticket.borrow().target.clone();
            if !desk.is_closing
                && !desk.leases.contains_key(&job.id)
                && desk.has_room(target.as_ref(), &self.config)
            {
                self.launch(desk, job, target);
            }
        }
    }

    fn launch(self: &Arc<Self>, desk: &mut Desk, job: Arc<Job>, target: Option<String>) {
        let state = if job.state() == State::Paused { State::Paused } else { State::Running };
        job.note(|ticket| (ticket.state, ticket.has_lease) = (state, true));
        let (lab, own_job) = (self.clone(), job.clone());
        match thread::Builder::new().name(format!("run {}", job.id)).spawn(move || lab.see_through(&own_job))
        {
            Ok(_) => drop(desk.leases.insert(job.id.clone(), target)),
            Err(cause) => {
                let error = Error::failure(format!("cannot start a thread: {cause}"));
                job.note(|ticket| ticket.close(Err(&error), &ticket.status()));
            }
        }
    }

    /// The lease ends here, however the run does.
    fn see_through(self: &Arc<Self>, job: &Job) {
        let closed_ticket = |outcome: Result<Option<&Archive>, &Error>| {
            let (mut ticket, status) = (job.ticket.borrow().clone(), job.status.borrow().clone());
            ticket.close(outcome, &status);
            ticket
        };
        let work = || match (self.work)(job, &self.config) {
            Ok(archive) if archive.ending.is_none() => None,
            outcome => Some(closed_ticket(outcome.as_ref().map(Some))),
        };
        let closed = panic::catch_unwind(AssertUnwindSafe(work))
            .unwrap_or_else(|_| Some(closed_ticket(Err(&Error::panic()))));
        let mut desk = self.desk();
        if let Some(closed) = closed {
            job.note(|ticket| ticket.clone_from(&closed));
        }
        desk.leases.remove(&job.id);
        self.lease_ended.notify_all();
        self.schedule(&mut desk);
    }
}

fn too_late(job: &Job, deed: &str) -> Status {
    let state = format!("{:?}", job.state()).to_lowercase();
    Status::failed_precondition(format!("run {} has ended as {state}, and cannot be {deed}", job.id))
}

pub(super) fn internal(error: Error) -> Status {
    Status::internal(error.to_string())
}

pub(super) fn stopping() -> Status {
    Status::unavailable("the daemon is stopping; try again once it is back")
}
