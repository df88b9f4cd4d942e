//! Draws the learned model: the part that the strategy uses in detail, and the whole at a glance.

mod detail;
mod digraph;
mod overview;
mod selection;

use probbbc_engine::Explanation;

use self::detail::Detail;
use self::digraph::{Graph, State};
use self::overview::Overview;
use self::selection::Selection;
use crate::present::figures::{self, counted};

/// A model with more states gets no overview, as its dots would overlap.
const MOST_DOTS: usize = 600;

pub(super) struct Drawings {
    /// How the drawn nodes stand to the learned states that the rest of the page counts.
    pub(super) size: String,
    pub(super) caption: String,
    pub(super) detail: Option<Detail>,
    /// Only where the detail leaves states out.
    pub(super) overview: Option<Overview>,
    pub(super) table: Vec<State>,
}

impl Drawings {
    pub(super) fn new(explanation: &Explanation, inputs: &[String], learned_states: usize) -> Self {
        let graph = Graph::new(explanation, inputs);
        let selection = Selection::new(&graph);
        let (drawn, states) = (selection.states.len(), explanation.states.len());
        let part = match (selection.is_whole, drawn == states) {
            (true, _) => "The whole model.".into(),
            (false, true) => "Every node, with the transitions that the strategy uses most.".into(),
            (false, false) => format!(
                "The {drawn} of {} that matter most to the strategy. The transitions shown take {} of its steps.",
                counted(states as u64, "node"),
                figures::rough_share(selection.share_of_steps(&graph)),
            ),
        };
        let (learned, nodes) = (counted(learned_states as u64, "state"), counted(states as u64, "node"));
        Self {
            size: match learned_states == states {
                true => format!("It has {learned}. Each is a node below."),
                false => format!(
                    "It has {learned}. Below they are {nodes}, as a state gets one for each answer that leads to it."
                ),
            },
            caption: part,
            detail: Detail::new(&graph, &selection),
            overview: (drawn < states && states <= MOST_DOTS).then(|| Overview::new(&graph)),
            table: graph.table(),
        }
    }
}
