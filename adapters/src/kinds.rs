//! The list of adapters.

use std::path::Path;

use serde::Deserialize;

use crate::factory::TargetFactory;
use crate::fault_policy::FaultPolicy;
use crate::spec_error::SpecError;
use crate::{model, mqtt, process, robot, serial};

/// The keys of `[target]` that belong to its kind. It deserialises from `{ KIND = { keys } }`.
#[derive(Clone, Deserialize)]
pub struct TargetSpec(Kind);

#[derive(Clone, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Robot(robot::Spec),
    Model(model::Spec),
    Process(process::Spec),
    Serial(Box<serial::Spec>),
    Mqtt(Box<mqtt::Spec>),
}

impl TargetSpec {
    /// Checks the keys and reads the files that they name. Relative paths start from `folder`.
    pub fn prepare(&self, fault_policy: &FaultPolicy, folder: &Path) -> Result<TargetFactory, SpecError> {
        let adapter = match &self.0 {
            Kind::Robot(spec) => {
                let (adapter, map) = spec.prepare()?;
                return Ok(TargetFactory::new(adapter, fault_policy)?.with_robot_map(map));
            }
            Kind::Model(spec) => spec.prepare(folder),
            Kind::Process(spec) => spec.prepare(folder),
            Kind::Serial(spec) => spec.prepare(fault_policy, folder),
            Kind::Mqtt(spec) => spec.prepare(fault_policy, folder),
        }?;
        TargetFactory::new(adapter, fault_policy)
    }
}
