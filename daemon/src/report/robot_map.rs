//! The robot's map, with the paths that the strategy takes on it.
//!
//! The robot never says where it is, so the paths come from playing the strategy on the map afresh.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use probbbc_adapters::RobotMap;
use probbbc_engine::{Output, Player, Search, Settings, Timing};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::present::figures;
use crate::present::findings::Findings;
use crate::spec::Target;
use crate::store::SPEC;

/// Enough to get the shares right to a percent or two, in a few hundredths of a second.
const SIMULATED_STEPS: u64 = 40_000;
/// Rarer moves would only clutter the map.
const RAREST_MOVE: f64 = 0.005;
/// A larger map is cut down to the cells that the robot visits, and a margin.
const LARGEST_WHOLE_SIDE: usize = 32;
const MARGIN: usize = 2;
/// The terrains that have a colour of their own. Other terrains share `SPARE_COLOURS` further ones.
const BUILT_IN: [&str; 7] = ["wall", "floor", "grass", "sand", "mud", "hole", "goal"];
const SPARE_COLOURS: usize = 4;
/// How far an arrow is shifted to its right, in cells, so that it clears the arrow in the other direction.
const SIDE_OFFSET: f64 = 0.11;
/// How far an arrow begins and ends from the centre of a cell, in cells.
const GAP: f64 = 0.2;

type Cell = (usize, usize);

/// Lengths are in cells.
pub(super) struct Map {
    pub(super) rows: Range<usize>,
    pub(super) columns: Range<usize>,
    pub(super) terrains: Vec<Terrain>,
    /// Each arrow's outline and opacity.
    pub(super) arrows: Vec<(String, f64)>,
    /// Each label's row, column and text.
    pub(super) labels: Vec<(usize, usize, String)>,
    pub(super) traces: String,
}

pub(super) struct Terrain {
    pub(super) name: String,
    pub(super) class: String,
    pub(super) cells: Vec<Cell>,
}

#[derive(Default)]
struct Paths {
    traces: u64,
    moves: BTreeMap<(Cell, Cell), u64>,
    ends: BTreeMap<Cell, u64>,
}

impl Map {
    /// Keeps the labels' size on the page about the same, however small the cells are.
    pub(super) fn label_scale(&self) -> f64 {
        self.columns.len().max(self.rows.len() * 2 / 3).max(6) as f64 / 320.0
    }

    /// Nothing unless the spec in `folder` has a robot.
    pub(super) fn new(findings: &Findings, folder: &Path) -> Option<Self> {
        let is_robot = findings.archive.header.kind == "robot";
        let target = is_robot.then(|| Target::load(&folder.join(SPEC), &[]))?.ok()?;
        let map = target.factory.robot_map()?;
        let paths = simulate(map, findings)?;
        let share = |count: u64| count as f64 / paths.traces.max(1) as f64;
        let moves =
            paths.moves.iter().filter(|&(&(from, to), &count)| from != to && share(count) >= RAREST_MOVE);
        let visited = || moves.clone().map(|(&(_, to), _)| to).chain([map.start()]);
        let rows = visible_range(map.rows(), visited().map(|cell| cell.0));
        let columns = visible_range(map.columns(), visited().map(|cell| cell.1));
        let mut labels = vec![(map.start().0, map.start().1, "start".into())];
        for (&(row, column), &count) in &paths.ends {
            if matches!(map.ground((row, column)), Some("goal" | "hole")) {
                labels.push((row, column, figures::rough_share(share(count))));
            }
        }
        Some(Self {
            terrains: terrains(map, &rows, &columns),
            arrows: moves
                .clone()
                .map(|(&(from, to), &count)| arrow(from, to, share(count).min(1.0)))
                .collect(),
            traces: figures::counted(paths.traces, "trace"),
            rows,
            columns,
            labels,
        })
    }
}

fn simulate(map: &RobotMap, findings: &Findings) -> Option<Paths> {
    let (property, inputs) = (&findings.property, &findings.archive.header.inputs);
    let mut settings = Settings::default();
    settings.max_steps = SIMULATED_STEPS.max(findings.max_length().into());
    (settings.stop_early, settings.max_trace_length) = (false, findings.max_length());
    let mut search = Search::replay(property, inputs, &settings, &findings.ending.strategy, None).ok()?;
    let (mut player, mut random) = (Player::new(property, search.outputs()), StdRng::seed_from_u64(0));
    let mut paths = Paths::default();
    while let Some(batch) = search.next_batch(Timing::default()).ok()? {
        let mut attempts = Vec::new();
        for play in batch.plays {
            let (mut playing, mut cell) = (player.begin(play), map.start());
            while let Some(input) = player.observe(&mut playing, Output::parse(map.ground(cell)?)).ok()? {
                let (moves, mut point) = (map.moves(cell, &inputs[input]), random.random::<f64>());
                let drawn = moves.iter().find(|(_, probability)| {
                    point -= probability;
                    point < 0.0
                });
                let next = drawn.or(moves.last())?.0;
                *paths.moves.entry((cell, next)).or_default() += 1;
                cell = next;
            }
            paths.traces += 1;
            *paths.ends.entry(cell).or_default() += 1;
            attempts.push(playing.end());
        }
        player.outputs_after(search.outputs().count()).for_each(|output| search.declare(output.clone()));
        search.record(&attempts).ok()?;
    }
    Some(paths)
}

/// The rows or the columns to draw, of a map that has `side` of them.
fn visible_range(side: usize, visited: impl Iterator<Item = usize> + Clone) -> Range<usize> {
    match visited.clone().min().zip(visited.max()) {
        Some((first, last)) if side > LARGEST_WHOLE_SIDE => {
            first.saturating_sub(MARGIN)..side.min(last + MARGIN + 1)
        }
        _ => 0..side,
    }
}

fn terrains(map: &RobotMap, rows: &Range<usize>, columns: &Range<usize>) -> Vec<Terrain> {
    let mut cells = BTreeMap::<&str, Vec<Cell>>::new();
    for cell in rows.clone().flat_map(|row| columns.clone().map(move |column| (row, column))) {
        cells.entry(map.ground(cell).unwrap_or("wall")).or_default().push(cell);
    }
    let mut spares = (0..SPARE_COLOURS).cycle();
    let terrain = |(name, cells): (&str, _)| {
        let class = if BUILT_IN.contains(&name) {
            name.into()
        } else {
            format!("spare{}", spares.next().unwrap_or(0))
        };
        Terrain { name: name.into(), class, cells }
    };
    cells.into_iter().map(terrain).collect()
}

/// An arrow whose area grows with its `share` of the traces.
fn arrow(from: Cell, to: Cell, share: f64) -> (String, f64) {
    let (down, right) = (to.0 as f64 - from.0 as f64, to.1 as f64 - from.1 as f64);
    let (shaft, head) = (0.008 + 0.055 * share.sqrt(), 0.055 + 0.09 * share.sqrt());
    let (tip, neck) = (1.0 - GAP, 1.0 - GAP - 1.5 * head);
    let outline =
        [(GAP, shaft), (neck, shaft), (neck, head), (tip, 0.0), (neck, -head), (neck, -shaft), (GAP, -shaft)];
    let corners = outline.map(|(along, across)| {
        let x = from.1 as f64 + 0.5 + along * right - (across + SIDE_OFFSET) * down;
        let y = from.0 as f64 + 0.5 + along * down + (across + SIDE_OFFSET) * right;
        format!("{x:.3},{y:.3}")
    });
    (corners.join(" "), 0.5 + 0.5 * share.sqrt())
}
