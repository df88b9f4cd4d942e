//! The learned model as a directed graph, with how often the strategy uses each state and arrow.

use std::collections::BTreeMap;

use probbbc_engine::{Edge, Explanation};

use crate::present::figures::{self, shortened};

/// The table lists the most visited states, with at most this many transitions in all.
const MOST_LISTED_EDGES: usize = 5_000;
pub(super) const LONGEST_LISTED_NAME: usize = 120;

/// A row of the table of states.
pub(crate) struct State {
    pub(crate) number: usize,
    pub(crate) output: String,
    /// Each input with where it leads, and whether the strategy sends it.
    pub(crate) inputs: Vec<(String, String, bool)>,
}

/// The transitions from one state to another, whatever their inputs.
#[derive(Default)]
pub(super) struct Arrow {
    /// Sorted with the most used first.
    pub(super) edges: Vec<Edge>,
    pub(super) uses: f64,
    pub(super) successful_uses: f64,
    pub(super) successes: f64,
}

/// The model as a plain graph.
pub(super) struct Graph<'a> {
    pub(super) explanation: &'a Explanation,
    pub(super) inputs: &'a [String],
    /// By source and destination. An arrow of reset has the source None.
    pub(super) arrows: BTreeMap<(Option<usize>, usize), Arrow>,
    /// For each state, how often a trace comes there, and the share of traces that succeed there.
    pub(super) visits: Vec<f64>,
    pub(super) successes: Vec<f64>,
}

impl<'a> Graph<'a> {
    /// A state is marked as a goal if this share of all successes comes there.
    const LEAST_GOAL: f64 = 1e-3;

    pub(super) fn new(explanation: &'a Explanation, inputs: &'a [String]) -> Self {
        let zeros = vec![0.0; explanation.states.len()];
        let mut graph =
            Self { explanation, inputs, arrows: BTreeMap::new(), visits: zeros.clone(), successes: zeros };
        for edge in &explanation.edges {
            let arrow = graph.arrows.entry((edge.from.map(|(state, _)| state), edge.to)).or_default();
            arrow.edges.push(*edge);
            arrow.uses += edge.uses;
            arrow.successful_uses += edge.successful_uses;
            arrow.successes += edge.successes;
            graph.visits[edge.to] += edge.uses;
            graph.successes[edge.to] += edge.successes;
        }
        graph.arrows.values_mut().for_each(|arrow| arrow.edges.sort_by(|a, b| b.uses.total_cmp(&a.uses)));
        graph
    }

    /// Where the arrows from a state, or from reset, lead.
    pub(super) fn leaving(&self, from: Option<usize>) -> impl Iterator<Item = (usize, &Arrow)> {
        self.arrows.range((from, 0)..=(from, usize::MAX)).map(|(&(_, to), arrow)| (to, arrow))
    }

    pub(super) fn output(&self, state: usize, longest: usize) -> String {
        shortened(&self.explanation.states[state].to_string(), longest)
    }

    /// The CSS class of a state.
    pub(super) fn class(&self, state: usize) -> &'static str {
        match self.visits[state] > 0.0 {
            true if self.successes[state] > Self::LEAST_GOAL * self.explanation.success => "success",
            true => "used",
            false => "unused",
        }
    }

    pub(super) fn table(&self) -> Vec<State> {
        let source = |edge: &Edge| edge.from.map(|(state, _)| state);
        let by_state = self.explanation.edges.chunk_by(|a, b| source(a) == source(b));
        let mut states: Vec<(usize, &[Edge])> =
            by_state.filter_map(|edges| Some((source(&edges[0])?, edges))).collect();
        states.sort_by(|a, b| self.visits[b.0].total_cmp(&self.visits[a.0]));
        let mut listed = 0;
        states.retain(|(_, edges)| {
            listed += edges.len();
            listed <= MOST_LISTED_EDGES
        });
        states.sort_by_key(|&(state, _)| state);
        let input = |edges: &[Edge]| {
            let target = |edge: &Edge| match edges.len() {
                1 => format!("s{}", edge.to),
                _ => format!("s{} {}", edge.to, figures::rough_share(edge.probability)),
            };
            let name = shortened(&self.inputs[edges[0].from.unwrap_or_default().1], LONGEST_LISTED_NAME);
            (name, edges.iter().map(target).collect::<Vec<_>>().join(", "), edges[0].uses > 0.0)
        };
        let state = |(number, edges): (usize, &[Edge])| State {
            number,
            output: self.output(number, LONGEST_LISTED_NAME),
            inputs: edges.chunk_by(|a, b| a.from == b.from).map(input).collect(),
        };
        states.into_iter().map(state).collect()
    }
}
