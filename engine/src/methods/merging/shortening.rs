//! Shortens a success that came after the horizon, until it fits or nothing more can be left out.
//!
//! This is delta debugging: each replay leaves out one piece of the shortest known input sequence.

use std::collections::BTreeMap;
use std::ops::Range;

use rand::RngExt;
use rustc_hash::FxHashSet;

use super::recurrence::Recurrence;
use crate::Random;
use crate::planner::{Routes, Tracker};
use crate::trace::{InputId, Trace};

/// Each piece is left out this many times, which shows a success that comes every second time at 95%
/// confidence.
const PASSES: u32 = 5;
/// Shortening ends after this many replays in a row that find nothing shorter, as a long sequence has very
/// many pieces.
const MOST_REPLAYS: u32 = 300;

/// The successes after the horizon. Those that end in different inputs may have different causes, so the
/// shortest one of each kind is kept for each last input.
#[derive(Default)]
pub(super) struct Shortening {
    successes: BTreeMap<(Kind, InputId), LateSuccess>,
    /// Present if the property has a threshold, which a sure success can break where a rare one does not.
    recurrence: Option<Recurrence>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    /// Any success. It is shortened only while no trace has succeeded within the horizon.
    Any,
    /// A success that came again when its inputs were sent again. No rare success can take its place.
    Recurring,
}

/// One success after the horizon, and how far the attempts to shorten it have come.
struct LateSuccess {
    /// The trace, up to the step that succeeded.
    trace: Trace,
    /// The pieces that the present pass has yet to leave out. The next one is the last.
    pieces: Vec<Piece>,
    /// The sequences that the present pass has sent. In a run of equal inputs, many pieces give the same
    /// sequence.
    sent: FxHashSet<Vec<InputId>>,
    finished_passes: u32,
    replays: u32,
}

/// A stretch of steps to leave out of a trace.
struct Piece {
    steps: Range<usize>,
    /// Whether the hypothesis's quickest route to the state after these steps takes their place.
    is_replaced_by_route: bool,
}

impl Shortening {
    pub(super) fn new(has_threshold: bool) -> Self {
        Self { successes: BTreeMap::new(), recurrence: has_threshold.then(Recurrence::default) }
    }

    /// Takes note of a trace that succeeded at its last step, which was too late.
    pub(super) fn note(&mut self, trace: &Trace) {
        if let Some(key) = self.key_if_shortest(Kind::Any, trace) {
            self.successes.insert(key, LateSuccess::new(trace.clone()));
        }
    }

    /// Counts such a trace towards its recurrence, and takes note of it once it recurs.
    pub(super) fn note_if_recurring(&mut self, trace: &Trace) {
        let Some(key) = self.key_if_shortest(Kind::Recurring, trace) else { return };
        let Some(recurrence) = &mut self.recurrence else { return };
        if recurrence.note(trace.inputs().collect()) {
            self.successes.insert(key, LateSuccess::new(trace.clone()));
        }
    }

    /// The key for `trace` as a success of this `kind`, unless one that is as short has that key already.
    fn key_if_shortest(&self, kind: Kind, trace: &Trace) -> Option<(Kind, InputId)> {
        let key = (kind, trace.inputs().last()?);
        self.successes
            .get(&key)
            .is_none_or(|known| trace.steps.len() < known.trace.steps.len())
            .then_some(key)
    }

    /// Drops the successes that are not known to recur.
    pub(super) fn keep_only_recurring(&mut self) {
        self.successes.retain(|&(kind, _), _| kind == Kind::Recurring);
    }

    /// The inputs of a success to send again unchanged, to see whether it recurs.
    pub(super) fn next_to_resend(&mut self) -> Option<Vec<InputId>> {
        self.recurrence.as_mut()?.next()
    }

    pub(super) fn is_under_way(&self) -> bool {
        self.successes.values().any(|success| success.lacks_passes(PASSES))
    }

    /// The length of the shortest success whose first pass is unfinished, and that has replays left.
    pub(super) fn untried_length(&self) -> Option<usize> {
        self.successes.values().filter(|success| success.lacks_passes(1)).map(|it| it.trace.steps.len()).min()
    }

    /// The next input sequence to replay.
    pub(super) fn next(
        &mut self,
        tracker: &Tracker,
        routes: &Routes,
        random: &mut Random,
    ) -> Option<Vec<InputId>> {
        let open = self.successes.values_mut().filter(|success| success.lacks_passes(PASSES));
        open.min_by_key(|it| (it.finished_passes, it.trace.steps.len()))?.next(tracker, routes, random)
    }
}

impl LateSuccess {
    fn new(trace: Trace) -> Self {
        Self { trace, pieces: Vec::new(), sent: FxHashSet::default(), finished_passes: 0, replays: 0 }
    }

    /// Whether fewer than the `wanted` passes are finished, and replays are left.
    fn lacks_passes(&self, wanted: u32) -> bool {
        self.finished_passes < wanted && self.replays < MOST_REPLAYS
    }

    /// The inputs without the next piece. Gives nothing at the end of a pass.
    fn next(&mut self, tracker: &Tracker, routes: &Routes, random: &mut Random) -> Option<Vec<InputId>> {
        let states = tracker.states_along(&self.trace);
        if self.sent.is_empty() {
            self.pieces = pieces(&states, random);
        }
        while let Some(Piece { steps, is_replaced_by_route }) = self.pieces.pop() {
            let mut inputs: Vec<InputId> = self.trace.inputs().collect();
            let goal = states[steps.end].filter(|_| is_replaced_by_route);
            inputs.splice(steps, goal.map(|state| routes.to(state).inputs_from_reset()).unwrap_or_default());
            if inputs.len() < self.trace.steps.len() && self.sent.insert(inputs.clone()) {
                self.replays += 1;
                return Some(inputs);
            }
        }
        self.sent.clear();
        self.finished_passes += 1;
        None
    }
}

/// The pieces to leave out of a trace that passes through these `states`. None of them includes the last
/// step. They are shuffled so that the longer ones, which gain more, tend to be at the end and so are tried
/// first.
fn pieces<State: PartialEq>(states: &[Option<State>], random: &mut Random) -> Vec<Piece> {
    let last_step = states.len() - 2;
    let left_out = |steps| Piece { steps, is_replaced_by_route: false };
    let sizes =
        || std::iter::successors(Some(1), |size| Some(2 * size)).take_while(|&size| size <= last_step);
    let mut pieces: Vec<Piece> = Vec::new();
    for size in sizes() {
        let starts = (0..=last_step - size).step_by(size.div_ceil(2));
        pieces.extend(starts.map(|start| left_out(start..start + size)));
        pieces.push(Piece { steps: 0..last_step + 1 - size, is_replaced_by_route: true });
    }
    // A cycle can go without changing the rest of the way, if the hypothesis is right.
    for start in (0..last_step).filter(|&start| states[start].is_some()) {
        let end = (start + 1..=last_step).find(|&end| states[end] == states[start]);
        pieces.extend(end.map(|end| left_out(start..end)));
    }
    let mut keyed: Vec<(f64, Piece)> =
        pieces.into_iter().map(|it| (random.random::<f64>().ln() / it.steps.len() as f64, it)).collect();
    keyed.sort_by(|a, b| a.0.total_cmp(&b.0));
    keyed.into_iter().map(|(_, piece)| piece).collect()
}
