//! Finds the output of a state in its label.

use std::borrow::Cow;

use rustc_hash::FxHashSet;

use super::parser::{Attributes, Shape};

/// A node of the graph, seen as a state.
#[derive(Clone, Copy)]
pub(super) struct State<'a> {
    name: &'a str,
    /// The node's name, if it has no label.
    pub(super) label: &'a str,
    pub(super) is_html: bool,
    pub(super) shape: Shape,
}

/// How the labels of a file give the outputs of its states.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    /// The whole label is the output.
    OutputOnly,
    /// Graphviz's records, `state|output` or `{ state | output }`, as AALpy writes a Moore machine.
    Record,
    /// Every label begins with the state's name, as in LearnLib's `0 / output`.
    NameFirst,
}

impl Layout {
    pub(super) fn of(states: &[State]) -> Self {
        let mut names = FxHashSet::default();
        if states.iter().any(|state| state.shape == Shape::Record && record_output(state.label).is_some()) {
            Self::Record
        } else if states
            .iter()
            .all(|state| state.name_and_output().is_some_and(|(name, _)| names.insert(name)))
        {
            Self::NameFirst
        } else {
            Self::OutputOnly
        }
    }
}

impl<'a> State<'a> {
    pub(super) fn new(name: &'a str, attributes: &'a Attributes) -> Self {
        // `\N` is Graphviz's default label, and stands for the name.
        let label = attributes.label.as_ref().filter(|label| label.text != "\\N");
        Self {
            name,
            label: label.map_or(name, |label| &label.text),
            is_html: label.is_some_and(|label| label.is_html),
            shape: attributes.shape,
        }
    }

    /// Whether the label does no more than name or number the state.
    pub(super) fn has_no_output(self) -> bool {
        self.label.is_empty() || self.label == self.name || self.is_numbered()
    }

    /// Whether the label is a number such as `3`, `s3` or `q3`.
    pub(super) fn is_numbered(self) -> bool {
        number(self.label).is_some()
    }

    /// Whether the name and the label are both the same number, as in `s3 [label="3"]`.
    pub(super) fn is_anonymous(self) -> bool {
        self.is_numbered() && number(self.label) == number(self.name)
    }

    pub(super) fn output(self, layout: Layout) -> Cow<'a, str> {
        let output = match layout {
            Layout::OutputOnly => None,
            Layout::Record => record_output(self.label).map(Cow::Owned),
            Layout::NameFirst => self.name_and_output().map(|(_, output)| output.into()),
        };
        output.unwrap_or(self.label.into())
    }

    fn name_and_output(self) -> Option<(&'a str, &'a str)> {
        let label = without_braces(self.label);
        let (name, output) = label.split_once(['|', '/', '\n'])?;
        let is_name = name.trim() == self.name || number(name.trim()).is_some();
        (is_name || label[name.trim_end().len()..].starts_with(" / ")).then_some((name.trim(), output))
    }
}

fn number(name: &str) -> Option<u64> {
    name.trim_start_matches(['s', 'q']).parse().ok()
}

fn without_braces(text: &str) -> &str {
    let text = text.trim();
    text.strip_prefix('{').and_then(|text| text.strip_suffix('}')).unwrap_or(text)
}

/// All that follows the first field of a record, without the backslashes that protect a record's signs.
fn record_output(label: &str) -> Option<String> {
    let label = without_braces(label);
    let (bar, _) = label.match_indices('|').find(|&(index, _)| !label[..index].ends_with('\\'))?;
    let output = without_braces(&label[bar + 1..]);
    // A field may begin with the name of a port, in angle brackets.
    let after_port = output.strip_prefix('<').and_then(|rest| Some(rest.split_once('>')?.1));
    let output = after_port.filter(|rest| !rest.is_empty()).unwrap_or(output);
    let unescape = |text: String, sign: &str| text.replace(sign, &sign[1..]);
    Some(["\\|", "\\{", "\\}", "\\<", "\\>", "\\ "].into_iter().fold(output.to_owned(), unescape))
}
