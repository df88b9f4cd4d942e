//! Tables for the terminal.
//!
//! The table crates widen a column for its longest cell, or wrap that cell. Here one long answer of a
//! device must neither widen all rows nor be broken up, so this file pads the cells itself.

use probbbc_engine::printable;
use unicode_width::UnicodeWidthStr;

const GAP: &str = "  ";

/// How the columns of a table are laid out.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    /// A wider cell does not widen its column. It only pushes the rest of its own row aside.
    pub(crate) widest_column: usize,
    /// The indices of the columns that are aligned to the right.
    pub(crate) right_aligned: &'static [usize],
}

impl Layout {
    /// Every column is aligned to the left, and as wide as its widest cell.
    pub(crate) const PLAIN: Self = Self { widest_column: usize::MAX, right_aligned: &[] };

    /// A line for each of the `rows`, without its line end. Control characters are escaped.
    pub(crate) fn lines<const COLUMNS: usize>(self, rows: &[[String; COLUMNS]]) -> Vec<String> {
        let rows: Vec<_> = rows.iter().map(|row| row.each_ref().map(|cell| printable(cell))).collect();
        let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
            let widths = rows.iter().map(|row| row[column].width());
            widths.filter(|&width| width <= self.widest_column).max().unwrap_or_default()
        });
        let padded = |column: usize, cell: &str| {
            let padding = " ".repeat(widths[column].saturating_sub(cell.width()));
            if self.right_aligned.contains(&column) { padding + cell } else { format!("{cell}{padding}") }
        };
        let lines = rows.iter().map(|row| {
            let cells: Vec<_> = row.iter().enumerate().map(|(column, cell)| padded(column, cell)).collect();
            cells.join(GAP).trim_end().to_owned()
        });
        lines.collect()
    }

    /// The same lines as one text.
    pub(crate) fn render<const COLUMNS: usize>(self, rows: &[[String; COLUMNS]]) -> String {
        self.lines(rows).into_iter().map(|line| line + "\n").collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_despite_wide_escaped_and_overlong_cells() {
        let rows = [["温度", "1", "a"], ["\n", "200", "b"], ["far too long", "30", ""]];
        let layout = Layout { widest_column: 8, right_aligned: &[1] };
        assert_eq!(
            layout.lines(&rows.map(|row| row.map(String::from))),
            ["温度    1  a", "\\n    200  b", "far too long   30"]
        );
    }
}
