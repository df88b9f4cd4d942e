//! Gives a re-check its turns: before the properties, and again after them for what their traces have shown.

use super::budget::Cost;
use super::property_task::Phase;
use super::{Batch, Search};
use crate::recheck::Recheck;
use crate::{RecheckOptions, Reference, TooLarge};

impl Search {
    /// Has the search compare its target with `reference`. Call it before any trace comes in.
    pub fn recheck(&mut self, reference: &Reference, options: RecheckOptions) {
        let failures = reference.failures(&self.values.alphabet.plain.clone(), |it| self.import(it).ok());
        let longest =
            self.tasks.iter().map(|it| self.settings.longest_trace(&it.property)).max().unwrap_or(u32::MAX);
        self.recheck =
            Some(Recheck::new(reference, failures, options, &self.values.alphabet, &self.settings, longest));
    }

    pub(super) fn advance_with_recheck(&mut self) -> Result<Option<Batch>, TooLarge> {
        let batch = self.recheck_batch(false);
        if batch.is_some() || self.recheck.as_ref().is_some_and(Recheck::holds_up_search) {
            return Ok(batch);
        }
        Ok(self.advance()?.or_else(|| self.recheck_batch(true)))
    }

    fn recheck_batch(&mut self, is_over: bool) -> Option<Batch> {
        let is_idle = self.under_way.is_empty() && !self.is_measuring();
        let is_alone = self.recheck.as_ref().filter(|it| is_idle && it.is_due(is_over))?.skips_properties()
            || self.tasks.iter().all(|task| task.phase == Phase::Done);
        let mut left =
            if is_alone { self.budget.left() } else { self.learning_allowance(self.tasks.len() - 1) };
        let plays =
            self.recheck.as_mut()?.plays(&self.input_costs, self.budget.timing.reset_cost, |wanted| {
                let steps = wanted.min(left.longest_trace());
                left = left - self.budget.allowance_for(Cost::of_trace(steps.into()));
                steps
            });
        (!plays.is_empty()).then(|| self.issue(0, plays))
    }
}
