//! Lays the chosen states out, with their outputs and the inputs between them.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use dagre::graph::Graph as Layout;
use dagre::layout::types::LabelPos;
use dagre::{EdgeLabel, LayoutOptions, NodeLabel, Point};

use super::digraph::{Arrow, Graph};
use super::selection::Selection;
use crate::present::figures::{self, shortened};

/// The size of a character of the drawing's monospaced font, in pixels.
const CHARACTER: (f64, f64) = (7.3, 15.0);
const PADDING: f64 = 7.0;
const LONGEST_LINE: usize = 34;
const MOST_OUTPUT_LINES: usize = 4;
const MOST_LABEL_LINES: usize = 3;
const RESET: &str = "reset";
/// The layout takes some hundredths of a second. If it ever hangs, the report goes without it.
const LAYOUT_TIMEOUT: Duration = Duration::from_secs(20);

/// Lengths are in pixels.
pub(crate) struct Detail {
    /// Left, top, width and height.
    pub(crate) frame: [f64; 4],
    pub(crate) states: Vec<Block>,
    pub(crate) arrows: Vec<Line>,
}

/// Some lines of text, each with its class.
#[derive(Default)]
pub(crate) struct Block {
    pub(crate) class: &'static str,
    pub(crate) tooltip: String,
    lines: Vec<(&'static str, String)>,
    pub(crate) centre: (f64, f64),
    pub(crate) size: (f64, f64),
}

pub(crate) struct Line {
    pub(crate) path: String,
    pub(crate) thickness: f64,
    pub(crate) label: Block,
}

impl Block {
    fn new(class: &'static str, lines: Vec<(&'static str, String)>, padding: f64) -> Self {
        // Characters from U+2E80 on, mostly Chinese, Japanese and Korean, are twice as wide.
        let columns =
            |text: &str| text.chars().map(|character| if character < '\u{2e80}' { 1.0 } else { 2.0 }).sum();
        let width = lines.iter().map(|(_, text)| columns(text)).fold(0.0, f64::max) * CHARACTER.0;
        let size = (width + 2.0 * padding, lines.len() as f64 * CHARACTER.1 + padding);
        Self { class, lines, size, ..Self::default() }
    }

    /// Each line's vertical position, its class and its text.
    pub(crate) fn placed_lines(&self) -> impl Iterator<Item = (f64, &str, &str)> {
        let top = self.centre.1 - (self.lines.len() as f64 - 1.0) * CHARACTER.1 / 2.0;
        (0..)
            .zip(&self.lines)
            .map(move |(index, (class, text))| (top + f64::from(index) * CHARACTER.1, *class, &**text))
    }
}

impl Detail {
    pub(super) fn new(graph: &Graph, selection: &Selection) -> Option<Self> {
        let reset = Block::new("reset", vec![("", RESET.into())], PADDING);
        let states = selection.states.iter().map(|&state| state_block(graph, state, selection.is_whole));
        let states: Vec<Block> = [reset].into_iter().chain(states).collect();
        let index = |state: Option<usize>| {
            state.and_then(|state| selection.states.get_index_of(&state)).map_or(0, |index| index + 1)
        };
        let link = |&(from, to): &(Option<usize>, usize)| {
            let arrow = &graph.arrows[&(from, to)];
            let class = if arrow.uses > 0.0 { "used" } else { "unused" };
            let label = Block::new(class, label_lines(graph, arrow, selection.is_whole, ""), 1.0);
            Link {
                ends: [index(from), index(Some(to))].map(|end| end.to_string()),
                share: arrow.uses.min(1.0),
                label,
            }
        };
        let links: Vec<Link> = selection.arrows.iter().map(link).collect();
        let (sender, receiver) = mpsc::channel();
        thread::Builder::new()
            .name("layout".into())
            .spawn(move || sender.send(lay_out(states, links)).is_ok())
            .ok()?;
        receiver.recv_timeout(LAYOUT_TIMEOUT).ok()?
    }
}

/// An arrow before the layout has placed it.
struct Link {
    ends: [String; 2],
    share: f64,
    label: Block,
}

fn state_block(graph: &Graph, state: usize, shows_unused: bool) -> Block {
    let output = graph.output(state, MOST_OUTPUT_LINES * LONGEST_LINE);
    let mut lines: Vec<(&str, String)> = Vec::new();
    for word in output.split(' ') {
        match lines.last_mut().filter(|(_, line)| line.len() + word.len() < LONGEST_LINE) {
            Some((_, line)) => line.extend([" ", word]),
            None => lines.push(("output", shortened(word, LONGEST_LINE))),
        }
    }
    lines.insert(0, ("number", format!("s{state}")));
    if let Some(arrow) = graph.arrows.get(&(Some(state), state)) {
        lines.extend(label_lines(graph, arrow, shows_unused, "↻ "));
    }
    let tooltip = format!("s{state}: {}", graph.output(state, super::digraph::LONGEST_LISTED_NAME));
    Block { tooltip, ..Block::new(graph.class(state), lines, PADDING) }
}

