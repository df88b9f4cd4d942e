//! What the characters of a map stand for.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::spec_error::SpecError;

pub(super) const WALL: char = '#';
pub(super) const START: char = 'S';
pub(super) const HOLE: char = 'O';
const GOAL: char = 'G';
const FLOOR: char = '.';

/// The built-in terrains: name, symbol, and the probability that a move from there slips sideways.
const BUILT_IN: [(&str, char, f64); 6] = [
    ("floor", FLOOR, 0.0),
    ("grass", 'g', 0.1),
    ("sand", 's', 0.25),
    ("mud", 'm', 0.4),
    ("goal", GOAL, 0.0),
    ("hole", HOLE, 0.0),
];
/// Keeps the model of the largest map small.
const MAX_NAME_BYTES: usize = 64;

/// An entry of `[target.terrains]`, which adds a terrain or changes a built-in one.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Terrain {
    symbol: Option<char>,
    slip: Option<f64>,
}

#[derive(Clone, Debug)]
pub(super) struct Ground {
    pub(super) name: String,
    pub(super) slip: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Legend(BTreeMap<char, Ground>);

impl Legend {
    pub(super) fn new(terrains: &BTreeMap<String, Terrain>) -> Result<Self, SpecError> {
        let mut grounds: BTreeMap<char, Ground> =
            BUILT_IN.map(|(name, symbol, slip)| (symbol, Ground { name: name.into(), slip })).into();
        let mut taken =
            BTreeMap::from([(WALL, "a wall"), (START, "the start"), (GOAL, "the goal"), (HOLE, "a hole")]);
        for (name, terrain) in terrains {
            let refuse = |key: &str, cause: &str| SpecError::new(format!("terrains.{name}{key}"), cause);
            let is_word = name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-'));
            if !is_word || name.contains("__") || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
                return Err(refuse("", "a terrain's name is one short word; join several with one `_`"));
            }
            let built_in = BUILT_IN.iter().find(|(known, ..)| known == name);
            let symbol = terrain.symbol.or(built_in.map(|&(_, symbol, _)| symbol));
            let Some(symbol) = symbol.filter(|symbol| !symbol.is_whitespace() && !symbol.is_control()) else {
                return Err(refuse("", "give the visible character that draws it, as in symbol = \"~\""));
            };
            if let Some(other) = taken.insert(symbol, name) {
                return Err(refuse(
                    "",
                    &format!("{symbol:?} already stands for {other}; choose another symbol"),
                ));
            }
            let slip = terrain.slip.or(built_in.map(|&(.., slip)| slip)).unwrap_or(0.0);
            if !(0.0..=1.0).contains(&slip) {
                return Err(refuse(".slip", "a probability is a number from 0 to 1; write 0.05 for 5%"));
            }
            grounds.insert(symbol, Ground { name: name.clone(), slip });
        }
        Ok(Self(grounds))
    }

    /// A wall has no ground, and neither has a symbol that stands for nothing.
    pub(super) fn ground(&self, symbol: char) -> Option<&Ground> {
        self.0.get(if symbol == START { &FLOOR } else { &symbol })
    }

    pub(super) fn describe(&self) -> String {
        let grounds = self.0.iter().map(|(symbol, ground)| format!(", {symbol} {}", ground.name));
        format!("{START} start, {WALL} wall{}", grounds.collect::<String>())
    }
}
