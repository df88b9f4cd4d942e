//! What a re-check has found, by names.

use std::collections::BTreeMap;

use super::Recheck;
use super::compare::Change;
use super::failures::Retry;
use super::machine::{BEFORE_RESET, Event, Machine, Outcome, RARE};
use super::reference::{KnownFailure, Reference, reachable};
use super::tour::Needs;
use crate::diff::{AnswerCount, Difference};
use crate::statistics::Tally;
use crate::trace::{OutputId, RESET};
use crate::values::{Alphabet, Step};
use crate::{Property, Strategy};

/// The outcome of a re-check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Changes {
    /// The shortest first. The first count of each answer is the earlier run's.
    pub differences: Vec<Difference>,
    /// For each of them, the answer that is new, or has become more common.
    pub answers: Vec<String>,
    /// Whether every state and input was tried as often as asked, and all that was unexpected has been looked into.
    pub is_complete: bool,
    /// Whether it gave up, because more traces would not complete it.
    pub is_stuck: bool,
    /// It would have noticed another answer that comes with this chance.
    pub chance: f64,
    /// The pairs of a state and an input that the reference has answers for.
    pub compared: usize,
    /// Those that it has none for, although it had the input.
    pub uncompared: usize,
    /// How many pairs still lack tries, or a target that was told from the other states.
    pub unconfirmed: usize,
    /// How many were not asked for, as only chance leads there, and too seldom.
    pub seldom: usize,
    /// The places at which the runs answer differently, but have too few traces to rule out chance.
    pub unproven: usize,
    /// The places at which the target contradicts the old model, but no trace of the earlier run.
    pub untried: usize,
    /// Each known failure, with how it fared in this run.
    pub failures: Vec<KnownFailure>,
    /// The reference with what this run has learned, and without traces.
    pub updated: Reference,
}

impl Recheck {
    pub(crate) fn changes(&mut self, alphabet: &Alphabet) -> Changes {
        // The last traces may not have been looked at, and after an interruption none has.
        let is_settled = self.investigate().is_ok() && self.surprise().is_none();
        let needs = Needs::after(&self.own, &self.routes, &self.old, &self.demands);
        let mut all = Vec::from_iter(self.findings.changes.iter().map(|it| self.of_change(it, alphabet)));
        for retry in self.retries.iter().filter(|it| self.is_proven(it.before(), it.tally)) {
            let is_shown = |(it, _): &(Difference, _)| {
                it.inputs.last() == retry.known.inputs.last()
                    && it.answers.iter().any(|it| it.output == retry.known.answer)
            };
            if !all.iter().any(is_shown) {
                all.extend(self.of_retry(retry, alphabet));
            }
        }
        all.sort_by_key(|it| it.0.inputs.len());
        let (differences, answers) = all.into_iter().unzip();
        let now =
            |it: &Retry| KnownFailure { recurred: [it.tally.wins, it.tally.trials], ..it.known.clone() };
        let has_changed = |it: &Retry| self.is_proven(it.before(), it.tally);
        let latest = |it: &Retry| match has_changed(it) || it.has_returned() {
            true => KnownFailure { is_fixed: it.tally.wins == 0, ..now(it) },
            false => it.known.clone(),
        };
        let returns = self.retries.iter().filter(|it| it.has_returned() && !has_changed(it)).count();
        let too_long =
            self.retries.iter().filter(|it| it.steps.len() > self.demands.longest_trace as usize).count();
        let (compared, uncompared) = self.pairs();
        let labels = (self.labels.iter().copied())
            .chain(self.labels.last().map_or(1, |it| it.saturating_add(1))..u32::MAX);
        let labels = Vec::from_iter(labels.take(self.routes.machine.states().len()));
        let mut updated = Reference::of_machine(&self.updated(&needs), &labels, &self.inputs, &self.outputs);
        updated.failures = self.retries.iter().map(latest).collect();
        Changes {
            differences,
            answers,
            is_complete: is_settled && needs.missing() == 0 && !self.has_stopped(),
            is_stuck: self.is_stuck,
            chance: self.demands.chance,
            compared,
            uncompared,
            unconfirmed: needs.open_cells(),
            seldom: needs.seldom + self.out_of_reach(),
            unproven: self.findings.unproven + returns + too_long,
            untried: self.findings.untried,
            failures: self.retries.iter().map(now).chain(self.untriable.iter().cloned()).collect(),
            updated,
        }
    }

