//! Decides what has changed. The machines only say where to look: the proof is in the answers after exact histories,
//! which the earlier run has had too.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::Recheck;
use super::machine::{BEFORE_RESET, Cell, Edge, Event, RARE};
use super::repair::differ;
use super::samples::{Request, Samples};
use crate::diff::p_value;
use crate::mdp::StateId;
use crate::pool::Prefix;
use crate::statistics::{ENOUGH_TRIALS, FEWEST_SAMPLES, SIGNIFICANCE, Tally};
use crate::trace::{InputId, OutputId};

/// A state of the old machine, and one of the new.
type Pair = [StateId; 2];
/// A pair with an input.
type Place = (Pair, InputId);

/// Differences with one cause are one change.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    /// This edge leads to another state.
    Target(Edge),
    /// This input gets the second answer in place of the first.
    Answer(InputId, OutputId, OutputId),
}

/// An answer that seems to come more often than it did.
struct Suspect {
    place: Place,
    output: OutputId,
    /// How often this run got it there.
    own: Tally,
    /// The shortest history that leads there.
    history: Vec<Event>,
    causes: Vec<Cause>,
    /// Whether it is the only answer, and never came before.
    is_outright: bool,
    /// Whether it never came before, and comes too often for the earlier run to have missed it.
    is_unexpected: bool,
}

enum Ruling {
    /// It has changed after this history.
    Changed(Vec<Event>),
    Unchanged,
    /// The runs answer differently, but the earlier one has too few tries to rule out chance.
    Unproven,
    /// It contradicts the old machine, but no trace of the earlier run.
    Untried,
}

/// A change that is confirmed.
pub(super) struct Change {
    pub(super) history: Vec<Event>,
    pub(super) event: Event,
    /// The cell of the old machine.
    pub(super) cell: Cell,
}

#[derive(Default)]
pub(super) struct Findings {
    pub(super) changes: Vec<Change>,
    causes: BTreeSet<Cause>,
    /// The prefixes by which the earlier run got to each suspect's place. An edit puts them out of date.
    pub(super) visits: FxHashMap<Place, Vec<Prefix>>,
    pub(super) unproven: usize,
    pub(super) untried: usize,
}

impl Recheck {
    /// Whether the two rates differ, with a share of the risk, however often that is asked as `own` grows.
    pub(super) fn is_proven(&self, old: Tally, own: Tally) -> bool {
        old.trials > 0
            && own.trials > 0
            && old.differs_anytime(own, 1.0 - self.demands.risk / self.comparisons as f64)
    }

    /// Whether more tries could prove that the rate has risen. An answer that never came before is followed until
    /// it is rarer than the chance that is to be ruled out.
    pub(super) fn may_have_risen(&self, old: Tally, own: Tally) -> bool {
        let highest = || own.interval(1.0 - self.demands.risk)[1];
        let is_open = old.wins == 0 && own.wins > 0 && highest() >= self.demands.chance;
        let (rate, trials) = (if is_open { highest() } else { own.rate() }, ENOUGH_TRIALS.max(own.trials));
        rate > old.rate() && self.is_proven(old, Tally { wins: (rate * trials as f64) as u64, trials })
    }

    /// Whether a new answer is too common to call the target unchanged, even if the old tries are too few for a proof.
    /// Each cell that was random is one more place at which chance can hide an answer. An `output` that never came
    /// anywhere has no such excuse.
    fn is_unexpected(&self, output: OutputId, old: Tally, own: Tally) -> bool {
        let by_chance = || p_value([0, own.wins], [old.trials, own.trials]) * self.random_cells as f64;
        old.wins == 0
            && own.wins > 1
            && match output < self.old_outputs {
                true => own.rate() >= self.demands.chance && by_chance() <= self.demands.risk,
                false => own.interval(1.0 - self.demands.risk)[1] >= self.demands.chance,
            }
    }

