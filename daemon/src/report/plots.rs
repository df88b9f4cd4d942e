//! The plots: over the run's steps, and over the steps of a trace.

use plotters::prelude::*;
use probbbc_engine::TraceSummary;

use crate::present::figures;
use crate::present::findings::Findings;
use crate::store::Point;

const SIZE: (u32, u32) = (460, 270);
/// More points than pixels would show nothing more.
const MOST_POINTS: usize = 400;
/// Each point of a measurement judges all traces before it again.
const MEASUREMENT_POINTS: usize = 50;
/// A curve with fewer points shows no course.
const FEWEST_POINTS: usize = 8;
const ONLY_THE_END: &str = "Only the interval at the end is a claim.";
/// The vertical axis ends at the highest value times this factor.
const HEADROOM: f64 = 1.12;

pub(super) struct Plot {
    pub(super) title: &'static str,
    pub(super) svg: String,
    /// Each line's class and meaning.
    pub(super) legend: Vec<(String, &'static str)>,
    pub(super) caption: String,
}

/// What a part of a plot shows. The number is written into the SVG as a marker colour, by which the style
/// sheet finds the part and gives it its real colour.
#[derive(Clone, Copy)]
enum Role {
    Text = 1,
    Grid = 2,
    Measured = 3,
    Model = 4,
    Random = 5,
    Threshold = 6,
    Provisional = 7,
    Interval = 8,
    /// The estimate of the result, as a dot on the bar of its interval.
    Result = 9,
}

impl Role {
    fn colour(self) -> RGBColor {
        RGBColor(0, 0, self as u8)
    }
}

type Line = (Role, &'static str, Vec<(f64, f64)>);

/// The probability after each number of steps.
pub(super) struct Curves<'a> {
    pub(super) measured: &'a [f64],
    pub(super) expected: &'a [f64],
    pub(super) random: &'a [f64],
}

pub(super) fn over_steps(findings: &Findings) -> Option<Plot> {
    let result = findings.result;
    let (all, is_own) = (&findings.archive.history, |point: &&Point| point.property == findings.ending.index);
    // Points before the final measurement are provisional, also those of a trial measurement.
    let (before, after) =
        all.split_at(findings.measured().map_or(all.len(), |measured| measured.first_point));
    let mut history: Vec<Point> = before.iter().filter(is_own).cloned().collect();
    let first_measured = history.len();
    history.extend(after.iter().filter(is_own).take_while(|point| point.is_validating).cloned());
    let (estimate, interval) = (result.estimate, result.interval);
    // The history follows one of several properties at a time, and may have next to nothing of this one.
    if findings.name.is_some() && history.iter().filter(|it| it.estimate.is_some()).count() < FEWEST_POINTS {
        return over_measurement(findings);
    }
    // One of several may have been done with long before the end.
    let steps = history[first_measured..]
        .last()
        .filter(|_| findings.name.is_some())
        .map_or(result.steps, |it| it.steps);
    // The result's own figures end the curve, in place of any provisional ones at that step.
    history.truncate(first_measured + history[first_measured..].partition_point(|it| it.steps < steps));
    history.push(Point { steps, estimate, interval, ..Point::default() });
    let (learning, measuring) = history.split_at(first_measured);
    let line = |points: &[Point], value: &dyn Fn(&Point) -> Option<f64>| -> Vec<(f64, f64)> {
        points.iter().filter_map(|point| Some((point.steps as f64, value(point)?))).collect()
    };
    let band = |points: &[Point]| {
        let upper = line(points, &|point| Some(point.interval?[1]));
        line(points, &|point| Some(point.interval?[0])).into_iter().chain(upper.into_iter().rev()).collect()
    };
    let learning = if findings.is_replay() { &[] } else { learning };
    let lines = vec![
        (Role::Interval, "interval", band(learning)),
        (Role::Interval, "interval", band(measuring)),
        (Role::Model, "best by the model", line(learning, &|point| point.model_value)),
        (Role::Provisional, "provisional estimate", line(learning, &|point| point.estimate)),
        (Role::Measured, "measured", line(measuring, &|point| point.estimate)),
    ];
    let caption = match findings.is_replay() {
        true => ONLY_THE_END.into(),
        false => {
            format!("Provisional figures come from traces that also helped to learn. {ONLY_THE_END}")
        }
    };
    plot("Over the run", "device steps", steps as f64, lines, findings, caption)
}

/// The estimate after each number of the fresh traces behind the result.
fn over_measurement(findings: &Findings) -> Option<Plot> {
    let (traces, outputs) = (findings.measured_traces(), &findings.archive.outputs);
    let rate = |count: usize| {
        let summary = TraceSummary::new(&findings.property, outputs, &traces[..count], findings.max_length());
        Some((count as f64, *summary.ok()?.course.last()?))
    };
    rate(traces.len()).filter(|&(_, end)| agrees(findings, end))?;
    let counts = (1..traces.len()).step_by(traces.len().div_ceil(MEASUREMENT_POINTS).max(1));
    let last = findings.result.validation_traces as f64;
    let points = counts.filter_map(rate).chain([(last, findings.result.estimate?)]).collect();
    let (lines, caption) = (vec![(Role::Measured, "measured", points)], ONLY_THE_END.into());
    plot("Over the measurement", "fresh traces", last, lines, findings, caption)
}

pub(super) fn over_horizon(findings: &Findings, curves: &Curves) -> Option<Plot> {
    let decided = curves.measured.len().max(curves.expected.len()).max(curves.random.len()).checked_sub(1)?;
    let last = findings.property.horizon().map_or(decided, |horizon| horizon as usize).max(1);
    // A curve ends as soon as every trace is decided, and keeps its last value from there on.
    let line = |course: &[f64]| -> Vec<(f64, f64)> {
        let steps = (0..last).step_by(last.div_ceil(MOST_POINTS)).chain([last]);
        steps.filter_map(|step| Some((step as f64, *course.get(step).or(course.last())?))).collect()
    };
    let measured =
        if curves.measured.last().is_some_and(|&end| agrees(findings, end)) { curves.measured } else { &[] };
    let is_whole = has_all_traces(findings);
    let label = if is_whole { "the strategy, measured" } else { "the strategy's first measured traces" };
    let lines = vec![
        (Role::Random, "random testing, by the model", line(curves.random)),
        (Role::Measured, label, line(measured)),
        (Role::Model, "the strategy, by the model", line(curves.expected)),
    ];
    let state = if findings.property.is_invariant() { "is not yet violated" } else { "has come true" };
    let caption = format!("The share of traces in which the formula {state} after so many steps.");
    plot("Over a trace", "steps since reset", last as f64, lines, findings, caption)
}

/// The archive keeps only the first traces of a long measurement.
fn has_all_traces(findings: &Findings) -> bool {
    findings.measured_traces().len() as u64 == findings.result.validation_traces
}

/// Whether the kept traces, which give this `rate`, can stand for those of the result.
fn agrees(findings: &Findings, rate: f64) -> bool {
    match findings.result.estimate.zip(findings.result.interval) {
        Some((estimate, _)) if has_all_traces(findings) => (rate - estimate).abs() < 1e-9,
        measured => measured.is_some_and(|(_, [low, high])| (low..=high).contains(&rate)),
    }
}

/// Nothing if there is no line to draw.
fn plot(
    title: &'static str,
    unit: &str,
    last: f64,
    mut lines: Vec<Line>,
    findings: &Findings,
    caption: String,
) -> Option<Plot> {
    let is_model_shown = findings.model_values().is_some();
    lines.retain(|(role, _, points)| {
        !points.is_empty() && (is_model_shown || !matches!(role, Role::Model | Role::Random))
    });
    let is_line = |(role, ..): &&Line| !matches!(role, Role::Interval);
    lines.iter().filter(is_line).find(|(.., points)| points.len() > 1)?;
    if let Some(threshold) = findings.property.threshold() {
        lines.push((Role::Threshold, "threshold", vec![(0.0, threshold), (last, threshold)]));
    }
    if let Some((estimate, [low, high])) = findings.result.estimate.zip(findings.result.interval) {
        lines.push((
            Role::Result,
            "the result, with its interval",
            [low, high, estimate].map(|y| (last, y)).into(),
        ));
    }
    let values = lines.iter().filter(is_line).flat_map(|(.., points)| points).map(|&(_, value)| value);
    let highest = values.fold(0.0, f64::max);
    let top = if highest > 0.0 { (highest * HEADROOM).min(1.0) } else { 1.0 };
    let mut svg = String::new();
    draw(&mut svg, unit, (last.max(1.0), top), &lines).ok()?;
    let mut legend: Vec<_> =
        lines.iter().rev().map(|&(role, meaning, _)| (format!("role{}", role as u8), meaning)).collect();
    legend.dedup();
    Some(Plot { title, svg, legend, caption })
}

fn draw(
    svg: &mut String,
    unit: &str,
    (last, top): (f64, f64),
    lines: &[Line],
) -> Result<(), Box<dyn std::error::Error>> {
    let area = SVGBackend::with_string(svg, SIZE).into_drawing_area();
    let mut chart = (ChartBuilder::on(&area).margin(10).margin_right(28))
        .x_label_area_size(38)
        .y_label_area_size(42)
        .build_cartesian_2d(0.0..last, 0.0..top)?;
    let whole =
        |steps: &f64| if steps.fract() == 0.0 { figures::count(*steps as u64) } else { String::new() };
    (chart.configure_mesh().disable_x_mesh().max_light_lines(0))
        .bold_line_style(Role::Grid.colour())
        .axis_style(Role::Grid.colour())
        .label_style(("sans-serif", 15).into_font().color(&Role::Text.colour()))
        .x_labels(if last < 1_000.0 { 11 } else { 6 })
        .y_labels(7)
        .x_label_formatter(&whole)
        .x_desc(unit)
        .draw()?;
    for (role, _, points) in lines {
        let points: Vec<_> = points.iter().map(|&(x, y)| (x, y.min(top))).collect();
        let end = points.last().filter(|_| matches!(role, Role::Result));
        chart.draw_series(end.map(|&end| Circle::new(end, 4, role.colour().filled())))?;
        match role {
            Role::Interval => chart.draw_series([Polygon::new(points, role.colour())])?,
            _ => chart.draw_series([PathElement::new(points, role.colour())])?,
        };
    }
    Ok(area.present()?)
}
