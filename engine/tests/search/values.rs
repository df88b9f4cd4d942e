//! Inputs that take values: failures that go with them, and healthy targets whose answers do.

mod read_back;

use probbbc_engine::{Conclusion, ObstacleKind, Property, Settings, Strategy, ValueSets, Values, Verdict};
use probbbc_engine_testing::driver::{Driver, Entry, Reply, Run};
use probbbc_engine_testing::scripts::{crash_if, says};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::NEVER;

/// An input since reset, and its values as numbers.
type Sent = (&'static str, Vec<i64>);
/// The answer to the last of the inputs since reset.
type Rule<'a> = &'a dyn Fn(&[Sent]) -> Reply;

struct Case {
    names: Vec<&'static str>,
    inputs: Vec<String>,
    properties: Vec<Property>,
    settings: Settings,
}

impl Case {
    /// `inputs` has each input's table of values.
    fn new(formula: &str, inputs: &[(&'static str, Value)], seed: u64) -> Self {
        let mut settings = Settings::default();
        (settings.seed, settings.precision) = (seed, 0.05);
        for (name, values) in inputs.iter().filter(|(_, values)| !values.is_null()) {
            settings.values.insert((*name).into(), serde_json::from_value(values.clone()).unwrap());
        }
        let names = Vec::from_iter(inputs.iter().map(|input| input.0));
        let inputs = names.iter().map(|&name| name.into()).collect();
        Self { names, inputs, properties: vec![Property::parse(formula).unwrap()], settings }
    }

    fn target(&self, rule: Rule<'_>) -> impl FnMut(Option<usize>, &Values) -> Reply {
        let mut sent = Vec::new();
        move |input, values| {
            let Some(input) = input else {
                sent.clear();
                return says("ok");
            };
            sent.push((self.names[input], values.iter().map(|(_, text)| text.parse().unwrap()).collect()));
            rule(&sent)
        }
    }

    fn resume(&self, log: &[Entry], rule: Rule<'_>) -> Run {
        Driver::new(&self.properties, &self.inputs, &self.settings).resume_with_values(log, self.target(rule))
    }

    fn run(&self, rule: Rule<'_>) -> Conclusion {
        let mut run = self.resume(&[], rule);
        run.conclusions.remove(0)
    }

    fn replay(&self, strategy: &Strategy, rule: Rule<'_>) -> Conclusion {
        let driver = Driver::new(&self.properties, &self.inputs, &self.settings);
        driver.replay_with_values(strategy, self.target(rule)).conclusions.remove(0)
    }
}

fn example(conclusion: &Conclusion) -> Vec<&str> {
    conclusion.shortest_trace.iter().flat_map(|trace| &trace.1).map(|step| step.0.as_str()).collect()
}

/// The first value of the latest `input`.
fn latest(sent: &[Sent], input: &str) -> Option<i64> {
    sent.iter().rev().find(|it| it.0 == input).map(|it| it.1[0])
}

fn ends_with(sent: &[Sent], input: &str, values: &[i64]) -> bool {
    sent.last().is_some_and(|last| last.0 == input && last.1 == values)
}

fn dump(range: &str) -> [(&'static str, Value); 2] {
    [("ping", Value::Null), ("dump", json!({ "n": range }))]
}

fn setting(values: Value) -> [(&'static str, Value); 3] {
    [("set", json!({ "v": values })), ("save", Value::Null), ("get", Value::Null)]
}

/// Whether `get` reads a saved value for which `is_bad` holds.
fn reads_saved(sent: &[Sent], is_bad: impl Fn(i64) -> bool) -> bool {
    let is_saved = sent.iter().rev().take_while(|it| it.0 != "set").any(|it| it.0 == "save");
    ends_with(sent, "get", &[]) && is_saved && latest(sent, "set").is_some_and(is_bad)
}

#[track_caller]
fn check_failure(inputs: &[(&'static str, Value)], rule: Rule<'_>, expected: &[&str]) {
    for seed in 1..=3 {
        let conclusion = Case::new(NEVER, inputs, seed).run(rule);
        assert_eq!(
            (conclusion.verdict, &example(&conclusion)[..]),
            (Some(Verdict::Fail), expected),
            "seed {seed}"
        );
        assert_eq!(conclusion.warnings, [""; 0], "seed {seed}");
    }
}

#[track_caller]
fn check_pass(inputs: &[(&'static str, Value)], rule: Rule<'_>) -> Conclusion {
    let run = |seed| {
        let conclusion = Case::new(NEVER, inputs, seed).run(rule);
        assert_eq!(conclusion.verdict, Some(Verdict::Pass), "seed {seed}: {:?}", conclusion.obstacles);
        assert_eq!(conclusion.warnings, [""; 0], "seed {seed}");
        conclusion
    };
    run(1);
    run(2)
}

#[test]
fn one_value_of_a_range_is_found() {
    check_failure(&dump("1..5000"), &|sent| crash_if(ends_with(sent, "dump", &[3217])), &["dump n=3217"]);
}

#[test]
fn an_edge_of_a_range_that_is_too_wide_to_sweep_is_found() {
    let rule = |sent: &[Sent]| crash_if(ends_with(sent, "dump", &[-(1 << 31) - 1]));
    check_failure(&dump("-9999999999..9999999999"), &rule, &["dump n=-2147483649"]);
}

#[test]
fn a_combination_is_found() {
    let inputs = [("copy", json!({ "at": "0..40", "size": "1..40" }))];
    check_failure(&inputs, &|sent| crash_if(ends_with(sent, "copy", &[13, 22])), &["copy at=13 size=22"]);
}

#[test]
fn a_value_that_fails_later_is_found() {
    let rule = |sent: &[Sent]| crash_if(reads_saved(sent, |value| value == 256));
    check_failure(&setting(json!([1, 255, 256])), &rule, &["set v=256", "save", "get"]);
    let rule = |sent: &[Sent]| crash_if(reads_saved(sent, |value| value == 777));
    check_failure(&setting(json!("0..999")), &rule, &["set v=777", "save", "get"]);
}

#[test]
fn a_value_that_fails_in_one_state_is_found() {
    let inputs = [("open", Value::Null), ("close", Value::Null), ("dump", json!({ "n": "1..2000" }))];
    let rule = |sent: &[Sent]| match sent.iter().rfind(|it| it.0 != "dump") {
        Some(("open", _)) if ends_with(sent, "dump", &[1234]) => says("crash"),
        Some(("open", _)) => says("open"),
        _ => says("closed"),
    };
    check_failure(&inputs, &rule, &["open", "dump n=1234"]);
}

#[test]
fn a_value_that_adds_up_is_found() {
    let leaks = |sent: &[Sent]| sent.iter().filter(|it| it.1 == [64]).count();
    check_failure(&dump("1..100000"), &|sent| crash_if(leaks(sent) >= 25), &["dump n=64"; 25]);
}

#[test]
fn equal_values_of_two_inputs_are_found() {
    let inputs = [("put", json!({ "k": "0..999999" })), ("del", json!({ "k": "0..999999" }))];
    let rule = |sent: &[Sent]| match sent {
        [.., ("put", put), ("del", once), ("del", twice)] => crash_if(put == once && once == twice),
        _ => says("ok"),
    };
    let conclusion = Case::new(NEVER, &inputs, 1).run(&rule);
    let steps = example(&conclusion);
    let key = steps[0].strip_prefix("put ").unwrap();
    assert_eq!(steps[1..], [format!("del {key}"), format!("del {key}")]);
}

#[test]
fn the_states_behind_one_value_are_explored() {
    let inputs = [("pin", json!({ "code": "0..9999" })), ("a", Value::Null), ("b", Value::Null)];
    let rule = |sent: &[Sent]| match sent {
        _ if latest(sent, "pin") != Some(4711) => says("locked"),
        [.., ("b", _), ("a", _), ("a", _), ("b", _)] => says("crash"),
        _ => says("unlocked"),
    };
    check_failure(&inputs, &rule, &["pin code=4711", "b", "a", "a", "b"]);
}

#[test]
fn a_value_that_ends_the_target_stands_against_a_pass() {
    let rule = |sent: &[Sent]| if ends_with(sent, "dump", &[60]) { Reply::Departure } else { says("ok") };
    let conclusion = Case::new(NEVER, &dump("1..200"), 1).run(&rule);
    assert_eq!(conclusion.verdict, Some(Verdict::Inconclusive));
    assert!(
        conclusion.obstacles.iter().any(|it| it.text.contains("dump n=60")),
        "{:?}",
        conclusion.obstacles
    );
}

#[test]
fn a_pass_tells_which_values_were_tried_and_has_one_input_for_them() {
    let conclusion = check_pass(&dump("1..1000"), &|_| says("ok"));
    assert_eq!(conclusion.model.unwrap().inputs(), ["ping", "dump"]);
    let tried = json!({ "tried": 1000, "of": 1000, "values": ["1..1000"] });
    assert_eq!(
        json!(conclusion.values),
        json!([{ "input": "dump", "tried": 1000, "of": 1000, "names": { "n": tried } }])
    );

    let wide = &check_pass(&dump("0..4294967295"), &|_| says("ok")).values[0];
    assert!((299..wide.of).contains(&wide.tried), "{wide:?}");
}

#[test]
fn healthy_targets_pass_although_their_answers_go_with_values() {
    let refuses = |most| {
        move |sent: &[Sent]| says(if sent[sent.len() - 1].1.first() > Some(&most) { "refused" } else { "ok" })
    };
    check_pass(&dump("1..200"), &refuses(100));
    check_pass(&dump("1..200"), &refuses(199));
    let is_high = |sent: &[Sent]| ends_with(sent, "get", &[]) && latest(sent, "set") > Some(100);
    check_pass(&setting(json!([1, 255, 256])), &|sent| says(if is_high(sent) { "high" } else { "ok" }));
    check_pass(&setting(json!("0..300")), &|sent| says(if is_high(sent) { "high" } else { "ok" }));
}

#[test]
fn a_plain_gate_does_not_pass_with_cheap_values_untried() {
    let mut case = Case::new(NEVER, &dump("1..200"), 1);
    case.settings.max_steps = 120;
    let conclusion = case.run(&|_| says("ok"));
    let is_told = |it: &&probbbc_engine::Obstacle| it.text.contains("never sent, first \"dump n=");
    assert_eq!(conclusion.obstacles.iter().find(is_told).map(|it| it.kind), Some(ObstacleKind::Unexplored));
}

#[test]
fn the_best_strategy_sends_the_value_that_matters_and_replays() {
    let luck = std::cell::RefCell::new(rand_pcg::Pcg64Mcg::seed_from_u64(1));
    let rule = |sent: &[Sent]| crash_if(ends_with(sent, "dump", &[60]) && luck.borrow_mut().random_bool(0.3));
    for seed in 1..=3 {
        let case = Case::new(r#"Pmax=? [ F<=3 (input="dump" & "crash") ]"#, &dump("1..200"), seed);
        let (found, best) = (case.run(&rule), 1.0 - 0.7_f64.powi(3));
        assert_eq!(found.model.as_ref().unwrap().inputs(), ["ping", "dump", "dump n=60"]);
        let replayed = case.replay(&found.strategy, &rule);
        for value in [found.estimate, found.model_value, replayed.estimate] {
            assert!((value.unwrap() - best).abs() < 0.12, "seed {seed}: {value:?}");
        }
    }
}

#[test]
fn a_threshold_is_broken_by_a_value_that_draws_seldom_meet() {
    let rule = |sent: &[Sent]| crash_if(reads_saved(sent, |value| value == 77));
    let case = Case::new(r#"P<=0.3 [ F<=4 "crash" ]"#, &setting(json!("0..499")), 1);
    let found = case.run(&rule);
    assert_eq!((found.verdict, example(&found)), (Some(Verdict::Fail), vec!["set v=77", "save", "get"]));
    assert_eq!(case.replay(&found.strategy, &rule).verdict, Some(Verdict::Fail));
    assert_eq!(case.replay(&found.strategy, &|_| says("ok")).verdict, Some(Verdict::Pass));
}

#[test]
fn a_strategy_with_an_undeclared_value_is_refused() {
    let case = Case::new(NEVER, &dump("1..200"), 1);
    let strategy =
        json!({ "format": 1, "inputs": ["dump"], "start": {}, "nodes": [{ "input": "dump n=201" }] });
    let strategy = serde_json::from_value(strategy).unwrap();
    let refusal =
        probbbc_engine::Search::replay(&case.properties[0], &case.inputs, &case.settings, &strategy, None);
    assert!(refusal.err().unwrap().to_string().contains("`n` must be one of 1..200"));
}

#[test]
fn a_seed_repeats_its_run_and_a_resumed_run_goes_on() {
    let case = Case::new(NEVER, &setting(json!("0..499")), 5);
    let rule = |sent: &[Sent]| crash_if(reads_saved(sent, |value| value == 377));
    let whole = case.resume(&[], &rule);
    assert!(whole.traces().eq(case.resume(&[], &rule).traces()));
    for part in 1..=4 {
        let resumed = case.resume(&whole.log[..whole.log.len() * part / 4], &rule);
        assert_eq!(example(&resumed.conclusions[0]), ["set v=377", "save", "get"], "part {part}");
    }
    let whole = case.resume(&[], &|_| says("ok"));
    let resumed = case.resume(&whole.log[..whole.log.len() * 3 / 4], &|_| says("ok"));
    assert_eq!(resumed.conclusions[0].verdict, Some(Verdict::Pass));
    assert!(resumed.steps < whole.steps * 3 / 2, "{} steps against {}", resumed.steps, whole.steps);
}

#[test]
fn sets_are_read_as_written_and_bad_ones_are_refused() {
    let first = |values: Value| {
        let sets = serde_json::from_value::<ValueSets>(values).map_err(|error| error.to_string())?;
        assert_eq!(serde_json::from_value::<ValueSets>(json!(sets)).unwrap(), sets);
        Ok::<_, String>(Vec::from_iter(sets.examples().iter().take(3).map(|it| it.spell("x"))).join(";"))
    };
    assert_eq!(first(json!({ "n": "1..200" })).unwrap(), "x n=1;x n=200;x n=2");
    assert_eq!(first(json!({ "n": "0x00..=0xff" })).unwrap(), "x n=0x00;x n=0xff;x n=0x01");
    assert_eq!(first(json!({ "n": "07..12" })).unwrap(), "x n=07;x n=12;x n=08");
    assert_eq!(first(json!({ "n": [0.5, true, "a b"] })).unwrap(), "x n=0.5;x n=true;x n=\"a b\"");
    let wide = "0..18446744073709551615";
    for (values, cause) in [
        (json!({ "n": "9..1" }), "is empty"),
        (json!({ "n": "1-9" }), "is no range"),
        (json!({ "n": 5 }), "a range such as"),
        (json!({ "n": [] }), "is empty"),
        (json!({ "n": [1, "1"] }), "listed twice"),
        (json!({ "a b": [1] }), "cannot name a value"),
        (json!({ "a": wide, "b": wide }), "too many combinations"),
    ] {
        assert!(first(values).unwrap_err().contains(cause), "{cause}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_text_is_spelt_on_one_line_and_read_back(texts in prop::collection::vec("[ =,\"\\\\a\n\u{85}é]{0,6}", 0..3)) {
        let values = Values::from_iter(["a", "b"].map(String::from).into_iter().zip(texts));
        let spelt = values.spell("save on");
        prop_assert!(!spelt.contains(char::is_control));
        prop_assert_eq!(Values::read(&spelt, &["save".into(), "save on".into()]), Some((1, values)));
    }
}
