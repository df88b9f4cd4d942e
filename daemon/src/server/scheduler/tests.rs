use clap::Parser;
use probbbc_proto::v1::StartRunRequest;
use tempfile::TempDir;

use super::*;
use crate::server::config::Flags;
use crate::server::memory::{Excess, MEGABYTE};
use crate::server::{execution, submission};

const CONFIG: &str = r#"
data = "data"
limits.memory_mb = 100
targets.board = { kind = "model", dot = 'digraph { __start0 -> a; a [label="on"]; a -> a [label="go:1"] }' }
"#;
const SPEC: &str = "property = 'Pmax=? [ F<=1 on ]'\nsearch.max_steps = 100";

#[derive(Parser)]
struct Serve {
    #[command(flatten)]
    flags: Flags,
}

fn panic_on_request(job: &Job, config: &Config) -> Result<Option<End>> {
    assert!(job.record.borrow().request.is_none(), "a panic on purpose");
    execution::execute(job, || Config::of_excerpt(&config.excerpt(&job.record.borrow().members)?))
}

fn open(folder: &TempDir, work: fn(&Job, &Config) -> Result<Option<End>>) -> Arc<Scheduler> {
    let path = folder.path().join("lab.toml");
    std::fs::write(&path, CONFIG).unwrap();
    let flags = Serve::parse_from(["serve", "--config", path.to_str().unwrap()]).flags;
    Scheduler::open(Config::load(flags).unwrap(), work).unwrap()
}

#[tokio::test]
async fn a_panic_fails_its_run_alone_and_ends_its_lease() {
    let folder = TempDir::new().unwrap();
    let scheduler = open(&folder, panic_on_request);
    let jobs = ["panic", ""].map(|id| {
        let (spec, target, request_id) = (SPEC.into(), "board".into(), id.into());
        let request = StartRunRequest { spec, target, request_id, ..Default::default() };
        submission::submit(&scheduler, request).unwrap().0
    });
    for job in &jobs {
        job.record.subscribe().wait_for(|record| record.end.is_some()).await.unwrap();
    }
    assert_eq!(jobs.each_ref().map(|job| job.state()), [State::Failed, State::Finished]);
    let end = jobs[0].record.borrow().end.clone().unwrap();
    assert!(end.error.unwrap().contains("a bug in probbbc"));
}

/// Takes 40 MB, until it has to give way or is cancelled.
fn take_memory(job: &Job, _: &Config) -> Result<Option<End>> {
    job.memory.send_modify(|usage| usage.bytes = 40 * MEGABYTE);
    while job.memory.borrow().excess.is_none() && !job.record.borrow().is_cancelling {
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    job.memory.send_modify(|usage| usage.bytes = 0);
    Ok(None)
}

#[test]
fn only_older_runs_can_keep_out_one_that_has_given_way() {
    use probbbc_daemon_testing::support::wait_until;

    let folder = TempDir::new().unwrap();
    let scheduler = open(&folder, take_memory);
    let submit = || {
        let spec = format!("{SPEC}\ntarget = {}", CONFIG.split_once("targets.board = ").unwrap().1);
        submission::submit(&scheduler, StartRunRequest { spec, ..Default::default() }).unwrap().0
    };
    let works = |job: &Job| wait_until("it works", || job.memory.borrow().bytes > 0);
    let waits = |job: &Job, text: &str| {
        wait_until(text, || job.record.borrow().wait.as_ref().is_some_and(|it| it.text.contains(text)))
    };
    let end = |job: &Job| {
        scheduler.cancel(job).unwrap();
        wait_until("it has ended", || job.record.borrow().end.is_some());
    };
    let (oldest, large) = (submit(), submit());
    works(&oldest);
    works(&large);
    large.memory.send_modify(|usage| usage.give_way(Excess::Together, 100 * MEGABYTE));
    waits(&large, "needs 70 MB");
    // While an older run is in its way, it would gain nothing from holding others up.
    let younger = submit();
    works(&younger);
    end(&oldest);
    let youngest = submit();
    waits(&youngest, "goes first");
    end(&younger);
    works(&large);
    end(&youngest);
    end(&large);
}
