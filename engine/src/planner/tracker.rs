//! Tracks the state of a hypothesis along a trace, even past outputs that the hypothesis does not expect.

use std::collections::VecDeque;
use std::mem::replace;
use std::sync::Arc;

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::line_noise::LineNoise;
use super::monitor_table::MonitorTable;
use super::plan::Plan;
use crate::controller::{Controller, Node, NodeId, Table};
use crate::mdp::{Mdp, StateId, Transition};
use crate::monitor::{Obligation, is_decided};
use crate::pool::Pool;
use crate::trace::{InputId, OutputId, RESET, Trace};

/// A hypothesis, with all that is needed to tell which of its states a trace is in.
pub(crate) struct Tracker {
    pub(crate) mdp: Mdp,
    /// For each output, the state to assume when that output comes unexpectedly. May be empty.
    pub(crate) fallback: Vec<Option<StateId>>,
    /// How the target's outputs become those of the hypothesis.
    pub(crate) line_noise: Arc<LineNoise>,
}

impl Tracker {
    /// A tracker for a line without noise, which has no fallback states.
    pub(crate) fn new(mdp: Mdp) -> Self {
        Self { mdp, fallback: Vec::new(), line_noise: Arc::default() }
    }

    /// Whether `output` stands for a lost reply.
    pub(crate) fn is_lost(&self, output: OutputId) -> bool {
        self.line_noise.is_lost(output)
    }

    /// The state after a step, if the hypothesis expects the step's output. After a lost reply the state is
    /// known only if the input would probably have left it unchanged.
    fn next(&self, state: Option<StateId>, input: InputId, output: OutputId) -> Option<StateId> {
        match input {
            RESET => self.mdp.start_state(self.line_noise.denoised(output)),
            _ if self.is_lost(output) => {
                state.filter(|&state| self.mdp.likeliest_target(state, input) == Some(state))
            }
            _ => Some(self.mdp.follow(state?, input, self.line_noise.denoised(output))?.target),
        }
    }

    /// The state after the last step of `trace`, given the `state` before that step. `None` unless it is
    /// certain.
    pub(crate) fn expected_state(&self, state: Option<StateId>, trace: &Trace) -> Option<StateId> {
        let (input, output) = trace.last_event();
        self.next(state, input, output)
    }

    /// Like [`Self::expected_state`], but it guesses where the state is not certain.
    pub(crate) fn state_after(&self, state: Option<StateId>, trace: &Trace) -> Option<StateId> {
        let output = trace.last_output();
        let guess = || {
            if self.is_lost(output) {
                state
            } else {
                *self.fallback.get(self.line_noise.denoised(output) as usize)?
            }
        };
        self.expected_state(state, trace).or_else(guess)
    }

    /// Moves the states that a trace may be in past one step, the likeliest first. A lost reply can make them
    /// more, and later answers make them fewer again. None are left once the hypothesis is contradicted.
    pub(crate) fn follow(&self, possible: &mut Vec<StateId>, input: InputId, output: OutputId) {
        if input == RESET {
            *possible = Vec::from_iter(self.next(None, input, output));
        } else if self.is_lost(output) {
            let taken = possible.iter().map(|&state| self.mdp.likeliest_target(state, input));
            *possible =
                taken.chain(possible.iter().copied().map(Some)).collect::<Option<_>>().unwrap_or_default();
        } else {
            possible.retain_mut(|state| {
                self.next(Some(*state), input, output).map(|next| *state = next).is_some()
            });
        }
        if possible.len() > 1 {
            *possible = Vec::from_iter(IndexSet::<_, FxBuildHasher>::from_iter(possible.drain(..)));
        }
    }

    /// The likeliest state after reset and after each step of `trace`, as far as the hypothesis explains it.
    pub(crate) fn states_along(&self, trace: &Trace) -> Vec<Option<StateId>> {
        let follow = |possible: &mut Vec<StateId>, (input, output)| {
            self.follow(possible, input, output);
            Some(possible.first().copied())
        };
        trace.events().scan(Vec::new(), follow).collect()
    }

