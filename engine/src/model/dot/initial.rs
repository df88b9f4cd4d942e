//! Finds the initial state of a graph.

use super::parser::{Edge, Graph, Shape, is_start_marker};
use crate::model::ModelError;
use crate::nearest;

const REMEDY: &str =
    "name it with `--initial STATE` for `check`, or `initial = \"STATE\"` in a spec's [target]";

/// The edges that only point at an initial state, and the others. Without a `__start0`, they are those of a node
/// that nothing leads to, and whose edges have no labels.
pub(super) fn entries_and_edges<'a>(graph: &'a Graph) -> (Vec<&'a Edge<'a>>, Vec<&'a Edge<'a>>) {
    let mut is_marker = Vec::from_iter(graph.nodes.keys().map(|name| is_start_marker(name)));
    if !graph.edges.iter().any(|edge| is_marker[edge.source as usize]) {
        is_marker.fill(true);
        for edge in &graph.edges {
            is_marker[edge.source as usize] &= edge.label.text.trim().is_empty();
            is_marker[edge.target as usize] = false;
        }
    }
    graph.edges.iter().partition(|edge| is_marker[edge.source as usize])
}

/// The state with this `name`, or else the only one with that label.
pub(super) fn named(graph: &Graph, name: &str) -> Result<u32, ModelError> {
    let states = || graph.nodes.iter().zip(0..).filter(|((it, _), _)| !is_start_marker(it));
    let labelled = states().filter(|((_, node), _)| node.label.as_ref().is_some_and(|it| it.text == name));
    let found = states().find(|((it, _), _)| *it == name).or_else(|| only(labelled));
    found.map(|(_, state)| state).ok_or_else(|| {
        let nearest = nearest(name, states().map(|((it, _), _)| &**it)).unwrap_or_default();
        ModelError::new(
            1,
            format!("no one state is called \"{name:.60}\"; the nearest name is \"{nearest:.60}\""),
        )
    })
}

/// The state from which the `edges` reach all the others, if there is just one.
pub(super) fn only_possible(graph: &Graph, edges: &[&Edge]) -> Result<u32, ModelError> {
    let (mut successors, mut is_entered) =
        (vec![Vec::new(); graph.nodes.len()], vec![false; graph.nodes.len()]);
    for &&Edge { source, target, .. } in edges {
        successors[source as usize].push(target as usize);
        is_entered[target as usize] |= source != target;
    }
    let root = only((0..successors.len()).filter(|&it| !successors[it].is_empty() && !is_entered[it]));
    let mut open = Vec::from_iter(root);
    while let Some(state) = open.pop() {
        open.append(&mut successors[state]);
    }
    // To take such a node for a state would add a step to every trace, and so tip a bounded formula.
    if let Some((name, node)) = root.and_then(|it| graph.nodes.get_index(it))
        && (node.shape == Shape::Blank || node.label.as_ref().map_or(name, |it| &it.text).trim().is_empty())
    {
        let cause =
            format!("the node \"{name:.60}\" is drawn as if it only pointed at the initial state; {REMEDY}");
        return Err(ModelError::new(1, cause));
    }
    root.filter(|_| successors.iter().all(Vec::is_empty)).map(|it| it as u32).ok_or_else(|| {
        let first = graph.name(edges[0].source);
        let cause = format!(
            "the model has no initial state, and several could be it, such as \"{first:.60}\"; {REMEDY}, or add an edge `__start0 -> STATE`"
        );
        ModelError::new(1, cause)
    })
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}
