//! The life of runs and leases.

use nix::sys::signal::Signal;
use probbbc_proto::v1::{GetRunRequest, ListRunsRequest, WatchRunRequest};
use serde_json::{Value, json};
use tonic::Code;

use crate::daemon::Daemon;
use crate::support::wait_until;
use crate::trap::{self, MODEL, assert_solved, spec};
use crate::{ENDLESS, two_boards};

#[test]
fn a_submitted_run_gives_what_a_local_one_does() {
    let daemon = Daemon::start("");
    let id = daemon.submit(&spec(MODEL, 8000), &["--seed", "5"]);
    let local = daemon.sandbox.run(&spec(MODEL, 8000), &["--seed", "5", "--json"]).exits(0).json();
    assert_eq!(daemon.ask(&["watch", &id, "--json"]).exits(0).json(), local);
    daemon.ask(&["watch", &id]).exits(0).shows("99.9999% interval");
    daemon.ask(&["status", &id]).exits(0).shows("finished").shows("99.9999% interval");
    daemon.ask(&["list"]).exits(0).shows(&id);

    for _ in 0..2 {
        daemon.ask(&["fetch", &id, "--out", "copy"]).exits(0);
    }
    assert_solved(&daemon.sandbox, "copy");
    assert_eq!(daemon.sandbox.read("copy/journal"), daemon.sandbox.read(&format!("data/runs/{id}/journal")));
    daemon.ask(&["fetch", &id, "--out", "out"]).exits(2).notes("already holds a run");

    daemon.ask(&["cancel", &id]).exits(2).notes("has ended as finished");
    daemon.ask(&["delete", &id]).exits(0);
    daemon.ask(&["status", &id]).exits(2).notes("there is no run");
    assert!(!daemon.sandbox.path(&format!("data/runs/{id}")).exists());
}

#[test]
fn watch_ends_with_the_exit_code_of_the_run() {
    let daemon = Daemon::start("");
    for (threshold, code) in [("0.3", 1), ("0.6", 4)] {
        let id =
            daemon.submit(&spec(MODEL, 8000), &["--property", &format!("P<={threshold} [ F<=3 crash ]")]);
        daemon.ask(&["watch", &id]).exits(code);
    }
    daemon.try_submit(&spec(MODEL, 0), &[]).exits(2).notes("spec.toml:8:13:");
}

#[test]
fn runs_queue_on_one_target_and_a_cancelled_one_frees_it() {
    let daemon = Daemon::start(&two_boards());
    let [first, second, third, other] =
        ["left", "left", "left", "right"].map(|name| daemon.submit(&spec("", ENDLESS), &["--target", name]));
    assert_eq!(daemon.states(), ["running", "queued", "queued", "running"]);
    daemon.wait_for_more_steps(&first);
    daemon.wait_for_more_steps(&other);
    // A run reports its target's health apart from its steps.
    wait_until("the target is good", || daemon.target("left")["health"] == "good");
    let left = daemon.target("left");
    assert_eq!([&left["holder"], &left["queued_runs"]], [&json!(first), &json!(2)]);
    daemon.ask(&["delete", &first]).exits(2).notes("cancel it first");

    daemon.ask(&["status", &second]).exits(0).shows("queued: 0 of");
    daemon.ask(&["pause", &second]).exits(0);
    daemon.ask(&["cancel", &first]).exits(0).shows("cancelled");
    daemon.ask(&["watch", &first]).exits(130).shows("interrupted");
    daemon.wait_for_more_steps(&third);
    daemon.ask(&["resume", &second]).exits(0).shows("queued");
    daemon.ask(&["cancel", &second]).exits(0);
    daemon.ask(&["watch", &second]).exits(130);
    daemon.ask(&["cancel", &third]).exits(0);
    assert_eq!(daemon.states(), ["cancelled", "cancelled", "cancelled", "running"]);
    assert_eq!(daemon.target("left")["holder"], Value::Null);
}

