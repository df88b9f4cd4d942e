//! The monitor as a dense table over the outputs seen so far, for planning and playing at speed.

use indexmap::IndexSet;

use crate::monitor::{LOST, Obligation, TooLarge, WON, is_decided};
use crate::objective::Objective;
use crate::trace::{InputId, OutputId, RESET};

/// The transition table of a monitor. It numbers the obligations afresh, except for [`LOST`] and [`WON`].
pub(crate) struct MonitorTable {
    /// The column of each output within a block. Outputs that the monitor cannot tell apart share one.
    column: Vec<u32>,
    /// The first column of each input's block. Reset and the inputs that the formula does not name share the
    /// block at 0, and need no entry.
    block: Vec<u32>,
    block_width: usize,
    columns: usize,
    /// For each output, whether it ends its trace.
    is_final: Vec<bool>,
    /// The next obligation, with a row for each obligation.
    next: Vec<Obligation>,
    pub(crate) start: Obligation,
    /// The undecided obligations. Each comes after those that it leads to, as far as cycles allow.
    pub(super) order: Vec<Obligation>,
    pub(crate) is_cyclic: bool,
    /// What a trace that is never decided counts as.
    pub(super) undecided_value: f64,
}

impl MonitorTable {
    pub(crate) fn new(objective: &mut Objective) -> Result<Self, TooLarge> {
        let mut readings = IndexSet::new();
        let column =
            objective.readings().iter().map(|&reading| readings.insert_full(reading).0 as u32).collect();
        let inputs: Vec<InputId> = [RESET].into_iter().chain(objective.monitor.named_inputs()).collect();
        let mut block = Vec::new();
        for (index, &input) in inputs.iter().enumerate().skip(1) {
            block.resize(input.into(), 0);
            block.push((index * readings.len()) as u32);
        }
        let mut obligations = IndexSet::from([LOST, WON]);
        let start = obligations.insert_full(objective.monitor.start()).0 as Obligation;
        let (mut next, mut done) = (Vec::new(), 0);
        while let Some(&obligation) = obligations.get_index(done) {
            for &input in &inputs {
                for &reading in &readings {
                    let after = objective.monitor.next(obligation, input, reading)?;
                    next.push(obligations.insert_full(after).0 as Obligation);
                }
            }
            done += 1;
        }
        let undecided_value = objective.undecided_value();
        let mut table = Self {
            column,
            block,
            block_width: readings.len(),
            columns: inputs.len() * readings.len(),
            is_final: objective.outputs().iter().map(crate::Output::is_final).collect(),
            next,
            start,
            order: Vec::new(),
            is_cyclic: false,
            undecided_value,
        };
        table.sort(obligations.len());
        Ok(table)
    }

    /// Fills in `order` and `is_cyclic` by a depth-first search from the start.
    fn sort(&mut self, obligations: usize) {
        let (mut entered, mut left) = (vec![false; obligations], vec![false; obligations]);
        let mut path = if is_decided(self.start) { Vec::new() } else { vec![(self.start, 0)] };
        while let Some((obligation, column)) = path.pop() {
            entered[obligation as usize] = true;
            if column == self.columns {
                left[obligation as usize] = true;
                self.order.push(obligation);
                continue;
            }
            path.push((obligation, column + 1));
            let next = self.next[obligation as usize * self.columns + column];
            if !is_decided(next) && !left[next as usize] {
                self.is_cyclic |= entered[next as usize];
                path.extend((!entered[next as usize]).then_some((next, 0)));
            }
        }
    }

    /// The number of obligations, the decided ones included.
    pub(crate) fn len(&self) -> usize {
        self.order.len() + 2
    }

    /// How many outputs the table knows.
    pub(crate) fn outputs(&self) -> usize {
        self.column.len()
    }

    /// Whether `output` ends its trace.
    pub(crate) fn is_final(&self, output: OutputId) -> bool {
        self.is_final[output as usize]
    }

    /// For each output, whether it decides the objective whenever it comes.
    pub(crate) fn deciding_outputs(&self) -> Vec<bool> {
        let decides = |column| {
            self.order
                .iter()
                .all(|&obligation| is_decided(self.next[obligation as usize * self.columns + column]))
        };
        let columns: Vec<bool> = (0..self.block_width)
            .map(|column| (column..self.columns).step_by(self.block_width).all(decides))
            .collect();
        // With a horizon of 0 steps every output decides the objective, and none is singled out.
        self.column.iter().map(|&column| columns[column as usize] && columns.contains(&false)).collect()
    }

    /// A number that inputs share if the monitor cannot tell them apart.
    pub(crate) fn block(&self, input: InputId) -> u32 {
        self.block.get(usize::from(input)).copied().unwrap_or(0)
    }

    /// The obligation after `input`, or `RESET`, led to `output`, which must be one that the table knows.
    pub(crate) fn next(&self, obligation: Obligation, input: InputId, output: OutputId) -> Obligation {
        self.next
            [obligation as usize * self.columns + (self.block(input) + self.column[output as usize]) as usize]
    }
}
