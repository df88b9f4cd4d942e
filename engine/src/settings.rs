//! What a user can say about a search.

use std::str::FromStr;
use std::time::Duration;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::ValueSets;
use crate::coverage::CoverageGoal;

/// A way to learn and to sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// Bayesian state merging, which needs the fewest steps.
    #[default]
    Merging,
    /// ProbBBC as published.
    Lstar,
    /// ProbBBC without its strategy-guided comparison.
    LstarUnguided,
    /// ProbBlackReach.
    Blackreach,
    /// Uniformly random testing.
    Random,
}

impl Method {
    const ALL: [Self; 5] = [Self::Merging, Self::Lstar, Self::LstarUnguided, Self::Blackreach, Self::Random];

    /// The name by which specs and results know it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Merging => "merging",
            Self::Lstar => "lstar",
            Self::LstarUnguided => "lstar-unguided",
            Self::Blackreach => "blackreach",
            Self::Random => "random",
        }
    }
}

impl FromStr for Method {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let plain = name.trim().to_lowercase().replace('_', "-");
        Self::ALL.into_iter().find(|method| method.name() == plain).ok_or_else(|| {
            format!("there is no method {name:?}; choose one of {}", Self::ALL.map(Self::name).join(", "))
        })
    }
}

/// The settings of a search. Start from the defaults.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Settings {
    /// How to learn and to sample.
    pub method: Method,
    /// Decides every random choice of the search.
    pub seed: u64,
    /// The hard cap on inputs sent.
    pub max_steps: u64,
    /// The time that the search plans for. Whoever plays the traces enforces it.
    pub max_time: Option<Duration>,
    /// Whether to stop once little is left to gain.
    pub stop_early: bool,
    /// Whether the first failed gate ends the run, although other properties are still open.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub fail_fast: bool,
    /// Where the measured traces of an unbounded formula are cut. At least 1. Traces that explore, or that
    /// repeat a known failure, may be longer.
    pub max_trace_length: u32,
    /// The most steps of any trace, but never fewer than a formula's horizon.
    pub trace_length_cap: Option<u32>,
    /// The propositions that some trace must show before a gate can pass.
    pub must_reach: Vec<String>,
    /// For each input that takes values, by its name: those to choose from.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub values: IndexMap<String, ValueSets>,
    /// The stages of exploration to leave out, by their names. It serves benchmarks.
    #[doc(hidden)]
    pub skipped_stages: Vec<String>,
    /// What a search that finds nothing must rule out.
    pub coverage: CoverageGoal,
    /// The wanted half-width of the interval, above 0.
    pub precision: f64,
    /// The interval's confidence level, between 0 and 1.
    pub confidence: f64,
    /// How many devices share the traces. At least 1.
    pub devices: usize,
    /// Whether the property's propositions were checked beforehand, so that an unseen one is no typo.
    pub knows_propositions: bool,
    /// Whether the user has said that a proposition such as `ACK+RST` is one, and not two joined.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_whole_propositions: bool,
    /// Whether the target can say or do something unasked, so that a pass needs listening to it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub speaks_by_itself: bool,
    /// Whether each output names the state that the target is in, so that no step is spent on telling states apart.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub outputs_name_states: bool,
    /// How long that listening lasts. By default it follows the length of the run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub linger: Option<Duration>,
    /// For `lstar`, the paper's N: how many traces compare a strategy with its hypothesis.
    pub comparison_traces: u32,
    /// For `lstar`, the paper's Δ: the significance of the t-test.
    pub comparison_significance: f64,
    /// For `lstar`, the paper's Δ′: the significance of a witness.
    pub witness_significance: f64,
}

impl Settings {
    /// The most steps that a trace may have in a search for `property`. A cap never cuts its horizon short.
    pub fn longest_trace(&self, property: &crate::Property) -> u32 {
        self.trace_length_cap.unwrap_or(u32::MAX).max(property.horizon().unwrap_or(0))
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            method: Method::default(),
            seed: 0,
            max_steps: 1_000_000,
            max_time: None,
            stop_early: true,
            fail_fast: false,
            max_trace_length: 100,
            trace_length_cap: None,
            must_reach: Vec::new(),
            values: IndexMap::new(),
            skipped_stages: Vec::new(),
            coverage: CoverageGoal::default(),
            precision: 0.02,
            confidence: 0.95,
            devices: 1,
            knows_propositions: false,
            has_whole_propositions: false,
            speaks_by_itself: false,
            outputs_name_states: false,
            linger: None,
            comparison_traces: 5_000,
            comparison_significance: 0.025,
            witness_significance: 0.025,
        }
    }
}
