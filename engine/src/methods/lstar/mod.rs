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
use self::witness::{Witness, impossible_step, rate_differs, shortest_deviation};
use super::{Bench, Findings, Glance, Learner};
use crate::checker::cut_value_of;
use crate::controller::Controller;
use crate::mdp::Mdp;
use crate::objective::Judgement;
use crate::planner::{Guide, Plan};
use crate::policy::{Play, Policy, Purpose};
use crate::statistics::Tally;
use crate::trace::Trace;
use crate::{Settings, TooLarge};

/// Step C checks the table after so many traces, and steps A and E play at least so many.
const CHUNK: usize = 500;
/// In a long run, step A samples this share of the pool, so that the number of rounds grows slowly.
const REFINEMENT_SHARE: f64 = 0.03;
const FIRST_STOP_PROBABILITY: f64 = 0.25;
const STOP_PROBABILITY_DECAY: f64 = 0.9;
/// How far the walks of steps A and E may go past the horizon, to tell the states there apart.
const OVERRUN: u32 = 10;
/// It stops after so many rounds in a row without a witness, once its rows have settled.
const QUIET_ROUNDS: u32 = 5;
/// The rows have settled when the share of unambiguous ones moves by less than this.
const SETTLED_UNAMBIGUITY: f64 = 0.01;
/// The latest strategy is passed over if an earlier one did better at this confidence.
const CHAMPION_CONFIDENCE: f64 = 0.8;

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
    tally: Tally,
    table_walk: Arc<TableWalk>,
    witness: Option<Witness>,
}

pub(super) struct Lstar {
    settings: Settings,
    is_guided: bool,
    table: Option<Table>,
    step: Step,
    round: Option<Round>,
    /// The strategy that step C has shown to be the best so far.
    champion: Option<(Arc<Controller>, Tally)>,
    stop_probability: f64,
    quiet_rounds: u32,
}

impl Lstar {
    pub(super) fn new(settings: &Settings, is_guided: bool) -> Self {
        Self {
            settings: settings.clone(),
            is_guided,
            table: None,
            step: Step::Refining,
            round: None,
            champion: None,
            stop_probability: FIRST_STOP_PROBABILITY,
            quiet_rounds: 0,
        }
    }

    /// Steps A and B.
    fn synthesise(&mut self, bench: &mut Bench) -> Result<Round, TooLarge> {
        let max_states = bench.max_states()?;
        let table = self.table.get_or_insert_with(|| Table::new(bench.inputs));
        let classes = table.settle(&bench.pool, max_states);
        let table_walk = Arc::new(TableWalk::new(&bench.pool, &classes, &table.columns));
        let guide = Guide { mdp: classes.hypothesis(&bench.pool, bench.inputs), fallback: Vec::new() };
        let controller = guide.controller(&Plan::greedy(&guide.mdp, &bench.stages()?, bench.max_length));
        let value = cut_value_of(&guide.mdp, &mut bench.objective, &controller, bench.max_length)?;
        if self.round.as_ref().is_some_and(|last| {
            (last.table_walk.unambiguity - table_walk.unambiguity).abs() > SETTLED_UNAMBIGUITY
        }) {
            self.quiet_rounds = 0;
        }
        let (controller, tally) = (Arc::new(controller), Tally::default());
        Ok(Round { hypothesis: guide.mdp, controller, value, tally, table_walk, witness: None })
    }

