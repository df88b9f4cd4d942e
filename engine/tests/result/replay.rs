use std::sync::Arc;

use probbbc_engine::{
    Baseline, Change, Conclusion, Model, ObstacleKind, Property, Search, Settings, Simulation, Stopped,
    Strategy, Timing, Verdict,
};

/// A target whose one input crashes it, or meets a fault of the harness, with these probabilities.
#[derive(Clone, Copy)]
struct Case {
    property: &'static str,
    crash: f64,
    fault: f64,
    baseline: Option<Baseline>,
    max_steps: u64,
    /// The only answer that the strategy knows. Without one, it is random.
    expects: Option<&'static str>,
}

const CASE: Case =
    Case { property: "F<=1 crash", crash: 0.3, fault: 0.0, baseline: None, max_steps: 20_000, expects: None };

impl Case {
    fn replay(self, seed: u64) -> Conclusion {
        let Self { crash, fault, .. } = self;
        let text = format!(
            r#"digraph {{ __start0 -> idle; idle -> crash [label="go:{crash}"]; idle -> fault [label="go:{fault}"]
               idle -> fine [label="go:{}"] }}"#,
            (1.0 - crash - fault).max(0.0)
        );
        let (model, property) = (Model::from_dot(&text).unwrap(), Property::parse(self.property).unwrap());
        let mut settings = Settings::default();
        (settings.seed, settings.max_steps, settings.max_trace_length) = (seed, self.max_steps, 3);
        let strategy = self.expects.map_or(Strategy::uniform(model.inputs()), |answer| {
            let node = serde_json::json!({ "input": "go", "next": { answer: 0 }, "fallback": null });
            let fields =
                serde_json::json!({ "format": 1, "inputs": ["go"], "start": { "idle": 0 }, "nodes": [node] });
            serde_json::from_value(fields).unwrap()
        });
        let mut search =
            Search::replay(&property, model.inputs(), &settings, &strategy, self.baseline).unwrap();
        let (mut player, mut target) = (search.player(), Simulation::new(Arc::new(model), seed));
        let mut steps = 0;
        while let Some(batch) = search.next_batch(Timing::default()).unwrap() {
            let mut attempts = Vec::new();
            for play in batch.plays {
                let (mut active, mut output) = (player.begin(play), target.reset());
                while !output.holds("fault")
                    && let Some(input) = player.observe(&mut active, output).unwrap()
                {
                    (output, steps) = (target.step(input), steps + 1);
                }
                attempts.push(active.end());
            }
            player.outputs_after(search.outputs().count()).for_each(|output| search.declare(output.clone()));
            search.record(&attempts).unwrap();
        }
        assert!(steps <= self.max_steps);
        search.conclude(None).unwrap()
    }

    fn count(self, runs: u64, counts: impl Fn(&Conclusion) -> bool) -> usize {
        (0..runs).filter(|&seed| counts(&self.replay(seed))).count()
    }
}

#[test]
fn without_a_threshold_it_reaches_the_precision() {
    let conclusion = CASE.replay(1);
    let [low, high] = conclusion.interval.unwrap();
    assert!(low < 0.3 && 0.3 < high && high - low < 0.041, "{low} {high}");
    assert_eq!((conclusion.stopped, conclusion.verdict, conclusion.change), (Stopped::Converged, None, None));
    assert_eq!(Case { max_steps: 100, ..CASE }.replay(1).stopped, Stopped::Budget);
    assert_eq!(Case { max_steps: 0, ..CASE }.replay(1).estimate, None);
}

#[test]
fn a_clear_threshold_takes_few_traces() {
    for (property, crash, verdict, most) in [
        ("P<=0.01 [ F<=1 crash ]", 0.7, Verdict::Fail, 20),
        ("P<=0.01 [ F<=1 crash ]", 0.0, Verdict::Pass, 700),
        ("P>=0.9 [ G<=1 !crash ]", 0.7, Verdict::Fail, 20),
        ("P>=0.9 [ G<=1 !crash ]", 0.0, Verdict::Pass, 60),
    ] {
        let conclusion = Case { property, crash, ..CASE }.replay(1);
        assert_eq!((conclusion.verdict, conclusion.stopped), (Some(verdict), Stopped::Converged));
        assert!(conclusion.validation_traces <= most, "{property}: {}", conclusion.validation_traces);
    }
}

