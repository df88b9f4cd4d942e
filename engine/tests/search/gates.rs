//! A pass is earned: each kind of obstacle stands in its way, and a healthy target still gets one.

use std::time::Duration;

use probbbc_engine::{Conclusion, Limit, Method, Model, ObstacleKind, Output, Settings, Verdict};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::driver::{Driver, Entry, Reply, drive, drive_each, search, simulated};
use crate::generators::{build_model, flawed_protocol, random_protocol};
use crate::random_gates::{SUFFICIENT_BUDGET, Truth, run_gate};
use crate::{property, settings};
use probbbc_engine_testing::scripts::{crash_if, keys_of, letters, scripted};

const METHODS: [Method; 5] =
    [Method::Merging, Method::Lstar, Method::LstarUnguided, Method::Blackreach, Method::Random];

/// Runs a gate on a target with three inputs. `answer` gives its reply from all inputs since reset.
fn gate(
    formula: &str,
    settings: &Settings,
    mut answer: impl FnMut(&[usize], &mut Pcg64Mcg) -> Reply,
) -> Conclusion {
    let (mut random, mut sent) = (Pcg64Mcg::seed_from_u64(settings.seed), Vec::new());
    let target = |input: Option<usize>| {
        match input {
            Some(input) => sent.push(input),
            None => sent.clear(),
        }
        answer(&sent, &mut random)
    };
    let inputs = ["a", "b", "c"].map(String::from);
    drive_each(&[property(formula)], &inputs, settings, (0, false), target).0.remove(0)
}

fn says(text: &str) -> Reply {
    Reply::Output(Output::parse(text))
}

#[track_caller]
fn assert_stopped_by(conclusion: &Conclusion, kind: ObstacleKind, words: &str) {
    let Conclusion { verdict, obstacles, .. } = conclusion;
    assert_eq!(*verdict, Some(Verdict::Inconclusive), "{obstacles:?}");
    assert!(obstacles.iter().any(|it| it.kind == kind && it.text.contains(words)), "{obstacles:?}");
}

#[track_caller]
fn assert_passes(conclusion: &Conclusion) {
    let Conclusion { verdict, obstacles, warnings, .. } = conclusion;
    assert_eq!((*verdict, &obstacles[..], &warnings[..]), (Some(Verdict::Pass), &[][..], &[][..]));
}

/// A target that crashes when its second input comes right after its first.
fn two_step_crash() -> Model {
    let label = |state: usize| if state == 2 { "crash" } else { "ok" }.to_string();
    build_model(0, 3, label, |state, input| match (state, input) {
        (2, _) | (1, 1) => vec![(2, 1.0)],
        (_, input) => vec![(usize::from(input == 0), 1.0)],
    })
}

#[test]
fn a_healthy_target_passes_with_every_method() {
    for method in METHODS {
        let mut settings = settings(1, 60_000);
        settings.method = method;
        assert_passes(
            &search(&flawed_protocol(1, 5, 3, 0.0), &property("P<=0.05 [ F<=6 crash ]"), &settings)
                .conclusion,
        );
    }
}

#[test]
fn no_method_passes_what_its_model_knows_to_fail() {
    for method in METHODS {
        let mut settings = settings(1, 8_000);
        settings.method = method;
        let conclusion = search(&two_step_crash(), &property("P<=0.3 [ F<=2 crash ]"), &settings).conclusion;
        assert_eq!(conclusion.verdict, Some(Verdict::Fail), "{method:?}");
    }
}

#[test]
fn a_plain_failure_ends_the_run_at_once_unless_told_otherwise() {
    let (model, property, mut settings) =
        (two_step_crash(), property("P<=0.05 [ F<=6 crash ]"), settings(1, 20_000));
    let outcome = search(&model, &property, &settings);
    assert!(outcome.conclusion.verdict == Some(Verdict::Fail) && outcome.steps < 600, "{}", outcome.steps);
    assert_eq!(outcome.conclusion.sufficient_steps, None);
    settings.stop_early = false;
    let outcome = search(&model, &property, &settings);
    assert!(outcome.conclusion.verdict == Some(Verdict::Fail) && outcome.steps > 15_000, "{}", outcome.steps);
}

#[test]
fn slow_resets_do_not_use_up_a_short_run() {
    for seed in 0..10 {
        let (model, mut settings) = (two_step_crash(), settings(seed, 1_000_000));
        settings.max_time = Some(Duration::from_secs(6_000));
        let outcome = drive(
            &property("P<=0.3 [ F<=2 crash ]"),
            model.inputs(),
            &settings,
            (100, true),
            simulated(&model, seed),
        );
        assert_eq!(outcome.conclusion.verdict, Some(Verdict::Fail), "seed {seed}");
    }
}

