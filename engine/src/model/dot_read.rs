//! Gives a DOT graph its meaning as an MDP or a Mealy machine.

use std::collections::BTreeSet;

use super::dot_graph::{self, Edge, Graph};
use super::dot_text::unescaped;
use super::dot_write::FORMAT_COMMENT;
use super::{MAX_LABEL_BYTES, Model, ModelError, long_label};
use crate::Output;
use crate::mdp::{Mdp, Transition};
use crate::trace::{InputId, OutputId, Outputs};

const MAX_INPUTS: usize = 1_000;
/// States times inputs, each of which takes memory whether it has edges or not.
const MAX_CELLS: usize = 10_000_000;
/// Probabilities written to two decimals may each be off by this much.
const COARSEST_ROUNDING: f64 = 0.005;
/// Sums of probabilities that a program printed in full are this exact.
const FLOAT_ROUNDING: f64 = 1e-6;

/// One line of an edge's label, taken apart.
struct Arc<'a> {
    edge: &'a Edge<'a>,
    input: &'a str,
    output: OutputId,
    probability: f64,
    /// How far rounding may have moved the probability.
    rounding: f64,
}

pub(super) fn read(text: &str) -> Result<Model, ModelError> {
    let graph = dot_graph::parse(text)?;
    let is_marker = |node: u32| name(&graph, node).starts_with("__start");
    let (entries, edges): (Vec<&Edge>, Vec<&Edge>) =
        graph.edges.iter().partition(|edge| is_marker(edge.source));
    if entries.is_empty() {
        return Err(ModelError::new(1, "the model has no initial state; add an edge `__start0 -> STATE`"));
    }
    let is_mealy = is_mealy(&graph, &edges, &is_marker);
    let mut outputs = Outputs::default();
    let mut number = |output: Output| outputs.insert_full(output).0 as OutputId;
    let mut labels = Vec::new();
    for (node, (name, attributes)) in graph.nodes.iter().enumerate() {
        let label = attributes.label.as_deref().filter(|&label| label != "\\N").unwrap_or(name);
        if label.len() > MAX_LABEL_BYTES {
            return Err(long_label(1));
        }
        labels.push(number(match &attributes.output {
            _ if is_mealy => Output::parse("start"),
            _ if is_marker(node as u32) => Output::parse(""),
            Some(exact) => Output::parse(exact),
            None => output_of(label),
        }));
    }

    let mut arcs = Vec::new();
    for edge in edges {
        for line in edge.label.trim().split('\n') {
            let (action, share) = split_probability(line);
            let (input, output) = match split_output(action).filter(|_| is_mealy) {
                Some((input, output)) => (input.trim(), number(output_of(output))),
                None if share.is_some() => (action.trim(), labels[edge.target as usize]),
                None => ("", 0),
            };
            arcs.push(arc(edge, input, output, share)?);
            if input.is_empty() {
                let cause = format!(
                    "the edge's label is \"{line:.60}\"; write \"input:probability\" on every edge, or \"input / output\" on every edge"
                );
                return Err(ModelError::new(edge.line, cause));
            }
        }
    }
    let inputs: Vec<&str> = arcs.iter().map(|arc| arc.input).collect::<BTreeSet<_>>().into_iter().collect();
    if inputs.is_empty() {
        return Err(ModelError::new(
            1,
            "the model has no inputs; add an edge such as `a -> b [label=\"go:1\"]`",
        ));
    }
    if inputs.len() > MAX_INPUTS || inputs.len() * labels.len() > MAX_CELLS {
        let cause = format!(
            "the model is past the limit of {MAX_INPUTS} inputs, or of {MAX_CELLS} states times inputs"
        );
        return Err(ModelError::new(1, cause));
    }

    let is_random = entries.iter().any(|edge| edge.target != entries[0].target);
    let entries = &entries[..if is_random { entries.len() } else { 1 }];
    let mut start = Vec::new();
    for edge in entries {
        let share = Some(edge.label.trim()).filter(|label| is_random && label.parse::<f64>().is_ok());
        start.push(arc(edge, "", labels[edge.target as usize], share)?);
    }
    let mut mdp = Mdp::new(inputs.len(), distribution(&graph, &start)?);
    arcs.sort_by_key(|arc| (arc.edge.source, arc.input));
    let mut groups = arcs.chunk_by(|a, b| (a.edge.source, a.input) == (b.edge.source, b.input)).peekable();
    for state in 0..labels.len() as u32 {
        for input in mdp.inputs() {
            let cell = (state, inputs[usize::from(input as InputId)]);
            let group = groups.next_if(|group| (group[0].edge.source, group[0].input) == cell);
            mdp.push(distribution(&graph, group.unwrap_or_default())?);
        }
    }
    Ok(Model::new(&mdp, inputs.into_iter().map(unescaped).collect(), &outputs))
}

