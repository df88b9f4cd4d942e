//! Checks a target against what an earlier run learned of it: tries the known failures, confirms the old model,
//! repairs it where the target answers otherwise, and proves each change.
//!
//! Each decision follows from the traces so far, so a resumed run needs nothing else.

mod compare;
mod failures;
mod machine;
mod reference;
mod repair;
mod report;
mod routes;
mod samples;
mod tour;

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use self::compare::Findings;
use self::failures::Retry;
use self::machine::{Event, Machine};
pub use self::reference::{KnownFailure, Reaction, Reference};
use self::repair::Edits;
pub use self::report::Changes;
use self::routes::Routes;
use self::samples::{Request, Samples};
use self::tour::Needs;
use crate::controller::Controller;
use crate::mdp::StateId;
use crate::policy::Play;
use crate::pool::ROOT;
use crate::statistics::{ENOUGH_TRIALS, FEWEST_SAMPLES, NOTABLE_GAP, Tally, tries_to_show};
use crate::trace::{OutputId, Outputs};
use crate::values::{Alphabet, Sighting, Step};
use crate::{Output, Settings, Strategy, TraceEnd};

/// How to re-check. Start from the defaults.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RecheckOptions {
    /// Whether the search ends at the first change that is confirmed.
    pub stops_at_change: bool,
    /// Whether the search ends with the re-check, and leaves its properties alone.
    pub skips_properties: bool,
    /// The propositions that the earlier run could not show. They make no change.
    pub added_propositions: BTreeSet<String>,
    /// Those that this run cannot show.
    pub removed_propositions: BTreeSet<String>,
}

/// What the settings ask of a re-check, and what the target's steps cost.
struct Demands {
    risk: f64,
    /// Another answer that comes with this chance is to be noticed, which takes so many `tries` of each cell.
    chance: f64,
    tries: u64,
    /// The same for the default chance, below which a cell's counts are thin.
    firm_tries: u64,
    depth: u32,
    usual_length: u32,
    longest_trace: u32,
    max_steps: u64,
    devices: u64,
    reset_cost: f64,
    input_costs: Vec<f64>,
    /// The states that many tours in a row have headed for in vain.
    given_up: BTreeSet<StateId>,
}

impl Demands {
    fn new(settings: &Settings, longest_trace: u32) -> Self {
        let (risk, chance) =
            (1.0 - settings.confidence, settings.coverage.chance.unwrap_or(1.0).min(NOTABLE_GAP));
        Self {
            risk,
            chance,
            tries: tries_to_show(chance, risk).into(),
            firm_tries: tries_to_show(NOTABLE_GAP, 1.0 - Settings::default().confidence).into(),
            depth: settings.coverage.depth.unwrap_or(u32::MAX),
            usual_length: settings.max_trace_length,
            longest_trace,
            max_steps: settings.max_steps,
            devices: settings.devices as u64,
            reset_cost: 0.0,
            input_costs: Vec::new(),
            given_up: BTreeSet::new(),
        }
    }
}

/// Stands for the answers of an earlier run that were not its failure.
fn other_answer() -> Output {
    Output::parse("(other)")
}

pub(crate) struct Recheck {
    options: RecheckOptions,
    demands: Demands,
    inputs: Vec<String>,
    takes_values: Vec<bool>,
    outputs: Outputs,
    /// For each output, the one that the earlier run would have shown.
    masked: Vec<OutputId>,
    /// For each output of the search, its number here.
    numbers: Vec<OutputId>,
    /// The outputs that the earlier run got now and then where another was usual.
    noise: BTreeSet<OutputId>,

    old: Machine,
    /// The number by which the reference knows each state.
    labels: Vec<u32>,
    earlier: Option<Samples>,
    /// How many comparisons share the risk: one for each old answer, and one for any other in each cell.
    comparisons: usize,
    /// How many of the old cells are random.
    random_cells: usize,
    /// The outputs below this number came in the earlier run, somewhere.
    old_outputs: OutputId,
    retries: Vec<Retry>,
    /// The known failures whose inputs or values the target no longer takes.
    untriable: Vec<KnownFailure>,
    /// For each input, whether the earlier run had it.
    was_known: Vec<bool>,