#[test]
fn untried_inputs_stand_in_the_way() {
    // The target echoes all inputs since reset, so it has more states than the budget can visit.
    let conclusion = gate("P<=0.2 [ F<=7 crash ]", &settings(1, 3_000), |sent, _| {
        says(&format!("{sent:?}").replace(' ', ""))
    });
    assert_stopped_by(&conclusion, ObstacleKind::Unexplored, "up to depth ");
}

#[test]
fn a_long_horizon_is_not_passed_on_a_few_traces() {
    let (model, gate) = (random_protocol(3, 30, 4), property("P<=0.5 [ F<=1500 crash ]"));
    // The budget holds only 33 whole traces, so a run can end undecided.
    let verdicts =
        [1, 2, 3, 4, 5, 6].map(|seed| search(&model, &gate, &settings(seed, 50_000)).conclusion.verdict);
    let count = |verdict| verdicts.iter().filter(|&&it| it == Some(verdict)).count();
    assert!(count(Verdict::Pass) == 0 && count(Verdict::Fail) >= 5, "{verdicts:?}");
}

#[test]
fn cut_traces_refute_no_model() {
    let wear = |sent: &[usize], random: &mut Pcg64Mcg| {
        says(if !sent.is_empty() && random.random_bool(0.000_5) { "crash" } else { "ok" })
    };
    let conclusion = gate("P<=0.2 [ F crash ]", &settings(1, 100_000), wear);
    assert_stopped_by(&conclusion, ObstacleKind::ModelDisagrees, "`max_trace_length`");
    assert_passes(&gate("P<=0.2 [ F crash ]", &settings(1, 100_000), |_, _| says("ok")));
}

#[test]
fn a_crash_beyond_the_horizon_is_reported_with_the_pass() {
    let conclusion = gate("P<=0.1 [ F<=5 crash ]", &settings(1, 50_000), |sent, _| {
        says(if sent.len() >= 9 { "crash" } else { "ok" })
    });
    assert_eq!((conclusion.verdict, conclusion.beyond_horizon), (Some(Verdict::Pass), Some(9)));
}

#[test]
fn a_misspelt_name_passes_only_once_it_is_declared() {
    let crashes = |sent: &[usize], _: &mut Pcg64Mcg| says(if sent.ends_with(&[1]) { "crash" } else { "ok" });
    let mut settings = settings(1, 20_000);
    for name in ["crahs", "Crash"] {
        let conclusion = gate(&format!("P<=0.05 [ F<=4 \"{name}\" ]"), &settings, crashes);
        assert_stopped_by(&conclusion, ObstacleKind::UnknownProposition, "\"crash\"");
    }
    assert_passes(&gate("P<=0.05 [ F<=4 hang ]", &settings, crashes));
    settings.knows_propositions = true;
    assert_passes(&gate("P<=0.05 [ F<=4 crahs ]", &settings, crashes));
}

#[test]
fn a_crash_counts_although_the_target_exits_on_the_next_input() {
    let keypad = |sent: &[usize], _: &mut Pcg64Mcg| match sent.windows(3).position(|keys| keys == [0, 2, 1]) {
        Some(start) if start + 3 == sent.len() => says("crash"),
        Some(_) => Reply::Departure,
        None => says("ok"),
    };
    for seed in 0..5 {
        assert_eq!(
            gate("P<=0.2 [ F<=3 crash ]", &settings(seed, 3_000), keypad).verdict,
            Some(Verdict::Fail)
        );
    }
}

#[test]
fn exits_count_against_the_target_and_a_noisy_line_does_not() {
    let run = |fault: Reply, rate: f64| {
        gate("P<=0.1 [ F<=8 crash ]", &settings(1, 30_000), |sent, random| {
            if !sent.is_empty() && random.random_bool(rate) { fault.clone() } else { says("ok") }
        })
    };
    assert_stopped_by(&run(Reply::Departure, 0.02), ObstacleKind::Faults, "exited");
    assert_stopped_by(&run(Reply::Timeout, 0.05), ObstacleKind::Faults, "were discarded");
    assert_passes(&run(Reply::Timeout, 0.02));
    assert_passes(&run(Reply::Departure, 0.001));
}

