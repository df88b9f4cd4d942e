//! The daemon: it owns the runs and the targets, and serves them over gRPC.

mod admission;
mod config;
mod connections;
mod door;
mod execution;
mod health_check;
mod job;
mod record;
mod recovery;
mod refusal;
mod registry;
mod reload;
mod scheduler;
mod service;
mod strategies;
mod streams;
mod submission;
mod target_states;
mod versioned;
mod views;

use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use probbbc_proto::v1::DESCRIPTORS;
use probbbc_proto::v1::run_service_server::RunServiceServer;
use tokio::sync::watch;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::{Router, TcpIncoming};

pub(crate) use self::config::Flags;
use self::config::{Config, Limits};
use self::door::Door;
use self::scheduler::Scheduler;
use self::service::Service;
use crate::error::{Error, Result, root_cause};
use crate::rpc::MAX_REQUEST_BYTES;
use crate::signals::StopSignals;
use crate::terminal;

/// A client that answers no ping within this time has vanished, and its streams are freed.
const PING_INTERVAL: Duration = Duration::from_secs(30);
/// A client that is there answers a ping well within this time.
const LONGEST_SILENCE: Duration = PING_INTERVAL.saturating_mul(3);
/// The calls that one connection may have under way beside its streams. Further ones wait in the client.
const SPARE_CALLS: usize = 16;
/// The usual 1,024 would let connections take the files that runs need.
const WANTED_OPEN_FILES: u64 = 16_384;
/// For closing the targets. The journals are safe before that.
const TIME_FOR_RUNS: Duration = Duration::from_secs(20);
/// A stalled client must not keep the daemon from stopping.
const TIME_FOR_CLIENTS: Duration = Duration::from_secs(1);

/// Serves until a signal says to stop.
pub(crate) fn serve(flags: Flags) -> Result<()> {
    let config = Config::load(flags)?;
    let door = Door::new(&config)?;
    allow_more_open_files();
    let runtime = tokio::runtime::Runtime::new()
        .map_err(|cause| Error::failure(format!("cannot start threads: {cause}")))?;
    let outcome = runtime.block_on(listen(config, door));
    runtime.shutdown_background();
    outcome
}

/// Where the system refuses, the daemon works within what it has.
fn allow_more_open_files() {
    if let Ok((allowed, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, WANTED_OPEN_FILES.min(most).max(allowed), most);
    }
}

async fn listen(config: Config, door: Door) -> Result<()> {
    let mut signals = StopSignals::listen()?;
    let limits = config.limits;
    let scheduler = Scheduler::open(config, execution::execute)?;
    reload::on_hangup(&scheduler)?;
    let cannot_listen = |cause| {
        Error::failure(format!("cannot listen on {}: {cause}; choose another with --listen", door.address))
    };
    let incoming = TcpIncoming::bind(door.address).map_err(cannot_listen)?.with_nodelay(Some(true));
    let address = incoming.local_addr().map_err(cannot_listen)?;
    let incoming = connections::limited(incoming, limits.connections, LONGEST_SILENCE);
    let (stop, mut is_stopping) = watch::channel(false);
    let router = router(door, limits, Service::new(scheduler.clone(), is_stopping.clone())).await?;
    terminal::show(&format!("listening on {address}")).and_then(|()| scheduler.begin())?;

    let stopped = async move { drop(is_stopping.wait_for(|&is_stopping| is_stopping).await) };
    let mut server = tokio::spawn(router.serve_with_incoming_shutdown(incoming, stopped));
    let has_broken_down = tokio::select! {
        () = signals.next() => false,
        _ = &mut server => true,
    };
    tracing::info!("stopping; unfinished runs go on at the next start");
    stop.send_replace(true);
    if !tokio::task::block_in_place(|| scheduler.close(TIME_FOR_RUNS)) {
        tracing::warn!("some runs did not stop in time; they too go on from their journals");
    }
    if has_broken_down {
        return Err(Error::failure(format!("{address} no longer takes connections")));
    }
    let _ = tokio::time::timeout(TIME_FOR_CLIENTS, server).await;
    Ok(())
}

async fn router(door: Door, limits: Limits, service: Service) -> Result<Router> {
    let mut server = Server::builder()
        .max_concurrent_streams(u32::try_from(limits.streams + SPARE_CALLS).ok())
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .http2_keepalive_timeout(Some(PING_INTERVAL));
    if let Some(tls) = door.tls {
        server = server.tls_config(tls.timeout(PING_INTERVAL)).map_err(|error| {
            let cause = root_cause(&error);
            Error::bad_input(format!("cannot use `certificate_file` and `key_file`: {cause}; give a certificate and its key, in PEM"))
        })?;
    }
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<RunServiceServer<Service>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let runs = RunServiceServer::new(service).max_decoding_message_size(MAX_REQUEST_BYTES);
    Ok(server
        .add_service(health)
        .add_service(InterceptedService::new(runs, door.guard.clone()))
        .add_service(InterceptedService::new(
            reflection().build_v1().map_err(Error::failure)?,
            door.guard.clone(),
        ))
        // Many clients still ask for the older name alone.
        .add_service(InterceptedService::new(
            reflection().build_v1alpha().map_err(Error::failure)?,
            door.guard,
        )))
}
