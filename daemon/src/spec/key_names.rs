//! The names of the keys, for messages about one that is misplaced or misspelt.

/// The keys of the top level that are no tables, and that an environment variable can set.
pub(super) const TOP_KEYS: &[&str] = &["property", "never", "must_reach"];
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
