//! A policy that takes given cells of a hypothesis, and finds its own way from one to the next.

use std::sync::Arc;

use rand::seq::SliceRandom;

use super::map::{Cell, Map};
use crate::Random;
use crate::policy::{Cursor, Play, Policy};
use crate::trace::{InputId, Trace};

/// Legs that are taken in order. The cells of one leg are taken in any order, the nearest first. The trace ends
/// where the target contradicts the hypothesis.
pub(crate) struct Itinerary {
    map: Arc<Map>,
    legs: Vec<Vec<Cell>>,
}

impl Itinerary {
    /// The play that takes these `legs`, in at most `longest` steps.
    pub(crate) fn play(map: &Arc<Map>, legs: Vec<Vec<Cell>>, longest: u32) -> Play {
        let (mut state, mut steps) = (map.start(), 0.0);
        for &cell in legs.iter().flatten() {
            let way = state.map(|state| map.distance(state, map.state(cell))).filter(|it| it.is_finite());
            (state, steps) = (map.target(cell).or(state), steps + 1.0 + f64::from(way.unwrap_or(0.0)));
        }
        // Chance and lost replies can make the way longer than expected.
        Play::exploring(Arc::new(Self { map: map.clone(), legs }), longest.min((2.0 * steps) as u32))
    }
}

impl Policy for Itinerary {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, random: &mut Random) -> Option<InputId> {
        let (map, (input, output)) = (&self.map, trace.last_event());
        map.tracker.follow(&mut cursor.possible, input, output);
        // An input whose reply was lost may never have arrived.
        cursor.pending.extend(cursor.sent.take().filter(|_| map.tracker.is_lost(output)));
        let state = *cursor.possible.first().filter(|_| !map.is_ending(output))?;
        loop {
            if let Some(place) = cursor.pending.iter().rposition(|&cell| map.state(cell) == state) {
                cursor.sent = Some(cursor.pending.remove(place));
                return cursor.sent.map(|cell| map.input(cell));
            }
            let goals = cursor.pending.iter().map(|&cell| map.state(cell));
            let nearest = goals.min_by(|&a, &b| map.distance(state, a).total_cmp(&map.distance(state, b)));
            if let Some(input) = nearest.and_then(|goal| map.next_input(state, goal)) {
                return Some(input);
            }
            cursor.pending.clone_from(self.legs.get(cursor.legs)?);
            cursor.pending.shuffle(random);
            cursor.legs += 1;
        }
    }
}
