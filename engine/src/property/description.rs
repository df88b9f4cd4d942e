//! Describes a property in words, for summaries and reports.

use super::Property;
use crate::formula::{Formula, Window};
use crate::printable;

impl Property {
    /// The formula as a clause, such as `"crash" comes within 13 steps`. Safe to print.
    pub fn in_words(&self) -> String {
        printable(clause(&self.formula).as_deref().unwrap_or("the formula holds")).into_owned()
    }

    /// The proposition that a plain gate forbids, if that is all that the gate says.
    pub fn forbidden_proposition(&self) -> Option<&str> {
        let forbidden = match (&self.formula, self.seeks_maximum()) {
            (Formula::Eventually(Window::ALWAYS, goal), true) => goal,
            (Formula::Globally(Window::ALWAYS, kept), false) => match &**kept {
                Formula::Not(avoided) => avoided,
                _ => return None,
            },
            _ => return None,
        };
        match &**forbidden {
            Formula::Proposition(name) if self.is_plain_gate() => Some(name),
            _ => None,
        }
    }

    /// Whether both ask about the same formula, in whatever spelling and with whatever threshold.
    pub fn has_formula_of(&self, other: &Self) -> bool {
        self.formula == other.formula
    }

    /// Whether the formula is of the kind that holds until it is violated, not of the kind that comes true.
    pub fn is_invariant(&self) -> bool {
        match self.horizon() {
            None => self.monitor.is_safety() == self.seeks_maximum(),
            Some(_) => is_invariant(&self.formula),
        }
    }
}

fn is_invariant(formula: &Formula) -> bool {
    match formula {
        Formula::Globally(..) | Formula::WeakUntil(..) | Formula::Release(..) => true,
        Formula::Not(inner) => matches!(**inner, Formula::Eventually(..) | Formula::Until(..)),
        Formula::And(parts) | Formula::Or(parts) => parts.iter().all(is_invariant),
        _ => false,
    }
}

/// The formula in words, if it has one of the commonest forms. Words for a longer formula would be no clearer.
fn clause(formula: &Formula) -> Option<String> {
    let name = |formula: &Formula| matches!(formula, Formula::Proposition(_)).then(|| formula.to_string());
    let avoided = |formula: &Formula| match formula {
        Formula::Not(inner) => name(inner),
        _ => None,
    };
    let span = |window: &Window| match (window.first, window.last) {
        (0, None) => Some(String::new()),
        (0, Some(1)) => Some(" within 1 step".into()),
        (0, Some(last)) => Some(format!(" within {last} steps")),
        _ => None,
    };
    Some(match formula {
        Formula::Eventually(window, goal) => format!("{} comes{}", name(goal)?, span(window)?),
        Formula::Globally(window, kept) => format!("{} never comes{}", avoided(kept)?, span(window)?),
        Formula::Until(window, parts) => {
            format!("{} comes{} with no {} before it", name(&parts[1])?, span(window)?, avoided(&parts[0])?)
        }
        _ => return None,
    })
}
