//! What a formula still demands after one more output, in disjunctive normal form.

use rustc_hash::FxHashMap;

use super::terms::{FALSE, TRUE, Temporal, Term, TermId, Terms};
use super::{Letter, TooLarge};
use crate::property::formula::Window;

/// Comparisons of terms, and their like. This many take about half a second.
const MAX_WORK: usize = 60_000_000;
/// What looking up or storing a term costs, in comparisons.
const WORK_PER_TERM: usize = 40;
const WORK_PER_ATOM: usize = 8;
const MAX_TERMS: usize = 600_000;

/// Alternatives, each a sorted list of terms that must all hold. None implies another.
pub(super) type Demand = Vec<Vec<TermId>>;

#[derive(Clone)]
pub(super) struct Progression {
    pub(super) terms: Terms,
    /// Results for the letter at hand, as a shared term would otherwise be visited exponentially often.
    known: FxHashMap<TermId, Demand>,
    work: usize,
}

impl Progression {
    pub(super) fn new(terms: Terms) -> Self {
        Self { terms, known: FxHashMap::default(), work: 0 }
    }

    pub(super) fn after(&mut self, demand: &Demand, letter: Letter) -> Result<Demand, TooLarge> {
        self.known.clear();
        let mut alternatives = Vec::new();
        for terms in demand {
            alternatives.extend(self.junction(true, terms, letter)?);
        }
        self.simplified(alternatives)
    }

    fn term(&mut self, id: TermId, letter: Letter) -> Result<Demand, TooLarge> {
        self.spend(WORK_PER_ATOM)?;
        if let Some(known) = self.known.get(&id) {
            return Ok(known.clone());
        }
        let demand = match self.terms.get(id).clone() {
            Term::Constant(_) => return Ok(demand_of(id)),
            Term::StepsBelow { holds, .. } => return Ok(demand_of(holds.into())),
            Term::Proposition { index, holds } => {
                return Ok(demand_of(((letter >> index & 1 == 1) == holds).into()));
            }
            Term::Junction { is_and, parts } => self.junction(is_and, &parts, letter)?,
            Term::Temporal(temporal) => self.temporal(temporal, letter)?,
        };
        self.spend(WORK_PER_TERM)?;
        self.known.insert(id, demand.clone());
        Ok(demand)
    }

    fn temporal(&mut self, temporal: Temporal, letter: Letter) -> Result<Demand, TooLarge> {
        let Temporal { is_until, window, left, right } = temporal;
        let later = Window { first: window.first.saturating_sub(1), last: window.last.map(|last| last - 1) };
        let rest = self.terms.temporal(Temporal { window: later, ..temporal });
        let rest = demand_of(self.terms.aged(rest, 1));
        let left = self.term(left, letter)?;
        let going_on = self.combined(is_until, left, rest)?;
        if window.first > 0 {
            return Ok(going_on);
        }
        let right = self.term(right, letter)?;
        self.combined(!is_until, right, going_on)
    }

    fn junction(&mut self, is_and: bool, parts: &[TermId], letter: Letter) -> Result<Demand, TooLarge> {
        let mut demand = demand_of(is_and.into());
        for &part in parts {
            let part = self.term(part, letter)?;
            demand = self.combined(is_and, demand, part)?;
        }
        Ok(demand)
    }

    fn combined(&mut self, is_and: bool, mut left: Demand, right: Demand) -> Result<Demand, TooLarge> {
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
                self.spend(WORK_PER_TERM + 2 * these.len() * those.len())?;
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

    fn simplified(&mut self, alternatives: Demand) -> Result<Demand, TooLarge> {
        if alternatives.len() < 2 {
            return Ok(alternatives);
        }
        let size: usize = alternatives.iter().map(|terms| terms.len() + 1).sum();
        self.spend(size.saturating_mul(size))?;
        let implies = |premises: &[TermId], conclusions: &[TermId]| {
            conclusions.iter().all(|&wanted| premises.iter().any(|&given| self.terms.implies(given, wanted)))
        };
        let mut kept: Demand = Vec::new();
        for alternative in alternatives {
            if !kept.iter().any(|other| implies(&alternative, other)) {
                kept.retain(|other| !implies(other, &alternative));
                kept.push(alternative);
            }
        }
        kept.sort_unstable();
        Ok(kept)
    }

    fn spend(&mut self, work: usize) -> Result<(), TooLarge> {
        self.work = self.work.saturating_add(work);
        if self.work > MAX_WORK || self.terms.len() > MAX_TERMS { Err(TooLarge::Monitor) } else { Ok(()) }
    }
}

fn truth(demand: &Demand) -> Option<bool> {
    demand.first().map_or(Some(false), |terms| terms.is_empty().then_some(true))
}

pub(super) fn demand_of(term: TermId) -> Demand {
    match term {
        FALSE => Vec::new(),
        TRUE => vec![Vec::new()],
        _ => vec![vec![term]],
    }
}
