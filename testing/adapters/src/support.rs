//! What the tests of every adapter share.

use std::path::Path;

use probbbc_adapters::{Conformance, FaultPolicy, TargetFactory, TargetSpec};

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

/// Runs [`Conformance`] without faults of the kind's own.
pub async fn conforms(factory: &TargetFactory, script: &[(&str, &str)]) {
    Conformance::new(factory, script).check().await.unwrap();
}
