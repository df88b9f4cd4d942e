//! The robot's world, and how it moves there.

use super::legend::{Ground, HOLE, Legend, START, WALL};
use crate::spec_error::SpecError;

/// Rows, and columns. The largest map then loads in about a second.
const MAX_SIDE: usize = 200;

/// The inputs, each with what it adds to the row and the column.
pub(super) const DIRECTIONS: [(&str, (isize, isize)); 4] =
    [("north", (-1, 0)), ("east", (0, 1)), ("south", (1, 0)), ("west", (0, -1))];

/// A row and a column, counted from 0 at the top left.
type Cell = (usize, usize);

/// The map of a `robot` target. A cell is a row and a column, counted from 0 at the top left.
#[derive(Clone, Debug)]
pub struct RobotMap {
    symbols: Vec<Vec<char>>,
    legend: Legend,
    start: Cell,
}

impl RobotMap {
    /// White space means nothing, so a map may be indented or spaced out.
    pub(super) fn parse(text: &str, legend: Legend) -> Result<Self, SpecError> {
        let (mut symbols, mut start) = (Vec::<Vec<char>>::new(), None);
        for (row, line) in text.lines().filter(|line| !line.trim().is_empty()).enumerate() {
            let refuse = |column: usize, cause: String| {
                Err(SpecError::new("map", format!("row {}, column {}: {cause}", row + 1, column + 1)))
            };
            let cells: Vec<char> = line.chars().filter(|c| !c.is_whitespace()).take(MAX_SIDE + 1).collect();
            for (column, &symbol) in cells.iter().enumerate() {
                if row.max(column) >= MAX_SIDE {
                    return refuse(
                        column,
                        format!("the map is past the limit of {MAX_SIDE} by {MAX_SIDE} cells"),
                    );
                }
                if symbol != WALL && legend.ground(symbol).is_none() {
                    let known = legend.describe();
                    return refuse(
                        column,
                        format!(
                            "{symbol:?} stands for nothing; add it to `terrains`, or use one of: {known}"
                        ),
                    );
                }
                if symbol == START && start.replace((row, column)).is_some() {
                    return refuse(column, format!("this is a second start; keep one {START}"));
                }
            }
            let width = symbols.first().unwrap_or(&cells).len();
            if cells.len() != width {
                let cause = format!("this row has {} cells, and the first has {width}", cells.len());
                return refuse(cells.len().min(width), format!("{cause}; fill the shorter one with {WALL}"));
            }
            symbols.push(cells);
        }
        let start = start
            .ok_or_else(|| SpecError::new("map", format!("the map has no start; mark it with {START}")))?;
        Ok(Self { symbols, legend, start })
    }

    /// The height of the map.
    pub fn rows(&self) -> usize {
        self.symbols.len()
    }

    /// The width of the map.
    pub fn columns(&self) -> usize {
        self.symbols[0].len()
    }

    /// Where reset puts the robot.
    pub fn start(&self) -> Cell {
        self.start
    }

    /// The one proposition that the robot sees in `cell`, such as `mud`, `hole` or `goal`. A wall has none.
    pub fn ground(&self, cell: Cell) -> Option<&str> {
        self.below(cell).map(|ground| ground.name.as_str())
    }

    /// The cells to which `input` may take the robot from `cell`, each with its probability.
    pub fn moves(&self, cell: Cell, input: &str) -> Vec<(Cell, f64)> {
        let direction = DIRECTIONS.iter().find(|&&(name, _)| name == input);
        let ground = self.below(cell).filter(|_| self.symbols[cell.0][cell.1] != HOLE);
        let (Some(&Ground { slip, .. }), Some(&(_, (down, right)))) = (ground, direction) else {
            return vec![(cell, 1.0)];
        };
        [(down, right, 1.0 - slip), (right, down, slip / 2.0), (-right, -down, slip / 2.0)]
            .into_iter()
            .filter(|&(.., probability)| probability > 0.0)
            .map(|(down, right, probability)| {
                let next = (cell.0.wrapping_add_signed(down), cell.1.wrapping_add_signed(right));
                (if self.below(next).is_some() { next } else { cell }, probability)
            })
            .collect()
    }

    fn below(&self, (row, column): Cell) -> Option<&Ground> {
        self.legend.ground(*self.symbols.get(row)?.get(column)?)
    }
}
