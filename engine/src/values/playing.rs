//! Gives each input of a trace under way its values.

use std::sync::Arc;

use super::alphabet::{Alphabet, Step};
use super::declared::{Choice, TraceValues};
use crate::Random;
use crate::controller::Controller;
use crate::policy::{Cursor, Play, Policy, Purpose};
use crate::trace::{InputId, Trace};

/// Stands between a policy, which thinks in the inputs of the alphabet, and the target.
pub(crate) struct Sender {
    /// `None` if no input takes values.
    alphabet: Option<Arc<Alphabet>>,
    /// The trace as the learner sees it, and the input that awaits its answer.
    learned: Trace,
    awaited: Option<InputId>,
    pub(crate) values: TraceValues,
}

impl Sender {
    pub(crate) fn new(play: &Play) -> Self {
        let sweep = if let Purpose::Sweep { position } = play.purpose { Some(position) } else { None };
        let values = TraceValues { sweep, ..TraceValues::default() };
        Self { alphabet: play.alphabet.clone(), learned: Trace::default(), awaited: None, values }
    }

    /// The target's input that `policy` sends after `trace`. Its values join [`Self::values`].
    pub(crate) fn choose(
        &mut self,
        policy: &dyn Policy,
        trace: &Trace,
        cursor: &mut Cursor,
        random: &mut Random,
    ) -> Option<InputId> {
        let Some(alphabet) = &self.alphabet else { return policy.choose(trace, cursor, random) };
        self.learned.start = trace.start;
        self.learned.steps.extend(self.awaited.take().map(|input| (input, trace.last_output())));
        let input = policy.choose(&self.learned, cursor, random)?;
        let step = alphabet.sent(Step::new(input, cursor.choice.take()));
        let choice = step.choice().or_else(|| alphabet.draw(step.input, random));
        self.awaited = Some(alphabet.learned(Step::new(step.input, choice)).input);
        let values = choice.map(|choice| alphabet.sets(step.input).values(choice));
        self.values.steps.extend(values.map(|values| (trace.steps.len() as u32, values)));
        Some(step.input)
    }
}

/// Sends these steps, whatever the answers.
impl Policy for Vec<Step> {
    fn choose(&self, trace: &Trace, cursor: &mut Cursor, _: &mut Random) -> Option<InputId> {
        let step = self.get(trace.steps.len())?;
        cursor.choice = step.choice();
        Some(step.input)
    }
}

impl Controller {
    /// The same controller, whose nodes send these values.
    pub(crate) fn with_choices(self, mut choices: Vec<Option<Choice>>) -> Self {
        choices.truncate(choices.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
        Self { choices, ..self }
    }

    /// What each node sends.
    pub(crate) fn steps(&self) -> impl Iterator<Item = Step> {
        let choices = self.choices.iter().copied().chain(std::iter::repeat(None));
        self.nodes.iter().zip(choices).map(|(node, choice)| Step::new(node.input, choice))
    }

    /// The steps of a trace of these `inputs`, with their values if the controller is a script.
    pub(crate) fn steps_along(&self, inputs: &[InputId]) -> Vec<Step> {
        let script: Vec<Step> = self.steps().collect();
        let step = |(place, &input): (usize, &InputId)| {
            script
                .get(place)
                .or(script.last())
                .copied()
                .filter(|it| it.input == input)
                .unwrap_or(input.into())
        };
        inputs.iter().enumerate().map(step).collect()
    }
}
