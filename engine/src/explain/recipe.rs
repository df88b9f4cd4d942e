//! Simplifies a strategy into a recipe: a few numbered steps that a person can follow.
//!
//! A strategy has a node for each state and each number of steps left, and most of them do the same. So
//! those with one state and one input become one step, which turns a retry into a loop. The recipe then
//! differs from the strategy, so its probability of success is computed separately.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BinaryHeap};

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::StrategyUsage;
use crate::Output;
use crate::mdp::StateId;
use crate::monitor::{LOST, TooLarge, WON, is_decided};
use crate::objective::Objective;
use crate::statistics::NEGLIGIBLE;
use crate::trace::{InputId, RESET};

/// Nobody follows more steps than this by hand. The first path may be longer, as it is useless if cut short.
const MAX_STEPS: usize = 30;
const MAX_FIRST_PATH: usize = 120;
/// A recipe that keeps this share of the strategy's success needs no more steps.
const SUFFICIENT_SHARE: f64 = 0.99;
/// The recipe with loops is preferred unless it keeps less than this share of the other's success.
const MIN_SHARE_WITH_LOOPS: f64 = 0.95;

/// One line of a recipe.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RecipeStep {
    /// What to send, unless it is reset.
    pub input: Option<String>,
    /// What may come back, the most promising first.
    pub answers: Vec<Answer>,
    /// The probability of success for someone who has only the steps up to this one.
    pub success: f64,
}

/// An answer to a step of a recipe.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Answer {
    /// What the target says.
    pub output: Output,
    /// The state of the model that it is then in.
    pub state: usize,
    /// How likely that is.
    pub probability: f64,
    /// What to do then.
    pub then: NextAction,
}

/// What to do after an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NextAction {
    /// Nothing: the trace has succeeded.
    Done,
    /// Go to the step with this index.
    Step(usize),
    /// Send this input. What follows is in the strategy only.
    Send(String),
    /// Send random inputs.
    Random,
    /// Give the trace up, as it can no longer succeed.
    GiveUp,
}

#[derive(Clone, Copy, PartialEq)]
enum Continuation {
    Done,
    Candidate(usize),
    Random,
    GiveUp,
}

/// What identifies a step: a state and an input. In a recipe without loops, also the vertex of the chain.
type StepKey = (StateId, InputId, Option<u32>);

/// One possible answer to a candidate step.
struct Branch {
    state: StateId,
    probability: f64,
    /// How often successful traces take each continuation, on average. The commonest is first.
    continuations: Vec<(Continuation, f64)>,
}

impl Branch {
    fn continuation(&self) -> Continuation {
        self.continuations.first().map_or(Continuation::GiveUp, |&(continuation, _)| continuation)
    }

    fn successful_uses(&self) -> f64 {
        self.continuations.iter().map(|(_, uses)| uses).sum()
    }
}

/// Every step that the strategy takes, as a candidate for the recipe. The first is reset. A step's branches
/// are sorted by how often successful traces take them.
struct Candidates<'a> {
    usage: &'a StrategyUsage<'a>,
    steps: IndexMap<StepKey, Vec<Branch>, FxBuildHasher>,
}

pub(super) fn write(
    usage: &StrategyUsage,
    objective: &mut Objective,
    max_length: u32,
    success: f64,
) -> Result<Vec<RecipeStep>, TooLarge> {
    let achieved = |recipe: &[RecipeStep]| recipe.last().map_or(0.0, |step| step.success);
    let looped = Candidates::new(usage, true).recipe(objective, max_length, success)?;
    if achieved(&looped) >= MIN_SHARE_WITH_LOOPS * success {
        return Ok(looped);
    }
    let straight = Candidates::new(usage, false).recipe(objective, max_length, success)?;
    Ok(if achieved(&looped) >= MIN_SHARE_WITH_LOOPS * achieved(&straight) { looped } else { straight })
}

impl<'a> Candidates<'a> {
    fn new(usage: &'a StrategyUsage, has_loops: bool) -> Self {
        let key = |vertex: Option<u32>| {
            let Some((state, input)) = vertex.map(|vertex| usage.chain.state_and_input(vertex)) else {
                return Some((0, RESET, None));
            };
            Some((state, input?, vertex.filter(|_| !has_loops)))
        };
        let mut steps = IndexMap::<StepKey, Vec<Branch>, _>::default();
        for (key, vertex) in usage.sources().filter_map(|(vertex, _)| Some((key(vertex)?, vertex))) {
            let branch = |step: crate::checker::LabelledEdge| Branch {
                state: step.state,
                probability: step.probability,
                continuations: Vec::new(),
            };
            steps
                .entry(key)
                .or_insert_with(|| usage.chain.labelled_edges(vertex).into_iter().map(branch).collect());
        }
        for (vertex, visits) in usage.sources() {
            let Some(index) = key(vertex).and_then(|key| steps.get_index_of(&key)) else { continue };
            for (branch, &(target, probability)) in usage.chain.edges(vertex).iter().enumerate() {
                let share = visits * probability * usage.values[target as usize];
                let continuation = match target {
                    _ if share == 0.0 => continue,
                    WON => Continuation::Done,
                    _ => match key(Some(target)).map(|key| steps.get_index_of(&key)) {
                        None => Continuation::Random,
                        Some(Some(next)) => Continuation::Candidate(next),
                        Some(None) => continue,
                    },
                };
                let continuations = &mut steps[index][branch].continuations;
                match continuations.iter_mut().find(|(known, _)| *known == continuation) {
                    Some((_, total)) => *total += share,
                    None => continuations.push((continuation, share)),
                }
            }
        }
        for branches in steps.values_mut() {
            branches.iter_mut().for_each(|branch| branch.continuations.sort_by(|a, b| b.1.total_cmp(&a.1)));
            branches.sort_by(|a, b| {
                b.successful_uses()
                    .total_cmp(&a.successful_uses())
                    .then(b.probability.total_cmp(&a.probability))
            });
        }
        Self { usage, steps }
    }

