//! Tells which outputs of a target are sure and which come by chance, from the steps that were tried more
//! than once.

use rustc_hash::FxHashMap;

use crate::pool::{Node, Pool, Prefix, ROOT};
use crate::statistics::FEWEST_SAMPLES;
use crate::trace::{InputId, OutputId};

/// A target is almost deterministic if at most this share of the repeated steps had an unusual answer.
/// Failures, which the search seeks out, do not count.
const MOST_DEVIATIONS: f64 = 0.03;
/// An output counts as coming by chance if at least this share of the repeated steps that showed it have
/// shown other outputs too.
const LEAST_MIXING: f64 = 0.3;
/// A new output is presumed to be sure if there are this many confirmed outputs for each that has come by
/// chance.
const SURE_PER_CHANCE: usize = 10;
/// The most alternatives that are kept for an output, which bounds the work on a target whose outputs are
/// ever new.
const MOST_ALTERNATIVES: usize = 16;

/// Counts the steps that were tried more than once and have shown a certain output.
#[derive(Clone, Copy, Default)]
struct RepeatedSteps {
    seen: u32,
    /// How many of them have shown another output too.
    mixed: u32,
}

/// How reliably each output comes again after the same steps.
pub(in crate::methods::merging) struct Answers {
    /// For each output, its repeated steps: first those that follow another output, then those that follow
    /// the same one. They are kept apart because a crash comes by chance, and then stays for sure.
    repeated_steps: Vec<[RepeatedSteps; 2]>,
    /// Each input and output with the other outputs that the same steps have brought in its place.
    alternatives: FxHashMap<(InputId, OutputId), Vec<OutputId>>,
    /// Whether an output is taken to be sure until it is seen not to be, because so few have come by chance.
    presumes_sure: bool,
    /// For each output, whether it decides the property whenever it comes. Such an output is called a failure
    /// here.
    is_deciding: Vec<bool>,
    pub(in crate::methods::merging) is_almost_deterministic: bool,
}

impl Answers {
    pub(in crate::methods::merging) fn new(pool: &Pool, is_deciding: Vec<bool>) -> Self {
        let (mut repeated_steps, mut repeats, mut deviations) =
            (vec![[RepeatedSteps::default(); 2]; is_deciding.len()], 0.0, 0.0);
        let mut alternatives = FxHashMap::<_, Vec<OutputId>>::default();
        let mut count = |parent: Prefix, outcomes: &[Node]| {
            for node in outcomes {
                let others = outcomes
                    .iter()
                    .take(MOST_ALTERNATIVES)
                    .filter(|it| it.output != node.output && !is_deciding[it.output as usize]);
                for other in others {
                    let known = alternatives.entry((node.input, node.output)).or_default();
                    known.extend(
                        (known.len() < MOST_ALTERNATIVES && !known.contains(&other.output))
                            .then_some(other.output),
                    );
                }
                let RepeatedSteps { seen, mixed } = &mut repeated_steps[node.output as usize]
                    [usize::from(node.output == pool[parent].output)];
                // A failure that strikes in place of an output does not make that output unreliable.
                let is_mixed =
                    outcomes.iter().any(|it| it.output != node.output && !is_deciding[it.output as usize])
                        || (is_deciding[node.output as usize] && outcomes.len() > 1);
                (*seen, *mixed) = (*seen + 1, *mixed + u32::from(is_mixed));
            }
            let counts =
                outcomes.iter().filter(|node| !is_deciding[node.output as usize]).map(|node| node.count);
            let (all, usual) = (f64::from(counts.clone().sum::<u32>()), f64::from(counts.max().unwrap_or(0)));
            // The steps right after reset are repeated most, and must not decide alone.
            let weight = all.max(1.0).ln();
            (repeats, deviations) = (repeats + weight, deviations + weight * (all - usual) / all.max(1.0));
        };
        count(
            ROOT,
            &Vec::from_iter(pool.children(ROOT).map(|start| pool[start]).filter(|_| pool.traces() > 1)),
        );
        pool.for_each_repeated_step(count);
        let confirmed = repeated_steps
            .iter()
            .zip(&is_deciding)
            .filter(|it| !it.1)
            .flat_map(|it| it.0)
            .filter(|steps| steps.seen > 0);
        let by_chance = confirmed.clone().filter(|steps| steps.mixed > 0).count();
        let presumes_sure = confirmed.count() >= SURE_PER_CHANCE * (by_chance + 1);
        Self {
            presumes_sure,
            repeated_steps,
            alternatives,
            is_deciding,
            is_almost_deterministic: deviations <= MOST_DEVIATIONS * repeats,
        }
    }

