//! One run, from its folder to its result files. `run` and `serve` differ only in who listens to it.

mod device_pool;
mod driver;
mod ending;
mod recorder;
mod reset_cost;
mod restore;
mod search_thread;
mod status;
mod unfinished;

use probbbc_adapters::Device;

use self::device_pool::DevicePool;
use self::driver::{Driver, StopReason};
use self::ending::{dead_target, ending};
use self::recorder::Recorder;
pub(crate) use self::restore::Inheritance;
use self::search_thread::SearchThread;
pub(crate) use self::status::{Command, Controls, Phase, Status};
pub(crate) use self::unfinished::conclude_unfinished;
use crate::error::{Error, Result};
use crate::spec::Spec;
use crate::store::{Archive, Header, Journal, LOG, Replay, RunFolder, SPEC};
use crate::{report, terminal};

/// For what targets say on the side, and the faults of the harness.
const MAX_LOG_BYTES: u64 = 16 << 20;
/// Odd, with well-mixed bits: multiples of it differ in all of theirs.
const SEED_SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

/// Makes an empty `folder` that of a run which has not yet begun. The `remark` heads its copy of the spec.
pub(crate) fn prepare(
    spec: &Spec,
    remark: &str,
    folder: &RunFolder,
    inheritance: &Inheritance,
) -> Result<()> {
    folder.check_room_for(&spec.properties.names)?;
    folder.write(SPEC, &format!("{remark}{}", spec.to_toml()))?;
    Journal::create(folder, &Header::new(spec), &inheritance.outputs, &inheritance.traces)
}

/// The same for a run that measures a saved strategy.
pub(crate) fn prepare_replay(spec: &Spec, folder: &RunFolder, replay: Replay) -> Result<()> {
    folder.check_room_for(&spec.properties.names)?;
    folder.write(SPEC, &spec.to_toml())?;
    Journal::create(folder, &Header { replay: Some(replay), ..Header::new(spec) }, &[], &[])
}

/// A runtime for the devices of one run, which all share the calling thread.
pub(crate) fn runtime() -> Result<tokio::runtime::Runtime> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|cause| Error::failure(format!("cannot set up timers and I/O: {cause}")))
}

/// Takes the run in `folder` from where its `archive` ends to its end, and writes the result files.
///
/// It blocks the thread. The archive that it returns has an ending, unless the run was suspended.
pub(crate) fn execute(
    spec: &Spec,
    folder: &RunFolder,
    archive: Archive,
    controls: Controls,
) -> Result<Archive> {
    if let Some(key) = archive.header.difference(spec) {
        return Err(Error::bad_input(format!(
            "`{key}` is not what it was when the run in {0} began; put it back, or start a new run with `--from {0}`",
            folder.path().display()
        )));
    }
    runtime()?.block_on(run_from_journal(spec, folder, archive, controls))
}

/// Writes the result files and then the report, if the run has ended. The report may fail.
pub(crate) fn write_results(archive: &Archive, folder: &RunFolder) -> Result<()> {
    archive.write_result_files(folder)?;
    if let Err(error) = report::write(archive, folder) {
        terminal::note(&format!("warning: {error}. The result is saved, and `probbbc report` tries again."));
    }
    Ok(())
}

async fn run_from_journal(
    spec: &Spec,
    folder: &RunFolder,
    archive: Archive,
    mut controls: Controls,
) -> Result<Archive> {
    // A simulated target must not repeat the chance of the traces that are already known.
    let known_traces = archive.totals.resets.wrapping_add(archive.inherited_traces);
    let seed = spec.settings.seed ^ known_traces.wrapping_add(1).wrapping_mul(SEED_SPREAD);
    let log = folder.log(LOG, MAX_LOG_BYTES);
    let mut devices = spec.target.factory.devices(seed, &log);
    controls.status.send_replace(Status {
        devices: devices.len(),
        live_devices: devices.len(),
        ..Status::of(&archive)
    });

    let search =
        restore::search(&spec.properties.list, &spec.settings, devices.len(), folder.path(), &archive)?;
    let pool = DevicePool::new(&mut devices, search.player());
    let mut recorder = Recorder::new(folder, archive)?;
    let mut search_thread = SearchThread::start(search, recorder.archive.totals)?;
    let reason = Driver::new(pool, &mut search_thread, &mut recorder, &mut controls, spec.settings.max_time)
        .drive()
        .await;
    let advice = device_pool::close(&mut devices).await;
    // What a target says after its last trace counts too.
    let incidents = recorder.unattributed(devices.iter_mut().flat_map(Device::take_unattributed));
    let failure = match reason {
        StopReason::Suspended => return recorder.journal.sync().map(|()| recorder.archive),
        StopReason::Failed(error) => Some(error),
        StopReason::Done | StopReason::OutOfTime | StopReason::Cancelled => None,
    };
    let conclusions =
        search_thread.conclusions(&incidents).await.map_err(|error| failure.clone().unwrap_or(error))?;
    let status = controls.status.borrow().clone();
    let failure = failure.or_else(|| dead_target(&conclusions[0], &recorder.archive, &status));
    let ending = ending(conclusions, &recorder.archive, &status, &advice, failure.as_ref());
    recorder.journal.end(&ending);
    recorder.archive.ending = Some(ending);
    // A journal that has failed is no reason to hold back the result files.
    let journalled = recorder.journal.sync();
    let written = write_results(&recorder.archive, folder);
    match failure {
        Some(failure) if written.is_err() => Err(failure),
        Some(_) => Ok(recorder.archive),
        None => journalled.and(written).map(|()| recorder.archive),
    }
}
