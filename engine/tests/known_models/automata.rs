//! Each kind of automaton, in the forms in which AALpy and LearnLib write it.

use std::sync::Arc;

use probbbc_engine::{Model, Separator, Simulation};

use crate::{assert_optimum, model, property};

const MOORE_AALPY: &str = include_str!("samples/moore-aalpy.dot");
const MOORE_LEARNLIB: &str = include_str!("samples/moore-learnlib.dot");
const MEALY_HTML: &str = include_str!("samples/mealy-html.dot");
const MEALY_PARTS: &str = include_str!("samples/mealy-parts.dot");
const STOCHASTIC_MEALY: &str = include_str!("samples/stochastic-mealy.dot");
const DFA: &str = include_str!("samples/dfa.dot");
const MARKOV_CHAIN: &str = include_str!("samples/markov-chain.dot");
const NONDETERMINISTIC: &str = include_str!("samples/nondeterministic.dot");
const PUSHDOWN: &str = include_str!("samples/pushdown.dot");
pub(crate) const SAMPLES: &[&str] =
    &[MOORE_AALPY, MOORE_LEARNLIB, MEALY_HTML, MEALY_PARTS, STOCHASTIC_MEALY, DFA, MARKOV_CHAIN];

/// The output of reset, and then those of the `inputs`.
#[track_caller]
fn answers(model: Model, inputs: &[&str]) -> Vec<String> {
    let index = |name: &str| {
        model
            .inputs()
            .iter()
            .position(|it| it == name)
            .unwrap_or_else(|| panic!("{name} in {:?}", model.inputs()))
    };
    let inputs: Vec<usize> = inputs.iter().map(|name| index(name)).collect();
    let mut simulation = Simulation::new(Arc::new(model), 1);
    let first = simulation.reset();
    [first]
        .into_iter()
        .chain(inputs.iter().map(|&input| simulation.step(input)))
        .map(|it| it.text().into())
        .collect()
}

fn graph(statements: &str) -> String {
    format!("digraph {{\n__start0 -> s0\n{statements}\n}}")
}

fn split_at(dot: &str, separator: &str) -> Model {
    Model::from_dot_with(dot, Some(&separator.parse::<Separator>().unwrap())).unwrap()
}

#[test]
fn a_moore_machine_shows_the_outputs_of_its_states_and_not_their_names() {
    for dot in [MOORE_AALPY, MOORE_LEARNLIB] {
        let inputs = ["GET /cart", "POST /login", "GET /cart", "port:80"];
        assert_eq!(answers(model(dot), &inputs), ["denied", "denied", "ok", "cart ok", "denied"], "{dot}");
    }
}

#[test]
fn each_way_to_label_a_moore_machine_gives_the_same_one() {
    for states in [
        r#"s0 [label="idle|ok", shape=record]; s1 [label="paid|beep", shape=record]"#,
        r#"node [shape=Mrecord]; s2; s0 [label="{ s0 | ok }"]; s1 [label="{ <id> s1 | <out> beep }"]"#,
        r#"s0 [label="{ A | ok }", shape=record]; s1 [label="{ B | beep }", shape=doublecircle]"#,
        r#"s0 [label="idle / ok"]; s1 [label="paid / beep"]"#,
        r#"s0 [label="q0/ok"]; s1 [label="q1/beep"]"#,
        "s0 [label=<s0<br/><b>ok</b>>]; s1 [label=<s1<BR ALIGN=\"LEFT\"/>beep>]",
        "s0 [label=<<table><tr><td>idle</td><td>ok</td></tr></table>>]; s1 [label=<paid / beep>]",
        "s0 [label=ok]; s1 [label=beep]",
    ] {
        for input in ["coin", "GET /x", "/"] {
            let dot = graph(&format!("{states}; s0 -> s1 [label=\"{input}\"]; s1 -> s0 [label=\"{input}\"]"));
            assert_eq!(answers(model(&dot), &[input, input]), ["ok", "beep", "ok"], "{dot}");
        }
    }
}