    /// How many cells have old answers, and how many have none. States behind a removed input do not count.
    fn pairs(&self) -> (usize, usize) {
        let (old, mut pairs) = (&self.old, (0, 0));
        for state in reachable(old, &self.outputs) {
            for input in old.inputs_of(state).filter(|&it| it == RESET || self.was_known[usize::from(it)]) {
                *(if old.cells[old.cell(state, input)].is_empty() { &mut pairs.1 } else { &mut pairs.0 }) +=
                    1;
            }
        }
        pairs
    }

    /// How many cells lie behind answers that are too rare to plan with.
    fn out_of_reach(&self) -> usize {
        let states = reachable(&self.routes.machine, &self.outputs);
        states.iter().filter(|&&it| self.routes.cost(BEFORE_RESET, it).is_infinite()).count()
            * self.inputs.len()
    }

    fn of_change(
        &self,
        Change { history, event, cell }: &Change,
        alphabet: &Alphabet,
    ) -> (Difference, String) {
        let mut counts = BTreeMap::<OutputId, [[u64; 2]; 2]>::new();
        self.old.cells[*cell].iter().for_each(|it| counts.entry(it.output).or_default()[0][0] = it.count);
        let old_history = Vec::from_iter(history.iter().map(|it| (it.0, self.masked[it.1 as usize])));
        for (output, count) in self.earlier.iter().flat_map(|it| it.answers(&old_history, event.0)) {
            counts.entry(output).or_default()[1][0] = count;
        }
        for (output, count) in self.own.answers(history, event.0) {
            counts.entry(output).or_default().iter_mut().for_each(|it| it[1] = count);
        }
        let events = [&history[..], &[*event]].concat();
        let plain = || events[1..].iter().map(|it| Step::from(it.0)).collect();
        self.difference(&events, &self.values.get(&events).cloned().unwrap_or_else(plain), counts, alphabet)
    }

    fn of_retry(&self, retry: &Retry, alphabet: &Alphabet) -> Option<(Difference, String)> {
        let (old, own) = (retry.before(), retry.tally);
        let text = |output: OutputId| self.outputs[self.masked[output as usize] as usize].text();
        let (hits, others): (Vec<_>, Vec<_>) =
            retry.examples.iter().partition(|it| text(*it.0) == text(retry.output));
        let shown = if own.rate() > old.rate() { &hits } else { &others };
        let events: &[Event] = &shown.iter().max_by_key(|it| it.1.0)?.1.1;
        let mut counts: BTreeMap<OutputId, [[u64; 2]; 2]> =
            others.iter().map(|it| (*it.0, [[0, it.1.0]; 2])).collect();
        counts.insert(hits.first().map_or(retry.output, |it| *it.0), [[old.wins, own.wins]; 2]);
        // The earlier run has kept only how often the failure came.
        if old.wins < old.trials {
            let other = self.outputs.get_index_of(&super::other_answer())? as OutputId;
            counts.insert(other, [[old.trials - old.wins, 0]; 2]);
        }
        Some(self.difference(events, &retry.steps[..events.len() - 1], counts, alphabet))
    }

