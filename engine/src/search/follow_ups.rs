//! Gives the corpus its traces: which failures are followed up, and with how much of the budget.

use std::sync::Arc;

use super::budget::{SPARE_SHARE, VALIDATION_SHARE};
use super::property_task::Phase;
use super::{Batch, Search};
use crate::TooLarge;
use crate::corpus::{Interest, Means};
use crate::policy::{Play, Purpose};
use crate::settings::Method;

/// However large the budget is, a follow-up of a short failure ends after this many steps without progress.
const PATIENCE: u64 = 30_000;

impl Search {
    pub(super) fn is_following_up(&self) -> bool {
        self.under_way.iter().any(|batch| batch.purposes.first() == Some(&Purpose::FollowUp))
    }

    fn patience(&self) -> u64 {
        PATIENCE.min((self.budget.steps_in(self.budget.total()) as f64 * SPARE_SHARE) as u64)
    }

    /// Which failures of a property deserve traces now, if any do.
    fn interest(&self, index: usize) -> Option<Interest> {
        let (task, spent) = (&self.tasks[index], self.budget.spent.steps as f64);
        let (is_open, steps) = (task.threshold().is_some() && !task.has_failed(), task.corpus.steps as f64);
        let has_spare = steps <= SPARE_SHARE * spent;
        let has_room = steps <= VALIDATION_SHARE * spent + self.patience() as f64;
        let is_its_turn = match task.phase {
            _ if self.is_replay => false,
            Phase::Judging | Phase::Done => true,
            Phase::Learning if self.settings.method == Method::default() => {
                let is_awaited = task.threshold().is_some() || task.corpus.successes == 0;
                has_spare || task.has_failed() || (is_awaited && has_room)
            }
            _ => false,
        };
        // An ending may raise a suspect, which then needs steps to be refuted.
        let has_rest = self.budget.left().share_of(self.budget.total()) > SPARE_SHARE;
        let are_all_done = self.tasks.iter().all(|task| task.phase == Phase::Done);
        is_its_turn.then_some(match (is_open, has_spare) {
            (true, true) => Interest::All,
            (true, false) if has_room || (are_all_done && has_rest) => Interest::EachEnding,
            (true, false) => Interest::EachSite,
            (false, _) => Interest::Shortest,
        })
    }

    /// The next traces of a follow-up, if one is due and they fit the budget.
    pub(super) fn follow_up_batch(&mut self, index: usize) -> Result<Option<Batch>, TooLarge> {
        let Some(interest) = self.interest(index).filter(|&it| self.tasks[index].corpus.has_work(it)) else {
            return Ok(None);
        };
        let is_last = self.tasks.iter().all(|task| task.phase >= Phase::Judging);
        // The measurement keeps the example that it is given, so that is shrunk first, whoever's share it takes.
        let is_awaited = self.tasks[index].phase >= Phase::Judging && self.has_unmeasured_failure(index);
        let allowance =
            if is_last || is_awaited { self.budget.left() } else { self.learning_allowance(index) };
        // The routes of a new hypothesis may be shorter.
        if self.tasks[index].phase == Phase::Learning {
            let (learner, mut context) = self.learner(index);
            if learner.learn(&mut context)? {
                learner.synthesise(&mut context)?;
            }
        }
        let (patience, task) = (self.patience(), &mut self.tasks[index]);
        let is_plain = task.property.is_plain_gate();
        let is_final = |output| task.objective.is_final(output);
        let (pool, map) = (&self.evidence.pool, task.learner.map());
        let means = Means { pool, map, is_final: &is_final, goal: &task.goal, patience, is_plain };
        let Some((inputs, traces)) = task.corpus.next(interest, &means) else { return Ok(None) };
        let length = inputs.len() as u32;
        let play = Play {
            // A late failure lies beyond the monitor's decision.
            ignores_decision_from: task.property.horizon().map_or(u32::MAX, |_| 0),
            properties: 1 << index,
            ..Play::new(Arc::new(inputs), length, Purpose::FollowUp)
        };
        let traces = traces.min(allowance.traces(length.into())) as usize;
        Ok((traces > 0).then(|| self.issue(index, vec![play; traces])))
    }
}
