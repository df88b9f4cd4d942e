//! Traces of many thousands of steps, which no stop waits for and no kill or fault loses.

use nix::sys::signal::Signal;

use crate::support::{Sandbox, wait_until};
use crate::trap::{Background, journal, records, steps};

const RANDOM: &str = r#"{"format": 1, "inputs": ["a"], "start": {}, "nodes": [], "fallbacks": []}"#;
const REPLAY: &[&str] = &["replay", "spec.toml", "--strategy", "random.json", "--out", "out"];
const STILL: &str = r#"kind = 'model'
dot = 'digraph { __start0 -> ok; ok -> ok [label="a:1"]; }'"#;

/// A folder in which [`REPLAY`] plays traces of `horizon` steps on the `target`.
fn sandbox(target: &str, horizon: u64, max_steps: u64) -> Sandbox {
    let sandbox = Sandbox::new();
    let search = format!("[search]\nseed = 1\nmax_steps = {max_steps}");
    let spec = format!("property = 'Pmax=? [ F<={horizon} !ok ]'\n[target]\n{target}\n{search}");
    sandbox.write("spec.toml", spec).write("random.json", RANDOM);
    sandbox
}

/// A target whose one trace takes minutes.
fn slow() -> Sandbox {
    sandbox(&format!("{STILL}\nstep_latency = '3ms'"), 50_000, 500_000)
}

/// A program that garbles its reply to the step of each trace with this number.
fn garbles_at(step: u32) -> String {
    let script = format!(
        "while read -r line; do [ \"$line\" = reset ] && n=0; [ $n = {step} ] && echo junk || echo ok; n=$((n+1)); done"
    );
    format!(
        "kind = 'process'\ncommand = ['sh', '-c', '{script}']\ninputs = ['a']\npropositions = ['ok']\nstep_timeout = '60s'"
    )
}

fn parts(sandbox: &Sandbox) -> Vec<usize> {
    records(&journal(&sandbox.path("out")), "part").map(|line| line.matches(':').count()).collect()
}

/// Starts a run that inherits from `out`, and gives the steps that it took over.
fn inherited_steps(sandbox: &Sandbox) -> usize {
    let flags = ["--property", "F<=1 !ok", "--max-steps", "20", "--from", "out", "--out", "heir"];
    sandbox.probbbc(&[&["run", "spec.toml"], &flags[..]].concat()).exits(0);
    records(&journal(&sandbox.path("heir")), "inherited").map(|line| line.matches(':').count()).sum()
}

#[test]
fn the_time_limit_keeps_the_steps_of_the_trace_that_it_ends() {
    let sandbox = slow();
    sandbox.probbbc(&[REPLAY, &["--max-time", "2s"]].concat()).exits(0);
    let (journal, result) = (journal(&sandbox.path("out")), sandbox.result());
    assert_eq!((records(&journal, "interrupted").count(), records(&journal, "trace").count()), (1, 1));
    assert!(steps(&journal) > 0 && result["steps"].as_u64().unwrap() - steps(&journal) <= 1, "{result}");
    assert_eq!((&result["discarded_traces"], &result["validation_traces"]), (&0.into(), &0.into()));
}

#[test]
fn a_signal_keeps_the_steps_of_the_trace_that_it_ends() {
    let sandbox = slow();
    let run = Background::start(&mut sandbox.command(REPLAY));
    wait_until("a part is journalled", || !parts(&sandbox).is_empty());
    run.stop(Signal::SIGINT).exits(130);
    let answered = steps(&journal(&sandbox.path("out")));
    assert!(sandbox.result()["steps"].as_u64().unwrap() - answered <= 1);
    assert_eq!(inherited_steps(&sandbox) as u64, answered);
}

#[test]
fn a_kill_keeps_the_parts_of_a_trace_and_they_measure_nothing() {
    let sandbox = slow();
    let run = Background::start(&mut sandbox.command(REPLAY));
    wait_until("two parts are journalled", || parts(&sandbox).len() >= 2);
    run.stop(Signal::SIGKILL);
    let kept: usize = parts(&sandbox).iter().sum();
    assert_eq!(inherited_steps(&sandbox), kept);

    sandbox.write("out/spec.toml", sandbox.read("out/spec.toml").replace("3ms", "0s"));
    sandbox.probbbc(&["run", "--resume", "out"]).exits(0);
    let (journal, result) = (journal(&sandbox.path("out")), sandbox.result());
    assert!(
        (steps(&journal) + kept as u64..=500_000).contains(&result["steps"].as_u64().unwrap()),
        "{result}"
    );
    assert_eq!(result["validation_traces"], records(&journal, "trace").count());
}

#[test]
fn faults_far_apart_never_end_a_run_and_the_steps_before_them_count() {
    let sandbox = sandbox(&garbles_at(200), 250, 12_000);
    sandbox.probbbc(REPLAY).exits(0);
    let result = sandbox.result();
    assert!(result["faults"]["garbled"].as_u64().unwrap() > 30, "{result}");
    assert_eq!(inherited_steps(&sandbox) as u64, steps(&journal(&sandbox.path("out"))));
}

#[test]
fn a_target_that_hardly_gets_past_its_reset_is_given_up() {
    let sandbox = sandbox(&garbles_at(3), 1_000, 500_000);
    sandbox.probbbc(REPLAY).exits(3).notes("30 traces in a row ended in a fault");
    assert_eq!(sandbox.result()["steps"], 90);
}

#[test]
fn the_result_has_the_pauses_between_steps_unless_the_target_is_simulated() {
    let [real, simulated] = [&garbles_at(200), STILL].map(|target| {
        let sandbox = sandbox(target, 10, 100);
        sandbox.probbbc(REPLAY).exits(0);
        sandbox.result()["step_pauses"].clone()
    });
    let [shortest, longest] = ["shortest", "longest"].map(|end| real[end].as_f64().unwrap());
    assert!(0.0 <= shortest && shortest <= longest && simulated.is_null(), "{real} {simulated}");
}
