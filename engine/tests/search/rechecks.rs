//! Searches that compare a target with what an earlier one has learned.

use probbbc_engine::{Changes, Model, Output, Reference};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::driver::{Driver, Reply, simulated};
use crate::generators::{build_model, dead_lookalike, flawed_protocol, hidden_counter, random_protocol};
use crate::{property, settings};

const NOTHING: &str = "P<=0 [ F nothing ]";

fn target(model: &Model, seed: u64) -> impl FnMut(Option<usize>) -> Reply + use<> {
    let mut play = simulated(model, seed);
    move |input| play(input).map_or(Reply::Timeout, Reply::Output)
}

fn learn(model: &Model, formula: &str, seed: u64, steps: u64) -> Reference {
    let run =
        Driver::new(&[property(formula)], model.inputs(), &settings(seed, steps)).run(target(model, seed));
    run.reference(model.inputs())
}

fn recheck(
    inputs: &[String],
    reference: &Reference,
    seed: u64,
    target: impl FnMut(Option<usize>) -> Reply,
) -> Changes {
    let mut run =
        Driver::new(&[property(NOTHING)], inputs, &settings(seed, 20_000)).recheck(reference, target);
    run.conclusions.remove(0).changes.unwrap()
}

const STATES: usize = 7;
const INPUTS: usize = 4;

/// For each state and input, the next state and the answer. The first input goes round all states, and only the last
/// tells them all apart.
fn table(seed: u64) -> Vec<(usize, usize)> {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let cell = |cell: usize| match (cell / INPUTS, cell % INPUTS) {
        (state, 0) => ((state + 1) % STATES, 0),
        (state, 3) => (0, state),
        _ => (random.random_range(0..STATES), random.random_range(0..2)),
    };
    (0..STATES * INPUTS).map(cell).collect()
}

/// A target that follows `new` with this `chance` in each step, and else `old`.
fn mixed(old: &[(usize, usize)], new: &[(usize, usize)], chance: f64) -> Model {
    let step = |(state, _): (usize, usize), input: usize| match (
        old[state * INPUTS + input],
        new[state * INPUTS + input],
    ) {
        (old, new) if old == new => vec![(old, 1.0)],
        (old, new) => vec![(old, 1.0 - chance), (new, chance)],
    };
    build_model((0, 0), INPUTS, |(_, answer)| format!("a{answer}"), step)
}

#[test]
fn one_change_is_named_once_and_learned() {
    for seed in 0..6 {
        let old = table(seed);
        let healthy = mixed(&old, &old, 0.0);
        let (inputs, reference) = (healthy.inputs(), learn(&healthy, NOTHING, seed, 15_000));
        let same = recheck(inputs, &reference, seed, target(&healthy, seed));
        assert!(
            same.is_complete && same.differences.is_empty() && same.compared == STATES * INPUTS + 1,
            "{same:?}"
        );

        let cell = Pcg64Mcg::seed_from_u64(seed).random_range(0..STATES) * INPUTS + 1 + seed as usize % 2;
        let (next, answer) = old[cell];
        for (edit, chance) in [((next, 9), 1.0), ((next, 9), 0.3), (((next + 1) % STATES, answer), 1.0)] {
            let mut new = old.clone();
            new[cell] = edit;
            let changed = mixed(&old, &new, chance);
            let found = recheck(inputs, &reference, seed, target(&changed, seed));
            let [difference] = &found.differences[..] else {
                panic!("seed {seed}, {edit:?}: {:?}", found.differences)
            };
            let replayed =
                changed.value_of(&property(difference.property.as_ref().unwrap()), &difference.strategy);
            assert!((replayed.unwrap() - chance).abs() < 1e-9, "seed {seed}: {difference:?}");
            assert!(found.is_complete && found.updated.states.len() == STATES, "seed {seed}: {found:?}");

            let again = recheck(inputs, &found.updated, seed + 1, target(&changed, seed + 1));
            assert!(again.is_complete && again.differences.is_empty(), "seed {seed}, {edit:?}: {again:?}");
        }
    }
}

#[test]
fn a_hang_is_a_change() {
    let healthy = mixed(&table(0), &table(0), 0.0);
    let (reference, mut play) = (learn(&healthy, NOTHING, 1, 15_000), target(&healthy, 1));
    let hanging = |input| match play(input) {
        Reply::Output(output) if output == Output::parse("a5") => Reply::Timeout,
        reply => reply,
    };
    assert_eq!(recheck(healthy.inputs(), &reference, 1, hanging).answers, ["(timeout)"]);
}

/// The first run's model ends at the crash, and the target goes on.
#[test]
fn a_target_that_restarts_after_each_crash_is_confirmed_and_its_change_is_found() {
    let restarting = |table: &[(usize, usize)]| {
        let step = |(state, _): (usize, usize), input: usize| match (table[state * INPUTS + input], input) {
            (next, 0) => vec![(next, 0.88), ((0, 99), 0.12)],
            (next, _) => vec![(next, 1.0)],
        };
        let label = |(_, answer)| if answer == 99 { "crash".into() } else { format!("a{answer}") };
        build_model((0, 0), INPUTS, label, step)
    };
    for seed in 0..3 {
        let (mut table, model) = (table(seed), restarting(&table(seed)));
        let reference = learn(&model, "Pmax=? [ F<=12 crash ]", seed, 20_000);
        let same = recheck(model.inputs(), &reference, seed, target(&model, seed));
        assert!(
            same.is_complete && same.unproven == 0 && same.differences.is_empty(),
            "seed {seed}: {same:?}"
        );
        table[2 * INPUTS + 1].1 = 9;
        let found = recheck(model.inputs(), &reference, seed, target(&restarting(&table), seed));
        assert_eq!(found.answers, ["a9"], "seed {seed}");
    }
}

/// The first runs are short, so their models lack states and answers.
#[test]
fn unchanged_random_targets_raise_no_more_alarms_than_the_risk_allows() {
    let (mut alarms, mut complete) = (Vec::new(), 0);
    for seed in 0..20 {
        let model = match seed % 4 {
            0 => random_protocol(seed, 10, 3),
            1 => flawed_protocol(seed, 6, 3, 0.1),
            2 => hidden_counter(seed, 2),
            _ => dead_lookalike(seed),
        };
        let reference =
            learn(&model, "Pmax=? [ F<=15 crash ]", seed, [2_000, 8_000, 20_000][seed as usize % 3]);
        for seed in 100 * seed + 100..100 * seed + 110 {
            let found = recheck(model.inputs(), &reference, seed, target(&model, seed));
            alarms.extend((!found.differences.is_empty()).then_some(seed));
            complete += usize::from(found.is_complete);
        }
    }
    println!("{} alarms, {complete} complete", alarms.len());
    assert!(
        alarms.len() <= 10 && complete >= 150,
        "of 200, {complete} were complete, and these raised alarms: {alarms:?}"
    );
}
