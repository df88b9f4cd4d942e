//! ProbBBC as published (Shijubo, Waga and Suenaga, EMSOFT 2023, section 4). Its steps are:
//! A, learn by L*mdp; B, synthesise; C, compare the strategy's rate with its value; D, construct a
//! witness; E, test equivalence at random.

mod columns;
mod sampling;
mod table;
mod witness;

use std::sync::Arc;

use self::sampling::{RandomWalk, TableWalk};
use self::table::Table;
use self::witness::{has_impossible_step, impossible_step, rate_differs, shortest_deviation};
use super::learner::{Candidate, Context, Learner, LearningResult, Overview};
use crate::TooLarge;
use crate::checker::cut_value_of;
use crate::controller::Controller;
use crate::mdp::Mdp;
use crate::objective::Judgement;
use crate::planner::{Plan, Tracker};
use crate::policy::{Play, Policy, Purpose};
use crate::settings::Settings;
use crate::statistics::Tally;
use crate::trace::Trace;

/// Step C checks the table each time that it has played this many traces. Steps A and E play at least this
/// many.
const TRACES_PER_BATCH: usize = 500;
/// In a long run, step A plays this share of the traces so far, so that the number of rounds grows slowly.
const REFINEMENT_SHARE: f64 = 0.03;
/// The probability with which a random walk of step E stops after each input, at first.
const FIRST_STOP_PROBABILITY: f64 = 0.25;
/// The factor on that probability each time that step E finds no witness, so that the walks get longer.
const STOP_PROBABILITY_DECAY: f64 = 0.9;
/// How many steps the walks of steps A and E may go past the horizon, to tell the states there apart.
const OVERRUN: u32 = 10;
/// The method has converged after this many rounds in a row without a witness, in which the rows have
/// settled.
const ROUNDS_WITHOUT_WITNESS: u32 = 5;
/// The rows have settled when the share of unambiguous ones changes by less than this in a round.
const SETTLED_UNAMBIGUITY: f64 = 0.01;
/// The latest strategy is passed over if an earlier one did better at this confidence.
const BEST_STRATEGY_CONFIDENCE: f64 = 0.8;

/// The step of the paper whose traces are being played: A, C or E.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    Refining,
    Comparing,
    Testing,
}

/// A hypothesis with its strategy.
struct Round {
    hypothesis: Mdp,
    controller: Arc<Controller>,
    value: f64,
    /// The trials of the strategy in step C.
    tally: Tally,
    table_walk: Arc<TableWalk>,
}

pub(super) struct Lstar {
    settings: Settings,
    /// Whether steps C and D are taken. The paper's ablation leaves them out.
    is_guided: bool,
    table: Option<Table>,
    step: Step,
    /// A hypothesis that has no strategy yet.
    learned: Option<(Mdp, Arc<TableWalk>)>,
    round: Option<Round>,
    /// The first trace of the present step that the hypothesis holds to be impossible.
    impossible_trace: Option<Trace>,
    /// The strategy that step C has shown to be the best so far.
    best: Option<(Arc<Controller>, Tally)>,
    stop_probability: f64,
    rounds_without_witness: u32,
}

impl Lstar {
    pub(super) fn new(settings: &Settings, is_guided: bool) -> Self {
        Self {
            settings: settings.clone(),
            is_guided,
            table: None,
            step: Step::Refining,
            learned: None,
            round: None,
            impossible_trace: None,
            best: None,
            stop_probability: FIRST_STOP_PROBABILITY,
            rounds_without_witness: 0,
        }
    }

    /// Step A: makes the table closed and consistent, and gives its hypothesis and the walk that samples it.
    fn settle_table(&mut self, context: &mut Context<'_>) -> Result<(Mdp, Arc<TableWalk>), TooLarge> {
        let max_states = context.max_states()?;
        let table = self.table.get_or_insert_with(|| Table::new(context.inputs));
        let classes = table.settle(context.pool, max_states);
        let table_walk = Arc::new(TableWalk::new(context.pool, &classes, &table.columns));
        Ok((classes.hypothesis(context.pool, context.inputs), table_walk))
    }

    /// Step B: synthesises the best strategy on a hypothesis.
    fn new_round(
        &mut self,
        (mdp, table_walk): (Mdp, Arc<TableWalk>),
        context: &mut Context<'_>,
    ) -> Result<Round, TooLarge> {
        let tracker = Tracker::new(mdp);
        let controller =
            tracker.controller(&Plan::greedy(&tracker.mdp, &context.monitor()?, context.max_length));
        let value = cut_value_of(&tracker.mdp, context.objective, &controller, context.max_length)?;
        if self.round.as_ref().is_some_and(|last| {
            (last.table_walk.unambiguity - table_walk.unambiguity).abs() > SETTLED_UNAMBIGUITY
        }) {
            self.rounds_without_witness = 0;
        }
        let (controller, tally) = (Arc::new(controller), Tally::default());
        Ok(Round { hypothesis: tracker.mdp, controller, value, tally, table_walk })
    }