#[test]
fn a_hidden_sequence_that_ends_in_a_fault_gets_no_pass() {
    // It lies beyond the default coverage, so only some runs meet it.
    let mut meetings = 0;
    for (seed, fault) in (0..16).zip([Reply::Departure, Reply::Timeout].iter().cycle()) {
        let mut was_met = false;
        let conclusion = gate("P<=0.3 [ F<=5 crash ]", &settings(seed, 2_000), |sent, _| {
            was_met |= sent == [2, 0, 1, 1];
            if sent == [2, 0, 1, 1] { fault.clone() } else { says("ok") }
        });
        if was_met {
            assert_stopped_by(&conclusion, ObstacleKind::Faults, "own behaviour");
            meetings += 1;
        }
    }
    assert!(meetings >= 4, "{meetings}");
}

#[test]
fn unattributed_output_matters_only_to_a_property_that_names_it() {
    let run = |name: &str| {
        gate(&format!("P<=0.1 [ F<=3 {name} ]"), &settings(1, 10_000), |sent, _| match sent {
            [1, 2] => Reply::Late("panic", Output::parse("ok")),
            _ => says("ok"),
        })
    };
    assert_stopped_by(&run("panic"), ObstacleKind::Unattributed, "came late");
    let other = run("crash");
    assert!(
        other.verdict == Some(Verdict::Pass) && other.warnings[0].contains("panic"),
        "{:?}",
        other.warnings
    );
}

#[test]
fn a_target_that_reset_does_not_reset_gets_no_pass() {
    let mut last = 0;
    let conclusion = gate("P<=0.1 [ F<=3 crash ]", &settings(1, 20_000), |sent, _| {
        last = sent.last().copied().unwrap_or(last);
        says(["idle", "warm", "hot"][last])
    });
    assert_stopped_by(&conclusion, ObstacleKind::Unstable, "reset");
}

#[test]
fn the_advice_names_the_limit_that_was_met() {
    let (model, mut settings) = (flawed_protocol(1, 3, 2, 0.0), settings(1, 1_000_000));
    settings.max_time = Some(Duration::from_secs(400));
    let conclusion = search(&model, &property("P<=0.01 [ F<=5 crash ]"), &settings).conclusion;
    assert_eq!((conclusion.verdict, conclusion.limit), (Some(Verdict::Inconclusive), Limit::MaxTime));
    assert_eq!(conclusion.sufficient_steps, None);
    settings.max_time = conclusion.sufficient_time;
    assert_passes(&search(&model, &property("P<=0.01 [ F<=5 crash ]"), &settings).conclusion);
}

#[test]
fn several_properties_get_their_own_verdicts_and_strategies() {
    let model = two_step_crash();
    let properties = ["P<=0.1 [ F<=1 crash ]", "P<=0.1 [ F<=4 crash ]", "Pmax=? [ G<=5 ok ]"].map(property);
    let mut target = simulated(&model, 1);
    let answer = |input| Reply::Output(target(input).unwrap());
    let (conclusions, ..) = drive_each(&properties, model.inputs(), &settings(1, 60_000), (0, false), answer);
    let verdicts: Vec<_> = conclusions.iter().map(|conclusion| conclusion.verdict).collect();
    assert_eq!(verdicts, [Some(Verdict::Pass), Some(Verdict::Fail), None]);
    for (conclusion, (property, value)) in conclusions.iter().zip(properties.iter().zip([0.0, 1.0, 1.0])) {
        assert_eq!(
            (model.value_of(property, &conclusion.strategy).unwrap(), conclusion.estimate),
            (value, Some(value))
        );
    }
}

#[test]
fn a_failure_is_measured_early_whatever_its_place_and_the_others_still_pass() {
    for gate in ["P<=0 [ F crash ]", "P<=0.01 [ F<=8 crash ]"] {
        let properties = ["P<=0 [ F hang ]", "P<=0 [ F leak ]", gate].map(property);
        let (inputs, settings) = (letters(3), settings(1, 200_000));
        let run =
            Driver::new(&properties, &inputs, &settings).run(scripted(|keys| crash_if(keys.ends_with("ab"))));
        let verdicts = Vec::from_iter(run.conclusions.iter().map(|it| it.verdict.unwrap()));
        assert_eq!(verdicts, [Verdict::Pass, Verdict::Pass, Verdict::Fail], "{gate}");
        assert_eq!(keys_of(&run.conclusions[2].shortest_trace).unwrap(), "ab", "{gate}");
        let measured = run.log.iter().position(|it| matches!(it, Entry::Measurement(it) if it.property == 2));
        let steps =
            |entry: &Entry| if let Entry::Trace(it) = entry { it.attempt.trace.steps.len() } else { 0 };
        let before: usize = run.log[..measured.unwrap()].iter().map(steps).sum();
        assert!(10 * before < run.steps as usize, "{gate}: after {before} of {} steps", run.steps);
    }
}

