//! Gives a DOT graph its meaning as an MDP or a Mealy machine.

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::escapes::unescaped;
use super::parser::{self, Edge, Graph, MAX_EDGES, MAX_NODES};
use super::probability::{WrittenProbability, may_sum_to_one};
use super::write::FORMAT_COMMENT;
use crate::Output;
use crate::mdp::{Mdp, StateId, Transition};
use crate::model::{Model, ModelError, past_limit};
use crate::trace::{InputId, OutputId, Outputs, RESET};

const MAX_INPUTS: usize = 1_000;
/// States times inputs, each of which takes memory whether it has edges or not, and transitions.
const MAX_SIZE: usize = 4_000_000;

/// One line of an edge's label, taken apart.
struct Arc<'a> {
    edge: &'a Edge<'a>,
    input: InputId,
    output: OutputId,
    share: WrittenProbability,
}

struct Reader<'a> {
    graph: &'a Graph<'a>,
    is_mealy: bool,
    inputs: IndexSet<String, FxBuildHasher>,
    outputs: Outputs,
    /// The output of each node.
    labels: Vec<OutputId>,
}

pub(in crate::model) fn read(text: &str) -> Result<Model, ModelError> {
    let graph = parser::parse(text)?;
    let (entries, edges): (Vec<&Edge>, Vec<&Edge>) =
        graph.edges.iter().partition(|edge| is_marker(graph.name(edge.source)));
    if entries.is_empty() {
        return Err(ModelError::new(1, "the model has no initial state; add an edge `__start0 -> STATE`"));
    }
    if edges.is_empty() {
        return Err(ModelError::new(
            1,
            "the model has no inputs; add an edge such as `a -> b [label=\"go:1\"]`",
        ));
    }
    let mut reader = Reader::new(&graph, is_mealy(&graph, &edges));
    let mut arcs = Vec::new();
    for edge in edges {
        for line in edge.label.trim().split('\n') {
            arcs.push(reader.arc(edge, line)?);
        }
        if arcs.len() > MAX_EDGES {
            return Err(past_limit(edge.line, MAX_EDGES, "edges"));
        }
    }
    reader.sort_inputs(&mut arcs);
    reader.check_size(&arcs)?;
    let mdp = reader.mdp(reader.start(&entries)?, arcs)?;
    let Reader { inputs, outputs, .. } = reader;
    drop(graph);
    Ok(Model::new(&mdp, inputs.into_iter().collect(), &outputs))
}

impl<'a> Reader<'a> {
    fn new(graph: &'a Graph, is_mealy: bool) -> Self {
        let mut outputs = Outputs::default();
        let labels = graph.nodes.iter().map(|(name, attributes)| {
            let label = attributes.label.as_deref().filter(|&label| label != "\\N").unwrap_or(name);
            let output = output_of(if is_mealy { "start" } else { label });
            outputs.insert_full(output).0 as OutputId
        });
        Self { graph, is_mealy, labels: labels.collect(), inputs: IndexSet::default(), outputs }
    }

