//! Edits the machine where this run's traces contradict it, and nowhere else.
//!
//! An unexpected answer either comes by the quickest way to its state too, and then the cell has changed. Or it
//! does not, and then bisection finds the edge that leads elsewhere, as in Rivest and Schapire's method.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Recheck;
use super::machine::{BEFORE_RESET, Cell, Edge, Event, Machine, Outcome, RARE};
use super::routes::Routes;
use super::samples::Request;
use crate::diff::p_value;
use crate::mdp::StateId;
use crate::pool::Prefix;
use crate::statistics::{FEWEST_SAMPLES, NOTABLE_GAP, Tally};
use crate::trace::OutputId;

/// What has been tried, so that no edit is made twice.
#[derive(Default)]
pub(super) struct Edits {
    pub(super) count: usize,
    /// The count when the machines were last compared.
    pub(super) compared: usize,
    /// The answers that were looked into, and belong to their cells however rare they are.
    settled: BTreeSet<Edge>,
    /// The targets that edges have had.
    targets: BTreeSet<(Edge, StateId)>,
    /// The surprise that waits for traces.
    pub(super) open: Option<Vec<Event>>,
    /// Whether a state was missing when there was no room for more.
    pub(super) is_full: bool,
}

pub(super) fn differ(first: Tally, second: Tally) -> bool {
    p_value([first.wins, second.wins], [first.trials, second.trials]) <= RARE
}

impl Recheck {
    /// The shortest trace whose last answer the machine does not expect. Noise is excused once in each cell.
    pub(super) fn surprise(&self) -> Option<Vec<Event>> {
        let (machine, mut found) = (&self.routes.machine, BTreeMap::<Edge, (u32, (u32, Prefix))>::new());
        self.own.follow((BEFORE_RESET, 0), |(state, length), event, prefix| {
            let edge = (machine.cell(state, event.0), event.1);
            if machine.share(edge) < RARE
                && !self.edits.settled.contains(&edge)
                && !self.is_known_failure(prefix)
            {
                let (count, shortest) = found.entry(edge).or_insert((0, (length, prefix)));
                (*count, *shortest) = (*count + self.own.pool[prefix].count, (length, prefix).min(*shortest));
            }
            Some((self.routes.next(state, event)?, length + 1))
        });
        found.retain(|&edge, &mut (count, _)| !self.is_excused(edge, count));
        Some(self.own.history(found.into_values().map(|it| it.1).min()?.1))
    }

    /// The machine with this run's counts in place of its own, as far as it can follow the traces.
    pub(super) fn counted(&self) -> Machine {
        let machine = &self.routes.machine;
        let mut counted = Machine::new(machine.states().len(), machine.inputs);
        self.own.follow(BEFORE_RESET, |state, event, prefix| {
            let (cell, count) = (machine.cell(state, event.0), self.own.pool[prefix].count.into());
            counted.add(cell, Outcome { count, ..*machine.outcome((cell, event.1))? });
            self.routes.next(state, event)
        });
        counted
    }

    /// Corrects the rates that this run contradicts, or tours would wait for answers that do not come. Says whether
    /// there were any.
    pub(super) fn recount(&mut self) -> bool {
        let (counted, mut machine, mut is_edited) = (self.counted(), self.routes.machine.clone(), false);
        for cell in 0..machine.cells.len() {
            let is_off =
                |(it, share): (&Outcome, f64)| counted.tally((cell, it.output)).falls_short_of(share);
            if machine.common(cell).any(is_off) {
                machine.cells[cell]
                    .iter_mut()
                    .for_each(|it| it.count = counted.tally((cell, it.output)).wins);
                self.edits.settled.extend(counted.cells[cell].iter().map(|it| (cell, it.output)));
                is_edited = true;
            }
        }
        if is_edited {
            self.adopt(machine);
        }
        is_edited
    }

    /// Whether this trace ends in a known failure that the old model is too small to hold, such as one that takes a
    /// count. It must have that failure's inputs in their order, or else the same answer may have another cause.
    fn is_known_failure(&self, prefix: Prefix) -> bool {
        let (last, text) = (self.own.pool[prefix], |output: OutputId| self.outputs[output as usize].text());
        self.retries.iter().any(|known| {
            !known.known.is_fixed
                && known.steps.len() >= self.old.states().len()
                && known.steps.last().is_some_and(|it| it.input == last.input)
                && text(known.output) == text(self.masked[last.output as usize])
                && {
                    let mut sent = self.own.history(prefix).into_iter();
                    known.steps.iter().all(|step| sent.any(|it| it.0 == step.input))
                }
        })
    }

    fn is_excused(&self, (cell, output): Edge, count: u32) -> bool {
        count == 1 && self.noise.contains(&output) && !self.routes.machine.cells[cell].is_empty()
    }

