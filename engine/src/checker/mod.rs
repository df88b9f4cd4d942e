//! The probabilistic model checker.

mod chain;
mod elimination;
mod end_components;
mod game;
mod product;
mod values;

use indexmap::IndexSet;

pub(crate) use self::chain::{Chain, Move};
use self::end_components::Quotient;
use self::game::{Edge, Game, Vertex};
use self::product::Product;
use self::values::Solution;
use crate::controller::{Controller, Node, NodeId, Table};
use crate::mdp::{Mdp, StateId, Transition};
use crate::monitor::{TooLarge, WON, is_decided};
use crate::objective::Objective;

/// The greatest probability of the objective, and how to attain it.
pub(crate) struct Optimum {
    product: Product,
    solution: Solution,
}

impl Optimum {
    pub(crate) fn new(mdp: &Mdp, objective: &mut Objective) -> Result<Self, TooLarge> {
        let product = Product::new(mdp, objective, None, &|_| None)?;
        let solution = solve(&product.game, objective.monitor.is_safety())?;
        Ok(Self { product, solution })
    }

    pub(crate) fn value(&self) -> f64 {
        self.product.start_value(&self.solution.values)
    }

    /// The optimal strategy. There is none if it would have to tell states apart that show the same output.
    pub(crate) fn controller(&self, mdp: &Mdp) -> Option<Controller> {
        let mut vertices = IndexSet::<Vertex>::new();
        let table = |vertices: &mut IndexSet<Vertex>, transitions: &[Transition], edges: &[Edge]| {
            let open = transitions
                .iter()
                .zip(edges)
                .filter(|(_, edge)| self.solution.choices[edge.0 as usize].is_some());
            let mut table: Table = open
                .map(|(transition, edge)| (transition.output, vertices.insert_full(edge.0).0 as NodeId))
                .collect();
            table.sort_unstable();
            table.dedup();
            table.is_sorted_by(|a, b| a.0 < b.0).then_some(table)
        };
        let mut controller = Controller::uniform(mdp.inputs().len());
        controller.start = table(&mut vertices, &mdp.start, &self.product.start)?;
        while let Some(&vertex) = vertices.get_index(controller.nodes.len()) {
            let choice = self.solution.choices[vertex as usize]?;
            let input = self.product.inputs[choice];
            let transitions = mdp.transitions(self.product.state(vertex), input);
            let next = table(&mut vertices, transitions, self.product.game.edges(choice))?;
            controller.nodes.push(Node { input, next, fallback: None });
        }
        Some(controller)
    }
}

/// The probability of the objective under `controller`. An input that is not on offer in a state does what
/// `idle` gives for it, and loses if that is nothing.
pub(crate) fn value_of(
    mdp: &Mdp,
    objective: &mut Objective,
    controller: &Controller,
    idle: &dyn Fn(StateId) -> Option<Transition>,
) -> Result<f64, TooLarge> {
    let product = Product::new(mdp, objective, Some(controller), idle)?;
    Ok(product.start_value(&solve(&product.game, objective.monitor.is_safety())?.values))
}

/// The probability of the objective under `controller` when traces are cut after `max_length` steps.
pub(crate) fn cut_value_of(
    mdp: &Mdp,
    objective: &mut Objective,
    controller: &Controller,
    max_length: u32,
) -> Result<f64, TooLarge> {
    /// Less undecided mass than this changes nothing that a run could measure.
    const NEGLIGIBLE: f64 = 1e-12;
    let product = Product::new(mdp, objective, Some(controller), &|_| None)?;
    let mut mass = vec![0.0; product.game.states()];
    let mut present: Vec<Edge> = product.start.clone();
    let mut won = 0.0;
    for _ in 0..max_length {
        let mut reached = Vec::new();
        for (vertex, share) in present.drain(..).filter(|&(_, share)| share > NEGLIGIBLE) {
            won += if vertex == WON { share } else { 0.0 };
            for &(target, probability) in
                product.game.choices(vertex).flat_map(|choice| product.game.edges(choice))
            {
                if mass[target as usize] == 0.0 {
                    reached.push(target);
                }
                mass[target as usize] += share * probability;
            }
        }
        present
            .extend(reached.into_iter().map(|vertex| (vertex, std::mem::take(&mut mass[vertex as usize]))));
    }
    let worth =
        |vertex: Vertex| if is_decided(vertex) { f64::from(vertex) } else { objective.undecided_value() };
    Ok((won + present.iter().map(|&(vertex, share)| share * worth(vertex)).sum::<f64>()).min(1.0))
}

fn solve(game: &Game, staying_wins: bool) -> Result<Solution, TooLarge> {
    let component = game.components(|_| true);
    let goes_on = |state: Vertex| {
        let mut edges = game.choices(state).flat_map(|choice| game.edges(choice));
        edges.all(|&(target, _)| component[target as usize] != component[state as usize])
    };
    if (0..game.states() as Vertex).all(goes_on) {
        return values::solve(game, &component);
    }
    let quotient = Quotient::new(game, staying_wins);
    Ok(quotient.expand(game, &values::solve(&quotient.game, &quotient.game.components(|_| true))?))
}
