//! A team's whole workflow on the daemon's targets: replays, runs that build on others, and probes.

use probbbc_proto::v1::{GetCurveRequest, Probe, Replay, StartRunRequest};
use serde_json::json;
use tonic::Code;

use crate::daemon::Daemon;
use crate::support::wait_until;
use crate::trap::{self, Background, MODEL, spec};
use crate::{ENDLESS, two_boards};

const GATE: &[&str] = &["--property", "P<=0.1 [ F<=3 crash ]"];
const TWO_GATES: &str = "[properties]\nearly = 'P<=0.1 [ F<=2 crash ]'\nidle = 'Pmax=? [ X X idle ]'\n\
    [search]\nseed = 1\nmax_steps = 8000\n";

/// A daemon with the targets `board`, and `fixed`, on which a shot hardly ever hits.
fn before_and_after_a_fix() -> Daemon {
    let sandbox = trap::sandbox();
    let fixed = sandbox.read("trap.dot").replace("fire:0.8", "fire:0.01").replace("fire:0.2", "fire:0.99");
    sandbox.write("fixed.dot", fixed);
    Daemon::start_in(
        sandbox,
        &format!("[targets.board]\n{MODEL}[targets.fixed]\n{}", MODEL.replace("trap", "fixed")),
    )
}

fn search(daemon: &Daemon) -> String {
    let id = daemon.submit(&spec("", 6000), &["--target", "board"]);
    daemon.ask(&["watch", &id]).exits(0);
    id
}

#[test]
fn a_replay_on_the_daemon_gives_what_a_local_one_does_even_after_a_kill() {
    let mut daemon = before_and_after_a_fix();
    daemon.ask(&["fetch", &search(&daemon), "--out", "found"]).exits(0);
    daemon.ask(&["hold", "fixed"]).exits(0);
    let flags = [GATE, &["--strategy", "found/strategy.json"]].concat();
    let id = daemon.submit(&spec("", 6000), &[&flags[..], &["--target", "fixed"]].concat());
    daemon.restart_after_kill();
    daemon.ask(&["release", "fixed"]).exits(0);
    let remote = daemon.ask(&["watch", &id, "--json"]).exits(0).json();

    daemon.sandbox.write("local.toml", spec(&MODEL.replace("trap", "fixed"), 6000));
    assert_eq!(
        remote,
        daemon.sandbox.probbbc(&[&["replay", "local.toml", "--json"], &flags[..]].concat()).json()
    );
    assert_eq!([&remote["method"], &remote["verdict"]], ["replay", "pass"]);
    assert!(remote["baseline"]["estimate"].as_f64().unwrap() > 0.5, "{remote}");
    assert_eq!(daemon.status(&id)["kind"], "replay");
}

#[test]
fn typed_inputs_are_replayed() {
    let daemon = before_and_after_a_fix();
    let submit =
        |flags: &[&str]| daemon.try_submit(&spec("", 3000), &[&["--target", "board"], flags].concat());
    let id = submit(&["--inputs", "fire,arm", "--inputs", "fire"]).exits(0).stdout;
    let result = daemon.ask(&["watch", id.trim(), "--json"]).exits(0).json();
    assert!(
        result["method"] == "replay" && (result["estimate"].as_f64().unwrap() - 0.4).abs() < 0.1,
        "{result}"
    );
    submit(&["--inputs", "arm,fure"]).exits(2).notes("the nearest is \"fire\"");
    submit(&["--inputs", ""]).exits(2);
    submit(&["--inputs", "arm", "--strategy-of", id.trim()]).exits(2);
}

#[test]
fn a_strategy_is_checked_before_it_is_queued() {
    let daemon = before_and_after_a_fix();
    daemon.ask(&["fetch", &search(&daemon), "--out", "found"]).exits(0);
    let strategy = daemon.sandbox.read("found/strategy.json");
    let submit = |text: &str| {
        daemon.sandbox.write("alone.json", text);
        daemon.try_submit(&spec("", 100), &["--target", "board", "--strategy", "alone.json"])
    };
    submit(&strategy.replace("fire", "fure")).exits(2).notes("its nearest input is \"fire\"");
    submit(&strategy[..100]).exits(2).notes("alone.json: EOF");
    assert_eq!(daemon.states().len(), 1);
    submit(&format!("\u{feff}{strategy}")).exits(0).notes("no earlier result to compare with");
}

