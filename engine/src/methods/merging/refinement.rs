//! Improves a hypothesis once all counts are in: redirects edges, splits states, and joins them.
//!
//! This is needed because state merging decides on each edge only once, against a hypothesis that is still
//! half built.

use super::fit::{Fit, LinkId};
use super::prior::{IN_DEGREE_WEIGHT, Prior};
use crate::mdp::StateId;
use crate::methods::hypothesis::Hypothesis;
use crate::pool::Pool;

/// The most sweeps over all states and edges. Each change may open the way for another, but later sweeps find
/// little.
const SWEEPS: usize = 3;
/// The log prior of a new state, beside what its edges cost.
const NEW_STATE_LOG_PRIOR: f64 = -0.5;
/// A change is abandoned once its gain on part of the traces is below this, which saves trying it on the
/// rest.
const ABANDON_BELOW: f64 = -15.0;
/// A change must gain this much, so that rounding cannot make changes go round in circles.
const LEAST_GAIN: f64 = 1e-3;

/// Changes `hypothesis` step by step, for as long as that raises its posterior probability given `pool`.
pub(super) fn refine(
    hypothesis: &Hypothesis,
    pool: &Pool,
    prior: &Prior<'_>,
    max_states: usize,
) -> Hypothesis {
    let mut refiner = Refiner {
        fit: Fit::new(hypothesis, pool, prior),
        max_states,
        incoming: Vec::new(),
        states: Vec::new(),
        spares: Vec::new(),
    };
    for _ in 0..SWEEPS {
        refiner.index_links();
        let mut changes =
            (0..refiner.fit.labels.len() as StateId).rev().filter(|&state| refiner.join(state)).count();
        let mut links: Vec<LinkId> = refiner.incoming.iter().flatten().copied().collect();
        links.sort_by_key(|&link| std::cmp::Reverse(refiner.fit.links[link as usize].count));
        changes += links.into_iter().filter(|&link| refiner.reconsider(link)).count();
        if changes == 0 {
            break;
        }
    }
    refiner.fit.hypothesis()
}

struct Refiner<'a> {
    fit: Fit<'a>,
    max_states: usize,
    /// The links that lead to each state, and some that once did.
    incoming: Vec<Vec<LinkId>>,
    /// The states with each label.
    states: Vec<Vec<StateId>>,
    /// For each label, a state that nothing leads to yet, on which splits are tried.
    spares: Vec<Option<StateId>>,
}

impl Refiner<'_> {
    /// Lists afresh the incoming links of each state, and the states of each label.
    fn index_links(&mut self) {
        self.incoming = vec![Vec::new(); self.fit.labels.len()];
        for (link, id) in self.fit.links.iter().zip(0..).filter(|(link, _)| link.count > 0) {
            self.incoming[link.target as usize].push(id);
        }
        self.states = vec![Vec::new(); self.fit.labels.iter().max().map_or(0, |&last| last as usize + 1)];
        self.spares.resize(self.states.len(), None);
        for (&label, state) in self.fit.labels.iter().zip(0..) {
            if !self.incoming[state as usize].is_empty() {
                self.states[label as usize].push(state);
            }
        }
    }

    fn links_to(&self, state: StateId) -> impl Iterator<Item = LinkId> {
        self.incoming[state as usize].iter().copied().filter(move |&link| {
            self.fit.links[link as usize].count > 0 && self.fit.links[link as usize].target == state
        })
    }

    /// The log prior of one more link to a state that `others` links lead to already.
    fn log_prior(others: usize) -> f64 {
        if others == 0 { NEW_STATE_LOG_PRIOR } else { IN_DEGREE_WEIGHT * (others as f64).ln() }
    }

    /// What redirecting `links` to `target` would gain, unless it is abandoned. Nothing is changed.
    fn gain(&mut self, links: &[LinkId], target: StateId) -> Option<f64> {
        let gain = self.fit.redirect(links, target, ABANDON_BELOW);
        self.fit.undo();
        gain
    }

    /// Redirects `links` to `target` for good.
    fn redirect(&mut self, links: &[LinkId], target: StateId) {
        self.fit.redirect(links, target, f64::NEG_INFINITY);
        self.fit.keep();
        for &link in links {
            self.incoming.iter_mut().for_each(|incoming| incoming.retain(|&other| other != link));
        }
        self.incoming[target as usize].extend(links);
    }

    /// Joins `state` with an earlier one if that makes the hypothesis likelier, and says whether it has.
    fn join(&mut self, state: StateId) -> bool {
        let links: Vec<LinkId> = self.links_to(state).collect();
        if links.len() < 2 {
            return false;
        }
        let mut best = (state, Self::log_prior(0) + LEAST_GAIN);
        for other in self.states[self.fit.labels[state as usize] as usize].clone() {
            if other < state && !self.incoming[other as usize].is_empty() {
                let gain = self.gain(&links, other).unwrap_or(f64::NEG_INFINITY);
                best = if gain > best.1 { (other, gain) } else { best };
            }
        }
        if best.0 != state {
            self.redirect(&links, best.0);
        }
        best.0 != state
    }

    fn spare(&mut self, label: usize) -> StateId {
        *self.spares[label].get_or_insert_with(|| {
            self.incoming.push(Vec::new());
            self.fit.add_state(label as u32)
        })
    }

    /// Redirects `link` to its likeliest target, which may be a new state, and records the doubt of that
    /// choice. Says whether the target has changed.
    fn reconsider(&mut self, link: LinkId) -> bool {
        let (present, label) =
            (self.fit.links[link as usize].target, self.fit.links[link as usize].label as usize);
        if self.fit.links[link as usize].count == 0 {
            return false;
        }
        let others = self.links_to(present).filter(|&other| other != link).count();
        let mut scores = vec![(present, Self::log_prior(others) + LEAST_GAIN)];
        let mut candidates = self.states[label].clone();
        candidates.retain(|&state| state != present && !self.incoming[state as usize].is_empty());
        if others > 0 && self.fit.labels.len() < self.max_states {
            candidates.push(self.spare(label));
        }
        for state in candidates {
            let log_prior = Self::log_prior(self.incoming[state as usize].len());
            scores.extend(self.gain(&[link], state).map(|gain| (state, gain + log_prior)));
        }
        let (mut target, best) = scores.iter().copied().fold(scores[0], |a, b| if b.1 > a.1 { b } else { a });
        let total: f64 = scores.iter().map(|(_, score)| (score - best).exp()).sum();
        self.fit.links[link as usize].doubt = (1.0 - 1.0 / total) as f32;
        // A state that is split off may be left on the next input, as was tried above. It may also keep the
        // self-loops of the original, which is tried here.
        self.fit.keeps_loops = true;
        let spare = self.spares[label].filter(|_| others > 0);
        match spare.filter(|&spare| {
            self.gain(&[link], spare).is_some_and(|gain| gain + NEW_STATE_LOG_PRIOR > best + LEAST_GAIN)
        }) {
            Some(spare) => target = spare,
            None => self.fit.keeps_loops = false,
        }
        if target != present {
            self.redirect(&[link], target);
            self.fit.keeps_loops = false;
            self.states[label].extend(self.spares[label].take_if(|spare| *spare == target));
        }
        target != present
    }
}
