//! One hypothesis, and the run's own traces as walks through it. Every stage counts from these alone, so its
//! figures survive a resume, and each profits from the traces of the others.

use std::sync::{Arc, OnceLock};

use rand::RngExt;
use rand::seq::IndexedRandom;
use rustc_hash::FxHashMap;

use super::goal::Goal;
use crate::Random;
use crate::mdp::StateId;
use crate::planner::{Cell, Map, MonitorTable};
use crate::pool::{Pool, Prefix};

/// The cells that a trace took, as far as they are certain, and how many traces did just that.
pub(crate) struct Walk {
    /// A step in an uncertain state is `None`. One whose reply was lost is left out.
    pub(crate) cells: Vec<Option<u32>>,
    pub(crate) count: u32,
}

pub(crate) struct Survey {
    pub(crate) map: Arc<Map>,
    pub(crate) goal: Goal,
    /// How many steps a reset takes as long as.
    pub(crate) reset_cost: f64,
    /// The greatest probability of the objective on the hypothesis.
    pub(crate) value: f64,
    /// For each state, the fewest steps after which a trace can be there with the objective undecided.
    pub(super) depths: Vec<Option<u32>>,
    /// For each state, whether an input that is sent there can bear on the property.
    pub(crate) is_in_reach: Vec<bool>,
    /// The state after each prefix of the pool, where it is certain.
    pub(super) states: Vec<Option<StateId>>,
    /// For each component, its cells that are in reach.
    components: FxHashMap<u32, Vec<Cell>>,
    walks: OnceLock<Vec<Walk>>,
}

impl Survey {
    pub(crate) fn new(
        map: Map,
        monitor: &MonitorTable,
        pool: &Pool,
        goal: &Goal,
        reset_cost: f64,
        value: f64,
    ) -> Self {
        let depths = map.tracker.depths(monitor);
        let is_in_reach = goal.in_reach(&depths);
        let mut components = FxHashMap::<u32, Vec<Cell>>::default();
        for cell in map.cells().filter(|&cell| is_in_reach[map.state(cell) as usize]) {
            components.entry(map.component(map.state(cell))).or_default().push(cell);
        }
        let (states, map, goal) = (map.tracker.states_of(pool), Arc::new(map), goal.clone());
        Self { map, goal, reset_cost, value, depths, is_in_reach, states, components, walks: OnceLock::new() }
    }

    /// The cells that are in reach.
    pub(crate) fn cells(&self) -> impl Iterator<Item = Cell> + Clone {
        self.map.cells().filter(|&cell| self.is_in_reach[self.map.state(cell) as usize])
    }

    /// Whether every cell in reach has been tried. If not, the target may have states and cycles that the
    /// hypothesis lacks, and no figure about them can be claimed.
    pub(crate) fn is_complete(&self) -> bool {
        !self.is_in_reach.is_empty() && self.cells().all(|cell| !self.map.transitions(cell).is_empty())
    }

    /// The walks of `pool`, which must not have grown since the survey was made.
    pub(crate) fn walks(&self, pool: &Pool) -> &[Walk] {
        let tracker = &self.map.tracker;
        let walk = |end: Prefix| {
            let count = pool.own_count(end) - pool.children(end).map(|it| pool.own_count(it)).sum::<u32>();
            let (mut possible, mut cells) = (Vec::new(), Vec::new());
            for node in (count > 0).then(|| pool.path(end))?.into_iter().map(|prefix| pool[prefix]) {
                if !possible.is_empty() && !tracker.is_lost(node.output) {
                    cells.push(
                        (possible.len() == 1).then(|| tracker.mdp.cell(possible[0], node.input) as u32),
                    );
                }
                tracker.follow(&mut possible, node.input, node.output);
            }
            Some(Walk { cells, count })
        };
        self.walks.get_or_init(|| (1..pool.nodes().len() as Prefix).filter_map(walk).collect())
    }

    /// The cells of the component of `state` that stay in it if `are_repeatable`, and else those that leave it.
    pub(crate) fn cells_around(&self, state: StateId, are_repeatable: bool) -> Vec<Cell> {
        let all = self.components.get(&self.map.component(state)).into_iter().flatten();
        all.copied().filter(|&cell| self.map.is_repeatable[cell] == are_repeatable).collect()
    }

    /// One round of `cells`: as many as fit into `steps`, in neighbouring states. A slow input is left out so
    /// often that it takes no more time than a quick one.
    pub(crate) fn round(&self, mut cells: Vec<Cell>, steps: u32, random: &mut Random) -> Vec<Cell> {
        let quickest = cells.iter().map(|&cell| self.map.cost(cell)).fold(f64::INFINITY, f64::min);
        cells.retain(|&cell| random.random_bool(quickest / self.map.cost(cell)));
        let first = random.random_range(0..cells.len().max(1));
        cells.rotate_left(first);
        // About every second step is on the way to a cell.
        cells.truncate((steps as usize / 2).max(1));
        cells
    }

    /// Draws one of the `items`, the less likely the slower its `cell` is.
    pub(crate) fn draw<'a, T>(
        &self,
        items: &'a [T],
        cell: impl Fn(&T) -> Cell,
        random: &mut Random,
    ) -> Option<&'a T> {
        items.choose_weighted(random, |item| 1.0 / self.map.cost(cell(item))).ok()
    }
}

/// The highest counts that something has reached within traces. Each time that a count is reached is one chance
/// for a failure to show.
#[derive(Clone, Default)]
pub(crate) struct Highest(Vec<u32>);

impl Highest {
    /// Takes in that so many `traces` went up to `count`, and keeps the best `tries` chances.
    pub(crate) fn add(&mut self, count: u32, traces: u32, tries: u32) {
        if count > self.covered(tries) {
            let reached = (1..=count).rev().flat_map(|it| std::iter::repeat_n(it, traces as usize));
            self.0.extend(reached.take(tries as usize));
            self.0.sort_unstable_by(|a, b| b.cmp(a));
            self.0.truncate(tries as usize);
        }
    }

    /// The count from which on a failure has had so many `tries`.
    pub(crate) fn covered(&self, tries: u32) -> u32 {
        self.0.get(tries as usize - 1).copied().unwrap_or(0)
    }
}
