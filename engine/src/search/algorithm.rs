//! The whole algorithm: follow up failures, learn, try, stop or go on, validate, judge, listen.

use super::judge::Remedy;
use super::property_task::Phase;
use super::{Batch, Search};
use crate::TooLarge;

impl Search {
    /// Works on the properties until there are traces to play, or traces under way to wait for.
    pub(super) fn advance(&mut self) -> Result<Option<Batch>, TooLarge> {
        loop {
            if self.is_measuring() {
                match self.measuring_batch() {
                    None if self.under_way.is_empty() => self.end_measurements(),
                    None => return self.freeze_next().map(|()| None),
                    batch => return Ok(batch),
                }
            }
            // Each trace of a follow-up decides what the next one is.
            if self.is_following_up() {
                return Ok(None);
            }
            for index in 0..self.tasks.len() {
                if let Some(batch) = self.follow_up_batch(index)? {
                    return Ok(Some(batch));
                }
            }
            if self.has_failed_fast() {
                return Ok(None);
            }
            // All properties learn before any is validated, so each profits from the traces of the others.
            let Some(index) = self.next_task() else { return Ok(None) };
            match self.tasks[index].phase {
                Phase::Learning => match self.learning_batch(index)? {
                    Some(batch) => return Ok(Some(batch)),
                    None if self.tasks[index].phase == Phase::Learning && self.next_task() == Some(index) => {
                        return Ok(None);
                    }
                    None => {}
                },
                // A measurement counts every trace that comes in after its start, so all earlier batches must
                // be back first.
                _ if !self.under_way.is_empty() => return Ok(None),
                Phase::Attempting => self.attempt_to_break_threshold(index),
                Phase::Validating => self.validate(index)?,
                Phase::Judging => match self.affordable_remedy(index)? {
                    Some(Remedy::Refute(strategy)) => self.refute(index, strategy),
                    Some(Remedy::Learn { is_urgent }) => self.return_to_learning(index, is_urgent),
                    Some(Remedy::Measure | Remedy::Validate { .. }) => {
                        self.tasks[index].phase = Phase::Validating
                    }
                    None => self.tasks[index].phase = Phase::Done,
                },
                Phase::Done if self.has_unmeasured_failure(index) => self.tasks[index].phase = Phase::Judging,
                // The traces for one property may hold something against another that was judged before.
                Phase::Done => {
                    match self.tasks.iter_mut().find(|task| task.is_judged_before(self.budget.spent.steps)) {
                        Some(task) => task.phase = Phase::Judging,
                        None => return self.listening_batch(),
                    }
                }
            }
        }
    }

    /// One turn of the learning loop. It gives no batch if it has to wait for traces, or if the property has
    /// moved on to another phase.
    fn learning_batch(&mut self, index: usize) -> Result<Option<Batch>, TooLarge> {
        self.attend_to_values(index)?;
        if self.is_ready_to_learn(index) {
            let traces = self.learning_batch_size(index);
            let (learner, mut context) = self.learner(index);
            let candidate =
                if learner.learn(&mut context)? { learner.synthesise(&mut context)? } else { None };
            let plays = learner.sample(&mut context, traces)?;
            self.tasks[index].take_request(plays, self.evidence.pool.steps());
            if let Some(candidate) = self.likely_to_break_threshold(index, candidate) {
                self.tasks[index].begin_attempt(candidate);
                return Ok(None);
            }
            // A failure that these traces have shown of another gate does not wait for that gate's turn. But
            // the attempt draws on this property's share, which a threshold may need in full to pass.
            let gives_way = self.tasks[index].property.is_plain_gate() || self.settings.fail_fast;
            for other in (index + 1..self.tasks.len()).filter(|_| gives_way) {
                if self.tasks[other].phase == Phase::Learning
                    && let Some(candidate) = self.likely_to_break_threshold(other, None)
                {
                    self.tasks[other].begin_attempt(candidate);
                    return Ok(None);
                }
            }
        }
        Ok(match self.reason_to_stop(index) {
            Some(reason) => {
                self.tasks[index].end_learning(reason);
                None
            }
            None => self.requested_batch(index),
        })
    }
}
