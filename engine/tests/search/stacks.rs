//! Machines like real protocol stacks, with a crash planted in them, behind a line that may be noisy.

use probbbc_engine::{Model, Property};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::generators::build_model;

/// The horizon is this many steps longer than the shortest way to the crash, which leaves room to try again.
const SPARE_STEPS: u32 = 4;

/// A deterministic Mealy machine that starts in state 0: for each state and input, the next state and the output.
pub(crate) struct Stack(pub(crate) Vec<Vec<(usize, usize)>>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Bug {
    None,
    /// One input in one state crashes it with this chance.
    OnInput(f64),
    /// A sequence of this many inputs from one state crashes it every second time.
    Sequence(usize),
    /// One step of a short cycle crashes it every second time, once it has been taken this often since reset.
    Leak(usize),
}

/// What the line between host and target does to the inputs and the replies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Line {
    Clean,
    /// 3% of the inputs are lost, and 3% of the replies. Both look the same.
    Lossy,
    /// Half of the replies have one of two irrelevant words.
    Chatty,
}

impl Stack {
    /// A random stack in which each state can be reached from an earlier one. Most other inputs are ignored,
    /// or end the session.
    pub(crate) fn random(seed: u64, states: usize, inputs: usize) -> Self {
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
        Self(moves)
    }

    /// The states in the order of their distance from reset, without those that nothing leaves.
    fn live_states(&self) -> Vec<usize> {
        let mut order = vec![0];
        for index in 0.. {
            let Some(&state) = order.get(index) else { break };
            for &(next, _) in &self.0[state] {
                order.extend((!order.contains(&next)).then_some(next));
            }
        }
        order.retain(|&state| self.0.len() == 1 || self.0[state].iter().any(|&(next, _)| next != state));
        order
    }

    /// The stack with `bug` at a place that `seed` draws from its deeper half, behind `line`.
    pub(crate) fn plant(&self, bug: Bug, line: Line, seed: u64) -> Model {
        let (mut random, live, inputs) = (Pcg64Mcg::seed_from_u64(seed), self.live_states(), self.0[0].len());
        let is_on_cycle = |&(state, input): &(usize, usize)| {
            let next = self.0[state][input].0;
            next == state || self.0[next].iter().any(|&(back, _)| back == state)
        };
        let places =
            live[live.len() / 2..].iter().flat_map(|&state| (0..inputs).map(move |input| (state, input)));
        let places: Vec<_> =
            places.filter(|place| !matches!(bug, Bug::Leak(_)) || is_on_cycle(place)).collect();
        let place = *places.choose(&mut random).unwrap();
        let word: Vec<usize> = (0..8).map(|_| random.random_range(0..inputs)).collect();
        // Takes the bug's memory and a step, and gives its new memory and the chance of a crash.
        let strike = |memory: usize, step: (usize, usize)| match bug {
            Bug::OnInput(chance) if step == place => (0, chance),
            Bug::Sequence(length) if memory > 0 && step.1 == word[memory] => {
                if memory + 1 == length {
                    (0, 0.5)
                } else {
                    (memory + 1, 0.0)
                }
            }
            Bug::Sequence(_) => (usize::from(step == place), 0.0),
            Bug::Leak(times) if step == place => {
                ((memory + 1).min(times), if memory + 1 >= times { 0.5 } else { 0.0 })
            }
            _ => (memory, 0.0),
        };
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
        build_model(Some((0, 0, Some((99, "")))), inputs, label, |state: State, input| {
            let Some((state, memory, _)) = state else { return vec![(None, 1.0)] };
            let ((next, output), (remembered, risk)) = (self.0[state][input], strike(memory, (state, input)));
            let outcomes = exchanges.iter().flat_map(|&(share, arrives, extra)| match arrives {
                true => [
                    (None, share * risk),
                    (Some((next, remembered, extra.map(|it| (output, it)))), share * (1.0 - risk)),
                ],
                false => [(None, 0.0), (Some((state, memory, None)), share)],
            });
            let mut sums = std::collections::BTreeMap::<State, f64>::new();
            outcomes.for_each(|(state, share)| *sums.entry(state).or_default() += share);
            sums.into_iter().collect()
        })
    }
}

/// The property whose horizon just fits the crash of `model`, and a few more tries.
pub(crate) fn property_for(model: &Model) -> Property {
    let within = |steps: u32| Property::parse(&format!("F<={steps} crash")).unwrap();
    within((1..100).find(|&steps| model.optimum(&within(steps)).unwrap() > 0.0).unwrap() + SPARE_STEPS)
}
