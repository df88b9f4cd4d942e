//! Models with bugs that their outputs do not give away.

use std::collections::BTreeMap;
use std::fmt::Write;

use probbbc_engine::Model;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// Builds the model of all states that can be reached from `start`. For a state and an input, `step` gives
/// the next states with their probabilities.
pub fn build_model<S: Copy + Ord>(
    start: S,
    inputs: usize,
    label: impl Fn(S) -> String,
    step: impl Fn(S, usize) -> Vec<(S, f64)>,
) -> Model {
    let (mut numbers, mut open) = (BTreeMap::from([(start, 0)]), vec![start]);
    let mut dot = String::from("digraph {\n__start0 -> s0\n");
    while let Some(state) = open.pop() {
        let source = numbers[&state];
        writeln!(dot, "s{source} [label=\"{}\"]", label(state)).unwrap();
        for input in 0..inputs {
            for (next, probability) in step(state, input).into_iter().filter(|&(_, share)| share > 0.0) {
                let fresh = numbers.len();
                let target = *numbers.entry(next).or_insert_with(|| {
                    open.push(next);
                    fresh
                });
                writeln!(dot, "s{source} -> s{target} [label=\"i{input:02}:{probability}\"]").unwrap();
            }
        }
    }
    Model::from_dot(&(dot + "}")).unwrap()
}

/// Like [`build_model`], with a crash that no input leaves. `step` gives `None` for that state.
fn crashing<S: Copy + Ord>(
    start: S,
    inputs: usize,
    label: impl Fn(S) -> &'static str,
    step: impl Fn(S, usize) -> Vec<(Option<S>, f64)>,
) -> Model {
    let label = |state: Option<S>| state.map_or("crash", &label).to_string();
    build_model(Some(start), inputs, label, |state, input| {
        state.map_or(vec![(None, 1.0)], |state| step(state, input))
    })
}

/// A random sequence of `length` inputs.
fn secret(seed: u64, length: usize, inputs: usize) -> Vec<usize> {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    (0..length).map(|_| random.random_range(0..inputs)).collect()
}

/// A lock with four inputs and a code of five, of which the outputs give no hint. The whole code crashes it
/// half the time.
pub fn combination_lock(seed: u64) -> Model {
    let code = secret(seed, 5, 4);
    let step = |entered: usize, input| match (input == code[entered], entered + 1 == code.len()) {
        (false, _) => vec![(Some(0), 1.0)],
        (true, false) => vec![(Some(entered + 1), 1.0)],
        (true, true) => vec![(None, 0.5), (Some(0), 0.5)],
    };
    crashing(0, 4, |_| "ok", step)
}

/// A target in which a sequence of `length` inputs raises a hidden counter. Once that is at three, the last
/// of the four inputs may crash it.
pub fn hidden_counter(seed: u64, length: usize) -> Model {
    let first = secret(seed, 1, 3)[0];
    let step = |(count, entered): (u8, usize), input| {
        let entered = if input == (first + entered) % 3 { entered + 1 } else { usize::from(input == first) };
        let next = if entered == length { (3.min(count + 1), 0) } else { (count, entered) };
        let risk = if (count, input) == (3, 3) { 0.3 } else { 0.0 };
        vec![(None, risk), (Some(next), 1.0 - risk)]
    };
    crashing((0, 0), 4, |_| "ok", step)
}

/// A target with five inputs. A sequence of three leads to a state in which one input crashes it one time in
/// a hundred.
pub fn rare_bug(seed: u64) -> Model {
    let code = secret(seed, 4, 5);
    let step = |depth: usize, input| match (input == code[depth], depth) {
        (true, 3) => vec![(None, 0.01), (Some(3), 0.99)],
        (true, _) => vec![(Some(depth + 1), 0.9), (Some(depth), 0.1)],
        (false, _) => vec![(Some(depth.saturating_sub(input % 2)), 1.0)],
    };
    crashing(0, 5, |depth| ["idle", "open", "idle", "busy"][depth], step)
}

/// A chain of states that leads to a crash. One input skips ahead, but may leave the target stuck for good in
/// a state that still shows "idle".
pub fn dead_lookalike(seed: u64) -> Model {
    const DEAD: usize = 10;
    let shift = secret(seed, 1, 3)[0];
    let step = |depth: usize, input: usize| match (depth, (input + shift) % 3) {
        (DEAD, _) => vec![(Some(DEAD), 1.0)],
        (5, 0) => vec![(None, 0.4), (Some(0), 0.6)],
        (0..5, 0) => vec![(Some(depth + 1), 0.8), (Some(depth), 0.2)],
        (0 | 2, 1) => vec![(Some(depth + 3), 0.6), (Some(DEAD), 0.4)],
        _ => vec![(Some(0), 1.0)],
    };
    crashing(0, 3, |depth| ["idle", "busy"][depth % 2], step)
}

