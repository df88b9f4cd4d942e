//! The failures that a property's traces have shown, at any length. The corpus alone replays, shrinks and ranks
//! them. A *failure* is a trace that meets the objective, or that ends in a fault.

mod cuts;
mod ending;
mod follow_up;
mod variation;

use std::collections::{BTreeMap, BTreeSet};

use self::ending::Ending;
pub(crate) use self::follow_up::FRESH_TRIES;
use self::follow_up::FollowUp;
use crate::coverage::Goal;
use crate::planner::Map;
use crate::pool::Pool;
use crate::statistics::{SIGNIFICANCE, Tally};
use crate::trace::{InputId, OutputId, RESET, Trace, TraceEnd};
use crate::values::Step;

/// About so many failures are kept, beside those that have recurred, and the shortest at each site.
const KEPT: usize = 100;

/// How a trace failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// It met the objective.
    Success,
    /// It would have met the objective, had the horizon been later.
    Late,
    Fault(TraceEnd),
}

impl Kind {
    /// The kind that stands for all into which this one can shrink.
    fn family(self) -> Self {
        if self == Self::Late { Self::Success } else { self }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    New,
    /// A shorter failure that may have another cause took its place in a follow-up, so it needs one of its own.
    Displaced,
    /// Its last steps have been sent again.
    EndingTried,
    /// It has been replayed as often as its site deserves, and has not recurred.
    Screened,
    /// Its follow-up is over. `is_shrunk` says whether that ended because no step can be left out.
    Closed {
        is_shrunk: bool,
    },
}

/// What names a failure in the corpus.
type Key = (Kind, Vec<Step>);

#[derive(Clone)]
pub(crate) struct Failure {
    pub(crate) kind: Kind,
    /// The trace up to the step that failed. After a fault it lacks that step.
    pub(crate) trace: Trace,
    pub(crate) inputs: Vec<Step>,
    /// How often its inputs failed again. Only replays count: other traces choose their inputs by the answers.
    pub(crate) tally: Tally,
    /// Whether this run has seen it, and not only an earlier one.
    pub(crate) is_own: bool,
    status: Status,
}

impl Failure {
    pub(crate) fn new(kind: Kind, trace: Trace, inputs: &[Step], is_own: bool) -> Self {
        Self { kind, trace, inputs: inputs.to_vec(), tally: Tally::default(), is_own, status: Status::New }
    }

    /// Spares it the follow-up, as no shorter trace could do what it does.
    pub(crate) fn closed(self) -> Self {
        Self { status: Status::Closed { is_shrunk: true }, ..self }
    }

    pub(crate) fn is_shrunk(&self) -> bool {
        self.status == Status::Closed { is_shrunk: true }
    }

    fn key(&self) -> Key {
        (self.kind, self.inputs.clone())
    }

    /// Where it strikes. Failures at different sites may have different causes, so one must not hide another.
    /// Garbled replies are mostly the line's doing, wherever they come.
    fn site(&self) -> (Kind, InputId) {
        let last = self.inputs.last().filter(|_| self.kind != Kind::Fault(TraceEnd::Garbled));
        (self.kind, last.map_or(RESET, |step| step.input))
    }

    /// The order in which failures are shown and followed up.
    fn rank(&self) -> (Kind, bool, usize) {
        (self.kind, !self.is_own, self.inputs.len())
    }

    /// Whether it has recurred, and in at least one try out of `tries`.
    fn recurs_once_in(&self, tries: u64) -> bool {
        self.tally.wins > 1 && tries * self.tally.wins >= self.tally.trials
    }

    /// Whether its inputs end as those of `other` do, and are among them in order. A rare failure explains none,
    /// as a sure one may strike at the same input.
    fn explains(&self, other: &Self) -> bool {
        let mut inputs = other.inputs.iter();
        self.recurs_once_in(3)
            && (self.kind.family(), self.site().1) == (other.kind.family(), other.site().1)
            && self.inputs.iter().all(|input| inputs.any(|it| it == input))
    }
}

/// Where a trace came from, as far as the corpus cares.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    FollowUp,
    Variation,
    /// The journal of an interrupted run, which does not say what a trace was for.
    Journal,
    Other,
}

/// Which failures are worth following up now. Each level includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Interest {
    /// The one that the result shows, and the late ones while no trace has been in time.
    Shortest,
    /// The first at each site, as it may recur more often than the shortest.
    EachSite,
    /// The last steps of each success, in time or late, and a follow-up of those that recur.
    EachEnding,
    All,
}

