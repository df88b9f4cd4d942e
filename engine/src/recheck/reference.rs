//! What an earlier run knew of its target, by names, so that it outlives changes to the spec.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use serde::{Deserialize, Serialize};

use super::Demands;
use super::machine::{BEFORE_RESET, Edge, Event, Machine, Outcome};
use super::routes::Routes;
use super::samples::Samples;
use super::tour::Needs;
use crate::diff::Transitions;
use crate::mdp::StateId;
use crate::pool::Prefix;
use crate::trace::{InputId, OutputId, Outputs, RESET};
use crate::{Model, Output, PlayedTrace, Settings, position_of_name};

/// What a re-check compares a target with. The manual calls it a baseline.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reference {
    /// The target's inputs, and then the values that are inputs of their own, such as `dump n=60`.
    pub inputs: Vec<String>,
    /// The answers to reset.
    pub reset: Vec<Reaction>,
    /// The answers to each input that was tried, by the number of the state.
    pub states: BTreeMap<u32, IndexMap<String, Vec<Reaction>>>,
    /// What the earlier runs have found.
    pub failures: Vec<KnownFailure>,
    /// Without traces, the states are taken at their word.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    traces: Option<Traces>,
}

/// One answer to an input.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reaction {
    /// Its propositions, or a fault in brackets.
    pub answer: String,
    /// How often it came.
    pub seen: u64,
    /// The state that it leads to, unless it ends the trace.
    pub next: Option<u32>,
    /// Whether traces have not told `next` from every other state.
    pub is_guess: bool,
}

/// Inputs that once broke a gate, or did what a property sought.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KnownFailure {
    /// From reset, with their values.
    pub inputs: Vec<String>,
    /// The answer to the last.
    pub answer: String,
    /// How many fresh traces gave that answer, and how many were played.
    pub recurred: [u64; 2],
    /// Whether a re-check has shown that it is gone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_fixed: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Traces {
    /// Each with whether it ends its trace.
    outputs: Vec<(String, bool)>,
    /// The inputs are those of the reference.
    list: Vec<Vec<Event>>,
}

fn output(text: &str, is_final: bool) -> Output {
    if is_final { Output::parse(text).into_final() } else { Output::parse(text) }
}

/// A run's traces, over the inputs of a reference.
fn events_of(
    own_inputs: &[String],
    (inputs, outputs): (&[String], &[Output]),
    traces: &[PlayedTrace],
    numbered: &mut Outputs,
) -> Vec<Vec<Event>> {
    let mut number = |it: &Output| numbered.insert_full(output(it.text(), it.is_final())).0 as OutputId;
    let numbers: Vec<OutputId> = outputs.iter().map(&mut number).collect();
    let plain: Vec<_> = inputs.iter().map(|it| position_of_name(own_inputs, it)).collect();
    // A sweep does not draw its values as other traces do, so its answers come at other rates.
    let drawn = traces.iter().filter(|it| it.values.sweep.is_none());
    let events = |PlayedTrace { attempt, end, values, .. }: &PlayedTrace| {
        let answered = attempt.trace.steps.iter().map(|&(input, output)| (input, numbers[output as usize]));
        let fault = attempt.faulty_input.map(|input| (input, number(&end.as_answer())));
        let step = |((input, output), step): (Event, u32)| {
            let spelt = values.steps.get(&step).map(|it| it.spell(&inputs[usize::from(input)]));
            let own = spelt.and_then(|it| position_of_name(own_inputs, &it)).or(plain[usize::from(input)])?;
            Some((own as InputId, output))
        };
        let steps = answered.chain(fault).zip(0..).map_while(step);
        [(RESET, numbers[attempt.trace.start as usize])].into_iter().chain(steps).collect()
    };
    drawn.map(events).collect()
}

