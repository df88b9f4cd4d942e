//! The values that an input can be sent with, those that it was sent with, and how they are spelt.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::set::ValueSet;
use crate::position_of_name;

/// One value for each name of an input, as a number whose digits are their indices.
pub(crate) type Choice = u128;

/// For each name of one input, the values that the search chooses from. It reads a table such as
/// `{ n = "1..200", mode = ["fast", "safe"] }`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "IndexMap<String, ValueSet>")]
pub struct ValueSets(pub(super) IndexMap<String, ValueSet>);

/// The text of each value of one step, by its name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Values(IndexMap<String, String>);

/// The values that the inputs of a trace were sent with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TraceValues {
    /// By the step, counted from 0. Steps without values are left out.
    pub steps: BTreeMap<u32, Values>,
    /// By the step, the values that it took from earlier steps, such as a token.
    pub recalled: BTreeMap<u32, Values>,
    /// The steps that sent nothing, as a value that they needed was missing.
    pub unset: BTreeSet<u32>,
    /// If the trace went through values in order and did not draw them: how far that work had come.
    pub sweep: Option<u64>,
}

impl TryFrom<IndexMap<String, ValueSet>> for ValueSets {
    type Error = String;

    fn try_from(sets: IndexMap<String, ValueSet>) -> Result<Self, String> {
        if let Some(name) = sets.keys().find(|name| !Values::is_name(name)) {
            return Err(format!(
                "{name:.60?} cannot name a value; use letters, digits and `_`, and begin with a letter"
            ));
        }
        match sets.values().try_fold(1, |size: u128, set| size.checked_mul(set.len())) {
            Some(_) => Ok(Self(sets)),
            None => Err("these values have too many combinations to number; narrow a range".into()),
        }
    }
}

impl ValueSets {
    /// Whether the input takes no values.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The names, as they were declared.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// Values for a first look at a target: the lower ends, the upper ends, and then the other edges. A list
    /// comes whole. Without any name there is one example, which is empty.
    pub fn examples(&self) -> Vec<Values> {
        let edges: Vec<_> = self.0.values().map(ValueSet::edges).collect();
        let example = |rank: usize| self.values(self.join(edges.iter().map(|it| it[rank % it.len()])));
        (0..edges.iter().map(Vec::len).max().unwrap_or(1)).map(example).collect()
    }

    /// The number of combinations.
    pub(super) fn size(&self) -> u128 {
        self.0.values().map(ValueSet::len).product()
    }

    /// The choice that has these `indices`, one for each name.
    pub(super) fn join(&self, indices: impl IntoIterator<Item = u128>) -> Choice {
        let digit = |(choice, unit): (Choice, u128), (set, index): (&ValueSet, u128)| {
            (choice + index * unit, unit * set.len())
        };
        self.0.values().zip(indices).fold((0, 1), digit).0
    }

    pub(super) fn split(&self, choice: Choice) -> impl Iterator<Item = u128> {
        self.0.values().scan(choice, |rest, set| Some(std::mem::replace(rest, *rest / set.len()) % set.len()))
    }

    pub(super) fn values(&self, choice: Choice) -> Values {
        self.0.iter().zip(self.split(choice)).map(|((name, set), it)| (name.clone(), set.text(it))).collect()
    }

    /// The choice of `values`, or why they are none of these.
    pub(super) fn choice(&self, values: &Values) -> Result<Choice, String> {
        if let Some((name, _)) = values.iter().find(|&(name, _)| !self.0.contains_key(name)) {
            return Err(format!("it has no value called `{name:.60}`"));
        }
        let index = |(name, set): (&String, &ValueSet)| {
            values
                .get(name)
                .and_then(|text| set.index(text))
                .ok_or_else(|| format!("`{name}` must be one of {set:.200}"))
        };
        Ok(self.join(self.0.iter().map(index).collect::<Result<Vec<_>, _>>()?))
    }
}

impl Values {
    /// Whether `text` can name a value.
    pub fn is_name(text: &str) -> bool {
        text.starts_with(|it: char| it.is_alphabetic() || it == '_')
            && text.chars().all(|it| it.is_alphanumeric() || it == '_')
    }

    /// Whether the step has no values.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The text of the value with this name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// Each name with its text.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, text)| (name.as_str(), text.as_str()))
    }

    /// The `input` with these values, as in `copy at=3 size=8`. A text that is not one plain word is in quotes,
    /// as in JSON.
    pub fn spell(&self, input: &str) -> String {
        let mut spelt = input.to_owned();
        for (name, text) in self.iter() {
            let is_special = |it: char| it.is_whitespace() || it.is_control() || "\"\\,=".contains(it);
            let escape = |it: char| match it {
                '"' | '\\' => format!("\\{it}"),
                _ if it.is_control() => format!("\\u{:04x}", u32::from(it)),
                _ => it.into(),
            };
            let _ = match text.is_empty() || text.contains(is_special) {
                true => write!(spelt, " {name}=\"{}\"", String::from_iter(text.chars().map(escape))),
                false => write!(spelt, " {name}={text}"),
            };
        }
        spelt
    }

    /// Reads what [`Self::spell`] gives for one of the `inputs`: the index of that, and the values.
    pub fn read(spelt: &str, inputs: &[String]) -> Option<(usize, Self)> {
        let mut ends = spelt.match_indices(' ').map(|(end, _)| end).chain([spelt.len()]).rev();
        ends.find_map(|end| Some((position_of_name(inputs, &spelt[..end])?, Self::parse(&spelt[end..])?)))
    }

    fn parse(mut rest: &str) -> Option<Self> {
        let mut values = IndexMap::new();
        while !rest.trim_start().is_empty() {
            let (name, text) = rest.trim_start().split_once('=').filter(|(name, _)| Self::is_name(name))?;
            let (text, after) = match text.strip_prefix('"') {
                Some(quoted) => unquote(quoted)?,
                None => text.split_once(' ').map_or((text.into(), ""), |(word, after)| (word.into(), after)),
            };
            rest = values.insert(name.into(), text).is_none().then_some(after)?;
        }
        Some(Self(values))
    }
}

/// The text up to the closing quote, and what follows that.
fn unquote(quoted: &str) -> Option<(String, &str)> {
    let (mut text, mut rest) = (String::new(), quoted.chars());
    loop {
        text.push(match rest.next()? {
            '"' => return Some((text, rest.as_str())),
            '\\' => match rest.next()? {
                'u' => {
                    char::from_u32(u32::from_str_radix(&String::from_iter(rest.by_ref().take(4)), 16).ok()?)?
                }
                other => other,
            },
            other => other,
        });
    }
}

impl FromIterator<(String, String)> for Values {
    fn from_iter<T: IntoIterator<Item = (String, String)>>(pairs: T) -> Self {
        Self(pairs.into_iter().collect())
    }
}

impl TraceValues {
    /// The `input` of the step with this index, with the values that it was sent with.
    pub fn spell(&self, step: usize, input: &str) -> String {
        self.steps.get(&(step as u32)).map_or_else(|| input.into(), |values| values.spell(input))
    }
}
