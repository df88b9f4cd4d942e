//! Boils a strategy down to a few numbered steps.
//!
//! A strategy has a node for each state and each number of steps left, and most of them do the same. So
//! those with one state and one input become one step, which turns a retry into a loop. The recipe is then
//! a strategy of its own, and is valued as such.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BinaryHeap};

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::Traffic;
use super::flow::NEGLIGIBLE;
use crate::Output;
use crate::mdp::StateId;
use crate::monitor::{LOST, TooLarge, WON, is_decided};
use crate::objective::Objective;
use crate::trace::{InputId, RESET};

/// Nobody follows more by hand. Only the first path may be longer, as a part of it is of no use.
const MOST_STEPS: usize = 30;
const LONGEST_FIRST_PATH: usize = 120;
/// A recipe that keeps this share of the strategy's success needs no more steps.
const ENOUGH: f64 = 0.99;
/// The recipe with loops is preferred unless it keeps less than this share of the other's success.
const TOLERATED: f64 = 0.95;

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
    pub then: Then,
}

/// What to do after an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Then {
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
enum Sequel {
    Done,
    Draft(usize),
    Random,
    GiveUp,
}

/// A state, an input, and the vertex where vertices are kept apart.
type Key = (StateId, InputId, Option<u32>);

/// An answer to a step that may make it into the recipe.
struct Branch {
    state: StateId,
    probability: f64,
    /// The successful traffic on each sequel. The first has the most.
    sequels: Vec<(Sequel, f64)>,
}

impl Branch {
    fn sequel(&self) -> Sequel {
        self.sequels.first().map_or(Sequel::GiveUp, |&(sequel, _)| sequel)
    }

    fn traffic(&self) -> f64 {
        self.sequels.iter().map(|(_, traffic)| traffic).sum()
    }
}

/// Every step that the strategy takes, with its branches by falling traffic. The first is reset.
struct Drafts<'a> {
    traffic: &'a Traffic<'a>,
    steps: IndexMap<Key, Vec<Branch>, FxBuildHasher>,
}

pub(super) fn write(
    traffic: &Traffic,
    objective: &mut Objective,
    max_length: u32,
    success: f64,
) -> Result<Vec<RecipeStep>, TooLarge> {
    let achieved = |recipe: &[RecipeStep]| recipe.last().map_or(0.0, |step| step.success);
    let looped = Drafts::new(traffic, true).recipe(objective, max_length, success)?;
    if achieved(&looped) >= TOLERATED * success {
        return Ok(looped);
    }
    let straight = Drafts::new(traffic, false).recipe(objective, max_length, success)?;
    Ok(if achieved(&looped) >= TOLERATED * achieved(&straight) { looped } else { straight })
}

impl<'a> Drafts<'a> {
    fn new(traffic: &'a Traffic, has_loops: bool) -> Self {
        let key = |vertex: Option<u32>| {
            let Some((state, input)) = vertex.map(|vertex| traffic.chain.place(vertex)) else {
                return Some((0, RESET, None));
            };
            Some((state, input?, vertex.filter(|_| !has_loops)))
        };
        let mut steps = IndexMap::<Key, Vec<Branch>, _>::default();
        for (key, vertex) in traffic.sources().filter_map(|(vertex, _)| Some((key(vertex)?, vertex))) {
            let branch = |step: crate::checker::Move| Branch {
                state: step.state,
                probability: step.probability,
                sequels: Vec::new(),
            };
            steps.entry(key).or_insert_with(|| traffic.chain.moves(vertex).into_iter().map(branch).collect());
        }
        for (vertex, visits) in traffic.sources() {
            let Some(index) = key(vertex).and_then(|key| steps.get_index_of(&key)) else { continue };
            for (branch, &(target, probability)) in traffic.chain.edges(vertex).iter().enumerate() {
                let share = visits * probability * traffic.values[target as usize];
                let sequel = match target {
                    _ if share == 0.0 => continue,
                    WON => Sequel::Done,
                    _ => match key(Some(target)).map(|key| steps.get_index_of(&key)) {
                        None => Sequel::Random,
                        Some(Some(next)) => Sequel::Draft(next),
                        Some(None) => continue,
                    },
                };
                let sequels = &mut steps[index][branch].sequels;
                match sequels.iter_mut().find(|(known, _)| *known == sequel) {
                    Some((_, total)) => *total += share,
                    None => sequels.push((sequel, share)),
                }
            }
        }
        for branches in steps.values_mut() {
            branches.iter_mut().for_each(|branch| branch.sequels.sort_by(|a, b| b.1.total_cmp(&a.1)));
            branches.sort_by(|a, b| {
                b.traffic().total_cmp(&a.traffic()).then(b.probability.total_cmp(&a.probability))
            });
        }
        Self { traffic, steps }
    }

