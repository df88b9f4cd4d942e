//! Collapses the end components: the sets of states in which a strategy could stay for ever. Value iteration
//! from above converges only once they are gone.

use std::collections::VecDeque;

use super::graph::{Graph, Vertex, sorted_by_component};
use super::solver::Solution;
use crate::monitor::{LOST, WON};

/// A graph with each maximal end component as one state. Every strategy on it ends in a decision.
pub(super) struct Quotient {
    pub(super) graph: Graph,
    /// The state of the quotient that each state has become.
    class: Vec<u32>,
    /// The original state and choice behind each choice, or `None` for the choice to stay for ever.
    origin: Vec<Option<(Vertex, usize)>>,
    /// Whether each original choice stays within an end component.
    stays: Vec<bool>,
}

impl Quotient {
    pub(super) fn new(graph: &Graph, staying_wins: bool) -> Self {
        let (class, stays) = end_components(graph);
        let (mut quotient, mut origin) = (Graph::new(), Vec::new());
        let states = sorted_by_component(&class);
        for members in states.chunk_by(|&a, &b| class[a as usize] == class[b as usize]).skip(WON as usize + 1)
        {
            if members.iter().flat_map(|&state| graph.choices(state)).any(|choice| stays[choice]) {
                quotient.push_choice([(if staying_wins { WON } else { LOST }, 1.0)]);
                origin.push(None);
            }
            for &state in members {
                for choice in graph.choices(state).filter(|&choice| !stays[choice]) {
                    // Coming back only repeats the choice, so the other outcomes share its probability.
                    let edges =
                        graph.edges(choice).iter().map(|&(target, share)| (class[target as usize], share));
                    let leaving = edges.filter(|&(target, _)| target != class[state as usize]);
                    let total: f64 = leaving.clone().map(|(_, share)| share).sum();
                    quotient.push_choice(leaving.map(|(target, share)| (target, share / total)));
                    origin.push(Some((state, choice)));
                }
            }
            quotient.end_state();
        }
        Self { graph: quotient, class, origin, stays }
    }

    /// Turns the quotient's solution into one of the original `graph`. Within an end component, each state's
    /// choice leads towards the state from which the component is left.
    pub(super) fn expand(&self, graph: &Graph, solved: &Solution) -> Solution {
        let values = self.class.iter().map(|&class| solved.values[class as usize]).collect();
        let staying = |state: Vertex| graph.choices(state).filter(|&choice| self.stays[choice]);
        let mut choices = vec![None; graph.states()];
        let mut settled = VecDeque::new();
        for (state, choice) in solved.choices.iter().filter_map(|&choice| self.origin[choice?]) {
            choices[state as usize] = Some(choice);
            settled.push_back(state);
        }
        let mut arrivals = vec![Vec::new(); graph.states()];
        for state in 0..graph.states() as Vertex {
            for &(target, _) in staying(state).flat_map(|choice| graph.edges(choice)) {
                arrivals[target as usize].push(state);
            }
        }
        while let Some(target) = settled.pop_front() {
            for &state in &arrivals[target as usize] {
                if choices[state as usize].is_none() {
                    let progress = |choice: usize| -> f64 {
                        let nearer =
                            graph.edges(choice).iter().filter(|edge| choices[edge.0 as usize].is_some());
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
        Solution { values, choices, can_win: solved.can_win }
    }
}

/// Numbers the states so that those of one maximal end component share a number, and marks its choices.
fn end_components(graph: &Graph) -> (Vec<u32>, Vec<bool>) {
    let mut stays = vec![true; graph.choice_count()];
    let mut arrivals = vec![Vec::new(); graph.states()];
    for state in 0..graph.states() as Vertex {
        for choice in graph.choices(state) {
            graph
                .edges(choice)
                .iter()
                .for_each(|&(target, _)| arrivals[target as usize].push((state, choice as u32)));
        }
    }
    loop {
        let component = graph.components(|choice| stays[choice]);
        let leaves = |state: Vertex, choice: usize| {
            graph
                .edges(choice)
                .iter()
                .any(|&(target, _)| component[target as usize] != component[state as usize])
        };
        let all = (0..graph.states() as Vertex)
            .flat_map(|state| graph.choices(state).map(move |choice| (state, choice as u32)));
        let mut leaving: Vec<_> =
            all.filter(|&(state, choice)| stays[choice as usize] && leaves(state, choice as usize)).collect();
        if leaving.is_empty() {
            return (component, stays);
        }
        // A state that has no staying choice left is in no end component, so the choices that lead to it
        // leave too. Removing them now saves one search for components for each state of a long path.
        while let Some((state, choice)) = leaving.pop() {
            if std::mem::take(&mut stays[choice as usize])
                && !graph.choices(state).any(|choice| stays[choice])
            {
                leaving.append(&mut arrivals[state as usize]);
            }
        }
    }
}
