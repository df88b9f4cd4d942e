//! Fuzzes the reader with mutations of a real journal. `scripts/fuzz` goes on for longer.

use probbbc_engine::TraceEnd::{Complete, Departure, Garbled, Interrupted, Timeout};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;

const SAMPLE: &str = include_str!("../../../tests/samples/run-1/journal");
/// What the records are made of, and what a parser of numbers or JSON might trip over.
const PIECES: &str = r#"| |:|!|0|1|7|-1|65535|65536|4294967295|18446744073709551615|1e999|null|"|[|{|é|trace|inherited|start|output "idle"|final "x"|validation|totals|end|part|interrupted|values|budget"#;

/// The archive, and its traces. Whatever is handed over must be safe for the engine to index with.
fn read_checked(bytes: &[u8]) -> Result<(Archive, Vec<PlayedTrace>)> {
    let mut traces = Vec::new();
    let archive = read(bytes, Path::new("journal"), |entry| {
        if let Entry::Played(played) = entry {
            traces.push(played);
        }
        Ok(())
    })?;
    assert_eq!(archive.whole_bytes + archive.torn_bytes, bytes.len() as u64);
    assert!(archive.restorable_steps <= archive.totals.steps);
    let outputs = archive.outputs.len() as u32;
    for Attempt { trace, faulty_input } in traces.iter().map(|played| &played.attempt) {
        let inputs = trace.steps.iter().map(|&(input, _)| input).chain(*faulty_input);
        assert!(inputs.map(usize::from).all(|input| input < archive.header.inputs.len()));
        assert!(trace.start < outputs && trace.steps.iter().all(|&(_, output)| output < outputs));
    }

    Ok((archive, traces))
}

fn with_checksums<'a>(bodies: impl IntoIterator<Item = &'a str>) -> String {
    bodies.into_iter().map(|body| format!("{:08x} {body}\n", crc32fast::hash(body.as_bytes()))).collect()
}

fn bodies() -> impl Iterator<Item = &'static str> {
    SAMPLE.lines().map(|line| line.split_once(' ').unwrap().1)
}

/// Reads the `records` after the sample's header. Gives the inputs sent in each trace, and how it ended.
fn ends(records: &[&str]) -> Result<(Archive, Vec<(u64, TraceEnd)>)> {
    let lines = bodies().take(2).chain(["output \"a\"", "start \"\""]).collect::<Vec<_>>();
    let (archive, traces) = read_checked(with_checksums([&lines, records].concat()).as_bytes())?;
    Ok((archive, traces.iter().map(|played| (played.attempt.steps(), played.end)).collect()))
}

#[test]
fn traces_come_in_the_order_of_their_starts_and_those_behind_a_lost_one_measure_nothing() {
    let first = ["trace 1 0 0:0", "trace 3 0 0:0 0:0 0:0", "trace 0 0", "start \"\""];
    let second = ["trace 0 0 0:0 1!timeout", "trace 2 0 0:0 0:0 0:0 1!gone", "trace 3 0 1!garbled"];
    let (archive, ends) = ends(&[&first[..], &second].concat()).unwrap();
    assert_eq!(
        ends,
        [(0, Complete), (1, Complete), (3, Interrupted), (2, Timeout), (4, Departure), (1, Garbled)]
    );
    assert_eq!((archive.totals.steps, archive.restorable_steps, archive.faults["timeout"]), (11, 11, 1));
}

#[test]
fn parts_stand_in_for_a_trace_that_never_ended() {
    let records = ["part 0 0 0:0", "part 1 0 1:0", "trace 0 0 0:0 0:0", "part 1 0 0:0 0:0", "trace 2 0 0:0"];
    let (archive, ends) = ends(&records).unwrap();
    assert_eq!((ends, archive.totals.steps), (vec![(2, Complete), (3, Interrupted), (1, Interrupted)], 6));
}

