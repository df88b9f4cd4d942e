//! What the tests of every adapter share.

use std::path::Path;

use probbbc_adapters::{FaultPolicy, Log, TargetFactory, TargetSpec};

/// The factory for the keys of a `[target]` table, or the message that refuses them.
pub fn factory(keys: &str, folder: &Path) -> Result<TargetFactory, String> {
    let mut keys: toml::Table = keys.parse().unwrap();
    let kind = keys.remove("kind").unwrap().as_str().unwrap().to_owned();
    let (shared, own): (toml::Table, toml::Table) =
        keys.into_iter().partition(|(key, _)| FaultPolicy::KEYS.contains(&key.as_str()));
    let fault_policy: FaultPolicy = shared.try_into().map_err(|error| error.to_string())?;
    let spec: TargetSpec =
        toml::Table::from_iter([(kind, own.into())]).try_into().map_err(|error| error.to_string())?;
    spec.prepare(&fault_policy, folder).map_err(|error| format!("{}: {error}", error.key))
}

/// The suite that every adapter must pass. `script` pairs inputs with the outputs that must follow them
/// from reset, and should leave the target in another state than it began in.
pub async fn conforms(factory: &TargetFactory, script: &[(&str, &str)]) {
    let index = |name: &str| factory.inputs().iter().position(|input| input == name).unwrap();
    let mut device = factory.devices(1, &Log::default()).remove(0);
    let initial = device.reset().await.unwrap();
    assert_eq!(device.reset().await.unwrap(), initial, "a second reset changes nothing");

    let mut steps = 0;
    for length in (0..=script.len()).rev() {
        for (input, expected) in &script[..length] {
            assert_eq!(device.step(index(input)).await.unwrap().text(), *expected, "after {input}");
            steps += 1;
        }
        assert_eq!(device.reset().await.unwrap(), initial, "reset after {length} steps");
    }

    for input in 0..factory.inputs().len() {
        let output = device.step(input).await.unwrap();
        steps += 1;
        if let Some(known) = factory.propositions() {
            assert!(output.propositions().all(|name| known.contains(name)), "{output} was not announced");
        }
        assert_eq!(device.reset().await.unwrap(), initial);
    }

    // A step that is given up half way must not answer a later one.
    tokio::select! {
        biased;
        _ = device.step(index(script[0].0)) => {}
        () = std::future::ready(()) => {}
    }
    assert_eq!(device.reset().await.unwrap(), initial);
    for (input, expected) in script {
        assert_eq!(device.step(index(input)).await.unwrap().text(), *expected, "after an abandoned step");
    }
    assert_eq!(device.steps(), steps + 1 + script.len() as u64);

    device.close().await;
    device.close().await;
    let mut successor = factory.devices(2, &Log::default()).remove(0);
    assert_eq!(successor.reset().await.unwrap(), initial, "closing frees the target");
    successor.close().await;
}
