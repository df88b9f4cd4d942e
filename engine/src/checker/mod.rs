//! The probabilistic model checker.

mod elimination;
mod end_components;
mod extrapolation;
mod graph;
mod induced_chain;
mod product;
mod solver;

use indexmap::IndexSet;

use self::end_components::Quotient;
pub(crate) use self::graph::components;
use self::graph::{Edge, Graph, Vertex};
pub(crate) use self::induced_chain::{InducedChain, LabelledEdge};
use self::product::Product;
use self::solver::Solution;
use crate::controller::{Controller, Node, NodeId, Table};
use crate::mdp::{Mdp, StateId, Transition};
use crate::monitor::{TooLarge, WON, is_decided};
use crate::objective::Objective;
use crate::statistics::NEGLIGIBLE;

/// A smaller relative difference between two values may be rounding.
const ROUNDING: f64 = 1e-14;

/// The greatest probability of the objective, and how to attain it.
pub(crate) struct Optimum {
    product: Product,
    solution: Solution,
}

impl Optimum {
    pub(crate) fn new(mdp: &Mdp, objective: &mut Objective) -> Result<Self, TooLarge> {
        let product = Product::new(mdp, objective, None, &|_| None)?;
        let solution = solve(&product.graph, objective.monitor.is_safety())?;
        Ok(Self { product, solution })
    }

    pub(crate) fn value(&self) -> f64 {
        self.product.start_value(&self.solution)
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
            let next = table(&mut vertices, transitions, self.product.graph.edges(choice))?;
            controller.nodes.push(Node { input, next, fallback: None });
        }
        Some(controller)
    }
}

/// The probability of the objective under `controller`. `missing_input` gives the transition for an input
/// that a state lacks. If it gives none, the objective is lost there.
pub(crate) fn value_of(
    mdp: &Mdp,
    objective: &mut Objective,
    controller: &Controller,
    missing_input: &dyn Fn(StateId) -> Option<Transition>,
) -> Result<f64, TooLarge> {
    let product = Product::new(mdp, objective, Some(controller), missing_input)?;
    Ok(product.start_value(&solve(&product.graph, objective.monitor.is_safety())?))
}

/// The probability of the objective under `controller` when traces are cut after `max_length` steps.
pub(crate) fn cut_value_of(
    mdp: &Mdp,
    objective: &mut Objective,
    controller: &Controller,
    max_length: u32,
) -> Result<f64, TooLarge> {
    let product = Product::new(mdp, objective, Some(controller), &|_| None)?;
    let mut mass = vec![0.0; product.graph.states()];
    let mut present: Vec<Edge> = product.start.clone();
    let mut won = 0.0;
    for _ in 0..max_length {
        let mut reached = Vec::new();
        for (vertex, share) in present.drain(..).filter(|&(_, share)| share > NEGLIGIBLE) {
            won += if vertex == WON { share } else { 0.0 };
            for &(target, probability) in
                product.graph.choices(vertex).flat_map(|choice| product.graph.edges(choice))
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
    let value =
        |vertex: Vertex| if is_decided(vertex) { f64::from(vertex) } else { objective.undecided_value() };
    Ok((won + present.iter().map(|&(vertex, share)| share * value(vertex)).sum::<f64>()).min(1.0))
}

/// The greatest probability of winning from each state. `staying_wins` says how a path counts that is never
/// decided.
fn solve(graph: &Graph, staying_wins: bool) -> Result<Solution, TooLarge> {
    let component = graph.components(|_| true);
    let is_on_no_cycle = |state: Vertex| {
        let mut edges = graph.choices(state).flat_map(|choice| graph.edges(choice));
        edges.all(|&(target, _)| component[target as usize] != component[state as usize])
    };
    if (0..graph.states() as Vertex).all(is_on_no_cycle) {
        return solver::solve(graph, &component);
    }
    let quotient = Quotient::new(graph, staying_wins);
    Ok(quotient.expand(graph, &solver::solve(&quotient.graph, &quotient.graph.components(|_| true))?))
}
