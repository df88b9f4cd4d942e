//! Follows up one failure: sees whether it recurs, shrinks it, and measures what is left.

use super::cuts::{Cut, Path};
use super::{Corpus, Failure, Interest, Key, Kind, Means, Status};
use crate::statistics::{Tally, tries_to_show};
use crate::values::Step;

/// A shrunk failure is measured on this many fresh traces, and so is a failed gate at least.
pub(crate) const FRESH_TRIES: u64 = 20;
/// The chance of missing that a cut still fails, until the last sweep. A later, finer cut makes up for a miss.
const MISS: f64 = 0.3;

#[derive(Clone, Copy, PartialEq)]
enum Task {
    /// Replays the failure until it recurs.
    Screen,
    /// Tries a cut at the places below this one.
    Sweep(Cut, usize),
    /// Replays the failure on fresh traces.
    Measure,
}

pub(super) struct FollowUp {
    /// The failure that it began with, and each shorter one that took its place.
    lineage: Vec<Key>,
    /// A shorter failure that has yet to take the place of the last.
    shorter: Option<Key>,
    /// With [`Interest::Shortest`] any shorter failure will do. Otherwise it must recur about as often, so that a
    /// rare one cannot take the place of a sure one.
    interest: Interest,
    task: Task,
    /// The inputs that were last asked for, and how many traces they have had.
    sent: Vec<Step>,
    tries: u32,
    /// How often the guesses have been tried, because the failure would not recur.
    passes: u32,
    /// Whether this is the last sweep, which tries each detour and each step at the run's confidence.
    is_verifying: bool,
    /// The steps since it last made progress.
    vain_steps: u64,
    /// The states of the hypothesis when the coarsest cuts were last tried.
    states: usize,
}

impl FollowUp {
    pub(super) fn new(failure: &Failure, interest: Interest) -> Self {
        Self {
            lineage: vec![failure.key()],
            shorter: None,
            interest,
            task: match failure.status {
                _ if interest == Interest::Shortest => Task::Sweep(Cut::Guess, usize::MAX),
                Status::Displaced if failure.tally.wins > 0 => Task::Measure,
                _ => Task::Screen,
            },
            sent: Vec::new(),
            tries: 0,
            passes: 0,
            is_verifying: false,
            vain_steps: 0,
            states: 0,
        }
    }

    pub(super) fn sent(&self) -> &[Step] {
        &self.sent
    }

    pub(super) fn failures(&self) -> impl Iterator<Item = &Key> {
        self.lineage.iter().chain(&self.shorter)
    }

    /// Takes in one of its traces, which had so many `steps` and this `failure`.
    pub(super) fn observe(&mut self, steps: usize, failure: Option<&Failure>) {
        (self.tries, self.vain_steps) = (self.tries + 1, self.vain_steps + steps.max(1) as u64);
        let Some((kind, inputs)) = self.shorter.as_ref().or(self.lineage.last()) else { return };
        let last = |steps: &[Step]| steps.last().map(|step| step.input);
        // Another failure that strikes earlier in a replay gets a follow-up of its own.
        let is_related =
            |it: &&Failure| self.interest == Interest::Shortest || last(&it.inputs) == last(inputs);
        let is_shorter = |it: &&Failure| it.kind.family() == kind.family() && it.inputs.len() < inputs.len();
        if let Some(failure) = failure.filter(is_shorter).filter(is_related) {
            self.shorter = Some(failure.key());
        }
    }

