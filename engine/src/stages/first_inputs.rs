//! For a failure of a cold start, when something is not initialised yet: sends each short sequence as the first
//! after reset.

use std::sync::Arc;

use rand::RngExt;

use super::{Need, Room, Stage};
use crate::Random;
use crate::coverage::{Coverage, MOST_COUNTS, Survey};
use crate::policy::Play;
use crate::pool::{Pool, Prefix, ROOT};
use crate::trace::InputId;

#[derive(Default)]
pub(super) struct FirstInputs {
    length: u32,
    /// The sequences that lack tries, as numbers whose digits are their inputs, with their tries.
    due: Vec<(usize, u32)>,
    is_sorted: bool,
}

/// The tries of each sequence of this `length`. A trace that had to end earlier counts for all its extensions.
fn tries(survey: &Survey, pool: &Pool, length: u32) -> Vec<u32> {
    let (map, inputs) = (&survey.map, survey.map.input_costs.len());
    let mut tries = vec![0; inputs.pow(length)];
    let mut open: Vec<(Prefix, u32, usize)> = pool.children(ROOT).map(|start| (start, length, 0)).collect();
    while let Some((prefix, left, word)) = open.pop() {
        if left == 0 || map.is_ending(pool[prefix].output) {
            let width = inputs.pow(left);
            tries[word * width..][..width].iter_mut().for_each(|it| *it += pool.own_count(prefix));
        } else {
            let answered = pool.children(prefix).filter(|&it| !map.tracker.is_lost(pool[it].output));
            open.extend(answered.map(|it| (it, left - 1, word * inputs + usize::from(pool[it].input))));
        }
    }
    tries
}

fn inputs_of(word: usize, length: u32, inputs: usize) -> impl Iterator<Item = InputId> {
    (0..length).rev().map(move |place| (word / inputs.pow(place) % inputs) as InputId)
}

impl Stage for FirstInputs {
    fn count(&mut self, survey: &Survey, pool: &Pool, coverage: &mut Coverage) -> Need {
        let (goal, wanted) = (&survey.goal, survey.goal.tries_for_half());
        let fits =
            |&length: &u32| (survey.map.input_costs.len() as f64).powi(length as i32) <= MOST_COUNTS as f64;
        let asked = goal.wanted.first_inputs.unwrap_or(0);
        let possible = asked.min(goal.longest_trace);
        self.length = (1..=possible).take_while(fits).last().unwrap_or(0);
        let is_covered = |&length: &u32| tries(survey, pool, length).iter().all(|&it| it >= wanted);
        let covered = (1..=self.length).take_while(is_covered).count() as u32;
        coverage.first_inputs = Some(covered);
        let tries = tries(survey, pool, self.length);
        self.due = tries.iter().copied().enumerate().filter(|&(_, tries)| tries < wanted).collect();
        self.is_sorted = false;
        Need::of_tries(tries.into_iter().map(|it| (it, wanted)))
            .required_below(goal.required.first_inputs, covered)
    }

    fn next(&mut self, survey: &Survey, _: Room, random: &mut Random) -> Option<Play> {
        let (costs, length) = (&survey.map.input_costs, self.length);
        if !std::mem::replace(&mut self.is_sorted, true) {
            // The sequence with the most to show for its time goes last, and so is sent first.
            self.due.sort_by_cached_key(|&(word, tries)| {
                let time: f64 = inputs_of(word, length, costs.len()).map(|it| costs[usize::from(it)]).sum();
                (std::cmp::Reverse((time as u64) << tries), random.random::<u32>())
            });
        }
        let inputs = Vec::from_iter(inputs_of(self.due.pop()?.0, length, costs.len()));
        Some(Play::exploring(Arc::new(inputs), length))
    }
}