/// What a follow-up works with.
pub(crate) struct Means<'a> {
    pub(crate) pool: &'a Pool,
    /// The hypothesis, if the method has one.
    pub(crate) map: Option<&'a Map>,
    pub(crate) is_final: &'a dyn Fn(OutputId) -> bool,
    pub(crate) goal: &'a Goal,
    /// How many steps a follow-up may take without progress, unless its failure is very long.
    pub(crate) patience: u64,
    /// Whether one failure decides the gate, so that no measurement of many traces will follow.
    pub(crate) is_plain: bool,
}

#[derive(Default)]
pub(crate) struct Corpus {
    /// The oldest first.
    failures: Vec<Failure>,
    follow_up: Option<FollowUp>,
    /// While there is one, the traces are its own, and the follow-up waits.
    ending: Option<Ending>,
    /// The sites at which a failure has been followed up.
    sites: BTreeSet<(Kind, InputId)>,
    /// How many traces other than follow-ups have failed in each way, and the steps of all such traces.
    counts: BTreeMap<Kind, u64>,
    other_steps: u64,
    /// The steps of the follow-ups and the endings, and of the endings alone.
    pub(crate) steps: u64,
    ending_steps: u64,
    /// How many traces have met the objective.
    pub(crate) successes: u64,
}

impl Corpus {
    /// Takes in a trace that sent these `inputs`, and its failure if it had one.
    pub(crate) fn add(&mut self, inputs: &[Step], failure: Option<Failure>, source: Source) {
        let sent =
            self.ending.as_ref().map(|it| &it.inputs[..]).or(self.follow_up.as_ref().map(FollowUp::sent));
        let sent = sent.filter(|_| source == Source::FollowUp);
        for known in &mut self.failures {
            count_replay(known, inputs, sent, failure.as_ref(), source);
        }
        *(if source == Source::FollowUp { &mut self.steps } else { &mut self.other_steps }) +=
            inputs.len().max(1) as u64;
        if source == Source::FollowUp {
            self.observe(inputs.len(), failure.as_ref());
        }
        let Some(failure) = failure else { return };
        self.successes += u64::from(failure.kind == Kind::Success);
        *self.counts.entry(failure.kind).or_default() += u64::from(source != Source::FollowUp);
        match self.find(failure.kind, &failure.inputs) {
            Some(known) => self.failures[known].is_own |= failure.is_own,
            None => self.failures.push(failure),
        }
        if self.failures.len() >= 4 * KEPT {
            self.forget();
        }
    }

    /// Shows a trace to the ending or the follow-up that has asked for it.
    fn observe(&mut self, steps: usize, failure: Option<&Failure>) {
        if let Some(mut ending) = self.ending.take() {
            self.ending_steps += steps.max(1) as u64;
            match ending.goes_on_after(steps, failure.is_some()) {
                true => self.ending = Some(ending),
                false => ending.close(self),
            }
        } else if let Some(follow_up) = &mut self.follow_up {
            follow_up.observe(steps, failure);
        }
    }

    /// Replaces each step by its new name, once a value has become an input.
    pub(crate) fn rename(&mut self, name: impl Fn(Step) -> Step) {
        (self.follow_up, self.ending) = (None, None);
        for Failure { inputs, trace, .. } in &mut self.failures {
            inputs.iter_mut().for_each(|step| *step = name(*step));
            trace.steps.iter_mut().zip(inputs).for_each(|(own, step)| own.0 = step.input);
        }
    }

    fn find(&self, kind: Kind, inputs: &[Step]) -> Option<usize> {
        self.failures.iter().position(|it| it.kind == kind && it.inputs == inputs)
    }

    /// Keeps the shortest failure at each site, the best of those that have recurred, the newest, and those that
    /// the follow-up works on.
    fn forget(&mut self) {
        let mut kept: BTreeSet<usize> = self.shortest_at_sites().collect();
        let mut best: Vec<usize> = (0..self.failures.len()).collect();
        best.sort_by(|&a, &b| self.failures[b].score().total_cmp(&self.failures[a].score()));
        kept.extend(best.iter().filter(|&&index| self.failures[index].tally.wins > 0).take(KEPT));
        kept.extend(
            best.into_iter().take(variation::PARENTS).chain(self.failures.len() - KEPT..self.failures.len()),
        );
        kept.extend(
            self.follow_up
                .iter()
                .flat_map(FollowUp::failures)
                .filter_map(|(kind, inputs)| self.find(*kind, inputs)),
        );
        let mut indices = 0..;
        self.failures.retain(|_| indices.next().is_some_and(|index| kept.contains(&index)));
    }

    fn shortest_at_sites(&self) -> impl Iterator<Item = usize> + use<> {
        let mut shortest = BTreeMap::new();
        for (index, failure) in self.failures.iter().enumerate() {
            let known = shortest.entry(failure.site()).or_insert((failure.rank(), index));
            *known = (failure.rank(), index).min(*known);
        }
        shortest.into_values().map(|(_, index)| index)
    }