/// The verdicts and the steps of a search in which the target crashes at these steps of the whole run.
fn crashing_at(steps: std::ops::Range<u64>, gates: &[&str], settings: &Settings) -> (Vec<Verdict>, u64) {
    let (properties, inputs, mut step) = (Vec::from_iter(gates.iter().map(|it| property(it))), letters(2), 0);
    let run = Driver::new(&properties, &inputs, settings).run(scripted(|keys| {
        step += u64::from(!keys.is_empty());
        crash_if(!keys.is_empty() && steps.contains(&step))
    }));
    (run.conclusions.iter().map(|it| it.verdict.unwrap()).collect(), run.steps)
}

#[test]
fn a_gate_that_was_done_fails_by_a_trace_for_a_later_one() {
    let mut settings = settings(1, 3_000);
    settings.coverage.chance = Some(0.0001);
    let mut failures = 0;
    for first in (2_800..3_000).step_by(15) {
        let gates = ["P<=0 [ F lost ]", "P<=0 [ F crash ]", "P<=0 [ F<=8 hang ]"];
        let (verdicts, steps) = crashing_at(first..u64::MAX, &gates, &settings);
        assert_eq!(verdicts[1] == Verdict::Fail, steps >= first, "from step {first}");
        failures += usize::from(steps >= first);
    }
    assert!(failures > 0, "no run got as far as a crash");
}

#[test]
fn fail_fast_ends_at_a_failure_that_does_not_recur_and_passes_no_other_gate() {
    let mut settings = settings(1, 1_000_000);
    let coverage = &mut settings.coverage;
    (coverage.chance, coverage.ordered, coverage.accumulation) = (Some(0.5), Some(0), Some(2));
    (coverage.first_inputs, settings.fail_fast) = (Some(1), true);
    for step in [50, 300] {
        let (verdicts, steps) =
            crashing_at(step..step + 1, &["P<=0 [ F lost ]", "P<=0 [ F crash ]"], &settings);
        assert!(
            verdicts == [Verdict::Inconclusive, Verdict::Fail] && steps < 100_000,
            "{verdicts:?} in {steps}"
        );
    }
}

#[test]
fn five_gates_that_pass_cost_under_half_of_five_runs() {
    let model = flawed_protocol(2, 6, 3, 0.0);
    let gates = ["crash", "hang", "panic", "reboot", "leak"]
        .map(|name| property(&format!("P<=0.01 [ F<=8 {name} ]")));
    let mut target = simulated(&model, 1);
    let answer = |input| Reply::Output(target(input).unwrap());
    let (conclusions, together, _) =
        drive_each(&gates, model.inputs(), &settings(1, 1_000_000), (0, false), answer);
    conclusions.iter().for_each(assert_passes);
    let alone = search(&model, &gates[0], &settings(1, 1_000_000)).steps;
    assert!(2 * together <= 5 * alone, "{together} against 5 times {alone}");
}

/// This tries 30 gates. `cargo bench -p probbbc-engine --bench gates` tries a thousand.
#[test]
fn random_gates_get_no_wrong_verdict() {
    let verdicts: Vec<_> = (0..30).map(|seed| (seed, run_gate(seed, SUFFICIENT_BUDGET / 4))).collect();
    for &(seed, (truth, verdict)) in &verdicts {
        let wrong = if truth == Truth::Broken { Verdict::Pass } else { Verdict::Fail };
        assert_ne!(verdict, wrong, "seed {seed}");
    }
    let safe = verdicts.iter().filter(|(_, (truth, _))| *truth == Truth::ClearlySafe);
    let undecided: Vec<_> = safe.clone().filter(|(_, (_, verdict))| *verdict != Verdict::Pass).collect();
    assert!(safe.count() >= 10 && undecided.len() <= 1, "{undecided:?}");
    // A broken target that exits in place of showing its crash can only stay undecided.
    let broken = verdicts.iter().filter(|(_, (truth, _))| *truth == Truth::Broken);
    let failed = broken.clone().filter(|(_, (_, verdict))| *verdict == Verdict::Fail).count();
    assert!(2 * failed > broken.count(), "{verdicts:?}");
}
