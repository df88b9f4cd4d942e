//! What a failure leaves to act on: a short summary, the transcript, and replays.

use std::fs;

use serde_json::json;

use crate::lab::mosquitto::Mosquitto;
use crate::lab::pty::plug;
use crate::support::{Ended, Sandbox};

const NEVER: &str = "never = ['crash']";
const CRASHES: &str = "'crash' if keys.endswith('acb') else 'ok'";
const TWO_GATES: &str = "[properties]\nfirst = 'P<=0.01 [ F<=4 lost ]'\nsecond = 'P<=0.01 [ F<=4 stale ]'";
const STALE: &str = "'stale' if keys.endswith('cb') else 'ok'";

/// Writes `spec.toml` for a program with the inputs a, b and c. It answers by a `rule` on the `keys` since reset.
pub(crate) fn program<'a>(sandbox: &'a Sandbox, question: &str, rule: &str) -> &'a Sandbox {
    let code = format!(
        "import random, sys\nrandom.seed(1)\nfor line in sys.stdin:
    keys = '' if line == 'reset\\n' else keys + line[5]
    print('after', keys, file=sys.stderr, flush=True)
    print(({rule}) if keys else 'ok', flush=True)"
    );
    let spec = format!(
        "{question}\n[search]\nseed = 1\n[target]\nkind = 'process'\ncommand = ['python3', '-S', 'box.py']
        inputs = ['a', 'b', {{ name = 'c', values.n = [1, 'x,y'] }}]\nstep_timeout = '60s'\nreset_timeout = '60s'\n"
    );
    sandbox.write("box.py", code).write("spec.toml", spec)
}

pub(crate) fn run(sandbox: &Sandbox, out: &str) -> Ended {
    sandbox.probbbc(&["run", "spec.toml", "--out", out])
}

/// Executes the command that the summary gives.
fn repeat(sandbox: &Sandbox, ended: &Ended) -> Ended {
    let line = ended.stdout.lines().find_map(|line| line.strip_prefix("Repeat      probbbc ")).unwrap();
    sandbox.probbbc(&Vec::from_iter(line.split(' ')))
}

#[test]
fn a_failure_fits_a_screen_and_its_command_repeats_it() {
    let gates = (3..10).map(|bound| format!("g{bound} = 'P<=0.05 [ F<={bound} crash ]'\n"));
    let seven = format!("[properties]\n{}", gates.collect::<String>());
    for (question, most_lines) in [(NEVER, 20), ("property = 'P>=0.95 [ G<=6 !crash ]'", 20), (&seven, 40)] {
        let sandbox = Sandbox::new();
        let ended =
            run(program(&sandbox, question, CRASHES), "out").exits(1).shows("> step b").shows("< crash");
        assert!(ended.stdout.starts_with("Verdict     FAIL: "), "{}", ended.stdout);
        assert!(ended.stdout.lines().count() <= most_lines, "{}", ended.stdout);
        assert!(sandbox.result()["headline"].as_str().unwrap().starts_with("FAIL: \"crash\" came"));
        repeat(&sandbox, &ended).exits(1);
        sandbox.probbbc(&["report", "out", "--details"]).exits(0).shows("Model").shows("Probability");
    }
}

#[test]
fn the_command_for_a_rare_failure_does_not_pass() {
    let sandbox = Sandbox::new();
    let rule = "'crash' if keys == 'a' and random.random() < 0.08 else 'ok'";
    let spec = program(&sandbox, NEVER, rule).read("spec.toml");
    let ended = sandbox.run(&spec, &["--set", "search.coverage.chance=0.1"]).exits(1);
    assert!(!ended.stdout.contains("--strategy out\n"), "{}", ended.stdout);
    repeat(&sandbox, &ended).exits(1);
    let report = sandbox.read("out/report.html");
    let mut replays = report.lines().filter(|line| line.starts_with("probbbc replay")).peekable();
    assert!(replays.peek().is_some() && replays.all(|line| line.contains("search.coverage.chance=")));
}

#[test]
fn the_transcript_has_standard_error_and_survives_a_kill() {
    let sandbox = Sandbox::new();
    run(program(&sandbox, NEVER, CRASHES), "out").exits(1);
    let transcript = sandbox.read("out/transcript.txt");
    let last_step = transcript.split_once("3. b -> crash\n").unwrap().1;
    assert_eq!(
        Vec::from_iter(last_step.lines().map(|it| &it[9..])),
        [r"> step b\n", "stderr: after acb", r"< crash\n"]
    );

    fs::remove_file(sandbox.path("out/transcript.txt")).unwrap();
    sandbox.probbbc(&["report", "out"]).exits(0);
    assert_eq!(sandbox.read("out/transcript.txt"), transcript);

    let journal = sandbox.read("out/journal");
    let lines: Vec<&str> = journal.split_inclusive('\n').collect();
    for command in [&["report", "out"][..], &["run", "--resume", "out"]] {
        sandbox.write("out/journal", lines[..lines.len() - 10].concat());
        fs::remove_file(sandbox.path("out/transcript.txt")).unwrap();
        sandbox.probbbc(command).shows("< crash");
        assert!(sandbox.read("out/transcript.txt").contains("> step b"));
    }
}

