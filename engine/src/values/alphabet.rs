//! The inputs as the learner sees them: the target's, and then one for each value that was shown to matter.

use std::sync::Arc;

use indexmap::IndexMap;
use rand::RngExt;

use super::declared::{Choice, ValueSets, Values};
use crate::controller::Controller;
use crate::trace::{InputId, Outputs};
use crate::{Random, Strategy, StrategyError};

/// The most values that become inputs of their own. Each makes all further coverage dearer.
const MOST_OWN_INPUTS: usize = 8;

/// An input of the alphabet, and its values. Where it takes some and has none, they are drawn as it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Step {
    pub(crate) input: InputId,
    /// In bytes, as failures hold many steps, and the number's alignment would more than double them.
    choice: Option<[u8; size_of::<Choice>()]>,
}

impl Step {
    pub(super) fn new(input: InputId, choice: Option<Choice>) -> Self {
        Self { input, choice: choice.map(Choice::to_le_bytes) }
    }

    pub(crate) fn choice(self) -> Option<Choice> {
        self.choice.map(Choice::from_le_bytes)
    }

    /// The inputs of `steps`, unless one has values, of which the pool knows nothing.
    pub(crate) fn inputs(steps: &[Self]) -> Option<Vec<InputId>> {
        steps.iter().map(|step| step.choice.is_none().then_some(step.input)).collect()
    }
}

impl From<InputId> for Step {
    fn from(input: InputId) -> Self {
        Self { input, choice: None }
    }
}

/// One of the target's inputs.
pub(super) struct Input {
    pub(super) sets: ValueSets,
    /// The edges of each of the sets.
    pub(super) edges: Vec<Vec<u128>>,
}

#[derive(Clone)]
pub(crate) struct Alphabet {
    /// The names of the target's inputs.
    pub(crate) plain: Arc<[String]>,
    pub(super) inputs: Arc<[Input]>,
    /// The values that are inputs of their own, each with the target's input.
    own: Vec<(InputId, Choice)>,
}

impl Alphabet {
    pub(super) fn new(names: &[String], values: &IndexMap<String, ValueSets>) -> Self {
        let input = |name| {
            let sets: ValueSets = values.get(name).cloned().unwrap_or_default();
            Input { edges: sets.0.values().map(|set| set.edges()).collect(), sets }
        };
        Self { plain: names.into(), inputs: names.iter().map(input).collect(), own: Vec::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.plain.len() + self.own.len()
    }

    pub(super) fn sets(&self, input: InputId) -> &ValueSets {
        &self.inputs[usize::from(input)].sets
    }

    /// The target's inputs that take values.
    pub(super) fn valued(&self) -> impl Iterator<Item = InputId> + Clone {
        (0..self.plain.len() as InputId).filter(|&input| !self.sets(input).is_empty())
    }

    /// Makes a value an input of its own, unless there is no room, or its input would have no value left.
    pub(super) fn add(&mut self, input: InputId, choice: Choice) {
        let taken = self.own.iter().filter(|own| own.0 == input).count() as u128;
        if self.own.len() < MOST_OWN_INPUTS
            && taken + 1 < self.sets(input).size()
            && !self.own.contains(&(input, choice))
        {
            self.own.push((input, choice));
        }
    }

    /// `step` as the target gets it: with one of its own inputs.
    pub(crate) fn sent(&self, step: Step) -> Step {
        let own = usize::from(step.input).checked_sub(self.plain.len()).map(|index| self.own[index]);
        own.map_or(step, |(input, choice)| Step::new(input, Some(choice)))
    }

    /// `step` as the learner sees it.
    pub(crate) fn learned(&self, step: Step) -> Step {
        let own = self.own.iter().position(|own| (own.0, Some(own.1)) == (step.input, step.choice()));
        own.map_or(step, |index| Step::from((self.plain.len() + index) as InputId))
    }

    /// For each input of the alphabet, the index of the target's input.
    pub(crate) fn origins(&self) -> impl Iterator<Item = usize> {
        (0..self.plain.len()).chain(self.own.iter().map(|own| own.0.into()))
    }

    /// Values for `input` other than those with inputs of their own. Each is an edge half of the time. Draws
    /// depend on nothing before them, so the target stays an MDP, and measured traces stay independent.
    pub(super) fn draw(&self, input: InputId, random: &mut Random) -> Option<Choice> {
        let Input { sets, edges } =
            Some(&self.inputs[usize::from(input)]).filter(|it| !it.sets.is_empty())?;
        let mut draws = std::iter::repeat_with(|| {
            sets.join(sets.0.values().zip(edges).map(|(set, edges)| match random.random() {
                true => edges[random.random_range(0..edges.len())],
                false => random.random_range(0..set.len()),
            }))
        });
        draws.find(|&choice| !self.own.contains(&(input, choice)))
    }

    /// Such as `dump n=60`.
    pub(crate) fn name(&self, step: Step) -> String {
        let step = self.sent(step);
        let values = step.choice().map(|choice| self.sets(step.input).values(choice));
        values.unwrap_or_default().spell(&self.plain[usize::from(step.input)])
    }

    pub(crate) fn names(&self) -> Vec<String> {
        (0..self.len() as InputId).map(|input| self.name(input.into())).collect()
    }

    /// The step with this `name`. `None` if it names no input at all.
    fn step(&self, name: &str) -> Result<Option<Step>, StrategyError> {
        let Some((input, values)) = Values::read(name, &self.plain) else { return Ok(None) };
        let choice = (!values.is_empty()).then(|| self.inputs[input].sets.choice(&values)).transpose();
        let refuse = |cause| {
            StrategyError(format!(
                "the strategy sends \"{name:.60}\", which the target does not take: {cause}"
            ))
        };
        Ok(Some(Step::new(input as InputId, choice.map_err(refuse)?)))
    }

    pub(crate) fn export(&self, controller: &Controller, outputs: &Outputs) -> Strategy {
        let mut strategy = Strategy::export(controller, &self.names(), outputs);
        strategy
            .nodes
            .iter_mut()
            .zip(controller.steps())
            .for_each(|(node, step)| node.input = self.name(step));
        strategy
    }

    /// Takes in the values that are inputs of their own in `strategy`, so that its other inputs draw from the same
    /// values as in its own run.
    pub(super) fn adopt(&mut self, strategy: &Strategy) -> Result<(), StrategyError> {
        for name in &strategy.inputs {
            if let Some((input, choice)) = self.step(name)?.and_then(|it| Some((it.input, it.choice()?))) {
                self.add(input, choice);
            }
        }
        Ok(())
    }

    /// Makes a controller of `strategy`. `import` does so for one without values, over the given names.
    pub(crate) fn import(
        &self,
        strategy: &Strategy,
        import: impl FnOnce(&Strategy, &[String]) -> Result<Controller, StrategyError>,
    ) -> Result<Controller, StrategyError> {
        let (mut plain, names, mut choices) = (strategy.clone(), self.names(), Vec::new());
        for node in &mut plain.nodes {
            let step = self.step(&node.input)?.map(|step| self.learned(step));
            step.inspect(|step| node.input.clone_from(&names[usize::from(step.input)]));
            choices.push(step.and_then(Step::choice));
        }
        plain.inputs.retain(|name| {
            self.step(name).ok().flatten().is_none_or(|step| self.learned(step).choice.is_none())
        });
        Ok(import(&plain, &names)?.with_choices(choices))
    }
}
