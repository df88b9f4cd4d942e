//! Almost deterministic targets: their bugs are found, their states do not multiply, and coverage holds.

use probbbc_engine::{Coverage, Method, ObstacleKind, Output, Settings, Stopped, Verdict};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::driver::{Reply, drive, drive_each, search, simulated};
use crate::generators::short_queue;
use crate::stacks::{Bug, Line, Stack, property_for};
use crate::{property, settings};

const BUGS: [Bug; 4] = [Bug::OnInput(0.3), Bug::OnInput(0.01), Bug::Sequence(3), Bug::Leak(8)];

/// Whether a search finds a nearly optimal strategy for `bug`. A lossy line has a lower bar, as only a
/// strategy that saw the state could reach the optimum there.
fn found(bug: Bug, line: Line, seed: u64) -> bool {
    let model = Stack::random(seed, 8, 5).plant(bug, line, seed);
    let crash_property = property_for(&model);
    let outcome = search(&model, &crash_property, &settings(seed, 60_000));
    outcome.score(&model, &crash_property) >= if line == Line::Lossy { 0.8 } else { 0.9 }
}

#[test]
fn each_kind_of_bug_is_found_behind_each_line() {
    for line in [Line::Clean, Line::Lossy, Line::Chatty] {
        let cases = BUGS.into_iter().flat_map(|bug| (1..4).map(move |seed| (bug, seed)));
        let missed: Vec<_> = cases.filter(|&(bug, seed)| !found(bug, line, seed)).collect();
        assert!(missed.len() <= 1, "{line:?}: {missed:?}");
    }
}

#[test]
fn states_do_not_multiply_with_outputs_irrelevant_words_or_lost_replies() {
    for line in [Line::Clean, Line::Lossy, Line::Chatty] {
        let model = Stack::random(1, 8, 5).plant(Bug::None, line, 1);
        let outcome = search(&model, &property("F<=8 crash"), &settings(1, 200_000));
        let conclusion = outcome.conclusion;
        assert_eq!((conclusion.learned_states, conclusion.stopped), (8, Stopped::Converged), "{line:?}");
        assert!(model.states() > 20 && outcome.steps < 50_000, "{line:?}: {} steps", outcome.steps);
        let Coverage { chance, sequence_length, repetitions, .. } = conclusion.coverage.unwrap();
        assert!(
            chance.unwrap() <= 0.01 && sequence_length >= 3 && repetitions >= 8,
            "{:?}",
            conclusion.coverage
        );
    }
}

#[test]
fn an_early_hypothesis_that_lacked_few_tries_makes_no_stage_give_up() {
    for (seed, line) in (2..8).zip([Line::Lossy, Line::Chatty].into_iter().cycle()) {
        let model = Stack::random(seed, 10, 8).plant(Bug::None, line, seed);
        let coverage = search(&model, &property("F<=10 crash"), &settings(seed, 400_000)).conclusion.coverage;
        assert!(coverage.is_some_and(|it| it.sequence_length >= 3), "seed {seed}: {coverage:?}");
    }
}

/// The estimate for a crash within six steps, on a target with three inputs. `answer` gives its output from
/// its last output and the input.
fn estimate_on(mut answer: impl FnMut(&str, usize, &mut Pcg64Mcg) -> &'static str) -> f64 {
    let (mut random, mut last) = (Pcg64Mcg::seed_from_u64(1), "");
    let target = |input: Option<usize>| {
        last = input.map_or("ok", |input| answer(last, input, &mut random));
        Some(Output::parse(last))
    };
    let inputs = ["a", "b", "c"].map(String::from);
    drive(&property("F<=6 crash"), &inputs, &settings(1, 60_000), (0, false), target)
        .conclusion
        .estimate
        .unwrap()
}

