//! Shares the device's time among the stages.

use std::sync::Arc;

use super::{Need, Room, Stage, all};
use crate::Random;
use crate::coverage::{Coverage, Survey};
use crate::policy::{Play, Purpose};
use crate::pool::Pool;
use crate::trace::Trace;

/// However unlikely a stage is to find something, it counts as this likely while its goal is not reached.
const LEAST_UNSEEN: f64 = 0.1;
/// When the budget runs out, a stage that no pass depends on keeps only this share of its time. That is enough
/// for quick traces, where those that a pass needs are slow.
const SPARE_SHARE: f64 = 0.01;
/// A stage may take this many steps without progress, or as many as it took before, until it is given up.
const PATIENCE: u64 = 5_000;

/// A stage, and what it has taken.
struct Account {
    stage: Box<dyn Stage>,
    weight: f64,
    is_skipped: bool,
    /// How often each of its traces is played, and the copies that are waiting.
    copies: usize,
    again: Vec<Play>,
    need: Need,
    share: f64,
    /// Whether it has to make way for a stage that a pass depends on.
    is_spare: bool,
    /// Whether it has no trace left until the next count.
    is_exhausted: bool,
    /// The time that it has had, weighed against its share. The stage with the least plays next.
    clock: f64,
    /// The steps of its traces that are under way, and of those that are back.
    reserved: u64,
    steps: u64,
    /// Its `steps` when it last made progress, and the missing tries that it has to get below to do so again.
    progress: Option<(u64, u64)>,
    /// The share of its patience that was used up at the last count.
    impatience: f64,
}

impl Account {
    fn share(&self) -> f64 {
        self.share * if self.is_spare { SPARE_SHARE } else { 1.0 }
    }

    /// Whether its goal is neither reached nor out of reach, as it is if a fault keeps ending its traces.
    fn is_due(&self) -> bool {
        !self.is_skipped && self.need.missing > Some(0) && self.impatience <= 1.0
    }

    /// Takes in how many tries are missing now, and says whether that is progress.
    fn has_progressed(&mut self, is_new_goal: bool) -> bool {
        let missing = self.need.missing.unwrap_or(0);
        let Some((then, mark)) = self.progress.as_mut().filter(|it| !is_new_goal && missing >= it.1) else {
            (self.progress, self.impatience) = (Some((self.steps, missing)), 0.0);
            return true;
        };
        let impatience = (self.steps - *then) as f64 / PATIENCE.max(*then) as f64;
        // The mark may come from a wrong hypothesis that lacked fewer tries, so it is set again half way.
        if std::mem::replace(&mut self.impatience, impatience) < 0.5 && impatience >= 0.5 {
            (*mark, self.impatience) = (missing, 0.5);
        }
        false
    }
}

pub(crate) struct Scheduler {
    accounts: Vec<Account>,
    /// The survey of the last count, and what the traces had ruled out then.
    survey: Option<Arc<Survey>>,
    pub(crate) coverage: Option<Coverage>,
    /// The most states that a hypothesis has had.
    most_states: usize,
}

impl Scheduler {
    /// A scheduler in which the `skipped` stages only count, and never play.
    pub(crate) fn new(skipped: &[String]) -> Self {
        let account = |(name, weight, stage)| Account {
            stage,
            weight,
            copies: 1,
            again: Vec::new(),
            is_skipped: skipped.iter().any(|it| it == name),
            need: Need::default(),
            share: 1.0,
            is_spare: false,
            is_exhausted: false,
            clock: 0.0,
            reserved: 0,
            steps: 0,
            progress: None,
            impatience: 0.0,
        };
        let accounts = all().into_iter().map(account).collect();
        Self { accounts, survey: None, coverage: None, most_states: 0 }
    }

    /// Has each stage count the traces on a new hypothesis.
    pub(crate) fn count(&mut self, survey: Arc<Survey>, pool: &Pool) -> Coverage {
        let states = survey.is_in_reach.iter().filter(|&&is_in_reach| is_in_reach).count();
        let mut coverage = Coverage { depth: survey.goal.wanted.depth, states, ..Coverage::default() };
        for account in &mut self.accounts {
            let before = account.need.missing;
            account.need = account.stage.count(&survey, pool, &mut coverage);
            // It would ask again for the traces that are still under way.
            let has_played_all = account.is_exhausted && account.reserved == 0;
            account.is_exhausted &= !has_played_all;
            account.again.clear();
            if account.has_progressed(states > self.most_states || before == Some(0)) {
                account.copies = 1;
            } else if has_played_all && account.is_due() {
                // Chance may end its few traces early. One try in each round would take most of the run to tell.
                account.copies = (2 * account.copies).min(PATIENCE as usize);
            }
        }
        // A stage without a goal must not hold up the end, so its share falls with those of the others.
        let share = |it: &Account| it.need.unseen.max(LEAST_UNSEEN);
        let scale = self.accounts.iter().filter(|it| it.is_due()).map(share).fold(LEAST_UNSEEN, f64::max);
        for it in &mut self.accounts {
            it.share = it.weight * share(it) * if it.need.missing.is_none() { scale } else { 1.0 };
        }
        (self.survey, self.most_states) = (Some(survey), states.max(self.most_states));
        *self.coverage.insert(coverage)
    }

    /// Whether no stage has a goal left that it can reach.
    pub(crate) fn is_done(&self) -> bool {
        !self.accounts.iter().any(Account::is_due)
    }

    /// The steps that all stages have taken or reserved.
    pub(crate) fn steps(&self) -> u64 {
        self.accounts.iter().map(|it| it.steps + it.reserved).sum()
    }

