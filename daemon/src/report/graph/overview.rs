//! The whole model at a glance: a dot for each state, in columns by its distance from reset.

use super::digraph::Graph;

const WIDTH: f64 = 920.0;
const MARGIN: f64 = 14.0;
/// The space between the dots of a column. It shrinks if the drawing would exceed `GREATEST_HEIGHT`.
const ROW: f64 = 16.0;
const GREATEST_HEIGHT: f64 = 560.0;
/// More unused transitions would merge into a grey mass. Then only those that first reach a state are drawn.
const MOST_FAINT_LINES: usize = 300;
/// A transition that a smaller share of the traces takes counts as unused.
const RAREST: f64 = 0.002;

/// Lengths are in pixels.
pub(crate) struct Overview {
    pub(crate) size: (f64, f64),
    /// The path of all unused transitions.
    pub(crate) faint: String,
    pub(crate) has_every_transition: bool,
    /// Each path, with its thickness.
    pub(crate) used: Vec<(String, f64)>,
    pub(crate) dots: Vec<Dot>,
}

pub(crate) struct Dot {
    pub(crate) centre: (f64, f64),
    pub(crate) radius: f64,
    pub(crate) class: &'static str,
    pub(crate) tooltip: String,
}

impl Overview {
    pub(super) fn new(graph: &Graph) -> Self {
        let (columns, parents) = columns(graph);
        let tallest = columns.iter().map(Vec::len).max().unwrap_or(1) as f64;
        let row = ROW.min(GREATEST_HEIGHT / tallest);
        let step = (WIDTH - 2.0 * MARGIN) / (columns.len() as f64 - 1.0).max(1.0);
        let mut centres = vec![(0.0, 0.0); parents.len()];
        for (column, states) in columns.iter().enumerate() {
            for (index, &state) in states.iter().enumerate() {
                let place = index as f64 + (tallest - states.len() as f64) / 2.0;
                centres[state] = (MARGIN + column as f64 * step, MARGIN + place * row);
            }
        }
        let has_every_transition = graph.arrows.len() <= MOST_FAINT_LINES;
        let (mut faint, mut used) = (String::new(), Vec::new());
        for (&(from, to), arrow) in &graph.arrows {
            let Some(from) = from.filter(|&from| from != to) else { continue };
            if arrow.uses >= RAREST {
                used.push((curved_path(centres[from], centres[to]), 0.5 + 3.0 * arrow.uses.min(1.0).sqrt()));
            } else if has_every_transition || parents[to] == Some(from) {
                faint += &curved_path(centres[from], centres[to]);
            }
        }
        let radius = (row.min(step) / 4.0).max(1.0);
        let mut dots: Vec<Dot> = (centres.into_iter().enumerate())
            .map(|(state, centre)| Dot {
                centre,
                radius: radius + 3.0 * graph.visits[state].min(1.0).sqrt(),
                class: graph.class(state),
                tooltip: format!("s{state}: {}", graph.output(state, super::digraph::LONGEST_LISTED_NAME)),
            })
            .collect();
        dots.sort_by_key(|dot| dot.class != "unused");
        Self {
            size: (WIDTH, ((tallest - 1.0) * row + 2.0 * MARGIN).round()),
            faint,
            has_every_transition,
            used,
            dots,
        }
    }
}

/// The states by their distance from reset, and the state from which each is first reached.
fn columns(graph: &Graph) -> (Vec<Vec<usize>>, Vec<Option<usize>>) {
    let (mut is_placed, mut parents) = (vec![false; graph.visits.len()], vec![None; graph.visits.len()]);
    let (mut columns, mut sources) = (Vec::new(), vec![None]);
    loop {
        let mut column = Vec::new();
        for (from, (to, _)) in
            sources.iter().flat_map(|&from| graph.leaving(from).map(move |arrow| (from, arrow)))
        {
            if !std::mem::replace(&mut is_placed[to], true) {
                parents[to] = from;
                column.push(to);
            }
        }
        if column.is_empty() {
            return (columns, parents);
        }
        sources = column.iter().copied().map(Some).collect();
        columns.push(column);
    }
}

/// A path that bends a little, so that it clears the one that comes back, and the dots in between.
fn curved_path(from: (f64, f64), to: (f64, f64)) -> String {
    const BEND: f64 = 0.08;
    // A path within one column must bend more to clear the dots between its ends.
    let bend = if from.0 == to.0 { 3.0 * BEND } else { BEND };
    let control =
        (from.0.midpoint(to.0) + bend * (to.1 - from.1), from.1.midpoint(to.1) - bend * (to.0 - from.0));
    format!("M{:.0} {:.0}Q{:.0} {:.0} {:.0} {:.0}", from.0, from.1, control.0, control.1, to.0, to.1)
}