#[test]
fn looking_after_each_trace_keeps_the_confidence() {
    let case = Case { property: "P<=0.3 [ F<=1 crash ]", max_steps: 200, ..CASE };
    let decided = case.count(1_000, |conclusion| conclusion.verdict != Some(Verdict::Inconclusive));
    assert!(decided <= 50, "{decided} of 1,000");
}

#[test]
fn discarded_and_cut_traces_prove_no_failure() {
    let discarded =
        Case { property: "P<=0.5 [ F<=1 crash ]", fault: 0.7, max_steps: 3_000, ..CASE }.replay(1);
    assert_eq!((discarded.estimate, discarded.verdict), (Some(1.0), Some(Verdict::Inconclusive)));
    let cut = Case { property: "P>=0.5 [ F crash ]", crash: 0.0, max_steps: 3_000, ..CASE }.replay(1);
    assert_eq!((cut.cut_traces, cut.verdict), (1_000, Some(Verdict::Inconclusive)));
}

#[test]
fn discarded_traces_give_no_hasty_pass() {
    let case = Case { property: "P<=0.05 [ F<=1 crash ]", crash: 0.0, ..CASE };
    let [few, many] = [0.1, 0.5].map(|fault| Case { fault, ..case }.replay(1));
    assert!(few.validation_traces > 1_000 && few.verdict == Some(Verdict::Pass));
    assert!(many.worst_case_interval.unwrap()[1] > 0.5);
    assert_eq!((many.verdict, many.obstacles[0].kind), (Some(Verdict::Inconclusive), ObstacleKind::Faults));
}

#[test]
fn a_strategy_that_loses_its_way_shows_neither_a_pass_nor_a_fall() {
    let property = "P<=0.1 [ F<=2 crash ]";
    let case = Case { property, crash: 0.0, baseline: Some(Baseline::new(0.3, 2_000, false)), ..CASE };
    let [known, renamed] = ["fine", "okay"].map(|answer| Case { expects: Some(answer), ..case }.replay(1));
    assert_eq!((known.verdict, known.change), (Some(Verdict::Pass), Some(Change::Lower)));
    assert_eq!((renamed.verdict, renamed.change), (Some(Verdict::Inconclusive), Some(Change::Unclear)));
    assert_eq!(renamed.obstacles[0].kind, ObstacleKind::LeftStrategy);
}

#[test]
fn a_change_is_told_from_chance() {
    let case = Case { baseline: Some(Baseline::new(0.3, 2_000, false)), ..CASE };
    let change = |case: Case| case.replay(1).change.unwrap();
    assert_eq!(change(Case { crash: 0.24, ..case }), Change::Lower);
    assert_eq!(change(Case { crash: 0.36, ..case }), Change::Higher);
    assert_eq!(change(Case { crash: 0.36, property: "Pmin=? [ F<=1 crash ]", ..case }), Change::Higher);
    assert_eq!(change(Case { crash: 0.0, property: "P<=0.05 [ F<=1 crash ]", ..case }), Change::Lower);
    // The crash has become a hang.
    assert_eq!(change(Case { crash: 0.0, fault: 0.3, ..case }), Change::Unclear);
    let rare = Case { baseline: Some(Baseline::new(0.01, 2_000, false)), crash: 0.0, ..CASE };
    assert_eq!(change(rare), Change::Lower);
    assert_eq!(rare.replay(1).warnings, [""; 0]);
}

#[test]
fn an_unchanged_target_is_seldom_called_changed() {
    for property in ["F<=1 crash", "P<=0.2 [ F<=1 crash ]"] {
        let is_changed = |&seed: &u64| {
            let before = Case { max_steps: 400, ..CASE }.replay(1_000 + seed);
            let baseline = Some(Baseline::new(before.estimate.unwrap(), before.validation_traces, false));
            Case { property, baseline, max_steps: 400, ..CASE }.replay(seed).change != Some(Change::None)
        };
        let changed = (0..200).filter(is_changed).count();
        assert!(changed <= 14, "{property}: {changed} of 200");
    }
}
