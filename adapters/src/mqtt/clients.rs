//! One step: a client acts, and fences gather all that every client saw.

use std::sync::Arc;
use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::{Instant, sleep};

use super::codec::{Ack, Incoming};
use super::codes::Code;
use super::dialer::{Dialer, Miss};
use super::janitor::{Janitor, Names};
use super::ledger::Ledger;
use super::link::{End, Link};
use super::plan::{Action, Input, Message, Plan};
use super::propositions::{self as names, Seen};
use super::timing::Timing;
use crate::target::{Fault, FaultKind};

/// The first pause before looking again for a message that is due. Each further one is twice as long.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
/// No more packets of a step are kept to be shown, as each holds on to its payload.
const SHOWN_PACKETS: usize = 64;

/// Why a step has no ordinary output.
pub(super) enum Trouble {
    /// A connection ended, or none came about, with no reason in the protocol.
    Closed(String),
    Silent(String),
    Fault(Fault),
}

struct Connection {
    link: Link,
    session: usize,
    persistent: bool,
    will: Option<Arc<Message>>,
    is_accepted: bool,
    /// The broker has cause to close it: a takeover, a refusal, or a reason that it gave.
    is_doomed: bool,
}

/// The clients' state in one trace.
pub(super) struct Clients {
    connections: Vec<Option<Connection>>,
    ledger: Ledger,
}

impl Clients {
    pub(super) fn new(count: usize) -> Self {
        Self { connections: (0..count).map(|_| None).collect(), ledger: Ledger::new(count) }
    }

    /// Forgets the trace, and hands over the connections that are still open.
    pub(super) fn end_trace(&mut self) -> Vec<Link> {
        let ended = std::mem::replace(self, Self::new(self.connections.len()));
        ended.connections.into_iter().flatten().map(|connection| connection.link).collect()
    }
}

pub(super) struct Step<'a> {
    pub(super) input: &'a Input,
    pub(super) plan: &'a Plan,
    pub(super) names: &'a Names,
    pub(super) dialer: &'a Dialer,
    pub(super) timing: Timing,
    pub(super) clients: &'a mut Clients,
    pub(super) janitor: &'a mut Janitor,
    /// A connection that no input touches, and that so shows a crash while no client is connected.
    pub(super) monitor: &'a mut Link,
    pub(super) seen: Seen,
    /// Gets the first packets that came, each with its client.
    pub(super) packets: &'a mut Vec<(usize, Incoming)>,
}