#[test]
fn a_random_word_that_tells_the_future_is_kept() {
    // At best the word comes within five steps, and the crash follows for sure.
    for (word, rate) in [("ok hot", 0.3_f64), ("glitch", 0.08)] {
        let estimate = estimate_on(|last, input, random| match (last == word, input) {
            (true, 2) => "crash",
            (false, 2) => "refused",
            _ if random.random_bool(rate) => word,
            _ => "ok",
        });
        assert!((estimate - (1.0 - (1.0 - rate).powi(5))).abs() < 0.06, "{word}: {estimate}");
    }
}

#[test]
fn what_coverage_rules_out_is_missed_no_more_often_than_the_confidence_allows() {
    const RUNS: u64 = 60;
    for bug in [Bug::OnInput(0.05), Bug::Sequence(3), Bug::Leak(6)] {
        let is_too_sure = |&seed: &u64| {
            let model = Stack::random(seed, 4, 3).plant(bug, Line::Clean, seed);
            let mut settings: Settings = settings(seed, 4_000);
            (settings.confidence, settings.precision) = (0.8, 0.3);
            (settings.coverage.chance, settings.coverage.sequence_length) = (Some(0.05), Some(3));
            settings.coverage.repetitions = Some(6);
            let conclusion = search(&model, &property_for(&model), &settings).conclusion;
            let has_found_nothing = !conclusion.unseen_propositions.is_empty();
            assert!(!has_found_nothing || conclusion.stopped == Stopped::Converged, "seed {seed}");
            has_found_nothing
        };
        let too_sure = (0..RUNS).filter(is_too_sure).count();
        assert!(too_sure as u64 <= RUNS / 5, "{bug:?}: {too_sure} of {RUNS}");
    }
}

#[test]
fn a_small_healthy_target_is_soon_covered() {
    let mut settings = settings(1, 1_000_000);
    settings.confidence = 0.999;
    let inputs = ["a", "b"].map(String::from);
    let outcome = drive(&property("P<=0.05 [ F<=10 crash ]"), &inputs, &settings, (0, false), |_| {
        Some(Output::parse("ok"))
    });
    assert!(
        outcome.conclusion.verdict == Some(Verdict::Pass) && outcome.steps < 5_000,
        "{} steps",
        outcome.steps
    );
}

#[test]
fn only_a_figure_that_the_spec_gives_must_be_reached_for_a_pass() {
    let (model, gate) =
        (Stack::random(1, 4, 3).plant(Bug::None, Line::Clean, 1), property("P<=0.1 [ F<=5 crash ]"));
    let mut settings = settings(1, 2_000);
    let short = search(&model, &gate, &settings).conclusion;
    assert!(short.verdict == Some(Verdict::Pass) && short.coverage.unwrap().chance > Some(0.01));
    settings.coverage.chance = Some(0.01);
    let obstacles = search(&model, &gate, &settings).conclusion.obstacles;
    assert!(
        obstacles[0].kind == ObstacleKind::Unexplored && obstacles[0].text.contains("`chance = 0.01`"),
        "{obstacles:?}"
    );
    for method in [Method::Merging, Method::Random] {
        (settings.max_steps, settings.method) = (50_000, method);
        assert_eq!(search(&model, &gate, &settings).conclusion.verdict, Some(Verdict::Pass));
    }
}

#[test]
fn a_depth_limits_what_has_to_be_covered() {
    let run = |depth| {
        let (mut settings, mut sent) = (settings(1, 30_000), String::new());
        (settings.coverage.depth, settings.coverage.chance) = (depth, Some(0.2));
        settings.coverage.sequence_length = Some(1);
        // The target echoes its last six inputs, so it has at least 4,096 states.
        let echo = |input: Option<usize>| {
            sent = input.map_or("start".into(), |input| format!("{input}{sent:.5}"));
            Some(Output::parse(&sent))
        };
        drive(
            &property("P<=0.1 [ F<=7 crash ]"),
            &["a", "b", "c", "d"].map(String::from),
            &settings,
            (0, false),
            echo,
        )
        .conclusion
    };
    assert_eq!(run(None).obstacles[0].kind, ObstacleKind::Unexplored);
    let limited = run(Some(2));
    let Coverage { depth, states, .. } = limited.coverage.unwrap();
    assert_eq!((limited.verdict, depth, states), (Some(Verdict::Pass), Some(2), 1 + 4 + 16));
}