#[test]
fn a_paused_run_sends_nothing_and_keeps_its_target() {
    let daemon = Daemon::start(&format!("[targets.board]\n{}", trap::program(&["delay=0.001"])));
    let [id, _] = [(); 2].map(|()| daemon.submit(&spec("", ENDLESS), &["--target", "board"]));
    daemon.wait_for_more_steps(&id);
    let paused = daemon.ask(&["pause", &id, "--json"]).exits(0).json();
    std::thread::sleep(std::time::Duration::from_millis(300));
    // The model may still change, as the search takes in the last traces.
    let later = daemon.status(&id);
    assert_eq!((&later["steps"], &later["seconds"]), (&paused["steps"], &paused["seconds"]));
    assert_eq!(paused["steps"], daemon.sandbox.read("tally").len());
    assert_eq!(daemon.states(), ["paused", "queued"]);
    daemon.ask(&["resume", &id]).exits(0).shows("running");
    daemon.wait_for_more_steps(&id);
}

#[test]
fn a_pause_ends_a_long_trace_after_its_present_step() {
    let daemon = Daemon::start(&format!("[targets.board]\n{}", trap::program(&["delay=0.005"])));
    let always_arm = r#"{"format": 1, "inputs": ["arm"], "start": {}, "nodes": [], "fallbacks": []}"#;
    daemon.sandbox.write("arm.json", always_arm);
    let flags = ["--target", "board", "--strategy", "arm.json", "--property", "F<=50000 crash"];
    let id = daemon.submit(&spec("", ENDLESS), &flags);
    daemon.wait_for_more_steps(&id);
    let paused = daemon.ask(&["pause", &id, "--json"]).exits(0).json();
    let journal = trap::journal(&daemon.sandbox.path(&format!("data/runs/{id}")));
    assert_eq!(trap::records(&journal, "interrupted").count(), 1);
    assert_eq!(paused["steps"], trap::steps(&journal));
    assert_eq!(paused["steps"], daemon.sandbox.read("tally").len());
    daemon.ask(&["resume", &id]).exits(0);
    daemon.wait_for_more_steps(&id);
}

#[test]
fn a_failed_run_frees_its_target_and_can_be_resumed() {
    let daemon = Daemon::start(&format!("[targets.board]\n{}retries = 0", trap::program(&["needs=power"])));
    assert_eq!(daemon.target("board")["health"], "unknown");
    let id = daemon.submit(&spec("", 6000), &["--target", "board"]);
    daemon.ask(&["watch", &id]).exits(3).notes("no board");
    assert!(daemon.sandbox.read("daemon.log").contains("no board"));
    assert_eq!(
        [&daemon.target("board")["health"], &daemon.target("board")["holder"]],
        [&json!("down"), &Value::Null]
    );
    daemon.sandbox.write("power", "");
    daemon.ask(&["resume", &id]).exits(0);
    daemon.ask(&["watch", &id]).exits(0);
    assert_solved(&daemon.sandbox, &format!("data/runs/{id}"));
    assert_eq!(daemon.target("board")["health"], "good");
}

#[test]
fn a_run_outlives_its_watchers_and_any_client_can_attach() {
    let daemon = Daemon::start(&two_boards());
    let id = daemon.submit(&spec("", ENDLESS), &["--target", "left"]);
    let [vanishing, staying] = ["vanishing", "staying"].map(|log| daemon.watch(&id, &[], log));
    daemon.wait_for_more_steps(&id);
    vanishing.stop(Signal::SIGKILL);
    daemon.wait_for_more_steps(&id);
    daemon.ask(&["cancel", &id]).exits(0);
    staying.wait().exits(130).shows("interrupted");
}