    /// The counts for the last output of `prefix`.
    fn repeated_steps_of(&self, pool: &Pool, prefix: Prefix) -> RepeatedSteps {
        let output: OutputId = pool[prefix].output;
        self.repeated_steps[output as usize][usize::from(output == pool[pool[prefix].parent].output)]
    }

    /// Whether it is known if the last output of `prefix` is sure or comes by chance. A failure is never just
    /// presumed to be sure.
    pub(super) fn is_confirmed(&self, pool: &Pool, prefix: Prefix) -> bool {
        self.repeated_steps_of(pool, prefix).seen > 0
            || (self.presumes_sure && !self.is_deciding[pool[prefix].output as usize])
    }

    /// Whether the last output of `prefix` has been sure on most of the repeated steps that showed it.
    fn is_usually_sure(&self, pool: &Pool, prefix: Prefix) -> bool {
        let RepeatedSteps { seen, mixed } = self.repeated_steps_of(pool, prefix);
        self.is_confirmed(pool, prefix) && f64::from(mixed) < LEAST_MIXING * f64::from(seen.max(1))
    }

    /// Whether the last output of `prefix` would come again after the same steps.
    pub(super) fn is_reliable(&self, pool: &Pool, prefix: Prefix) -> bool {
        self.is_usually_sure(pool, prefix)
            && pool.outcomes(pool[prefix].parent, pool[prefix].input).count() == 1
    }

    /// Whether another output has ever come in place of the last one of `prefix`, on the same input after any
    /// prefix.
    pub(super) fn has_alternatives(&self, pool: &Pool, prefix: Prefix) -> bool {
        self.alternatives.contains_key(&(pool[prefix].input, pool[prefix].output))
    }

    /// Whether the last output of `prefix` cannot have come by chance in place of `other`. Where it has done so on
    /// this input before, it must have come many times without exception.
    pub(super) fn rules_out(&self, pool: &Pool, prefix: Prefix, other: OutputId) -> bool {
        let Node { input, output, count, .. } = pool[prefix];
        let may_be_chance =
            || self.alternatives.get(&(input, output)).is_some_and(|known| known.contains(&other));
        (count >= FEWEST_SAMPLES || !may_be_chance()) && self.is_reliable(pool, prefix)
    }

    pub(in crate::methods::merging) fn is_failure(&self, pool: &Pool, prefix: Prefix) -> bool {
        pool[prefix].parent != ROOT && self.is_deciding[pool[prefix].output as usize]
    }

    /// Whether `prefix` ends in a failure that came by chance. Nothing after that matters to the property.
    pub(super) fn ends_learning(&self, pool: &Pool, prefix: Prefix) -> bool {
        self.is_failure(pool, prefix) && !self.is_usually_sure(pool, prefix)
    }

    /// Whether the same inputs have brought reliably different answers after the two prefixes.
    pub(super) fn are_apart(&self, pool: &Pool, one: Prefix, other: Prefix) -> bool {
        let (mut open, mut pair) = (Vec::new(), Some((one, other)));
        while let Some((one, other)) = pair {
            let mut others = pool.children(other).peekable();
            for child in pool.children(one) {
                while others.next_if(|&counterpart| pool[counterpart].input < pool[child].input).is_some() {}
                for counterpart in
                    others.clone().take_while(|&counterpart| pool[counterpart].input == pool[child].input)
                {
                    if pool[counterpart].output == pool[child].output {
                        open.push((child, counterpart));
                    } else if self.rules_out(pool, child, pool[counterpart].output)
                        && self.rules_out(pool, counterpart, pool[child].output)
                    {
                        return true;
                    }
                }
            }
            pair = open.pop();
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::Trace;

    const START: OutputId = 0;
    const ACK: OutputId = 1;
    const SILENCE: OutputId = 2;
    const CRASH: OutputId = 3;

    /// Whether `ACK`, seen once after input 1, rules out silence, when `other` has come in its place after input 0.
    fn ack_rules_out_silence(other: OutputId) -> bool {
        let mut pool = Pool::new();
        for step in [(0, ACK), (0, ACK), (0, other), (1, ACK)] {
            pool.add(&Trace { start: START, steps: vec![step] });
        }
        let start = pool.children(ROOT).next().unwrap();
        let answers = Answers::new(&pool, vec![false, false, false, true]);
        answers.rules_out(&pool, pool.child(start, 1, ACK).unwrap(), SILENCE)
    }

    #[test]
    fn an_output_still_tells_states_apart_when_only_a_failure_has_come_in_its_place() {
        assert!(ack_rules_out_silence(CRASH));
        assert!(!ack_rules_out_silence(SILENCE));
    }
}
