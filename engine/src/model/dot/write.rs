//! Writes a model in AALpy's DOT convention.

use std::fmt::{self, Write};

use super::escapes::{input_label, state_label};
use crate::model::Model;

/// Names the format, and tells a reader that a slash in an edge's label is part of the input.
pub(super) const FORMAT_COMMENT: &str = "probbbc MDP, format 1";

pub(in crate::model) fn write(model: &Model, text: &mut String) -> fmt::Result {
    writeln!(text, "digraph model {{\ncomment=\"{FORMAT_COMMENT}\";")?;
    for (state, &label) in model.labels.iter().enumerate() {
        writeln!(text, "s{state} [label=\"{}\"];", state_label(&model.outputs[label as usize]))?;
    }
    for state in 0..model.labels.len() as u32 {
        for input in model.mdp.inputs() {
            let name = input_label(&model.inputs[usize::from(input)]);
            for transition in model.mdp.transitions(state, input) {
                writeln!(
                    text,
                    "s{state} -> s{} [label=\"{name}:{:?}\"];",
                    transition.target, transition.probability
                )?;
            }
        }
    }
    writeln!(text, "__start0 [label=\"\", shape=none];")?;
    for transition in &model.mdp.start {
        let label =
            if model.mdp.start.len() > 1 { transition.probability.to_string() } else { String::new() };
        writeln!(text, "__start0 -> s{} [label=\"{label}\"];", transition.target)?;
    }
    writeln!(text, "}}")
}