/// Types the command in `text` that begins with `opening`, and gives the id of the run that it names.
#[track_caller]
fn follow_advice(daemon: &Daemon, text: &str, opening: &str) -> String {
    let rest = &text[text.find(opening).unwrap_or_else(|| panic!("no {opening} in {text}"))..];
    let words: Vec<_> = rest.split(['`', '<', '\n']).next().unwrap().split(' ').skip(1).collect();
    daemon.ask(&[&words[..], &["--json"]].concat()).exits(0).json()["id"].as_str().unwrap().into()
}

#[test]
fn the_commands_that_repeat_or_continue_a_run_on_a_named_target_work() {
    let daemon = Daemon::start_in(trap::sandbox(), &format!("[targets.board]\n{MODEL}step_latency = '1ms'"));
    let id =
        daemon.submit(&spec("", 1_000_000), &["--target", "board", "--property", "P<=0.99 [ F<=3 crash ]"]);
    wait_until("the run has a strategy", || daemon.status(&id)["model_value"].is_number());
    daemon.ask(&["cancel", &id]).exits(0);
    daemon.ask(&["fetch", &id, "--out", "copy"]).exits(0);
    let report = daemon.sandbox.read("copy/report.html");
    daemon.sandbox.write("spec.toml", daemon.sandbox.read("copy/spec.toml"));
    for (opening, kind) in [
        ("probbbc submit --strategy-of", "replay"),
        ("`probbbc submit spec.toml", "search"),
        ("\nprobbbc submit spec.toml", "search"),
    ] {
        let text = &report[report.find(opening).unwrap()..];
        let status = daemon.status(&follow_advice(&daemon, text, "probbbc "));
        assert_eq!([&status["kind"], &status["target"]], [kind, "board"]);
        assert_eq!(status["source_run"] == id.as_str(), !opening.starts_with('\n'));
    }
    assert!(!report.contains("probbbc replay") && !report.contains("probbbc run"));
    daemon.sandbox.probbbc(&["run", "--resume", "copy"]).exits(2).notes(&format!("--strategy-of {id}"));
}

#[test]
fn the_strategy_of_a_run_is_replayed_by_its_id() {
    let daemon = before_and_after_a_fix();
    let source = search(&daemon);
    for (flags, code) in [(&[][..], 1), (&["--target", "fixed"], 0)] {
        let id = daemon.ask(&[&["submit", "--strategy-of", &source], GATE, flags].concat()).exits(0).stdout;
        let result = daemon.ask(&["watch", id.trim(), "--json"]).exits(code).json();
        assert!(result["baseline"].is_object() && result["seed"] != 1, "{result}");
        assert_eq!(daemon.status(id.trim())["source_run"], source);
    }
    daemon.ask(&["hold", "board"]).exits(0);
    let queued = daemon.submit(&spec("", 100), &["--target", "board"]);
    daemon.ask(&["submit", "--strategy-of", &queued]).exits(2).notes("has no strategy so far");
    daemon.ask(&["submit", "--strategy-of", ""]).exits(2);
}

#[test]
fn each_of_several_properties_is_replayed_with_its_own_strategy() {
    let daemon = before_and_after_a_fix();
    let source = daemon.submit(TWO_GATES, &["--target", "board"]);
    daemon.ask(&["watch", &source]).exits(1);
    daemon.ask(&["fetch", &source, "--out", "found"]).exits(0);
    let replay = |flags: &[&str]| {
        let id = daemon.submit(TWO_GATES, &[flags, &["--target", "board"]].concat());
        daemon.ask(&["watch", &id, "--json"]).json()
    };
    for flags in [["--strategy", "found"], ["--strategy-of", &source]] {
        let results = &replay(&flags)["results"];
        assert_eq!(
            (&results["early"]["verdict"], &results["idle"]["estimate"]),
            (&json!("fail"), &json!(1.0))
        );
        assert!(results["early"]["baseline"].is_object() && results["idle"]["baseline"].is_object());
    }
    assert_eq!(replay(&["--strategy-of", &source, "--property", "idle"])["estimate"], 1.0);
}

