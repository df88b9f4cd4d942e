//! One step: a client acts, and rounds of pings gather all that every client saw.

use std::time::Duration;

use probbbc_engine::Output;
use tokio::time::{Instant, sleep, timeout};

use super::client::Client;
use super::clients::Clients;
use super::connection::{Connection, ConnectionError};
use super::connector::{ConnectError, Connector};
use super::packet::{Connect, Packet, Subscription, TopicFilter};
use super::plan::{Action, Input, Message, Part};
use super::propositions::{self, StepOutput};
use super::run_names::RunNames;
use super::timing::Timing;
use crate::target::{Fault, FaultKind};

/// The first pause before looking again for a message. Each further one is twice as long.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
/// A long pause is interrupted by pings, this many times in each keep-alive time.
const KEEP_ALIVE_DIVISOR: u32 = 3;

/// Why a step has no ordinary output.
pub(super) enum StepError {
    /// A connection ended, or none came about, with no reason in the protocol.
    Closed(String),
    Silent(String),
    Fault(Fault),
}

pub(super) struct Step<'a> {
    pub(super) connector: &'a Connector,
    pub(super) timing: Timing,
    pub(super) clients: &'a mut Clients,
    /// A connection that no input touches, and that so shows a crash while no client is connected.
    pub(super) monitor: &'a mut Connection,
    pub(super) seen: StepOutput,
}