    /// The inputs to send next, and how often. `None` once the follow-up is over.
    pub(super) fn next(&mut self, corpus: &mut Corpus, means: &Means<'_>) -> Option<(Vec<Step>, u64)> {
        loop {
            let find = |(kind, inputs): &Key| corpus.find(*kind, inputs);
            let lineage: Vec<usize> = self.lineage.iter().filter_map(find).collect();
            let failure = &corpus.failures[*lineage.last()?];
            let patience = means.patience.max(FRESH_TRIES * failure.inputs.len() as u64);
            if self.vain_steps > patience && self.task != Task::Measure {
                (self.task, self.shorter) = (Task::Measure, None);
                self.is_verifying = false;
                if failure.tally.wins == 0 && failure.tally.trials > 0 {
                    return self.close(corpus, &lineage, false);
                }
            }
            // The failure's own rate is the best guess of that of its cuts, once it has been measured.
            let all = lineage.iter().fold(Tally::default(), |sum, &it| sum + corpus.failures[it].tally);
            let tally = if self.is_verifying { failure.tally } else { all };
            let rate = (tally.wins as f64 + 0.5) / (tally.trials + 1) as f64;
            let tries_for = |miss| tries_to_show(rate, miss);

            if let Some(index) = self.shorter.as_ref().and_then(find) {
                let Failure { tally, inputs, .. } = &corpus.failures[index];
                if self.interest == Interest::Shortest || (tally.wins > 0 && 4.0 * tally.rate() >= rate) {
                    self.accept();
                } else if tally.trials <= tries_for(MISS).into() {
                    return Some((self.send(inputs.clone()), 1));
                } else {
                    let status = &mut corpus.failures[index].status;
                    (self.shorter, *status) =
                        (None, if *status == Status::New { Status::Screened } else { *status });
                    self.task = match self.task {
                        Task::Sweep(cut, place) => Task::Sweep(cut, place.saturating_sub(1)),
                        other => other,
                    };
                }
                continue;
            }
            let path = Path::new(failure, means.map);
            let guess = |place: usize| path.cut(Cut::Guess, place);
            let is_shortest_way = path.places(Cut::Guess).checked_sub(1).and_then(guess).is_none();
            // Each cut of a rare failure takes hundreds of tries, and the model knows no shorter way.
            let is_settled = is_shortest_way
                && self.interest == Interest::Shortest
                && failure.kind == Kind::Success
                && FRESH_TRIES * failure.tally.wins < failure.tally.trials;
            self.task = match self.task {
                Task::Screen | Task::Sweep(..) if is_settled => Task::Measure,
                Task::Screen if failure.tally.wins > 0 && self.interest == Interest::Shortest => {
                    Task::Sweep(path.after(Cut::Guess)?, usize::MAX)
                }
                Task::Screen if failure.tally.wins > 0 => Task::Sweep(Cut::Guess, usize::MAX),
                Task::Screen if self.interest == Interest::Shortest => {
                    if failure.tally.trials <= self.passes.into() {
                        return Some((self.send(failure.inputs.clone()), 1));
                    }
                    // A rare failure is left to the guesses, for as long as the patience lasts.
                    self.passes += 1;
                    let has_guess = (0..path.places(Cut::Guess)).any(|it| path.cut(Cut::Guess, it).is_some());
                    if has_guess { Task::Sweep(Cut::Guess, usize::MAX) } else { Task::Measure }
                }
                Task::Screen => {
                    let wanted =
                        if self.interest == Interest::All { 1 } else { tries_to_show(0.5, means.goal.risk) };
                    if failure.tally.trials < wanted.into() {
                        return Some((self.send(failure.inputs.clone()), 1));
                    }
                    corpus.sites.extend((self.interest == Interest::EachSite).then(|| failure.site()));
                    corpus.failures[*lineage.last()?].status = Status::Screened;
                    return None;
                }
                Task::Sweep(cut, place) => {
                    let wanted = |place, length: usize| match cut {
                        // The first guess is the only one that is cheap enough for a rare failure.
                        Cut::Guess if place + 1 == path.places(cut) => {
                            1 + self.passes * (failure.inputs.len() / length) as u32
                        }
                        Cut::Guess => u32::from(self.passes == 0 || self.passes.is_power_of_two()),
                        _ => tries_for(if self.is_verifying { means.goal.risk } else { MISS }),
                    };
                    for place in (0..place.min(path.places(cut))).rev() {
                        let Some(inputs) = path.cut(cut, place) else { continue };
                        let is_begun = self.task == Task::Sweep(cut, place + 1) && inputs == self.sent;
                        // Earlier traces that began with these inputs are tries too, which spares a resumed run
                        // the work. For a guess they are not, as its next try may be the lucky one.
                        let known = if cut == Cut::Guess {
                            0
                        } else {
                            super::tries(means.pool, &inputs, means.is_final)
                        };
                        if known.max(if is_begun { self.tries } else { 0 }) < wanted(place, inputs.len()) {
                            (self.task, self.tries) =
                                (Task::Sweep(cut, place + 1), if is_begun { self.tries } else { 0 });
                            self.sent.clone_from(&inputs);
                            return Some((inputs, 1));
                        }
                    }
                    let states = means.map.map_or(0, |map| map.components.len());
                    let has_learned =
                        std::mem::replace(&mut self.states, states) < states && cut != Cut::Guess;
                    match path.after(cut) {
                        // The coarse cuts may have failed only because their routes were wrong.
                        _ if has_learned => Task::Sweep(Cut::Guess, usize::MAX),
                        _ if cut == Cut::Guess && self.interest == Interest::Shortest => Task::Screen,
                        Some(finer) => Task::Sweep(finer, usize::MAX),
                        None if self.is_verifying => return self.close(corpus, &lineage, true),
                        None => Task::Measure,
                    }
                }
                Task::Measure if failure.tally.trials < FRESH_TRIES && self.vain_steps <= 2 * patience => {
                    return Some((self.send(failure.inputs.clone()), FRESH_TRIES - failure.tally.trials));
                }
                // "0 of 20" says little, and hides a failure that follows a count of steps.
                Task::Measure
                    if failure.tally.wins < 3
                        && means.is_plain
                        && self.interest == Interest::Shortest
                        && 16 * self.vain_steps < means.patience =>
                {
                    return Some((self.send(failure.inputs.clone()), FRESH_TRIES));
                }
                Task::Measure if self.vain_steps > patience => return self.close(corpus, &lineage, false),
                Task::Measure if corpus.recurs(failure) && !is_settled => {
                    self.is_verifying = true;
                    Task::Sweep(Cut::Detour, usize::MAX)
                }
                // It recurred by chance, so the one before it has its turn again.
                Task::Measure if self.interest != Interest::Shortest && lineage.len() > 1 => {
                    corpus.failures[*lineage.last()?].status = Status::Screened;
                    self.lineage.pop();
                    Task::Sweep(Cut::Guess, usize::MAX)
                }
                Task::Measure => {
                    if is_shortest_way || self.interest != Interest::Shortest {
                        // That it is the shortest way is only the model's word.
                        return self.close(corpus, &lineage, failure.inputs.len() <= 1);
                    }
                    self.passes += 1;
                    Task::Sweep(Cut::Guess, usize::MAX)
                }
            };
            self.sent.clear();
        }
    }

