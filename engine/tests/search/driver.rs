//! Plays a search against a simulated target, on a simulated clock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use probbbc_engine::{
    Attempt, Conclusion, Incident, Model, Output, Property, Search, Settings, Simulation, Stopped, Timing,
};

/// What a search concluded, and what it took.
pub(crate) struct Outcome {
    pub(crate) conclusion: Conclusion,
    pub(crate) steps: u64,
    pub(crate) resets: u64,
}

/// What a target does on an input, or on reset.
#[derive(Clone)]
pub(crate) enum Reply {
    Output(Output),
    /// The target gives the output, and then shows this proposition outside every step.
    Late(&'static str, Output),
    Timeout,
    Departure,
}

/// Runs a search for several properties. `target` is called with the index of an input, or with `None` for a
/// reset. A step takes a second, and a reset `reset_cost` seconds, which the search is told if it
/// `knows_cost`. Returns the conclusions, the steps and the resets.
pub(crate) fn drive_each(
    properties: &[Property],
    inputs: &[String],
    settings: &Settings,
    (reset_cost, knows_cost): (u64, bool),
    mut target: impl FnMut(Option<usize>) -> Reply,
) -> (Vec<Conclusion>, u64, u64) {
    let mut search = Search::for_properties(properties, inputs, settings);
    let mut player = search.player();
    let (mut batches, mut steps, mut resets, mut interruption) = (VecDeque::new(), 0, 0, None);
    let elapsed = |steps: u64, resets: u64| Duration::from_secs(steps + resets * reset_cost);
    while interruption.is_none() {
        let mut timing = Timing::default();
        timing.elapsed = elapsed(steps, resets);
        timing.reset_cost = if knows_cost { reset_cost as f64 } else { 0.0 };
        batches.extend(std::iter::from_fn(|| search.next_batch(timing).unwrap()));
        let Some(batch) = batches.pop_front() else { break };
        let mut attempts: Vec<Attempt> = Vec::new();
        for play in batch.plays {
            if settings.max_time.is_some_and(|limit| elapsed(steps, resets) >= limit) {
                interruption = Some(Stopped::Budget);
                break;
            }
            let (mut trace, mut reply) = (player.begin(play), target(None));
            while let Some(input) =
                output_of(reply, &mut search).and_then(|it| player.observe(&mut trace, it).unwrap())
            {
                reply = target(Some(input));
                steps += 1;
            }
            resets += 1;
            attempts.push(trace.end());
        }
        player.outputs_after(search.outputs().count()).for_each(|output| search.declare(output.clone()));
        search.record(&attempts).unwrap();
    }
    (search.conclude_each(interruption).unwrap(), steps, resets)
}

/// Tells the search of any incident in `reply`, and gives its output unless it is a fault.
fn output_of(reply: Reply, search: &mut Search) -> Option<Output> {
    match reply {
        Reply::Output(output) => return Some(output),
        Reply::Late(name, output) => {
            search.note(&Incident::Unattributed { output: name.into(), message: "it came late".into() });
            return Some(output);
        }
        Reply::Departure => search.note(&Incident::Departure),
        Reply::Timeout => {}
    }
    None
}

/// Like [`drive_each`] for one property. Where `target` gives no output, that is a timeout.
pub(crate) fn drive(
    property: &Property,
    inputs: &[String],
    settings: &Settings,
    resets: (u64, bool),
    mut target: impl FnMut(Option<usize>) -> Option<Output>,
) -> Outcome {
    let reply = |input| target(input).map_or(Reply::Timeout, Reply::Output);
    let (mut conclusions, steps, resets) =
        drive_each(std::slice::from_ref(property), inputs, settings, resets, reply);
    Outcome { conclusion: conclusions.remove(0), steps, resets }
}

/// A target that plays `model`.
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
    /// The strategy's true value on `model`, and the share of the optimum that it reaches.
    pub(crate) fn score(&self, model: &Model, property: &Property) -> (f64, f64) {
        let value = model.value_of(property, &self.conclusion.strategy).unwrap();
        let best = model.optimum(property).unwrap();
        let sought =
            |probability: f64| if property.seeks_maximum() { probability } else { 1.0 - probability };
        (value, if sought(best) > 0.0 { sought(value) / sought(best) } else { 1.0 })
    }
}