#[tokio::test]
async fn a_watcher_hears_the_present_state_first_and_one_that_stalls_holds_up_nothing() {
    let daemon = Daemon::start(&two_boards());
    let id = daemon.submit(&spec("", ENDLESS), &["--target", "left"]);
    daemon.wait_for_more_steps(&id);
    let paused = daemon.ask(&["pause", &id, "--json"]).exits(0).json();
    let mut stream =
        daemon.client().await.watch_run(WatchRunRequest { id: id.clone() }).await.unwrap().into_inner();
    assert_eq!(
        paused["steps"],
        stream.message().await.unwrap().unwrap().run.unwrap().progress.unwrap().steps
    );
    // While this thread blocks, nothing reads the connection.
    daemon.ask(&["resume", &id]).exits(0);
    wait_until("the run is well on", || daemon.steps(&id) > paused["steps"].as_u64().unwrap() + 500);
    daemon.ask(&["cancel", &id]).exits(0);
    let mut last = None;
    while let Some(message) = stream.message().await.unwrap() {
        last = message.run;
    }
    assert_eq!(last.unwrap().exit_code, Some(130));
}

#[test]
fn a_retry_starts_no_second_run_even_after_a_restart() {
    let mut daemon = Daemon::start("");
    let id = daemon.submit(&spec(MODEL, 100), &["--request-id", "job 7"]);
    daemon.restart_after_kill();
    assert_eq!(daemon.submit(&spec(MODEL, 100), &["--request-id", "job 7"]), id);
    daemon.try_submit(&spec(MODEL, 200), &["--request-id", "job 7"]).exits(2).notes("a different request");
    assert_eq!(daemon.states().len(), 1);
}

#[tokio::test]
async fn pages_hold_each_run_once() {
    let daemon = Daemon::start("");
    let ids = [(); 5].map(|()| daemon.submit(&spec(MODEL, 10), &[]));
    let mut client = daemon.client().await;
    let (mut pages, mut page_token) = (Vec::new(), String::new());
    while pages.is_empty() || !page_token.is_empty() {
        let page = client.list_runs(ListRunsRequest { page_size: 2, page_token }).await.unwrap().into_inner();
        pages.push(page.runs.into_iter().map(|run| run.id).collect::<Vec<_>>());
        page_token = page.next_page_token;
    }
    assert_eq!(pages, ids.chunks(2).collect::<Vec<_>>());
    for (page_size, token) in [(-1, ""), (1, "x")] {
        let refusal =
            client.list_runs(ListRunsRequest { page_size, page_token: token.into() }).await.unwrap_err();
        assert_eq!(refusal.code(), Code::InvalidArgument);
    }
}

#[test]
fn several_properties_from_a_file_go_through_the_daemon() {
    let daemon = Daemon::start(&format!("[targets.trap]\n{}", trap::MODEL));
    daemon.sandbox.write("gates.pctl", "\"Early\": P<=0.1 [ F<=1 crash ]\n\"late\": P<=0.1 [ F<=3 crash ]\n");
    let id = daemon.submit("properties = 'gates.pctl'\n[search]\nmax_steps = 20000\n", &["--target", "trap"]);
    let result = daemon.ask(&["watch", &id, "--json", "--junit", "gates.xml"]).exits(1).json();
    assert_eq!(["Early", "late"].map(|name| result["results"][name]["verdict"].clone()), ["pass", "fail"]);
    assert!(daemon.sandbox.read("gates.xml").contains("tests=\"2\" failures=\"1\""));
    daemon.ask(&["fetch", &id, "--out", "copy"]).exits(0);
    assert_eq!(daemon.sandbox.json("copy/strategy-late.json")["format"], 1);
}

