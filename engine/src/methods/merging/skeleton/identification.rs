//! Sends the inputs that best tell which of several states the target is in.

use std::sync::Arc;

use indexmap::IndexSet;
use rand::RngExt;

use super::DISTANCE_DISCOUNT;
use crate::Random;
use crate::mdp::{StateId, Transition};
use crate::planner::Tracker;
use crate::policy::{Cursor, Policy};
use crate::trace::{InputId, Trace};

/// The most inputs that are sent to tell states apart. States that need more are treated as alike.
const LONGEST_SEPARATION: usize = 12;
/// Only this many of the likeliest candidates are compared with all the others, which bounds the work.
const LIKELIEST_CANDIDATES: usize = 4;

/// How soon any two states of a hypothesis can be told apart.
pub(super) struct Separations {
    tracker: Tracker,
    /// For each length from 1, the class of each state. States in one class answer all sequences of that
    /// length alike.
    classes: Vec<Vec<usize>>,
}

impl Separations {
    /// Computes the classes by partition refinement.
    pub(super) fn new(tracker: Tracker) -> Self {
        let (mut separations, states) = (Self { classes: Vec::new(), tracker }, 0..);
        let states = states.take(separations.tracker.mdp.states());
        while separations.classes.len() < LONGEST_SEPARATION {
            let (mut signatures, last) = (IndexSet::<Vec<_>>::new(), separations.classes.last());
            let class = |state: StateId| {
                let steps = separations.tracker.mdp.inputs().map(|input| separations.usual(state, input));
                let signature =
                    steps.map(|step| step.map(|it| (it.output, last.map(|last| last[it.target as usize]))));
                signatures.insert_full(signature.collect()).0
            };
            let classes: Vec<usize> = states.clone().map(class).collect();
            if last == Some(&classes) {
                break;
            }
            separations.classes.push(classes);
        }
        separations
    }

    /// The likeliest transition of `state` on `input`.
    fn usual(&self, state: StateId, input: InputId) -> Option<&Transition> {
        self.tracker
            .mdp
            .transitions(state, input)
            .iter()
            .max_by(|a, b| a.probability.total_cmp(&b.probability))
    }

    /// How much `input` does to tell two states apart, from 0 for nothing to 1 for at once.
    fn progress(&self, one: StateId, other: StateId, input: InputId) -> f64 {
        let Some((one, other)) = self.usual(one, input).zip(self.usual(other, input)) else { return 0.0 };
        let differ = |classes: &Vec<usize>| classes[one.target as usize] != classes[other.target as usize];
        match one.output == other.output {
            true => self
                .classes
                .iter()
                .position(differ)
                .map_or(0.0, |further| DISTANCE_DISCOUNT.powi(further as i32 + 1)),
            false => 1.0,
        }
    }

    /// The input that does most to tell the `candidates` apart, if any input helps. Each score is multiplied
    /// by `jitter`.
    pub(super) fn best_input(
        &self,
        candidates: &[StateId],
        mut jitter: impl FnMut() -> f64,
    ) -> Option<InputId> {
        let score = |input| {
            let pairs = (0..candidates.len().min(LIKELIEST_CANDIDATES))
                .flat_map(|one| (one + 1..candidates.len()).map(move |other| (one, other)));
            let progress = |(one, other): (usize, usize)| {
                self.progress(candidates[one], candidates[other], input) / (1 + one) as f64
            };
            (input, pairs.map(progress).sum::<f64>() * jitter())
        };
        let best = self.tracker.mdp.inputs().map(score).max_by(|a, b| a.1.total_cmp(&b.1));
        best.filter(|&(_, score)| score > 0.0).map(|(input, _)| input)
    }
}

/// A policy that sends some inputs, finds out which state they have led to, and leaves the rest of the trace
/// to another policy.
pub(super) struct Query {
    pub(super) inputs: Vec<InputId>,
    /// The states that the inputs may lead to, the likeliest first.
    pub(super) candidates: Vec<StateId>,
    pub(super) separations: Arc<Separations>,
    /// The tracker that `then` uses. The query follows the state on it, so that `then` can take over.
    pub(super) tracker: Arc<Tracker>,
    /// The policy for the rest of the trace.
    pub(super) then: Arc<dyn Policy>,
    /// The most steps that `then` may take.
    pub(super) further_steps: u32,
}

impl Query {
    /// The most steps that the whole trace takes.
    pub(super) fn length(&self) -> u32 {
        (self.inputs.len() + if self.candidates.is_empty() { 0 } else { LONGEST_SEPARATION }) as u32
            + self.further_steps
    }

    /// The next of the given inputs, or then one that tells the remaining candidates apart. `None` once the
    /// query is done.
    fn own_input(&self, trace: &Trace, random: &mut Random) -> Option<InputId> {
        let Some(answered) = trace.steps.get(self.inputs.len()..) else {
            return Some(self.inputs[trace.steps.len()]);
        };
        let skeleton = &self.separations.tracker;
        let follow = |state: &StateId| {
            let next = |state, &(input, output): &_| {
                Some(skeleton.mdp.follow(state, input, skeleton.line_noise.denoised(output))?.target)
            };
            answered.iter().try_fold(*state, next)
        };
        let left: IndexSet<StateId> = self.candidates.iter().filter_map(follow).collect();
        let input = self.separations.best_input(&Vec::from_iter(left), || random.random_range(1.0..1.3));
        // With nothing to tell apart, any input may show a new state.
        let any = || {
            (answered.is_empty() && !self.candidates.is_empty())
                .then(|| random.random_range(skeleton.mdp.inputs()))
        };
        input.or_else(any).filter(|_| answered.len() < LONGEST_SEPARATION)
    }
}

impl Policy for Query {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, random: &mut Random) -> Option<InputId> {
        // Once the other policy has taken over, or a reply was lost, the query has no further say.
        let is_own = cursor.steps_after_query == 0 && !self.tracker.is_lost(trace.last_output());
        if let Some(input) = is_own.then(|| self.own_input(trace, random)).flatten() {
            cursor.state = self.tracker.state_after(cursor.state, trace);
            return Some(input);
        }
        cursor.steps_after_query += 1;
        self.then.choose(trace, cursor, random).filter(|_| cursor.steps_after_query <= self.further_steps)
    }
}