    /// The failure of this `kind` to show: the shortest, and of those the one that recurs most.
    pub(crate) fn shortest(&self, kind: Kind) -> Option<&Failure> {
        let all = self.failures.iter().filter(|it| it.kind == kind);
        all.min_by_key(|it| (it.rank(), std::cmp::Reverse((it.tally.wins, it.tally.trials))))
    }

    /// Whether `failure` has come again more often than failures of its kind come at any step.
    fn recurs(&self, failure: &Failure) -> bool {
        let count = self.counts.get(&failure.kind).copied().unwrap_or(0).max(1) as f64;
        // A short success can be common. Then only its own rate says whether it is worth more than the others.
        (failure.kind.family() == Kind::Success && failure.recurs_once_in(4))
            || (failure.tally.wins > 1
                && failure.tally.tail(count / self.other_steps.max(1) as f64) < SIGNIFICANCE / count)
    }

    /// The shortest fault that is the target's own behaviour.
    pub(crate) fn recurring_fault(&self) -> Option<&Failure> {
        let faults = self.failures.iter().filter(|it| matches!(it.kind, Kind::Fault(_)) && self.recurs(it));
        faults.min_by_key(|it| it.inputs.len())
    }

    /// The failures whose follow-up is not over, and that a closed one does not explain, the most urgent first.
    /// Each comes with the least interest that it needs.
    fn open(&self) -> Vec<(Interest, &Failure)> {
        let (shortest, shown) = (BTreeSet::from_iter(self.shortest_at_sites()), self.shortest(Kind::Success));
        let is_closed = |it: &&Failure| matches!(it.status, Status::Closed { .. });
        let causes: Vec<&Failure> =
            self.failures.iter().filter(is_closed).filter(|it| self.recurs(it)).collect();
        let has_recurring_fault = causes.iter().any(|it| matches!(it.kind, Kind::Fault(_)));
        // A success recurs if it strikes at any of its steps, so a rare failure that is retried looks frequent.
        let may_hide = |cause: &Failure, it: &Failure| {
            let seems_surer = matches!(it.status, Status::Displaced | Status::EndingTried)
                && it.tally.rate() > cause.tally.rate();
            cause.kind == Kind::Success && (it.status == Status::New || seems_surer)
        };
        let interest = |(index, failure): (usize, &Failure)| match failure.kind {
            _ if is_closed(&failure) => None,
            _ if shown.is_some_and(|shown| std::ptr::eq(shown, failure)) => Some(Interest::Shortest),
            // One such fault is enough to stand against a pass.
            Kind::Fault(_) if has_recurring_fault => None,
            _ if causes.iter().any(|cause| cause.explains(failure) && !may_hide(cause, failure)) => None,
            // Many may seem surer by luck, so those that a cause fits get only the steps that are to spare.
            _ if failure.status == Status::Displaced && causes.iter().any(|it| it.explains(failure)) => {
                Some(Interest::EachEnding)
            }
            _ if failure.status == Status::Displaced => Some(Interest::EachSite),
            Kind::Late if shown.is_none() && shortest.contains(&index) => Some(Interest::Shortest),
            _ if failure.status == Status::Screened => None,
            _ if shortest.contains(&index) && !self.sites.contains(&failure.site()) => {
                Some(Interest::EachSite)
            }
            // It stands against a pass until it is shrunk.
            Kind::Late if failure.status == Status::EndingTried && failure.tally.wins > 0 => {
                Some(Interest::EachSite)
            }
            Kind::Success | Kind::Late if failure.status == Status::New || failure.tally.wins > 0 => {
                Some(Interest::EachEnding)
            }
            _ => Some(Interest::All),
        };
        let all = self.failures.iter().enumerate().rev();
        let mut open: Vec<_> = all.filter_map(|it| Some((interest(it)?, it.1))).collect();
        open.sort_by_key(|(interest, it)| {
            (*interest as u8, (*interest <= Interest::EachSite).then(|| it.rank()), it.status != Status::New)
        });
        open
    }

