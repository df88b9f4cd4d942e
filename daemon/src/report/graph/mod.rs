//! Draws the learned model: the part that the strategy uses in detail, and the whole at a glance.

mod detail;
mod overview;
mod selection;

use std::collections::BTreeMap;

use probbbc_engine::{Edge, Explanation};

use self::detail::Detail;
use self::overview::Overview;
use self::selection::Selection;
use crate::present::figures::{self, counted, shortened};

/// The table lists the transitions of the most visited states, up to about so many.
const MOST_LISTED_EDGES: usize = 5_000;
/// The dots of more states would run into each other.
const MOST_DOTS: usize = 600;
const LONGEST_LISTED_NAME: usize = 120;

pub(super) struct Drawings {
    pub(super) caption: String,
    pub(super) detail: Option<Detail>,
    /// Only where the detail leaves states out.
    pub(super) overview: Option<Overview>,
    pub(super) table: Vec<State>,
}

/// A row of the table of states.
pub(super) struct State {
    pub(super) number: usize,
    pub(super) output: String,
    /// Each input with where it leads, and whether the strategy sends it.
    pub(super) inputs: Vec<(String, String, bool)>,
}

/// The transitions from one state to another, whatever their inputs.
#[derive(Default)]
struct Arrow {
    /// The most used first.
    edges: Vec<Edge>,
    uses: f64,
    successful_uses: f64,
    successes: f64,
}

/// The model as a plain graph.
struct Graph<'a> {
    explanation: &'a Explanation,
    inputs: &'a [String],
    /// Those of reset come from no state.
    arrows: BTreeMap<(Option<usize>, usize), Arrow>,
    /// For each state, how often a trace comes there, and the share of traces that succeed there.
    visits: Vec<f64>,
    successes: Vec<f64>,
}

impl Drawings {
    pub(super) fn new(explanation: &Explanation, inputs: &[String]) -> Self {
        let graph = Graph::new(explanation, inputs);
        let selection = Selection::new(&graph);
        let (drawn, states) = (selection.states.len(), explanation.states.len());
        let part = match (selection.is_whole, drawn == states) {
            (true, _) => "The whole model.".into(),
            (false, true) => "Every state, with the transitions that the strategy uses most.".into(),
            (false, false) => format!(
                "The {drawn} of {} that matter most to the strategy. The transitions shown take {} of its steps.",
                counted(states as u64, "state"),
                figures::rough_share(selection.share_of_steps(&graph)),
            ),
        };
        Self {
            caption: part,
            detail: Detail::new(&graph, &selection),
            overview: (drawn < states && states <= MOST_DOTS).then(|| Overview::new(&graph)),
            table: graph.table(),
        }
    }
}

impl<'a> Graph<'a> {
    /// A state is marked as a goal if this share of all successes comes there.
    const LEAST_GOAL: f64 = 1e-3;

    fn new(explanation: &'a Explanation, inputs: &'a [String]) -> Self {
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
    fn leaving(&self, from: Option<usize>) -> impl Iterator<Item = (usize, &Arrow)> {
        self.arrows.range((from, 0)..=(from, usize::MAX)).map(|(&(_, to), arrow)| (to, arrow))
    }

    fn output(&self, state: usize, longest: usize) -> String {
        shortened(&self.explanation.states[state].to_string(), longest)
    }

    /// How the style sheet draws a state.
    fn class(&self, state: usize) -> &'static str {
        match self.visits[state] > 0.0 {
            true if self.successes[state] > Self::LEAST_GOAL * self.explanation.success => "success",
            true => "used",
            false => "unused",
        }
    }

    fn table(&self) -> Vec<State> {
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
