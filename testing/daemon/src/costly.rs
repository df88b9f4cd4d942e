//! Requests that fit the limit of 4 MiB, and are built to cost much time or memory to read.

use probbbc_proto::v1::{Override, Replay, StartRunRequest, TextFile};

const ROOM: usize = 4_000_000;
const PROPERTY: &str = "property = 'F<=3 goal'\n";
const ROBOT: &str = "[target]\nkind = 'robot'\nmap = 'S G'\n";

/// The daemon's config for these requests: a target with the most inputs.
pub fn config() -> String {
    let edges = joined(1_000, |input| format!("goal -> goal [label=\"input{input:04}:1\"] "));
    format!("[targets.wide]\nkind = 'model'\ndot = 'digraph {{ __start0 -> goal {edges} }}'")
}

fn joined(count: usize, part: impl Fn(usize) -> String) -> String {
    (0..count).map(part).collect()
}

fn filled(part: &str) -> String {
    part.repeat(ROOM / part.len())
}

fn spec(text: String) -> StartRunRequest {
    StartRunRequest { spec: text, ..Default::default() }
}

fn overriding(key: &str, value: String) -> StartRunRequest {
    let overrides = vec![Override { key: key.into(), value, ..Default::default() }];
    StartRunRequest { overrides, ..spec(format!("{PROPERTY}{ROBOT}")) }
}

fn model(statements: String) -> StartRunRequest {
    let model = format!("digraph {{ __start0 -> goal {statements} }}");
    StartRunRequest { model, ..spec(format!("{PROPERTY}[target]\nkind = 'model'")) }
}

fn replay(properties: String, replay: Replay) -> StartRunRequest {
    StartRunRequest { replay: Some(replay), target: "wide".into(), ..spec(properties) }
}

fn strategy(nodes: &str, fallbacks: &str) -> Replay {
    let strategy = format!(
        r#"{{"format":1,"inputs":["input0000"],"start":{{}},"fallbacks":[{fallbacks}{{}}],
            "nodes":[{nodes}{{"input":"input0000"}}]}}"#
    );
    Replay { strategy, ..Default::default() }
}

/// Each with a name. Every one is refused, whatever the speed of the machine.
pub fn requests() -> Vec<(&'static str, StartRunRequest)> {
    let (deep, dotted) = (format!("{}1{}", "{a=".repeat(70), "}".repeat(70)), ["a"; 70].join("."));
    let nested = joined(ROOM / 300, |key| format!("k{key}={deep},"));
    let many =
        |formula: &str| format!("[properties]\n{}", joined(64, |name| format!("p{name} = '{formula}'\n")));
    let heavy = many("F (goal & (F=13 floor))");
    let words = joined(9_000, |word| format!("{word}__"));
    let files = vec![TextFile::default(); ROOM / 2];
    vec![
        ("nested tables", spec(nested.replace(',', "\n"))),
        ("dotted keys", spec(joined(ROOM / 160, |key| format!("k{key}.{dotted}=1\n")))),
        ("dotted keys, nested", spec(format!("a={}1{}", format!("{{{dotted}=").repeat(70), "}".repeat(70)))),
        ("empty lines", spec(filled("\n"))),
        ("a long key", spec(format!("[properties]\n{} = 'F goal'\n{ROBOT}", filled("k")))),
        ("a long duration", spec(format!("{PROPERTY}{ROBOT}step_latency = '{}'", filled("é")))),
        ("a long proposition", spec(format!("property = 'F \"{}\"'\n{ROBOT}", "é".repeat(19_000)))),
        ("a nested override", overriding("search", format!("{{{nested}}}"))),
        (
            "empty overrides",
            StartRunRequest { overrides: vec![Override::default(); ROOM / 2], ..spec(ROBOT.into()) },
        ),
        ("64 hard properties", spec(format!("{heavy}{ROBOT}"))),
        (
            "the same as an override",
            overriding("properties", format!("{{{}}}", heavy[13..].replace('\n', ","))),
        ),
        (
            "labels with many parts",
            model(format!(
                "node [label=\"{words}\"] {} [label=\"a:1\"]",
                joined(300, |it| format!("s{it}->")) + "s0"
            )),
        ),
        (
            "a long chain of edges",
            model(format!("edge [label=\"a:1\"] {}s0", joined(199_000, |it| format!("s{it}->s{it}->")))),
        ),
        ("a strategy's many tables", replay(PROPERTY.into(), strategy("", &filled(r#"{"a":0},"#)))),
        (
            "a large strategy, 64 times",
            replay(many("F<=3 goal"), strategy(&filled(r#"{"input":"input0999"},"#), "")),
        ),
        ("empty files", replay(PROPERTY.into(), Replay { files, ..Default::default() })),
    ]
}
