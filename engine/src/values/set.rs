//! The values that one name can take: a range of whole numbers, or a list.

use std::fmt;
use std::str::FromStr;

use indexmap::IndexSet;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A range such as `"1..200"`, with both ends, or a list. Each value has an index, from 0.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum ValueSet {
    Range(Range),
    List(IndexSet<String>),
}

/// Its numbers are written as its lower end is: in hex after `0x`, and with as many leading zeros.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Range {
    low: i128,
    high: i128,
    is_hex: bool,
    width: usize,
}

fn number(text: &str) -> Option<i128> {
    let hex = text.strip_prefix("0x").map(|digits| u64::from_str_radix(digits, 16).ok().map(i128::from));
    hex.unwrap_or_else(|| text.parse().ok()).filter(|it| it.unsigned_abs() <= u64::MAX.into())
}

impl FromStr for Range {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let ends =
            text.split_once("..").map(|(low, high)| [low, high.trim_start_matches('=')].map(str::trim));
        let Some(([first, _], [Some(low), Some(high)])) = ends.map(|ends| (ends, ends.map(number))) else {
            return Err(format!(
                "{text:.60?} is no range of whole numbers of up to 64 bits; write one such as \"1..200\", or a list such as [0.5, \"on\"]"
            ));
        };
        if low > high {
            return Err(format!("the range {text:.60?} is empty; put its lower end first"));
        }
        let digits = first.trim_start_matches("0x");
        let width = if digits.starts_with('0') { digits.len().min(u64::BITS as usize) } else { 0 };
        Ok(Self { low, high, is_hex: digits != first, width })
    }
}

impl ValueSet {
    pub(super) fn len(&self) -> u128 {
        match self {
            Self::Range(range) => range.high.abs_diff(range.low) + 1,
            Self::List(list) => list.len() as u128,
        }
    }

    pub(super) fn text(&self, index: u128) -> String {
        match *self {
            Self::Range(Range { low, is_hex: true, width, .. }) => {
                format!("0x{:0width$x}", low + index as i128)
            }
            Self::Range(Range { low, width, .. }) => format!("{:0width$}", low + index as i128),
            Self::List(ref list) => list[index as usize].clone(),
        }
    }

    pub(super) fn index(&self, text: &str) -> Option<u128> {
        match self {
            Self::Range(range) => range.index(number(text)?),
            Self::List(list) => Some(list.get_index_of(text)? as u128),
        }
    }

    /// The indices at which code most often goes wrong, the likeliest first: the ends of a range, and zero and
    /// the powers of two with their neighbours. A list was chosen by hand, so all of it counts.
    pub(super) fn edges(&self) -> Vec<u128> {
        let Self::Range(range @ Range { low, high, .. }) = self else { return (0..self.len()).collect() };
        let powers = (0..=u64::BITS).flat_map(|bits| [1 << bits, -(1 << bits)]);
        let near = powers.chain([*low, *high]).flat_map(|it: i128| [it, it - 1, it + 1]);
        let edges = [*low, *high].into_iter().chain(near).filter_map(|it| range.index(it));
        IndexSet::<u128>::from_iter(edges).into_iter().collect()
    }

    /// The values with these ascending `indices`. Neighbours in a range are joined, as in `1..200`.
    pub(super) fn runs(&self, indices: &[u128]) -> Vec<String> {
        let runs = indices.chunk_by(|a, b| matches!(self, Self::Range(_)) && a + 1 == *b);
        runs.map(|run| match *run {
            [first, .., last] => format!("{}..{}", self.text(first), self.text(last)),
            _ => self.text(run[0]),
        })
        .collect()
    }
}

impl Range {
    fn index(&self, number: i128) -> Option<u128> {
        (self.low..=self.high).contains(&number).then(|| number.abs_diff(self.low))
    }
}

impl fmt::Display for ValueSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&match self {
            Self::Range(_) => format!("{}..{}", self.text(0), self.text(self.len() - 1)),
            Self::List(list) => Vec::from_iter(list.iter().map(String::as_str)).join(", "),
        })
    }
}

impl Serialize for ValueSet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Range(_) => serializer.collect_str(self),
            Self::List(list) => list.serialize(serializer),
        }
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a value must be a number, a text, true or false")]
enum Item {
    Text(String),
    Whole(i64),
    Fraction(f64),
    Truth(bool),
}

impl<'de> Deserialize<'de> for ValueSet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = ValueSet;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("a range such as \"1..200\", or a list of values")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<ValueSet, E> {
                text.parse().map(ValueSet::Range).map_err(E::custom)
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<ValueSet, A::Error> {
                let mut list = IndexSet::new();
                while let Some(item) = items.next_element()? {
                    let text = match item {
                        Item::Text(text) => text,
                        Item::Whole(number) => number.to_string(),
                        Item::Fraction(number) => format!("{number:?}"),
                        Item::Truth(truth) => truth.to_string(),
                    };
                    if let Some(twice) = list.replace(text) {
                        return Err(de::Error::custom(format!("{twice:.60?} is listed twice; remove one")));
                    }
                }
                match list.is_empty() {
                    true => Err(de::Error::custom("the list is empty; give at least one value")),
                    false => Ok(ValueSet::List(list)),
                }
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}