    /// Lists the likeliest successful path, and then the paths that branch off it, the likeliest first.
    fn recipe(
        &self,
        objective: &mut Objective,
        max_length: u32,
        success: f64,
    ) -> Result<Vec<RecipeStep>, TooLarge> {
        let (mut listed, mut successes) = (Vec::new(), Vec::new());
        let mut path = self.path(0, &listed);
        loop {
            for candidate in path {
                listed.push(candidate);
                successes.push(self.success(&listed, objective, max_length)?);
            }
            let branches = listed.iter().flat_map(|&candidate| &self.steps[candidate]);
            let open = branches.filter_map(|branch| match branch.continuation() {
                Continuation::Candidate(next) if !listed.contains(&next) => {
                    Some((next, branch.successful_uses()))
                }
                _ => None,
            });
            let Some((next, _)) = open.max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
            path = self.path(next, &listed);
            if listed.len() + path.len() > MAX_STEPS
                || successes.last() >= Some(&(SUFFICIENT_SHARE * success))
            {
                break;
            }
        }
        Ok(listed
            .iter()
            .zip(successes)
            .map(|(&candidate, success)| self.step(candidate, &listed, success))
            .collect())
    }

    /// The way that most successful traces take from `first` to the end, or to a step that is `listed`, by
    /// Dijkstra's algorithm. If traces succeed only by going on for ever, the path is just `first`.
    fn path(&self, first: usize, listed: &[usize]) -> Vec<usize> {
        let mut before = FxHashMap::default();
        // The bits of positive floats are ordered as the floats are.
        let mut queue = BinaryHeap::from([(1_f64.to_bits(), Some(first), first)]);
        while let Some((share, candidate, previous)) = queue.pop() {
            let Some(candidate) = candidate.filter(|candidate| !listed.contains(candidate)) else {
                let back = |&candidate: &usize| (candidate != first).then(|| before[&candidate]);
                let path: Vec<usize> = std::iter::successors(Some(previous), back).collect();
                return path.into_iter().rev().take(MAX_FIRST_PATH).collect();
            };
            let Entry::Vacant(entry) = before.entry(candidate) else { continue };
            entry.insert(previous);
            let total: f64 = self.steps[candidate].iter().map(Branch::successful_uses).sum();
            for branch in &self.steps[candidate] {
                let share = (f64::from_bits(share) * branch.successful_uses() / total).to_bits();
                match branch.continuation() {
                    Continuation::Done => queue.push((share, None, candidate)),
                    Continuation::Candidate(next) => queue.push((share, Some(next), candidate)),
                    Continuation::Random | Continuation::GiveUp => {}
                }
            }
        }
        vec![first]
    }

    /// The probability of success for someone who follows the `listed` steps, and gives up where they end.
    fn success(&self, listed: &[usize], objective: &mut Objective, max_length: u32) -> Result<f64, TooLarge> {
        let mut present = BTreeMap::from([((0, objective.monitor.start()), 1.0)]);
        let mut won = 0.0;
        for position in 0..=max_length {
            for ((candidate, obligation), share) in std::mem::take(&mut present) {
                let Some((&(_, input, _), branches)) = self.steps.get_index(candidate) else { continue };
                for branch in branches.iter().filter(|_| share > NEGLIGIBLE) {
                    let obligation =
                        objective.next(obligation, input, self.usage.model.labels[branch.state as usize])?;
                    let share = share * branch.probability;
                    match branch.continuation() {
                        _ if is_decided(obligation) => won += if obligation == LOST { 0.0 } else { share },
                        _ if position == max_length => won += share * objective.undecided_value(),
                        Continuation::Candidate(next) if listed.contains(&next) => {
                            *present.entry((next, obligation)).or_default() += share;
                        }
                        _ => {}
                    }
                }
            }
        }
        Ok(won.min(1.0))
    }

    fn step(&self, candidate: usize, listed: &[usize], success: f64) -> RecipeStep {
        let model = self.usage.model;
        let input = |candidate| {
            let (&(_, input, _), _) = self.steps.get_index(candidate)?;
            model.inputs.get(usize::from(input)).cloned()
        };
        let answer = |branch: &Branch| Answer {
            output: model.output_of(branch.state).clone(),
            state: branch.state as usize,
            probability: branch.probability,
            then: match branch.continuation() {
                Continuation::Done => NextAction::Done,
                Continuation::Random => NextAction::Random,
                Continuation::GiveUp => NextAction::GiveUp,
                Continuation::Candidate(next) => match listed.iter().position(|&candidate| candidate == next)
                {
                    Some(index) => NextAction::Step(index),
                    None => NextAction::Send(input(next).unwrap_or_default()),
                },
            },
        };
        RecipeStep {
            input: input(candidate),
            answers: self.steps[candidate].iter().map(answer).collect(),
            success,
        }
    }
}
