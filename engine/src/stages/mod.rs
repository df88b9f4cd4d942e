//! The stages: sources of traces, each for one cause of failures that give no hint. A new stage is a file with a
//! [`Stage`], and a line in [`all`].

mod accumulation;
mod chance;
mod first_inputs;
mod ordered;
mod pump;
mod repetitions;
mod scheduler;
mod sequences;
mod swarm;

pub(crate) use self::scheduler::Scheduler;
use crate::Random;
use crate::coverage::{Coverage, Survey};
use crate::policy::Play;
use crate::pool::Pool;

/// Every stage, with the name by which a benchmark can leave it out, and the weight of its share of the time. One
/// that is soon done weighs more, as it hardly delays the others.
fn all() -> Vec<(&'static str, f64, Box<dyn Stage>)> {
    vec![
        ("sequences", 0.6, Box::<sequences::Sequences>::default()),
        ("chance", 1.0, Box::<chance::Chance>::default()),
        ("ordered", 1.0, Box::<ordered::Ordered>::default()),
        ("first_inputs", 3.0, Box::<first_inputs::FirstInputs>::default()),
        ("pump", 1.0, Box::<pump::Pump>::default()),
        ("accumulation", 1.0, Box::<accumulation::Accumulation>::default()),
        ("swarm", 0.3, Box::new(swarm::Swarm)),
        ("repetitions", 1.0, Box::<repetitions::Repetitions>::default()),
    ]
}

/// A source of traces.
trait Stage: Send {
    /// Counts what the run's traces have tried on a new hypothesis, and writes its figure into `coverage`.
    fn count(&mut self, survey: &Survey, pool: &Pool, coverage: &mut Coverage) -> Need;

    /// Its next trace, or `None` if it has none until the next count.
    fn next(&mut self, survey: &Survey, room: Room, random: &mut Random) -> Option<Play>;
}

/// What a stage has left to do.
#[derive(Clone, Copy, Default)]
struct Need {
    /// The tries that its goal still lacks. A stage that claims nothing has no goal, and plays beside the others.
    missing: Option<u64>,
    /// How likely a failure of its kind is to be still unseen, usually from 0 to 1. Its share of the time follows this.
    unseen: f64,
    /// Whether a pass depends on it.
    is_required: bool,
}

impl Need {
    /// The need of a stage that wants tries for failures which strike every second time. `counts` has the tries
    /// that each item has had, and is to have.
    fn of_tries(counts: impl Iterator<Item = (u32, u32)>) -> Self {
        let (mut missing, mut unseen, mut items) = (0, 0.0, 0.0);
        for (tries, wanted) in counts {
            missing += u64::from(wanted.saturating_sub(tries));
            (unseen, items) = (unseen + 0.5_f64.powi(tries.min(wanted) as i32), items + 1.0);
        }
        Self { missing: Some(missing), unseen: unseen / f64::max(items, 1.0), is_required: false }
    }

    /// Marks the need as required if the figure that is `reached` is below the one that a pass needs.
    fn required_below(self, required: Option<u32>, reached: u32) -> Self {
        Self { is_required: required.is_some_and(|required| reached < required), ..self }
    }
}

/// How long a trace may be now.
#[derive(Clone, Copy)]
pub(crate) struct Room {
    /// The steps of a trace that has no reason to be long.
    pub(crate) usual: u32,
    /// The most steps. It grows with the run, as a hypothesis from few steps soon loses track of the state.
    pub(crate) longest: u32,
    /// Whether the budget is running out, so that only what a pass needs should be tried.
    pub(crate) is_tight: bool,
}