impl Step<'_> {
    pub(super) async fn play(mut self, input: &Input) -> Result<Output, StepError> {
        for (index, part) in input.parts.iter().enumerate() {
            self.clients.update_time();
            match self.reason_to_skip(part) {
                None => self.play_part(part).await?,
                Some(reason) if index == 0 => {
                    self.seen.client(&self.clients.plan.clients[part.client], reason);
                    self.pause(self.timing.settle).await?;
                    self.await_deliveries().await?;
                    self.clients.judge(&mut self.seen);
                    break;
                }
                Some(_) => {}
            }
        }
        self.clients.describe(&mut self.seen);
        Ok(self.seen.output())
    }

    /// The proposition that says why `part` makes no sense now.
    fn reason_to_skip(&self, part: &Part) -> Option<&'static str> {
        match (&part.actions[0], self.clients.connections[part.client].is_some()) {
            (Action::Wait(_), _) | (Action::Connect { .. }, false) => None,
            (Action::Connect { .. }, true) => Some(propositions::ALREADY_CONNECTED),
            (_, is_connected) => (!is_connected).then_some(propositions::NOT_CONNECTED),
        }
    }

    async fn play_part(&mut self, part: &Part) -> Result<(), StepError> {
        let actor = part.client;
        match &part.actions[0] {
            Action::Wait(time) => self.pause(*time).await?,
            first => {
                if let Action::Connect { session, packet, will } = first {
                    self.connect(actor, *session, packet, will.as_ref()).await?;
                }
                self.send(part);
                // The acting client's answers are read first, so that the broker has processed its packets
                // before the other clients ping.
                self.receive(actor).await?;
                self.ping_all().await?;
            }
        }
        if !self.timing.settle.is_zero() {
            self.pause(self.timing.settle).await?;
        }
        self.await_deliveries().await?;
        self.clients.judge(&mut self.seen);
        Ok(())
    }

    async fn connect(
        &mut self,
        client: usize,
        session: usize,
        packet: &Connect,
        will: Option<&Message>,
    ) -> Result<(), StepError> {
        let Clients { names, model, plan, connections, sessions, .. } = &mut *self.clients;
        let will = will.map(|will| will.publish(names));
        let connect = Connect { client_id: names.client_id(session), will, ..packet.clone() };
        model.connecting(client, session, connect.clone());
        let name = &plan.clients[client];
        let mut connection = match self.timing.wait(self.connector.open(connect)).await {
            Some(Ok(connection)) => connection,
            // A broker at its limit may close before TLS or WebSocket is set up.
            Some(Err(ConnectError::Down(_))) if model.closed(client) => {
                self.seen.client(name, propositions::CLOSED);
                return Ok(());
            }
            Some(Err(ConnectError::Down(_))) => {
                return Err(StepError::Closed(format!("{name} could not connect")));
            }
            Some(Err(ConnectError::Fault(fault))) => return Err(StepError::Fault(fault)),
            None => return Err(StepError::Silent(format!("{name} could not connect in time"))),
        };
        let holder = connections.iter().flatten().find(|(id, _)| *id == session);
        let mut state = holder.map_or_else(|| sessions[session].clone(), |(_, it)| it.client.session_state());
        if !model.is_persistent(session) {
            state.discard();
        }
        if !packet.clean_start {
            connection.client = Client::resuming(state);
        }
        connections[client] = Some((session, connection));
        Ok(())
    }

    /// Queues the packets of `part`, and a ping behind them.
    fn send(&mut self, part: &Part) {
        let Clients { names, model, connections, cleanup, .. } = &mut *self.clients;
        let Some((_, connection)) = &mut connections[part.client] else { return };
        part.actions.iter().for_each(|action| send(action, connection, names));
        connection.ping();
        cleanup.note(connection);
        if part.may_close {
            model.allow_close(part.client);
        }
    }

    /// Pings with growing pauses: first until all that is due has come, then to listen for a forbidden message.
    async fn await_deliveries(&mut self) -> Result<(), StepError> {
        let (mut waited, mut pause, start) = (Duration::ZERO, FIRST_PAUSE, Instant::now());
        // A broker with several threads may answer pings first, so being late is not yet being lost.
        while self.clients.model.is_waiting() && waited < self.timing.delivery {
            self.pause(pause.min(self.timing.delivery - waited)).await?;
            (waited, pause) = (start.elapsed(), pause * 2);
        }
        let Clients { model, listening_times, .. } = &mut *self.clients;
        model.policy.forwards_late |= !waited.is_zero() && !model.is_waiting();
        let limit = listening_times.begin(&model.judgement().tested_rules, self.timing.longest_listening());
        let mut listened = Duration::ZERO;
        loop {
            let Clients { model, listening_times, .. } = &mut *self.clients;
            let violations = &model.judgement().violations;
            if waited >= limit || violations.iter().any(|it| listening_times.is_for(it.rule)) {
                violations.iter().for_each(|it| listening_times.note_broken(it.rule, listened));
                return Ok(());
            }
            self.pause(pause.min(limit - waited)).await?;
            (waited, pause) = (start.elapsed(), pause * 2);
            listened = waited;
        }
    }

    /// Waits for `time` while keeping the connections alive, and then pings all.
    async fn pause(&mut self, mut time: Duration) -> Result<(), StepError> {
        loop {
            let open = self.clients.connections.iter().flatten().map(|(_, connection)| connection);
            let keep_alive = open.map(Connection::keep_alive).fold(self.monitor.keep_alive(), Duration::min);
            let slice = time.min(keep_alive / KEEP_ALIVE_DIVISOR);
            if !slice.is_zero() {
                sleep(slice).await;
                self.clients.update_time();
            }
            self.ping_all().await?;
            time -= slice;
            if time.is_zero() {
                return Ok(());
            }
        }
    }

    /// Pings every connection, and again while answers or closes may have set more in motion.
    async fn ping_all(&mut self) -> Result<(), StepError> {
        loop {
            let open = self.clients.connections.iter_mut().flatten().map(|(_, connection)| connection);
            for connection in open.chain([&mut *self.monitor]) {
                connection.ping();
                self.timing.wait(connection.flush()).await;
            }
            let mut is_quiet = true;
            for client in 0..self.clients.connections.len() {
                if self.clients.connections[client].is_some() {
                    self.receive(client).await?;
                    is_quiet &= self.clients.connection(client).is_some_and(|it| !it.needs_another_ping());
                }
            }
            self.receive_on_monitor().await?;
            if is_quiet {
                return Ok(());
            }
        }
    }

    async fn receive_on_monitor(&mut self) -> Result<(), StepError> {
        let outcome = self.timing.wait(self.monitor.read_answers()).await;
        self.monitor.events.clear();
        match outcome {
            Some(Ok(())) => Ok(()),
            Some(Err(end)) => Err(unexplained("the monitor", end, self.monitor)),
            None => Err(StepError::Silent("the monitor got no answer to its ping".into())),
        }
    }

    /// Reads what the broker owes `connection`. Once the broker has left an acknowledgement out, the wait for
    /// one is short, because a search would otherwise spend seconds on each such step.
    async fn read_answers(&mut self, connection: &mut Connection) -> Option<Result<(), ConnectionError>> {
        if self.clients.has_missed_answer {
            let outcome = timeout(self.timing.short_answer_timeout(), connection.read_answers()).await.ok();
            if outcome.is_some() || connection.has_answered_pings() {
                return outcome;
            }
        }
        self.timing.wait(connection.read_answers()).await
    }

    /// Reads all that the broker owes `client`, and passes it to the model.
    async fn receive(&mut self, client: usize) -> Result<(), StepError> {
        let Some((session, mut connection)) = self.clients.connections[client].take() else { return Ok(()) };
        let outcome = self.read_answers(&mut connection).await;
        self.clients.has_missed_answer |= outcome.is_none() && connection.has_answered_pings();
        self.clients.update_time();
        self.clients.observe(client, std::mem::take(&mut connection.events), &mut self.seen);
        let Clients { model, plan, recorder, connections, sessions, .. } = &mut *self.clients;
        let name = &plan.clients[client];
        let stays_open = match outcome {
            Some(Ok(())) if model.is_accepted(client) => true,
            Some(Ok(())) => !model.closed(client),
            Some(Err(end)) => {
                recorder.closed(client, plan);
                if matches!(end, ConnectionError::Garbled(_))
                    || connection.has_missed_keep_alive()
                    || !model.closed(client)
                {
                    return Err(unexplained(name, end, &connection));
                }
                false
            }
            None => {
                let missing = connection.give_up_acks();
                match &missing {
                    Some(acks) => acks.iter().for_each(|&(kind, id)| model.unanswered(client, kind, id)),
                    None if model.may_close(client) => model.abandoned(client),
                    None if model.has_announced_close(client) && model.closed(client) => {}
                    None => return Err(StepError::Silent(format!("{name} got no answer"))),
                }
                // Whether the whole broker hangs is for the next ping to show.
                self.seen.client(name, propositions::NO_ANSWER);
                missing.is_some()
            }
        };
        if stays_open {
            connections[client] = Some((session, connection));
        } else {
            self.seen.client(name, propositions::CLOSED);
            if connections.iter().flatten().all(|(other, _)| *other != session) {
                sessions[session] = connection.client.session_state();
            }
        }
        Ok(())
    }
}

