//! Formulas in negation normal form, shared and simplified as they are built.

use rustc_hash::FxHashMap;

use super::Letter;
use crate::formula::{Formula, Window};

pub(super) type TermId = u32;
pub(super) const FALSE: TermId = 0;
pub(super) const TRUE: TermId = 1;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Term {
    Constant(bool),
    Proposition { index: usize, holds: bool },
    StepsBelow { bound: u32, holds: bool },
    Junction { is_and: bool, parts: Vec<TermId> },
    Temporal(Temporal),
}

/// Until, or its dual, release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Temporal {
    pub(super) is_until: bool,
    pub(super) window: Window,
    pub(super) left: TermId,
    pub(super) right: TermId,
}

/// How long a term can stay undecided.
#[derive(Clone, Copy, Default)]
pub(super) struct Lookahead {
    /// The steps that it looks ahead, with each unbounded operator counted as none.
    pub(super) steps: u32,
    pub(super) has_unbounded_until: bool,
    pub(super) has_unbounded_release: bool,
}

#[derive(Clone)]
pub(super) struct Terms {
    /// Each term, with the greatest bound on `steps` within it.
    terms: Vec<(Term, u32)>,
    ids: FxHashMap<Term, TermId>,
    shifted: FxHashMap<(TermId, u32), TermId>,
    /// The propositions that the formula names. They take a letter's bits from the lowest upwards.
    pub(super) propositions: Vec<String>,
    /// The inputs that it names. They take the bits from the highest downwards.
    pub(super) inputs: Vec<String>,
}

/// The bit of a letter for the named input with this `index`.
pub(super) fn input_bit(index: usize) -> usize {
    (Letter::BITS as usize - 1).saturating_sub(index)
}

/// The index of `name` among `names`, to which it is added if it is new.
fn index_in(names: &mut Vec<String>, name: &str) -> usize {
    names.iter().position(|known| known == name).unwrap_or_else(|| {
        names.push(name.into());
        names.len() - 1
    })
}

