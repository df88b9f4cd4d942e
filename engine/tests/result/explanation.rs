use probbbc_engine::{Explanation, Model, NextAction, Output, Property, Strategy, Trace, TraceSummary};
use proptest::prelude::{ProptestConfig, any, prop, prop_assert, prop_assert_eq, proptest};
use proptest::test_runner::RngSeed;

/// Connecting may be refused. Each publication then crashes one time in ten.
const BROKER: &str = r#"digraph {
    __start0 -> idle
    idle -> online [label="connect:0.8"]; idle -> idle [label="connect:0.15"]; idle -> dead [label="connect:0.05"]
    idle -> idle [label="publish:1"]; online -> idle [label="connect:1"]
    online -> crash [label="publish:0.1"]; online -> online [label="publish:0.9"]
}"#;

fn explain(model: &str, property: &str) -> Explanation {
    let (model, property) = (Model::from_dot(model).unwrap(), Property::parse(property).unwrap());
    model
        .explain(&property, &model.best_strategy(&property).unwrap(), property.horizon().unwrap_or(1_000))
        .unwrap()
}

fn lines(explanation: &Explanation) -> Vec<String> {
    let line = |step: &probbbc_engine::RecipeStep| {
        let answers = step.answers.iter().map(|answer| format!("{} {:?}", answer.output, answer.then));
        format!("{}: {}", step.input.as_deref().unwrap_or("reset"), answers.collect::<Vec<_>>().join(", "))
    };
    explanation.recipe.iter().map(line).collect()
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64]) {
    let is_near =
        found.len() == expected.len() && found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-9);
    assert!(is_near, "{found:?} is not {expected:?}");
}

#[test]
fn a_retry_becomes_a_loop() {
    for property in ["F<=40 crash", "F crash", "Pmin=? [ G<=40 !crash ]"] {
        let explanation = explain(BROKER, property);
        let expected = [
            "reset: idle Step(1)",
            "connect: online Step(2), idle Step(1), dead GiveUp",
            "publish: online Step(2), crash Done",
        ];
        assert_eq!(lines(&explanation), expected, "{property}");
        assert_near(
            &[explanation.recipe[1].success, explanation.recipe[2].success],
            &[0.0, explanation.success],
        );
    }
}

#[test]
fn a_recipe_stays_straight_where_the_formula_has_a_memory() {
    let model = r#"digraph { __start0 -> hall
        hall -> key [label="left:1"]; hall -> door [label="right:1"]; key -> hall [label="back:1"] }"#;
    let twice = explain(model, "Pmax=? [ F<=1 (key & (X (F<=2 (key & (F<=2 door))))) ]");
    let inputs: Vec<_> = twice.recipe.iter().filter_map(|step| step.input.as_deref()).collect();
    assert_eq!(inputs, ["left", "back", "left", "back", "right"]);
    assert_near(&[twice.recipe[5].success], &[1.0]);
}

#[test]
fn the_course_is_that_of_the_formula() {
    assert_near(&explain(BROKER, "F<=3 crash").course, &[0.0, 0.0, 0.08, 0.164]);
    assert_near(&explain(BROKER, "Pmin=? [ G<=3 !crash ]").course, &[1.0, 1.0, 0.92, 0.836]);
    let random = Model::from_dot(BROKER).unwrap().random_course(&Property::parse("F<=2 crash").unwrap(), 2);
    assert_near(&random.unwrap(), &[0.0, 0.0, 0.02]);
}

#[test]
fn a_summary_counts_the_traces_and_judges_them() {
    let outputs = ["idle", "crash"].map(Output::parse);
    let trace =
        |outputs: &[u32]| Trace { start: 0, steps: outputs.iter().map(|&output| (0, output)).collect() };
    let traces = [trace(&[1]), trace(&[0, 0]), trace(&[0, 1]), trace(&[0, 0])];
    let summary = TraceSummary::new(&Property::parse("F crash").unwrap(), &outputs, &traces, 2).unwrap();
    assert_near(&summary.course, &[0.0, 0.25, 0.5]);
    let examples: Vec<_> =
        summary.examples.iter().map(|seen| (seen.index, seen.count, seen.is_success, seen.is_cut)).collect();
    assert_eq!(examples, [(1, 2, false, true), (0, 1, true, false), (2, 1, true, false)]);
}

