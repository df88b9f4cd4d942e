//! For a failure that needs a few inputs in a row: tries each short sequence from each state. That also shows
//! most of the errors of a hypothesis.

use std::sync::Arc;

use super::{Need, Room, Stage};
use crate::Random;
use crate::coverage::{Coverage, Survey, Tour, Words};
use crate::policy::Play;
use crate::pool::Pool;

/// A target that seems to have few states may hide a combination lock. So unless the spec gives a length, longer
/// sequences are tried too, as long as there are at most this many of one length over all states.
const FEW_SEQUENCES: f64 = 2_048.0;
/// The greatest length of those longer sequences.
const LONGEST_EXTRA_SEQUENCE: u32 = 5;

#[derive(Default)]
pub(super) struct Sequences {
    tour: Option<Arc<Tour>>,
    /// The length that the last count found to be covered.
    covered: u32,
}

impl Stage for Sequences {
    fn count(&mut self, survey: &Survey, pool: &Pool, coverage: &mut Coverage) -> Need {
        let (goal, tries) = (&survey.goal, survey.goal.tries_for_half());
        let length = goal.wanted.sequence_length.unwrap_or(0);
        let inputs = survey.map.input_costs.len() as f64;
        let are_few = |&length: &u32| coverage.states as f64 * inputs.powi(length as i32) <= FEW_SEQUENCES;
        let extra = (length + 1..=LONGEST_EXTRA_SEQUENCE.min(goal.horizon)).filter(are_few);
        let mut wanted = vec![tries; length as usize];
        // A lock may open only if the input before the sequence suits it too, so these get twice the tries.
        wanted.extend(extra.filter(|_| goal.required.sequence_length.is_none()).map(|_| 2 * tries));
        let due = wanted.len();
        // A run that goes on beyond its goal tries longer sequences.
        wanted.resize(due.max((self.covered + 1).min(goal.horizon) as usize).max(1), tries);

        let words = Words::new(survey, pool, &wanted);
        let levels = words.levels.iter().filter(|_| survey.is_complete());
        self.covered = levels.take_while(|level| level.counts().all(|it| it.0 >= tries)).count() as u32;
        coverage.sequence_length = self.covered;
        let need = Need::of_tries(words.levels.iter().take(due).flat_map(|level| level.counts()));
        self.tour = Some(Arc::new(Tour::new(survey, words)));
        need.required_below(goal.required.sequence_length, self.covered)
    }

    fn next(&mut self, _: &Survey, room: Room, random: &mut Random) -> Option<Play> {
        Some(Tour::play(self.tour.as_ref()?, room.usual, room.longest, random))
    }
}
