//! DOT as tools and people write it.

use std::fmt::Write;
use std::sync::Arc;

use probbbc_engine::{Model, Simulation};

use crate::{assert_optimum, model};

const PLAIN: &str = r#"digraph g {
__start0 [label="" shape="none"];
s0 [label="idle"];
s1 [label="ack__café_au_lait"];
s0 -> s1 [label="log in:0.75"];
s0 -> s0 [label="log in:0.25"];
s1 -> s0 [label="quit:1"];
__start0 -> s0;
}"#;

/// What a user sees of a model: its inputs, and its answers under one seed.
fn behaviour(dot: &str) -> (Vec<String>, Vec<String>) {
    let model = Arc::new(model(dot));
    let mut simulation = Simulation::new(model.clone(), 3);
    let mut outputs = vec![simulation.reset().text().to_owned()];
    outputs.extend((0..200).map(|step| simulation.step(step % model.inputs().len()).text().to_owned()));
    (model.inputs().to_vec(), outputs)
}

#[test]
fn every_spelling_gives_the_same_model() {
    for dot in [
        // AALpy, through pydot.
        "digraph \"learned/model\" {\ns0 [label=idle];\ns1 [label=\"ack__café au lait\"];\n\
         s0 -> s0  [label=\"log in : 0.25\"];\ns0 -> s1  [label=\"log in : 0.75\"];\ns1 -> s0  [label=\"quit : 1.0\"];\n\
         __start0 [label=\"\", shape=none];\n__start0 -> s0  [label=\"\"];\n\"\\n\";\n}\n",
        // Graphviz, after a layout.
        "digraph g {\n\tgraph [bb=\"0,0,1,1\"];\n\tnode [label=\"\\N\"];\n\t__start0\t[height=0.5,\n\t\tlabel=\"\"];\n\
         \tidle\t[pos=\"27,18\"];\n\t__start0 -> idle\t[pos=\"e,27,\\\n36\"];\n\ts1\t[label=\"ack__caf\\\né_au_lait\"];\n\
         \tidle -> s1\t[label=\"log in:0.75\",\n\t\tlp=\"1,2\"];\n\tidle -> idle [label=\"log in:0.25\"];\n\
         \ts1 -> idle [label=\"quit:1\"];\n}\n",
        // By hand.
        "\u{feff}/* a -> b */ strict DiGraph { rankdir=LR; label=<<b>A title</b>> // s0 -> s9\r\n# 1 \"file\"\r\n\
         \"s 1\" -> \"s 0\":n [color=red; label=\"quit\" + \":1e0\"] subgraph cluster { { \"s 0\" [label=“idle”] } }\
         \"s 0\" -> \"s 1\" [label=\"log in:.75\"][weight=-1.5] \"s 0\"->\"s 0\"[label=\"log in:0.250\"];;\
         \"s 1\" [shape=box label=\" café_au_lait __ ack\"]; __start -> \"s 0\" }",
        // Defaults, which end with their subgraph.
        r#"digraph { node [label=idle]; a; { node [label="ack__café_au_lait"] edge [label="quit:1"] b -> a }
           edge [label="log in:0.25"]; { edge [label="log in:0.75"] a -> b } a -> a; __start0 -> a }"#,
        &model(PLAIN).to_dot(),
    ] {
        assert_eq!(behaviour(dot), behaviour(PLAIN), "{dot}");
    }
}

