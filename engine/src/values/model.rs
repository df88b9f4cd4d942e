//! Models in which some inputs are spelt with values.

use super::declared::Values;
use crate::mdp::{Mdp, StateId};
use crate::trace::InputId;
use crate::{Model, Strategy, position_of_name};

/// The index among `inputs` of the one that `name` spells with values.
pub(crate) fn input_with_values(name: &str, inputs: &[String]) -> Option<usize> {
    let others: Vec<String> =
        inputs.iter().map(|it| if it == name { String::new() } else { it.clone() }).collect();
    Values::read(name, &others).filter(|(_, values)| !values.is_empty()).map(|(input, _)| input)
}

impl Model {
    /// The same model with an input for each value that `strategy` sends. One that the model does not tell from
    /// the other values gets their transitions.
    #[must_use]
    pub fn with_values_of(mut self, strategy: &Strategy) -> Self {
        let mut origins: Vec<usize> = (0..self.inputs.len()).collect();
        let known = self.inputs.clone();
        for name in strategy.names().filter(|name| name.contains('=')) {
            if position_of_name(&self.inputs, name).is_none()
                && self.inputs.len() < usize::from(InputId::MAX)
                && let Some(origin) = input_with_values(name, &known)
            {
                self.inputs.push(name.clone());
                origins.push(origin);
            }
        }
        if origins.len() > known.len() {
            let mut mdp = Mdp::new(origins.len(), self.mdp.start.clone());
            for state in 0..self.states() as StateId {
                origins
                    .iter()
                    .for_each(|&it| mdp.push(self.mdp.transitions(state, it as InputId).iter().copied()));
            }
            self.mdp = mdp;
        }
        self
    }

    /// For each input, the name by which a formula knows it: `dump` for `dump n=60`.
    pub(crate) fn names_in_formulas(&self, named: &[String]) -> Vec<String> {
        let name = |name: &String| {
            let is_spelt = name.contains('=') && !named.is_empty() && !named.contains(name);
            let origin = is_spelt.then(|| input_with_values(name, &self.inputs)).flatten();
            origin.map_or(name, |origin| &self.inputs[origin]).clone()
        };
        self.inputs.iter().map(name).collect()
    }
}

impl Strategy {
    fn names(&self) -> impl Iterator<Item = &String> {
        self.inputs.iter().chain(self.nodes.iter().map(|node| &node.input))
    }

    /// Whether it sends an input with particular values, as far as the names tell.
    pub(crate) fn may_have_values(&self) -> bool {
        self.names().any(|name| name.contains('='))
    }
}
