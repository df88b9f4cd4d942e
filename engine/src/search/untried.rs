//! Spends the last steps of a run on untried inputs, where only those stand against a pass.
//!
//! Until a model is complete, each new one can have a few untried inputs. What is left of the budget may be too
//! little to return to learning, and yet enough to send them.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::finding::Finding;
use super::{Batch, Search, Verdict};
use crate::TooLarge;
use crate::controller::Controller;
use crate::planner::Routes;
use crate::policy::{Play, Purpose};
use crate::trace::InputId;

/// The most batches of untried inputs. Each costs a new model for every property, and an input that keeps
/// ending in a fault stays untried.
const MOST_BATCHES: u32 = 10;

impl Search {
    /// A batch with the untried inputs of all properties, if there are any and the budget holds them all.
    pub(super) fn untried_inputs_batch(&mut self) -> Result<Option<Batch>, TooLarge> {
        if self.is_replay || self.untried_batches == MOST_BATCHES {
            return Ok(None);
        }
        let mut sequences = BTreeSet::new();
        for index in 0..self.tasks.len() {
            sequences.extend(self.untried_sequences(index)?);
        }
        let Some(longest) = sequences.iter().map(Vec::len).max() else { return Ok(None) };
        if self.budget.left().traces(longest as f64) < sequences.len() as u64 {
            return Ok(None);
        }
        let (inputs, outputs) = (self.inputs.len(), self.outputs().count());
        let play = |sequence: &Vec<InputId>| {
            let policy = Arc::new(Controller::scripted(sequence, inputs, outputs));
            Play {
                ignores_decision_from: 0,
                ..Play::new(policy, sequence.len() as u32, Purpose::Exploration)
            }
        };
        self.untried_batches += 1;
        Ok(Some(self.issue(0, sequences.iter().map(play).collect())))
    }

    /// The sequences from reset that end in an untried input, if the property would pass without those.
    fn untried_sequences(&mut self, index: usize) -> Result<Vec<Vec<InputId>>, TooLarge> {
        if self.verdict(index, &[]) != Some(Verdict::Pass) {
            return Ok(Vec::new());
        }
        self.review_model(index)?;
        let mut findings = self.findings(index);
        findings.retain(|finding| !matches!(finding, Finding::UntriedInputs { .. }));
        let (task, would_pass) = (&self.tasks[index], self.verdict(index, &findings) == Some(Verdict::Pass));
        let (Some(review), Some(tracker), true) =
            (&task.model_review, task.learner.latest_hypothesis(), would_pass)
        else {
            return Ok(Vec::new());
        };
        let routes = Routes::new(&tracker.mdp);
        let sequence = |&(state, input)| [routes.to(state).inputs_from_reset(), vec![input]].concat();
        Ok(review.untried.iter().map(sequence).collect())
    }
}
