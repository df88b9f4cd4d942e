//! The checker against brute force, on small random models and formulas.

use std::ops::Range;

use probbbc_engine::Property;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::brute_force::{Bound, Distribution, Formula, Mdp};
use crate::{assert_optimum, config, property};

/// In an [`ending`] model, this state and all later ones have a single successor.
const FIRST_CERTAIN: usize = 3;

pub(crate) fn formula(unbounded: u32) -> impl Strategy<Value = Formula> {
    let leaf = prop_oneof![
        12 => (0..2usize).prop_map(Formula::Holds),
        2 => (1..=4usize).prop_map(Formula::StepsBelow),
        1 => any::<bool>().prop_map(Formula::Constant),
    ];
    let bound = (select(&[0, 0, 0, 1, 2][..]), 0..3usize, 0..4u32)
        .prop_map(move |(first, more, die)| -> Bound { (first, (die >= unbounded).then_some(first + more)) });
    leaf.prop_recursive(4, 24, 2, move |inner| {
        let (one, two) = (inner.clone().prop_map(Box::new), [inner.clone(), inner].prop_map(Box::new));
        prop_oneof![
            1 => one.clone().prop_map(Formula::Not),
            1 => one.clone().prop_map(Formula::Next),
            2 => (select(&["&", "|", "=>", "<=>"][..]), two.clone())
                .prop_map(|(sign, parts)| Formula::Boolean(sign, parts)),
            2 => (select(&['F', 'G'][..]), bound.clone(), one)
                .prop_map(|(sign, bound, inner)| Formula::Unary(sign, bound, inner)),
            2 => (select(&['U', 'W', 'R'][..]), bound.clone(), two)
                .prop_map(|(sign, bound, parts)| Formula::Binary(sign, bound, parts)),
        ]
    })
}

/// Some outcomes are rare, so that some chains are slow.
fn choices(targets: Range<usize>) -> impl Strategy<Value = Vec<Distribution>> {
    let distribution = vec((targets, select(&[1.0, 2.0, 3.0, 1000.0][..])), 1..=2).prop_map(|weights| {
        let total: f64 = weights.iter().map(|&(_, weight)| weight).sum();
        weights.into_iter().map(|(target, weight)| (target, weight / total)).collect()
    });
    vec(distribution, 1..=2)
}

pub(crate) fn cyclic(states: usize) -> impl Strategy<Value = Mdp> {
    (vec(0..4u8, states), vec(choices(0..states), states)).prop_map(|(letters, moves)| Mdp { letters, moves })
}

/// Every path soon runs into a cycle without choice or chance, where any formula can be judged.
fn ending() -> impl Strategy<Value = Mdp> {
    const STATES: usize = 7;
    let early: [_; FIRST_CERTAIN] = std::array::from_fn(|state| choices(state + 1..STATES));
    (vec(0..4u8, STATES), early, vec(FIRST_CERTAIN..STATES, STATES - FIRST_CERTAIN)).prop_map(
        |(letters, early, late)| {
            let late = late.into_iter().map(|target| vec![vec![(target, 1.0)]]);
            Mdp { letters, moves: early.into_iter().chain(late).collect() }
        },
    )
}

/// All but the last two states show `a`, so that `a U b` is open for long.
fn slow_to_decide() -> impl Strategy<Value = Mdp> {
    cyclic(8).prop_map(|mdp| Mdp { letters: vec![0b01, 0b01, 0b01, 0b01, 0b01, 0b01, 0b00, 0b10], ..mdp })
}

#[track_caller]
fn assert_extremes(mdp: &Mdp, formula: &str, [least, greatest]: [f64; 2]) {
    assert_optimum(&mdp.dot(), &format!("Pmin=? [ {formula} ]"), least);
    assert_optimum(&mdp.dot(), &format!("Pmax=? [ {formula} ]"), greatest);
}

fn horizon(formula: &Formula) -> Option<usize> {
    Property::parse(&formula.to_string()).ok()?.horizon().map(|steps| steps as usize)
}

proptest! {
    #![proptest_config(config(600))]

    #[test]
    fn bounded_formulas_agree_and_end_by_their_horizon(
        mdp in cyclic(4),
        formula in formula(1).prop_filter("short", |formula| horizon(formula).is_some_and(|steps| steps <= 5)),
    ) {
        // What comes after the horizon must not matter, so it is made up.
        let steps = horizon(&formula).unwrap();
        let expected = mdp.over_histories(&formula, &[0], &|path| (path.len() > steps).then_some(0));
        assert_extremes(&mdp, &formula.to_string(), expected);
    }

    #[test]
    fn safety_and_co_safety_formulas_agree(
        mdp in ending(),
        formula in formula(2).prop_filter("supported", |formula| {
            !Property::parse(&formula.to_string()).is_err_and(|error| error.message.contains("bound one of them"))
        }),
    ) {
        let loops_to = |path: &[usize]| {
            let last = *path.last().filter(|&&last| last >= FIRST_CERTAIN)?;
            path.iter().position(|&state| state == mdp.moves[last][0][0].0)
        };
        assert_extremes(&mdp, &formula.to_string(), mdp.over_histories(&formula, &[0], &loops_to));
    }

    #[test]
    fn unbounded_formulas_agree_on_models_with_cycles(mdp in slow_to_decide()) {
        let [least, greatest] = mdp.over_strategies();
        assert_extremes(&mdp, "a U b", [least, greatest]);
        assert_extremes(&mdp, "!a R !b", [1.0 - greatest, 1.0 - least]);
    }

    #[test]
    fn a_bound_alone_gives_a_horizon(formula in formula(0)) {
        prop_assert!(property(&formula.to_string()).horizon().is_some());
    }
}
