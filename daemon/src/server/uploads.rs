//! Bounds the memory that requests take before the service sees them.
//!
//! Decoding can multiply a request's size: an empty entry of a list is 2 bytes long, and takes 72 in memory.
//! And any number of requests may be waiting for their turn to be read.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use futures_util::StreamExt;
use prost::Message;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;
use tonic::Status;

use crate::rpc::{MAX_REQUEST_BYTES, TIME_TO_SEND, busy_with_uploads, request_too_large, request_too_slow};

const SERVICE_PATH: &str = "/probbbc.v1.RunService/";
/// The bytes of all requests that are under way at one time.
const MAX_BYTES_AT_ONCE: usize = 8 * MAX_REQUEST_BYTES;
/// The first bytes of a request do not count, so that ordinary calls work while large ones fill the budget.
const FREE_BYTES: usize = 16 << 10;
/// Of one list. The service has tighter limits, with messages of their own.
const MAX_ENTRIES: usize = 1_000;
/// gRPC puts a flag and a length of 4 bytes before a message.
const PREFIX_BYTES: usize = 5;

/// The lists of a `StartRunRequest`, under the same tags. An entry of type `()` takes no memory.
#[derive(Message)]
struct Lists {
    #[prost(message, repeated, tag = "5")]
    overrides: Vec<()>,
    #[prost(message, optional, tag = "7")]
    replay: Option<ReplayLists>,
}

#[derive(Message)]
struct ReplayLists {
    #[prost(message, repeated, tag = "3")]
    files: Vec<()>,
}

#[derive(Clone)]
pub(super) struct Budget(Arc<Semaphore>);

impl Budget {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_BYTES_AT_ONCE)))
    }

    /// The whole `body`, and its share of the budget.
    async fn receive(&self, body: Body) -> Result<(Vec<u8>, SemaphorePermit<'_>), Status> {
        // Waiting for room could deadlock, as the requests on one connection share its flow control.
        let take = |bytes: usize| self.0.try_acquire_many(bytes as u32).map_err(|_| busy_with_uploads());
        let (mut chunks, mut bytes, mut share) = (body.into_data_stream(), Vec::new(), take(0)?);
        while let Some(chunk) = chunks.next().await {
            let chunk = chunk.map_err(|_| Status::cancelled("the request broke off"))?;
            if bytes.len() + chunk.len() > PREFIX_BYTES + MAX_REQUEST_BYTES {
                return Err(request_too_large());
            }
            bytes.extend_from_slice(&chunk);
            share.merge(take(bytes.len().saturating_sub(FREE_BYTES) - share.num_permits())?);
        }
        Ok((bytes, share))
    }
}

/// A middleware for the gRPC services.
pub(super) async fn limit(State(budget): State<Budget>, request: Request, next: Next) -> Response {
    let Some(method) = request.uri().path().strip_prefix(SERVICE_PATH) else {
        return next.run(request).await;
    };
    let has_lists = method == "StartRun";
    let (head, body) = request.into_parts();
    let checked = async {
        let (bytes, _share) =
            timeout(TIME_TO_SEND, budget.receive(body)).await.map_err(|_| request_too_slow())??;
        if has_lists {
            check_lists(&bytes)?;
        }
        Ok::<_, Status>(next.run(Request::from_parts(head, bytes.into())).await)
    };
    checked.await.unwrap_or_else(Status::into_http)
}

fn check_lists(body: &[u8]) -> Result<(), Status> {
    let malformed = || Status::invalid_argument("the request is not one uncompressed StartRunRequest");
    let (&[is_compressed, length @ ..], message) =
        body.split_first_chunk::<PREFIX_BYTES>().ok_or_else(malformed)?;
    if is_compressed != 0 {
        // Tonic answers with the encodings that it takes, and decodes nothing.
        return Ok(());
    }
    if u32::from_be_bytes(length) as usize != message.len() {
        return Err(malformed());
    }
    let lists = Lists::decode(message).map_err(|_| malformed())?;
    if lists.overrides.len().max(lists.replay.map_or(0, |replay| replay.files.len())) > MAX_ENTRIES {
        return Err(Status::invalid_argument("there are more overrides or files than the limit; send fewer"));
    }
    Ok(())
}
