//! The whole algorithm: learn, synthesise, try, stop or go on, validate, judge.

use super::question::Phase;
use super::review::Remedy;
use super::{Batch, Search};
use crate::TooLarge;

impl Search {
    /// Works on the properties until there are traces to play, or traces under way to wait for.
    pub(super) fn advance(&mut self) -> Result<Option<Batch>, TooLarge> {
        loop {
            if self.is_measuring() {
                match self.measuring_batch() {
                    None if self.under_way.is_empty() => self.end_measurements(),
                    batch => return Ok(batch),
                }
            }
            // All properties learn before any is validated, so each profits from the traces of the others.
            let Some(index) = self.least_advanced_question() else { return Ok(None) };
            match self.questions[index].phase {
                Phase::Learning => match self.learning_batch(index)? {
                    Some(batch) => return Ok(Some(batch)),
                    None if self.questions[index].phase == Phase::Learning => return Ok(None),
                    None => {}
                },
                // A measurement takes every trace that follows its start, so the others must be in first.
                _ if !self.under_way.is_empty() => return Ok(None),
                Phase::Attempting => self.attempt_to_break_threshold(index),
                Phase::Validating => self.validate(index)?,
                Phase::Judging => match self.review(index)? {
                    Some(Remedy::Refute(strategy)) => self.refute(index, strategy),
                    Some(Remedy::RepeatFault(strategy)) => self.repeat_fault(index, strategy),
                    Some(Remedy::Learn) => self.learn_on(index),
                    Some(Remedy::Validate) => self.questions[index].phase = Phase::Validating,
                    None => self.questions[index].phase = Phase::Done,
                },
                Phase::Done => return Ok(None),
            }
        }
    }

    /// One turn of the learning loop. It gives no batch if it has to wait, or has moved on to another phase.
    fn learning_batch(&mut self, index: usize) -> Result<Option<Batch>, TooLarge> {
        if self.is_ready_to_learn(index) {
            let traces = self.learning_batch_size(index);
            let (learner, mut context) = self.learner(index);
            let candidate =
                if learner.learn(&mut context)? { learner.synthesise(&mut context)? } else { None };
            let plays = learner.sample(&mut context, traces)?;
            self.questions[index].take_request(plays, self.evidence.pool.steps());
            if let Some(candidate) = self.likely_to_break_threshold(index, candidate)? {
                self.questions[index].begin_attempt(candidate);
                return Ok(None);
            }
        }
        Ok(match self.reason_to_stop(index) {
            Some(reason) => {
                self.questions[index].end_learning(reason);
                None
            }
            None => self.requested_batch(index),
        })
    }
}