impl Reference {
    /// What a run has learned: its `model`, with the counts of its `traces`, which index `inputs` and `outputs`.
    pub fn of_run(model: Model, inputs: &[String], outputs: &[Output], traces: &[PlayedTrace]) -> Self {
        let (model, mut numbered, mut samples) =
            (model.with_inputs(inputs), Outputs::default(), Samples::new());
        let names = model.inputs().to_vec();
        events_of(&names, (inputs, outputs), traces, &mut numbered)
            .into_iter()
            .for_each(|it| samples.add(it));
        let transitions = Transitions::new(&model, &names, &numbered);
        let mut machine = Machine::new(model.states() + 1, names.len());
        let mut unexplained = BTreeMap::<Edge, Vec<Prefix>>::new();
        samples.follow(BEFORE_RESET, |state, event @ (input, output), prefix| {
            let (cell, count) = (machine.cell(state, input), samples.pool[prefix].count.into());
            let is_final = numbered[output as usize].is_final();
            let target = transitions.next(state.checked_sub(1), event).map(|it| it + 1).filter(|_| !is_final);
            match target {
                Some(_) => machine.add(cell, Outcome { output, count, target, is_told: true }),
                None => unexplained.entry((cell, output)).or_default().push(prefix),
            }
            target
        });
        for (&(cell, output), prefixes) in &unexplained {
            let count = prefixes.iter().map(|&it| u64::from(samples.pool[it].count)).sum();
            machine.add(cell, machine.guess(cell, output, count, numbered[output as usize].is_final()));
        }
        // A model ends where its property is decided, but the traces go on, and hint at the state.
        for (edge, prefixes) in unexplained {
            let Some(first) = machine.outcome(edge).and_then(|it| it.target) else { continue };
            let fit =
                |&state: &StateId| (samples.steps_explained(&prefixes, &machine, state), state == first);
            let best = machine.states().skip(1).rev().max_by_key(fit);
            machine.outcome_mut(edge).into_iter().for_each(|it| it.target = best);
        }
        let routes = Arc::new(Routes::new(renumbered(machine, &numbered), &[]));
        let (needs, mut machine) = (
            Needs::after(&samples, &routes, &routes.machine, &Demands::new(&Settings::default(), u32::MAX)),
            routes.machine.clone(),
        );
        for (cell, outcomes) in machine.cells.iter_mut().enumerate() {
            outcomes.iter_mut().for_each(|it| it.is_told &= needs.is_told((cell, it.output)));
        }
        let mut reference = Self::of_machine(&machine, &Vec::from_iter(machine.states()), &names, &numbered);
        reference.keep_traces(samples.list, &numbered);
        reference
    }

    /// Adds the traces of the re-check that ended with this reference, and those of its own `earlier` reference as
    /// far as they still hold.
    #[must_use]
    pub fn with_traces(
        mut self,
        earlier: &Self,
        inputs: &[String],
        outputs: &[Output],
        traces: &[PlayedTrace],
    ) -> Self {
        let (mut numbered, none) = (Outputs::default(), BTreeSet::new());
        let (machine, _) = self.machine(&self.inputs, &none, &mut numbered);
        let mut list =
            earlier.samples(&self.inputs, &none, &mut numbered).map_or_else(Vec::new, |it| it.list);
        for trace in &mut list {
            let states = machine.states_along(BEFORE_RESET, trace);
            let holds = |&(&(input, output), &state): &(&Event, &StateId)| {
                !machine.rules_out((machine.cell(state, input), output))
            };
            trace.truncate(trace.iter().zip(&states).take_while(holds).count());
        }
        list.extend(events_of(&self.inputs, (inputs, outputs), traces, &mut numbered));
        self.keep_traces(list, &numbered);
        self
    }

    /// Keeps the beginnings of the latest traces, as many as a run has by default. Longer ones are too dear to repeat.
    fn keep_traces(&mut self, list: Vec<Vec<Event>>, outputs: &Outputs) {
        let (Settings { max_trace_length, max_steps, .. }, mut steps) = (Settings::default(), 0);
        let beginnings =
            list.into_iter().rev().map(|it| it[..it.len().min(max_trace_length as usize + 1)].to_vec());
        let mut list: Vec<_> = beginnings
            .take_while(|it| (steps += it.len() as u64 - u64::from(!it.is_empty()), steps <= max_steps).1)
            .collect();
        list.reverse();
        let outputs = outputs.iter().map(|it| (it.text().into(), it.is_final())).collect();
        self.traces = Some(Traces { outputs, list });
    }

