//! The kinds of bug that can be planted in a stack. None shows in a reply before it strikes.

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};
use rand_pcg::Pcg64Mcg;

use crate::stacks::{Stack, Transition};

/// The chance of a crash once its conditions are met, where the kind of bug does not give one.
const EVERY_SECOND_TIME: f64 = 0.5;

/// A kind of bug. Unless it gives a chance, it crashes the stack every second time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bug {
    /// The stack is healthy.
    None,
    /// One input in one state crashes it with this chance.
    OnInput(f64),
    /// A sequence of this many inputs from one state.
    Sequence(usize),
    /// A transition on a cycle of one or two steps, once it has been taken this often since reset.
    Leak(usize),
    /// Like [`Bug::OnInput`], for an input that leaves the state as it is, and so can be retried at once.
    Retried(f64),
    /// This many transitions in order, with any steps between them, and at least two.
    InOrder(usize),
    /// Like [`Bug::Leak`], on a cycle of three or four steps.
    SessionLeak(usize),
    /// One input queues items in one state, some others drain them, and a transition of a next state trips on
    /// this many.
    Backlog(usize),
    /// This many particular inputs, but only as the first after reset.
    ColdStart(usize),
    /// One transition adds to a counter, another subtracts from it, and it overflows at this depth.
    Unbalanced(usize),
    /// One transition frees what a later one uses, unless a third, between them, has allocated it again.
    UseAfterFree,
    /// One transition, but only after this many steps without a reset.
    Uptime(usize),
}

/// A bug in its place. It takes its memory, which is 0 after reset, and the transition that is taken. It gives
/// its new memory, and the chance of a crash.
pub(crate) type Trigger = Box<dyn Fn(usize, Transition) -> (usize, f64)>;

impl Bug {
    /// Draws a place in `stack`. A draw may find none, or one from which the crash cannot be reached.
    pub(crate) fn draw(self, stack: &Stack, random: &mut Pcg64Mcg) -> Option<Trigger> {
        let live = stack.live_states();
        let (everywhere, deep) = (stack.transitions(&live), stack.transitions(&live[live.len() / 2..]));
        let cycle = |transition: Transition| Some(stack.steps_after(transition, transition.0)? + 1);
        let is_loop = |transition| cycle(transition) == Some(1);
        let word = |length, random: &mut Pcg64Mcg| -> Vec<usize> {
            (0..length).map(|_| random.random_range(0..stack.inputs())).collect()
        };
        Some(match self {
            Self::None => Box::new(|_, _| (0, 0.0)),
            Self::OnInput(chance) => on(pick(&deep, random, |_| true)?, chance),
            Self::Sequence(length) => sequence(pick(&deep, random, |_| true)?, word(length, random)),
            Self::Leak(times) => leak(pick(&deep, random, |it| matches!(cycle(it), Some(1 | 2)))?, times),
            Self::Retried(chance) => on(pick(&everywhere, random, is_loop)?, chance),
            Self::InOrder(count) => {
                let mut chain = vec![pick(&everywhere, random, |_| true)?];
                while chain.len() < count {
                    let last = *chain.last()?;
                    chain.push(pick(&everywhere, random, |it| stack.steps_after(last, it.0) >= Some(2))?);
                }
                in_order(chain)
            }
            Self::SessionLeak(times) => {
                leak(pick(&everywhere, random, |it| matches!(cycle(it), Some(3 | 4)))?, times)
            }
            Self::Backlog(items) => {
                let fill = pick(&everywhere, random, is_loop)?;
                let mut drains = stack.transitions(&[fill.0]);
                drains.retain(|&it| it != fill && is_loop(it));
                drains.shuffle(random);
                drains.truncate(drains.len().div_ceil(2));
                let trip = pick(&everywhere, random, |it| stack.steps_after(fill, it.0) == Some(1))?;
                backlog(fill, drains, trip, items)
            }
            Self::ColdStart(length) => cold_start(word(length, random)),
            Self::Unbalanced(depth) => {
                let add = pick(&everywhere, random, |it| cycle(it).is_some())?;
                let is_between_adds =
                    |it: Transition| stack.steps_after(add, it.0).and(stack.steps_after(it, add.0)).is_some();
                unbalanced(add, pick(&everywhere, random, |it| it != add && is_between_adds(it))?, depth)
            }
            Self::UseAfterFree => {
                let free = pick(&everywhere, random, |_| true)?;
                let usage = pick(&everywhere, random, |it| stack.steps_after(free, it.0) >= Some(1))?;
                // Allocating takes at most a short detour, or few traces would ever do it.
                let direct = stack.steps_after(free, usage.0)?;
                let is_on_the_way = |it: Transition| {
                    let legs = stack.steps_after(free, it.0).zip(stack.steps_after(it, usage.0));
                    it != free && it != usage && legs.is_some_and(|(there, on)| there + on <= direct)
                };
                use_after_free(free, pick(&everywhere, random, is_on_the_way)?, usage)
            }
            Self::Uptime(steps) => uptime(pick(&everywhere, random, |_| true)?, steps),
        })
    }
}

