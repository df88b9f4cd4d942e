//! The streams of the service. Each makes its next message only when the client has room for it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt};
use probbbc_proto::v1;
use tokio::fs::File;
use tokio::io::AsyncReadExt;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::sleep;
use tonic::Status;

use super::job::Job;
use super::refusal::stopping;
use super::views::{self, Detail};

const SHORTEST_GAP: Duration = Duration::from_millis(100);
const CHUNK_BYTES: u64 = 64 << 10;

pub(super) type Stream<T> = BoxStream<'static, Result<T, Status>>;

/// Streams the run's states. The `permit` counts the stream against the limit until it is dropped.
pub(super) fn watch(
    job: Arc<Job>,
    is_stopping: watch::Receiver<bool>,
    permit: OwnedSemaphorePermit,
) -> Stream<v1::WatchRunResponse> {
    let changes = (job.record.subscribe(), job.status.subscribe(), is_stopping);
    let messages = stream::unfold(Some((job, changes, permit, true)), |state| async move {
        let (job, (mut record, mut status, mut is_stopping), permit, is_first) = state?;
        if !is_first {
            sleep(SHORTEST_GAP).await;
            tokio::select! {
                biased;
                _ = record.changed() => {}
                _ = is_stopping.wait_for(|&is_stopping| is_stopping) => return Some((Err(stopping()), None)),
                _ = status.changed() => {}
            }
            status.mark_unchanged();
        }
        let run = views::run(&job, Detail::Full);
        let next = run.exit_code.is_none().then_some((job, (record, status, is_stopping), permit, false));
        Some((Ok(v1::WatchRunResponse { run: Some(run) }), next))
    });
    messages.boxed()
}

pub(super) async fn download(
    file: File,
    permit: OwnedSemaphorePermit,
) -> Result<Stream<v1::DownloadFileResponse>, Status> {
    let length = file.metadata().await?.len();
    let chunks = stream::try_unfold((file.take(length), permit), |(mut file, permit)| async move {
        let mut chunk = Vec::new();
        (&mut file).take(CHUNK_BYTES).read_to_end(&mut chunk).await?;
        Ok((!chunk.is_empty()).then_some((v1::DownloadFileResponse { chunk }, (file, permit))))
    });
    Ok(chunks.boxed())
}