    fn arc(&mut self, edge: &'a Edge, line: &str) -> Result<Arc<'a>, ModelError> {
        let (action, share) = match split_probability(line) {
            // An output may end in a number, as in `status:200`.
            (_, Some(number)) if self.is_mealy && WrittenProbability::parse(number).is_none() => (line, None),
            split => split,
        };
        let parts = action.split_once(" / ").or_else(|| action.split_once('/'));
        let (input, output) = match parts.filter(|_| self.is_mealy) {
            Some((input, output)) => {
                (input.trim(), self.outputs.insert_full(output_of(output)).0 as OutputId)
            }
            None if share.is_some() => (action.trim(), self.labels[edge.target as usize]),
            None => ("", 0),
        };
        if input.is_empty() {
            let remedy = "write \"input:probability\" on every edge, or \"input / output\" on every edge";
            return Err(ModelError::new(edge.line, format!("the edge's label is \"{line:.60}\"; {remedy}")));
        }
        let input = self.inputs.insert_full(unescaped(input)).0;
        if input >= MAX_INPUTS {
            return Err(past_limit(edge.line, MAX_INPUTS, "inputs"));
        }
        if self.outputs.len() > MAX_NODES + 1 {
            return Err(past_limit(edge.line, MAX_NODES, "distinct outputs"));
        }
        Ok(Arc { edge, input: input as InputId, output, share: share_on(edge, share)? })
    }

    /// The order of the file's lines must not change what a seed draws.
    fn sort_inputs(&mut self, arcs: &mut [Arc]) {
        let unsorted = self.inputs.clone();
        self.inputs.sort_unstable();
        let places: Vec<usize> = unsorted.iter().flat_map(|name| self.inputs.get_index_of(name)).collect();
        arcs.iter_mut().for_each(|arc| arc.input = places[usize::from(arc.input)] as InputId);
    }

    /// A state of a Mealy machine is copied for each output that leads to it, edges and all.
    fn check_size(&self, arcs: &[Arc]) -> Result<(), ModelError> {
        let mut copies = vec![0; self.labels.len()];
        let arrivals: FxHashSet<_> = arcs.iter().map(|arc| (arc.edge.target, arc.output)).collect();
        arrivals.into_iter().for_each(|(state, _)| copies[state as usize] += 1);
        let cells: usize = copies.iter().map(|&count: &usize| count.max(1) * self.inputs.len()).sum();
        let transitions: usize = arcs.iter().map(|arc| copies[arc.edge.source as usize].max(1)).sum();
        if cells + transitions > MAX_SIZE {
            return Err(past_limit(1, MAX_SIZE, "transitions and pairs of a state and an input, as an MDP"));
        }
        Ok(())
    }

    fn start(&self, entries: &[&Edge]) -> Result<Vec<Transition>, ModelError> {
        let is_random = entries.iter().any(|edge| edge.target != entries[0].target);
        let mut arcs = Vec::new();
        for &edge in if is_random { entries } else { &entries[..1] } {
            let share = Some(edge.label.trim()).filter(|label| is_random && label.parse::<f64>().is_ok());
            let output = self.labels[edge.target as usize];
            arcs.push(Arc { edge, input: RESET, output, share: share_on(edge, share)? });
        }
        self.distribution(&arcs)
    }

    fn mdp(&self, start: Vec<Transition>, mut arcs: Vec<Arc>) -> Result<Mdp, ModelError> {
        let cell = |arc: &Arc| (arc.edge.source, arc.input);
        arcs.sort_by_key(cell);
        let mut groups = arcs.chunk_by(|a, b| cell(a) == cell(b)).peekable();
        let mut mdp = Mdp::new(self.inputs.len(), start);
        for state in 0..self.labels.len() as StateId {
            for input in mdp.inputs() {
                let group = groups.next_if(|group| cell(&group[0]) == (state, input));
                mdp.push(self.distribution(group.unwrap_or_default())?);
            }
        }
        Ok(mdp)
    }

    fn distribution(&self, arcs: &[Arc]) -> Result<Vec<Transition>, ModelError> {
        let Some(first) = arcs.first() else { return Ok(Vec::new()) };
        let total: f64 = arcs.iter().map(|arc| arc.share.probability).sum();
        if !may_sum_to_one(total, arcs.iter().map(|arc| arc.share)) {
            let cause = match self.inputs.get_index(first.input.into()) {
                None => "there are several initial states; keep one, or label their edges with probabilities that sum to 1".into(),
                Some(input) => format!(
                    "the probabilities of input \"{input:.60}\" in state \"{:.60}\" sum to {}; make them sum to 1",
                    self.graph.name(first.edge.source),
                    (total * 1e9).round() / 1e9,
                ),
            };
            return Err(ModelError::new(first.edge.line, cause));
        }
        let mut transitions: Vec<_> = (arcs.iter().filter(|arc| arc.share.probability > 0.0))
            .map(|arc| Transition {
                output: arc.output,
                target: arc.edge.target,
                probability: arc.share.probability / total,
            })
            .collect();
        transitions.sort_by_key(|to| (&self.outputs[to.output as usize], self.graph.name(to.target)));
        Ok(transitions)
    }
}

fn is_marker(name: &str) -> bool {
    name.starts_with("__start")
}

/// An MDP's inputs may hold a slash too. Its states then have labels that are more than their names.
fn is_mealy(graph: &Graph, edges: &[&Edge]) -> bool {
    let is_name = |name: &str, label: &str| {
        [name, "", "\\N"].contains(&label) || label.trim_start_matches(['s', 'q']).parse::<u64>().is_ok()
    };
    let mut states = graph.nodes.iter().filter(|(name, _)| !is_marker(name));
    graph.attributes.comment.as_deref() != Some(FORMAT_COMMENT)
        && edges.iter().all(|edge| edge.label.contains('/'))
        && (edges.iter().any(|edge| split_probability(&edge.label).1.is_none())
            || states.all(|(name, node)| is_name(name, node.label.as_deref().unwrap_or(""))))
}

fn split_probability(label: &str) -> (&str, Option<&str>) {
    match label.rsplit_once(':') {
        Some((action, share)) if share.trim().parse::<f64>().is_ok() => (action, Some(share.trim())),
        _ => (label, None),
    }
}

fn share_on(edge: &Edge, written: Option<&str>) -> Result<WrittenProbability, ModelError> {
    let written = written.unwrap_or("1");
    let refusal = || format!("{written:.40} is no probability; write a number from 0 to 1");
    WrittenProbability::parse(written).ok_or_else(|| ModelError::new(edge.line, refusal()))
}

fn output_of(label: &str) -> Output {
    let names: Vec<String> =
        label.split("__").map(|name| unescaped(name.trim()).replace(char::is_whitespace, "_")).collect();
    Output::from_names(names.iter().map(String::as_str))
}