#[test]
fn the_last_steps_of_the_budget_go_to_untried_inputs() {
    // The budget ends while each new model still has a few untried inputs.
    let gates = ["crash", "hang", "leak"].map(|name| property(&format!("P<=0.2 [ F<=8 {name} ]")));
    for seed in 1..9 {
        let model = Stack::random(seed, 40, 10).plant(Bug::None, Line::Clean, seed);
        let (mut settings, mut target) = (settings(seed, 3_000), simulated(&model, seed));
        settings.coverage.depth = Some(2);
        let reply = |input| Reply::Output(target(input).unwrap());
        let (conclusions, steps, _) = drive_each(&gates, model.inputs(), &settings, (0, false), reply);
        assert!(
            steps <= 3_000 && conclusions.iter().all(|it| it.verdict == Some(Verdict::Pass)),
            "seed {seed}"
        );
    }
}

#[test]
fn one_success_beyond_the_horizon_is_shortened_into_it() {
    let model = Stack::random(2, 6, 4).plant(Bug::Leak(5), Line::Clean, 2);
    let (crash_property, mut settings) = (property_for(&model), settings(2, 60_000));
    // These settings leave the leak to be found by a long tour, not by repeating a cycle.
    settings.coverage.repetitions = Some(0);
    settings.coverage.chance = Some(0.002);
    let outcome = drive(&crash_property, model.inputs(), &settings, (0, false), simulated(&model, 2));
    assert!(outcome.score(&model, &crash_property) >= 0.9);
}

#[test]
fn a_full_queue_that_shows_only_on_a_later_input_fails_the_gate() {
    // The loss takes all ten steps, and the tours first meet it far beyond the horizon.
    let (model, gate) = (short_queue(4), property("P<=0.05 [ F<=10 lost ]"));
    for seed in 1..5 {
        let conclusion = search(&model, &gate, &settings(seed, 50_000)).conclusion;
        assert_eq!(conclusion.verdict, Some(Verdict::Fail), "seed {seed}");
    }
}

/// The verdict on a queue that crashes rarely on `flaky_input`, and always when it is emptied after `limit` pushes.
fn verdict_on_flaky_queue(limit: u32, flaky_input: usize, seed: u64) -> Option<Verdict> {
    let inputs = ["push", "empty", "peek", "size", "ping"].map(String::from);
    let (mut queued, mut random) = (0, Pcg64Mcg::seed_from_u64(seed));
    let queue = |input: Option<usize>| {
        let is_rare_crash = input == Some(flaky_input) && random.random_bool(0.005);
        let is_sure_crash = input == Some(1) && queued >= limit;
        queued = match input {
            Some(0) => queued + 1,
            None | Some(1) => 0,
            _ => queued,
        };
        Some(Output::parse(if is_rare_crash || is_sure_crash { "crash" } else { "ok" }))
    };
    let gate = property("P<=0.2 [ F<=9 crash ]");
    drive(&gate, &inputs, &settings(seed, 50_000), (0, false), queue).conclusion.verdict
}

#[test]
fn a_rare_failure_does_not_hide_a_long_sure_one() {
    for flaky_input in [1, 4] {
        for seed in 1..11 {
            let verdict = verdict_on_flaky_queue(8, flaky_input, seed);
            assert_eq!(verdict, Some(Verdict::Fail), "input {flaky_input}, seed {seed}");
        }
        assert_eq!(verdict_on_flaky_queue(u32::MAX, flaky_input, 1), Some(Verdict::Pass));
    }
}