#[test]
fn only_the_traces_that_overtook_an_interrupted_one_count_as_interrupted_too() {
    let records = ["trace 1 0 0:0", "interrupted 0", "trace 0 0 0:0 0:0", "trace 2 0 0:0"];
    assert_eq!(ends(&records).unwrap().1, [(2, Interrupted), (1, Interrupted), (1, Complete)]);
}

#[test]
fn nothing_is_added_to_a_trace_that_has_ended() {
    for late in ["part 0 0 0:0", "interrupted 0", r#"values {"trace":0,"steps":{}}"#, "trace 0 0"] {
        assert!(ends(&["trace 0 0", late]).unwrap_err().to_string().contains("damaged at line 6"), "{late}");
    }
}

#[test]
fn values_and_a_raised_budget_are_understood() {
    let values = r#"values {"trace":0,"steps":{"1":{"at":"3","size":"8"}}}"#;
    let budget = r#"budget {"max_steps":7000,"max_time":{"secs":60,"nanos":0}}"#;
    let (archive, ends) = ends(&[values, "trace 0 0 0:0 1:0", budget]).unwrap();
    let settings = archive.header.settings;
    assert_eq!((settings.max_steps, settings.max_time.map(|time| time.as_secs())), (7000, Some(60)));
    assert_eq!(ends, [(2, Complete)]);
}

#[test]
fn two_unicode_spellings_of_an_output_keep_their_numbers() {
    let records =
        ["output \"cafe\u{301}\"", "output \"caf\u{e9}\"", "output \"a\"", "start \"\"", "trace 0 0 0:1 0:2"];
    let (archive, traces) = read_checked(with_checksums(bodies().take(2).chain(records)).as_bytes()).unwrap();
    assert_eq!(archive.outputs.iter().map(Output::text).collect::<Vec<_>>(), ["caf\u{e9}", "caf\u{e9}", "a"]);
    assert_ne!(archive.outputs[0], archive.outputs[1]);
    assert_eq!(traces[0].attempt.trace.steps, [(0, 1), (0, 2)]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn a_cut_loses_only_the_torn_record(end: Index, junk: Vec<u8>) {
        let start = SAMPLE.split_inclusive('\n').take(2).map(str::len).sum::<usize>();
        let kept = &SAMPLE[..start + end.index(SAMPLE.len() - start)];
        let (archive, _) = read_checked(&[kept.as_bytes(), b"\0", &junk].concat()).unwrap();
        prop_assert_eq!(archive.whole_bytes as usize, kept.rfind('\n').unwrap() + 1);
    }

    #[test]
    fn a_changed_byte_is_found_at_its_line(place: Index, flipped in 1..=u8::MAX) {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        // A change to the last record, or to the line end before it, looks like a torn end.
        let place = place.index(SAMPLE.trim_end().rfind('\n').unwrap());
        bytes[place] ^= flipped;
        let line = SAMPLE[..place].matches('\n').count() + 1;
        let error = read_checked(&bytes).unwrap_err().to_string();
        prop_assert!(error.contains(&format!("damaged at line {line} ")), "{}", error);
    }

    #[test]
    fn no_record_with_a_right_checksum_does_harm(
        edits in prop::collection::vec((any::<[Index; 2]>(), 0..6_usize, select(Vec::from_iter(PIECES.split('|')))), 1..4),
    ) {
        let mut lines: Vec<String> = bodies().map(String::from).collect();
        for ([line, place], length, piece) in edits {
            let (line, other) = (line.index(lines.len()), place.index(lines.len()));
            let text = &mut lines[line];
            let start = text.floor_char_boundary(place.index(text.len() + 1));
            match length {
                4 => lines.swap(line, other),
                5 => lines[line] = lines[other].clone(),
                _ => text.replace_range(start..text.floor_char_boundary(start + length), piece),
            }
        }
        if let Err(error) = read_checked(with_checksums(lines.iter().map(String::as_str)).as_bytes()) {
            prop_assert!(["damaged at line", "upgrade"].iter().any(|words| error.to_string().contains(words)));
        }
    }
}