#[test]
fn common_formulas_have_words_and_spellings_do_not_matter() {
    let property = |text| Property::parse(text).unwrap();
    assert_eq!(property("F<14 crash").in_words(), "\"crash\" comes within 13 steps");
    assert_eq!(property("P>0.9 [ G !hang ]").in_words(), "\"hang\" never comes");
    assert_eq!(property("!hole U goal").in_words(), "\"goal\" comes with no \"hole\" before it");
    assert_eq!(property("F[2,3] crash").in_words(), "the formula holds");
    assert!(property("F<14 crash").has_formula_of(&property("P<=0.1 [ F<=13 \"crash\" ]")));
    assert!(!property("F<=14 crash").has_formula_of(&property("F<=13 crash")));
}

/// Each state shows its own name, and each of two inputs tosses a coin between two states.
fn model_of(targets: &[[u8; 4]]) -> Model {
    let mut text = String::from("digraph { __start0 -> s0\n");
    for (state, targets) in targets.iter().enumerate() {
        for (index, target) in targets.iter().enumerate() {
            let label = ["a:0.25", "a:0.75", "b:0.5", "b:0.5"][index];
            text += &format!("s{state} -> s{} [label=\"{label}\"]\n", target % 6);
        }
    }
    Model::from_dot(&(text + "}")).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn an_explanation_agrees_with_the_checker(
        targets in prop::collection::vec(any::<[u8; 4]>(), 5),
        formula in prop::sample::select(&["F<=6 s3", "G<=5 !s2", "!s1 U<=7 s4", "F<=3 (s1 & (F<=3 s2))"][..]),
        query in prop::sample::select(&["Pmax", "Pmin"][..]),
        is_random: bool,
    ) {
        let (model, property) = (model_of(&targets), Property::parse(&format!("{query}=? [ {formula} ]")).unwrap());
        let best = model.best_strategy(&property).unwrap();
        let strategy = if is_random { Strategy::uniform(model.inputs()) } else { best };
        let explanation = model.explain(&property, &strategy, 7).unwrap();
        let oriented = |value: f64| if property.seeks_maximum() { value } else { 1.0 - value };
        let value = model.value_of(&property, &strategy).unwrap();
        let successes = explanation.edges.iter().map(|edge| edge.successes).sum();
        let found = [*explanation.course.last().unwrap(), oriented(explanation.success), oriented(successes)];
        assert_near(&found, &[value; 3]);
        let best = oriented(model.optimum(&property).unwrap());
        prop_assert!(explanation.recipe.iter().all(|step| step.success <= best + 1e-9));
        prop_assert!(is_random || explanation.recipe.last().unwrap().success >= 0.9 * best);
        for answer in explanation.recipe.iter().flat_map(|step| &step.answers) {
            prop_assert!(!matches!(answer.then, NextAction::Step(next) if next == 0 || next >= explanation.recipe.len()));
        }
    }

    #[test]
    fn any_names_survive_dot(input in "[-_>:&#;0\"\\\\{ \n\u{1b}é]{1,6}", names in prop::collection::vec("[-_>&#;0\"\\\\{\u{1b}é]{1,4}|start0", 0..3)) {
        let coded = |text: &str| text.chars().map(|c| format!("&#{};", u32::from(c))).collect::<String>();
        let label = names.iter().map(|name| coded(name)).collect::<Vec<_>>().join("__");
        let text = format!("digraph {{ __start0 -> a; a [label=\"{label}\"]; a -> a [label=\"{}:1\"] }}", coded(&input));
        let again = Model::from_dot(&Model::from_dot(&text).unwrap().to_dot()).unwrap();
        prop_assert_eq!(again.inputs(), [input]);
        prop_assert_eq!(again.propositions(), names.into_iter().collect());
    }
}