    /// The pair after a step with an `output` as the earlier run would have named it.
    fn next_pair(&self, [old, new]: Pair, (input, output): Event) -> Option<(Pair, OutputId)> {
        let outcomes = self.routes.machine.cells[self.routes.machine.cell(new, input)].iter();
        let own =
            outcomes.filter(|it| self.masked[it.output as usize] == output).max_by_key(|it| it.count)?.output;
        Some(([self.old.next(old, (input, output))?, self.routes.next(new, (input, own))?], own))
    }

    /// Calls `visit` for each step of the `traces` that both machines can follow to, with its place and its length.
    fn visit(&self, traces: &Samples, mut visit: impl FnMut(Place, OutputId, Prefix, u32)) {
        traces.follow(([BEFORE_RESET; 2], 1), |(pair, length), (input, output), prefix| {
            let output = self.masked[output as usize];
            visit((pair, input), output, prefix, length);
            Some((self.next_pair(pair, (input, output))?.0, length + 1))
        });
    }

    /// The suspects, the shortest first.
    fn suspects(&self) -> Vec<Suspect> {
        let (machine, mut counts) =
            (&self.routes.machine, FxHashMap::<Place, BTreeMap<OutputId, u64>>::default());
        self.visit(&self.own, |place, output, prefix, _| {
            *counts.entry(place).or_default().entry(output).or_default() +=
                u64::from(self.own.pool[prefix].count)
        });
        let mut reached = IndexMap::<Pair, (Vec<Event>, Option<Edge>), FxBuildHasher>::default();
        reached.insert([BEFORE_RESET; 2], Default::default());
        let (mut suspects, mut index) = (Vec::new(), 0);
        while let Some((&pair, (history, culprit))) =
            reached.get_index(index).map(|(it, way)| (it, way.clone()))
        {
            index += 1;
            for input in self.old.inputs_of(pair[0]) {
                let (cell, own_cell) = (self.old.cell(pair[0], input), machine.cell(pair[1], input));
                let Some(usual) = self.old.likeliest(cell) else { continue };
                let expected = machine.common(own_cell).filter(|_| culprit.is_some());
                let expected =
                    || expected.map(|(it, _)| (self.masked[it.output as usize], it.count)).collect();
                let answers = counts.remove(&(pair, input)).unwrap_or_else(expected);
                for (&output, &wins) in &answers {
                    let (old, own) =
                        (self.old.tally((cell, output)), Tally { wins, trials: answers.values().sum() });
                    let is_outright = old.wins == 0 && wins == own.trials && wins >= FEWEST_SAMPLES.into();
                    let is_unexpected = self.is_unexpected(output, old, own);
                    if is_outright || is_unexpected || self.may_have_risen(old, own) {
                        let answer = Cause::Answer(input, usual.output, output);
                        let causes = culprit.map(Cause::Target).into_iter().chain([answer]).collect();
                        suspects.push(Suspect {
                            place: (pair, input),
                            output,
                            own,
                            history: history.clone(),
                            causes,
                            is_outright,
                            is_unexpected,
                        });
                    }
                }
                let mut outcomes = self.old.cells[cell].clone();
                outcomes.sort_by_key(|it| std::cmp::Reverse(it.count));
                for output in outcomes.into_iter().map(|it| it.output) {
                    let Some((next, own)) = self.next_pair(pair, (input, output)) else { continue };
                    let culprit = culprit.or(Some((cell, output))).filter(|_| next[0] != next[1]);
                    reached
                        .entry(next)
                        .or_insert_with(|| ([&history[..], &[(input, own)]].concat(), culprit));
                }
            }
        }
        suspects
    }

    fn find_visits(&mut self, suspects: &[Suspect]) {
        let places = suspects.iter().map(|it| it.place).filter(|it| !self.findings.visits.contains_key(it));
        let mut visits =
            FxHashMap::from_iter(places.map(|place| (place, BTreeMap::<Prefix, (u64, u64)>::new())));
        if let Some(earlier) = self.earlier.as_ref().filter(|_| !visits.is_empty()) {
            self.visit(earlier, |place, _, prefix, length| {
                let (Some(known), node) = (visits.get_mut(&place), earlier.pool[prefix]) else { return };
                known.entry(node.parent).or_insert((0, length.into())).0 += u64::from(node.count);
            });
        }
        for (place, seen) in visits {
            // Those with the most old tries for each step that it takes to repeat them come first.
            let mut seen = Vec::from_iter(seen);
            seen.sort_by(|(_, a), (_, b)| (b.0 * a.1).cmp(&(a.0 * b.1)));
            self.findings
                .visits
                .insert(place, seen.iter().map(|it| it.0).take(ENOUGH_TRIALS as usize).collect());
        }
    }