impl Terms {
    pub(super) fn new() -> Self {
        let terms = vec![(Term::Constant(false), 0), (Term::Constant(true), 0)];
        Self {
            terms,
            ids: FxHashMap::default(),
            shifted: FxHashMap::default(),
            propositions: Vec::new(),
            inputs: Vec::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.terms.len()
    }

    pub(super) fn get(&self, id: TermId) -> &Term {
        &self.terms[id as usize].0
    }

    fn steps_bound(&self, id: TermId) -> u32 {
        self.terms[id as usize].1
    }

    fn intern(&mut self, term: Term) -> TermId {
        if let Some(&id) = self.ids.get(&term) {
            return id;
        }
        let steps_bound = match &term {
            Term::StepsBelow { bound, .. } => *bound,
            Term::Junction { parts, .. } => {
                parts.iter().map(|&part| self.steps_bound(part)).max().unwrap_or(0)
            }
            Term::Temporal(temporal) => self.steps_bound(temporal.left).max(self.steps_bound(temporal.right)),
            _ => 0,
        };
        let id = self.terms.len() as TermId;
        self.terms.push((term.clone(), steps_bound));
        self.ids.insert(term, id);
        id
    }

    fn junction(&mut self, is_and: bool, mut parts: Vec<TermId>) -> TermId {
        let (neutral, absorbing) = if is_and { (TRUE, FALSE) } else { (FALSE, TRUE) };
        parts.retain(|&part| part != neutral);
        parts.sort_unstable();
        parts.dedup();
        match parts[..] {
            [] => neutral,
            [first, ..] if first == absorbing || parts.len() == 1 => first,
            _ => self.intern(Term::Junction { is_and, parts }),
        }
    }

    pub(super) fn temporal(&mut self, temporal: Temporal) -> TermId {
        let Temporal { is_until, window, left, right } = temporal;
        // `a U false` is false and `a U true` is true. For release, the two values swap.
        let (failing, fulfilling) = if is_until { (FALSE, TRUE) } else { (TRUE, FALSE) };
        if right == failing || (left == failing && window.first > 0) {
            failing
        } else if left == failing || window.last == Some(0) {
            right
        } else if right == fulfilling && (window.first == 0 || left == fulfilling) {
            fulfilling
        } else {
            self.intern(Term::Temporal(temporal))
        }
    }

    fn steps_below(&mut self, bound: u32, holds: bool) -> TermId {
        if bound == 0 { TermId::from(!holds) } else { self.intern(Term::StepsBelow { bound, holds }) }
    }

    /// The terms of `formula` and of its negation. Building both at once keeps `<=>` linear.
    pub(super) fn add(&mut self, formula: &Formula) -> [TermId; 2] {
        const YES: [TermId; 2] = [TRUE, FALSE];
        let not = |[term, negation]: [TermId; 2]| [negation, term];
        match formula {
            Formula::Constant(value) => [TermId::from(*value), TermId::from(!value)],
            Formula::Proposition(name) => {
                let index = index_in(&mut self.propositions, name);
                [true, false].map(|holds| self.intern(Term::Proposition { index, holds }))
            }
            Formula::Input(name) => {
                let index = input_bit(index_in(&mut self.inputs, name));
                [true, false].map(|holds| self.intern(Term::Proposition { index, holds }))
            }
            Formula::StepsBelow(bound) => [true, false].map(|holds| self.steps_below(*bound, holds)),
            Formula::Not(inner) => not(self.add(inner)),
            Formula::And(parts) => {
                let parts: Vec<_> = parts.iter().map(|part| self.add(part)).collect();
                self.and(&parts)
            }
            Formula::Or(parts) => {
                let parts: Vec<_> = parts.iter().map(|part| not(self.add(part))).collect();
                not(self.and(&parts))
            }
            Formula::Next(inner) | Formula::Eventually(_, inner) => {
                let window =
                    if let Formula::Eventually(window, _) = formula { *window } else { Window::NEXT };
                let inner = self.add(inner);
                self.until(window, YES, inner)
            }
            Formula::Globally(window, inner) => {
                let inner = self.add(inner);
                not(self.until(*window, YES, not(inner)))
            }
            Formula::Implies(parts) => {
                let [left, right] = self.add_both(parts);
                not(self.and(&[left, not(right)]))
            }
            Formula::Iff(parts) => {
                let [left, right] = self.add_both(parts);
                let differences = [self.and(&[left, not(right)]), self.and(&[not(left), right])];
                self.and(&differences.map(not))
            }
            Formula::Until(window, parts) => {
                let [left, right] = self.add_both(parts);
                self.until(*window, left, right)
            }
            Formula::WeakUntil(window, parts) => {
                let [left, right] = self.add_both(parts);
                let neither = self.and(&[not(left), not(right)]);
                not(self.until(*window, not(right), neither))
            }
            Formula::Release(window, parts) => {
                let [left, right] = self.add_both(parts);
                not(self.until(*window, not(left), not(right)))
            }
        }
    }

    fn add_both(&mut self, parts: &[Formula; 2]) -> [[TermId; 2]; 2] {
        parts.each_ref().map(|part| self.add(part))
    }

    fn and(&mut self, parts: &[[TermId; 2]]) -> [TermId; 2] {
        [0, 1].map(|side| self.junction(side == 0, parts.iter().map(|part| part[side]).collect()))
    }

    fn until(&mut self, window: Window, left: [TermId; 2], right: [TermId; 2]) -> [TermId; 2] {
        [0, 1].map(|side| {
            self.temporal(Temporal { is_until: side == 0, window, left: left[side], right: right[side] })
        })
    }

    /// The term as it reads after `steps` more steps: each `steps<k` in it has its bound lowered by that number.
    pub(super) fn shifted(&mut self, id: TermId, steps: u32) -> TermId {
        if self.steps_bound(id) == 0 {
            return id;
        }
        if let Some(&known) = self.shifted.get(&(id, steps)) {
            return known;
        }
        let shifted = match self.get(id).clone() {
            Term::StepsBelow { bound, holds } => self.steps_below(bound.saturating_sub(steps), holds),
            Term::Junction { is_and, parts } => {
                let parts = parts.into_iter().map(|part| self.shifted(part, steps)).collect();
                self.junction(is_and, parts)
            }
            Term::Temporal(temporal) => {
                let (left, right) = (self.shifted(temporal.left, steps), self.shifted(temporal.right, steps));
                self.temporal(Temporal { left, right, ..temporal })
            }
            Term::Constant(_) | Term::Proposition { .. } => id,
        };
        self.shifted.insert((id, steps), shifted);
        shifted
    }

    /// A cheap test that may miss an implication, but never invents one.
    pub(super) fn implies(&self, premise: TermId, conclusion: TermId) -> bool {
        premise == conclusion
            || match (self.get(premise), self.get(conclusion)) {
                (Term::Temporal(a), Term::Temporal(b)) if Temporal { window: b.window, ..*a } == *b => {
                    if a.is_until { b.window.contains(a.window) } else { a.window.contains(b.window) }
                }
                _ => false,
            }
    }

    pub(super) fn lookahead(&mut self, id: TermId, known: &mut FxHashMap<TermId, Lookahead>) -> Lookahead {
        if let Some(&lookahead) = known.get(&id) {
            return lookahead;
        }
        let term = self.get(id).clone();
        let parts = match &term {
            Term::Junction { parts, .. } => parts.clone(),
            Term::Temporal(temporal) => vec![temporal.left, temporal.right],
            _ => Vec::new(),
        };
        let mut lookahead = Lookahead::default();
        for part in parts {
            let part = self.lookahead(part, known);
            lookahead.steps = lookahead.steps.max(part.steps);
            lookahead.has_unbounded_until |= part.has_unbounded_until;
            lookahead.has_unbounded_release |= part.has_unbounded_release;
        }
        if let Term::Temporal(Temporal { is_until, window, left, right }) = term {
            // An operator without a bound still has a horizon if a `steps<k` in an operand decides it
            // from position k on, as in `F (a & steps<5)`.
            let failing = TermId::from(!is_until);
            let (left, right) = (self.shifted(left, u32::MAX), self.shifted(right, u32::MAX));
            let last = match window.last {
                Some(last) => last,
                None if right == failing => self.steps_bound(id) - 1,
                None if left == failing || right == TermId::from(is_until) => {
                    self.steps_bound(id).max(window.first)
                }
                None => {
                    lookahead.has_unbounded_until |= is_until;
                    lookahead.has_unbounded_release |= !is_until;
                    0
                }
            };
            lookahead.steps += last;
        }
        known.insert(id, lookahead);
        lookahead
    }
}