    /// The step that follows the one whose traces have just come in.
    fn next_step(&mut self, bench: &mut Bench) -> Result<Step, TooLarge> {
        let (Some(round), Some(table), false) =
            (&mut self.round, &mut self.table, self.step == Step::Refining)
        else {
            self.round = Some(self.synthesise(bench)?);
            return Ok(if self.is_guided { Step::Comparing } else { Step::Testing });
        };
        let deviation =
            |pool| shortest_deviation(&round.hypothesis, pool, self.settings.witness_significance);
        let mut witness = round.witness;
        if self.step == Step::Comparing {
            let is_beaten = |champion: Tally| {
                champion.interval(CHAMPION_CONFIDENCE)[0] > round.tally.interval(CHAMPION_CONFIDENCE)[1]
            };
            let is_complete = round.tally.trials >= u64::from(self.settings.comparison_traces);
            let max_states = bench.max_states()?;
            let leaves_early = witness.is_some()
                || (!is_complete && !table.is_closed_and_consistent(&bench.pool, max_states));
            if !leaves_early && !is_complete {
                return Ok(Step::Comparing);
            }
            if self.champion.as_ref().is_none_or(|&(_, champion)| !is_beaten(champion)) {
                self.champion = Some((round.controller.clone(), round.tally));
            }
            if !leaves_early && rate_differs(round.tally, round.value, self.settings.comparison_significance)
            {
                witness = deviation(&bench.pool);
            }
            if !leaves_early && witness.is_none() {
                return Ok(Step::Testing);
            }
        } else {
            witness = witness.or_else(|| deviation(&bench.pool));
        }
        if let Some((prefix, input)) = witness {
            table.add_witness(&bench.pool, prefix, input);
        }
        if self.step == Step::Testing && witness.is_none() {
            self.stop_probability *= STOP_PROBABILITY_DECAY;
            self.quiet_rounds += 1;
        } else {
            self.quiet_rounds = 0;
        }
        Ok(Step::Refining)
    }
}

impl Learner for Lstar {
    fn works_ahead(&self) -> bool {
        false
    }

    fn request(&mut self, bench: &mut Bench, _: usize) -> Result<Vec<Play>, TooLarge> {
        if bench.pool.traces() > 0 {
            self.step = self.next_step(bench)?;
        }
        let walk = |policy: Arc<dyn Policy>| Play {
            goes_on_from: 0,
            ..Play::new(policy, bench.max_length + OVERRUN, Purpose::Exploration)
        };
        Ok(match (self.step, &self.round) {
            (Step::Refining, Some(round)) => {
                let traces = CHUNK.max((bench.pool.traces() as f64 * REFINEMENT_SHARE) as usize);
                vec![walk(round.table_walk.clone()); traces]
            }
            (Step::Comparing, Some(round)) => {
                let missing =
                    (self.settings.comparison_traces as usize).saturating_sub(round.tally.trials as usize);
                vec![
                    Play::new(round.controller.clone(), bench.max_length, Purpose::Trial { round: 0 });
                    missing.clamp(1, CHUNK)
                ]
            }
            _ => vec![
                walk(Arc::new(RandomWalk {
                    inputs: bench.inputs,
                    stop_probability: self.stop_probability
                }));
                CHUNK
            ],
        })
    }

    fn observe(&mut self, bench: &mut Bench, trace: &Trace, judgement: Judgement, purpose: Purpose) {
        let Some(round) = self.round.as_mut().filter(|_| self.step != Step::Refining) else { return };
        if matches!(purpose, Purpose::Trial { .. }) {
            round.tally.add(judgement.is_won);
        }
        round.witness = round.witness.or_else(|| impossible_step(&round.hypothesis, &bench.pool, trace));
    }

    fn has_converged(&self) -> bool {
        self.quiet_rounds >= QUIET_ROUNDS
    }

    fn glance(&self) -> Glance {
        let glance = |round: &Round| Glance { states: round.hypothesis.states(), value: Some(round.value) };
        self.round.as_ref().map(glance).unwrap_or_default()
    }

    fn conclude(&mut self, bench: &mut Bench) -> Result<Findings, TooLarge> {
        let round = self.synthesise(bench)?;
        let controller = self.champion.as_ref().map_or(&round.controller, |(champion, _)| champion);
        Ok(Findings { controller: Controller::clone(controller), hypothesis: round.hypothesis })
    }
}
