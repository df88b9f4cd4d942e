//! A strategy as it is saved: a controller that needs nothing else to run.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::controller::{self, Controller, NodeId, Table};
use crate::trace::{InputId, OutputId, Outputs};
use crate::{Output, nearest, position_of_name, printable};

const FORMAT: u32 = 1;

type NamedTable = BTreeMap<String, NodeId>;

/// The contents of `strategy.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Strategy {
    #[serde(deserialize_with = "known_format")]
    format: u32,
    pub(crate) inputs: Vec<String>,
    start: NamedTable,
    pub(crate) nodes: Vec<Node>,
    #[serde(default)]
    fallbacks: Vec<NamedTable>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_sequence: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub(crate) input: String,
    #[serde(default)]
    next: NamedTable,
    fallback: Option<u32>,
}

/// Refuses a file of another format before its other fields are read, as they may mean something else.
fn known_format<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        FORMAT => Ok(FORMAT),
        other => {
            Err(de::Error::custom(format!("this release reads format {FORMAT}, but finds format {other}")))
        }
    }
}

/// Why a strategy cannot be used.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", printable(.0))]
pub struct StrategyError(pub(crate) String);

impl Strategy {
    /// The strategy that sends uniformly random inputs.
    pub fn uniform(inputs: &[String]) -> Self {
        Self::export(&Controller::uniform(inputs.len()), inputs, &Outputs::default())
    }

    /// The strategy that sends `sequence` whatever the answers, on a target with these `inputs`, and then ends its
    /// trace. Values are written as [`crate::Values::spell`] does.
    pub fn sequence(inputs: &[String], sequence: &[String]) -> Self {
        let node = |input: &String| Node { input: input.clone(), next: NamedTable::new(), fallback: None };
        Self { nodes: sequence.iter().map(node).collect(), is_sequence: true, ..Self::uniform(inputs) }
    }

    /// Whether it is a [`Strategy::sequence`].
    pub fn is_sequence(&self) -> bool {
        self.is_sequence
    }

    pub(crate) fn export(controller: &Controller, inputs: &[String], outputs: &Outputs) -> Self {
        let named = |table: &Table| -> NamedTable {
            table.iter().map(|&(output, node)| (outputs[output as usize].text().into(), node)).collect()
        };
        let node = |node: &controller::Node| Node {
            input: inputs[usize::from(node.input)].clone(),
            next: named(&node.next),
            fallback: node.fallback,
        };
        Self {
            format: FORMAT,
            inputs: inputs.to_vec(),
            start: named(&controller.start),
            nodes: controller.nodes.iter().map(node).collect(),
            fallbacks: controller.fallbacks.iter().map(named).collect(),
            is_sequence: controller.is_sequence,
        }
    }

    /// The controller for a target with these `inputs`. Outputs without a `number` are left out.
    pub(crate) fn import(
        &self,
        inputs: &[String],
        mut number: impl FnMut(Output) -> Option<OutputId>,
    ) -> Result<Controller, StrategyError> {
        let refuse = |cause: String| StrategyError(cause);
        let input = |name: &String| match position_of_name(inputs, name) {
            Some(index) => Ok(index as InputId),
            None => Err(refuse(format!(
                "the strategy sends \"{name:.60}\", which the target does not take; its nearest input is \"{}\"",
                nearest(name, inputs.iter().map(String::as_str)).unwrap_or_default()
            ))),
        };
        let mut table = |named: &NamedTable, place: &dyn Fn() -> String| {
            if let Some(node) = named.values().find(|&&node| node as usize >= self.nodes.len()) {
                return Err(refuse(format!("{} leads to node {node}, which does not exist", place())));
            }
            // A stored strategy may list two Unicode spellings of one output. The first of them counts.
            let mut seen = BTreeSet::new();
            let entries = named.iter().map(|(text, &node)| (text.is_ascii(), Output::parse(text), node));
            let mut table: Table = entries
                .filter(|(is_ascii, output, _)| *is_ascii || seen.insert(output.clone()))
                .filter_map(|(_, output, node)| Some((number(output)?, node)))
                .collect();
            table.sort_unstable();
            table.dedup();
            if !table.is_sorted_by(|a, b| a.0 < b.0) {
                return Err(refuse(format!(
                    "{} lists one output twice, in two spellings; keep one",
                    place()
                )));
            }
            Ok(table)
        };
        if self.inputs.is_empty() || self.inputs.iter().collect::<BTreeSet<_>>().len() < self.inputs.len() {
            return Err(refuse("the strategy's `inputs` must list the target's inputs, each once".into()));
        }
        let mut controller = Controller {
            random_inputs: self.inputs.iter().map(input).collect::<Result<_, _>>()?,
            start: table(&self.start, &|| "`start`".into())?,
            is_sequence: self.is_sequence,
            ..Controller::uniform(0)
        };
        for (index, named) in self.fallbacks.iter().enumerate() {
            controller.fallbacks.push(table(named, &|| format!("fallback {index}"))?);
        }
        for (index, node) in self.nodes.iter().enumerate() {
            if let Some(fallback) =
                node.fallback.filter(|&fallback| fallback as usize >= self.fallbacks.len())
            {
                return Err(refuse(format!("node {index} names fallback {fallback}, which does not exist")));
            }
            let next = table(&node.next, &|| format!("node {index}"))?;
            controller.nodes.push(controller::Node {
                input: input(&node.input)?,
                next,
                fallback: node.fallback,
            });
        }
        Ok(controller)
    }
}

impl From<crate::TooLarge> for StrategyError {
    fn from(error: crate::TooLarge) -> Self {
        Self(error.to_string())
    }
}