#[test]
fn a_rare_failure_on_any_input_hides_no_sure_one_that_was_met() {
    const LOCK: [usize; 7] = [0, 1, 2, 0, 1, 2, 0];
    let (gate, inputs) = (property("P<=0.5 [ F<=8 crash ]"), ["a", "b", "c"].map(String::from));
    let mut openings = 0;
    for seed in 0..60 {
        let (mut random, mut sent, mut was_opened) = (Pcg64Mcg::seed_from_u64(seed), Vec::new(), false);
        let lock = |input: Option<usize>| {
            match input {
                Some(input) => sent.push(input),
                None => sent.clear(),
            }
            was_opened |= sent.ends_with(&LOCK);
            let crashes =
                sent.ends_with(&LOCK) || (input == Some(seed as usize % 3) && random.random_bool(0.03));
            Some(if crashes { Output::parse("crash").into_final() } else { Output::parse("ok") })
        };
        let verdict = drive(&gate, &inputs, &settings(seed, 20_000), (0, false), lock).conclusion.verdict;
        assert!(!was_opened || verdict != Some(Verdict::Pass), "seed {seed}");
        openings += u32::from(was_opened);
    }
    assert!(openings >= 20, "{openings}");
}

#[test]
fn a_frequent_failure_within_the_threshold_hides_no_sure_one_that_was_met() {
    const LOCK: [usize; 5] = [0, 1, 0, 1, 2];
    let (gate, inputs) = (property("P<=0.7 [ F<=8 crash ]"), ["a", "b", "c"].map(String::from));
    let mut opened = 0;
    for seed in 0..40 {
        let (mut random, mut sent, mut openings) = (Pcg64Mcg::seed_from_u64(seed), Vec::new(), 0);
        let lock = |input: Option<usize>| {
            match input {
                Some(input) => sent.push(input),
                None => sent.clear(),
            }
            openings += u32::from(sent == LOCK);
            let is_first_c = input == Some(2) && !sent[..sent.len() - 1].contains(&2);
            let crashes = sent == LOCK || (is_first_c && random.random_bool(0.45));
            Some(if crashes { Output::parse("crash").into_final() } else { Output::parse("ok") })
        };
        let verdict = drive(&gate, &inputs, &settings(seed, 20_000), (0, false), lock).conclusion.verdict;
        assert!(openings == 0 || verdict != Some(Verdict::Pass), "seed {seed}");
        opened += u32::from(openings > 0);
    }
    assert!(opened >= 3, "{opened}");
}

#[test]
fn a_failure_beyond_the_horizon_allows_no_pass_until_it_has_resisted_shortening() {
    let run = |seed, max_steps| {
        let mut steps = 0;
        let crashes_on_the_twelfth = |input: Option<usize>| {
            steps = input.map_or(0, |_| steps + 1);
            Some(Output::parse(if steps >= 12 { "crash" } else { "ok" }))
        };
        let (gate, inputs) = (property("P<=0.5 [ F<=10 crash ]"), ["a", "b", "c"].map(String::from));
        drive(&gate, &inputs, &settings(seed, max_steps), (0, false), crashes_on_the_twelfth).conclusion
    };
    let obstacles = run(1, 800).obstacles;
    assert!(obstacles.iter().any(|it| it.text.contains("A trace of 12 steps")), "{obstacles:?}");
    // A model that has the count wrong may leave a run undecided, but the endless supply of late failures must not.
    let ample = Vec::from_iter((1..=8).map(|seed| run(seed, 30_000)));
    let obstacles = Vec::from_iter(ample.iter().flat_map(|it| &it.obstacles));
    assert!(obstacles.iter().all(|it| it.kind == ObstacleKind::ModelDisagrees), "{obstacles:?}");
    assert!(ample.iter().filter(|it| it.verdict == Some(Verdict::Pass)).count() >= 6, "{obstacles:?}");
}