    /// Rules on each suspect. With `is_one_enough`, it ends at the first change.
    pub(super) fn compare(&mut self, is_one_enough: bool) -> Result<(), Request> {
        let is_new = |known: &BTreeSet<Cause>, it: &Suspect| !known.contains(&it.causes[0]);
        let suspects =
            Vec::from_iter(self.suspects().into_iter().filter(|it| is_new(&self.findings.causes, it)));
        self.find_visits(&suspects);
        let (mut unproven, mut untried) = (BTreeSet::new(), BTreeSet::new());
        for suspect in suspects {
            if !is_new(&self.findings.causes, &suspect) {
                continue;
            }
            match self.rule(&suspect, &self.findings.visits[&suspect.place])? {
                Ruling::Changed(history) => {
                    let change = self.shortest_change(&suspect, history)?;
                    let is_known = |it: &Change| (&it.history, it.event) == (&change.history, change.event);
                    let is_new = !self.findings.changes.iter().any(is_known);
                    self.findings.changes.extend(is_new.then_some(change));
                    self.findings.causes.extend(suspect.causes);
                    if is_one_enough {
                        break;
                    }
                }
                Ruling::Unchanged => {}
                Ruling::Unproven => drop(unproven.insert(suspect.causes[0])),
                Ruling::Untried => drop(untried.insert(suspect.causes[0])),
            }
        }
        self.findings.unproven = unproven.difference(&self.findings.causes).count();
        self.findings.untried = untried.difference(&self.findings.causes).count();
        Ok(())
    }

    /// How often the answer of `event`, as the earlier run would name it, follows `history` in so many `tries`.
    fn repeat(&self, history: &[Event], (input, output): Event, tries: u64) -> Result<Tally, Request> {
        if self.can_repeat(history, RARE) {
            self.own.require(history, input, tries, &self.outputs)?;
        }
        let answers = self.own.answers(history, input);
        let wins = answers.iter().filter(|it| self.masked[*it.0 as usize] == output).map(|it| it.1).sum();
        Ok(Tally { wins, trials: answers.values().sum() })
    }

    /// A history of the earlier run, with the answers as this run names them.
    fn renamed(&self, history: Vec<Event>) -> Vec<Event> {
        let step = |pair: &mut Pair, event: Event| {
            let (next, output) = self.next_pair(*pair, (event.0, self.masked[event.1 as usize]))?;
            *pair = next;
            Some((event.0, output))
        };
        history.into_iter().scan([BEFORE_RESET; 2], step).collect()
    }