fn send(action: &Action, connection: &mut Connection, names: &mut RunNames) {
    let below_prefix =
        |filter: &TopicFilter| TopicFilter { levels: names.topic(&filter.levels), ..filter.clone() };
    match action {
        Action::Subscribe(it) => {
            let subscription = Subscription { filter: below_prefix(&it.filter), ..it.clone() };
            connection.request(|client| [client.subscribe(subscription)]);
        }
        Action::Unsubscribe(filter) => {
            connection.request(|client| [client.unsubscribe(below_prefix(filter))])
        }
        Action::Publish { message, releases } => {
            connection.request(|client| [client.publish(message.publish(names), *releases)]);
        }
        Action::Resend => connection.request(Client::resend),
        Action::Release => connection.request(Client::release),
        Action::Withhold(kinds) => connection.client.withhold(kinds),
        Action::Acknowledge => connection.request(Client::acknowledge),
        &Action::Disconnect { code, session_expiry } => {
            connection.send(Packet::Disconnect { code, session_expiry })
        }
        Action::Drop => connection.drop_half(),
        Action::Raw(raw) => connection.send(Packet::Raw(raw.clone())),
        Action::Connect { .. } | Action::Wait(_) => {}
    }
}

fn unexplained(who: &str, end: ConnectionError, connection: &Connection) -> StepError {
    match end {
        ConnectionError::Closed(_) if connection.has_missed_keep_alive() => {
            let message =
                format!("{who} was held up for longer than its keep-alive time, so the broker closed it");
            StepError::Fault(Fault::new(FaultKind::Timeout, message))
        }
        ConnectionError::Closed(error) => StepError::Closed(format!("{who} lost its connection ({error})")),
        ConnectionError::Garbled(what) => {
            StepError::Fault(Fault::new(FaultKind::Garbled, format!("{who} was sent {what}")))
        }
    }
}
