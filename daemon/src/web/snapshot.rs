//! The web page's client of the daemon, and a recent copy of all runs and targets.

use std::sync::Arc;
use std::time::{Duration, Instant};

use probbbc_proto::v1::run_service_client::RunServiceClient;
use probbbc_proto::v1::{ListRunsRequest, ListTargetsRequest, ListTargetsResponse, Run};
use tokio::sync::Mutex;
use tonic::Status;
use tonic::service::Routes;

/// All open pages share a snapshot for this long, so listing the runs costs the same for any number of pages.
const LONGEST_AGE: Duration = Duration::from_millis(500);

pub(super) struct Snapshot {
    taken: Instant,
    /// Oldest first.
    pub(super) runs: Vec<Run>,
    pub(super) lab: ListTargetsResponse,
}

pub(super) struct Daemon {
    client: RunServiceClient<Routes>,
    latest: Mutex<Option<Arc<Snapshot>>>,
}

impl Daemon {
    pub(super) fn new(client: RunServiceClient<Routes>) -> Self {
        Self { client: client.max_decoding_message_size(usize::MAX), latest: Mutex::default() }
    }

    pub(super) fn client(&self) -> RunServiceClient<Routes> {
        self.client.clone()
    }

    pub(super) async fn fresh_snapshot(&self) -> Result<Snapshot, Status> {
        let (mut client, mut runs, mut request) = (self.client(), Vec::new(), ListRunsRequest::default());
        loop {
            let page = client.list_runs(request.clone()).await?.into_inner();
            runs.extend(page.runs);
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                break;
            }
        }
        let lab = client.list_targets(ListTargetsRequest::default()).await?.into_inner();
        Ok(Snapshot { taken: Instant::now(), runs, lab })
    }

    pub(super) async fn recent_snapshot(&self) -> Result<Arc<Snapshot>, Status> {
        let mut latest = self.latest.lock().await;
        match latest.as_ref().filter(|it| it.taken.elapsed() < LONGEST_AGE) {
            Some(snapshot) => Ok(snapshot.clone()),
            None => Ok(latest.insert(Arc::new(self.fresh_snapshot().await?)).clone()),
        }
    }

    /// Call it after a change, so that the page which made the change sees it at once.
    pub(super) async fn forget_snapshot(&self) {
        *self.latest.lock().await = None;
    }
}
