//! The calls of `probbbc.v1.RunService`.

use std::sync::Arc;
use std::time::Duration;

use probbbc_proto::v1::run_service_server::RunService;
use probbbc_proto::v1::*;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use super::admission::{self, invalid};
use super::job::Job;
use super::record::{RequestFingerprint, State};
use super::registry;
use super::scheduler::{Scheduler, internal};
use super::streams::{self, Stream};
use super::views::{self, Detail};
use crate::spec::{self, Document};

const LARGEST_PAGE: usize = 100;
const MAX_REQUEST_ID_BYTES: usize = 128;
/// Checking a spec may take a second and some memory, so only so many are checked at once.
const CHECKS_AT_ONCE: usize = 2;
/// How long a pause or a cancellation is given to take hold before the call returns.
const SETTLING_TIME: Duration = Duration::from_secs(10);

type Reply<T> = Result<Response<T>, Status>;

pub(super) struct Service {
    scheduler: Arc<Scheduler>,
    checks: Arc<Semaphore>,
    streams: Arc<Semaphore>,
    is_stopping: watch::Receiver<bool>,
}

impl Service {
    pub(super) fn new(scheduler: Arc<Scheduler>, is_stopping: watch::Receiver<bool>) -> Self {
        let streams = Arc::new(Semaphore::new(scheduler.config.limits.streams));
        Self { scheduler, checks: Arc::new(Semaphore::new(CHECKS_AT_ONCE)), streams, is_stopping }
    }

    fn place_for_stream(&self) -> Result<OwnedSemaphorePermit, Status> {
        let limit = self.scheduler.config.limits.streams;
        let full = |_| {
            Status::resource_exhausted(format!(
                "{limit} watchers and downloads are the limit; try again later"
            ))
        };
        self.streams.clone().try_acquire_owned().map_err(full)
    }

    /// Has the scheduler do its `action` to the run with this `id`.
    async fn order(
        &self,
        id: &str,
        action: fn(&Arc<Scheduler>, &Job) -> Result<(), Status>,
    ) -> Result<Arc<Job>, Status> {
        let (scheduler, job) = (self.scheduler.clone(), self.scheduler.find(id)?);
        blocking(move || action(&scheduler, &job).map(|()| job)).await
    }

    async fn files(&self, id: &str) -> Result<(Arc<Job>, Vec<(String, u64)>), Status> {
        let job = self.scheduler.find(id)?;
        blocking(move || registry::files(&job).map(|files| (job, files)).map_err(internal)).await
    }
}

/// The work is done whether or not the client stays for the answer.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Status> + Send + 'static,
) -> Result<T, Status> {
    let panicked = |_| Err(Status::internal("the call broke down, which is a bug in probbbc"));
    tokio::task::spawn_blocking(work).await.unwrap_or_else(panicked)
}

fn start(scheduler: &Arc<Scheduler>, request: StartRunRequest) -> Result<Arc<Job>, Status> {
    if request.request_id.len() > MAX_REQUEST_ID_BYTES {
        return Err(Status::invalid_argument(format!(
            "the request id is longer than {MAX_REQUEST_ID_BYTES} bytes"
        )));
    }
    let fingerprint = || RequestFingerprint {
        id: request.request_id.clone(),
        checksum: crc32fast::hash(&request.encode_to_vec()),
    };
    let fingerprint = (!request.request_id.is_empty()).then(fingerprint);
    if let Some(job) = scheduler.retried(fingerprint.as_ref())? {
        return Ok(job);
    }
    let named = |name: &str, default: &str| format!("{:.200}", if name.is_empty() { default } else { name });
    let given = |it: &Override| spec::Override::new(named(&it.source, &it.key), &it.key, &it.value);
    let overrides: Vec<_> = request.overrides.iter().map(given).collect();
    let mut document =
        Document::parse(named(&request.spec_name, "spec"), &request.spec, &overrides).map_err(invalid)?;
    if let Some(toml::Value::Table(keys)) =
        document.table.get_mut("target").filter(|_| !request.model.is_empty())
    {
        keys.remove("path");
        keys.insert("dot".into(), request.model.into());
    }
    let target = Some(request.target).filter(|name| !name.is_empty());
    let spec = admission::check(&document, target.as_deref(), &scheduler.config)?;
    scheduler.start(&spec, target, fingerprint)
}

fn view(job: &Job) -> Option<Run> {
    Some(views::run(job, Detail::Full))
}

#[tonic::async_trait]
impl RunService for Service {
    type WatchRunStream = Stream<WatchRunResponse>;
    type DownloadFileStream = Stream<DownloadFileResponse>;

    async fn start_run(&self, request: Request<StartRunRequest>) -> Reply<StartRunResponse> {
        let (scheduler, turn) = (self.scheduler.clone(), self.checks.clone().acquire_owned().await);
        let job = blocking(move || {
            let _turn = turn;
            start(&scheduler, request.into_inner())
        });
        Ok(StartRunResponse { run: view(&*job.await?) }.into())
    }

    async fn get_run(&self, request: Request<GetRunRequest>) -> Reply<GetRunResponse> {
        Ok(GetRunResponse { run: view(&*self.scheduler.find(&request.get_ref().id)?) }.into())
    }

