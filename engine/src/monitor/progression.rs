//! Formula progression: given a formula and one output, the formula that the rest of the trace must satisfy.

use rustc_hash::FxHashMap;

use super::terms::{FALSE, TRUE, Temporal, Term, TermId, Terms};
use super::{Letter, TooLarge};
use crate::formula::Window;

/// The limit on the work for one monitor, counted in comparisons of terms. It takes about half a second.
const MAX_WORK: usize = 60_000_000;
/// What looking up or storing a term costs, in comparisons.
const WORK_PER_TERM: usize = 40;
const WORK_PER_ATOM: usize = 8;
const MAX_TERMS: usize = 600_000;

/// A formula in disjunctive normal form: alternatives, each a sorted list of terms that must all hold.
/// No alternative implies another.
pub(super) type Dnf = Vec<Vec<TermId>>;

#[derive(Clone)]
pub(super) struct Progression {
    pub(super) terms: Terms,
    /// Caches the results for the current letter, as a shared term would otherwise be visited exponentially often.
    known: FxHashMap<TermId, Dnf>,
    work: usize,
}

impl Progression {
    pub(super) fn new(terms: Terms) -> Self {
        Self { terms, known: FxHashMap::default(), work: 0 }
    }

    pub(super) fn after(&mut self, dnf: &Dnf, letter: Letter) -> Result<Dnf, TooLarge> {
        self.known.clear();
        let mut alternatives = Vec::new();
        for terms in dnf {
            alternatives.extend(self.junction(true, terms, letter)?);
        }
        self.simplified(alternatives)
    }

    fn term(&mut self, id: TermId, letter: Letter) -> Result<Dnf, TooLarge> {
        self.count_work(WORK_PER_ATOM)?;
        if let Some(known) = self.known.get(&id) {
            return Ok(known.clone());
        }
        let dnf = match self.terms.get(id).clone() {
            Term::Constant(_) => return Ok(dnf_of(id)),
            Term::StepsBelow { holds, .. } => return Ok(dnf_of(holds.into())),
            Term::Proposition { index, holds } => {
                return Ok(dnf_of(((letter >> index & 1 == 1) == holds).into()));
            }
            Term::Junction { is_and, parts } => self.junction(is_and, &parts, letter)?,
            Term::Temporal(temporal) => self.temporal(temporal, letter)?,
        };
        self.count_work(WORK_PER_TERM)?;
        self.known.insert(id, dnf.clone());
        Ok(dnf)
    }

    fn temporal(&mut self, temporal: Temporal, letter: Letter) -> Result<Dnf, TooLarge> {
        let Temporal { is_until, window, left, right } = temporal;
        let later = Window { first: window.first.saturating_sub(1), last: window.last.map(|last| last - 1) };
        let rest = self.terms.temporal(Temporal { window: later, ..temporal });
        let rest = dnf_of(self.terms.shifted(rest, 1));
        let left = self.term(left, letter)?;
        let postponed = self.combined(is_until, left, rest)?;
        if window.first > 0 {
            return Ok(postponed);
        }
        let right = self.term(right, letter)?;
        self.combined(!is_until, right, postponed)
    }

    fn junction(&mut self, is_and: bool, parts: &[TermId], letter: Letter) -> Result<Dnf, TooLarge> {
        let mut dnf = dnf_of(is_and.into());
        for &part in parts {
            let part = self.term(part, letter)?;
            dnf = self.combined(is_and, dnf, part)?;
        }
        Ok(dnf)
    }

    fn combined(&mut self, is_and: bool, mut left: Dnf, right: Dnf) -> Result<Dnf, TooLarge> {
        // Most operands are plain truth values, which leave one of the two as it is.
        match (truth(&left), truth(&right)) {
            (Some(value), _) => return Ok(if value == is_and { right } else { left }),
            (_, Some(value)) => return Ok(if value == is_and { left } else { right }),
            (None, None) => {}
        }
        if !is_and {
            left.extend(right);
            return self.simplified(left);
        }
        let mut alternatives = Vec::new();
        for these in &left {
            for those in &right {
                self.count_work(WORK_PER_TERM + 2 * these.len() * those.len())?;
                let mut all = these.clone();
                for &term in those {
                    if !all.iter().any(|&kept| self.terms.implies(kept, term)) {
                        all.retain(|&kept| !self.terms.implies(term, kept));
                        all.push(term);
                    }
                }
                all.sort_unstable();
                alternatives.push(all);
            }
        }
        self.simplified(alternatives)
    }

    fn simplified(&mut self, alternatives: Dnf) -> Result<Dnf, TooLarge> {
        if alternatives.len() < 2 {
            return Ok(alternatives);
        }
        let size: usize = alternatives.iter().map(|terms| terms.len() + 1).sum();
        self.count_work(size.saturating_mul(size))?;
        let implies = |premises: &[TermId], conclusions: &[TermId]| {
            conclusions.iter().all(|&wanted| premises.iter().any(|&given| self.terms.implies(given, wanted)))
        };
        let mut kept: Dnf = Vec::new();
        for alternative in alternatives {
            if !kept.iter().any(|other| implies(&alternative, other)) {
                kept.retain(|other| !implies(other, &alternative));
                kept.push(alternative);
            }
        }
        kept.sort_unstable();
        Ok(kept)
    }

    fn count_work(&mut self, work: usize) -> Result<(), TooLarge> {
        self.work = self.work.saturating_add(work);
        if self.work > MAX_WORK || self.terms.len() > MAX_TERMS { Err(TooLarge::Monitor) } else { Ok(()) }
    }
}

/// The value of a formula that is plainly true or plainly false.
fn truth(dnf: &Dnf) -> Option<bool> {
    dnf.first().map_or(Some(false), |terms| terms.is_empty().then_some(true))
}

pub(super) fn dnf_of(term: TermId) -> Dnf {
    match term {
        FALSE => Vec::new(),
        TRUE => vec![Vec::new()],
        _ => vec![vec![term]],
    }
}