    /// The state after each prefix in `pool`, where it is certain.
    pub(crate) fn states_of(&self, pool: &Pool) -> Vec<Option<StateId>> {
        let mut states = vec![None];
        for node in &pool.nodes()[1..] {
            states.push(self.next(states[node.parent as usize], node.input, node.output));
        }
        states
    }

    /// Whether `state` is one that no input leaves and that reset does not lead to.
    pub(crate) fn is_trap(&self, state: StateId) -> bool {
        let stays = |input| matches!(self.mdp.transitions(state, input), [only] if only.target == state);
        self.mdp.inputs().all(stays) && self.mdp.start.iter().all(|start| start.target != state)
    }

    /// For each state, the fewest steps after which a trace can be there with the objective still undecided.
    pub(crate) fn depths(&self, monitor: &MonitorTable) -> Vec<Option<u32>> {
        let states = self.mdp.states();
        let (mut depths, mut is_reached) = (vec![None; states], vec![false; monitor.len() * states]);
        let mut open = VecDeque::from([(RESET, &self.mdp.start[..], monitor.start, 0)]);
        while let Some((input, transitions, obligation, depth)) = open.pop_front() {
            for &Transition { output, target, .. } in transitions {
                let obligation = monitor.next(obligation, input, output);
                if !is_decided(obligation)
                    && !replace(&mut is_reached[obligation as usize * states + target as usize], true)
                {
                    depths[target as usize].get_or_insert(depth);
                    open.extend(
                        self.mdp
                            .inputs()
                            .map(|input| (input, self.mdp.transitions(target, input), obligation, depth + 1)),
                    );
                }
            }
        }
        depths
    }

    /// Turns `plan` into a controller, which has a node for each pair of an obligation and a state that it can
    /// reach.
    pub(crate) fn controller(&self, plan: &Plan) -> Controller {
        type Nodes = IndexSet<(Obligation, StateId), FxBuildHasher>;
        let mut noisy_forms = vec![Vec::new(); plan.monitor.outputs()];
        (0..noisy_forms.len() as OutputId)
            .for_each(|output| noisy_forms[self.line_noise.denoised(output) as usize].push(output));
        let table = |nodes: &mut Nodes,
                     obligation: Obligation,
                     input: InputId,
                     moves: &mut dyn Iterator<Item = (OutputId, StateId)>| {
            let moves = moves.flat_map(|(denoised, state)| {
                noisy_forms[denoised as usize].iter().map(move |&it| (it, state))
            });
            let moves =
                moves.map(|(output, state)| (output, plan.monitor.next(obligation, input, output), state));
            let open = moves.filter(|&(_, obligation, _)| !is_decided(obligation));
            let mut table: Table = open
                .map(|(output, obligation, state)| {
                    (output, nodes.insert_full((obligation, state)).0 as NodeId)
                })
                .collect();
            table.sort_unstable();
            table
        };
        let step = |transition: &Transition| (transition.output, transition.target);
        let guesses = || (0..).zip(&self.fallback).filter_map(|(output, &state)| Some((output, state?)));
        let (mut nodes, mut fallback_obligations) = (Nodes::default(), IndexSet::new());
        let mut controller = Controller::uniform(self.mdp.inputs().len());
        controller.start = table(&mut nodes, plan.monitor.start, RESET, &mut self.mdp.start.iter().map(step));
        while let Some(&(obligation, state)) = nodes.get_index(controller.nodes.len()) {
            let input: InputId = plan.input(obligation, state);
            let next = table(
                &mut nodes,
                obligation,
                input,
                &mut self.mdp.transitions(state, input).iter().map(step),
            );
            let (fallback, is_new) =
                fallback_obligations.insert_full((obligation, plan.monitor.block(input)));
            if is_new {
                controller.fallbacks.push(table(&mut nodes, obligation, input, &mut guesses()));
            }
            controller.nodes.push(Node { input, next, fallback: Some(fallback as u32) });
        }
        controller
    }
}