#[test]
fn a_cancelled_run_has_result_files_even_if_its_model_is_past_the_size_limit() {
    let sandbox = trap::sandbox();
    sandbox.write("maze.py", include_str!("maze.py"));
    let target =
        "kind = 'process'\ncommand = ['python3', '-S', 'maze.py']\ninputs = ['go']\nstep_timeout = '1h'";
    let daemon = Daemon::start_in(sandbox, &format!("[targets.maze]\n{target}"));
    let id = daemon.submit(&spec("", ENDLESS), &["--target", "maze", "--property", "F<=50000 exit"]);
    wait_until("the maze has stopped answering", || daemon.sandbox.path("stalled").exists());
    daemon.ask(&["cancel", &id]).exits(0);
    daemon.ask(&["watch", &id]).exits(130).shows("past the limit");
    daemon.ask(&["fetch", &id, "--out", "copy"]).exits(0);
    assert_eq!(daemon.sandbox.json("copy/strategy.json")["format"], 1);
    let result = daemon.sandbox.json("copy/result.json");
    assert_eq!(
        [&result["stopped"], &result["steps"], &result["estimate"]],
        [&json!("cancelled"), &json!(100), &Value::Null]
    );
    assert_eq!(daemon.states(), ["cancelled"]);
}

#[tokio::test]
async fn plain_gates_are_submitted_and_replayed_and_their_traces_come_as_messages() {
    let daemon = Daemon::start(&format!("[targets.trap]\n{MODEL}"));
    let gates = "never = ['crash', 'armed']\nmust_reach = ['idle']\n[search]\nseed = 1";
    daemon.try_submit(gates, &["--target", "trap", "--set", "must_reach=idel"]).exits(2).notes("\"idle\"");
    let id = daemon.submit(gates, &["--target", "trap"]);
    let json = daemon.ask(&["watch", &id, "--json"]).exits(1).json();

    let run = daemon.client().await.get_run(GetRunRequest { id: id.clone() }).await.unwrap().into_inner().run;
    let result = run.unwrap().result.unwrap();
    assert_eq!((result.bound, result.longest_trace), (None, json["longest_trace"].as_u64()));
    let trace = result.shortest_trace.unwrap();
    let steps: Vec<_> = trace.steps.iter().map(|step| [step.input.as_str(), &step.output]).collect();
    assert_eq!(steps, [["arm", "armed"], ["fire", "crash"]]);
    assert_eq!(json!(trace.recurred.map(|it| [it.failures, it.tries])), json["shortest_trace"]["recurred"]);

    daemon.ask(&["fetch", &id, "--out", "found"]).exits(0);
    let replay = daemon.submit(gates, &["--target", "trap", "--strategy", "found"]);
    let results = &daemon.ask(&["watch", &replay, "--json"]).exits(1).json()["results"];
    assert_eq!([&results["crash"]["verdict"], &results["armed"]["verdict"]], ["fail"; 2]);
}

#[test]
fn a_run_is_rechecked_and_given_more_budget() {
    let daemon = Daemon::start("");
    let first = daemon.submit(&spec(MODEL, 8000), &[]);
    daemon.ask(&["watch", &first]).exits(0);
    let bare = format!("[target]\n{MODEL}");
    let short =
        daemon.submit(&bare, &["--against", &first, "--exit-code", "--max-steps", "20", "--seed", "1"]);
    daemon.ask(&["watch", &short]).exits(4).shows(&format!("resume {short}"));
    daemon.ask(&["resume", &short, "--max-steps", "10"]).exits(2).notes("can only be raised");
    daemon.ask(&["resume", &short, "--max-steps", "1e4"]).exits(0);
    daemon.ask(&["watch", &short]).exits(0).shows("UNCHANGED");
    daemon.ask(&["resume", &short, "--max-steps", "1e5"]).exits(2).notes("needs no more budget");

    daemon.ask(&["fetch", &first, "--out", "copy"]).exits(0);
    daemon.ask(&["accept", "copy", "baseline.toml"]).exits(0);
    daemon.sandbox.write("trap.dot", daemon.sandbox.read("trap.dot").replace("crash", "melt"));
    for source in [first.as_str(), "baseline.toml"] {
        let id = daemon.submit(&bare, &["--against", source, "--exit-code", "--seed", "1"]);
        daemon.ask(&["watch", &id]).exits(1).shows("fire after arm").shows("melt");
        let status = daemon.status(&id);
        assert_eq!([&status["kind"], &status["comparison"]], ["recheck", "changed"]);
    }
}