/// A protocol with few outputs for its states, mostly certain transitions, and a crash in its depths.
pub fn random_protocol(seed: u64, states: usize, inputs: usize) -> Model {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let labels: Vec<_> = (0..states).map(|_| ["a", "b", "c", "d", "e"][random.random_range(0..5)]).collect();
    let mut cells = Vec::new();
    for state in 0..states {
        for input in 0..inputs {
            let mut near = || random.random_range(state.saturating_sub(8)..states.min(state + 5));
            let (likely, other) = (if input == state % inputs { state + 1 } else { near() }, near());
            let slip = if random.random_bool(0.4) { random.random_range(1..8) as f64 / 16.0 } else { 0.0 };
            // States that an input leads to must differ in their outputs, or the trace would not tell them.
            let slip = if labels.get(likely) == labels.get(other) { 0.0 } else { slip };
            cells.push(vec![(Some(likely).filter(|&next| next < states), 1.0 - slip), (Some(other), slip)]);
        }
    }
    crashing(0, inputs, |state| labels[state], |state, input| cells[state * inputs + input].clone())
}

/// A small protocol in which one input in one state crashes it with the probability `risk`.
pub fn flawed_protocol(seed: u64, states: usize, inputs: usize, risk: f64) -> Model {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let labels: Vec<_> = (0..states).map(|_| ["a", "b", "c", "d"][random.random_range(0..4)]).collect();
    let flaw = random.random_range(0..states * inputs);
    let cell = |index: usize| {
        let (state, other) = (index / inputs, random.random_range(0..states));
        let likely = if index % inputs == state % inputs {
            (state + 1) % states
        } else {
            random.random_range(0..states)
        };
        let slip = if labels[likely] != labels[other] && random.random_bool(0.3) { 0.25 } else { 0.0 };
        let risk = if index == flaw { risk } else { 0.0 };
        vec![(None, risk), (Some(likely), (1.0 - risk) * (1.0 - slip)), (Some(other), (1.0 - risk) * slip)]
    };
    let cells: Vec<_> = (0..states * inputs).map(cell).collect();
    crashing(0, inputs, |state| labels[state], |state, input| cells[state * inputs + input].clone())
}

/// A broker with a publisher and a subscriber, which keeps only `capacity` messages for an absent subscriber.
/// No answer shows how full the queue is. The loss shows when the subscriber resumes its session.
pub fn short_queue(capacity: u8) -> Model {
    #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
    struct Broker {
        answer: &'static str,
        has_publisher: bool,
        has_subscriber: bool,
        is_persistent: bool,
        /// The QoS of the subscription, or 0 without one.
        qos: usize,
        has_retained: bool,
        queued: u8,
        /// One bit for each QoS in the queue.
        queued_qos: usize,
    }
    const MESSAGES: [&str; 4] = ["", "qos1", "qos2", "qos1__qos2"];
    let step = |old: Broker, input: usize| {
        let without_session = Broker { is_persistent: false, qos: 0, queued: 0, queued_qos: 0, ..old };
        let (answer, new) = match input {
            0 if !old.has_publisher => ("joined", Broker { has_publisher: true, ..old }),
            1 | 2 if old.has_publisher => ("left", Broker { has_publisher: false, ..old }),
            3 if !old.has_subscriber => ("joined", Broker { has_subscriber: true, ..without_session }),
            4 | 5 if old.has_subscriber => (
                "left",
                Broker { has_subscriber: false, ..if old.is_persistent { old } else { without_session } },
            ),
            6 if !old.has_subscriber => {
                let answer = match old.queued {
                    0 if old.is_persistent => "resumed",
                    0 => "joined",
                    queued if queued > capacity => "lost",
                    _ => MESSAGES[old.queued_qos],
                };
                (
                    answer,
                    Broker { has_subscriber: true, is_persistent: true, qos: old.qos, ..without_session },
                )
            }
            7..=9 if old.has_subscriber => ("granted", Broker { qos: [1, 2, 0][input - 7], ..old }),
            10..=12 if old.has_publisher => {
                let qos = old.qos.min(input - 9);
                let new = Broker { has_retained: old.has_retained || input == 12, ..old };
                match (qos, old.has_subscriber) {
                    (0, _) => ("taken", new),
                    (_, true) => (MESSAGES[qos], new),
                    _ => {
                        let queued = (old.queued + 1).min(capacity + 1);
                        ("taken", Broker { queued, queued_qos: old.queued_qos | qos, ..new })
                    }
                }
            }
            _ => ("refused", old),
        };
        vec![(Broker { answer, ..new }, 1.0)]
    };
    let label = |it: Broker| {
        let flags = [it.has_publisher, it.has_subscriber, it.qos > 0, it.has_retained].map(u8::from);
        format!("{}__flags{}{}{}{}", it.answer, flags[0], flags[1], flags[2], flags[3])
    };
    build_model(Broker { answer: "start", ..Broker::default() }, 13, label, step)
}