    fn send(&mut self, inputs: Vec<Step>) -> Vec<Step> {
        self.sent.clone_from(&inputs);
        inputs
    }

    /// Lets the shorter failure take the place of the last. A sweep goes on where it was.
    fn accept(&mut self) {
        self.lineage.extend(self.shorter.take());
        self.task = match self.task {
            Task::Sweep(Cut::Guess, _) | Task::Screen if self.interest == Interest::Shortest => {
                Task::Sweep(Cut::Guess, usize::MAX)
            }
            Task::Sweep(cut, place) => Task::Sweep(cut, place.saturating_sub(1)),
            Task::Screen | Task::Measure => Task::Sweep(Cut::Detour, usize::MAX),
        };
        (self.passes, self.is_verifying, self.vain_steps) = (0, false, 0);
    }

    fn close(&self, corpus: &mut Corpus, lineage: &[usize], is_shrunk: bool) -> Option<(Vec<Step>, u64)> {
        let last = corpus.failures[*lineage.last()?].clone();
        for &index in lineage {
            let (is_last, failure) = (Some(&index) == lineage.last(), &mut corpus.failures[index]);
            let seems_surer = failure.kind == Kind::Success && failure.tally.rate() > last.tally.rate();
            let may_differ = seems_surer || (self.interest == Interest::Shortest && !last.explains(failure));
            if is_last || !may_differ || failure.tally.trials >= FRESH_TRIES {
                corpus.sites.insert(failure.site());
                failure.status = Status::Closed { is_shrunk: is_shrunk && is_last };
            } else {
                failure.status = Status::Displaced;
            }
        }
        None
    }
}
