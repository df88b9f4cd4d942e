//! Builds the MDP that a DOT graph stands for.

use std::borrow::Cow;

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::edge_label::{self, Written};
use super::escapes::unescaped;
use super::initial;
use super::kind::{Drawing, Kind};
use super::output_label::{OutputLabels, Separator};
use super::parser::{self, Edge, Graph, Label, MAX_EDGES, MAX_NODES, Shape};
use super::probability::{WrittenProbability, may_sum_to_one};
use super::state_label::{Layout, State};
use super::write::FORMAT_COMMENT;
use crate::mdp::{Mdp, StateId, Transition};
use crate::model::{Model, ModelError, past_limit};
use crate::normalized;
use crate::trace::{InputId, OutputId, Outputs, RESET};

const MAX_INPUTS: usize = 1_000;
/// The limit on the transitions plus the pairs of a state and an input. A pair takes memory even without edges.
const MAX_SIZE: usize = 4_000_000;

/// What reset gives in a Mealy machine, whose states have no outputs.
const MEALY_RESET_OUTPUT: &str = "start";
const MARKOV_CHAIN_INPUT: &str = "step";

/// One transition of the file, with its names numbered.
struct Numbered<'a> {
    edge: &'a Edge<'a>,
    input: InputId,
    output: OutputId,
    probability: WrittenProbability,
    /// Whether the file gives the probability. If not, it is 1.
    has_probability: bool,
}

struct Reader<'a> {
    graph: &'a Graph<'a>,
    kind: Kind,
    is_own_format: bool,
    /// From each input's normalised name to its first spelling in the file.
    inputs: IndexMap<String, String, FxBuildHasher>,
    outputs: Outputs,
    output_labels: OutputLabels,
    /// The output of each node.
    labels: Vec<OutputId>,
}

pub(in crate::model) fn read(
    text: &str,
    separator: Option<&Separator>,
    initial: Option<&str>,
) -> Result<Model, ModelError> {
    let graph = parser::parse(text)?;
    let (entries, edges) = initial::entries_and_edges(&graph);
    if edges.is_empty() {
        return Err(ModelError::new(
            1,
            "the model has no inputs; add an edge such as `a -> b [label=\"go:1\"]`",
        ));
    }
    let initial = match initial {
        Some(name) => Some(initial::named(&graph, name)?),
        None => entries.is_empty().then(|| initial::only_possible(&graph, &edges)).transpose()?,
    };
    let entry = initial.map(|it| Edge { source: it, target: it, label: Label::default(), line: 1 });
    let entries = entry.as_ref().map_or(entries, |entry| vec![entry]);
    let mut reader = Reader::new(&graph, &edges, separator)?;
    let mut transitions = Vec::new();
    for edge in edges {
        for written in written_transitions(reader.kind, edge) {
            transitions.push(reader.number(edge, written)?);
        }
        if transitions.len() > MAX_EDGES {
            return Err(past_limit(edge.line, MAX_EDGES, "edges"));
        }
    }
    reader.sort_inputs(&mut transitions);
    reader.check_size(&transitions)?;
    let mdp = reader.mdp(reader.start(&entries)?, transitions)?;
    let Reader { inputs, outputs, output_labels, .. } = reader;
    drop(graph);
    let model = Model::new(&mdp, inputs.into_values().collect(), &outputs);
    Ok(Model { output_labels: output_labels.into(), ..model })
}

fn written_transitions<'a>(kind: Kind, edge: &'a Edge) -> Vec<Written<'a>> {
    let lines = edge_label::lines(&edge.label);
    match kind {
        Kind::Mealy { is_spaced } => edge_label::of_mealy(&edge.label, is_spaced),
        Kind::Mdp => lines.map(edge_label::of_mdp).collect(),
        Kind::Moore | Kind::Dfa => {
            lines.map(|text| Written { text, input: text, ..Written::default() }).collect()
        }
        Kind::MarkovChain => lines
            .map(|text| {
                let input = if text.parse::<f64>().is_ok() { MARKOV_CHAIN_INPUT } else { "" };
                Written { text, input, output: None, probability: Some(text) }
            })
            .collect(),
    }
}

