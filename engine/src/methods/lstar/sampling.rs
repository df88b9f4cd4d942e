//! The two ways in which L*mdp samples on its own: along the table, and at random.

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::columns::Columns;
use super::table::Classes;
use crate::Random;
use crate::policy::{Cursor, Policy};
use crate::pool::{Pool, ROOT};
use crate::trace::{InputId, OutputId, RESET, Trace};

/// A row of the table, as a node in the tree of all rows.
#[derive(Default)]
struct Branch {
    /// The weight of this row plus that of all rows that extend it.
    weight: f64,
    /// The rows that are one step longer: that step's input and output, and the row's index.
    children: Vec<(InputId, OutputId, u32)>,
}

/// A policy that walks down the rows and then down the columns, following the outputs that come. It prefers
/// the rows that fit several representatives.
pub(super) struct TableWalk {
    /// One branch for each row, and a last one for the empty prefix.
    branches: Vec<Branch>,
    columns: Columns,
    /// The share of the rows that fit just one representative.
    pub(super) unambiguity: f64,
}

impl TableWalk {
    pub(super) fn new(pool: &Pool, classes: &Classes, columns: &Columns) -> Self {
        let root = classes.rows.len();
        let mut branches: Vec<Branch> = (0..=root).map(|_| Branch::default()).collect();
        let mut rows: Vec<_> = classes.rows.iter().enumerate().collect();
        rows.sort_unstable_by_key(|&(_, (&prefix, _))| std::cmp::Reverse(prefix));
        let mut unambiguous = 0;
        for (index, (&prefix, row)) in rows {
            let fits = classes.fits(row);
            unambiguous += usize::from(fits <= 1);
            branches[index].weight += (2.0 * (fits as f64 - 1.0)).max(1.0);
            let node = pool[prefix];
            let parent =
                classes.rows.get_index_of(&node.parent).filter(|_| node.parent != ROOT).unwrap_or(root);
            branches[parent].weight += branches[index].weight;
            branches[parent].children.push((node.input, node.output, index as u32));
        }
        Self { branches, columns: columns.clone(), unambiguity: unambiguous as f64 / root.max(1) as f64 }
    }
}

impl Policy for TableWalk {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, random: &mut Random) -> Option<InputId> {
        let (input, output) = trace.steps.last().copied().unwrap_or((RESET, trace.start));
        if cursor.column.is_none() {
            let branch = &self.branches[cursor.row.map_or(self.branches.len() - 1, |row| row as usize)];
            cursor.row = branch
                .children
                .iter()
                .find(|child| (child.0, child.1) == (input, output))
                .map(|child| child.2);
            if let Some(branch) = cursor.row.map(|row| &self.branches[row as usize]) {
                let mut point = random.random::<f64>() * branch.weight;
                for &(input, _, child) in &branch.children {
                    point -= self.branches[child as usize].weight;
                    if point < 0.0 {
                        return Some(input);
                    }
                }
            }
            cursor.column = Some(random.random_range(0..self.columns.inputs as u32));
        } else {
            let children = self.columns.all[cursor.column? as usize].children.iter();
            cursor.column = children.filter(|child| child.0 == output).choose(random).map(|child| child.1);
        }
        Some(self.columns.all[cursor.column? as usize].input)
    }
}

/// Sends uniformly random inputs, and stops after each with a fixed probability.
pub(super) struct RandomWalk {
    pub(super) inputs: usize,
    pub(super) stop_probability: f64,
}

impl Policy for RandomWalk {
    fn choose(&self, trace: &Trace, _: &mut Cursor, random: &mut Random) -> Option<InputId> {
        let goes_on = trace.steps.is_empty() || !random.random_bool(self.stop_probability);
        goes_on.then(|| random.random_range(0..self.inputs as InputId))
    }
}
