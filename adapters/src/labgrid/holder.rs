//! The life of one lease: reserve a place, acquire it, keep it, and release it.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use probbbc_engine::nearest;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::keys::{Request, Selector};
use super::messages::Place;
use super::record::Record;
use super::release::{connect_and_release, release_abandoned, release_all, release_in_background};
use super::resources::{Console, Switch, find_console, find_switch, is_whole, locate};
use super::session::{CallError, Client, Session};
use crate::log::Log;

/// How often a wait asks again: for the reservation's place, or for a coordinator that is down.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A reservation lapses a minute after it was last renewed.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(15);

/// What a lease has come to so far.
pub(super) enum State {
    Waiting,
    Held(Box<Acquisition>),
    /// For good. The text gives the cause and the remedy.
    Failed(String),
}

/// A place that is held.
#[derive(Clone)]
pub(super) struct Acquisition {
    /// Counts the acquisitions of a lease from 1. After an interruption, the lease may get another board.
    pub(super) number: u32,
    pub(super) place: String,
    pub(super) owner: String,
    /// An error if the place has switches, but which to use is not clear.
    pub(super) switch: Option<Result<Switch, String>>,
    /// False while an exporter is away.
    pub(super) is_whole: bool,
    /// An error if the console is no longer exported. `None` while its port is unplugged.
    pub(super) console: Result<Option<Console>, String>,
    pub(super) client: Client,
}

/// Why the holder has no place.
enum End {
    /// The lease is over.
    Stopped,
    /// The connection to the coordinator failed, for this cause.
    Disconnected(String),
    Failed(String),
}

impl From<CallError> for End {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Unreachable(cause) => Self::Disconnected(cause),
            CallError::Refused(cause) => Self::Failed(format!("the labgrid coordinator refuses: {cause}")),
        }
    }
}

/// Holds one place. It stops when asked, but never in the middle of a call that changes the farm, because the
/// coordinator would leave that change half done.
pub(super) struct Holder {
    request: Request,
    state: watch::Sender<State>,
    /// Closed when the lease ends.
    stop: watch::Receiver<()>,
    log: Log,
    /// The end of the current wait for a place.
    deadline: Instant,
    acquisitions: u32,
    /// The reservation under which the latest place was acquired.
    used_token: Option<String>,
}

impl Holder {
    pub(super) fn new(
        request: Request,
        state: watch::Sender<State>,
        stop: watch::Receiver<()>,
        log: Log,
    ) -> Self {
        let deadline = Instant::now() + request.wait;
        Self { request, state, stop, log, deadline, acquisitions: 0, used_token: None }
    }

    /// Holds a place until the lease ends or fails, and then gives back all that it has.
    pub(super) async fn run(mut self) {
        let record = match Record::create(&self.request.coordinator) {
            Ok(record) => record,
            Err(message) => return self.report(End::Failed(message)),
        };
        let mut session = match self.connect(record.owner()).await {
            Ok(session) => session,
            Err(end) => {
                record.remove();
                return self.report(end);
            }
        };
        let end = loop {
            let Err(end) = self.hold(&mut session, record.owner()).await;
            let End::Disconnected(cause) = end else { break end };
            match self.reconnect(record.owner(), cause).await {
                Ok(new) => session = new,
                Err(end) => break end,
            }
        };
        self.report(end);
        self.give_back(&session, record).await;
    }

    fn report(&self, end: End) {
        self.state.send_replace(State::Failed(match end {
            End::Stopped => "the labgrid place was given back".into(),
            End::Disconnected(cause) => format!(
                "cannot reach the labgrid coordinator at {}: {cause}; check `labgrid.coordinator`, and that it runs labgrid 25 or later",
                self.request.coordinator
            ),
            End::Failed(message) => message,
        }));
    }