    /// How often `event` follows `history`, in so many `tries` if the history can be repeated at will.
    fn measure(&self, history: &[Event], event: Event, tries: u64) -> Result<Tally, Request> {
        if self.can_repeat(history, NOTABLE_GAP) {
            self.own.require(history, event.0, tries, &self.outputs)?;
        }
        Ok(self.own.tally(history, event))
    }

    /// The same with few tries if they all agree, and else with enough for a rate.
    fn rate(&self, history: &[Event], event: Event) -> Result<Tally, Request> {
        match self.measure(history, event, FEWEST_SAMPLES.into())? {
            tally if tally.wins == tally.trials => Ok(tally),
            _ => self.measure(history, event, self.demands.tries),
        }
    }

    /// Leaves out each cycle of `machine` from step `first` on, without which `history` still brings the answer of
    /// `event`, as the earlier run would name it.
    pub(super) fn without_detours(
        &self,
        machine: &Machine,
        mut history: Vec<Event>,
        first: usize,
        event: Event,
    ) -> Result<Vec<Event>, Request> {
        let mut start = first.max(1);
        while start < history.len() {
            let states = machine.states_along(BEFORE_RESET, &history);
            let returns = |end: &usize| states[*end] == states[start];
            let ends = [(start + 1..states.len()).rfind(returns), (start + 1..states.len()).find(returns)];
            let length = history.len();
            for shorter in Vec::from_iter(
                ends.into_iter().flatten().map(|end| [&history[..start], &history[end..]].concat()),
            ) {
                self.measure(&shorter, event, 1)?;
                if self.own.answers(&shorter, event.0).keys().any(|&it| self.masked[it as usize] == event.1) {
                    history = shorter;
                    break;
                }
            }
            start += usize::from(history.len() == length);
        }
        Ok(history)
    }

    /// Makes one edit towards a machine that explains the `surprise`.
    pub(super) fn repair(&mut self, surprise: &[Event]) -> Result<(), Request> {
        let (routes, Some((&event, history))) = (self.routes.clone(), surprise.split_last()) else {
            return Ok(());
        };
        let (machine, states) = (&routes.machine, routes.machine.states_along(BEFORE_RESET, history));
        let shortcut = |steps: usize| [routes.access(states[steps]), history[steps..].to_vec()].concat();
        let (cell, access) = (machine.cell(states[history.len()], event.0), shortcut(history.len()));
        let at_once = self.measure(&access, event, 1)?;
        if machine.cells[cell].is_empty() {
            self.edit_answers(cell, &access, event, at_once.trials > 0);
            return Ok(());
        }
        if at_once.wins == 0 {
            // A trace that took much luck cannot be repeated, but a shortcut to its end may.
            let first =
                (0..history.len()).find(|&it| self.can_repeat(&shortcut(it), NOTABLE_GAP)).unwrap_or(0);
            let seen = self.rate(&shortcut(first), event)?;
            let tries = if seen.wins == seen.trials { FEWEST_SAMPLES.into() } else { self.demands.tries };
            let direct = self.measure(&access, event, tries)?;
            if seen.wins > 1 && direct.rate() < seen.rate() && differ(seen, direct) {
                let (mut shows, mut hides) = (first, history.len());
                while hides - shows > 1 {
                    let (middle, tried) = (shows.midpoint(hides), shortcut(shows.midpoint(hides)));
                    let is_shown = self.measure(&tried, event, 1)?.wins > 0
                        || self.measure(&tried, event, tries)?.wins > 0;
                    *(if is_shown { &mut shows } else { &mut hides }) = middle;
                }
                let witness = [shortcut(shows), vec![event]].concat();
                let step = routes.access(states[shows]).len();
                if self.redirect(&witness, step) {
                    return Ok(());
                }
                // Each needless step would get a state of its own.
                let shorter = self.without_detours(
                    machine,
                    shortcut(shows),
                    step + 1,
                    (event.0, self.masked[event.1 as usize]),
                )?;
                if shorter.len() < history.len().min(witness.len() - 1) {
                    return self.repair(&[shorter, vec![event]].concat());
                }
                if self.split(&witness, step) {
                    return Ok(());
                }
            }
            self.edit_answers(cell, &access, event, false);
            return Ok(());
        }
        let (direct, usual) =
            (self.rate(&access, event)?, machine.likeliest(cell).map_or(event.1, |it| it.output));
        let is_gone = direct.wins == direct.trials && direct.trials > 1;
        // If the quickest way itself leads elsewhere now, one edge explains what would take many answers.
        if is_gone && self.masked[usual as usize] != self.masked[event.1 as usize] {
            let mut inputs = machine.inputs_of(states[history.len()]);
            inputs.try_for_each(|input| self.measure(&access, (input, event.1), 1).map(drop))?;
            let witness = [&access[..], &[event]].concat();
            if (0..access.len()).rev().any(|step| self.redirect(&witness, step)) {
                return Ok(());
            }
        }
        let is_replaced =
            differ(direct, machine.tally((cell, event.1))) || (is_gone && machine.tries(cell) == 1);
        self.edit_answers(cell, &access, event, is_replaced);
        Ok(())
    }

