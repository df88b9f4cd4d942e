//! What a target answers: a set of propositions.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use crate::{normalized, printable};

/// A set of propositions, held as its text: the names, [`normalized`], sorted, joined by one space.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Output {
    text: Arc<str>,
    is_final: bool,
    /// Above 0 only for a [`Output::distinct_copy`].
    copy: u32,
}

impl Output {
    /// The set of the words in `text`.
    pub fn parse(text: &str) -> Self {
        Self::from_names([text])
    }

    /// The set of `names`. A name that holds white space counts as its words.
    pub fn from_names<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let mut names: Vec<Cow<str>> =
            names.into_iter().flat_map(str::split_whitespace).map(normalized).collect();
        names.sort_unstable();
        names.dedup();
        Self { text: names.join(" ").into(), is_final: false, copy: 0 }
    }

    /// Marks the output as one that ends its trace, as a crash does. The property is then judged as
    /// if it repeated for ever.
    #[must_use]
    pub fn into_final(self) -> Self {
        Self { is_final: true, ..self }
    }

    /// An output with the same propositions that is not equal to this one, and so gets a number of its own. A
    /// stored journal may have numbered two Unicode spellings of one output, and its traces use both numbers.
    #[must_use]
    pub fn distinct_copy(self) -> Self {
        Self { copy: self.copy + 1, ..self }
    }

    /// Whether the output ends its trace.
    pub fn is_final(&self) -> bool {
        self.is_final
    }

    /// The names, sorted, joined by one space.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The names, sorted.
    pub fn propositions(&self) -> impl Iterator<Item = &str> {
        self.text.split_whitespace()
    }

    /// Whether `proposition` is in the set.
    pub fn holds(&self, proposition: &str) -> bool {
        let proposition = normalized(proposition);
        self.propositions().any(|name| name == proposition)
    }
}

/// For people: control characters are escaped, and the empty set is named.
impl fmt::Display for Output {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.text() {
            "" => formatter.pad("(nothing)"),
            text => formatter.pad(&printable(text)),
        }
    }
}