    async fn give_back(&self, session: &Session, record: Record) {
        let released = match release_all(&session.client, record.owner()).await {
            Err(_) => connect_and_release(&record).await,
            released => released,
        };
        match released {
            Ok(places) => {
                places
                    .iter()
                    .for_each(|place| self.log.line("labgrid", format!("released {place}").as_bytes()));
                record.remove();
            }
            Err(cause) => {
                self.log.notice(
                    "labgrid",
                    &format!(
                        "The labgrid coordinator did not answer ({cause}), so {} may still hold a place. The next run releases it.",
                        record.owner()
                    ),
                );
                let path = record.path.clone();
                drop(record);
                release_in_background(vec![path]);
            }
        }
    }

    async fn connect(&mut self, owner: &str) -> Result<Session, End> {
        tokio::select! {
            session = Session::open(&self.request.coordinator, owner) => Ok(session?),
            _ = self.stop.changed() => Err(End::Stopped),
        }
    }

    /// Nothing shows who holds the place meanwhile, so the board is left alone.
    async fn reconnect(&mut self, owner: &str, mut cause: String) -> Result<Session, End> {
        if matches!(self.state.send_replace(State::Waiting), State::Held(_)) {
            self.deadline = Instant::now() + self.request.wait;
        }
        self.log.notice("labgrid", &format!("Lost the labgrid coordinator ({cause}). Waiting for it."));
        while Instant::now() < self.deadline {
            self.pause().await?;
            match self.connect(owner).await {
                Err(End::Disconnected(latest)) => cause = latest,
                outcome => return outcome,
            }
        }
        Err(End::Disconnected(cause))
    }

    async fn pause(&mut self) -> Result<(), End> {
        tokio::select! {
            () = sleep_until(Instant::now() + POLL_INTERVAL) => Ok(()),
            _ = self.stop.changed() => Err(End::Stopped),
        }
    }

    async fn hold(&mut self, session: &mut Session, owner: &str) -> Result<Infallible, End> {
        release_abandoned(session, &self.request.coordinator, &self.log).await?;
        loop {
            let name = self.acquire(session, owner).await?;
            let place = &session.places[&name];
            match find_console(session, place, self.request.console.as_deref()) {
                Ok(_) => return self.keep(session, &name, owner).await,
                // Exporters take a while to come back after a restart of the coordinator, and a place gets
                // only the resources that were there when it was acquired.
                Err(_) if self.acquisitions > 0 && Instant::now() < self.deadline => {
                    release_all(&session.client, owner).await?;
                    self.used_token = None;
                    self.pause().await?;
                }
                Err(message) => return Err(End::Failed(message)),
            }
        }
    }

    /// Waits in the coordinator's queue until `owner` holds a place. Returns the place's name.
    async fn acquire(&mut self, session: &mut Session, owner: &str) -> Result<String, End> {
        // A connection that broke may have left a reservation, or even a place.
        let reservations = session.client.reservations().await?;
        let earlier = reservations.into_iter().find(|it| it.owner == owner && !it.has_lapsed());
        let mut token = earlier.map(|reservation| reservation.token);
        let (mut refusal, mut has_announced) = (None, false);
        loop {
            session.synchronise().await?;
            if let Some(place) = session.places.values().find(|place| place.owner == owner) {
                self.used_token = token;
                return Ok(place.name.clone());
            }
            if token.is_some() && token == self.used_token {
                return Err(End::Failed(taken_away(&self.request.selector.to_string())));
            }
            let (filter, candidates) = candidates(&self.request.selector, session).map_err(End::Failed)?;
            let renewed = match &token {
                Some(token) => session.client.renew(token).await?,
                None => None,
            };
            let reservation = match renewed {
                Some(reservation) => reservation,
                None => session.client.reserve(filter).await?,
            };
            token = Some(reservation.token.clone());
            if let Some(place) = reservation.allocated_place() {
                match session.client.acquire(place).await {
                    Ok(()) => continue,
                    // Another place may be using one of its resources.
                    Err(CallError::Refused(cause)) => {
                        refusal = Some(format!("the coordinator says \"{cause}\""))
                    }
                    Err(error) => return Err(error.into()),
                }
            }
            let (wanted, why) =
                (&self.request.selector, refusal.take().unwrap_or_else(|| describe_use(&candidates)));
            let limit = humantime::format_duration(self.request.wait);
            if Instant::now() >= self.deadline {
                let message =
                    format!("{wanted} did not become free within {limit}: {why}; raise `labgrid.wait`");
                return Err(End::Failed(message));
            }
            if !std::mem::replace(&mut has_announced, true) {
                self.log.notice("labgrid", &format!("Waiting up to {limit} for {wanted}: {why}."));
            }
            self.pause().await?;
        }
    }

