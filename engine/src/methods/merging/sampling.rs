//! What to play next: a mix of plans, of replays, and of inputs that owe nothing to the hypothesis.

use std::sync::Arc;

use rand::RngExt;

use super::attitude::Planner;
use super::leads::Leads;
use super::rounds::Round;
use crate::Random;
use crate::methods::Bench;
use crate::planner::{Following, Guide};
use crate::policy::{Play, Purpose};
use crate::trace::InputId;
use crate::tune;

/// Exploring traces go so far past the horizon, so that the states there have a future.
const OVERRUN: u32 = 2;
/// A long walk, which may raise a hidden counter where no short one would.
const LONG_WALK: u32 = 100;

/// The plays of one batch.
pub(super) struct Sampler<'a> {
    pub(super) guide: Arc<Guide>,
    pub(super) planner: Planner<'a>,
    pub(super) round: &'a Round,
    pub(super) leads: &'a mut Leads,
    /// Whether the hypothesis has little left to ask, so that the effort goes into finding fault with it.
    pub(super) is_testing: bool,
    pub(super) curious: Option<Following>,
    pub(super) optimistic: Option<Following>,
}

impl Sampler<'_> {
    pub(super) fn play(&mut self, bench: &mut Bench) -> Play {
        let (mut following, length, purpose) = self.choose(bench);
        // A dear reset is made the most of.
        let onwards = (bench.reset_cost * tune!("onwards", 1.0)).min(1000.0) as u32;
        following.starts_over = onwards > OVERRUN;
        let mut play = Play::new(Arc::new(following), length.max(bench.max_length + onwards), purpose);
        if onwards > OVERRUN || length > bench.max_length + OVERRUN {
            play.goes_on_from = 0;
        } else if purpose == Purpose::Exploration {
            play.goes_on_from = bench.max_length;
        }
        play
    }

    fn choose(&mut self, bench: &mut Bench) -> (Following, u32, Purpose) {
        let (horizon, inputs, random) = (bench.max_length, bench.inputs, &mut bench.random);
        if random.random_bool(tune!("greedy", 0.12)) {
            return (self.round.trial.clone(), horizon, Purpose::Trial { round: self.round.began });
        }
        let replay = match random.random::<f64>() {
            point if point < tune!("replay", 0.08) => self.leads.success(inputs, random),
            point if point > 1.0 - tune!("leads", 0.15) => self.leads.surprise(inputs, random),
            _ => None,
        };
        if let Some(sequence) = replay {
            let (mut following, length) = (self.optimistic(random).clone(), sequence.len() as u32);
            following.detour = (0, sequence);
            return (following, length.max(horizon) + OVERRUN, Purpose::Replay);
        }
        let mut length = horizon + OVERRUN;
        let following = if random.random_bool(if self.is_testing {
            tune!("testing", 0.5)
        } else {
            tune!("uniform", 0.1)
        }) {
            // Long walks get the same share of the steps as short ones.
            if random.random_bool(
                (tune!("long", 1.0) * f64::from(length) / f64::from(length + LONG_WALK)).min(1.0),
            ) {
                length = length.max(LONG_WALK);
            }
            let from = if random.random_bool(0.5) { 0 } else { random.random_range(0..=horizon) };
            let mut following = self.curious(random).clone();
            let walk = length.max(horizon + bench.reset_cost.min(1000.0) as u32) - from;
            following.detour = (from as usize, wander(walk as usize, inputs, random));
            following
        } else if random.random_bool(tune!("novel", 0.3)) {
            self.curious(random).clone()
        } else {
            self.optimistic(random).clone()
        };
        (following, length, Purpose::Exploration)
    }

    fn curious(&mut self, random: &mut Random) -> &Following {
        self.curious.get_or_insert_with(|| {
            let plan = self.planner.curious(random);
            let least_hope = tune!("n_hope", 0.02) * plan.start_value(&self.guide.mdp);
            let mut following = Following::new(self.guide.clone(), plan, tune!("n_noise", 0.05));
            following.least_hope = least_hope;
            following
        })
    }

    fn optimistic(&mut self, random: &mut Random) -> &Following {
        self.optimistic.get_or_insert_with(|| {
            let boldness = tune!("bold", 3.0) * (-tune!("bold_range", 3.0) * random.random::<f64>()).exp();
            let plan = self.planner.optimistic(boldness, random);
            let least_hope = tune!("hope", 0.02) * plan.start_value(&self.guide.mdp);
            let mut following = Following::new(self.guide.clone(), plan, tune!("noise", 0.08));
            following.least_hope = least_hope;
            following
        })
    }
}

/// Random inputs. In every other walk, short words come several times in a row, as counters need.
fn wander(length: usize, inputs: usize, random: &mut Random) -> Vec<InputId> {
    let (mut walk, repeats) = (Vec::new(), random.random_bool(tune!("pump", 0.4)));
    while walk.len() < length {
        let start = walk.len();
        walk.extend((0..random.random_range(1..=4)).map(|_| random.random_range(0..inputs as InputId)));
        let word = start..walk.len();
        while repeats && walk.len() < length && random.random_bool(0.65) {
            walk.extend_from_within(word.clone());
        }
    }
    walk.truncate(length);
    walk
}