    /// `counts` has the counts in the state, and then those after exactly these steps.
    fn difference(
        &self,
        events: &[Event],
        steps: &[Step],
        counts: BTreeMap<OutputId, [[u64; 2]; 2]>,
        alphabet: &Alphabet,
    ) -> (Difference, String) {
        let text = |output: OutputId| self.outputs[output as usize].text().to_owned();
        let (new, inputs) =
            (events[events.len() - 1].1, Vec::from_iter(steps.iter().map(|&it| alphabet.name(it))));
        let own = &self.outputs[new as usize];
        let others = counts.keys().filter(|&&it| it != new).map(|&it| &self.outputs[it as usize]);
        // Names that only the old answers have may be unknown to the target, so they are used only where needed.
        let telling = own.propositions().filter(|name| !others.clone().all(|it| it.holds(name)));
        let lacking = others.clone().filter(|it| own.propositions().all(|name| it.holds(name)));
        let absent = lacking.filter_map(|it| it.propositions().find(|name| !own.holds(name)));
        let literals = telling.map(|it| format!("\"{it}\"")).chain(absent.map(|it| format!("!\"{it}\"")));
        let formula =
            format!("Pmax=? [ F[{0},{0}] ({1}) ]", inputs.len(), Vec::from_iter(literals).join(" & "));
        let is_usable =
            !own.text().contains('"') && !formula.contains("\"(") && Property::parse(&formula).is_ok();
        let count = |(output, [counts, exact_counts]): (OutputId, [[u64; 2]; 2])| AnswerCount {
            output: text(output),
            counts,
            exact_counts,
        };
        let mut answers = Vec::from_iter(counts.into_iter().map(count));
        answers.sort_by_key(|it| std::cmp::Reverse(it.counts));
        let difference = Difference {
            outputs: events[..events.len() - 1].iter().map(|it| text(it.1)).collect(),
            answers,
            property: is_usable.then_some(formula),
            strategy: Strategy::sequence(&alphabet.plain, &inputs),
            inputs,
        };
        (difference, text(new))
    }

    /// The repaired machine. A cell keeps its old counts unless this run has contradicted them, or they were too few,
    /// so that a stored reference changes only where the target did.
    fn updated(&self, needs: &Needs) -> Machine {
        let (routes, mut counted) = (&self.routes, self.counted());
        let machine = &routes.machine;
        // A copy of a state that has come to differ from it in nothing.
        let is_alike = |a, b| routes.separator(a, b).or(routes.separator(b, a)).is_none();
        let first_alike = |state| match self.old.states().contains(&state) {
            true => state,
            false => machine.states().skip(1).find(|&it| is_alike(it, state)).unwrap_or(state),
        };
        for state in machine.states() {
            let access = routes.access(state);
            for (input, cell) in machine.inputs_of(state).map(|it| (it, machine.cell(state, it))) {
                // If the quickest way has other rates, the state stands for several, and its counts prove nothing.
                let is_mixed = counted.cells[cell].iter().any(|it| {
                    self.own.tally(&access, (input, it.output)).contradicts(counted.share((cell, it.output)))
                });
                for it in &mut counted.cells[cell] {
                    it.is_told = !is_mixed && needs.is_told((cell, it.output));
                }
            }
        }
        let mut updated = counted.clone();
        // A state that was added and seldom reached keeps what it was copied with.
        for (own, copied) in updated.cells.iter_mut().zip(&machine.cells).filter(|it| it.0.is_empty()) {
            *own = copied.iter().map(|it| Outcome { count: 1, is_told: false, ..*it }).collect();
        }
        for (cell, old) in self.old.cells.iter().enumerate() {
            let tallies = |it: &Outcome| -> [Tally; 2] {
                [&self.old, &counted].map(|own| own.tally((cell, it.output)))
            };
            let is_contradicted = old.iter().chain(&counted.cells[cell]).map(tallies).any(|[old, own]| {
                // A new answer must get in even without a proof, or it would leave each later run undecided.
                self.is_proven(old, own) || (old.wins == 0 && own.wins > 1 && own.rate() >= RARE)
            });
            let is_thin = self.old.tries(cell) < self.demands.tries.min(counted.tries(cell));
            if !is_contradicted && !is_thin {
                let kept = |it: &Outcome| {
                    let target = machine.outcome((cell, it.output)).map_or(it.target, |it| it.target);
                    Outcome {
                        target,
                        is_told: it.is_told
                            || counted.outcome((cell, it.output)).is_some_and(|it| it.is_told),
                        ..*it
                    }
                };
                updated.cells[cell] = old.iter().map(kept).collect();
            }
        }
        updated.cells.iter_mut().flatten().for_each(|it| it.target = it.target.map(first_alike));
        updated
    }
}
