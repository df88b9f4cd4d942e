//! What a target answers: a set of propositions.

use std::fmt;
use std::sync::Arc;

/// A set of propositions, held as its text: the names, sorted, joined by one space.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Output {
    text: Arc<str>,
    is_final: bool,
}

impl Output {
    /// The set of the words in `text`.
    pub fn parse(text: &str) -> Self {
        Self::from_names([text])
    }

    /// The set of `names`. A name that holds white space counts as its words.
    pub fn from_names<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let mut names: Vec<&str> = names.into_iter().flat_map(str::split_whitespace).collect();
        names.sort_unstable();
        names.dedup();
        Self { text: names.join(" ").into(), is_final: false }
    }

    /// Marks the output as one that ends its trace, as a crash does. The property is then judged as
    /// if it repeated for ever.
    #[must_use]
    pub fn into_final(self) -> Self {
        Self { is_final: true, ..self }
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
        self.propositions().any(|name| name == proposition)
    }
}

/// For people: control characters are escaped, and the empty set is named.
impl fmt::Display for Output {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.text() {
            "" => formatter.pad("(nothing)"),
            text => formatter.pad(&crate::printable(text)),
        }
    }
}
