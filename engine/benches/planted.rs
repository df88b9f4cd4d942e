//! How the default method does on crashes planted in protocol stacks.
//!
//! An argument names a folder of Mealy machines in DOT. Without one, the stacks are generated.

#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../tests/search/driver.rs"]
mod driver;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../tests/search/generators.rs"]
mod generators;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../tests/search/stacks.rs"]
mod stacks;

use std::ops::Range;
use std::path::Path;
use std::{env, fs, thread};

use indexmap::IndexSet;
use probbbc_engine::{Output, Settings};

use self::driver::{drive, simulated};
use self::stacks::{Bug, Line, Stack, property_for};

const SEEDS: Range<u64> = 501..503;
const BUGS: [(&str, Bug); 4] = [
    ("30% on one input", Bug::OnInput(0.3)),
    ("1% on one input", Bug::OnInput(0.01)),
    ("3 inputs in a row", Bug::Sequence(3)),
    ("8 repetitions", Bug::Leak(8)),
];
/// The states and the inputs of the generated stacks.
const SIZES: [(usize, usize); 4] = [(8, 6), (12, 12), (20, 8), (40, 10)];
/// A bug counts as found if the strategy reaches this share of the optimum.
const FOUND: f64 = 0.9;

/// How one search for a planted bug went.
struct Run {
    is_found: bool,
    /// The steps up to the first crash, or all steps if there was none.
    first_crash: u64,
    steps: u64,
}

/// Reads edges of the form `s0 -> s1 [label="input / output"]`.
fn read_stack(path: &Path) -> Stack {
    let text = fs::read_to_string(path).unwrap();
    let edges: Vec<(&str, &str, &str)> = (text.lines().filter_map(|line| line.split_once("->")))
        .map(|(source, rest)| {
            (
                source.trim(),
                rest.split(['[', ';']).next().unwrap().trim(),
                rest.split('"').nth(1).unwrap_or(""),
            )
        })
        .collect();
    let start = edges.iter().find(|edge| edge.0.starts_with("__start")).expect("an initial state").1;
    let (mut states, mut inputs, mut outputs) = (IndexSet::from([start]), IndexSet::new(), IndexSet::new());
    let mut moves: Vec<Vec<(usize, usize)>> = Vec::new();
    for (source, target, label) in edges {
        let Some((input, output)) = label.split_once('/') else { continue };
        let (source, input) = (states.insert_full(source).0, inputs.insert_full(input.trim()).0);
        moves.resize(moves.len().max(source + 1), Vec::new());
        let row = &mut moves[source];
        row.resize(row.len().max(input + 1), (source, 0));
        row[input] = (states.insert_full(target).0, outputs.insert_full(output.trim()).0);
    }
    Stack(moves)
}

fn search_for(stack: &Stack, bug: Bug, line: Line, seed: u64) -> Run {
    let model = stack.plant(bug, line, seed);
    let (crash_property, mut settings) = (property_for(&model), Settings::default());
    settings.seed = seed;
    let (mut target, mut steps, mut first_crash) = (simulated(&model, seed), 0, None);
    let watched = |input: Option<usize>| {
        steps += u64::from(input.is_some());
        target(input)
            .inspect(|output: &Output| first_crash = first_crash.or(output.holds("crash").then_some(steps)))
    };
    let outcome = drive(&crash_property, model.inputs(), &settings, (0, false), watched);
    let is_found = outcome.score(&model, &crash_property).1 >= FOUND;
    Run { is_found, first_crash: first_crash.unwrap_or(outcome.steps), steps: outcome.steps }
}

/// A cell of the table: the bugs found, and the mean steps to the first crash and to the stop.
fn cell(runs: &[&Run]) -> String {
    let mean = |figure: fn(&Run) -> u64| {
        (runs.iter().map(|run| (figure(run) as f64).ln()).sum::<f64>() / runs.len() as f64).exp() / 1e3
    };
    let found = runs.iter().filter(|run| run.is_found).count();
    format!("{found}/{}, {:.1}k, {:.0}k", runs.len(), mean(|run| run.first_crash), mean(|run| run.steps))
}

fn main() {
    let stacks: Vec<Stack> = match env::args().skip(1).find(|argument| !argument.starts_with('-')) {
        None => SIZES
            .iter()
            .zip(1..)
            .map(|(&(states, inputs), seed)| Stack::random(seed, states, inputs))
            .collect(),
        Some(folder) => {
            let mut paths: Vec<_> =
                fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
            paths.sort();
            paths
                .iter()
                .filter(|path| path.extension().is_some_and(|it| it == "dot"))
                .map(|path| read_stack(path))
                .collect()
        }
    };
    println!("Found, steps to the first crash, and steps to the stop, as geometric means.\n");
    println!(
        "| line | {} | all |\n| --- |{}",
        BUGS.map(|(name, _)| name).join(" | "),
        " ---: |".repeat(BUGS.len() + 1)
    );
    for line in [Line::Clean, Line::Lossy, Line::Chatty] {
        let run_all = |bug| {
            stacks
                .iter()
                .flat_map(|stack| SEEDS.map(move |seed| search_for(stack, bug, line, seed)))
                .collect()
        };
        let columns: Vec<Vec<Run>> = thread::scope(|scope| {
            BUGS.map(|(_, bug)| scope.spawn(move || run_all(bug)))
                .into_iter()
                .map(|it| it.join().unwrap())
                .collect()
        });
        let cells: Vec<String> = columns.iter().map(|runs| cell(&Vec::from_iter(runs))).collect();
        println!(
            "| {line:?} | {} | {} |",
            cells.join(" | "),
            cell(&Vec::from_iter(columns.iter().flatten()))
        );
    }
}