    /// The next trace of the stage whose turn it is. Those without a goal play beside the others.
    /// Once all goals are reached, all play on.
    pub(crate) fn next(&mut self, room: Room, random: &mut Random) -> Option<Play> {
        let survey = self.survey.clone()?;
        let is_urgent = |it: &Account| room.is_tight && it.is_due() && it.need.is_required;
        let (is_done, has_urgent) = (self.is_done(), self.accounts.iter().any(is_urgent));
        let has_work = |it: &Account| is_done || it.is_due() || it.need.missing.is_none();
        let is_open = |it: &Account| !it.is_skipped && !it.is_exhausted;
        // A stage that has had nothing to do saves up no time.
        let working = self.accounts.iter().filter(|it| is_open(it) && has_work(it));
        let now = working.map(|it| it.clock).reduce(f64::min).unwrap_or(0.0);
        for it in &mut self.accounts {
            let was_spare = it.is_spare;
            it.is_spare = has_urgent && !is_urgent(it);
            // A spare stage is charged many times its time. That must not keep it waiting once a pass needs it again.
            it.clock = if was_spare && !it.is_spare { now } else { it.clock.max(now) };
        }
        loop {
            let open = self.accounts.iter_mut().enumerate().filter(|(_, it)| is_open(it));
            let turn = |it: &Account| (it.clock + it.reserved as f64 / it.share()) as u64;
            let (index, account) = open.min_by_key(|(_, it)| (!has_work(it), turn(it), it.is_spare))?;
            let spare = room.usual.max((f64::from(room.longest) * SPARE_SHARE) as u32);
            let room =
                if account.is_spare { Room { longest: room.longest.min(spare), ..room } } else { room };
            if account.again.is_empty() {
                let play = account.stage.next(&survey, room, random);
                let most = play.as_ref().map_or(0, |it| (PATIENCE / u64::from(it.max_length.max(1))).max(1));
                account.again = play.into_iter().cycle().take(account.copies.min(most as usize)).collect();
            }
            let Some(play) = account.again.pop() else {
                account.is_exhausted = true;
                continue;
            };
            let reserved = play.max_length.div_ceil(2);
            account.reserved += u64::from(reserved);
            return Some(Play { purpose: Purpose::Stage { index, reserved }, ..play });
        }
    }

    /// Charges a trace to the stage that asked for it, by the time that it took.
    pub(crate) fn observe(&mut self, trace: &Trace, purpose: Purpose) {
        let (Purpose::Stage { index, reserved }, Some(survey)) = (purpose, &self.survey) else { return };
        let account = &mut self.accounts[index];
        let time: f64 = trace.inputs().map(|input| survey.map.input_costs[usize::from(input)]).sum();
        account.clock += (time.max(1.0) + survey.reset_cost) / account.share();
        account.reserved = account.reserved.saturating_sub(reserved.into());
        account.steps += trace.steps.len().max(1) as u64;
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::coverage::Goal;
    use crate::mdp::Mdp;
    use crate::objective::Objective;
    use crate::planner::{Map, MonitorTable, Tracker};
    use crate::{Property, Settings};

    /// A stage that always lacks tries, and asks for traces of 100 steps.
    struct Endless;

    impl Stage for Endless {
        fn count(&mut self, _: &Survey, _: &Pool, _: &mut Coverage) -> Need {
            Need { missing: Some(1), unseen: 1.0, is_required: false }
        }

        fn next(&mut self, _: &Survey, _: Room, _: &mut Random) -> Option<Play> {
            Some(Play::exploring(Arc::new(vec![0; 100]), 100))
        }
    }

    /// Two such stages, after a count.
    fn two_stages() -> Scheduler {
        let property = Property::never("crash").unwrap();
        let monitor = MonitorTable::new(&mut Objective::new(&property, [])).unwrap();
        let map = Map::new(Arc::new(Tracker::new(Mdp::new(1, Vec::new()))), &monitor, &[1.0]);
        let (pool, goal) = (Pool::new(), Goal::new(&property, &Settings::default()));
        let mut scheduler = Scheduler::new(&[]);
        scheduler.accounts.truncate(2);
        scheduler.accounts.iter_mut().for_each(|it| (it.stage, it.weight) = (Box::new(Endless), 1.0));
        scheduler.count(Arc::new(Survey::new(map, &monitor, &pool, &goal, 0.0, 0.0)), &pool);
        scheduler
    }

    /// The steps that each stage has had after ten more traces on a tight budget.
    fn steps_after_ten_traces(scheduler: &mut Scheduler) -> Vec<u64> {
        let room = Room { usual: 100, longest: 100, is_tight: true };
        for _ in 0..10 {
            let play = scheduler.next(room, &mut Random::seed_from_u64(1)).unwrap();
            scheduler.observe(&Trace { start: 0, steps: vec![(0, 0); 100] }, play.purpose);
        }
        scheduler.accounts.iter().map(|it| it.steps).collect()
    }

    #[test]
    fn a_stage_gets_its_whole_share_as_soon_as_it_is_no_longer_spare() {
        // A new hypothesis may make a pass depend on both, or on neither.
        for is_required in [true, false] {
            let mut scheduler = two_stages();
            scheduler.accounts[0].need.is_required = true;
            assert_eq!(steps_after_ten_traces(&mut scheduler), [900, 100]);
            scheduler.accounts.iter_mut().for_each(|it| it.need.is_required = is_required);
            assert_eq!(steps_after_ten_traces(&mut scheduler), [1400, 600]);
        }
    }
}
