//! Decides when more traces are unlikely to give a better strategy.

use std::sync::Arc;

use super::attitude::Planner;
use super::leads::Leads;
use super::rounds::Round;
use crate::TooLarge;
use crate::checker::cut_value_of;
use crate::controller::Controller;
use crate::methods::Bench;
use crate::statistics::Tally;
use crate::tune;

/// A stretch of the run over which one strategy has stayed as good as any.
struct Calm {
    since: u64,
    controller: Arc<Controller>,
    states: usize,
    /// The trials in it, and how many of them the hypotheses expected to be won.
    tally: Tally,
    expected: f64,
}

#[derive(Default)]
pub(super) struct Stopping {
    calm: Option<Calm>,
    pub(super) is_settled: bool,
    pub(super) has_converged: bool,
}

impl Stopping {
    /// Takes in the round that has just `ended`, and the `new` one.
    pub(super) fn review(
        &mut self,
        ended: &Round,
        new: &Round,
        leads: &Leads,
        bench: &mut Bench,
    ) -> Result<(), TooLarge> {
        let (steps, states) = (bench.pool.steps(), new.hypothesis.labels.len());
        let guide = new.hypothesis.guide();
        let tolerance = tune!("s_tol", 0.01) * new.value;
        if let Some(calm) = &mut self.calm {
            calm.tally.wins += ended.tally.wins;
            calm.tally.trials += ended.tally.trials;
            calm.expected += ended.tally.trials as f64 * ended.value;
            let value = cut_value_of(&guide.mdp, &mut bench.objective, &calm.controller, bench.max_length)?;
            let expected = calm.expected / calm.tally.trials.max(1) as f64;
            let disagrees = calm.tally.p_value(expected) < 0.002
                && (calm.tally.rate() - expected).abs() > 0.03 * expected;
            let is_outdone = leads.successes().any(|tally| tally.tail(new.value) < 1e-4);
            let has_grown = new.value == 0.0 && states > calm.states + calm.states / 10;
            if tune!("log", 0.0) > 0.0 {
                eprintln!(
                    "{steps} st {states} v {:.4} old {value:.4} since {} {disagrees} {is_outdone}",
                    new.value, calm.since
                );
            }
            if value < new.value - tune!("s_old", 2.0) * tolerance || disagrees || is_outdone || has_grown {
                self.calm = None;
            }
        }
        let calm = self.calm.get_or_insert_with(|| Calm {
            since: steps,
            controller: new.controller.clone(),
            states,
            tally: Tally::default(),
            expected: 0.0,
        });
        let growth = steps as f64 / calm.since as f64;
        let is_perfect = calm.tally.trials >= 100 && calm.tally.interval(0.95)[0] > 0.98;
        let planner = Planner::new(&new.hypothesis, &guide.mdp, bench.stages()?, bench.max_length);
        let regret = if growth > 1.0 { planner.regret(&mut bench.random) } else { 1.0 };
        if tune!("log", 0.0) > 0.0 {
            eprintln!("   regret {:.4}", regret / new.value);
        }
        self.is_settled = new.value == 0.0 || regret <= tolerance * growth.min(tune!("s_relax", 4.0));
        let sequences = (bench.inputs as f64).powf(bench.max_length.into()) * f64::from(bench.max_length + 2);
        let patience = if new.value > 0.0 { tune!("s_min", 30_000.0) } else { 200_000.0 };
        let is_explored = steps as f64 >= patience.min(1000.0 * sequences);
        self.has_converged =
            is_perfect || (self.is_settled && is_explored && growth >= tune!("s_growth", 2.5));
        Ok(())
    }
}