    /// The part of `machine` that reset leads to. `labels` has the number of each state.
    pub(super) fn of_machine(
        machine: &Machine,
        labels: &[u32],
        inputs: &[String],
        outputs: &Outputs,
    ) -> Self {
        let reactions = |state, input| {
            let reaction = |it: &Outcome| Reaction {
                answer: outputs[it.output as usize].text().into(),
                seen: it.count,
                next: it.target.map(|it| labels[it as usize]),
                is_guess: !it.is_told,
            };
            let mut all = Vec::from_iter(machine.cells[machine.cell(state, input)].iter().map(reaction));
            all.sort_by(|a, b| a.answer.cmp(&b.answer));
            all
        };
        let row = |state: StateId| {
            let cells = inputs.iter().zip(0..).map(|(name, input)| (name.clone(), reactions(state, input)));
            (labels[state as usize], cells.filter(|it| !it.1.is_empty()).collect())
        };
        let states = reachable(machine, outputs).into_iter().skip(1).map(row).collect();
        Self { inputs: inputs.to_vec(), reset: reactions(BEFORE_RESET, RESET), states, ..Self::default() }
    }

    /// The machine over these `inputs`, without the propositions that are `gone`. Also the number of each state.
    pub(super) fn machine(
        &self,
        inputs: &[String],
        gone: &BTreeSet<String>,
        outputs: &mut Outputs,
    ) -> (Machine, Vec<u32>) {
        let numbers = Vec::from_iter(self.states.keys().copied());
        let state = |label: u32| numbers.binary_search(&label).ok().map(|it| it as StateId + 1);
        let mut machine = Machine::new(numbers.len().max(1) + 1, inputs.len());
        let rows = self.states.values().zip(1..).flat_map(|(row, state)| {
            row.iter()
                .filter_map(move |(name, all)| Some((state, position_of_name(inputs, name)? as InputId, all)))
        });
        for (from, input, reactions) in rows.chain([(BEFORE_RESET, RESET, &self.reset)]) {
            for it in reactions.iter().filter(|it| it.seen > 0) {
                let output =
                    outputs.insert_full(without(&output(&it.answer, it.next.is_none()), gone)).0 as OutputId;
                let outcome = Outcome {
                    output,
                    count: it.seen,
                    target: it.next.and_then(state),
                    is_told: !it.is_guess,
                };
                machine.add(machine.cell(from, input), outcome);
            }
        }
        (machine, [0].into_iter().chain(numbers).collect())
    }

    /// The traces in the same way, each up to its first input that is not among `inputs`.
    pub(super) fn samples(
        &self,
        inputs: &[String],
        gone: &BTreeSet<String>,
        outputs: &mut Outputs,
    ) -> Option<Samples> {
        let (traces, mut samples) = (self.traces.as_ref()?, Samples::new());
        let own: Vec<_> = self.inputs.iter().map(|it| position_of_name(inputs, it)).collect();
        let number = |(text, is_final): &(String, bool)| {
            outputs.insert_full(without(&output(text, *is_final), gone)).0
        };
        let numbers: Vec<_> = traces.outputs.iter().map(number).collect();
        let event = |(step, &(input, output)): (usize, &Event)| {
            let input = if step == 0 { RESET } else { (*own.get(usize::from(input))?)? as InputId };
            Some((input, *numbers.get(output as usize)? as OutputId))
        };
        traces.list.iter().for_each(|trace| samples.add(trace.iter().enumerate().map_while(event).collect()));
        Some(samples)
    }
}

pub(super) fn without(whole: &Output, names: &BTreeSet<String>) -> Output {
    let rest = Output::from_names(whole.propositions().filter(|it| !names.contains(*it)));
    output(rest.text(), whole.is_final())
}

/// The states that can be reached, in an order that depends only on the names of inputs and answers.
pub(super) fn reachable(machine: &Machine, outputs: &Outputs) -> IndexSet<StateId> {
    let (mut order, mut index) = (IndexSet::from([BEFORE_RESET]), 0);
    while let Some(&state) = order.get_index(index) {
        for input in machine.inputs_of(state) {
            let mut outcomes = machine.cells[machine.cell(state, input)].clone();
            outcomes.sort_by_key(|it| &outputs[it.output as usize]);
            order.extend(outcomes.iter().filter_map(|it| it.target));
        }
        index += 1;
    }
    order
}

/// The same machine with its states in that order, so that two runs on one target number them alike.
fn renumbered(machine: Machine, outputs: &Outputs) -> Machine {
    let order = reachable(&machine, outputs);
    let renamed = |it: &Outcome| Outcome {
        target: it.target.and_then(|it| Some(order.get_index_of(&it)? as StateId)),
        ..*it
    };
    let rows =
        order.iter().flat_map(|&state| &machine.cells[state as usize * machine.inputs..][..machine.inputs]);
    Machine { inputs: machine.inputs, cells: rows.map(|cell| cell.iter().map(renamed).collect()).collect() }
}