    /// Adds the answer of `event` to the cell, or replaces all its answers by those that came after `access`.
    fn edit_answers(&mut self, cell: Cell, access: &[Event], event: Event, is_replaced: bool) {
        let mut machine = self.routes.machine.clone();
        let outcome = |output: OutputId, count| {
            let guess = || machine.guess(cell, output, count, self.outputs[output as usize].is_final());
            Outcome { count, ..machine.outcome((cell, output)).copied().unwrap_or_else(guess) }
        };
        let answers = self.own.answers(access, event.0);
        if is_replaced {
            machine.cells[cell] = answers.iter().map(|(&output, &count)| outcome(output, count)).collect();
            self.edits.settled.retain(|edge| edge.0 != cell);
            self.edits.settled.extend(answers.into_keys().map(|output| (cell, output)));
        } else {
            let added = outcome(event.1, self.own.tally(access, event).wins.max(1));
            machine.add(cell, added);
            self.edits.settled.insert((cell, event.1));
        }
        self.adopt(machine);
    }

    /// The edge that this `step` of `witness` takes, and its target.
    fn edge_at(&self, witness: &[Event], step: usize) -> Option<(Edge, StateId)> {
        let (machine, (input, output)) = (&self.routes.machine, witness[step]);
        let states = machine.states_along(BEFORE_RESET, witness);
        Some(((machine.cell(*states.get(step)?, input), output), *states.get(step + 1)?))
    }

    /// Leads the edge at this `step` to a state that explains the rest of `witness`, and all else that has followed
    /// there. Says whether there is one.
    fn redirect(&mut self, witness: &[Event], step: usize) -> bool {
        let (machine, rest) = (&self.routes.machine, &witness[step + 1..]);
        let found = self.edge_at(witness, step).zip(self.own.prefix(&witness[..=step]));
        let Some(((edge, target), prefix)) = found else { return false };
        let explains = |&state: &StateId| {
            let last = machine.states_along(state, rest).get(rest.len() - 1).copied().zip(rest.last());
            last.is_some_and(|(state, &(input, output))| {
                machine.is_usual((machine.cell(state, input), output))
            })
        };
        let is_new = |&state: &StateId| state != target && !self.edits.targets.contains(&(edge, state));
        let better =
            machine.states().skip(1).filter(is_new).filter(explains).find(|&it| self.fits(prefix, it));
        better.inspect(|&state| self.lead(self.routes.machine.clone(), edge, state)).is_some()
    }

    /// Whether no trace that went on from `prefix` rules out that it led to `state`.
    fn fits(&self, prefix: Prefix, state: StateId) -> bool {
        let (machine, pool, mut open) = (&self.routes.machine, &self.own.pool, vec![(prefix, state)]);
        while let Some((prefix, state)) = open.pop() {
            for (child, node) in pool.children(prefix).map(|it| (it, pool[it])) {
                let edge = (machine.cell(state, node.input), node.output);
                if machine.rules_out(edge)
                    && !self.edits.settled.contains(&edge)
                    && !self.is_excused(edge, node.count)
                {
                    return false;
                }
                open.extend(self.routes.next(state, (node.input, node.output)).map(|next| (child, next)));
            }
        }
        true
    }

    /// Gives the edge at this `step` a copy of its target, which later edits will set apart. Says whether there was
    /// room: beyond that, learning from scratch is the better way.
    fn split(&mut self, witness: &[Event], step: usize) -> bool {
        let mut machine = self.routes.machine.clone();
        self.edits.is_full |=
            machine.states().len() >= self.old.states().len() + self.demands.firm_tries as usize;
        let Some((edge, target)) = self.edge_at(witness, step).filter(|_| !self.edits.is_full) else {
            return false;
        };
        let copy = machine.copy(target);
        self.lead(machine, edge, copy);
        true
    }

    fn lead(&mut self, mut machine: Machine, edge: Edge, state: StateId) {
        let before = machine.outcome_mut(edge).and_then(|it| it.target.replace(state));
        self.edits.targets.extend(before.map(|it| (edge, it)));
        self.adopt(machine);
    }

    fn adopt(&mut self, machine: Machine) {
        self.edits.count += 1;
        self.findings.visits.clear();
        self.routes = Arc::new(Routes::new(machine, &self.demands.input_costs));
    }
}