    /// `seen` has the prefixes by which the earlier run got to the suspect's place.
    fn rule(&self, suspect: &Suspect, seen: &[Prefix]) -> Result<Ruling, Request> {
        let (([state, _], input), output) = (suspect.place, suspect.output);
        let (event, mut pooled) = ((input, output), self.old.tally((self.old.cell(state, input), output)));
        // Each history with what the earlier run got there.
        let mut histories: Vec<(Vec<Event>, Tally)> = match &self.earlier {
            Some(earlier) => {
                let old = seen.iter().map(|&it| earlier.history(it));
                old.map(|it| (self.renamed(it.clone()), earlier.tally(&it, event))).collect()
            }
            None => {
                // Without traces, only the lines that rest on enough of them are taken at their word.
                let history =
                    Vec::from_iter(suspect.history.iter().map(|it| (it.0, self.masked[it.1 as usize])));
                let is_firm = |edge: Edge| {
                    self.old.tries(edge.0) >= self.demands.firm_tries
                        && self.old.outcome(edge).is_some_and(|it| it.is_told)
                };
                let states = self.old.states_along(BEFORE_RESET, &history);
                let mut way =
                    history.iter().zip(&states).map(|(it, &from)| (self.old.cell(from, it.0), it.1));
                // A state with a guess may stand for several, of which another always gave this answer.
                let mut around = states.iter().flat_map(|&it| self.old.usual_edges(it));
                if pooled.trials < self.demands.firm_tries
                    || !way.all(is_firm)
                    || (output < self.old_outputs && !around.all(is_firm))
                {
                    let has_risen =
                        is_firm((self.old.cell(state, input), output)) && self.is_proven(pooled, suspect.own);
                    let differs = suspect.is_outright || suspect.is_unexpected || has_risen;
                    return Ok(if differs { Ruling::Unproven } else { Ruling::Unchanged });
                }
                vec![(suspect.history.clone(), pooled)]
            }
        };
        // Where the old model is wrong, its traces have the answer that its state lacks.
        let here = histories.iter().fold(Tally::default(), |sum, it| sum + it.1);
        if here.rate() > pooled.rate() {
            if !self.may_have_risen(here, suspect.own) {
                return Ok(Ruling::Unchanged);
            }
            pooled = here;
        }
        let is_new_answer = pooled.rate() < RARE;
        // One wrong edge makes suspects of all places behind it. Most have too few old traces to be worth repeating.
        let is_behind =
            suspect.place.0[0] != suspect.place.0[1] && !self.is_unexpected(output, here, suspect.own);
        if histories.is_empty()
            || (is_behind && here.misses().tail(1.0 - suspect.own.rate()) > self.demands.risk)
        {
            return Ok(if is_new_answer { Ruling::Untried } else { Ruling::Unchanged });
        }
        histories.retain(|it| self.can_repeat(&it.0, RARE));
        // Runs draw values in other mixes, and a state of a model may stand for several with other rates.
        let has_values = |it: InputId| self.takes_values.get(usize::from(it)) == Some(&true);
        let plain = histories.iter().filter(|it| !it.0.iter().map(|it| it.0).chain([input]).any(has_values));
        let plain = Vec::from_iter(plain.cloned());
        let histories = if is_new_answer { &histories[..] } else { &plain[..plain.len().min(1)] };
        let Some(old) = histories.first().map(|it| if is_new_answer { pooled } else { it.1 }) else {
            return Ok(if suspect.is_outright { Ruling::Unproven } else { Ruling::Unchanged });
        };
        let mut tries = u64::from(FEWEST_SAMPLES);
        loop {
            // `by_chance` is how likely the earlier run was to miss the answer after these very histories.
            let (mut exact, mut own, mut by_chance, mut best) =
                (Tally::default(), Tally::default(), 1.0, None);
            for (history, before) in histories {
                let now = self.repeat(history, event, tries)?;
                (exact, own) = (exact + *before, own + now);
                if now.rate() > before.rate() {
                    best = best.or(Some(history));
                    by_chance *=
                        (p_value([before.wins, now.wins], [before.trials, now.trials]) / 2.0).min(1.0);
                }
                let is_futile = own.trials >= self.demands.tries && !self.may_have_risen(old, own);
                if by_chance <= SIGNIFICANCE || is_futile || own.trials >= ENOUGH_TRIALS {
                    break;
                }
            }
            // One old trace is enough against a target that never repeats it.
            let is_outright = own.wins == own.trials && own.trials >= self.demands.tries;
            let is_backed = by_chance <= if is_outright { self.demands.risk } else { SIGNIFICANCE };
            if let Some(history) = best.filter(|_| is_backed && self.is_proven(old, own)) {
                return Ok(Ruling::Changed(history.clone()));
            }
            let has_had_its_chance = own.trials >= self.demands.tries && !self.may_have_risen(old, own);
            if has_had_its_chance || own.trials == 0 || own.trials.max(tries) >= ENOUGH_TRIALS {
                if self.earlier.is_some()
                    && self.may_have_risen(pooled, own)
                    && let Some(ruling) = self.rule_in_pairs(&plain, event, pooled, own)?
                {
                    return Ok(ruling);
                }
                return Ok(match () {
                    () if pooled.wins == 0 && (is_outright || (own.trials == 0 && suspect.is_outright)) => {
                        Ruling::Unproven
                    }
                    () if pooled.wins == 0 && self.is_unexpected(output, exact, own) => Ruling::Unproven,
                    () if is_new_answer && (suspect.is_outright || self.is_proven(old, own)) => {
                        Ruling::Untried
                    }
                    () => Ruling::Unchanged,
                });
            }
            tries *= 2;
        }
    }

