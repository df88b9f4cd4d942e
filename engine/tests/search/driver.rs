//! Plays a search against a simulated target, on a simulated clock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use probbbc_engine::{
    Attempt, Conclusion, Model, Output, Player, Property, Search, Settings, Simulation, Timing,
};

pub(crate) struct Outcome {
    pub(crate) conclusion: Conclusion,
    pub(crate) steps: u64,
    pub(crate) resets: u64,
}

/// Searches a `target`, which answers the index of an input, or reset if there is none. No answer is a fault.
/// A step takes a second, and a reset `reset_cost` seconds, which the search is told if it `knows_cost`.
pub(crate) fn drive(
    property: &Property,
    inputs: &[String],
    settings: &Settings,
    (reset_cost, knows_cost): (u64, bool),
    mut target: impl FnMut(Option<usize>) -> Option<Output>,
) -> Outcome {
    let mut search = Search::new(property, inputs, settings);
    let mut player = Player::new(property, []);
    let (mut batches, mut declared, mut steps, mut resets) = (VecDeque::new(), 0, 0, 0);
    loop {
        let mut timing = Timing::default();
        timing.elapsed = Duration::from_secs(steps + resets * reset_cost);
        timing.reset_cost = if knows_cost { reset_cost as f64 } else { 0.0 };
        batches.extend(std::iter::from_fn(|| search.next_batch(timing).unwrap()));
        let Some(batch) = batches.pop_front() else { break };
        let mut attempts: Vec<Attempt> = Vec::new();
        for play in batch.plays {
            let mut playing = player.begin(play);
            let mut answer = target(None);
            while let Some(input) = answer.and_then(|output| player.observe(&mut playing, output).unwrap()) {
                answer = target(Some(input));
                steps += 1;
            }
            resets += 1;
            attempts.push(playing.end());
        }
        for output in player.outputs_after(declared) {
            search.declare(output.clone());
            declared += 1;
        }
        search.record(&attempts).unwrap();
    }
    Outcome { conclusion: search.conclude(None).unwrap(), steps, resets }
}

pub(crate) fn simulated(model: &Model, seed: u64) -> impl FnMut(Option<usize>) -> Option<Output> + use<> {
    let mut simulation = Simulation::new(Arc::new(model.clone()), seed);
    move |input| {
        Some(match input {
            Some(input) => simulation.step(input),
            None => simulation.reset(),
        })
    }
}

/// Searches a model whose resets cost nothing.
pub(crate) fn search(model: &Model, property: &Property, settings: &Settings) -> Outcome {
    drive(property, model.inputs(), settings, (0, false), simulated(model, settings.seed))
}

impl Outcome {
    /// The strategy's true value, and how much of the optimum that is.
    pub(crate) fn score(&self, model: &Model, property: &Property) -> (f64, f64) {
        let value = model.value_of(property, &self.conclusion.strategy).unwrap();
        let best = model.optimum(property).unwrap();
        let sought =
            |probability: f64| if property.seeks_maximum() { probability } else { 1.0 - probability };
        (value, if sought(best) > 0.0 { sought(value) / sought(best) } else { 1.0 })
    }
}
