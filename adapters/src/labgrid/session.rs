//! A connection to the coordinator: its calls, and a live copy of its places and resources.

use std::collections::BTreeMap;
use std::error::Error as _;
use std::time::Duration;

use futures_util::stream;
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status, Streaming};
use tonic_prost::ProstCodec;

use super::messages::{
    AcquirePlace, CreateReservation, Filter, FromClient, OneReservation, Place, Places, ReleasePlace,
    Reservation, Reservations, Resource, ResourcePath, Startup, Subscribe, Sync, ToClient, Token,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The coordinator serves one call at a time, and in a call it may wait 10 s for each resource's exporter.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// Notices a coordinator that has vanished. It hangs up on clients that ping more often than every 5 s.
const PING_INTERVAL: Duration = Duration::from_secs(10);
/// The first update holds the whole farm, which may exceed gRPC's usual 4 MiB.
const MAX_MESSAGE_BYTES: usize = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub(super) enum CallError {
    /// The connection failed. The coordinator may or may not have carried the call out.
    #[error("{0}")]
    Unreachable(String),
    /// The coordinator answered with an error.
    #[error("{0}")]
    Refused(String),
}

impl From<Status> for CallError {
    fn from(status: Status) -> Self {
        match status.code() {
            Code::InvalidArgument | Code::FailedPrecondition | Code::PermissionDenied => {
                Self::Refused(status.message().into())
            }
            _ => Self::Unreachable(status.source().map_or_else(|| status.message().into(), root_cause)),
        }
    }
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// Makes calls on the connection of a [`Session`], from any thread.
#[derive(Clone)]
pub(super) struct Client(Grpc<Channel>);

impl Client {
    async fn ready(&self) -> Result<Grpc<Channel>, CallError> {
        let mut grpc = self.0.clone();
        grpc.ready().await.map_err(|error| CallError::Unreachable(root_cause(&error)))?;
        Ok(grpc)
    }

    async fn call<Reply: Message + Default + 'static>(
        &self,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Result<Reply, CallError> {
        let (request, path) = (tonic::Request::new(request), PathAndQuery::from_static(path));
        let call = async { Ok(self.ready().await?.unary(request, path, ProstCodec::default()).await?) };
        Ok(within(CALL_TIMEOUT, call).await?.into_inner())
    }

    /// The places once every call that reached the coordinator earlier has ended.
    pub(super) async fn places(&self) -> Result<Vec<Place>, CallError> {
        Ok(self.call::<Places>("/labgrid.Coordinator/GetPlaces", ()).await?.places)
    }

    pub(super) async fn acquire(&self, place: &str) -> Result<(), CallError> {
        self.call("/labgrid.Coordinator/AcquirePlace", AcquirePlace { place: place.into() }).await
    }

    /// Releases `place` if `owner` holds it. The coordinator checks and releases in one step.
    pub(super) async fn release(&self, place: &str, owner: &str) -> Result<(), CallError> {
        assert!(!owner.is_empty(), "without an owner, the coordinator would release anyone's place");
        let request = ReleasePlace { place: place.into(), owner: owner.into() };
        self.call("/labgrid.Coordinator/ReleasePlace", request).await
    }

    pub(super) async fn reservations(&self) -> Result<Vec<Reservation>, CallError> {
        Ok(self.call::<Reservations>("/labgrid.Coordinator/GetReservations", ()).await?.reservations)
    }

    pub(super) async fn reserve(&self, tags: BTreeMap<String, String>) -> Result<Reservation, CallError> {
        // The coordinator takes only one filter, and only under this name.
        let request = CreateReservation { filters: [("main".into(), Filter { tags })].into() };
        Ok(self.call::<OneReservation>("/labgrid.Coordinator/CreateReservation", request).await?.reservation)
    }

    /// Keeps a reservation alive for another minute, and gives its state. `None` if it has lapsed or was cancelled.
    pub(super) async fn renew(&self, token: &str) -> Result<Option<Reservation>, CallError> {
        let request = Token { token: token.into() };
        match self.call::<OneReservation>("/labgrid.Coordinator/PollReservation", request).await {
            Ok(reply) => Ok(Some(reply.reservation).filter(|reservation| !reservation.has_lapsed())),
            Err(CallError::Refused(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Cancels a reservation, if it still exists.
    pub(super) async fn cancel(&self, token: &str) -> Result<(), CallError> {
        match self.call("/labgrid.Coordinator/CancelReservation", Token { token: token.into() }).await {
            Err(CallError::Refused(_)) => Ok(()),
            outcome => outcome,
        }
    }
}

/// The coordinator learns a client's name from a stream, and applies it to all calls on the same connection.
pub(super) struct Session {
    pub(super) client: Client,
    pub(super) places: BTreeMap<String, Place>,
    pub(super) resources: BTreeMap<ResourcePath, Resource>,
    outgoing: mpsc::UnboundedSender<FromClient>,
    incoming: Streaming<ToClient>,
    syncs_sent: u64,
    syncs_received: u64,
}

impl Session {
    /// Connects to `coordinator` under the name `owner`, and reads the state of the farm.
    pub(super) async fn open(coordinator: &str, owner: &str) -> Result<Self, CallError> {
        within(CONNECT_TIMEOUT, async {
            let client = Client(connect(coordinator).await?);
            let (outgoing, mut queue) = mpsc::unbounded_channel();
            // The coordinator accepts the stream only when it has something to say, so these go first.
            for message in greeting(owner) {
                let _ = outgoing.send(message);
            }
            let request = tonic::Request::new(stream::poll_fn(move |context| queue.poll_recv(context)));
            let path = PathAndQuery::from_static("/labgrid.Coordinator/ClientStream");
            let response = client.ready().await?.streaming(request, path, ProstCodec::default()).await?;
            let (places, resources, incoming) = (BTreeMap::new(), BTreeMap::new(), response.into_inner());
            let mut session =
                Self { client, places, resources, outgoing, incoming, syncs_sent: 0, syncs_received: 0 };
            session.synchronise().await?;
            Ok(session)
        })
        .await
    }

    /// Applies all the updates that the coordinator has queued so far.
    pub(super) async fn synchronise(&mut self) -> Result<(), CallError> {
        self.syncs_sent += 1;
        // If the stream has ended, the next read says so.
        let _ =
            self.outgoing.send(FromClient { sync: Some(Sync { id: self.syncs_sent }), ..Default::default() });
        while self.syncs_received != self.syncs_sent {
            within(CALL_TIMEOUT, self.receive()).await?;
        }
        Ok(())
    }

    /// Waits for the coordinator's next message, and applies it. The future may be dropped.
    pub(super) async fn receive(&mut self) -> Result<(), CallError> {
        let message = self.incoming.message().await?;
        let message = message.ok_or_else(|| CallError::Unreachable("it has hung up".into()))?;
        for update in message.updates {
            self.resources.extend(update.resource.map(|resource| (resource.path.clone(), resource)));
            self.places.extend(update.place.map(|place| (place.name.clone(), place)));
            if let Some(path) = update.deleted_resource {
                self.resources.remove(&path);
            }
            if let Some(name) = update.deleted_place {
                self.places.remove(&name);
            }
        }
        self.syncs_received = message.sync.map_or(self.syncs_received, |sync| sync.id);
        Ok(())
    }
}

async fn connect(coordinator: &str) -> Result<Grpc<Channel>, CallError> {
    let unreachable = |error: tonic::transport::Error| CallError::Unreachable(root_cause(&error));
    let endpoint = Endpoint::from_shared(format!("http://{coordinator}")).map_err(unreachable)?;
    let endpoint = endpoint.http2_keep_alive_interval(PING_INTERVAL).keep_alive_timeout(PING_INTERVAL);
    Ok(Grpc::new(endpoint.connect().await.map_err(unreachable)?).max_decoding_message_size(MAX_MESSAGE_BYTES))
}

fn greeting(owner: &str) -> [FromClient; 4] {
    let startup =
        Startup { version: concat!("probbbc ", env!("CARGO_PKG_VERSION")).into(), name: owner.into() };
    let subscribe = |all_places, all_resources| FromClient {
        subscribe: Some(Subscribe { all_places, all_resources }),
        ..Default::default()
    };
    [
        FromClient { startup: Some(startup), ..Default::default() },
        subscribe(Some(true), None),
        subscribe(None, Some(true)),
        FromClient { sync: Some(Sync { id: 0 }), ..Default::default() },
    ]
}

async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, CallError>>,
) -> Result<T, CallError> {
    let too_late =
        || CallError::Unreachable(format!("no answer within {}", humantime::format_duration(limit)));
    timeout(limit, call).await.unwrap_or_else(|_| Err(too_late()))
}
