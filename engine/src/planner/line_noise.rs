//! The noise of the line between host and target: it adds irrelevant words to outputs, and loses replies.

use indexmap::IndexSet;

use crate::mdp::{MAX_STATES, Mdp, StateId, Transition};
use crate::trace::OutputId;

/// The weights in a belief are rounded to multiples of one over this number, which keeps the beliefs few.
const WEIGHT_PARTS: f64 = 4.0;
/// A state whose weight is below this is dropped from a belief.
const LEAST_WEIGHT: f64 = 0.1;

/// What the line does to the outputs. A hypothesis is learned from the outputs with this noise taken out. The
/// default is a line without noise.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct LineNoise {
    /// For each output, the one that stands for all outputs which differ from it only in irrelevant words.
    pub(crate) denoised: Vec<OutputId>,
    pub(crate) loss: Option<Loss>,
}

/// How the line loses replies.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Loss {
    /// The output that a lost reply gives.
    pub(crate) output: OutputId,
    /// The share of the steps whose reply is lost.
    pub(crate) rate: f64,
    /// The share of the lost replies whose input the target has taken.
    pub(crate) taken: f64,
}

/// Two states that a trace may be in, and how likely each is. Where the state is certain, both are the same.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Belief {
    pub(crate) first: StateId,
    pub(crate) second: StateId,
    /// The weight of the first state, out of [`WEIGHT_PARTS`].
    parts: u8,
}

impl LineNoise {
    /// `output` without its irrelevant words.
    pub(crate) fn denoised(&self, output: OutputId) -> OutputId {
        self.denoised.get(output as usize).copied().unwrap_or(output)
    }

    pub(crate) fn is_lost(&self, output: OutputId) -> bool {
        self.loss.is_some_and(|loss| loss.output == self.denoised(output))
    }

    /// Whether `self` and `other` take the same noise out of the outputs that both know.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        self.denoised.is_empty() == other.denoised.is_empty()
            && self.denoised.iter().zip(&other.denoised).all(|(own, others)| own == others)
            && self.loss.is_some() == other.loss.is_some()
    }

    /// Adds lost replies to `mdp`. After one, the target has either taken the input or stayed in its state.
    pub(crate) fn with_losses(&self, mdp: Mdp) -> Mdp {
        let Some(Loss { output, rate, taken }) = self.loss else { return mdp };
        let mut lossy = Mdp::new(mdp.inputs().len(), mdp.start.clone());
        for state in 0..mdp.states() as StateId {
            for input in mdp.inputs() {
                let answered = mdp.transitions(state, input).iter();
                let lost = |target, share: f64| Transition { output, target, probability: rate * share };
                let losses = match mdp.likeliest_target(state, input) {
                    None => Vec::new(),
                    Some(target) if target == state => vec![lost(state, 1.0)],
                    Some(target) => vec![lost(target, taken), lost(state, 1.0 - taken)],
                };
                lossy.push(
                    answered
                        .map(|&it| Transition { probability: (1.0 - rate) * it.probability, ..it })
                        .chain(losses),
                );
            }
        }
        lossy
    }
}

/// Builds the MDP whose states are what a strategy can believe about the state of `mdp`, given only the
/// outputs. Returns it with the belief behind each of its states. The certain beliefs come first, and have
/// the numbers of their states in `mdp`.
pub(crate) fn beliefs(mdp: &Mdp) -> (Mdp, Vec<Belief>) {
    let sure = |state: StateId| Belief { first: state, second: state, parts: WEIGHT_PARTS as u8 };
    let mut beliefs: IndexSet<Belief> = (0..mdp.states() as StateId).map(sure).collect();
    let (most, mut believed) = (mdp.states() + MAX_STATES, Mdp::new(mdp.inputs().len(), mdp.start.clone()));
    let mut moves: Vec<Transition> = Vec::new();
    while let Some(&Belief { first, second, parts }) = beliefs.get_index(believed.states()) {
        for input in mdp.inputs() {
            let weight = f64::from(parts) / WEIGHT_PARTS;
            for (state, weight) in
                [(first, weight), (second, 1.0 - weight)].into_iter().filter(|it| it.1 > 0.0)
            {
                for transition in mdp.transitions(state, input) {
                    match moves
                        .iter_mut()
                        .find(|it| (it.output, it.target) == (transition.output, transition.target))
                    {
                        Some(same) => same.probability += weight * transition.probability,
                        None => moves
                            .push(Transition { probability: weight * transition.probability, ..*transition }),
                    }
                }
            }
            moves.sort_by(|a, b| a.output.cmp(&b.output).then(b.probability.total_cmp(&a.probability)));
            believed.push(moves.chunk_by(|a, b| a.output == b.output).map(|alike| {
                let (likelier, other) = (alike[0], alike.get(1).unwrap_or(&alike[0]));
                let weight = likelier.probability / (likelier.probability + other.probability);
                let parts = (weight * WEIGHT_PARTS).round().min(WEIGHT_PARTS - 1.0) as u8;
                let belief = Belief { first: likelier.target, second: other.target, parts };
                let is_sure = alike.len() == 1
                    || weight > 1.0 - LEAST_WEIGHT
                    || (beliefs.len() >= most && !beliefs.contains(&belief));
                let target = if is_sure { likelier.target } else { beliefs.insert_full(belief).0 as StateId };
                Transition { target, probability: alike.iter().map(|it| it.probability).sum(), ..likelier }
            }));
            moves.clear();
        }
    }
    (believed, beliefs.into_iter().collect())
}