    /// Renews the reservation, and publishes each change of the place.
    async fn keep(&mut self, session: &mut Session, name: &str, owner: &str) -> Result<Infallible, End> {
        self.acquisitions += 1;
        self.log.line("labgrid", format!("acquired {name} as {owner}").as_bytes());
        let mut next_renewal = Instant::now() + RENEWAL_INTERVAL;
        loop {
            let Some(place) = session.places.get(name).filter(|place| place.owner == owner) else {
                return Err(End::Failed(taken_away(&format!("the labgrid place {name}"))));
            };
            self.state.send_replace(State::Held(Box::new(Acquisition {
                number: self.acquisitions,
                place: name.into(),
                owner: owner.into(),
                switch: find_switch(session, place, self.request.switch.as_deref()),
                is_whole: is_whole(session, place),
                console: find_console(session, place, self.request.console.as_deref()).map(locate),
                client: session.client.clone(),
            })));
            tokio::select! {
                received = session.receive() => received?,
                () = sleep_until(next_renewal) => {
                    // An acquired place stays acquired even if someone has cancelled its reservation.
                    if let Some(token) = &self.used_token {
                        session.client.renew(token).await?;
                    }
                    next_renewal = Instant::now() + RENEWAL_INTERVAL;
                }
                _ = self.stop.changed() => return Err(End::Stopped),
            }
        }
    }
}

/// Whoever took the place wants the board, so it is not reserved again.
pub(super) fn taken_away(place: &str) -> String {
    format!("someone else has released {place}; go on when the board may be used again")
}

/// The filter for a reservation, and the places that fit it. An error if waiting could not help.
fn candidates<'a>(
    selector: &Selector,
    session: &'a Session,
) -> Result<(BTreeMap<String, String>, Vec<&'a Place>), String> {
    let places = &session.places;
    match selector {
        Selector::Name(name) => {
            let by_alias = || places.values().find(|place| place.aliases.contains(name));
            let Some(place) = places.get(name).or_else(by_alias) else {
                let hint =
                    nearest(name, places.keys().map(String::as_str)).map(|it| format!(" (nearest: {it:?})"));
                let hint = hint.unwrap_or_default();
                return Err(format!(
                    "there is no labgrid place {name:?}{hint}; `labgrid-client places` lists them"
                ));
            };
            Ok(([("name".into(), place.name.clone())].into(), vec![place]))
        }
        Selector::Tags { tags, earlier } => {
            let has_tag = |place: &Place, (key, value): (&String, &String)| {
                place.tags.get(key) == Some(value) || (key == "name" && *value == place.name)
            };
            let fitting: Vec<_> =
                places.values().filter(|place| tags.iter().all(|tag| has_tag(place, tag))).collect();
            match fitting.len() {
                0 => Err(format!("the farm lacks {selector}; `labgrid-client -v places` lists the tags")),
                count if count <= *earlier => Err(format!(
                    "the farm has {selector} for only {count} of the run's boards; lower `labgrid.instances`"
                )),
                _ => Ok((tags.clone(), fitting)),
            }
        }
    }
}

/// Who has the `places`, for a message.
fn describe_use(places: &[&Place]) -> String {
    const MAX_NAMED: usize = 3;
    let describe = |place: &&Place| match place.owner.as_str() {
        "" => format!("{} is reserved", place.name),
        owner => format!("{owner} has {}", place.name),
    };
    let rest =
        (places.len() > MAX_NAMED).then(|| format!("and {} more are in use", places.len() - MAX_NAMED));
    places.iter().take(MAX_NAMED).map(describe).chain(rest).collect::<Vec<_>>().join(", ")
}