#[test]
fn records_settle_what_a_slash_or_a_colon_in_an_input_means() {
    let states = r#"s0 [label="s0|off", shape=record]; s1 [label="s1|a\|b", shape=record]"#;
    for [first, second] in [["on/off", "up/down"], ["set:1", "set:0"], ["1.5", "0.5"]] {
        let dot = graph(&format!("{states}; s0 -> s1 [label=\"{first}\"]; s0 -> s0 [label=\"{second}\"]"));
        assert_eq!(answers(model(&dot), &[second, first]), ["off", "off", "a|b"], "{dot}");
    }
    let random = graph(&format!(r#"{states}; s0 -> s1 [label="go:0.25"]; s0 -> s0 [label="go:0.75"]"#));
    assert_optimum(&random, "X !off", 0.25);
}

#[test]
fn an_html_label_has_inputs_above_their_output() {
    let expected = ["start", "alert", "alert", "Cert_/_Done", "<ok>_&_né", "closed", "closed"];
    assert_eq!(answers(model(MEALY_HTML), &["data", "ping", "hello", "GET /x", "data", "hello"]), expected);
    assert_eq!(answers(split_at(MEALY_HTML, "/"), &["hello"]), ["start", "Cert Done"]);
    let random = graph("s0 -> s0 [label=<go<br/>yes:0.25>]; s0 -> s0 [label=<go<br/>no:0.75>]");
    assert_optimum(&random, "X yes", 0.25);
    assert_optimum(&graph("s0 -> yes [label=<<i>go</i>:0.25>]; s0 -> s0 [label=<go:0.75>]"), "X yes", 0.25);
}

#[test]
fn a_mealy_edge_is_split_at_the_slash_that_its_file_uses() {
    for (labels, input, output) in [
        (["GET / / 200", "a / b"], "GET /", "200"),
        (["a/b / c/d", "e / "], "a/b", "c/d"),
        (["a/b / ", "e / f"], "a/b", ""),
        (["GET /a/b/200", "e/f"], "GET /a/b", "200"),
        (["hello/Cert / Done", "e/f"], "hello", "Cert_/_Done"),
        (["a/ b", "a/ b"], "a", "b"),
    ] {
        let dot = graph(&labels.map(|label| format!("s0 -> s0 [label=\"{label}\"]")).join("\n"));
        assert_eq!(answers(model(&dot), &[input]), ["start", output], "{dot}");
    }
}

#[test]
fn notes_on_its_states_leave_a_mealy_machine_one() {
    let dot = graph(r#"s0 [label="s0\nafter reset"]; s0 -> s0 [label="a/x"]"#);
    assert_eq!(answers(model(&dot), &["a"]), ["start", "x"]);
}

#[test]
fn a_separator_splits_an_output_and_is_named_when_it_is_missing() {
    for (input, part, separator, split) in [
        ("hello", "Cert", "&", "Cert Done"),
        ("scan", "Data", "|", "Adv Data"),
        ("read", "low", "\\n", "battery_ok low"),
    ] {
        let named = property(&format!("F {part}"));
        let error = model(MEALY_PARTS).check_whole_outputs(&named).unwrap_err();
        assert!(error.message.contains(&format!("--separator '{separator}'")), "{error}");
        assert_eq!(error.character, 2);
        split_at(MEALY_PARTS, separator).check_whole_outputs(&named).unwrap();
        assert_eq!(answers(split_at(MEALY_PARTS, separator), &[input]), ["start", split]);
    }
    assert_eq!(answers(split_at(&model(MEALY_PARTS).to_dot(), "&"), &["hello"]), ["start", "Cert Done"]);
    model(MEALY_PARTS).check_whole_outputs(&property("F \"Cert_&_Done\"")).unwrap();
}

#[test]
fn a_name_that_is_both_an_output_and_a_part_needs_a_separator() {
    let done = property("F Done");
    let error = model(MEALY_PARTS).check_whole_outputs(&done).unwrap_err();
    assert!(error.message.contains("also a part of the output \"Cert_&_Done\""), "{error}");
    split_at(MEALY_PARTS, "__").check_whole_outputs(&done).unwrap();
    model(&model(MEALY_PARTS).to_dot()).check_whole_outputs(&done).unwrap();
    let unreachable = graph(r#"s0 -> s0 [label="a/Done"]; s1 -> s1 [label="a/Cert & Done"]"#);
    model(&unreachable).check_whole_outputs(&done).unwrap();
}

#[test]
fn a_dfa_shows_whether_it_accepts() {
    assert_eq!(answers(model(DFA), &["1", "0", "1"]), ["accepting", "rejecting", "rejecting", "accepting"]);
    let named = graph(r#"done [shape=doublecircle]; s0 -> done [label="a/b"]; s0 -> s0 [label=c]"#);
    assert_eq!(answers(model(&named), &["a/b"]), ["rejecting", "accepting done"]);
}

#[test]
fn markov_chains_and_stochastic_mealy_machines_keep_their_probabilities() {
    assert_eq!(model(MARKOV_CHAIN).inputs(), ["step"]);
    assert_optimum(MARKOV_CHAIN, "F<=2 rain", 0.25 + 0.74999 * 0.25);
    assert_optimum(STOCHASTIC_MEALY, "F<=2 jam", 0.9 * 0.2);
}

#[test]
fn what_is_no_mdp_is_refused_with_the_cause() {
    for (dot, line, words) in [
        (NONDETERMINISTIC.into(), 5, "nondeterministic: input \"send\" in state \"s0\" has 2 edges"),
        (graph("s0 -> s0 [label=a]\ns0 -> s1 [label=a]"), 3, "write them as \"input:0.5\""),
        (PUSHDOWN.into(), 5, "pushdown automaton"),
        (graph("s0 -> s0 [label=\"a/x\"]\ns0 -> s0 [label=b]"), 4, "write \"input / output\" on every edge"),
        (
            graph("s0 -> s0 [label=<a<br/>x>]\ns0 -> s0 [label=b]"),
            4,
            "write \"input / output\" on every edge",
        ),
        (graph("s0 -> s0 [label=\"a:0,3\"]\ns0 -> s1 [label=\"a:0,7\"]"), 3, "decimal point"),
        (graph("s0 -> s0 [label=\"a:30%\"]\ns0 -> s1 [label=\"a:70%\"]"), 3, "input:probability"),
        (graph("s0 -> s0 [label=0.3]\ns0 -> s1 [label=\"0,7\"]"), 4, "in a Markov chain"),
        (graph("s0 -> s0 [label=a]\ns0 -> s1"), 4, "write its input there"),
    ] {
        let error = Model::from_dot(&dot).unwrap_err();
        assert!(error.message.contains(words) && error.line == line, "{dot}\nline {}: {error}", error.line);
    }
}