#[test]
fn mealy_machines_start_with_start() {
    let learnlib = "digraph g {\n\n\ts0 [shape=\"circle\" label=\"0\"];\n\ts1 [shape=\"circle\" label=\"1\"];\n\
        \ts0 -> s1 [label=\"GET /a / not found\"];\n\ts1 -> s1 [label=\"GET /a / status:200\"];\n\n\
        __start0 [label=\"\" shape=\"none\" width=\"0\" height=\"0\"];\n__start0 -> s0;\n\n}\n";
    let (inputs, outputs) = behaviour(learnlib);
    assert_eq!(inputs, ["GET /a"]);
    assert_eq!(outputs[..4], ["start", "not_found", "status:200", "status:200"]);

    let aalpy = r#"digraph m { s0 [label=s0]; s1 [label=s1]; __start0 -> s0 [label=""]
        s0 -> s1 [label="a/x__y:0.25"]; s0 -> s1 [label="a/z:0.75"]; s1 -> s1 [label="a/z:1.0\nb/x:1.0"] }"#;
    assert_optimum(aalpy, "start & X (x & y)", 0.25);
    assert_optimum(aalpy, "X X x", 1.0);

    let slash = r#"digraph { __start0 -> a; a [label=idle]; a -> b [label="GET /a:1"] }"#;
    assert_eq!(model(slash).inputs(), ["GET /a"]);
}

