use std::process::Command;

use serde_json::json;

use crate::daemon::Daemon;
use crate::support::deadline::Finish;
use crate::support::{Sandbox, project_path};

const TWICE: &str = r#"digraph { __start0 -> idle
  idle -> armed [label="arm:1"]; idle -> idle [label="wait:1"]
  armed -> café [label="fire:0.1"]; armed -> crash [label="fire:0.2"]; armed -> idle [label="fire:0.7"] }"#;
const FILE: &str =
    "// Two questions\nconst int k = 4;\n\"a\": Pmax=? [ F<=k “café” ]\nP<0.2 [ F<=2 \"crash\" ]\n";

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("m.dot", TWICE);
    sandbox
}

#[test]
fn it_answers_in_words_or_json() {
    let sandbox = sandbox();
    sandbox.probbbc(&["check", "m.dot", "F<=4 crash"]).exits(0).shows("the greatest probability is 0.34\n");
    let answer = sandbox.probbbc(&["check", "m.dot", "Pmin=? [ G !crash ]", "--json"]).exits(0).json();
    assert_eq!(
        answer,
        json!({"probability": 0.333333333, "property": "Pmin=? [ G !crash ]", "verdict": null})
    );
}

#[test]
fn a_threshold_sets_the_exit_code_and_noise_does_not_tip_it() {
    let sandbox = sandbox();
    // In floating point, 0.1 + 0.2 is more than 0.3.
    for (property, code, verdict) in [
        ("P<=0.3 [ F<=2 café | crash ]", 0, "pass"),
        ("P<0.3 [ F<=2 café | crash ]", 1, "fail"),
        ("P>=0.7 [ G<=2 !café & !crash ]", 0, "pass"),
        ("P>0 [ F crash ]", 1, "fail"),
    ] {
        assert_eq!(
            sandbox.probbbc(&["check", "m.dot", property, "--json"]).exits(code).json()["verdict"],
            verdict
        );
    }
}

#[test]
fn check_takes_the_thresholds_of_certainty_even_where_a_run_cannot() {
    let sandbox = sandbox();
    sandbox.write("rare.dot", TWICE.replace("0.2", "1e-30").replace("0.7", "0.9"));
    for (property, code) in [
        ("P>=1 [ G<=1 !crash ]", 0),
        ("P<=0 [ F<=1 crash ]", 0),
        ("P>=1 [ G<=2 !crash ]", 1),
        ("P<=0 [ F crash ]", 1),
    ] {
        sandbox.probbbc(&["check", "rare.dot", property]).exits(code);
    }
    let spec = "properties = 'm.props'\n[target]\nkind = 'model'\npath = 'm.dot'";
    sandbox.write("m.props", "P<=0 [ G crash ]").run(spec, &[]).exits(2).notes("a finite trace shows");
    sandbox.probbbc(&["check", "spec.toml"]).exits(0).shows("pass: ");
    sandbox.probbbc(&["check", "m.dot", "m.props"]).exits(0).shows("pass: ");
}

#[test]
fn a_separator_splits_outputs_in_check_in_a_run_and_on_the_daemon() {
    let sandbox = Sandbox::new();
    let dot =
        r#"digraph { __start0 -> s; s -> s [label="hello / Cert & Done"]; s -> s [label="bye / Done"] }"#;
    let spec = "property = 'X (Cert & Done)'\n[target]\nkind = 'model'\npath = 'm.dot'\n";
    sandbox.write("m.dot", dot).probbbc(&["check", "m.dot", "X Done"]).exits(2).notes("--separator '&'");
    sandbox.probbbc(&["check", "m.dot", "Pmin=? [ X Done ]", "--separator", "&"]).exits(0).shows("is 1.0");
    sandbox.probbbc(&["check", "m.dot", "Pmin=? [ X Done ]", "--separator", "__"]).exits(0).shows("is 0.0");
    sandbox.probbbc(&["check", "m.dot", "true", "--separator", ""]).exits(2).notes("cannot be empty");

    sandbox.run(spec, &[]).exits(2).notes("separator = \"&\"");
    sandbox.probbbc(&["check", "spec.toml", "--separator", "&"]).exits(0).shows("is 1.0");
    let spec = format!("{spec}separator = '&'\n[search]\nmax_steps = 2000");
    sandbox.run(&spec, &[]).exits(0);
    assert_eq!(sandbox.result()["estimate"], 1.0);

    let daemon = Daemon::start_in(sandbox, "");
    let id = daemon.submit(&spec, &[]);
    daemon.ask(&["watch", &id]).exits(0);
    daemon.ask(&["fetch", &id, "--out", "fetched"]).exits(0);
    assert_eq!(daemon.sandbox.json("fetched/result.json")["estimate"], 1.0);
}