#[test]
fn a_run_builds_on_the_traces_of_another_even_if_that_is_deleted_meanwhile() {
    let mut daemon = before_and_after_a_fix();
    let source = search(&daemon);
    let traces = daemon.status(&source)["resets"].clone();
    daemon.ask(&["hold", "board"]).exits(0);
    let flags = ["--target", "board", "--from", &source, "--property", "F<=2 crash"];
    let id = daemon.submit(&spec("", 400), &flags);
    daemon.try_submit(&spec("", 400), &["--target", "board", "--from", &id, "--strategy-of", &id]).exits(2);
    daemon.ask(&["delete", &source]).exits(0);
    daemon.try_submit(&spec("", 400), &flags).exits(2).notes("there is no run");
    daemon.restart_after_kill();
    daemon.ask(&["release", "board"]).exits(0);
    let result = daemon.ask(&["watch", &id, "--json"]).exits(0).json();
    assert_eq!(result["inherited_traces"], traces);
    assert!((result["model_value"].as_f64().unwrap() - 0.4).abs() < 0.05, "{result}");
}

#[test]
fn a_probe_waits_for_its_turn_and_survives_a_kill() {
    let mut daemon = Daemon::start(&two_boards());
    let busy = daemon.submit(&spec("", ENDLESS), &["--target", "left"]);
    daemon.ask(&["probe", "--target", "left", "--max-wait", "0s"]).exits(3).notes("is in use by run");
    let interrupted = Background::start(&mut daemon.command(&["probe", "--target", "left"]));
    wait_until("the probe is queued", || daemon.states().len() == 3);
    interrupted.stop(nix::sys::signal::Signal::SIGINT).exits(130);

    let probe = Background::start(&mut daemon.command(&["probe", "--target", "left", "--rounds", "2"]));
    wait_until("the probe is queued", || daemon.states() == ["running", "failed", "cancelled", "queued"]);
    let id = daemon.ask(&["list", "--json"]).json()[3]["id"].as_str().unwrap().to_owned();
    daemon.ask(&["cancel", &busy]).exits(0);
    probe.wait().exits(0).shows("armed").shows("No fault in").shows("On average a step takes");
    daemon.restart_after_kill();
    daemon.ask(&["status", &id]).exits(0).shows("No fault in");
    daemon.ask(&["fetch", &id, "--out", "copy"]).exits(0);
    assert!(daemon.sandbox.read("copy/probe.txt").contains("No fault in"));
    daemon.try_submit(&spec("", 100), &["--target", "left", "--from", &id]).exits(2).notes("is a probe");
}

#[tokio::test]
async fn a_request_that_contradicts_itself_is_refused() {
    let daemon = Daemon::start(&two_boards());
    let mut client = daemon.client().await;
    let plain = StartRunRequest { spec: spec("", 100), target: "left".into(), ..Default::default() };
    let probe = |rounds| StartRunRequest { probe: Some(Probe { rounds }), ..plain.clone() };
    let waiting = |seconds| Some(prost_types::Duration { seconds, nanos: 0 });
    for request in [
        probe(1_001),
        StartRunRequest { target: String::new(), ..probe(1) },
        StartRunRequest { from_run: "a".into(), ..probe(1) },
        StartRunRequest { replay: Some(Replay::default()), ..plain.clone() },
        StartRunRequest { max_wait: waiting(-1), ..plain.clone() },
        StartRunRequest { max_wait: waiting(i64::MAX), ..plain.clone() },
    ] {
        assert_eq!(
            client.start_run(request.clone()).await.unwrap_err().code(),
            Code::InvalidArgument,
            "{request:?}"
        );
    }
    assert_eq!(std::fs::read_dir(daemon.sandbox.path("data/runs")).unwrap().count(), 0);
}

#[tokio::test]
async fn the_curve_grows_with_the_run_and_stays_after_its_end() {
    let daemon = Daemon::start(&two_boards());
    let id = daemon.submit(&spec("", ENDLESS), &["--target", "left"]);
    let mut client = daemon.client().await;
    let mut curve =
        async || client.get_curve(GetCurveRequest { id: id.clone() }).await.unwrap().into_inner().points;
    wait_until("there is a model", || daemon.status(&id)["model_states"] != 0);
    let early = curve().await;
    daemon.ask(&["cancel", &id]).exits(0);
    let whole = curve().await;
    assert!(!early.is_empty() && whole.starts_with(&early) && whole.is_sorted_by_key(|point| point.steps));
}
