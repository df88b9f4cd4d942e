//! Describes a property in words, for summaries and reports.

use super::Property;
use crate::formula::{Formula, Window};
use crate::printable;

impl Property {
    /// The formula as a clause, such as `"crash" comes within 13 steps`. Safe to print.
    pub fn in_words(&self) -> String {
        printable(clause(&self.formula).as_deref().unwrap_or("the formula holds")).into_owned()
    }

    /// What happened in a trace that the search looks for, such as `"crash" came within 13 steps`. For a
    /// threshold that is the failure, whichever way the formula is written. Safe to print.
    pub fn success_in_words(&self) -> String {
        let otherwise = match (self.threshold(), self.seeks_maximum()) {
            (Some(_), true) => "what the property forbids happened",
            (None, true) => "the formula held",
            (_, false) => "the formula was violated",
        };
        printable(event(&self.formula, self.seeks_maximum()).as_deref().unwrap_or(otherwise)).into_owned()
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
    Some(match formula {
        Formula::Eventually(window, goal) => format!("{} comes{}", name(goal)?, span(window)?),
        Formula::Globally(window, kept) => format!("{} never comes{}", avoided(kept)?, span(window)?),
        Formula::Until(window, parts) => {
            format!("{} comes{} with no {} before it", name(&parts[1])?, span(window)?, avoided(&parts[0])?)
        }
        _ => return None,
    })
}

/// What happened in a trace in which the formula `holds`, or does not.
fn event(formula: &Formula, holds: bool) -> Option<String> {
    let came = |has_come: bool| if has_come { "came" } else { "did not come" };
    match formula {
        Formula::Not(inner) => event(inner, !holds),
        Formula::Eventually(window, goal) => match &**goal {
            Formula::And(parts) if holds && *window == Window::ALWAYS && names(goal).is_none() => {
                let [first, Formula::Eventually(Window::ALWAYS, second)] = &parts[..] else { return None };
                Some(format!("{} came after {}", names(second)?, names(first)?))
            }
            _ => Some(format!("{} {}{}", names(goal)?, came(holds), span(window)?)),
        },
        Formula::Globally(window, kept) => {
            let Formula::Not(avoided) = &**kept else { return None };
            Some(format!("{} {}{}", names(avoided)?, came(!holds), span(window)?))
        }
        Formula::Until(window, parts) if holds => {
            let Formula::Not(avoided) = &parts[0] else { return None };
            Some(format!("{} came{} with no {} before it", names(&parts[1])?, span(window)?, names(avoided)?))
        }
        _ => None,
    }
}

/// `"a"`, `"a" with "b"` or `"a" or "b"`.
fn names(formula: &Formula) -> Option<String> {
    let (parts, word) = match formula {
        Formula::And(parts) => (&parts[..], " with "),
        Formula::Or(parts) => (&parts[..], " or "),
        _ => (std::slice::from_ref(formula), ""),
    };
    let name = |part: &Formula| matches!(part, Formula::Proposition(_)).then(|| part.to_string());
    Some(parts.iter().map(name).collect::<Option<Vec<_>>>()?.join(word))
}

fn span(window: &Window) -> Option<String> {
    match (window.first, window.last) {
        (0, None) => Some(String::new()),
        (0, Some(1)) => Some(" within 1 step".into()),
        (0, Some(last)) => Some(format!(" within {last} steps")),
        _ => None,
    }
}