impl Step<'_> {
    pub(super) async fn play(mut self) -> Result<Output, Trouble> {
        self.act().await?;
        self.fence().await?;
        if !self.timing.settle.is_zero() {
            self.pause_and_fence(self.timing.settle).await?;
        }
        // A fence is no promise from a broker with several threads, so being late is not yet being lost.
        let (overdue, mut pause) = (Instant::now() + self.timing.delivery, FIRST_PAUSE);
        while self.clients.ledger.awaits_delivery() && Instant::now() < overdue {
            self.pause_and_fence(pause.min(overdue.duration_since(Instant::now()))).await?;
            pause *= 2;
        }
        Ok(self.output())
    }

    /// Sends the input and fences its client first, so that the broker has taken it before the others ask.
    async fn act(&mut self) -> Result<(), Trouble> {
        let Input { client, action, .. } = self.input;
        let name = &self.plan.clients[*client];
        match (action, &mut self.clients.connections[*client]) {
            (Action::Connect { session, persistent, will }, None) => {
                self.connect(*session, *persistent, will.clone()).await?;
            }
            (Action::Connect { .. }, Some(_)) => {
                self.seen.client(name, names::ALREADY_CONNECTED);
                return Ok(());
            }
            (_, None) => {
                self.seen.client(name, names::NOT_CONNECTED);
                return Ok(());
            }
            (_, Some(connection)) => send(action, connection, self.names, self.janitor),
        }
        let code = self.hear(*client).await?;
        let is_open = self.clients.connections[*client].is_some();
        let ledger = &mut self.clients.ledger;
        match (action, code.filter(|code| is_open && !code.is_refusal())) {
            (Action::Subscribe { filter, .. }, Some(granted)) => ledger.subscribe(*client, filter, granted.0),
            (Action::Unsubscribe { filter }, Some(_)) => ledger.unsubscribe(*client, filter),
            (Action::Publish(message), taken) if taken.is_some() || (is_open && message.qos == 0) => {
                ledger.publish(message, None);
            }
            (Action::Publish(message), _) => ledger.allow(message),
            _ => {}
        }
        Ok(())
    }

    async fn connect(
        &mut self,
        session: usize,
        persistent: bool,
        will: Option<Arc<Message>>,
    ) -> Result<(), Trouble> {
        self.janitor.note_session(session);
        let topic = will.as_ref().map(|will| self.names.topic(&will.topic));
        let addressed = topic.as_deref().zip(will.as_deref());
        if let Some((topic, will)) = addressed.filter(|(_, will)| will.retain) {
            self.janitor.note_retained(topic, will.qos);
        }
        let (id, name) = (self.names.client_id(session), &self.plan.clients[self.input.client]);
        let link = match self.timing.wait(self.dialer.dial(&id, persistent, addressed)).await {
            Some(Ok(link)) => link,
            Some(Err(Miss::Down(_))) => return Err(Trouble::Closed(format!("{name} could not connect"))),
            Some(Err(Miss::Fault(fault))) => return Err(Trouble::Fault(fault)),
            None => return Err(Trouble::Silent(format!("{name} could not connect in time"))),
        };
        self.clients.connections[self.input.client] =
            Some(Connection { link, session, persistent, will, is_accepted: false, is_doomed: false });
        Ok(())
    }

    async fn pause_and_fence(&mut self, pause: Duration) -> Result<(), Trouble> {
        sleep(pause).await;
        self.fence().await
    }

    /// Pings every connection, and again while answers or closes may have set more in motion.
    async fn fence(&mut self) -> Result<(), Trouble> {
        loop {
            let open = self.clients.connections.iter_mut().flatten().map(|connection| &mut connection.link);
            for link in open.chain([&mut *self.monitor]) {
                link.ping();
                self.timing.wait(link.flush()).await;
            }
            let mut is_quiet = true;
            for client in 0..self.clients.connections.len() {
                if self.clients.connections[client].is_some() {
                    self.hear(client).await?;
                    let connection = self.clients.connections[client].as_ref();
                    is_quiet &= connection.is_some_and(|it| !it.link.needs_another_fence());
                }
            }
            match self.timing.wait(self.monitor.catch_up(&mut Vec::new())).await {
                Some(Ok(())) if is_quiet => return Ok(()),
                Some(Ok(())) => {}
                Some(Err(end)) => return Err(unexplained("the monitor", end)),
                None => return Err(Trouble::Silent("the monitor got no answer to its ping".into())),
            }
        }
    }

    /// Takes in all that `client` is owed. Returns the code of the last acknowledgement of a request.
    async fn hear(&mut self, client: usize) -> Result<Option<Code>, Trouble> {
        let Some(mut connection) = self.clients.connections[client].take() else { return Ok(None) };
        let (name, mut packets) = (&self.plan.clients[client], Vec::new());
        let outcome = self.timing.wait(connection.link.catch_up(&mut packets)).await;
        let code = packets.iter().filter_map(|packet| self.note(client, &mut connection, packet)).last();
        let room = SHOWN_PACKETS.saturating_sub(self.packets.len());
        self.packets.extend(packets.into_iter().take(room).map(|packet| (client, packet)));
        let may_close = connection.is_doomed
            || connection.link.is_closing()
            || (client == self.input.client && self.input.may_close);
        let stays_open = match outcome {
            Some(Ok(())) => connection.is_accepted,
            Some(Err(End::Closed(_))) if may_close => false,
            Some(Err(end)) => return Err(unexplained(name, end)),
            None => {
                let still_pongs = connection.link.forgo_ack();
                if !(still_pongs || may_close) {
                    return Err(Trouble::Silent(format!("{name} got no answer")));
                }
                // Whether the whole broker hangs is for the fence to show.
                self.seen.client(name, names::NO_ANSWER);
                still_pongs
            }
        };
        if stays_open {
            self.clients.connections[client] = Some(connection);
        } else {
            self.seen.client(name, names::CLOSED);
            self.clients.ledger.disconnect(client);
            if let Some(will) = connection.will.filter(|_| connection.is_accepted) {
                self.clients.ledger.publish(&will, Some(connection.session));
            }
        }
        Ok(code)
    }

    fn note(&mut self, client: usize, connection: &mut Connection, packet: &Incoming) -> Option<Code> {
        let name = &self.plan.clients[client];
        match *packet {
            Incoming::ConnAck { code, session_present } => {
                self.seen.answer(name, names::CONNACK, code);
                self.seen.those_that_hold(name, [(session_present, names::SESSION_PRESENT)]);
                if !code.is_refusal() && !std::mem::replace(&mut connection.is_accepted, true) {
                    let Connection { session, persistent, .. } = *connection;
                    let ousted = self.clients.ledger.connect(client, session, persistent, session_present);
                    if let Some(ousted) = ousted.and_then(|index| self.clients.connections[index].as_mut()) {
                        ousted.is_doomed = true;
                    }
                }
            }
            Incoming::Ack { kind, code, .. } => {
                self.seen.ack(name, kind, code);
                return (kind != Ack::Release).then_some(code);
            }
            Incoming::Publish(ref delivery) => {
                // Other people's messages, which a raw subscription can attract, are no output.
                let topic = self.names.relative(&delivery.topic)?;
                let alike: Vec<_> =
                    self.plan.messages().filter(|it| it.looks_like(topic, &delivery.payload)).collect();
                self.seen.delivery(name, delivery, &alike);
                self.clients.ledger.receive(client, alike.first()?);
            }
            Incoming::Disconnect(code) => {
                self.seen.code(name, code);
                connection.is_doomed |= code.explains_close();
            }
            Incoming::PingResponse => {}
        }
        None
    }

    fn output(mut self) -> Output {
        let Clients { connections, ledger } = self.clients;
        let balance = ledger.balance();
        for (client, name) in self.plan.clients.iter().enumerate() {
            let connection = connections[client].as_ref();
            let facts = [
                (connection.is_some(), names::ONLINE),
                (connection.is_some_and(|it| it.will.is_some()), names::HAS_WILL),
                (ledger.is_subscribed(client), names::SUBSCRIBED),
                (balance.duplicates.contains(&client), names::DUPLICATE),
            ];
            self.seen.those_that_hold(name, facts);
        }
        let facts = [
            (balance.message_lost, names::MESSAGE_LOST),
            (balance.will_lost, names::WILL_LOST),
            (ledger.has_retained(), names::RETAINED_STORED),
        ];
        facts.iter().filter(|(holds, _)| *holds).for_each(|(_, name)| self.seen.broker(name));
        self.seen.output()
    }
}