    own: Samples,
    /// The values with which short histories were last sent.
    values: FxHashMap<Vec<Event>, Vec<Step>>,
    /// The machine as this run has repaired it. It keeps the old one's numbers of states.
    routes: Arc<Routes>,
    edits: Edits,
    findings: Findings,
    /// The least that tours have had left to do, and the traces and edits at that time.
    progress: (u64, usize, usize),
    /// Whether its own traces are under way.
    is_playing: bool,
    /// Whether those repeat a known failure.
    is_retrying: bool,
    /// Whether it has nothing to play until other traces have come in.
    is_resting: bool,
    is_complete: bool,
    is_stuck: bool,
}

impl Reference {
    /// The steps of each failure, unless the target no longer takes them. `import` makes a search know the values
    /// in a strategy, and so first gets those that are inputs of their own.
    pub(crate) fn failures(
        &self,
        plain: &[String],
        mut import: impl FnMut(&Strategy) -> Option<Controller>,
    ) -> Vec<Option<Vec<Step>>> {
        for own in self.inputs.iter().filter(|it| crate::position_of_name(plain, it).is_none()) {
            import(&Strategy::sequence(&[plain, std::slice::from_ref(own)].concat(), &[]));
        }
        self.failures
            .iter()
            .map(|it| Some(import(&Strategy::sequence(plain, &it.inputs))?.steps().collect()))
            .collect()
    }
}

impl Recheck {
    /// `failures` has the steps of each of the reference's failures, unless the target no longer takes them.
    pub(crate) fn new(
        reference: &Reference,
        failures: Vec<Option<Vec<Step>>>,
        options: RecheckOptions,
        alphabet: &Alphabet,
        settings: &Settings,
        longest_trace: u32,
    ) -> Self {
        let (inputs, gone, mut outputs) =
            (alphabet.names(), &options.removed_propositions, Outputs::default());
        outputs.insert(other_answer());
        let (mut old, labels) = reference.machine(&inputs, gone, &mut outputs);
        if !options.added_propositions.is_empty() {
            // A reply that made no sense may be what the added rule is for.
            let garbled = outputs.get_index_of(&TraceEnd::Garbled.as_answer());
            old.cells.iter_mut().for_each(|all| all.retain(|it| Some(it.output as usize) != garbled));
        }
        let earlier = reference.samples(&inputs, gone, &mut outputs);
        let retry = |(known, steps): (&KnownFailure, Option<Vec<Step>>)| {
            let output =
                outputs.insert_full(reference::without(&Output::parse(&known.answer), gone)).0 as OutputId;
            let (tally, attempts, examples): (Tally, _, _) = Default::default();
            Some(Retry { known: known.clone(), steps: steps?, output, tally, attempts, examples })
        };
        let untriable = reference.failures.iter().zip(&failures).filter(|it| it.1.is_none());
        let untriable = untriable.map(|it| KnownFailure { recurred: [0; 2], ..it.0.clone() }).collect();
        let retries = Vec::from_iter(reference.failures.iter().zip(failures).filter_map(retry));
        let edges =
            old.cells.iter().enumerate().flat_map(|(cell, all)| all.iter().map(move |it| (cell, it.output)));
        Self {
            demands: Demands::new(settings, longest_trace),
            takes_values: inputs.iter().map(|it| settings.values.contains_key(it)).collect(),
            masked: (0..outputs.len() as OutputId).collect(),
            was_known: inputs
                .iter()
                .map(|it| crate::position_of_name(&reference.inputs, it).is_some())
                .collect(),
            untriable,
            numbers: Vec::new(),
            noise: edges.clone().filter(|&it| !old.is_usual(it)).map(|it| it.1).collect(),
            random_cells: (0..old.cells.len()).filter(|&it| old.is_random(it)).count(),
            old_outputs: outputs.len() as OutputId,
            comparisons: edges.count()
                + old.cells.iter().filter(|it| !it.is_empty()).count()
                + retries.len()
                + 1,
            own: Samples::new(),
            values: FxHashMap::default(),
            routes: Arc::new(Routes::new(old.clone(), &[])),
            edits: Edits::default(),
            findings: Findings::default(),
            progress: (u64::MAX, 0, 0),
            is_playing: false,
            is_retrying: false,
            is_resting: false,
            is_complete: false,
            is_stuck: false,
            options,
            inputs,
            outputs,
            old,
            labels,
            earlier,
            retries,
        }
    }

