//! One of the daemon's runs.

use std::path::PathBuf;

use tokio::sync::watch;

use super::admission;
use super::config::Config;
use super::ticket::{State, Ticket};
use crate::error::{Error, Result};
use crate::run::{self, Controls, Order, Status};
use crate::spec::Document;
use crate::store::{Archive, RunFolder, SPEC};

/// Anyone may read it at any time. Only the [`super::lab::Lab`] changes its ticket and gives it orders.
pub(super) struct Job {
    pub(super) id: String,
    pub(super) folder: PathBuf,
    pub(super) ticket: watch::Sender<Ticket>,
    pub(super) status: watch::Sender<Status>,
    pub(super) orders: watch::Sender<Order>,
}

impl Job {
    pub(super) fn new(id: String, folder: PathBuf, ticket: Ticket) -> Self {
        // A journal that cannot be read fails the run when its turn comes.
        let archive = ticket.has_lease.then(|| Archive::read(&folder).ok()).flatten();
        let status = archive.map_or_else(|| ticket.status(), |archive| Status::of(&archive));
        let orders = watch::Sender::new(order_for(&ticket));
        Self { id, folder, ticket: watch::Sender::new(ticket), status: watch::Sender::new(status), orders }
    }

    pub(super) fn state(&self) -> State {
        self.ticket.borrow().state
    }

    /// Changes the ticket on disk, and only then for those who read it.
    pub(super) fn amend(&self, change: impl FnOnce(&mut Ticket)) -> Result<()> {
        let mut ticket = self.ticket.borrow().clone();
        change(&mut ticket);
        ticket.write(&self.folder)?;
        self.adopt(ticket);
        Ok(())
    }

    /// The same for what has happened whether or not the disk takes it. A restart then goes by the journal.
    pub(super) fn note(&self, change: impl Fn(&mut Ticket)) {
        if let Err(error) = self.amend(&change) {
            tracing::error!(run = self.id, "{error}");
            let mut ticket = self.ticket.borrow().clone();
            change(&mut ticket);
            self.adopt(ticket);
        }
    }

    fn adopt(&self, ticket: Ticket) {
        if ticket.state != self.state() {
            let error = ticket.end.as_ref().and_then(|end| end.error.as_deref());
            tracing::info!(run = self.id, target = ticket.target, error, "{:?}", ticket.state);
        }
        if ticket.end.is_some() {
            self.status.send_replace(ticket.status());
        }
        self.orders.send_replace(order_for(&ticket));
        self.ticket.send_replace(ticket);
    }

    /// Takes the run from its journal to its end, on this thread.
    pub(super) fn execute(&self, config: &Config) -> Result<Archive> {
        let folder = RunFolder::lock(&self.folder)?;
        let archive = Archive::read(&self.folder)?;
        if archive.is_complete() {
            return run::write_results(&archive, &folder).map(|()| archive);
        }
        // The config may have changed since, and so the spec is admitted afresh.
        let target = self.ticket.borrow().target.clone();
        let spec =
            admission::check(&Document::load(&self.folder.join(SPEC), &[])?, target.as_deref(), config)
                .map_err(|refusal| Error::bad_input(refusal.message()))?;
        run::execute(
            &spec,
            &folder,
            archive,
            Controls { orders: self.orders.subscribe(), status: self.status.clone() },
        )
    }
}

fn order_for(ticket: &Ticket) -> Order {
    match ticket.state {
        _ if ticket.is_cancelling => Order::Cancel,
        State::Paused => Order::Pause,
        _ => Order::Go,
    }
}
