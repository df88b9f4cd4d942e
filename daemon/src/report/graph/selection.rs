//! Chooses as much of a model as one drawing can show legibly.

use indexmap::IndexSet;
use probbbc_engine::NextAction;

use super::digraph::{Arrow, Graph};

/// Past these, the labels of a drawing as wide as the page get too small, and its layout too slow.
const MOST_STATES: usize = 22;
const MOST_ARROWS: usize = 36;
/// The likeliest successful path is drawn in full, up to this length.
const LONGEST_PATH: usize = 40;
/// An arrow that a smaller share of the traces takes is left out.
const RAREST: f64 = 0.004;

/// An arrow's source and destination. The source of an arrow of reset is None.
pub(super) type Ends = (Option<usize>, usize);

pub(super) struct Selection {
    pub(super) states: IndexSet<usize>,
    /// Without the loops, which are written into their states.
    pub(super) arrows: IndexSet<Ends>,
    pub(super) is_whole: bool,
}

impl Selection {
    pub(super) fn new(graph: &Graph) -> Self {
        let mut selection = Self { states: IndexSet::new(), arrows: IndexSet::new(), is_whole: false };
        let between = || graph.arrows.iter().filter(|&(&(from, to), _)| from != Some(to));
        if graph.visits.len() <= MOST_STATES && between().count() <= MOST_ARROWS {
            between().for_each(|(&ends, _)| selection.add(ends));
            return Self { is_whole: true, ..selection };
        }
        selection.add_likeliest_path(graph);
        // The successful traces together count as much as all traces, so that rare successes are drawn too.
        let scale = 1.0 / graph.explanation.success.max(f64::MIN_POSITIVE);
        let weight = |arrow: &Arrow| arrow.uses.max(arrow.successful_uses * scale);
        while selection.arrows.len() < MOST_ARROWS.max(selection.states.len())
            && let Some(ends) = selection.heaviest_next_arrow(graph, weight)
        {
            selection.add(ends);
        }
        selection
    }

    fn add(&mut self, ends: Ends) {
        self.states.insert(ends.1);
        self.arrows.insert(ends);
    }

    /// Adds the likeliest successful path, which is the one that the recipe begins with.
    fn add_likeliest_path(&mut self, graph: &Graph) {
        let mut from = None;
        for (index, step) in graph.explanation.recipe.iter().enumerate().take(LONGEST_PATH) {
            let answer = |then: NextAction| step.answers.iter().find(|answer| answer.then == then);
            let Some(answer) = answer(NextAction::Done).or(answer(NextAction::Step(index + 1))) else {
                return;
            };
            if from != Some(answer.state) {
                self.add((from, answer.state));
            }
            if answer.then == NextAction::Done {
                return;
            }
            from = Some(answer.state);
        }
    }

    /// The heaviest arrow not yet chosen that leaves a chosen state, if there is room for its destination.
    fn heaviest_next_arrow(&self, graph: &Graph, weight: impl Fn(&Arrow) -> f64) -> Option<Ends> {
        let sources = self.states.iter().copied().map(Some).chain([None]);
        let leaving =
            sources.flat_map(|from| graph.leaving(from).map(move |(to, arrow)| ((from, to), arrow)));
        let fits = |&(from, to): &Ends| {
            from != Some(to)
                && !self.arrows.contains(&(from, to))
                && (self.states.len() < MOST_STATES || self.states.contains(&to))
        };
        let open = leaving
            .map(|(ends, arrow)| (ends, weight(arrow)))
            .filter(|(ends, weight)| *weight >= RAREST && fits(ends));
        open.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(ends, _)| ends)
    }

    /// The share of the strategy's steps that the drawing shows.
    pub(super) fn share_of_steps(&self, graph: &Graph) -> f64 {
        let (mut shown, mut all) = (0.0, 0.0);
        for (&(from, to), arrow) in graph.arrows.iter().filter(|((from, _), _)| from.is_some()) {
            let is_shown =
                self.arrows.contains(&(from, to)) || (from == Some(to) && self.states.contains(&to));
            shown += if is_shown { arrow.uses } else { 0.0 };
            all += arrow.uses;
        }
        if all > 0.0 { shown / all } else { 1.0 }
    }
}