/// The inputs behind an arrow, with their probabilities where those are not 1.
fn label_lines(
    graph: &Graph,
    arrow: &Arrow,
    shows_unused: bool,
    prefix: &str,
) -> Vec<(&'static str, String)> {
    let line = |edge: &probbbc_engine::Edge| {
        let input = edge.from.map(|(_, input)| shortened(&graph.inputs[input], LONGEST_LINE));
        let chance = (edge.probability < 1.0).then(|| figures::rough_share(edge.probability));
        let words: Vec<String> = input.into_iter().chain(chance).collect();
        (if edge.uses > 0.0 { "used" } else { "unused" }, format!("{prefix}{}", words.join(" ")))
    };
    let edges = arrow.edges.iter().filter(|edge| shows_unused || edge.uses > 0.0);
    let mut lines: Vec<_> = edges.map(line).filter(|(_, text)| !text.is_empty()).collect();
    if lines.len() > MOST_LABEL_LINES {
        let rest = lines.split_off(MOST_LABEL_LINES - 1);
        lines.push((rest[0].0, format!("{prefix}{} more", rest.len())));
    }
    lines
}

fn lay_out(mut states: Vec<Block>, links: Vec<Link>) -> Option<Detail> {
    /// Added to the weight of the most used arrows. The layout keeps heavier arrows shorter and straighter.
    const EXTRA_WEIGHT: f64 = 8.0;
    let mut layout = Layout::with_options(dagre::graph::GraphOptions {
        directed: true,
        multigraph: true,
        compound: false,
    });
    for (index, &Block { size: (width, height), .. }) in states.iter().enumerate() {
        layout.set_node(index.to_string(), Some(NodeLabel { width, height, ..NodeLabel::default() }));
    }
    for Link { ends: [from, to], share, label } in &links {
        let ((width, height), weight) = (label.size, 1 + (EXTRA_WEIGHT * share) as i32);
        let edge = EdgeLabel { width, height, weight, labelpos: LabelPos::Center, ..EdgeLabel::default() };
        layout.set_edge(from, to, Some(edge), None);
    }
    dagre::layout(
        &mut layout,
        Some(LayoutOptions { nodesep: 18.0, edgesep: 18.0, ranksep: 36.0, ..LayoutOptions::default() }),
    );

    let mut corners = Vec::new();
    let mut place = |block: &mut Block, x: Option<f64>, y: Option<f64>| {
        block.centre = x.zip(y).unwrap_or_default();
        corners.extend(
            [-0.5, 0.5]
                .map(|side| (block.centre.0 + side * block.size.0, block.centre.1 + side * block.size.1)),
        );
    };
    for (index, state) in states.iter_mut().enumerate() {
        let node = layout.node(&index.to_string())?;
        place(state, node.x, node.y);
    }
    let (mut arrows, mut bends) = (Vec::new(), Vec::new());
    for Link { ends: [from, to], share, mut label } in links {
        let edge = layout.edge(&from, &to, None)?;
        place(&mut label, edge.x, edge.y);
        bends.extend(edge.points.iter().map(|point| (point.x, point.y)));
        arrows.push(Line { path: curve(&edge.points)?, thickness: 1.0 + 2.5 * share.sqrt(), label });
    }
    let extreme = |pick: fn(f64, f64) -> f64| {
        corners.iter().chain(&bends).copied().reduce(|a, b| (pick(a.0, b.0), pick(a.1, b.1)))
    };
    let ((left, top), (right, bottom)) = (extreme(f64::min)?, extreme(f64::max)?);
    let frame = [left - PADDING, top - PADDING, right - left + 2.0 * PADDING, bottom - top + 2.0 * PADDING];
    Some(Detail { frame: frame.map(f64::round), states, arrows })
}

/// A path along `points`, with its corners rounded off.
fn curve(points: &[Point]) -> Option<String> {
    let (first, last) = (points.first()?, points.last()?);
    let mut path = format!("M{:.1} {:.1}", first.x, first.y);
    for [before, corner, after] in points.array_windows() {
        let halfway =
            |other: &Point| format!("{:.1} {:.1}", corner.x.midpoint(other.x), corner.y.midpoint(other.y));
        path += &format!("L{}Q{:.1} {:.1} {}", halfway(before), corner.x, corner.y, halfway(after));
    }
    Some(path + &format!("L{:.1} {:.1}", last.x, last.y))
}
