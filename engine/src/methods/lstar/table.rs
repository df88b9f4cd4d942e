//! The observation table of L*mdp, in its stochastic Mealy variant. Its cells are read from the pool.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::columns::{Cells, Columns};
use crate::mdp::{Mdp, StateId, Transition};
use crate::pool::{Pool, Prefix, ROOT};
use crate::trace::{InputId, OutputId, RESET};

/// The most times in one round that inconsistencies are mended. Compatibility is not transitive, so mending
/// one may cause the next without end.
const MAX_MENDINGS: usize = 4;

pub(super) struct Table {
    /// The short rows, which are closed under prefixes. The long rows are one step longer.
    short: BTreeSet<Prefix>,
    pub(super) columns: Columns,
}

pub(super) struct Row {
    cells: Cells,
    pub(super) is_short: bool,
    /// The state whose representative stands for this row.
    state: StateId,
}

/// The rows, short and long, sorted into classes.
pub(super) struct Classes {
    pub(super) rows: IndexMap<Prefix, Row, FxBuildHasher>,
    /// The index of each state's row.
    representatives: Vec<usize>,
    /// Whether the table was closed before any row was promoted.
    was_closed: bool,
}

impl Table {
    pub(super) fn new(inputs: usize) -> Self {
        Self { short: BTreeSet::new(), columns: Columns::new(inputs) }
    }

    pub(super) fn is_closed_and_consistent(&self, pool: &Pool, max_states: usize) -> bool {
        let classes = self.classes(pool, max_states);
        classes.was_closed && classes.inconsistencies(pool).next().is_none()
    }

    /// Makes the table closed and consistent, and trims the rows that represent nothing.
    pub(super) fn settle(&mut self, pool: &Pool, max_states: usize) -> Classes {
        for _ in 0..MAX_MENDINGS {
            let classes = self.classes(pool, max_states);
            let columns = self.columns.all.len();
            classes.inconsistencies(pool).for_each(|(step, column)| self.columns.add_before(step, column));
            if self.columns.all.len() == columns {
                self.short = classes.representatives().flat_map(|(prefix, _)| pool.path(prefix)).collect();
                return classes;
            }
            self.short.extend(classes.representatives().map(|(prefix, _)| prefix));
        }
        self.classes(pool, max_states)
    }

    /// Adds rows and columns for a witness: a prefix after which the hypothesis is wrong about `input`.
    pub(super) fn add_witness(&mut self, pool: &Pool, prefix: Prefix, input: InputId) {
        let path = pool.path(prefix);
        let beyond_table = path.iter().skip_while(|prefix| self.short.contains(prefix)).skip(1);
        let steps: Vec<_> = beyond_table.map(|&prefix| (pool[prefix].input, pool[prefix].output)).collect();
        (0..steps.len()).for_each(|start| self.columns.add(&steps[start..], input));
        self.short.extend(path);
    }

    /// Sorts the rows into classes. A long row that fits none is promoted, and starts its own.
    fn classes(&self, pool: &Pool, max_states: usize) -> Classes {
        let mut classes =
            Classes { rows: IndexMap::default(), representatives: Vec::new(), was_closed: true };
        let long_children = |parent| pool.children(parent).filter(|child| !self.short.contains(child));
        let long = self.short.iter().chain(&[ROOT]).flat_map(|&row| long_children(row));
        let entry = |prefix: Prefix| (self.short.contains(&prefix), pool[prefix].count, Reverse(prefix));
        let mut open: BinaryHeap<_> = self.short.iter().copied().chain(long).map(entry).collect();
        while let Some((mut is_short, _, Reverse(prefix))) = open.pop() {
            let cells = self.columns.cells(pool, prefix);
            // Of the representatives that fit, one that ends in the same output is the likelier.
            let fitting = |is_alike: bool| {
                classes.representatives().position(|(other, row)| {
                    (pool[other].output == pool[prefix].output) == is_alike
                        && cells.difference(&row.cells).is_none()
                })
            };
            let is_full = classes.representatives.len() >= max_states;
            let state =
                fitting(true).or_else(|| fitting(false)).or(is_full.then_some(0)).unwrap_or_else(|| {
                    if !std::mem::replace(&mut is_short, true) {
                        classes.was_closed = false;
                        open.extend(long_children(prefix).map(entry));
                    }
                    classes.representatives.push(classes.rows.len());
                    classes.representatives.len() - 1
                });
            classes.rows.insert(prefix, Row { cells, is_short, state: state as StateId });
        }
        classes
    }
}

impl Classes {
    fn row(&self, index: usize) -> (Prefix, &Row) {
        let (&prefix, row) = self.rows.get_index(index).expect("representatives are rows");
        (prefix, row)
    }

    fn representatives(&self) -> impl Iterator<Item = (Prefix, &Row)> {
        self.representatives.iter().map(|&index| self.row(index))
    }

    /// How many representatives `row` is compatible with.
    pub(super) fn fits(&self, row: &Row) -> usize {
        self.representatives().filter(|(_, other)| row.cells.difference(&other.cells).is_none()).count()
    }

    /// Steps after which a short row and its representative differ, each with the column that shows it.
    fn inconsistencies(&self, pool: &Pool) -> impl Iterator<Item = ((InputId, OutputId), u32)> {
        self.rows.iter().filter(|(_, row)| row.is_short).filter_map(|(&prefix, row)| {
            let (representative, _) = self.row(self.representatives[row.state as usize]);
            pool.children(prefix).filter(|_| representative != prefix).find_map(|child| {
                let (input, output) = (pool[child].input, pool[child].output);
                let counterpart = pool.child(representative, input, output)?;
                Some(((input, output), self.rows[&child].cells.difference(&self.rows[&counterpart].cells)?))
            })
        })
    }

    /// Builds the hypothesis. Its states are the representatives, and the short rows of each class give the
    /// probabilities.
    pub(super) fn hypothesis(&self, pool: &Pool, inputs: usize) -> Mdp {
        let distribution = |members: &[Prefix], input: InputId| {
            let mut transitions: Vec<Transition> = Vec::new();
            let mut samples = 0.0;
            for child in members.iter().flat_map(|&member| pool.outcomes(member, input)) {
                let (output, count) = (pool[child].output, f64::from(pool[child].count));
                samples += count;
                match transitions.iter_mut().find(|known| known.output == output) {
                    Some(known) => known.probability += count,
                    None => transitions.push(Transition {
                        output,
                        target: self.rows[&child].state,
                        probability: count,
                    }),
                }
            }
            transitions.iter_mut().for_each(|transition| transition.probability /= samples);
            transitions
        };
        let mut members = vec![Vec::new(); self.representatives.len()];
        for (&prefix, row) in self.rows.iter().filter(|(_, row)| row.is_short) {
            members[row.state as usize].push(prefix);
        }
        let mut mdp = Mdp::new(inputs, distribution(&[ROOT], RESET));
        for members in &members {
            mdp.inputs().for_each(|input| mdp.push(distribution(members, input)));
        }
        mdp
    }
}
