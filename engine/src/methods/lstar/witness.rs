//! Finds where the hypothesis and the target disagree.

use std::collections::VecDeque;

use statrs::distribution::{ContinuousCDF, StudentsT};

use crate::mdp::Mdp;
use crate::pool::{Pool, Prefix, ROOT};
use crate::statistics::{Tally, hoeffding_margin};
use crate::trace::{InputId, Trace};

/// A prefix after which the hypothesis is wrong about an input.
pub(super) type Witness = (Prefix, InputId);

/// Student's one-sample t-test of whether the strategy's measured rate differs from its `value`.
pub(super) fn rate_differs(tally: Tally, value: f64, significance: f64) -> bool {
    let freedom = tally.trials as f64 - 1.0;
    let Ok(student) = StudentsT::new(0.0, 1.0, freedom) else { return false };
    let error = (tally.rate() * (1.0 - tally.rate()) / freedom).sqrt().max(f64::EPSILON.sqrt());
    2.0 * student.sf((tally.rate() - value).abs() / error) < significance
}

/// Whether `trace` has a step whose output the hypothesis does not expect at all.
pub(super) fn has_impossible_step(hypothesis: &Mdp, trace: &Trace) -> bool {
    let follow = |state, &(input, output): &_| Some(hypothesis.follow(state, input, output)?.target);
    hypothesis
        .start_state(trace.start)
        .is_some_and(|start| trace.steps.iter().try_fold(start, follow).is_none())
}

/// The step of `trace`, which is in the pool, that the hypothesis holds to be impossible.
pub(super) fn impossible_step(hypothesis: &Mdp, pool: &Pool, trace: &Trace) -> Option<Witness> {
    let mut prefix = pool.child(ROOT, crate::trace::RESET, trace.start)?;
    let mut state = hypothesis.start_state(trace.start)?;
    for &(input, output) in &trace.steps {
        let Some(transition) = hypothesis.follow(state, input, output) else { return Some((prefix, input)) };
        (prefix, state) = (pool.child(prefix, input, output)?, transition.target);
    }
    None
}

/// The shortest prefix in the pool after which an output's frequency is too far from its probability.
pub(super) fn shortest_deviation(hypothesis: &Mdp, pool: &Pool, significance: f64) -> Option<Witness> {
    let starts =
        pool.children(ROOT).filter_map(|prefix| Some((prefix, hypothesis.start_state(pool[prefix].output)?)));
    let mut open: VecDeque<_> = starts.collect();
    while let Some((prefix, state)) = open.pop_front() {
        for input in hypothesis.inputs() {
            let outcomes = pool.outcomes(prefix, input);
            let samples: u32 = outcomes.clone().map(|child| pool[child].count).sum();
            let margin = hoeffding_margin(samples, significance);
            for child in outcomes.filter(|_| margin < 1.0) {
                let transition = hypothesis.follow(state, input, pool[child].output);
                let probability = transition.map_or(0.0, |transition| transition.probability);
                if (f64::from(pool[child].count) / f64::from(samples) - probability).abs() > margin {
                    return Some((prefix, input));
                }
                open.extend(transition.map(|transition| (child, transition.target)));
            }
        }
    }
    None
}