#[test]
fn a_consoles_transcript_blanks_its_secret() {
    let sandbox = Sandbox::new();
    let _board = plug(&sandbox.path("port"), |port| {
        while let Some(request) = port.line() {
            let reply = if request == "dump 7" { "<b>panic" } else { "ok" };
            port.say(format!("{request}\r\n{reply}\r\n> "));
        }
    });
    let spec = "never = ['panic']\n[target]\nkind = 'serial'\nport = 'port'\nprompt = '> '\necho = true
        step_timeout = '60s'\nreset_timeout = '60s'\nreset = { send = 'login hunter2', secret = true }
        inputs = { dump = 'dump 7' }\nreplies = { ok = '^ok$', panic = 'panic' }";
    sandbox.run(spec, &[]).exits(1).shows("> dump 7").shows("< <b>panic");
    assert!(sandbox.read("out/transcript.txt").contains("> ***"));
    assert!(sandbox.read("out/report.html").contains(r"&#60; &#60;b&#62;panic\r\n"));
    for file in ["transcript.txt", "report.html", "journal"] {
        assert!(!sandbox.read(&format!("out/{file}")).contains("hunter2"), "{file}");
    }
}

#[test]
fn a_brokers_transcript_has_its_packets() {
    let (sandbox, broker) = (Sandbox::new(), Mosquitto::start(&[]));
    let spec = format!(
        "never = ['c1_connack']\n[target]\nkind = 'mqtt'\nurl = 'mqtt://127.0.0.1:{}'\nstep_timeout = '60s'
        inputs = ['c1_connect']",
        broker.port
    );
    sandbox.run(&spec, &[]).exits(1).shows("> c1: CONNECT").shows("< c1: CONNACK 0x00");
}

#[test]
fn typed_inputs_are_sent_as_they_stand() {
    let sandbox = Sandbox::new();
    program(&sandbox, NEVER, CRASHES);
    let replay = |flags: &[&str]| sandbox.probbbc(&[&["replay", "spec.toml", "--inputs"], flags].concat());
    replay(&["a,c n=\"x,y\",b"]).exits(1).shows("> step c n=\"x,y\"");
    replay(&["a", "--inputs", "c", "--inputs", "b"]).exits(1);
    let passed = replay(&["b,a,c", "--json"]).exits(0).json();
    assert_eq!(passed["longest_trace"], json!(3));
    replay(&["a,bb"]).exits(2).notes("no input \"bb\"; the nearest is \"b\"");
    replay(&["c n=7"]).exits(2).notes("does not take");
    replay(&["a,c,b", "--property", "P<=0.1 [ F<=2 crash ]"]).exits(2).notes("after 2 of these 3 inputs");
}

#[test]
fn a_replay_of_several_gates_finds_the_one_that_is_still_broken() {
    let sandbox = Sandbox::new();
    run(program(&sandbox, TWO_GATES, &format!("'lost' if keys.endswith('aa') else {STALE}")), "old").exits(1);
    program(&sandbox, TWO_GATES, STALE);
    let replay =
        |flags: &[&str]| sandbox.probbbc(&[&["replay", "spec.toml", "--strategy", "old"], flags].concat());
    replay(&["--property", "second"]).exits(1);
    replay(&["--property", "first"]).exits(0);
    replay(&["--property", "P<=0.01 [ F<=5 stale ]"]).exits(2).notes("strategy-second.json");
    // The first alone would use up this budget.
    replay(&["--max-steps", "200"]).exits(1).shows("FAIL       second");
    let results = &replay(&["--json"]).exits(1).json()["results"];
    assert_eq!([&results["first"]["verdict"], &results["first"]["change"]], ["pass", "lower"]);
}

#[test]
fn a_partial_fix_shows() {
    let (sandbox, gate) = (Sandbox::new(), "property = 'P<=0.01 [ F<=10 crash ]'");
    let crashes = |chance: f64| format!("'crash' if random.random() < {chance} else 'ok'");
    let ended = run(program(&sandbox, gate, &crashes(0.2)), "out").exits(1);
    program(&sandbox, gate, &crashes(0.012));
    repeat(&sandbox, &ended).exits(1).shows("LOWER");
}

#[test]
fn junit_tells_a_run_from_its_replay_and_one_target_from_another() {
    let sandbox = Sandbox::new();
    program(&sandbox, NEVER, CRASHES).write("other.py", sandbox.read("box.py"));
    let class = |command: &[&str]| {
        sandbox.probbbc(&[command, &["spec.toml", "--junit", "junit.xml"]].concat()).exits(1);
        sandbox.read("junit.xml").split("classname=\"").nth(1).unwrap().split('"').next().unwrap().to_owned()
    };
    let first = class(&["run"]);
    assert_eq!(class(&["run", "--seed", "2"]), first);
    assert_eq!(class(&["replay", "--inputs", "a,c,b"]), first.replace(".run.", ".replay."));
    assert_ne!(class(&["run", "--set", "target.command=['python3', 'other.py']"]), first);
}

#[test]
fn several_gates_are_told_one_budget() {
    let sandbox = Sandbox::new();
    program(&sandbox, "[properties]\na = 'P<=0.01 [ F<=4 lost ]'\nb = 'P<=0.001 [ F<=4 lost ]'", "'ok'");
    let text = sandbox.probbbc(&["run", "spec.toml", "--max-steps", "600"]).exits(4).stdout;
    let words = Vec::from_iter(text.split_whitespace());
    let budgets = Vec::from_iter(words.windows(3).filter(|it| it[0] == "max_steps").map(|it| it[2]));
    assert!(budgets.len() == 2 && budgets[0] == budgets[1], "{text}");
}
