//! Machines like real protocol stacks, with a crash planted in them, behind a line that may be noisy.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use indexmap::IndexSet;
use probbbc_engine::{Model, Property};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

pub use crate::bugs::Bug;
use crate::bugs::Trigger;
use crate::generators::build_model;
use crate::planted::{Planted, SPARE_STEPS};

/// A stack has no place for a bug if this many draws find none.
const MOST_DRAWS: usize = 200;

/// A state, and an input in it.
pub(crate) type Transition = (usize, usize);

/// A deterministic Mealy machine that starts in state 0.
pub struct Stack {
    /// For each state and input, the next state and the output.
    moves: Vec<Vec<(usize, usize)>>,
    /// The fewest steps from each state to each other, if any lead there.
    distances: Vec<Vec<Option<usize>>>,
}

/// What the line between host and target does to the inputs and the replies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Line {
    /// Nothing.
    Clean,
    /// 3% of the inputs are lost, and 3% of the replies. Both look the same.
    Lossy,
    /// Half of the replies have one of two irrelevant words.
    Chatty,
}

impl Stack {
    /// A random stack in which each state can be reached from an earlier one. Most other inputs are ignored,
    /// or end the session.
    pub fn random(seed: u64, states: usize, inputs: usize) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let usual: Vec<usize> = (0..inputs).map(|_| random.random_range(0..3)).collect();
        let mut step = |state: usize, input: usize| match random.random_range(0..10) {
            0..5 => (state, usual[input]),
            5..7 => (0, 3),
            _ => (random.random_range(0..states), random.random_range(0..7)),
        };
        let mut moves: Vec<Vec<_>> =
            (0..states).map(|state| (0..inputs).map(|input| step(state, input)).collect()).collect();
        let mut free: Vec<(usize, usize)> = Vec::new();
        for state in 1..states {
            free.extend((0..inputs).map(|input| (state - 1, input)));
            let (source, input) = free.remove(random.random_range(free.len() / 2..free.len()));
            moves[source][input] = (state, random.random_range(3..7));
        }
        Self::new(moves)
    }

    /// Reads edges of the form `s0 -> s1 [label="input / output"]`. A missing edge leaves the state as it is.
    pub fn from_dot(text: &str) -> Result<Self, String> {
        let edges: Vec<(&str, &str, &str)> = (text.lines().filter_map(|line| line.split_once("->")))
            .map(|(source, rest)| {
                let target = rest.split(['[', ';']).next().unwrap_or_default();
                (source.trim(), target.trim(), rest.split('"').nth(1).unwrap_or_default())
            })
            .collect();
        let start = (edges.iter().find(|edge| edge.0.starts_with("__start")))
            .ok_or("it has no initial state; add an edge such as `__start0 -> s0`")?;
        let (mut states, mut inputs, mut outputs) =
            (IndexSet::from([start.1]), IndexSet::new(), IndexSet::new());
        let mut known = BTreeMap::new();
        for &(source, target, label) in &edges {
            let Some((input, output)) = label.split_once('/') else { continue };
            let transition = (states.insert_full(source).0, inputs.insert_full(input.trim()).0);
            known.insert(transition, (states.insert_full(target).0, outputs.insert_full(output.trim()).0));
        }
        if known.is_empty() {
            return Err("it is no Mealy machine; label its edges as `input / output`".into());
        }
        let step = |state, input| known.get(&(state, input)).copied().unwrap_or((state, 0));
        let row = |state| (0..inputs.len()).map(|input| step(state, input)).collect();
        Ok(Self::new((0..states.len()).map(row).collect()))
    }

    fn new(moves: Vec<Vec<(usize, usize)>>) -> Self {
        let from = |start: usize| {
            let (mut distances, mut open) = (vec![None; moves.len()], VecDeque::from([(start, 0)]));
            while let Some((state, steps)) = open.pop_front() {
                if distances[state].is_none() {
                    distances[state] = Some(steps);
                    open.extend(moves[state].iter().map(|&(next, _)| (next, steps + 1)));
                }
            }
            distances
        };
        Self { distances: (0..moves.len()).map(from).collect(), moves }
    }

    pub(crate) fn inputs(&self) -> usize {
        self.moves[0].len()
    }

    /// The transitions that leave `states`.
    pub(crate) fn transitions(&self, states: &[usize]) -> Vec<Transition> {
        states.iter().flat_map(|&state| (0..self.inputs()).map(move |input| (state, input))).collect()
    }

    /// The fewest steps that lead to `goal` after a transition.
    pub(crate) fn steps_after(&self, (state, input): Transition, goal: usize) -> Option<usize> {
        self.distances[self.moves[state][input].0][goal]
    }

    /// The states in the order of their distance from reset, without those that nothing leaves.
    pub(crate) fn live_states(&self) -> Vec<usize> {
        let mut order = vec![0];
        for index in 0.. {
            let Some(&state) = order.get(index) else { break };
            for &(next, _) in &self.moves[state] {
                order.extend((!order.contains(&next)).then_some(next));
            }
        }
        order.retain(|&state| {
            self.moves.len() == 1 || self.moves[state].iter().any(|&(next, _)| next != state)
        });
        order
    }

    /// The model of [`Stack::try_plant`], for a stack that has a place for `bug`.
    pub fn plant(&self, bug: Bug, line: Line, seed: u64) -> Model {
        self.try_plant(bug, line, seed).expect("the stack has a place for the bug").model
    }

    /// The stack with `bug` at a place that `seed` draws, behind `line`, unless it has no such place.
    pub fn try_plant(&self, bug: Bug, line: Line, seed: u64) -> Option<Planted> {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        (0..MOST_DRAWS).filter_map(|_| bug.draw(self, &mut random)).find_map(|trigger| {
            let shortest = self.steps_to_crash(&trigger);
            (shortest.is_some() || bug == Bug::None)
                .then(|| Planted { model: self.model(&trigger, line), shortest })
        })
    }

    fn steps_to_crash(&self, trigger: &Trigger) -> Option<usize> {
        let (mut seen, mut open) = (BTreeSet::from([(0, 0)]), VecDeque::from([(0, 0, 0)]));
        while let Some((state, memory, steps)) = open.pop_front() {
            for (input, &(next, _)) in self.moves[state].iter().enumerate() {
                let (remembered, risk) = trigger(memory, (state, input));
                if risk > 0.0 {
                    return Some(steps + 1);
                }
                open.extend(seen.insert((next, remembered)).then_some((next, remembered, steps + 1)));
            }
        }
        None
    }

    fn model(&self, trigger: &Trigger, line: Line) -> Model {
        // The machine's state, the bug's memory, and the answer with its extra word, unless it was lost.
        type State = Option<(usize, usize, Option<(usize, &'static str)>)>;
        let label = |state: State| match state {
            None => "crash".into(),
            Some((.., None)) => "silence".into(),
            Some((.., Some((output, extra)))) => format!("r{output}{extra}"),
        };
        let exchanges: &[(f64, bool, Option<&'static str>)] = match line {
            Line::Clean => &[(1.0, true, Some(""))],
            Line::Lossy => &[(0.94, true, Some("")), (0.03, true, None), (0.03, false, None)],
            Line::Chatty => {
                &[(0.5, true, Some("")), (0.3, true, Some("__busy")), (0.2, true, Some("__beat"))]
            }
        };
        build_model(Some((0, 0, Some((99, "")))), self.inputs(), label, |state: State, input| {
            let Some((state, memory, _)) = state else { return vec![(None, 1.0)] };
            let ((next, output), (remembered, risk)) =
                (self.moves[state][input], trigger(memory, (state, input)));
            let outcomes = exchanges.iter().flat_map(|&(share, arrives, extra)| match arrives {
                true => [
                    (None, share * risk),
                    (Some((next, remembered, extra.map(|it| (output, it)))), share * (1.0 - risk)),
                ],
                false => [(None, 0.0), (Some((state, memory, None)), share)],
            });
            let mut sums = BTreeMap::<State, f64>::new();
            outcomes.for_each(|(state, share)| *sums.entry(state).or_default() += share);
            sums.into_iter().collect()
        })
    }
}

/// The property whose horizon just fits the crash of `model`, and a few more tries.
pub fn property_for(model: &Model) -> Property {
    let within = |steps: usize| Property::parse(&format!("F<={steps} crash")).unwrap();
    within((1..100).find(|&steps| model.optimum(&within(steps)).unwrap() > 0.0).unwrap() + SPARE_STEPS)
}