    /// A failure that may yet prove to break a threshold, and that the budget has left no room to follow up: an
    /// exit or a hang that has not been replayed, or a late success of which not every step has been left out.
    pub(crate) fn unexplained(&self, pool: &Pool, is_final: &dyn Fn(OutputId) -> bool) -> Option<&Failure> {
        let is_unexplained = |(interest, failure): &(Interest, &Failure)| {
            let Failure { inputs, tally, .. } = failure;
            let without = |step: usize| [&inputs[..step], &inputs[step + 1..]].concat();
            let is_as_long =
                |it: &&Failure| it.kind == Kind::Late && it.is_shrunk() && it.inputs.len() == inputs.len();
            match failure.kind {
                Kind::Success | Kind::Fault(TraceEnd::Garbled) => false,
                Kind::Fault(_) => {
                    let clean = (tally.trials - tally.wins).max(tries(pool, inputs, is_final).into());
                    *interest == Interest::EachSite && tally.wins >= clean
                }
                // A failure that follows a count of steps comes with any inputs, so there is always another.
                Kind::Late if self.failures.iter().filter(is_as_long).count() > 1 => false,
                Kind::Late => {
                    (if *interest == Interest::Shortest { 4 * tally.wins + 3 } else { 2 * tally.wins })
                        > tally.trials
                        && (1..inputs.len()).any(|step| tries(pool, &without(step - 1), is_final) == 0)
                }
            }
        };
        self.open().into_iter().find(is_unexplained).map(|(_, failure)| failure)
    }

    pub(crate) fn has_work(&self, interest: Interest) -> bool {
        self.follow_up.is_some()
            || self.ending.is_some()
            || self.open().first().is_some_and(|(needed, _)| *needed <= interest)
    }

    /// The inputs to send next for a follow-up, and how often. Their traces must be back before the next call.
    pub(crate) fn next(&mut self, interest: Interest, means: &Means<'_>) -> Option<(Vec<Step>, u64)> {
        self.ending.take_if(|_| interest == Interest::Shortest);
        // Where failures are common, their endings must leave the follow-ups half of the steps.
        let mut is_endings_turn = 2 * self.ending_steps <= self.steps;
        loop {
            if self.ending.is_none() && is_endings_turn && interest >= Interest::EachEnding {
                self.ending = self.untried_ending().map(|failure| Ending::new(failure, means));
            }
            if let Some(ending) = &self.ending {
                return Some((ending.inputs.clone(), 1));
            }
            if let Some(mut follow_up) = self.follow_up.take()
                && let Some(request) = follow_up.next(self, means)
            {
                self.follow_up = Some(follow_up);
                return Some(request);
            }
            let (needed, failure) = *self.open().first().filter(|(needed, _)| *needed <= interest)?;
            is_endings_turn = needed == Interest::EachEnding && failure.status == Status::New;
            self.follow_up = (!is_endings_turn).then(|| FollowUp::new(failure, needed));
        }
    }

    /// The most urgent success, in time or late, whose last steps have not been sent again, and that no follow-up
    /// takes care of.
    fn untried_ending(&self) -> Option<&Failure> {
        let is_followed_up = |it: &Failure| {
            self.follow_up
                .iter()
                .flat_map(FollowUp::failures)
                .any(|key| (key.0, &key.1) == (it.kind, &it.inputs))
        };
        let open = self.open().into_iter().filter(|it| it.0 > Interest::Shortest).map(|it| it.1);
        open.filter(|it| it.kind.family() == Kind::Success)
            .find(|it| it.status == Status::New && !is_followed_up(it))
    }
}

/// How many traces began with `steps`, as far as the pool can tell.
fn tries(pool: &Pool, steps: &[Step], is_final: &dyn Fn(OutputId) -> bool) -> u32 {
    Step::inputs(steps).map_or(0, |inputs| pool.tries(&inputs, is_final))
}

/// Counts a trace towards the tally of a `known` failure, if it was a replay of that. It sent these `inputs` out of
/// those that were `planned`, and had this `failure`.
fn count_replay(
    known: &mut Failure,
    inputs: &[Step],
    planned: Option<&[Step]>,
    failure: Option<&Failure>,
    source: Source,
) {
    let is_replay = match source {
        Source::FollowUp | Source::Variation => true,
        // A trial that ends with its success would pass for a replay, and one without a success would not.
        Source::Journal => known.kind != Kind::Success,
        Source::Other => false,
    };
    if !is_replay || !planned.unwrap_or(inputs).starts_with(&known.inputs) {
        return;
    }
    let is_hit = failure.is_some_and(|it| match known.kind {
        // A rare failure may well strike somewhere in a long trace, and that says nothing of this one.
        Kind::Late | Kind::Fault(_) => it.kind == known.kind && it.inputs.len() == known.inputs.len(),
        Kind::Success => it.kind == known.kind && it.inputs.len() <= known.inputs.len(),
    });
    // A trace that a fault or another failure has ended early says nothing.
    let is_other = |it: &Failure| matches!(it.kind, Kind::Fault(_)) || it.site().1 != known.site().1;
    if is_hit || !failure.is_some_and(|it| is_other(it) && it.inputs.len() < known.inputs.len()) {
        known.tally.add(is_hit);
    }
}