    fn number(&mut self, output: &Output) -> OutputId {
        let [own, masked] = [&BTreeSet::new(), &self.options.added_propositions]
            .map(|names| self.outputs.insert_full(reference::without(output, names)).0 as OutputId);
        self.masked.extend(self.masked.len() as OutputId..self.outputs.len() as OutputId);
        self.masked[own as usize] = masked;
        own
    }

    /// Takes in a trace of this run, whoever asked for it. `known` has the search's outputs.
    pub(crate) fn take(&mut self, Sighting { played, steps, .. }: &Sighting<'_>, known: &Outputs) {
        for output in &known[self.numbers.len()..] {
            let number = self.number(output);
            self.numbers.push(number);
        }
        let fault = played.attempt.faulty_input.map(|input| (input, self.number(&played.end.as_answer())));
        let answered =
            played.attempt.trace.events().map(|(input, output)| (input, self.numbers[output as usize]));
        let mut events = Vec::from_iter(answered.chain(fault));
        let has_ended = self.outputs[events[events.len() - 1].1 as usize].is_final();
        let text = |output: OutputId| self.outputs[output as usize].text();
        // Other traces choose their inputs by the answers, and so fail at other rates.
        for retry in self.retries.iter_mut().filter(|_| self.is_retrying) {
            let failure = text(retry.output);
            retry.count(steps, &events, has_ended, |it| text(self.masked[it as usize]) == failure);
        }
        // Values that were chosen, and not drawn, would distort the rates.
        let is_drawn = self.is_playing && !self.is_retrying;
        let counts = |step: &&Step| {
            usize::from(step.input) < self.inputs.len() && (is_drawn || step.choice().is_none())
        };
        events.truncate(1 + steps.iter().take_while(counts).count());
        if is_drawn
            && Step::inputs(steps).is_none()
            && steps.len() < self.routes.machine.states().len() + FEWEST_SAMPLES as usize
        {
            self.values.insert(events.clone(), steps[..events.len() - 1].to_vec());
        }
        self.own.add(events);
        self.is_complete = false;
    }

    /// Whether sending the inputs of `history` brings its answers with at least this `chance`.
    fn can_repeat(&self, history: &[Event], chance: f64) -> bool {
        // The machine may be wrong, and then the traces show that another answer always comes.
        let (pool, mut prefix) = (&self.own.pool, ROOT);
        for &(input, output) in history {
            let tries: u32 = pool.outcomes(prefix, input).map(|it| pool[it].count).sum();
            match pool.child(prefix, input, output) {
                Some(child) => prefix = child,
                None if u64::from(tries) >= self.demands.tries => return false,
                None => break,
            }
        }
        history.len() <= self.demands.longest_trace as usize
            && self.routes.machine.chance_of(history) >= chance
    }

    pub(crate) fn skips_properties(&self) -> bool {
        self.options.skips_properties
    }

    /// Whether the properties must wait: for its traces, or for ever.
    pub(crate) fn holds_up_search(&self) -> bool {
        self.is_playing || self.options.skips_properties || self.has_stopped()
    }