#[test]
fn a_name_that_is_also_joined_to_another_is_a_doubt() {
    let sandbox = Sandbox::new();
    let dot = r#"digraph { __start0 -> s; s -> s [label="a / ACK+RST"]; s -> u [label="b / ACK"]
        u -> u [label="a / ACK"]; u -> u [label="b / RST"] }"#;
    let check = ["check", "m.dot", "P<=0 [ X RST ]"];
    sandbox.write("m.dot", dot).probbbc(&check).exits(0).notes(r#"separator = "+""#);
    sandbox.probbbc(&[&check[..], &["--separator", "+"]].concat()).exits(1);
    assert_eq!(sandbox.probbbc(&[&check[..], &["--separator", "__"]].concat()).exits(0).stderr, "");

    let model = "kind = 'model'\npath = 'm.dot'";
    let program = "kind = 'process'\ninputs = ['a']\n\
        command = ['sh', '-c', 'while read -r it _; do [ $it = reset ] && echo RST || echo ACK,RST; done']";
    for (number, (threshold, target, code, is_doubted)) in [
        ("0", model.to_owned(), 4, true),
        ("0.1", model.to_owned(), 0, true),
        ("0", format!("{model}\nseparator = '+'"), 1, false),
        ("0", format!("{model}\nseparator = '__'"), 0, false),
        ("0", program.to_owned(), 4, true),
    ]
    .into_iter()
    .enumerate()
    {
        let spec = format!("property = 'P<={threshold} [ X RST ]'\n[target]\n{target}");
        let out = format!("out{number}");
        let run = ["run", "spec.toml", "--seed", "1", "--max-steps", "20000", "--out", &out];
        let shown = sandbox.write("spec.toml", spec).probbbc(&run).exits(code).stdout;
        assert_eq!(shown.contains("also a part of"), is_doubted, "{shown}");
    }
}

