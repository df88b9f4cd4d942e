//! Collapses the places where a strategy could circle for ever, and leads a strategy back out of them.

use std::collections::VecDeque;

use super::game::{Game, Vertex, grouped};
use super::values::Solution;
use crate::monitor::{LOST, WON};

/// A game with each maximal end component as one state. Every strategy on it ends in a decision.
pub(super) struct Quotient {
    pub(super) game: Game,
    /// The state of the quotient that each state has become.
    class: Vec<u32>,
    /// The original state and choice behind each choice. `None` is staying for ever.
    origin: Vec<Option<(Vertex, usize)>>,
    /// Whether each original choice stays within an end component.
    stays: Vec<bool>,
}

impl Quotient {
    pub(super) fn new(game: &Game, staying_wins: bool) -> Self {
        let (class, stays) = end_components(game);
        let (mut quotient, mut origin) = (Game::new(), Vec::new());
        let states = grouped(&class);
        for members in states.chunk_by(|&a, &b| class[a as usize] == class[b as usize]).skip(WON as usize + 1)
        {
            if members.iter().flat_map(|&state| game.choices(state)).any(|choice| stays[choice]) {
                quotient.push_choice([(if staying_wins { WON } else { LOST }, 1.0)]);
                origin.push(None);
            }
            for &state in members {
                for choice in game.choices(state).filter(|&choice| !stays[choice]) {
                    // Coming back only repeats the choice, so the other outcomes share its probability.
                    let edges =
                        game.edges(choice).iter().map(|&(target, share)| (class[target as usize], share));
                    let leaving = edges.filter(|&(target, _)| target != class[state as usize]);
                    let total: f64 = leaving.clone().map(|(_, share)| share).sum();
                    quotient.push_choice(leaving.map(|(target, share)| (target, share / total)));
                    origin.push(Some((state, choice)));
                }
            }
            quotient.end_state();
        }
        Self { game: quotient, class, origin, stays }
    }

    /// The solution of the original `game`. Within an end component, it heads for the chosen exit.
    pub(super) fn expand(&self, game: &Game, solved: &Solution) -> Solution {
        let values = self.class.iter().map(|&class| solved.values[class as usize]).collect();
        let staying = |state: Vertex| game.choices(state).filter(|&choice| self.stays[choice]);
        let mut choices = vec![None; game.states()];
        let mut settled = VecDeque::new();
        for (state, choice) in solved.choices.iter().filter_map(|&choice| self.origin[choice?]) {
            choices[state as usize] = Some(choice);
            settled.push_back(state);
        }
        let mut arrivals = vec![Vec::new(); game.states()];
        for state in 0..game.states() as Vertex {
            for &(target, _) in staying(state).flat_map(|choice| game.edges(choice)) {
                arrivals[target as usize].push(state);
            }
        }
        while let Some(target) = settled.pop_front() {
            for &state in &arrivals[target as usize] {
                if choices[state as usize].is_none() {
                    let progress = |choice: usize| -> f64 {
                        let nearer =
                            game.edges(choice).iter().filter(|edge| choices[edge.0 as usize].is_some());
                        nearer.map(|&(_, share)| share).sum()
                    };
                    choices[state as usize] =
                        staying(state).max_by(|&a, &b| progress(a).total_cmp(&progress(b)));
                    settled.push_back(state);
                }
            }
        }
        for (state, choice) in choices.iter_mut().enumerate() {
            *choice = choice.or_else(|| staying(state as Vertex).next());
        }
        Solution { values, choices }
    }
}

/// Numbers the states so that those of one maximal end component share a number, and marks its choices.
fn end_components(game: &Game) -> (Vec<u32>, Vec<bool>) {
    let mut stays = vec![true; game.choice_count()];
    let mut arrivals = vec![Vec::new(); game.states()];
    for state in 0..game.states() as Vertex {
        for choice in game.choices(state) {
            game.edges(choice)
                .iter()
                .for_each(|&(target, _)| arrivals[target as usize].push((state, choice as u32)));
        }
    }
    loop {
        let component = game.components(|choice| stays[choice]);
        let leaves = |state: Vertex, choice: usize| {
            game.edges(choice)
                .iter()
                .any(|&(target, _)| component[target as usize] != component[state as usize])
        };
        let all = (0..game.states() as Vertex)
            .flat_map(|state| game.choices(state).map(move |choice| (state, choice as u32)));
        let mut leaving: Vec<_> =
            all.filter(|&(state, choice)| stays[choice as usize] && leaves(state, choice as usize)).collect();
        if leaving.is_empty() {
            return (component, stays);
        }
        // Following up on states that have run out of choices saves a round for each link of a chain.
        while let Some((state, choice)) = leaving.pop() {
            if std::mem::take(&mut stays[choice as usize]) && !game.choices(state).any(|choice| stays[choice])
            {
                leaving.append(&mut arrivals[state as usize]);
            }
        }
    }
}
