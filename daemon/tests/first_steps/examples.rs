//! The examples under `specs/`, as `init` writes them.

use serde_json::Value;

use crate::support::{Sandbox, project_path};

/// Runs the example twice with one seed, asserts that the runs agree, and leaves the first in `out`.
fn run_twice(kind: &str, flags: &[&str]) -> Sandbox {
    let (sandbox, spec) = (Sandbox::new(), format!("{kind}.toml"));
    sandbox.probbbc(&["init", kind]).exits(0).shows(&format!("probbbc run {spec}"));
    assert_eq!(sandbox.read(&spec), std::fs::read_to_string(project_path("specs").join(&spec)).unwrap());
    let [first, second] = ["out", "again"].map(|out| {
        sandbox.probbbc(&[&["run", &spec, "--seed", "1", "--out", out], flags].concat()).exits(0);
        let result = sandbox.json(&format!("{out}/result.json"));
        let figures =
            ["estimate", "interval", "model_value", "steps", "resets"].map(|key| result[key].clone());
        (figures, ["strategy.json", "model.dot"].map(|file| sandbox.read(&format!("{out}/{file}"))))
    });
    assert_eq!(first, second, "a fixed seed gives the same result");
    sandbox
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// Asserts that the run's strategy is nearly the best, and that its estimate is near its true worth.
fn assert_near_the_optimum(kind: &str, optimum: f64) {
    let (sandbox, spec) = (run_twice(kind, &[]), format!("{kind}.toml"));
    let check = |flags: &[&str]| {
        number(
            &sandbox.probbbc(&[&["check", &spec, "--json"], flags].concat()).exits(0).json()["probability"],
        )
    };
    assert!((check(&[]) - optimum).abs() < 1e-6);
    let worth = check(&["--strategy", "out/strategy.json"]);
    assert!(worth > optimum - 0.02, "{worth}");
    assert!((number(&sandbox.result()["estimate"]) - worth).abs() < 0.04, "{}", sandbox.result());
}

#[test]
fn e1_the_robot_crosses_the_mud() {
    assert_near_the_optimum("robot", 0.938_664_6);
}

#[test]
fn e1_the_updater_is_bricked() {
    assert_near_the_optimum("model", 0.461_393_9);
}

#[test]
fn e1_the_gateway_crashes() {
    let result = run_twice("process", &["--max-steps", "40000"]).result();
    // Connect, send until a message is queued, reconnect, and start over if it survives.
    let mut within = [0.0; 10];
    for steps in 3..10 {
        within[steps] = 0.3 * (0.4 + 0.6 * within[steps - 3]) + 0.7 * within[steps - 1];
    }
    assert!((number(&result["estimate"]) - within[9]).abs() < 0.06, "{result}");
}
