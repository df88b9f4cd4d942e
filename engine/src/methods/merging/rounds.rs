//! The latest hypotheses with their strategies, and the choice among those.
//!
//! The newest strategy may chase a shortcut that a wrong merge has invented. So each is judged on several
//! hypotheses, and by how it did on the target.

use std::collections::VecDeque;
use std::sync::Arc;

use super::attitude::Planner;
use crate::TooLarge;
use crate::checker::cut_value_of;
use crate::controller::Controller;
use crate::mdp::{Mdp, StateId};
use crate::methods::Bench;
use crate::methods::hypothesis::Hypothesis;
use crate::planner::Following;
use crate::statistics::Tally;
use crate::tune;

pub(super) struct Round {
    /// The steps in the pool when it began.
    pub(super) began: u64,
    /// Its counts are kept up to date.
    pub(super) hypothesis: Hypothesis,
    pub(super) fallback: Vec<Option<StateId>>,
    pub(super) controller: Arc<Controller>,
    /// Plays like the controller.
    pub(super) trial: Following,
    /// What the hypothesis expected of the controller, and what the target has shown.
    pub(super) value: f64,
    pub(super) tally: Tally,
}

impl Round {
    pub(super) fn new(hypothesis: Hypothesis, bench: &mut Bench) -> Result<Self, TooLarge> {
        let guide = Arc::new(hypothesis.guide());
        let plan = Planner::new(&hypothesis, &guide.mdp, bench.stages()?, bench.max_length).cautious();
        let controller = Arc::new(guide.controller(&plan));
        let value = cut_value_of(&guide.mdp, &mut bench.objective, &controller, bench.max_length)?;
        let (fallback, trial) = (guide.fallback.clone(), Following::new(guide, plan, 0.0));
        Ok(Self {
            began: bench.pool.steps(),
            hypothesis,
            fallback,
            controller,
            trial,
            value,
            tally: Tally::default(),
        })
    }

    /// Whether the trials are less likely than `significance` by the hypothesis.
    pub(super) fn is_refuted(&self, significance: f64) -> bool {
        self.tally.p_value(self.value) < significance
    }
}

/// The newest comes first.
#[derive(Default)]
pub(super) struct Rounds(pub(super) VecDeque<Round>);

impl Rounds {
    pub(super) fn add(&mut self, round: Round) {
        self.0.push_front(round);
        self.0.truncate(tune!("rounds", 6.0) as usize);
    }

    /// The round with the best strategy.
    pub(super) fn champion(&self, bench: &mut Bench) -> Result<Option<&Round>, TooLarge> {
        let judges: Vec<Mdp> = self
            .0
            .iter()
            .take(tune!("judges", 4.0) as usize)
            .map(|round| round.hypothesis.guide().mdp)
            .collect();
        let mut best: Option<(&Round, f64)> = None;
        for round in &self.0 {
            let mut values = Vec::new();
            for judge in &judges {
                values.push(cut_value_of(judge, &mut bench.objective, &round.controller, bench.max_length)?);
            }
            let mean = values.iter().sum::<f64>() / values.len() as f64;
            let worst = values.iter().copied().fold(1.0, f64::min);
            let opinion = mean + tune!("worst", 0.3) * (worst - mean);
            let [low, high] = round.tally.interval(tune!("champ_conf", 0.99));
            let score = opinion.clamp(low, high);
            if tune!("log", 0.0) > 0.0 {
                eprintln!("{} {values:.3?} {:?} {score:.3}", round.hypothesis.labels.len(), round.tally);
            }
            if best.is_none_or(|(_, best)| score > best) {
                best = Some((round, score));
            }
        }
        Ok(best.map(|(round, _)| round))
    }
}
