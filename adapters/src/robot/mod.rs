//! The `robot` target: a simulated robot that slips, and sees only the ground below it.

mod legend;
mod map;

use std::collections::BTreeMap;
use std::fmt::Write;

use probbbc_engine::Model;
use serde::Deserialize;

use self::legend::{Legend, Terrain};
pub use self::map::RobotMap;
use crate::adapter::Adapter;
use crate::duration::Duration;
use crate::simulated::{self, Latency};
use crate::spec_error::SpecError;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Spec {
    map: String,
    #[serde(default)]
    terrains: BTreeMap<String, Terrain>,
    step_latency: Option<Duration>,
    reset_latency: Option<Duration>,
    instances: Option<usize>,
}

impl Spec {
    pub(crate) fn prepare(&self) -> Result<(Adapter, RobotMap), SpecError> {
        let map = RobotMap::parse(&self.map, Legend::new(&self.terrains)?)?;
        let model = Model::from_dot(&dot(&map)).map_err(|error| SpecError::new("map", error.message))?;
        let latency = Latency::new(self.step_latency, self.reset_latency);
        Ok((simulated::adapter(model, latency, self.instances), map))
    }
}

/// The robot as an MDP, with a state for each cell.
fn dot(map: &RobotMap) -> String {
    let name = |(row, column): (usize, usize)| format!("r{row}c{column}");
    let mut text = format!("digraph robot {{\n__start0 -> {}\n", name(map.start()));
    for cell in (0..map.rows()).flat_map(|row| (0..map.columns()).map(move |column| (row, column))) {
        let Some(ground) = map.ground(cell) else { continue };
        // Writing to a string cannot fail.
        let _ = writeln!(text, "{} [label=\"{ground}\"]", name(cell));
        for input in map::DIRECTIONS.map(|(input, _)| input) {
            for (next, probability) in map.moves(cell, input) {
                let _ = writeln!(text, "{} -> {} [label=\"{input}:{probability}\"]", name(cell), name(next));
            }
        }
    }
    text + "}"
}
