//! A board's side of a lease: waiting for its place, checking that it still has it, and giving it back.

use std::sync::mpsc;
use std::time::Duration;
use std::{fmt, thread};

use tokio::sync::watch;
use tokio::time::timeout;

use super::holder::{Acquisition, Holder, State, taken_away};
use super::keys::Request;
use super::resources::Console;
use crate::log::Log;
use crate::target::{Fault, FaultKind};

/// How long the end of a lease waits for the release, in which an exporter stops its serial server.
const RELEASE_TIME: Duration = Duration::from_secs(8);
/// How long the coordinator may take to confirm that a place is still held.
const CONFIRMATION_TIME: Duration = Duration::from_secs(30);

/// The use of one place. Nothing is reserved before [`Lease::acquire`], and dropping the lease releases all.
pub(crate) struct Lease {
    request: Request,
    log: Log,
    holder: Option<HolderThread>,
}

/// The holder has a thread of its own, so that it answers the coordinator's pings whatever the run's thread does.
struct HolderThread {
    state: watch::Receiver<State>,
    /// Dropped to stop the holder.
    stop: watch::Sender<()>,
    /// Disconnects when the holder has ended.
    ended: mpsc::Receiver<()>,
}

impl HolderThread {
    fn start(request: &Request, log: &Log) -> std::io::Result<Self> {
        let ((state_sender, state), (stop, stop_receiver)) =
            (watch::channel(State::Waiting), watch::channel(()));
        let (is_running, ended) = mpsc::channel();
        let holder = Holder::new(request.clone(), state_sender, stop_receiver, log.clone());
        thread::Builder::new().name("labgrid".into()).spawn(move || {
            let _is_running = is_running;
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.map(|runtime| runtime.block_on(holder.run()))
        })?;
        Ok(Self { state, stop, ended })
    }

    /// Stops the holder, and blocks until it has released its place.
    fn finish(self) {
        drop(self.stop);
        let _ = self.ended.recv_timeout(RELEASE_TIME);
    }
}

impl Lease {
    pub(crate) fn new(request: Request, log: Log) -> Self {
        Self { request, log, holder: None }
    }

    /// Waits until a place is held. An error is final. The future may be dropped.
    pub(crate) async fn acquire(&mut self) -> Result<HeldPlace, Fault> {
        let fatal = |message: &str| Fault::new(FaultKind::Fatal, message);
        let holder = match &mut self.holder {
            Some(holder) => holder,
            none => none.insert(
                HolderThread::start(&self.request, &self.log)
                    .map_err(|error| fatal(&format!("cannot start a thread for labgrid: {error}")))?,
            ),
        };
        let (state, coordinator) = (holder.state.clone(), self.request.coordinator.clone());
        let settled = holder.state.wait_for(|state| !matches!(state, State::Waiting)).await;
        match settled.as_deref() {
            Ok(State::Held(acquisition)) => {
                Ok(HeldPlace { acquisition: Acquisition::clone(acquisition), coordinator, state })
            }
            Ok(State::Failed(message)) => Err(fatal(message)),
            Ok(State::Waiting) | Err(_) => Err(fatal("the thread for labgrid has ended")),
        }
    }

    /// Gives the place back, or leaves the queue for it.
    pub(crate) async fn release(&mut self) {
        if let Some(holder) = self.holder.take() {
            let _ = tokio::task::spawn_blocking(|| holder.finish()).await;
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(holder) = self.holder.take() {
            holder.finish();
        }
    }
}

/// A place that a lease has acquired, and may have lost since.
#[derive(Clone)]
pub(crate) struct HeldPlace {
    /// As it was at the start.
    acquisition: Acquisition,
    coordinator: String,
    state: watch::Receiver<State>,
}

impl HeldPlace {
    pub(crate) fn has_power_switch(&self) -> bool {
        self.acquisition.has_power_switch
    }

    /// Reads the latest state of the place, or gives the fault if the place is no longer held.
    ///
    /// The fault is never `Gone` or `Timeout`, which a spec may take for behaviour of the board.
    fn read<T>(&self, read: impl FnOnce(&Acquisition) -> T) -> Result<T, Fault> {
        match &*self.state.borrow() {
            State::Held(latest) if latest.number == self.acquisition.number => Ok(read(latest)),
            State::Failed(message) => Err(Fault::new(FaultKind::Fatal, message)),
            _ => Err(self.lost_coordinator()),
        }
    }

    fn lost_coordinator(&self) -> Fault {
        Fault::new(FaultKind::Garbled, format!("lost the coordinator, so {self} may no longer be ours"))
    }

    /// Checks that the place is still held, as far as the coordinator has said.
    pub(crate) fn check(&self) -> Result<(), Fault> {
        self.read(|_| ())
    }

    /// Asks the coordinator whether the place is still held, and its console still exported.
    ///
    /// When someone releases a place, its console closes before the coordinator announces the release.
    pub(crate) async fn confirm(&self) -> Result<(), Fault> {
        self.check()?;
        let Acquisition { client, place: name, owner, .. } = &self.acquisition;
        let Ok(Ok(places)) = timeout(CONFIRMATION_TIME, client.places()).await else {
            return Err(self.lost_coordinator());
        };
        if !places.iter().any(|place| place.name == *name && place.owner == *owner) {
            return Err(Fault::new(FaultKind::Fatal, taken_away(&self.to_string())));
        }
        let console = self.read(|latest| latest.console.clone())?;
        console.map(drop).map_err(|message| Fault::new(FaultKind::Garbled, message))
    }

    /// Where the console is served now.
    pub(crate) fn console(&self) -> Result<Console, Fault> {
        let unplugged =
            || format!("the console of {self} is not available; check the board's cable and power");
        let console = self.read(|latest| latest.console.clone())?;
        console
            .and_then(|it| it.ok_or_else(unplugged))
            .map_err(|message| Fault::new(FaultKind::Gone, message))
    }

    /// The variables with which `labgrid-client` acts on this place as its owner.
    pub(crate) fn environment(&self) -> [(&'static str, String); 4] {
        let (host, user) = self.acquisition.owner.split_once('/').unwrap_or_default();
        [
            ("LG_COORDINATOR", self.coordinator.clone()),
            ("LG_PLACE", self.acquisition.place.clone()),
            ("LG_HOSTNAME", host.into()),
            ("LG_USERNAME", user.into()),
        ]
    }
}

impl fmt::Display for HeldPlace {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the labgrid place {}", self.acquisition.place)
    }
}