    async fn list_runs(&self, request: Request<ListRunsRequest>) -> Reply<ListRunsResponse> {
        let ListRunsRequest { page_size, page_token } = request.into_inner();
        let size = match usize::try_from(page_size) {
            Err(_) => return Err(Status::invalid_argument("the page size is negative")),
            Ok(0) => LARGEST_PAGE,
            Ok(size) => size.min(LARGEST_PAGE),
        };
        let first = if page_token.is_empty() { Ok(0) } else { page_token.parse() };
        let first: u64 =
            first.map_err(|_| Status::invalid_argument("the page token is not one that ListRuns gave"))?;
        let mut jobs =
            self.scheduler.registry.all().into_iter().filter(|job| job.record.borrow().created >= first);
        let runs = jobs.by_ref().take(size).map(|job| views::run(&job, Detail::Brief)).collect();
        let next_page_token =
            jobs.next().map(|job| job.record.borrow().created.to_string()).unwrap_or_default();
        Ok(ListRunsResponse { runs, next_page_token }.into())
    }

    async fn watch_run(&self, request: Request<WatchRunRequest>) -> Reply<Self::WatchRunStream> {
        let job = self.scheduler.find(&request.get_ref().id)?;
        Ok(streams::watch(job, self.is_stopping.clone(), self.place_for_stream()?).into())
    }

    async fn pause_run(&self, request: Request<PauseRunRequest>) -> Reply<PauseRunResponse> {
        let job = self.order(&request.get_ref().id, Scheduler::pause).await?;
        let (mut status, mut record) = (job.status.subscribe(), job.record.subscribe());
        let rest = async {
            tokio::select! {
                _ = status.wait_for(|status| status.is_idle) => {}
                _ = record.wait_for(|record| !record.has_lease || record.state != State::Paused) => {}
            }
        };
        let _ = timeout(SETTLING_TIME, rest).await;
        Ok(PauseRunResponse { run: view(&job) }.into())
    }

    async fn resume_run(&self, request: Request<ResumeRunRequest>) -> Reply<ResumeRunResponse> {
        Ok(ResumeRunResponse { run: view(&*self.order(&request.get_ref().id, Scheduler::resume).await?) }
            .into())
    }

    async fn cancel_run(&self, request: Request<CancelRunRequest>) -> Reply<CancelRunResponse> {
        let job = self.order(&request.get_ref().id, Scheduler::cancel).await?;
        let _ = timeout(SETTLING_TIME, job.record.subscribe().wait_for(|record| record.end.is_some())).await;
        Ok(CancelRunResponse { run: view(&job) }.into())
    }

    async fn delete_run(&self, request: Request<DeleteRunRequest>) -> Reply<DeleteRunResponse> {
        self.order(&request.get_ref().id, Scheduler::delete).await?;
        Ok(DeleteRunResponse {}.into())
    }

    async fn list_files(&self, request: Request<ListFilesRequest>) -> Reply<ListFilesResponse> {
        let (_, files) = self.files(&request.get_ref().id).await?;
        Ok(ListFilesResponse {
            files: files.into_iter().map(|(name, size_bytes)| File { name, size_bytes }).collect(),
        }
        .into())
    }

    async fn download_file(&self, request: Request<DownloadFileRequest>) -> Reply<Self::DownloadFileStream> {
        let DownloadFileRequest { id, name } = request.into_inner();
        let (job, files) = self.files(&id).await?;
        let (name, _) = (files.iter().find(|(listed, _)| *listed == name))
            .ok_or_else(|| Status::not_found(format!("run {id} has no file \"{name:.80}\"")))?;
        let place = self.place_for_stream()?;
        Ok(streams::download(tokio::fs::File::open(job.folder.join(name)).await?, place).await?.into())
    }

    async fn list_targets(&self, _: Request<ListTargetsRequest>) -> Reply<ListTargetsResponse> {
        let jobs = self.scheduler.registry.all();
        let targets =
            self.scheduler.config.targets.iter().map(|(name, target)| views::target(name, target, &jobs));
        Ok(ListTargetsResponse { targets: targets.collect(), ..Default::default() }.into())
    }

    async fn get_curve(&self, request: Request<GetCurveRequest>) -> Reply<GetCurveResponse> {
        let job = self.scheduler.find(&request.get_ref().id)?;
        let archive = blocking(move || crate::store::Archive::read(&job.folder).map_err(internal)).await?;
        Ok(GetCurveResponse { points: archive.history.iter().map(Into::into).collect() }.into())
    }

    async fn hold_target(&self, _: Request<HoldTargetRequest>) -> Reply<HoldTargetResponse> {
        Err(Status::unimplemented("this daemon cannot hold a target"))
    }

    async fn release_target(&self, _: Request<ReleaseTargetRequest>) -> Reply<ReleaseTargetResponse> {
        Err(Status::unimplemented("this daemon cannot hold a target"))
    }

    async fn reload_config(&self, _: Request<ReloadConfigRequest>) -> Reply<ReloadConfigResponse> {
        Err(Status::unimplemented("this daemon cannot reload its config"))
    }
}
