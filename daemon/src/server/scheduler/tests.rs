use tempfile::TempDir;

use super::super::admission;
use super::super::config::Flags;
use super::*;
use crate::spec::Document;

const SPEC: &str = r#"
property = 'Pmax=? [ F<=1 "on" ]'
target = { kind = "model", dot = 'digraph { __start0 -> a; a [label="on"]; a -> a [label="go:1"] }' }
search.max_steps = 100
"#;

fn panic_on_request(job: &Job, config: &Config) -> Result<Archive> {
    assert!(job.record.borrow().request.is_none(), "a panic on purpose");
    job.execute(config)
}

#[tokio::test]
async fn a_panic_fails_its_run_alone_and_ends_its_lease() {
    let data = TempDir::new().unwrap();
    let mut config = Config { data: data.path().into(), ..Config::load(Flags::default()).unwrap() };
    let spec = admission::check(&Document::parse("spec", SPEC, &[]).unwrap(), None, &config).unwrap();
    config.targets.insert("board".into(), spec.target.clone());
    let scheduler = Scheduler::open(config, panic_on_request).unwrap();

    let fingerprint = RequestFingerprint { id: "panic".into(), checksum: 0 };
    let jobs = [Some(fingerprint), None]
        .map(|fingerprint| scheduler.start(&spec, Some("board".into()), fingerprint).unwrap());
    for job in &jobs {
        job.record.subscribe().wait_for(|record| record.end.is_some()).await.unwrap();
    }
    assert_eq!(jobs.each_ref().map(|job| job.state()), [State::Failed, State::Finished]);
    assert!(
        jobs[0].record.borrow().end.as_ref().unwrap().error.as_ref().unwrap().contains("a bug in probbbc")
    );
}
