//! Values on a `process` target: in its requests, the journal, the results, and the commands that read those.

use serde_json::json;

use crate::support::Sandbox;

/// `get` shows the `crash` that `set` with the value of its argument has caused.
const PROGRAM: &str = "import sys
for line in sys.stdin:
    words = line.split()
    kept = None if words == ['reset'] else words[2] if words[1] == 'set' else kept
    print('crash' if words[-1] == 'get' and kept == sys.argv[1] else 'ok', flush=True)
";

fn spec(bad: &str, values: &str) -> String {
    format!(
        "never = ['crash']\n[target]\nkind = 'process'\ncommand = ['python3', '-S', 'program.py', '{bad}']\n\
         inputs = ['get', {{ name = 'set', values.v = {values} }}]\nstep_timeout = '60s'\n[search]\nseed = 1\n"
    )
}

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("program.py", PROGRAM);
    sandbox
}

#[test]
fn a_failure_is_shown_stored_and_replayed_with_its_value() {
    let sandbox = sandbox();
    sandbox.run(&spec("v=77", "'1..100'"), &[]).exits(1).shows("set v=77");
    assert_eq!(sandbox.result()["counterexample"], json!(["set v=77", "get"]));
    for file in ["strategy.json", "report.html"] {
        assert!(sandbox.read(&format!("out/{file}")).contains("set v=77"), "{file}");
    }
    assert!(sandbox.read("out/journal").contains(r#""steps":{"0":{"v":"77"}}"#));
    let replay = |name: &str, bad, values| {
        let arguments = ["replay", "next.toml", "--strategy", "out/strategy.json", "--out", name];
        sandbox.write("next.toml", spec(bad, values)).probbbc(&arguments)
    };
    replay("same", "v=77", "'1..100'").exits(1).shows("set v=77");
    replay("fixed", "none", "'1..100'").exits(0);
    replay("narrower", "v=77", "'1..50'").exits(2).notes("`v` must be one of 1..50");

    // The failure comes along with the traces, and so needs no search.
    sandbox.probbbc(&["run", "spec.toml", "--from", "out", "--out", "heir", "--max-steps", "150"]).exits(1);
    sandbox.probbbc(&["diff", "out", "heir"]).exits(0);
}

#[test]
fn a_pass_says_which_values_were_tried_also_after_a_kill() {
    let sandbox = sandbox();
    sandbox.run(&spec("none", "'1..100'"), &[]).exits(0).shows("(1..100)");
    let journal = sandbox.read("out/journal");
    let lines: Vec<&str> = journal.split_inclusive('\n').collect();
    sandbox.write("out/journal", lines[..lines.len() / 2].concat());
    sandbox.probbbc(&["run", "--resume", "out"]).exits(0);
    let tried = json!({ "v": { "tried": 100, "of": 100, "values": ["1..100"] } });
    assert_eq!(
        sandbox.result()["values"],
        json!([{ "input": "set", "tried": 100, "of": 100, "names": tried }])
    );

    let wide = self::sandbox();
    wide.run(&spec("none", "'0..999999999'"), &[]).exits(0).shows("1,000,000,000");
}

#[test]
fn bad_values_are_refused_at_their_place() {
    sandbox().run(&spec("", "'9..1'"), &[]).exits(2).notes("put its lower end first").notes("spec.toml:5");
}
