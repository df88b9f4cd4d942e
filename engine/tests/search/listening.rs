//! Before a pass, a target that can speak by itself is listened to after one long trace.

use std::collections::BTreeSet;
use std::time::Duration;

use probbbc_engine::{Incident, ObstacleKind, Search, Settings, Stopped, Verdict};
use probbbc_engine_testing::driver::{Driver, Entry, Reply, Run};
use probbbc_engine_testing::scripts::{crash_if, letters, run_script, says, scripted};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{NEVER, property, settings};

const BOUNDED: &str = "P<=0.05 [ F<=4 crash ]";

fn speaking(max_steps: u64) -> Settings {
    let mut settings = settings(1, max_steps);
    settings.speaks_by_itself = true;
    settings
}

/// `c` unlocks it for good. `a` and `b` switch it on and off.
fn lamp(keys: &str) -> Reply {
    let is_on = keys.rfind('a') > keys.rfind('b');
    says(&format!("{} {}", if is_on { "on" } else { "off" }, if keys.contains('c') { "open" } else { "" }))
}

fn listened(run: &Run) -> Option<f64> {
    run.conclusions[0].coverage.unwrap().listened_seconds
}

fn place_of_listening(run: &Run) -> usize {
    run.log.iter().position(|entry| matches!(entry, Entry::Incident(Incident::Listened { .. }))).unwrap()
}

#[test]
fn the_trace_holds_every_ordered_pair_that_one_trace_can() {
    for formula in [NEVER, BOUNDED] {
        let run = run_script(formula, 3, &speaking(100_000), lamp);
        assert_eq!((run.conclusions[0].verdict, listened(&run)), (Some(Verdict::Pass), Some(60.0)));
        let Entry::Trace(last) = &run.log[place_of_listening(&run) + 1] else { panic!() };
        let mut keys = String::new();
        let mut transition = |&(input, _): &(u16, u32)| {
            let state = (keys.contains('c'), keys.rfind('a') > keys.rfind('b'));
            keys.push(char::from(b'a' + input as u8));
            (state, input)
        };
        let taken: Vec<_> = last.attempt.trace.steps.iter().map(&mut transition).collect();
        let pairs: BTreeSet<_> = (0..taken.len())
            .flat_map(|at| taken[..at].iter().map(move |it| (it, at)))
            .map(|(it, at)| (*it, taken[at]))
            .collect();
        // Four transitions before the way out, and six after it.
        assert_eq!(pairs.len(), 4 * 4 + 4 * 7 + 6 + 6 * 6, "{keys}");
    }
}

#[test]
fn the_time_follows_linger_and_fits_into_max_time() {
    let check = |linger: Option<u64>, max_time: Option<u64>| {
        let mut settings = speaking(1_000_000);
        (settings.linger, settings.max_time) =
            (linger.map(Duration::from_secs), max_time.map(Duration::from_secs));
        let run = run_script("P<=0.2 [ F<=3 crash ]", 2, &settings, |_| says("ok"));
        assert_eq!(run.conclusions[0].verdict, Some(Verdict::Pass), "{:?}", run.conclusions[0].obstacles);
        assert!(max_time.is_none_or(|limit| run.seconds <= limit));
        listened(&run)
    };
    assert_eq!((check(Some(7), None), check(Some(0), None)), (Some(7.0), None));
    assert!(check(None, Some(400)).is_some_and(|seconds| (25.0..=40.0).contains(&seconds)));
    assert!(check(Some(3_600), Some(400)).is_some_and(|seconds| (50.0..400.0).contains(&seconds)));
}

#[test]
fn a_spent_budget_and_a_noisy_line_still_leave_a_trace_to_listen_after() {
    let mut random = Pcg64Mcg::seed_from_u64(1);
    let noisy = |keys: &str| if random.random_bool(0.02) { Reply::Garbled } else { lamp(keys) };
    let run = run_script("P<=0.2 [ F<=4 crash ]", 3, &speaking(2_000), noisy);
    assert_eq!(run.conclusions[0].verdict, Some(Verdict::Pass), "{:?}", run.conclusions[0].obstacles);
    assert!(listened(&run).is_some() && run.steps <= 2_000);
    assert!(matches!(&run.log[place_of_listening(&run) + 1], Entry::Trace(it) if it.attempt.steps() > 0));
}

#[test]
fn only_a_pass_waits_for_it() {
    let fails = |keys: &str| crash_if(keys.ends_with('b'));
    assert_eq!(listened(&run_script(NEVER, 2, &speaking(10_000), fails)), None);
    assert_eq!(listened(&run_script("Pmax=? [ F<=3 crash ]", 2, &speaking(10_000), lamp)), None);
    assert_eq!(listened(&run_script(NEVER, 2, &settings(1, 10_000), lamp)), None);
}

#[test]
fn a_run_that_is_cut_off_before_it_does_not_pass_until_it_is_resumed() {
    let (properties, inputs, settings) = ([property(NEVER)], letters(3), speaking(100_000));
    let driver = Driver::new(&properties, &inputs, &settings);
    let whole = driver.run(scripted(lamp));
    let log = &whole.log[..place_of_listening(&whole)];
    let mut search = Search::for_properties(&properties, &inputs, &settings);
    for entry in log {
        if let Entry::Trace(played) = entry {
            search.restore_played(played).unwrap();
        }
    }
    let obstacles = search.conclude(Some(Stopped::Cancelled)).unwrap().obstacles;
    assert!(obstacles.iter().any(|it| it.kind == ObstacleKind::Unexplored && it.text.contains("listened")));
    let resumed = driver.resume(log, scripted(lamp));
    assert!(resumed.conclusions[0].verdict == Some(Verdict::Pass) && listened(&resumed).is_some());
}

#[test]
fn what_no_step_records_is_told_with_the_gates_that_it_holds_up() {
    let (properties, inputs, settings) = ([property(NEVER)], letters(2), settings(1, 100));
    let incident = Incident::Unattributed { output: "crash reboot".into(), message: "it came late".into() };
    let run =
        Driver::new(&properties, &inputs, &settings).resume(&[Entry::Incident(incident)], scripted(lamp));
    let words = r#"Seen once, but not counted as the answer to any input: it came late. While that happens, no gate on "crash" or "reboot" can pass."#;
    assert_eq!(run.conclusions[0].warnings, [words]);
}

#[test]
fn a_doubt_stops_only_a_plain_gate_that_it_is_about() {
    for (formula, output, verdict, is_told) in [
        (NEVER, "crash", Verdict::Inconclusive, true),
        (NEVER, "", Verdict::Inconclusive, true),
        (NEVER, "other", Verdict::Pass, false),
        (BOUNDED, "crash", Verdict::Pass, true),
    ] {
        let (properties, inputs, settings) = ([property(formula)], letters(2), settings(1, 100_000));
        let doubt =
            Entry::Incident(Incident::Doubt { output: output.into(), message: "it is hidden".into() });
        let run = Driver::new(&properties, &inputs, &settings).resume(&[doubt], scripted(lamp));
        let conclusion = &run.conclusions[0];
        let is_shown = conclusion.warnings.iter().any(|it| it.contains("it is hidden"));
        assert_eq!((conclusion.verdict, is_shown), (Some(verdict), is_told), "{formula}, {output}");
    }
}
