//! A temporal formula, as it was written.

use std::fmt;

/// The positions, counted from the present one, at which an operator looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Window {
    pub(crate) first: u32,
    /// The last position, inclusive, or `None` if the operator is unbounded.
    pub(crate) last: Option<u32>,
}

impl Window {
    pub(crate) const ALWAYS: Self = Self { first: 0, last: None };
    pub(crate) const NEXT: Self = Self { first: 1, last: Some(1) };

    pub(crate) fn contains(self, other: Self) -> bool {
        self.first <= other.first && self.last.unwrap_or(u32::MAX) >= other.last.unwrap_or(u32::MAX)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Formula {
    Constant(bool),
    Proposition(String),
    /// True at the positions that this input led to.
    Input(String),
    /// True at the positions below this one.
    StepsBelow(u32),
    Not(Box<Formula>),
    And(Vec<Formula>),
    Or(Vec<Formula>),
    Implies(Box<[Formula; 2]>),
    Iff(Box<[Formula; 2]>),
    Next(Box<Formula>),
    Eventually(Window, Box<Formula>),
    Globally(Window, Box<Formula>),
    Until(Window, Box<[Formula; 2]>),
    WeakUntil(Window, Box<[Formula; 2]>),
    Release(Window, Box<[Formula; 2]>),
}

impl fmt::Display for Window {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.first, self.last) {
            (0, None) => Ok(()),
            (0, Some(last)) => write!(formatter, "<={last}"),
            (first, None) => write!(formatter, ">={first}"),
            (first, Some(last)) => write!(formatter, "[{first},{last}]"),
        }
    }
}

/// Puts parentheses around every compound operand, so that PRISM and Spot read the text alike.
impl fmt::Display for Formula {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operand = |formula: &Self| match formula {
            Self::Constant(_) | Self::Proposition(_) | Self::Input(_) | Self::Not(_) => formula.to_string(),
            _ => format!("({formula})"),
        };
        let joined = |parts: &[Self], sign: &str| {
            parts.iter().map(operand).collect::<Vec<_>>().join(&format!(" {sign} "))
        };
        formatter.write_str(&match self {
            Self::Constant(value) => value.to_string(),
            Self::Proposition(name) => format!("\"{name}\""),
            Self::Input(name) => format!("input=\"{name}\""),
            Self::StepsBelow(bound) => format!("steps<{bound}"),
            Self::Not(inner) => format!("!{}", operand(inner)),
            Self::And(parts) => joined(parts, "&"),
            Self::Or(parts) => joined(parts, "|"),
            Self::Implies(parts) => joined(&**parts, "=>"),
            Self::Iff(parts) => joined(&**parts, "<=>"),
            Self::Next(inner) => format!("X {}", operand(inner)),
            Self::Eventually(window, inner) => format!("F{window} {}", operand(inner)),
            Self::Globally(window, inner) => format!("G{window} {}", operand(inner)),
            Self::Until(window, parts) => joined(&**parts, &format!("U{window}")),
            Self::WeakUntil(window, parts) => joined(&**parts, &format!("W{window}")),
            Self::Release(window, parts) => joined(&**parts, &format!("R{window}")),
        })
    }
}