fn state_output(state: State<'_>, kind: Kind, layout: Layout) -> Cow<'_, str> {
    match kind {
        Kind::Mealy { .. } => MEALY_RESET_OUTPUT.into(),
        Kind::Dfa => {
            let verdict = if state.shape == Shape::DoubleCircle { "accepting" } else { "rejecting" };
            if state.is_numbered() { verdict.into() } else { format!("{verdict}__{}", state.label).into() }
        }
        // The plain label of an MDP's state is its output, even if it reads like `3|4`.
        Kind::Mdp if layout == Layout::NameFirst && !state.is_html => state.label.into(),
        _ => state.output(layout),
    }
}

impl<'a> Reader<'a> {
    fn new(graph: &'a Graph, edges: &[&Edge], separator: Option<&Separator>) -> Result<Self, ModelError> {
        let nodes: Vec<State> = graph.nodes.iter().map(|(name, node)| State::new(name, node)).collect();
        let mut has_edge = vec![false; nodes.len()];
        edges
            .iter()
            .flat_map(|edge| [edge.source, edge.target])
            .for_each(|node| has_edge[node as usize] = true);
        let states: Vec<State> =
            nodes.iter().zip(has_edge).filter_map(|(&state, is_used)| is_used.then_some(state)).collect();

        let is_own_format = graph.attributes.comment.as_deref() == Some(FORMAT_COMMENT);
        let layout = Layout::of(&states);
        let kind =
            if is_own_format { Kind::Mdp } else { Drawing { states: &states, edges, layout }.kind()? };
        let (mut outputs, mut output_labels) =
            (Outputs::default(), OutputLabels::new(separator, is_own_format));
        let labels = nodes.iter().map(|&state| {
            outputs.insert_full(output_labels.read(&state_output(state, kind, layout))).0 as OutputId
        });
        let labels = labels.collect();
        Ok(Self { graph, kind, is_own_format, inputs: IndexMap::default(), outputs, output_labels, labels })
    }

    fn number(&mut self, edge: &'a Edge, written: Written) -> Result<Numbered<'a>, ModelError> {
        if written.input.trim().is_empty() {
            return Err(self.malformed(edge, written.text));
        }
        let name = unescaped(written.input.trim());
        // A real target is sent the very bytes of an input, so its learned model may have both spellings.
        let key = if self.is_own_format { name.clone() } else { normalized(&name).into_owned() };
        let entry = self.inputs.entry(key);
        let input = entry.index();
        entry.or_insert(name);
        if input >= MAX_INPUTS {
            return Err(past_limit(edge.line, MAX_INPUTS, "inputs"));
        }
        let output = match written.output {
            Some(output) => self.outputs.insert_full(self.output_labels.read(output)).0 as OutputId,
            None => self.labels[edge.target as usize],
        };
        if self.outputs.len() > MAX_NODES + 1 {
            return Err(past_limit(edge.line, MAX_NODES, "distinct outputs"));
        }
        Numbered::new(edge, input as InputId, output, written.probability)
    }

    fn malformed(&self, edge: &Edge, text: &str) -> ModelError {
        let remedy = match self.kind {
            Kind::Mdp => {
                "write \"input:probability\" on every edge, with a decimal point. A colon within an input is written &#58;"
            }
            Kind::Mealy { .. } => {
                "write \"input / output\" on every edge. A slash within an input is written &#47;"
            }
            Kind::Moore | Kind::Dfa => {
                "write its input there, or \"input:probability\" or \"input / output\" on every edge"
            }
            Kind::MarkovChain => "in a Markov chain, write only a probability such as 0.5 on every edge",
        };
        ModelError::new(edge.line, format!("the edge's label is \"{text:.60}\"; {remedy}"))
    }

    /// The order of the file's lines must not change what a seed draws.
    fn sort_inputs(&mut self, transitions: &mut [Numbered]) {
        let unsorted: Vec<String> = self.inputs.keys().cloned().collect();
        self.inputs.sort_unstable_by(|_, a, _, b| a.cmp(b));
        let sorted: Vec<usize> = unsorted.iter().flat_map(|name| self.inputs.get_index_of(name)).collect();
        transitions.iter_mut().for_each(|it| it.input = sorted[usize::from(it.input)] as InputId);
    }

    /// A state of a Mealy machine is copied for each output that leads to it, with all its edges.
    fn check_size(&self, transitions: &[Numbered]) -> Result<(), ModelError> {
        let mut copies = vec![0; self.labels.len()];
        let arrivals: FxHashSet<_> = transitions.iter().map(|it| (it.edge.target, it.output)).collect();
        arrivals.into_iter().for_each(|(state, _)| copies[state as usize] += 1);
        let cells: usize = copies.iter().map(|&count: &usize| count.max(1) * self.inputs.len()).sum();
        let copied = transitions.iter().map(|it| copies[it.edge.source as usize].max(1));
        if copied.fold(cells, usize::saturating_add) > MAX_SIZE {
            return Err(past_limit(1, MAX_SIZE, "transitions and pairs of a state and an input, as an MDP"));
        }
        Ok(())
    }

    fn start(&self, entries: &[&Edge]) -> Result<Vec<Transition>, ModelError> {
        let is_random = entries.iter().any(|edge| edge.target != entries[0].target);
        let mut transitions = Vec::new();
        for &edge in entries {
            let probability =
                Some(edge.label.text.trim()).filter(|it| is_random && it.parse::<f64>().is_ok());
            transitions.push(Numbered::new(edge, RESET, self.labels[edge.target as usize], probability)?);
        }
        self.distribution(&transitions)
    }

    fn mdp(&self, start: Vec<Transition>, mut transitions: Vec<Numbered>) -> Result<Mdp, ModelError> {
        let cell = |it: &Numbered| (it.edge.source, it.input);
        transitions.sort_by_key(cell);
        let mut groups = transitions.chunk_by(|a, b| cell(a) == cell(b)).peekable();
        let mut mdp = Mdp::new(self.inputs.len(), start);
        for state in 0..self.labels.len() as StateId {
            for input in mdp.inputs() {
                let group = groups.next_if(|group| cell(&group[0]) == (state, input));
                mdp.push(self.distribution(group.unwrap_or_default())?);
            }
        }
        Ok(mdp)
    }

    /// The transitions of one input in one state, or those of reset, scaled to sum to 1.
    fn distribution(&self, mut group: &[Numbered]) -> Result<Vec<Transition>, ModelError> {
        let Some(first) = group.first() else { return Ok(Vec::new()) };
        let is_repetition = |it: &Numbered| {
            !it.has_probability && (it.edge.target, it.output) == (first.edge.target, first.output)
        };
        if group.iter().all(is_repetition) {
            group = &group[..1];
        }
        let total: f64 = group.iter().map(|it| it.probability.value).sum();
        if !may_sum_to_one(total, group.iter().map(|it| it.probability)) {
            return Err(self.wrong_sum(group, total));
        }
        let mut transitions: Vec<_> = (group.iter().filter(|it| it.probability.value > 0.0))
            .map(|it| Transition {
                output: it.output,
                target: it.edge.target,
                probability: it.probability.value / total,
            })
            .collect();
        transitions.sort_by_key(|to| (&self.outputs[to.output as usize], self.graph.name(to.target)));
        Ok(transitions)
    }

    fn wrong_sum(&self, group: &[Numbered], total: f64) -> ModelError {
        let Numbered { edge, input, .. } = group[0];
        let Some((_, input)) = self.inputs.get_index(input.into()) else {
            let cause = "there are several initial states; keep one, or label their edges with probabilities that sum to 1";
            return ModelError::new(edge.line, cause);
        };
        let place = format!("input \"{input:.60}\" in state \"{:.60}\"", self.graph.name(edge.source));
        let cause = if group.iter().any(|it| it.has_probability) {
            format!("the probabilities of {place} sum to {}; make them sum to 1", (total * 1e9).round() / 1e9)
        } else {
            let form = if matches!(self.kind, Kind::Mealy { .. }) { "input/output:0.5" } else { "input:0.5" };
            format!(
                "the machine is nondeterministic: {place} has {} edges, and an MDP needs the probability of each; write them as \"{form}\"",
                group.len()
            )
        };
        ModelError::new(edge.line, cause)
    }
}

impl<'a> Numbered<'a> {
    fn new(
        edge: &'a Edge,
        input: InputId,
        output: OutputId,
        written: Option<&str>,
    ) -> Result<Self, ModelError> {
        let number = written.unwrap_or("1");
        let probability = WrittenProbability::parse(number).ok_or_else(|| {
            ModelError::new(edge.line, format!("{number:.40} is no probability; write a number from 0 to 1"))
        })?;
        Ok(Self { edge, input, output, probability, has_probability: written.is_some() })
    }
}
