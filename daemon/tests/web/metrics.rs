//! `/metrics`, as Prometheus's parser reads it.

use std::collections::BTreeSet;
use std::fs;

use crate::support::{project_path, wait_until};
use crate::trap::{MODEL, spec};
use crate::{TOKEN, python, secured_daemon};

const ACCESS: [&str; 4] = ["--ca", "lab.pem", "--token-file", "token"];

#[test]
fn the_metrics_agree_with_the_daemon_and_with_the_manual() {
    let daemon =
        secured_daemon(&format!("[targets.board]\n{MODEL}step_latency = '1ms'\n[targets.spare]\n{MODEL}"));
    let submit = |steps, flags: &[&str]| daemon.submit(&spec("", steps), &[flags, &ACCESS].concat());
    let ask = |arguments: &[&str]| daemon.ask(&[arguments, &ACCESS].concat());
    let failed = submit(5_000, &["--target", "spare", "--property", "P<=0.1 [ F<=3 crash ]"]);
    ask(&["watch", &failed]).exits(1);
    ask(&["hold", "spare"]).exits(0);
    let [first, _] = [(); 2].map(|()| submit(1_000_000, &["--target", "board"]));
    wait_until("there is an estimate", || ask(&["status", &first, "--json"]).json()["estimate"].is_f64());
    let status = ask(&["pause", &first, "--json"]).exits(0).json();

    let found = python(&daemon.sandbox, "scrape.py", &[&daemon.address, "localhost", TOKEN]).json();
    for (sample, value) in [
        ("runs finished", 1.0),
        ("runs paused", 1.0),
        ("runs queued", 1.0),
        ("runs running", 0.0),
        ("verdicts fail", 1.0),
        ("verdicts pass", 0.0),
        ("data_writable", 1.0),
        ("target_busy board", 1.0),
        ("target_busy spare", 0.0),
        ("target_held spare", 1.0),
        ("target_queued_runs board", 1.0),
        ("target_health good spare", 1.0),
        ("target_health down spare", 0.0),
        (&format!("run_steps_total {first} board"), status["steps"].as_f64().unwrap()),
    ] {
        assert_eq!(found["samples"][format!("probbbc_{sample}")], value, "{sample} in {found}");
    }
    assert!(!found.to_string().contains(&failed));

    let manual = fs::read_to_string(project_path("docs/web.md")).unwrap();
    let documented: BTreeSet<&str> = manual.split('`').filter(|word| word.starts_with("probbbc_")).collect();
    let types = found["types"].as_object().unwrap();
    assert_eq!(documented, types.keys().map(String::as_str).collect());
    for (name, kind) in types {
        assert_eq!(kind, if name.ends_with("_total") { "counter" } else { "gauge" });
    }
}