    /// Evaluates the traces that have just come in, adds any witness to the table, and gives the next step.
    fn next_step(&mut self, context: &mut Context<'_>) -> Result<Step, TooLarge> {
        let (Some(round), Some(table), false) =
            (&mut self.round, &mut self.table, self.step == Step::Refining)
        else {
            self.learned = Some(self.settle_table(context)?);
            return Ok(if self.is_guided { Step::Comparing } else { Step::Testing });
        };
        let deviation =
            |pool| shortest_deviation(&round.hypothesis, pool, self.settings.witness_significance);
        let impossible = |trace: Trace| impossible_step(&round.hypothesis, context.pool, &trace);
        let mut witness = self.impossible_trace.take().and_then(impossible);
        if self.step == Step::Comparing {
            let is_beaten = |best: Tally| {
                best.interval(BEST_STRATEGY_CONFIDENCE)[0] > round.tally.interval(BEST_STRATEGY_CONFIDENCE)[1]
            };
            let is_complete = round.tally.trials >= u64::from(self.settings.comparison_traces);
            let max_states = context.max_states()?;
            let leaves_early = witness.is_some()
                || (!is_complete && !table.is_closed_and_consistent(context.pool, max_states));
            if !leaves_early && !is_complete {
                return Ok(Step::Comparing);
            }
            if self.best.as_ref().is_none_or(|&(_, best)| !is_beaten(best)) {
                self.best = Some((round.controller.clone(), round.tally));
            }
            if !leaves_early && rate_differs(round.tally, round.value, self.settings.comparison_significance)
            {
                witness = deviation(context.pool);
            }
            if !leaves_early && witness.is_none() {
                return Ok(Step::Testing);
            }
        } else {
            witness = witness.or_else(|| deviation(context.pool));
        }
        if let Some((prefix, input)) = witness {
            table.add_witness(context.pool, prefix, input);
        }
        if self.step == Step::Testing && witness.is_none() {
            self.stop_probability *= STOP_PROBABILITY_DECAY;
            self.rounds_without_witness += 1;
        } else {
            self.rounds_without_witness = 0;
        }
        Ok(Step::Refining)
    }
}

impl Learner for Lstar {
    fn works_ahead(&self) -> bool {
        false
    }

    fn learn(&mut self, context: &mut Context<'_>) -> Result<bool, TooLarge> {
        if context.pool.traces() > 0 {
            self.step = self.next_step(context)?;
        }
        Ok(self.learned.is_some())
    }

    fn synthesise(&mut self, context: &mut Context<'_>) -> Result<Option<Candidate>, TooLarge> {
        let Some(learned) = self.learned.take() else { return Ok(None) };
        let round = self.new_round(learned, context)?;
        let candidate = Candidate { controller: round.controller.clone(), value: round.value, round: 0 };
        self.round = Some(round);
        Ok(Some(candidate))
    }

    fn sample(&mut self, context: &mut Context<'_>, _: usize) -> Result<Vec<Play>, TooLarge> {
        let walk = |policy: Arc<dyn Policy>| Play {
            ignores_decision_from: 0,
            ..Play::new(policy, context.max_length + OVERRUN, Purpose::Exploration)
        };
        Ok(match (self.step, &self.round) {
            (Step::Refining, Some(round)) => {
                let traces = TRACES_PER_BATCH.max((context.pool.traces() as f64 * REFINEMENT_SHARE) as usize);
                vec![walk(round.table_walk.clone()); traces]
            }
            (Step::Comparing, Some(round)) => {
                let missing =
                    (self.settings.comparison_traces as usize).saturating_sub(round.tally.trials as usize);
                vec![
                    Play::new(round.controller.clone(), context.max_length, Purpose::Trial { round: 0 });
                    missing.clamp(1, TRACES_PER_BATCH)
                ]
            }
            _ => vec![
                walk(Arc::new(RandomWalk {
                    inputs: context.inputs,
                    stop_probability: self.stop_probability
                }));
                TRACES_PER_BATCH
            ],
        })
    }

    fn observe(&mut self, trace: &Trace, judgement: Judgement, purpose: Purpose) {
        let Some(round) = self.round.as_mut().filter(|_| self.step != Step::Refining) else { return };
        if purpose == (Purpose::Trial { round: 0 }) {
            round.tally.add(judgement.is_won);
        }
        if self.impossible_trace.is_none() && has_impossible_step(&round.hypothesis, trace) {
            self.impossible_trace = Some(trace.clone());
        }
    }

    fn has_converged(&self) -> bool {
        self.rounds_without_witness >= ROUNDS_WITHOUT_WITNESS
    }

    fn overview(&self) -> Overview {
        let overview = |round: &Round| Overview {
            states: round.hypothesis.states(),
            value: Some(round.value),
            coverage: None,
        };
        self.round.as_ref().map(overview).unwrap_or_default()
    }

    fn conclude(&mut self, context: &mut Context<'_>) -> Result<LearningResult, TooLarge> {
        let learned = self.settle_table(context)?;
        let round = self.new_round(learned, context)?;
        let controller = self.best.as_ref().map_or(&round.controller, |(best, _)| best);
        Ok(LearningResult {
            controller: Controller::clone(controller),
            hypothesis: round.hypothesis,
            round: u64::MAX,
            value: round.value,
        })
    }
}