#[test]
fn the_initial_state_is_named_or_the_only_possible_one() {
    let sandbox = Sandbox::new();
    let edges = r#"b -> b [label="go / late"]; a -> b [label="go / early"]"#;
    sandbox.write("m.dot", format!("digraph {{ {edges} }}"));
    sandbox.probbbc(&["check", "m.dot", "X early"]).exits(0).shows("is 1.0");
    sandbox.write(
        "m.dot",
        format!(r#"digraph {{ 1 [label="one"]; {edges}; b -> 1 -> a [label="back / ok"] }}"#),
    );
    sandbox.probbbc(&["check", "m.dot", "X early"]).exits(2).notes("--initial STATE");
    sandbox
        .probbbc(&["check", "m.dot", "X early", "--initial", "aa"])
        .exits(2)
        .notes("nearest name is \"a\"");
    sandbox.probbbc(&["check", "m.dot", "X X early", "--initial", "one"]).exits(0).shows("is 1.0");
    sandbox.write("m.toml", "property = 'X early'\n[target]\nkind = 'model'\npath = 'm.dot'\ninitial = 'a'");
    sandbox.probbbc(&["check", "m.toml"]).exits(0).shows("is 1.0");
    sandbox.probbbc(&["check", "m.toml", "--initial", "1"]).exits(0).shows("is 0.0");
}

#[test]
fn a_property_file_is_answered_as_far_as_it_is_supported() {
    let sandbox = sandbox();
    let chain = r#"digraph { __start0 -> up; up -> up [label="0.5"]; up -> down [label="0.5"] }"#;
    let file = r#"const int T; const double unused; const int twice = 2*T;
        label "gone for good" = "down";
        "soon down": P=? [ F<=T "gone for good" ]
        R{"time"}=? [ F "down" ]
        P=? [ F s=3 # ]
        P>=1 [ F "down" ]"#;
    sandbox.write("chain.dot", chain).write("m.props", file);
    let check =
        |flags: &[&str]| sandbox.probbbc(&[&["check", "chain.dot", "m.props"], flags].concat()).exits(2);
    check(&[]).notes("--const T=NUMBER").shows("pass: ").notes("3 of the 4");
    check(&["--const", "T=2"]).shows("is 0.75").shows("pass: ").notes("m.props:4").notes("2 of the 4");
    check(&["--const", "t=2"]).notes("the nearest is `T`");
    check(&["--const", "T=-1"]).notes("from 0 up");
    sandbox.write("undeclared.props", "P=? [ F<=N down ]");
    sandbox.probbbc(&["check", "chain.dot", "undeclared.props"]).exits(2).notes("--const");
    sandbox.probbbc(&["check", "chain.dot", "undeclared.props", "--const", "N=2"]).exits(0).shows("is 0.75");
    sandbox.probbbc(&["check", "m.dot", "P=? [ F crash ]"]).exits(2).notes("Pmax=? or Pmin=?");

    let spec = "properties = 'm.props'\nconstants.T = 1\n[target]\nkind = 'model'\npath = 'chain.dot'";
    sandbox.run(spec, &[]).exits(2).notes("rewards").notes("--property NAME");
    sandbox.probbbc(&["run", "spec.toml", "--property", "soon down", "--out", "spaced"]).exits(0);
    assert_eq!(sandbox.json("spaced/result.json")["property"], r#"P=? [ F<=1 ( "down" ) ]"#);
    sandbox.run(spec, &["--property", "soon_down", "--set", "constants.T=3", "--seed", "1"]).exits(0);
    assert_eq!(sandbox.result()["property"], r#"P=? [ F<=3 ( "down" ) ]"#);
}

#[test]
fn a_spec_a_property_and_a_target_may_spell_a_name_in_different_unicode_forms() {
    let (composed, decomposed) = ("caf\u{e9}", "cafe\u{301}");
    for [in_property, declared, answered] in
        [[decomposed, composed, composed], [composed, decomposed, composed], [composed, composed, decomposed]]
    {
        let sandbox = Sandbox::new();
        let spec = format!(
            "property = 'P<=0.1 [ X {in_property} ]'\n[target]\nkind = 'process'\ninputs = ['order']\n\
             propositions = ['{declared}']\ncommand = ['sh', '-c', 'while read line; do echo {answered}; done']"
        );
        sandbox.run(&spec, &["--max-steps", "500"]).exits(1);
        assert_eq!(sandbox.result()["discarded_traces"], 0);
    }
}

#[test]
fn a_saved_strategy_gives_the_value_again() {
    let sandbox = sandbox();
    sandbox.probbbc(&["check", "m.dot", "F<=4 crash", "--save-strategy", "best one.json"]).exits(0);
    let again = sandbox.probbbc(&["check", "m.dot", "F<=4 crash", "--strategy", "best one.json"]);
    again.exits(0).shows("under this strategy is 0.34\n");

    // `fire` does nothing in `idle`, which has no such edge.
    let stubborn = json!({"format": 1, "inputs": ["fire"], "start": {}, "nodes": []});
    sandbox.write("stubborn.json", stubborn.to_string());
    sandbox.probbbc(&["check", "m.dot", "G idle", "--strategy", "stubborn.json"]).exits(0).shows("is 1.0\n");
}

#[test]
fn a_strategy_is_read_past_the_limit_on_other_files() {
    let sandbox = sandbox();
    sandbox.probbbc(&["check", "m.dot", "F<=4 crash", "--save-strategy", "best.json"]).exits(0);
    sandbox.write("out/strategy.json", sandbox.read("best.json") + &" ".repeat(32 << 20));
    let check = |path| sandbox.probbbc(&["check", "m.dot", "F<=4 crash", "--strategy", path]);
    check("out/strategy.json").exits(0).shows("is 0.34\n");
    check("out").exits(2).notes("give out/strategy.json");
}

#[test]
fn files_as_windows_saves_them_give_the_same_answers() {
    let sandbox = sandbox();
    let windows = |text: &str| -> Vec<u8> {
        format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    sandbox.write("m.props", FILE).write("mon modèle.DOT", windows(TWICE)).write("à voir.txt", windows(FILE));
    let clean = sandbox.probbbc(&["check", "m.dot", "m.props"]).exits(1).shows("is 0.17\n").shows("fail: ");
    assert_eq!(sandbox.probbbc(&["check", "mon modèle.DOT", "à voir.txt"]).exits(1).stdout, clean.stdout);
}

#[test]
fn a_model_keeps_its_answer_through_graphviz() {
    let sandbox = Sandbox::new();
    let answer = |path: &str| sandbox.probbbc(&["check", path, "!rejected U<=9 bricked"]).exits(0).stdout;
    let model = project_path("specs/model.dot");
    for format in ["-Tcanon", "-Tdot", "-Txdot"] {
        let drawn = Command::new("dot").arg(format).arg(&model).finish();
        sandbox.write("drawn.dot", drawn.stdout);
        assert_eq!(answer("drawn.dot"), answer(model.to_str().unwrap()), "{format}");
    }
}

#[test]
fn bad_input_exits_with_2_and_names_its_place() {
    let sandbox = sandbox();
    sandbox.write("sum.dot", TWICE.replace("0.7", "0.6")).write("latin.dot", b"digraph {\ncaf\xe9 }");
    sandbox.write("typo.props", FILE.replace("crash", "crsh")).write("two.props", FILE);
    sandbox
        .write("cut.json", "{\"format\": 1,\n")
        .write("codes.dot", TWICE.replace("crash", "\"\u{1b}[2J\""));
    for (arguments, words) in [
        (&["m.dot", "F (café & )"][..], "property:1:11: expected a formula"),
        (&["m.dot", "F (café & )"], "\n    F (café & )\n              ^\n"),
        (&["m.dot", "typo.props"], "typo.props:4:14: the target never shows \"crsh\""),
        (&["m.dot", "absent.props"], "cannot read absent.props"),
        (&["m.dot"], "give a property"),
        (&["absent.dot", "true"], "cannot read absent.dot"),
        (
            &["sum.dot", "true"],
            "sum.dot:3: the probabilities of input \"fire\" in state \"armed\" sum to 0.9",
        ),
        (&["latin.dot", "true"], "line 2 is not Unicode text"),
        (&["codes.dot", "F \"[2J\""], "\"\\u{1b}[2J\""),
        (&["m.dot", "true", "--strategy", "cut.json"], "cut.json: EOF while parsing a value at line 2"),
        (&["m.dot", "two.props", "--save-strategy", "s.json"], "serves one property"),
        (&[project_path("specs/process.toml").to_str().unwrap()], "has no known model"),
    ] {
        let ended = sandbox.probbbc(&[&["check"], arguments].concat()).exits(2).notes(words);
        assert_eq!(
            ended.stdout.is_empty(),
            !arguments.contains(&"typo.props"),
            "its other property is answered"
        );
    }
}
