//! The `robot` target: a simulated robot that slips, and sees only the ground below it.

mod legend;
mod map;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::Path;

use probbbc_engine::{Model, normalized};
use serde::Deserialize;

use self::legend::{Legend, Terrain};
pub use self::map::RobotMap;
use crate::adapter::Adapter;
use crate::duration::Duration;
use crate::fault_policy::FaultPolicy;
use crate::kinds::{Kind, template};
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

impl Kind for Spec {
    const NAME: &str = "robot";
    const ABOUT: &str = "A simulated robot on a map";
    const TEMPLATE: &[(&str, &str)] = template!("robot.toml");

    fn prepare(&self, _: &FaultPolicy, _: &Path) -> Result<Adapter, SpecError> {
        let map = RobotMap::parse(&self.map, Legend::new(&self.terrains)?)?;
        let mut inputs = map::DIRECTIONS.map(|(input, _)| input.to_owned()).to_vec();
        // A model has its inputs in this order.
        inputs.sort();
        // The model of the largest map takes a second to build, too long for the daemon's check of a request.
        let build = {
            let map = map.clone();
            move || Model::from_dot(&dot(&map)).expect("a checked map is within the limits on a model")
        };
        let latency = Latency::new(self.step_latency, self.reset_latency);
        let adapter = simulated::adapter(inputs, reachable_grounds(&map), build, latency, self.instances);
        Ok(Adapter { robot_map: Some(map), ..adapter })
    }
}

/// The names of the grounds that the robot can get to.
fn reachable_grounds(map: &RobotMap) -> BTreeSet<String> {
    let mut is_reached = vec![vec![false; map.columns()]; map.rows()];
    let (mut grounds, mut open) = (BTreeSet::new(), vec![map.start()]);
    while let Some(cell) = open.pop() {
        if !std::mem::replace(&mut is_reached[cell.0][cell.1], true) {
            grounds.extend(map.ground(cell));
            let moves = map::DIRECTIONS.iter().flat_map(|(input, _)| map.moves(cell, input));
            open.extend(moves.map(|(next, _)| next).filter(|&(row, column)| !is_reached[row][column]));
        }
    }
    grounds.into_iter().map(|name| normalized(name).into_owned()).collect()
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
                let _ =
                    writeln!(text, "{} -> {} [label=\"{input}:{probability:?}\"]", name(cell), name(next));
            }
        }
    }
    text + "}"
}