fn pick(
    among: &[Transition],
    random: &mut Pcg64Mcg,
    fits: impl Fn(Transition) -> bool,
) -> Option<Transition> {
    Vec::from_iter(among.iter().copied().filter(|&it| fits(it))).choose(random).copied()
}

fn risk(is_met: bool) -> f64 {
    if is_met { EVERY_SECOND_TIME } else { 0.0 }
}

fn on(place: Transition, chance: f64) -> Trigger {
    Box::new(move |_, taken| (0, if taken == place { chance } else { 0.0 }))
}

/// `start` stands for the first input of `word`.
fn sequence(start: Transition, word: Vec<usize>) -> Trigger {
    Box::new(move |matched, taken| match matched > 0 && taken.1 == word[matched] {
        true => ((matched + 1) % word.len(), risk(matched + 1 == word.len())),
        false => (usize::from(taken == start), 0.0),
    })
}

fn leak(place: Transition, times: usize) -> Trigger {
    Box::new(move |leaked, taken| {
        let leaked = times.min(leaked + usize::from(taken == place));
        (leaked, risk(taken == place && leaked == times))
    })
}

fn in_order(chain: Vec<Transition>) -> Trigger {
    Box::new(move |matched, taken| {
        let matched = matched + usize::from(taken == chain[matched]);
        (matched % chain.len(), risk(matched == chain.len()))
    })
}

fn backlog(fill: Transition, drains: Vec<Transition>, trip: Transition, items: usize) -> Trigger {
    Box::new(move |queued, taken| {
        let queued = if drains.contains(&taken) { 0 } else { items.min(queued + usize::from(taken == fill)) };
        (queued, risk(taken == trip && queued == items))
    })
}

fn cold_start(word: Vec<usize>) -> Trigger {
    Box::new(move |matched, (_, input)| match word.get(matched) == Some(&input) {
        true => (matched + 1, risk(matched + 1 == word.len())),
        false => (word.len(), 0.0),
    })
}

fn unbalanced(add: Transition, subtract: Transition, depth: usize) -> Trigger {
    Box::new(move |count, taken| {
        let count =
            depth.min(count + usize::from(taken == add)).saturating_sub(usize::from(taken == subtract));
        (count, risk(taken == add && count == depth))
    })
}

fn use_after_free(free: Transition, allocate: Transition, usage: Transition) -> Trigger {
    Box::new(move |freed, taken| {
        let was_freed = freed == 1;
        (usize::from(taken == free || (was_freed && taken != allocate)), risk(taken == usage && was_freed))
    })
}

fn uptime(place: Transition, steps: usize) -> Trigger {
    Box::new(move |age, taken| (steps.min(age + 1), risk(taken == place && age == steps)))
}
