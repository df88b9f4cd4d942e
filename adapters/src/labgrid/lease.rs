//! A board's side of a lease: waiting for its place, checking that it still has it, and giving it back.

use std::sync::mpsc;
use std::time::Duration;
use std::{fmt, thread};

use tokio::sync::watch;
use tokio::time::timeout;

use super::holder::{Acquisition, Holder, State, taken_away};
use super::keys::Request;
use super::resources::Console;
use crate::child::Program;
use crate::log::Log;
use crate::target::{Fault, FaultKind};

/// How long the end of a lease waits for the release, in which an exporter stops its serial server.
const RELEASE_TIME: Duration = Duration::from_secs(8);
/// How long the coordinator may take to confirm that a place is still held.
const CONFIRMATION_TIME: Duration = Duration::from_secs(30);
const EXPORTER_GRACE: Duration = Duration::from_secs(2);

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

    /// Waits while an exporter of `place` is away, as it is when it restarts. Returns whether it had to wait.
    pub(crate) async fn await_exporters(&mut self, place: &HeldPlace) -> Result<bool, Fault> {
        let mut state = place.state.clone();
        let is_over = |state: &State| !matches!(state, State::Held(latest) if !latest.is_whole);
        // Right after an acquisition, the exporter's word of it may still be on its way.
        if timeout(EXPORTER_GRACE, state.wait_for(is_over)).await.is_ok() {
            return Ok(false);
        }
        let limit = humantime::format_duration(self.request.wait);
        self.log.notice("labgrid", &format!("Lost an exporter of {place}. Waiting up to {limit} for it."));
        if timeout(self.request.wait, state.wait_for(is_over)).await.is_ok() {
            return Ok(true);
        }
        let remedy = "check that `labgrid-exporter` runs on its host, or raise `labgrid.wait`";
        Err(Fault::new(
            FaultKind::Fatal,
            format!("an exporter of {place} did not come back within {limit}; {remedy}"),
        ))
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
        self.acquisition.switch.is_some()
    }

    /// Runs `program`. A `labgrid-client power` gets the place's own switch.
    pub(crate) async fn run(&self, program: &Program, log: &Log) -> Result<(), Fault> {
        let program = program.clone();
        let is_power =
            program.is_named("labgrid-client") && program.has_argument(|it| ["power", "pw"].contains(&it));
        let names_switch = program.has_argument(|it| it.starts_with("-n") || it.starts_with("--name"));
        let has_config = program.has_argument(|it| it.starts_with("-c") || it.starts_with("--config"));
        let Some(switch) = self.acquisition.switch.clone().filter(|_| is_power && !has_config) else {
            return program.run(log).await;
        };
        // With these the client would load someone's test set-up, and might play its whole strategy.
        let program = program.without_environment(&["LG_ENV", "LG_STATE", "LG_INITIAL_STATE", "STATE"]);
        if names_switch {
            return program.run(log).await;
        }
        let switch = switch.map_err(|message| Fault::new(FaultKind::Fatal, message))?;
        let ended = program.with_argument(format!("--name={}", switch.name)).run(log).await;
        let hint = "labgrid works this switch over SSH, so this user needs an `ssh` and a key for the exporter's host";
        ended.map_err(|fault| {
            if switch.needs_ssh { Fault::new(fault.kind, format!("{fault}; {hint}")) } else { fault }
        })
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
        if !self.read(|latest| latest.is_whole)? {
            return Err(Fault::new(FaultKind::Garbled, format!("an exporter of {self} has gone away")));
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
