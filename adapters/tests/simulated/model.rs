use std::fs;

use probbbc_adapters::{Log, TargetFactory};
use tempfile::TempDir;

use crate::support;

const SWITCH: &str = r#"digraph { __start0 -> a; a [label="off"]; b [label="on__ack"]; c [label="heads"]
  a -> b [label="switch on:1"]; b -> a [label="switch off:1"]
  b -> c [label="toss:0.3"]; b -> b [label="toss:0.7"]; c -> c [label="toss:1"] }"#;

fn inline(keys: &str) -> TargetFactory {
    support::factory(&format!("kind = 'model'\ndot = '''{SWITCH}'''\n{keys}"), ".".as_ref()).unwrap()
}

/// For each instance, whether each of many tosses showed heads.
async fn tosses(factory: &TargetFactory, seed: u64) -> Vec<Vec<bool>> {
    assert_eq!(factory.inputs(), ["switch off", "switch on", "toss"]);
    let mut instances = Vec::new();
    for mut device in factory.devices(seed, &Log::default()) {
        let mut heads = Vec::new();
        for _ in 0..10_000 {
            device.reset().await.unwrap();
            device.step(1).await.unwrap();
            heads.push(device.step(2).await.unwrap().holds("heads"));
        }
        instances.push(heads);
    }
    instances
}

#[tokio::test]
async fn conforms_and_stays_on_an_input_that_a_state_lacks() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("mon modèle.dot"), SWITCH).unwrap();
    let factory = support::factory("kind = 'model'\npath = 'mon modèle.dot'", folder.path()).unwrap();
    assert!(factory.propositions().unwrap().iter().eq(["ack", "heads", "off", "on"]));
    support::conforms(&factory, &[("toss", "off"), ("switch on", "ack on"), ("switch on", "ack on")]).await;
}

#[tokio::test]
async fn the_seed_decides_and_instances_differ() {
    let factory = inline("instances = 2");
    let drawn = tosses(&factory, 7).await;
    assert_eq!(drawn, tosses(&factory, 7).await);
    assert_ne!(drawn[0], drawn[1]);
    assert_ne!(drawn[0], tosses(&factory, 8).await[0]);
    for heads in drawn {
        assert!((2_850..3_150).contains(&heads.iter().filter(|&&heads| heads).count()));
    }
}

#[tokio::test]
async fn latency_delays_steps_and_resets() {
    let factory = inline("step_latency = '20ms'\nreset_latency = '30 ms'");
    let mut device = factory.devices(1, &Log::default()).remove(0);
    let began = std::time::Instant::now();
    device.reset().await.unwrap();
    device.step(0).await.unwrap();
    assert!(began.elapsed().as_millis() >= 50);
}

#[test]
fn bad_keys_are_refused() {
    for (keys, words) in [
        ("", "path: name the model's DOT file"),
        ("path = 'a.dot'\ndot = ''", "dot: the model is given twice"),
        ("path = 'absent.dot'", "path: cannot read ./absent.dot"),
        ("dot = \"digraph {\\n a -- b }\"", "dot: line 2 of the model: an edge needs a direction"),
    ] {
        let message = support::factory(&format!("kind = 'model'\n{keys}"), ".".as_ref()).unwrap_err();
        assert!(message.contains(words), "{message}");
    }
}
