//! Code that uses the names of the first release still compiles and works.
#![allow(deprecated)]

use probbbc_engine::Then::{Done, Step};
use probbbc_engine::{ActiveTrace, NextAction, Playing, Sightings, Then, TraceSummary};

#[test]
fn former_names_work_in_imports_patterns_and_paths() {
    assert!(matches!([Done, Step(2)], [NextAction::Done, Then::Step(2)]));
    let Sightings { course, .. }: TraceSummary = Sightings::default();
    assert!(course.is_empty());
    let _: fn(ActiveTrace) -> _ = Playing::end;
}