fn name<'a>(graph: &'a Graph, node: u32) -> &'a str {
    graph.nodes.get_index(node as usize).map_or("", |(name, _)| name)
}

/// An MDP's inputs may hold a slash too. Its states then have labels that are more than their names.
fn is_mealy(graph: &Graph, edges: &[&Edge], is_marker: &dyn Fn(u32) -> bool) -> bool {
    let is_name = |name: &str, label: &str| {
        [name, "", "\\N"].contains(&label) || label.trim_start_matches(['s', 'q']).parse::<u64>().is_ok()
    };
    let mut states = graph.nodes.iter().zip(0..).filter(|&(_, node)| !is_marker(node));
    graph.attributes.comment.as_deref() != Some(FORMAT_COMMENT)
        && edges.iter().all(|edge| edge.label.contains('/'))
        && (edges.iter().any(|edge| split_probability(&edge.label).1.is_none())
            || states.all(|((name, node), _)| is_name(name, node.label.as_deref().unwrap_or(""))))
}

fn split_probability(label: &str) -> (&str, Option<&str>) {
    match label.rsplit_once(':') {
        Some((action, share)) if share.trim().parse::<f64>().is_ok() => (action, Some(share.trim())),
        _ => (label, None),
    }
}

fn split_output(action: &str) -> Option<(&str, &str)> {
    action.split_once(" / ").or_else(|| action.split_once('/'))
}

fn output_of(label: &str) -> Output {
    let names: Vec<String> =
        label.split("__").map(|name| unescaped(name.trim()).replace(char::is_whitespace, "_")).collect();
    Output::from_names(names.iter().map(String::as_str))
}

fn arc<'a>(
    edge: &'a Edge,
    input: &'a str,
    output: OutputId,
    share: Option<&str>,
) -> Result<Arc<'a>, ModelError> {
    let share = share.unwrap_or("1");
    let probability: f64 = share.parse().unwrap_or(f64::NAN);
    if !(0.0..=1.0 + FLOAT_ROUNDING).contains(&probability) {
        return Err(ModelError::new(
            edge.line,
            format!("{share:.40} is no probability; write a number from 0 to 1"),
        ));
    }
    let decimals = share.split_once('.').map_or(0, |(_, decimals)| decimals.len().min(20));
    let rounding = (0.5 * 0.1_f64.powi(decimals as i32)).min(COARSEST_ROUNDING);
    Ok(Arc { edge, input, output, probability, rounding })
}

fn distribution(graph: &Graph, arcs: &[Arc]) -> Result<Vec<Transition>, ModelError> {
    let Some(first) = arcs.first() else { return Ok(Vec::new()) };
    let total: f64 = arcs.iter().map(|arc| arc.probability).sum();
    let tolerance = FLOAT_ROUNDING + arcs.iter().map(|arc| arc.rounding).sum::<f64>();
    if (total - 1.0).abs() > tolerance.min(0.1) {
        let cause = match first.input {
            "" => "there are several initial states; keep one, or label their edges with probabilities that sum to 1".into(),
            input => format!(
                "the probabilities of input \"{input:.60}\" in state \"{:.60}\" sum to {}; make them sum to 1",
                name(graph, first.edge.source),
                (total * 1e9).round() / 1e9,
            ),
        };
        return Err(ModelError::new(first.edge.line, cause));
    }
    let transition = |arc: &Arc| Transition {
        output: arc.output,
        target: arc.edge.target,
        probability: arc.probability / total,
    };
    let mut transitions: Vec<_> = arcs.iter().filter(|arc| arc.probability > 0.0).map(transition).collect();
    // The order of the file's lines must not change what a seed draws.
    transitions.sort_by_key(|transition| name(graph, transition.target));
    Ok(transitions)
}
