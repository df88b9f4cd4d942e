//! The columns of the observation table, and what a row shows under them.

use crate::pool::{Pool, Prefix};
use crate::statistics::{ALPHA, hoeffding_margin};
use crate::trace::{InputId, OutputId};

pub(super) type ColumnId = u32;

/// A continuation of a row that ends in an input.
#[derive(Clone)]
pub(super) struct Column {
    pub(super) input: InputId,
    /// The column that this one extends, and the output in between.
    parent: Option<(ColumnId, OutputId)>,
    pub(super) children: Vec<(OutputId, ColumnId)>,
}

/// All columns, as a trie. The first ones are the single inputs, in order.
#[derive(Clone)]
pub(super) struct Columns {
    pub(super) all: Vec<Column>,
    pub(super) inputs: usize,
}

impl Columns {
    pub(super) fn new(inputs: usize) -> Self {
        let single = |input| Column { input, parent: None, children: Vec::new() };
        Self { all: (0..inputs as InputId).map(single).collect(), inputs }
    }

    /// Adds the column that takes `steps` and then sends `last`.
    pub(super) fn add(&mut self, steps: &[(InputId, OutputId)], last: InputId) {
        let mut inputs = steps.iter().map(|&(input, _)| input).chain([last]);
        let mut column = inputs.next().map_or(0, ColumnId::from);
        for (&(_, output), input) in steps.iter().zip(inputs) {
            let mut children = self.all[column as usize].children.iter();
            let known =
                children.find(|&&(seen, child)| seen == output && self.all[child as usize].input == input);
            column = known.map(|&(_, child)| child).unwrap_or_else(|| {
                let child = self.all.len() as ColumnId;
                self.all.push(Column { input, parent: Some((column, output)), children: Vec::new() });
                self.all[column as usize].children.push((output, child));
                child
            });
        }
    }

    /// Adds the column that takes `step` and then goes on as `column` does.
    pub(super) fn add_before(&mut self, step: (InputId, OutputId), column: ColumnId) {
        let (mut steps, mut at) = (Vec::new(), column);
        while let Some((parent, output)) = self.all[at as usize].parent {
            steps.push((self.all[parent as usize].input, output));
            at = parent;
        }
        steps.push(step);
        steps.reverse();
        self.add(&steps, self.all[column as usize].input);
    }

    /// Reads the cells of `row` from the pool.
    pub(super) fn cells(&self, pool: &Pool, row: Prefix) -> Cells {
        let mut cells = Cells::default();
        let mut open: Vec<_> = (0..self.inputs as ColumnId).map(|column| (column, row)).collect();
        while let Some((id, prefix)) = open.pop() {
            let column = &self.all[id as usize];
            let outcomes = pool.outcomes(prefix, column.input);
            let samples: u32 = outcomes.clone().map(|child| pool[child].count).sum();
            let margin = hoeffding_margin(samples, ALPHA) as f32;
            // With this few samples no test can show a difference, here or in any longer column.
            if margin >= 1.0 {
                continue;
            }
            let first = cells.frequencies.len();
            for child in outcomes {
                cells.frequencies.push((pool[child].output, pool[child].count as f32 / samples as f32));
                let following = column.children.iter().filter(|&&(output, _)| output == pool[child].output);
                open.extend(following.map(|&(_, column)| (column, child)));
            }
            cells.cells.push(Cell { column: id, margin, frequencies: first..cells.frequencies.len() });
        }
        cells.cells.sort_unstable_by_key(|cell| cell.column);
        cells
    }
}

/// The outputs that one row has shown under one column.
struct Cell {
    column: ColumnId,
    /// Hoeffding's margin of error for the cell's number of samples.
    margin: f32,
    /// Where the cell's outputs lie in [`Cells::frequencies`].
    frequencies: std::ops::Range<usize>,
}

/// The cells of one row that have samples, sorted by column.
#[derive(Default)]
pub(super) struct Cells {
    cells: Vec<Cell>,
    frequencies: Vec<(OutputId, f32)>,
}

impl Cells {
    /// A column under which the two rows differ significantly, if there is one.
    pub(super) fn difference(&self, other: &Self) -> Option<ColumnId> {
        let mut rest = &other.cells[..];
        for cell in &self.cells {
            if rest.first()?.column < cell.column {
                rest = &rest[rest.partition_point(|other| other.column < cell.column)..];
            }
            let counterpart = rest.first()?;
            if counterpart.column != cell.column {
                continue;
            }
            rest = &rest[1..];
            let (ours, theirs) = (
                &self.frequencies[cell.frequencies.clone()],
                &other.frequencies[counterpart.frequencies.clone()],
            );
            let exceeds = |these: &[(OutputId, f32)], those: &[(OutputId, f32)]| {
                these.iter().any(|&(output, share)| {
                    let other = those.iter().find(|other| other.0 == output).map_or(0.0, |other| other.1);
                    share - other > cell.margin + counterpart.margin
                })
            };
            if exceeds(ours, theirs) || exceeds(theirs, ours) {
                return Some(cell.column);
            }
        }
        None
    }
}