    /// Sets each old try against a new one after the same history, where no history has enough of them for a proof.
    /// Both sums then have the same mix of histories, whatever states those lead to. `pooled` is the old state's
    /// tally, and `repeated` this run's so far.
    fn rule_in_pairs(
        &self,
        histories: &[(Vec<Event>, Tally)],
        event: Event,
        pooled: Tally,
        repeated: Tally,
    ) -> Result<Option<Ruling>, Request> {
        let cost = |history: &[Event]| history.len() as f64 / self.routes.machine.chance_of(history);
        let mut histories = Vec::from_iter(histories.iter().map(|it| (cost(&it.0), it)));
        histories.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut affordable = self.demands.max_steps as f64 / f64::from(FEWEST_SAMPLES);
        let (mut wins, mut trials, mut best, mut sums) = ([0.0; 2], 0, None, [Tally::default(); 2]);
        for (cost, (history, before)) in histories {
            let tries = before.trials.min(self.demands.tries);
            affordable -= cost * tries as f64;
            if affordable < 0.0 || trials >= ENOUGH_TRIALS {
                break;
            }
            let now = self.repeat(history, event, tries)?;
            let pairs = before.trials.min(now.trials);
            wins = [wins[0] + before.rate() * pairs as f64, wins[1] + now.rate() * pairs as f64];
            trials += pairs;
            sums = wins.map(|it| Tally { wins: it.round() as u64, trials });
            best = best.or((now.rate() > before.rate()).then_some(history));
            let [old, own] = sums;
            if let Some(history) = best.filter(|_| own.wins > old.wins && self.is_proven(old, own)) {
                return Ok(Some(Ruling::Changed(history.clone())));
            }
            // The old tries may side with the new ones, against a model that is wrong.
            let is_futile =
                2.0 * old.rate() >= pooled.rate() + own.rate() || !self.may_have_risen(pooled, own);
            if trials >= self.demands.tries && is_futile {
                return Ok(None);
            }
        }
        let [old, own] = sums;
        // A new answer is often one that a state of the old model has merely hidden, so it takes more.
        let is_hinted = match pooled.rate() < RARE {
            true => own.wins > old.wins && differ(old, own),
            false => old.misses().tail(1.0 - own.rate().min(repeated.rate())) <= self.demands.risk,
        };
        let has_risen = [own, repeated].into_iter().any(|it| self.is_proven(pooled, it));
        Ok((is_hinted && has_risen).then_some(Ruling::Unproven))
    }

    /// The change by its shortest history, if that shows it too, and else by the one that `proved` it.
    fn shortest_change(&self, suspect: &Suspect, proved: Vec<Event>) -> Result<Change, Request> {
        let (([state, _], input), output) = (suspect.place, suspect.output);
        let (cell, mut history) = (self.old.cell(state, input), proved);
        // An answer that came before shows after other histories too, at its old rate.
        if self.old.rules_out((cell, output)) {
            if self.repeat(&suspect.history, (input, output), FEWEST_SAMPLES.into())?.wins > 0 {
                history.clone_from(&suspect.history);
            }
            history = self.without_detours(&self.old, history, 0, (input, output))?;
        }
        self.repeat(&history, (input, output), FEWEST_SAMPLES.into())?;
        let answers =
            self.own.answers(&history, input).into_iter().filter(|it| self.masked[it.0 as usize] == output);
        let event = (input, answers.max_by_key(|it| it.1).map_or(output, |it| it.0));
        Ok(Change { history, event, cell })
    }
}