#[test]
fn the_order_of_lines_does_not_change_what_a_seed_draws() {
    let machine = |lines: [&str; 2]| format!("digraph {{ __start0 -> s; {} }}", lines.join(";"));
    let (heads, tails) = (r#"s -> s [label="a/heads:0.5"]"#, r#"s -> s [label="a/tails:0.5"]"#);
    assert_eq!(behaviour(&machine([heads, tails])), behaviour(&machine([tails, heads])));
}

#[test]
fn reset_may_be_random() {
    let dot = r#"digraph { __start0 -> a [label=0.25]; __start0 -> b [label=0.75]; a -> b [label="go:1"] }"#;
    assert_optimum(dot, "a", 0.25);
    assert_optimum(&model(dot).to_dot(), "a", 0.25);
}

fn spread(shares: &str) -> String {
    let edges =
        shares.split(' ').zip(0..).map(|(share, target)| format!("s -> t{target} [label=\"go:{share}\"]\n"));
    format!("digraph {{ __start0 -> s\n{}}}", edges.collect::<String>())
}

#[test]
fn a_sum_may_be_off_by_rounding_only() {
    for shares in [
        "0.33 0.33 0.33",
        "0.333333 0.333333 0.333333",
        "0.34 0.34 0.33 0.0",
        "0.3333333333333333 0.6666666666666666",
    ] {
        let expected = if shares.starts_with("0.34") { 0.34 / 1.01 } else { 1.0 / 3.0 };
        assert_optimum(&spread(shares), "X t0", expected);
    }
    for shares in ["0.3 0.3 0.3", "0.9 0.09", "0.333 0.333 0.330", "1 1", "0.5", "0", "0.99 1e-3 1e-3"] {
        let error = Model::from_dot(&spread(shares)).unwrap_err();
        assert!(error.message.contains("input \"go\" in state \"s\" sum to"), "{shares}: {error}");
    }
}

#[test]
fn each_refusal_names_its_line() {
    for (statement, words) in [
        ("a -- b", "needs a direction"),
        ("a -> b", "write \"input:probability\""),
        ("a -> b [label=\"go:0,5\"]", "the edge's label is \"go:0,5\""),
        ("a -> b [label=\":1\"]", "the edge's label"),
        ("a -> b [label=\"go:1.5\"]", "1.5 is no probability"),
        ("a -> b [label=\"go:-1\"]", "-1 is no probability"),
        ("a -> b [label=\"go:NaN\"]", "NaN is no probability"),
        ("a -> b [label=go:1]", "double quotes"),
        ("a -> b [label=<go>]", "the edge's label is \"go\""),
        ("<a> -> b", "only a label can be"),
        (&format!("b [label=<{}>]", "x".repeat(70_000)), "limit of 65536 bytes"),
        ("a -> b [label=\"go:1]", "quote is never closed"),
        ("/* a", "comment is never closed"),
        ("a -> {b c}", "expected a name"),
        ("} digraph {", "holds one model"),
        ("a -> b [label=\"\u{1b}[2J\"]", "\\u{1b}[2J"),
        (&format!("b [label={}]", "x".repeat(70_000)), "limit of 65536 bytes"),
        (&"{".repeat(1_000), "limit of 100"),
    ] {
        let dot = format!("digraph {{\n__start0 -> a; a -> a [label=\"stay:1\"]\n{statement}\n}}");
        let error = Model::from_dot(&dot).unwrap_err();
        assert!(
            error.message.contains(words) && error.line == 3,
            "{statement:.60}: line {}: {error}",
            error.line
        );
    }
    for (dot, words) in [
        ("", "expected `digraph`"),
        ("digraph { a -> b -> a [label=\"go:1\"] }", "no initial state"),
        ("digraph { a -> b [label=\"go:1\"]; c -> d -> c [label=\"go:1\"] }", "no initial state"),
        ("digraph { i [shape=point]; i -> a [label=start]; a -> a [label=go] }", "only pointed"),
        ("digraph { \"\" -> a [label=1.0]; a -> a [label=1.0] }", "only pointed"),
        ("digraph { i -> a; j -> b; a -> b [label=go] }", "several initial states"),
        ("digraph { __start0 -> a }", "no inputs"),
        ("digraph { __start0 -> a; __start0 -> b; a -> b [label=\"go:1\"] }", "several initial states"),
        ("digraph { __start0 -> a", "cut short"),
    ] {
        assert!(Model::from_dot(dot).unwrap_err().message.contains(words), "{dot}");
    }
}

#[test]
fn any_node_with_only_an_unlabelled_edge_marks_the_start() {
    let edges = r#"a -> b [label="go/x"]; b -> a [label="go/y"]"#;
    let [marked, usual] = ["init", "__start0"].map(|it| format!("digraph {{ {edges}; {it} -> b }}"));
    assert_eq!(Model::from_dot(&marked).unwrap().to_dot(), Model::from_dot(&usual).unwrap().to_dot());
}

#[test]
fn the_edge_that_marks_the_start_does_not_count_towards_the_limit() {
    let loops = |count: usize| {
        let dot = format!("digraph {{ __start0 -> a; {} a [label=\"go:0.000002\"] }}", "a -> ".repeat(count));
        Model::from_dot(&dot).map(|model| model.states()).map_err(|error| error.message)
    };
    assert_eq!(loops(500_000), Ok(1));
    assert!(loops(500_001).unwrap_err().contains("limit of 500000 edges"));
}

#[test]
fn a_model_past_a_limit_is_refused_however_short_its_file() {
    let repeated = |count: usize, statement: &dyn Fn(usize) -> String| {
        (0..count).fold(String::new(), |mut text, index| {
            write!(text, "{}", statement(index)).unwrap();
            text
        })
    };
    let (chain, lines) = ("a -> ".repeat(10_000), "go:0\\n".repeat(10_000));
    for (statements, words) in [
        (repeated(200_001, &|state| format!("{state} ")), "200000 states"),
        ("a -> ".repeat(1_000_000) + "a", "500000 edges"),
        (format!("{chain} a [label=\"{lines}go:0\"]"), "bytes of labels"),
        (format!("{} a [label=\"{lines}go:0\"]", "a -> ".repeat(100)), "500000 edges"),
        (
            format!("node [label=\"{lines}\"] {}", repeated(10_000, &|state| format!("{state} "))),
            "bytes of labels",
        ),
        (repeated(1_001, &|input| format!("a -> a [label=\"i{input}:1\"]")), "1000 inputs"),
        (repeated(10_000, &|output| format!("a -> a [label=\"go/o{output}:0.0001\"]")), "as an MDP"),
    ] {
        let error = Model::from_dot(&format!("digraph {{ __start0 -> a; {statements} }}")).unwrap_err();
        assert!(error.message.contains(words), "{words}: {error}");
    }
}
