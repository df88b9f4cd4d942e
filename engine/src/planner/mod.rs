//! Fast, approximate planning on a hypothesis by dynamic programming.
//!
//! The checker gives exact values. A run needs thousands of plans, which may be optimistic or cautious about
//! what is uncertain, and which must reach their goal before a trace is cut.

mod itinerary;
mod line_noise;
mod map;
mod monitor_table;
mod plan;
mod plan_policy;
mod tracker;

pub(crate) use self::itinerary::Itinerary;
pub(crate) use self::line_noise::{Belief, LineNoise, Loss, beliefs};
pub(crate) use self::map::{Cell, Map};
pub(crate) use self::monitor_table::MonitorTable;
pub(crate) use self::plan::{ActionValue, Plan};
pub(crate) use self::plan_policy::PlanPolicy;
pub(crate) use self::tracker::Tracker;
