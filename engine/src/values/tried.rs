//! Which values a run has tried, for its result.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::alphabet::Alphabet;
use super::history::History;

/// The values that one input was sent with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TriedInput {
    /// The input's name.
    pub input: String,
    /// How many combinations of its values were sent.
    pub tried: u64,
    /// How many there are, up to the greatest number that the field holds.
    pub of: u64,
    /// The same for each name by itself.
    pub names: IndexMap<String, TriedValues>,
}

/// The values of one name that were sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TriedValues {
    /// How many were sent.
    pub tried: u64,
    /// How many there are, up to the greatest number that the field holds.
    pub of: u64,
    /// Those that were sent, in order. Neighbours in a range are joined, as in `1..200`.
    pub values: Vec<String>,
}

pub(super) fn tried(alphabet: &Alphabet, history: &History) -> Vec<TriedInput> {
    let count = |size: u128| size.try_into().unwrap_or(u64::MAX);
    let of_input = |input| {
        let (sets, choices) = (alphabet.sets(input), history.tried.get(&input).into_iter().flatten());
        let names = sets.0.iter().enumerate().map(|(place, (name, set))| {
            let mut indices: Vec<u128> =
                choices.clone().filter_map(|&it| sets.split(it).nth(place)).collect();
            indices.sort_unstable();
            indices.dedup();
            let tried =
                TriedValues { tried: indices.len() as u64, of: count(set.len()), values: set.runs(&indices) };
            (name.clone(), tried)
        });
        let (input, names) = (alphabet.name(input.into()), names.collect());
        TriedInput { input, tried: choices.count() as u64, of: count(sets.size()), names }
    };
    alphabet.valued().map(of_input).collect()
}