    fn has_stopped(&self) -> bool {
        let has_changed = |it: &Retry| self.is_proven(it.before(), it.tally);
        self.options.stops_at_change
            && (!self.findings.changes.is_empty() || self.retries.iter().any(has_changed))
    }

    /// Whether it is its turn: at first, and again once the search `is_over` and has brought further traces.
    pub(crate) fn is_due(&self, is_over: bool) -> bool {
        !self.is_resting || (is_over && !self.is_complete && !self.is_stuck)
    }

    /// The next traces. `room` takes so many steps from the budget, and says how many of them there were.
    pub(crate) fn plays(
        &mut self,
        input_costs: &[f64],
        reset_cost: f64,
        mut room: impl FnMut(u32) -> u32,
    ) -> Vec<Play> {
        self.demands.reset_cost = reset_cost;
        if self.demands.input_costs != input_costs {
            self.demands.input_costs = input_costs.to_vec();
            self.routes = Arc::new(Routes::new(self.routes.machine.clone(), input_costs));
        }
        let wanted = match self.investigate() {
            Err(request) => request.plays(),
            Ok(()) if self.is_stuck || self.has_stopped() => Vec::new(),
            Ok(()) => self.tours(),
        };
        let admit = |play: Play| {
            let steps = room(play.max_length.max(1));
            (steps >= if play.is_example { play.max_length.max(1) } else { 1 })
                .then(|| Play { max_length: play.max_length.min(steps), ..play })
        };
        let plays = Vec::from_iter(wanted.into_iter().map_while(admit));
        self.is_retrying = !plays.is_empty() && self.retry_failures().is_err();
        (self.is_playing, self.is_resting) = (!plays.is_empty(), plays.is_empty());
        plays
    }

    /// Goes through all that comes before further tours.
    fn investigate(&mut self) -> Result<(), Request> {
        self.retry_failures()?;
        while !self.has_stopped() {
            let may_edit = self.edits.count <= self.routes.machine.cells.len() * FEWEST_SAMPLES as usize;
            let Some(surprise) = self.edits.open.take().or_else(|| self.surprise()) else {
                // New rates decide which traces are followed, and so may call for the old ones again.
                if may_edit && self.recount() {
                    continue;
                }
                return self.compare(self.options.stops_at_change);
            };
            if self.edits.is_full || !may_edit {
                self.is_stuck = true;
                return self.compare(self.options.stops_at_change);
            }
            // Where much has changed, one change may be proven long before all is repaired.
            if self.options.stops_at_change
                && self.edits.count >= 2 * self.edits.compared + FEWEST_SAMPLES as usize
            {
                self.compare(true)?;
                self.edits.compared = self.edits.count;
                continue;
            }
            self.repair(&surprise).inspect_err(|_| self.edits.open = Some(surprise))?;
        }
        Ok(())
    }

    fn tours(&mut self) -> Vec<Play> {
        let (needs, traces) =
            (Needs::after(&self.own, &self.routes, &self.old, &self.demands), self.own.list.len());
        if needs.outstanding() < self.progress.0 || self.edits.count > self.progress.2 {
            self.progress = (needs.outstanding(), traces, self.edits.count);
        }
        self.is_complete = needs.missing() == 0;
        self.is_stuck = !self.is_complete && traces - self.progress.1 > ENOUGH_TRIALS as usize;
        if let Some(state) = self.is_stuck.then(|| needs.nearest_by_luck()).flatten() {
            self.demands.given_up.insert(state);
            self.progress.0 = u64::MAX;
            return self.tours();
        }
        // A trace that finds nothing left to do wastes a reset. A batch grows with the run, so that a change comes to
        // light early.
        let wanted = needs.missing().div_ceil(self.demands.usual_length.into()).min(traces as u64 + 1);
        let wanted = if self.is_complete || self.is_stuck {
            0
        } else {
            wanted.max(self.demands.devices).max((traces as f64 * machine::RARE) as u64)
        };
        needs.plays(wanted, &self.numbers, &self.demands)
    }
}
