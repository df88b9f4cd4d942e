//! The last trace before a pass, after which the target is only listened to. A reset may disarm a failure that
//! comes late, such as a watchdog's, and every other trace is soon followed by one.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use super::budget::{BATCH_SHARE, Reserve, TIME_MARGIN, VALIDATION_SHARE};
use super::judge::Verdict;
use super::{Batch, Search};
use crate::coverage::Survey;
use crate::planner::{Cell, Itinerary};
use crate::policy::Play;
use crate::trace::InputId;
use crate::{Settings, TooLarge};

/// The run listens for its time so far divided by this, within the two bounds.
const TIME_DIVISOR: u32 = 10;
const SHORTEST: Duration = Duration::from_secs(5);
const LONGEST: Duration = Duration::from_secs(60);
/// Enough for two rounds of some thousand transitions.
const MOST_STEPS: u32 = 10_000;
/// The trace may take this share of the time that is left.
const TRACE_SHARE: f64 = 0.2;
/// An input that takes as long as this many plain steps is slow, and may well restart the target.
const SLOW: f64 = 10.0;

/// The tries so far. A fault or a final output leaves nothing to listen to, so each is half as long as the last.
#[derive(Default)]
pub(super) struct Listening {
    tries: u32,
    /// The steps that the run had taken when the last try began.
    last_start: Option<u64>,
}

/// How long a run that has taken this `time` is to listen.
fn wanted(settings: &Settings, time: Duration) -> Duration {
    settings.linger.unwrap_or((time / TIME_DIVISOR).clamp(SHORTEST, LONGEST))
}

impl Search {
    /// Whether a pass still has to wait for the listening.
    pub(super) fn has_yet_to_listen(&self) -> bool {
        self.settings.speaks_by_itself
            && self.settings.linger != Some(Duration::ZERO)
            && self.evidence.listened.is_none()
            && self.tasks.iter().any(|task| task.threshold().is_some() && !task.has_failed())
    }

    /// What all other traces must leave of the budget. A replay's own strategy needs all its steps.
    pub(super) fn listening_reserve(&self) -> Reserve {
        if !self.has_yet_to_listen() {
            return Reserve::default();
        }
        let steps = ((self.settings.max_steps as f64 * BATCH_SHARE) as u64).min(MOST_STEPS.into());
        let time = |max_time: Duration| {
            let with_trace = wanted(&self.settings, max_time).div_f64((1.0 - TRACE_SHARE) * TIME_MARGIN);
            with_trace.min(max_time.mul_f64(VALIDATION_SHARE))
        };
        Reserve {
            steps: if self.is_replay { 0 } else { steps },
            time: self.settings.max_time.map(time).unwrap_or_default(),
        }
    }

    /// The trace to listen after, if some gate would pass now.
    pub(super) fn listening_batch(&mut self) -> Result<Option<Batch>, TooLarge> {
        if !self.has_yet_to_listen() || self.listening.tries > MOST_STEPS.ilog2() + 1 {
            return Ok(None);
        }
        let passes = |&index: &usize| self.case(index).judge().verdict == Some(Verdict::Pass);
        let Some(index) = (0..self.tasks.len()).find(passes) else { return Ok(None) };
        self.budget.for_listening = Reserve::default();
        let (spent, mut room) = (self.budget.spent.steps, self.budget.left());
        room.time *= TRACE_SHARE;
        let last = self.listening.last_start.replace(spent).map_or(u64::MAX, |start| spent - start);
        let longest = (last / 2).min(room.longest_trace().min(MOST_STEPS).into()) as u32;
        self.listening.tries += 1;

        let survey = if self.is_replay { None } else { self.survey(index)? };
        let task = &self.tasks[index];
        let play = match (survey, &task.frozen) {
            (Some(survey), _) => Itinerary::play(&survey.map, legs(&survey, room.time), longest),
            (None, Some(strategy)) => Play::exploring(strategy.clone(), longest.min(task.goal.horizon)),
            (None, None) => Play::exploring(Arc::new(Vec::<InputId>::new()), 0),
        };
        let elapsed = self.budget.timing.elapsed;
        let left = self.settings.max_time.map(|max_time| max_time.saturating_sub(elapsed));
        let allowed = left.map_or(Duration::MAX, |it| it.mul_f64((1.0 - TRACE_SHARE) * TIME_MARGIN));
        let listening = wanted(&self.settings, elapsed).min(allowed);
        Ok(Some(self.issue(index, vec![Play { listening: Some(listening), properties: 1 << index, ..play }])))
    }
}

/// A way through the components that takes as many cells, and ordered pairs of them, as one trace can: two rounds
/// in each. Slow cells come first, as far as they fit into half of the `time`, which is in plain steps.
fn legs(survey: &Survey, time: f64) -> Vec<Vec<Cell>> {
    let (map, mut legs, mut time) = (&survey.map, Vec::new(), time / 2.0);
    let cells_after = |exit: &Cell| {
        let is_after = |&cell: &Cell| map.target(*exit).is_some_and(|it| map.leads_to(it, map.state(cell)));
        survey.cells().filter(is_after).count()
    };
    let (mut state, mut visited) = (map.start(), Vec::new());
    while let Some(here) = state.filter(|&it| !visited.contains(&map.component(it))) {
        visited.push(map.component(here));
        let (mut slow, quick): (Vec<_>, Vec<_>) =
            survey.cells_around(here, true).into_iter().partition(|&cell| map.cost(cell) >= SLOW);
        slow.sort_by(|&a, &b| map.cost(a).total_cmp(&map.cost(b)));
        slow.retain(|&cell| {
            time -= 2.0 * map.cost(cell);
            time >= 0.0
        });
        if !slow.is_empty() {
            legs.extend([[&slow[..], &quick].concat(), slow]);
        }
        legs.extend([quick.clone(), quick]);
        // A step that may end the trace would leave nothing to listen to.
        let is_safe = |&exit: &Cell| map.onwards(exit).count() == map.transitions(exit).len();
        let exits = survey.cells_around(here, false).into_iter().filter(is_safe);
        let exit = exits.filter(|&exit| map.target(exit).is_some()).min_by_key(|it| Reverse(cells_after(it)));
        legs.push(Vec::from_iter(exit));
        state = exit.and_then(|exit| map.target(exit));
    }
    legs
}
