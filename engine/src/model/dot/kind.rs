//! Tells which kind of automaton a DOT graph draws. The files do not say so; only their labels show it.

use super::edge_label::{has_output, has_path, inputs_above_output, lines, split_probability};
use super::parser::{Edge, Shape};
use super::state_label::{Layout, State};
use crate::model::ModelError;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// Outputs on the states, and `input:probability` on the edges.
    Mdp,
    /// `input / output` on the edges, with or without a probability.
    Mealy {
        /// Whether every edge has spaces around its slash.
        is_spaced: bool,
    },
    /// Outputs on the states, and only an input on each edge.
    Moore,
    /// A Moore machine whose output is whether the state is drawn as a double circle.
    Dfa,
    /// Outputs on the states, and only a probability on each edge.
    MarkovChain,
}

/// The states that have an edge, and all edges but those that mark an initial state.
pub(super) struct Drawing<'a> {
    pub(super) states: &'a [State<'a>],
    pub(super) edges: &'a [&'a Edge<'a>],
    pub(super) layout: Layout,
}

impl Drawing<'_> {
    pub(super) fn kind(&self) -> Result<Kind, ModelError> {
        self.refuse_stack_operations()?;
        Ok(if self.is_mealy() {
            Kind::Mealy { is_spaced: self.is_spaced() }
        } else if self.is_mdp() {
            Kind::Mdp
        } else if self.is_markov_chain() {
            Kind::MarkovChain
        } else if self.layout == Layout::OutputOnly && self.has_accepting_state() {
            Kind::Dfa
        } else {
            Kind::Moore
        })
    }

    fn lines(&self) -> impl Iterator<Item = &str> {
        self.edges.iter().flat_map(|edge| lines(&edge.label))
    }

    fn has_accepting_state(&self) -> bool {
        self.states.iter().any(|state| state.shape == Shape::DoubleCircle)
    }

    fn may_all_have_outputs(&self) -> bool {
        self.edges
            .iter()
            .all(|edge| edge.label.text.contains('/') || inputs_above_output(&edge.label).is_some())
    }

    fn all_have_probabilities(&self) -> bool {
        self.edges.iter().all(|edge| split_probability(&edge.label.text).1.is_some())
    }

    fn is_spaced(&self) -> bool {
        let is_spaced = |label: &str| label.contains(" / ") || label.trim_end().ends_with(" /");
        self.edges.iter().all(|edge| is_spaced(&edge.label.text))
    }

    /// An input may hold a slash too. So a slash means an output only if the states show no outputs.
    fn is_mealy(&self) -> bool {
        let has_output_below = self.edges.iter().any(|edge| inputs_above_output(&edge.label).is_some());
        let is_moore = self.layout != Layout::OutputOnly;
        if !self.may_all_have_outputs() {
            // A Mealy machine with an output missing must be refused, not read as a Moore machine.
            let looks_like_mealy = match self.has_accepting_state() {
                true => self.lines().any(|line| line.contains(" / ")),
                false => has_output_below || self.lines().any(has_output),
            };
            looks_like_mealy && !is_moore && !self.all_have_probabilities()
        } else if has_output_below {
            true
        } else if self.lines().all(has_path) {
            !self.has_accepting_state() && self.states.iter().all(|state| state.is_anonymous())
        } else if self.all_have_probabilities() {
            self.states.iter().all(|state| state.has_no_output())
        } else {
            // The states of a Mealy machine may carry notes after their names, which are no outputs.
            let is_learnlib_moore = is_moore && self.states.iter().all(|state| state.label.contains(" / "));
            self.is_spaced() || !(self.layout == Layout::Record || is_learnlib_moore)
        }
    }

    /// An input may end in a number too, as in `port:80`. That is believed only of what is plainly a Moore
    /// machine or a DFA. Elsewhere the number is a probability, and an edge without one is a mistake.
    fn is_mdp(&self) -> bool {
        let endings =
            || self.lines().map(|line| line.rsplit_once(':').map_or("", |(_, ending)| ending.trim()));
        if endings().any(is_decimal_probability) {
            true
        } else if self.layout == Layout::Record {
            endings().all(|ending| ending == "1")
        } else if self.layout == Layout::NameFirst || self.has_accepting_state() {
            self.all_have_probabilities()
        } else {
            endings().any(|ending| ending.starts_with(|first: char| first.is_ascii_digit() || first == '-'))
        }
    }

    /// The labels `0` and `1` alone are inputs, as in a DFA over bits.
    fn is_markov_chain(&self) -> bool {
        match self.layout {
            Layout::OutputOnly => self.lines().any(is_decimal_probability),
            _ => {
                self.lines().any(is_decimal_probability)
                    && self.lines().all(|line| line == "1" || is_decimal_probability(line))
            }
        }
    }

    /// AALpy writes a pushdown automaton as a DFA in which some edges say what happens to the stack.
    fn refuse_stack_operations(&self) -> Result<(), ModelError> {
        let uses_stack = |edge: &&&Edge| {
            [" / push(", " / pop(", " / ('"].iter().any(|operation| edge.label.text.contains(operation))
        };
        match self.edges.iter().find(uses_stack) {
            Some(edge) if self.has_accepting_state() => Err(ModelError::new(
                edge.line,
                format!(
                    "the edge \"{:.60}\" uses a stack, and a pushdown automaton is no finite MDP; write out a state for each content of the stack, up to some depth",
                    edge.label.text
                ),
            )),
            _ => Ok(()),
        }
    }
}

/// A decimal comma counts too, so that `go:0,5` is refused as a mistake and not read as an input.
fn is_decimal_probability(text: &str) -> bool {
    text.contains(['.', ',', 'e', 'E'])
        && text.replace(',', ".").parse().is_ok_and(|number: f64| (0.0..=1.0).contains(&number))
}
