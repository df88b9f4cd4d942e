//! The names of the keys, for messages about one that is misplaced or misspelt.

pub(super) const SEARCH_KEYS: &[&str] = &[
    "method",
    "seed",
    "max_steps",
    "max_time",
    "stop_early",
    "max_trace_length",
    "comparison_traces",
    "comparison_significance",
    "witness_significance",
];
pub(super) const STATISTICS_KEYS: &[&str] = &["precision", "confidence"];