/// Queues the packets of `action` on an open connection, and a fence behind them.
fn send(action: &Action, connection: &mut Connection, names: &Names, janitor: &mut Janitor) {
    let Connection { link, will, .. } = connection;
    match action {
        Action::Subscribe { filter, qos } => link.subscribe(&names.topic(filter), *qos),
        Action::Unsubscribe { filter } => link.unsubscribe(&names.topic(filter)),
        Action::Publish(message) => {
            let topic = names.topic(&message.topic);
            if message.retain {
                janitor.note_retained(&topic, message.qos);
            }
            link.publish(&topic, message);
        }
        Action::Disconnect => {
            *will = None;
            link.disconnect();
        }
        Action::Drop => link.hang_up(),
        Action::Raw(raw) => {
            raw.retained_topics.iter().for_each(|topic| janitor.note_retained(topic, 0));
            will.take_if(|_| raw.disconnects);
            link.raw(raw);
        }
        Action::Connect { .. } => {}
    }
    link.ping();
}

fn unexplained(who: &str, end: End) -> Trouble {
    match end {
        End::Closed(error) => Trouble::Closed(format!("{who} lost its connection ({error})")),
        End::Garbled(what) => {
            Trouble::Fault(Fault::new(FaultKind::Garbled, format!("{who} was sent {what}")))
        }
    }
}
