//! The exported models, as AALpy and Storm read them.

use serde_json::{Value, json};

use crate::support::{Sandbox, project_path};
use crate::{HOSTILE_INPUTS, HOSTILE_OUTPUTS, broker, hostile, run_on, third_party};

#[track_caller]
fn assert_agrees(found: &Value, sandbox: &Sandbox) {
    let result = sandbox.result();
    let (theirs, ours) = (found["value"].as_f64().unwrap(), result["model_value"].as_f64().unwrap());
    assert!((theirs - ours).abs() < 1e-6, "{found} against {ours}");
    assert_eq!(found["states"], result["model_states"]);
}

#[test]
fn aalpy_and_storm_get_our_value_for_the_robot() {
    let (sandbox, spec) = (Sandbox::new(), project_path("specs/robot.toml"));
    let property = r#"Pmax=? [ F<=8 "goal" ]"#;
    let flags = ["--seed", "1", "--max-steps", "20000", "--out", "out", "--property", property];
    sandbox.probbbc(&[&["run", spec.to_str().unwrap()], &flags[..]].concat()).exits(0);
    assert!(sandbox.result()["model_value"].as_f64().unwrap() > 0.5);
    assert_agrees(&third_party(&sandbox, &["aalpy", "out/model.dot", "goal", "8"]), &sandbox);
    assert_agrees(&third_party(&sandbox, &["storm", "out/model.prism", property]), &sandbox);
}

#[test]
fn aalpy_and_storm_get_our_value_with_hostile_names() {
    let property = r#"Pmax=? [ F<=9 "crash" ]"#;
    let (sandbox, ended) = run_on(&hostile(), &["--property", &format!("{property}\n")]);
    ended.exits(0);
    assert!(sandbox.result()["model_value"].as_f64().unwrap() > 0.3);
    assert_agrees(&third_party(&sandbox, &["storm", "out/model.prism", property]), &sandbox);
    assert!(sandbox.read("out/model.prism").contains("// The label _init stands for: init\n"));

    let found = third_party(&sandbox, &["aalpy", "out/model.dot", "crash", "9"]);
    assert_agrees(&found, &sandbox);
    let sorted = |mut names: Vec<&str>| {
        names.sort_unstable();
        json!(names)
    };
    let outputs = HOSTILE_OUTPUTS.map(|text| probbbc_engine::Output::parse(text).text().to_owned());
    assert_eq!(found["inputs"], sorted(HOSTILE_INPUTS.into()));
    assert_eq!(found["outputs"], sorted(outputs.iter().map(String::as_str).chain(["crash"]).collect()));
}

#[test]
fn storm_gets_our_value_where_reset_is_random() {
    let model = broker(0.5)
        .replace("__start0 -> idle", "__start0 -> idle [label=0.7]; __start0 -> online [label=0.3]");
    let (sandbox, ended) = run_on(&model, &[]);
    ended.exits(0);
    let found = third_party(&sandbox, &["storm", "out/model.prism", r#"Pmax=? [ F<=3 "crash" ]"#]);
    assert_agrees(&found, &sandbox);
    assert_eq!(found["starts"], 2);
}

#[test]
fn storm_knows_a_proposition_that_was_never_seen() {
    let (model, property) = (broker(1e-12), r#"Pmin=? [ G<=3 !"crash" ]"#);
    let (sandbox, ended) = run_on(&model, &["--property", property]);
    ended.exits(0);
    let found = third_party(&sandbox, &["storm", "out/model.prism", r#"Pmax=? [ F<=3 "crash" ]"#]);
    assert_eq!((&found["value"], &sandbox.result()["model_value"]), (&json!(0.0), &json!(1.0)));
}
