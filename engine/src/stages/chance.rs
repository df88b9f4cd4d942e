//! For a failure that strikes rarely on one transition: tries each so often that its chance is ruled out, and
//! with a threshold so often that retries within the horizon could not break that.

use std::sync::Arc;

use super::{Need, Room, Stage};
use crate::Random;
use crate::coverage::{Coverage, Survey, Tour, Words, tries_for_bound};
use crate::policy::Play;
use crate::pool::Pool;
use crate::statistics::FEWEST_SAMPLES;

#[derive(Default)]
pub(super) struct Chance(Option<Arc<Tour>>);

impl Stage for Chance {
    fn count(&mut self, survey: &Survey, pool: &Pool, coverage: &mut Coverage) -> Need {
        let (goal, mut words) = (&survey.goal, Words::new(survey, pool, &[survey.goal.tries_for_chance()]));
        let level = &mut words.levels[0];
        let fewest = level.counts().map(|(tries, _)| tries).min();
        coverage.chance = match fewest {
            Some(0) => None,
            Some(tries) => Some(-(goal.risk.ln() / f64::from(tries)).exp_m1()),
            None => survey.is_complete().then_some(0.0),
        };
        let mut is_required = fewest == Some(0) || goal.required.missed_by(coverage).chance.is_some();
        for (cell, wanted) in tries_for_bound(survey) {
            level.wanted[cell] = level.wanted[cell].max(wanted);
            is_required |= goal.required.bound == Some(true) && level.tries[cell] < wanted;
        }
        // Every order of magnitude of the chance is taken to be equally likely.
        let unseen = |(tries, wanted)| 1.0 - (f64::from(tries).ln_1p() / f64::from(wanted).ln_1p()).min(1.0);
        let unseen = level.counts().map(unseen).fold(0.0, f64::max);
        // Behind a random answer there may be whole states that only more tries will show.
        let random_cells = survey.cells().filter(|&cell| survey.map.onwards(cell).count() > 1).count();
        let unseen = unseen
            * (1.0 + (FEWEST_SAMPLES as usize * random_cells) as f64 / level.tries.len().max(1) as f64);
        let need = Need { unseen, is_required, ..Need::of_tries(level.counts()) };
        self.0 = Some(Arc::new(Tour::new(survey, words)));
        need
    }

    fn next(&mut self, _: &Survey, room: Room, random: &mut Random) -> Option<Play> {
        Some(Tour::play(self.0.as_ref()?, room.usual, room.longest, random))
    }
}
