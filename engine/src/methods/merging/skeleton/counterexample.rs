//! Finds the wrong edge behind a counterexample by bisection, as Rivest and Schapire do.
//!
//! The start of the counterexample is replaced by the basis prefix of the state that the hypothesis has
//! there. If the rest still contradicts the hypothesis, the wrong edge lies in the rest.

use super::Skeleton;
use crate::pool::Prefix;
use crate::trace::InputId;

impl Skeleton<'_> {
    /// How many steps `counterexample` takes outside the basis. The fewer, the sooner its cause is found.
    pub(super) fn steps_outside_basis(&self, counterexample: Prefix) -> usize {
        let is_outside = |&&prefix: &&Prefix| {
            self.states[prefix as usize].is_none_or(|it| self.basis.get(it) != Some(prefix))
        };
        self.pool.path(counterexample).iter().filter(is_outside).count()
    }

    /// The input sequences to try next, to narrow down the wrong edge behind `counterexample`.
    pub(super) fn bisect(&self, counterexample: Prefix) -> Vec<Vec<InputId>> {
        let (pool, path) = (self.pool, self.pool.path(counterexample));
        let in_basis = |index: usize| self.basis.get(self.states[path[index] as usize]?);
        // Whether the steps after `index` still lead to the contradiction when they start from the basis.
        // `None` if they have not been tried from there.
        let still_contradicts = |index: usize| {
            let mut prefix = in_basis(index)?;
            for &step in &path[index + 1..] {
                pool.outcomes(prefix, pool[step].input).next()?;
                let Some(next) = pool.child(prefix, pool[step].input, pool[step].output) else {
                    return Some(step != counterexample);
                };
                prefix = next;
            }
            Some(true)
        };
        let first = (0..path.len() - 1)
            .rfind(|&index| still_contradicts(index) == Some(true))
            .map_or(0, |index| index + 1);
        let untried: Vec<usize> = (first..path.len() - 1)
            .take_while(|&index| still_contradicts(index).is_none())
            .filter(|&index| in_basis(index).is_some())
            .collect();
        // The wrong edge mostly lies near the end, and a long rest is dear. So the rest grows step by step.
        let longest = 4 * (path.len() - untried.last().unwrap_or(&0) + 2);
        let untried = &untried[untried.len().saturating_sub(longest)..];
        // Each round costs time too, so a long stretch is cut in several places, most of them near its end.
        let places = std::iter::successors(Some(untried.len() / 2), |&place| {
            Some(place.midpoint(untried.len())).filter(|&it| it > place + 1)
        });
        let sequence = |index: usize| {
            let rest = path[index + 1..].iter().map(|&step| pool[step].input);
            Some(pool.inputs_to(in_basis(index)?).into_iter().chain(rest).collect())
        };
        let mut sequences: Vec<Vec<InputId>> =
            places.filter_map(|place| sequence(*untried.get(place)?)).collect();
        // A contradiction that was seen only once may have been chance, so it is repeated before it makes a
        // state.
        if untried.len() <= 1 && pool[counterexample].count == 1 {
            sequences.push(pool.inputs_to(counterexample));
        }
        sequences
    }
}