    /// Lists the likeliest successful path, and then the paths that branch off, by falling traffic.
    fn recipe(
        &self,
        objective: &mut Objective,
        max_length: u32,
        success: f64,
    ) -> Result<Vec<RecipeStep>, TooLarge> {
        let (mut listed, mut successes) = (Vec::new(), Vec::new());
        let mut path = self.path(0, &listed);
        loop {
            for draft in path {
                listed.push(draft);
                successes.push(self.success(&listed, objective, max_length)?);
            }
            let branches = listed.iter().flat_map(|&draft| &self.steps[draft]);
            let open = branches.filter_map(|branch| match branch.sequel() {
                Sequel::Draft(next) if !listed.contains(&next) => Some((next, branch.traffic())),
                _ => None,
            });
            let Some((next, _)) = open.max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
            path = self.path(next, &listed);
            if listed.len() + path.len() > MOST_STEPS || successes.last() >= Some(&(ENOUGH * success)) {
                break;
            }
        }
        Ok(listed.iter().zip(successes).map(|(&draft, success)| self.step(draft, &listed, success)).collect())
    }

    /// The way that most successful traces take from `first` to the end, or to a step that is `listed`, by
    /// Dijkstra's algorithm. Where they succeed by going on for ever, it is just `first`.
    fn path(&self, first: usize, listed: &[usize]) -> Vec<usize> {
        let mut before = FxHashMap::default();
        // The bits of positive floats are ordered as the floats are.
        let mut queue = BinaryHeap::from([(1_f64.to_bits(), Some(first), first)]);
        while let Some((share, draft, previous)) = queue.pop() {
            let Some(draft) = draft.filter(|draft| !listed.contains(draft)) else {
                let back = |&draft: &usize| (draft != first).then(|| before[&draft]);
                let path: Vec<usize> = std::iter::successors(Some(previous), back).collect();
                return path.into_iter().rev().take(LONGEST_FIRST_PATH).collect();
            };
            let Entry::Vacant(entry) = before.entry(draft) else { continue };
            entry.insert(previous);
            let total: f64 = self.steps[draft].iter().map(Branch::traffic).sum();
            for branch in &self.steps[draft] {
                let share = (f64::from_bits(share) * branch.traffic() / total).to_bits();
                match branch.sequel() {
                    Sequel::Done => queue.push((share, None, draft)),
                    Sequel::Draft(next) => queue.push((share, Some(next), draft)),
                    Sequel::Random | Sequel::GiveUp => {}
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
            for ((draft, stage), share) in std::mem::take(&mut present) {
                for branch in self.steps[draft].iter().filter(|_| share > NEGLIGIBLE) {
                    let stage = objective.next(stage, self.traffic.model.labels[branch.state as usize])?;
                    let share = share * branch.probability;
                    match branch.sequel() {
                        _ if is_decided(stage) => won += if stage == LOST { 0.0 } else { share },
                        _ if position == max_length => won += share * objective.undecided_value(),
                        Sequel::Draft(next) if listed.contains(&next) => {
                            *present.entry((next, stage)).or_default() += share;
                        }
                        _ => {}
                    }
                }
            }
        }
        Ok(won.min(1.0))
    }

    fn step(&self, draft: usize, listed: &[usize], success: f64) -> RecipeStep {
        let model = self.traffic.model;
        let input = |draft| {
            let (&(_, input, _), _) = self.steps.get_index(draft)?;
            model.inputs.get(usize::from(input)).cloned()
        };
        let answer = |branch: &Branch| Answer {
            output: model.output_of(branch.state).clone(),
            state: branch.state as usize,
            probability: branch.probability,
            then: match branch.sequel() {
                Sequel::Done => Then::Done,
                Sequel::Random => Then::Random,
                Sequel::GiveUp => Then::GiveUp,
                Sequel::Draft(next) => match listed.iter().position(|&draft| draft == next) {
                    Some(index) => Then::Step(index),
                    None => Then::Send(input(next).unwrap_or_default()),
                },
            },
        };
        RecipeStep { input: input(draft), answers: self.steps[draft].iter().map(answer).collect(), success }
    }
}
