//! Estimates the probabilities of a hypothesis by shrinking them towards common means (empirical Bayes).
//!
//! One source of chance often shows in many states. Their frequencies then differ by sampling error alone,
//! and a plan would take detours to the lucky ones. So each frequency is drawn towards the mean for its
//! output, the more strongly the less the frequencies spread beyond that error.

use crate::mdp::{Mdp, Transition};
use crate::methods::hypothesis::{Hypothesis, samples};

/// An output must come by chance in this many cells to be shrunk. Fewer frequencies say too little about
/// their spread.
const FEWEST_CELLS: usize = 4;
/// The mean counts for at most this many samples, so that enough of a state's own samples always prevail.
const MOST_BORROWED: f64 = 300.0;

/// The mean rate of an output, and how many samples that mean counts for. Each of the `cells` has the
/// output's count and the cell's samples.
fn common_rate(cells: &[(f64, f64)]) -> (f64, f64) {
    if cells.len() < FEWEST_CELLS {
        return (0.0, 0.0);
    }
    let total: f64 = cells.iter().map(|(_, samples)| samples).sum();
    let mean = cells.iter().map(|(count, _)| count).sum::<f64>() / total;
    let spread: f64 = cells.iter().map(|(count, samples)| (count - mean * samples).powi(2) / samples).sum();
    // The method of moments, for the beta-binomial law.
    let excess = spread / (mean * (1.0 - mean)) - (cells.len() - 1) as f64;
    let leverage = total - cells.iter().map(|(_, samples)| samples * samples).sum::<f64>() / total;
    (mean, if excess > 0.0 { (leverage / excess - 1.0).clamp(0.0, MOST_BORROWED) } else { MOST_BORROWED })
}

/// The MDP of `hypothesis` with shrunk probabilities.
pub(super) fn shrunk(hypothesis: &Hypothesis) -> Mdp {
    let outputs =
        hypothesis.cells.iter().flatten().chain(&hypothesis.start).map(|edge| edge.output as usize + 1);
    let mut by_output = vec![Vec::new(); outputs.max().unwrap_or(0)];
    for cell in hypothesis.cells.iter().filter(|cell| cell.len() > 1) {
        let samples = samples(cell);
        cell.iter().for_each(|edge| by_output[edge.output as usize].push((f64::from(edge.count), samples)));
    }
    let rates: Vec<_> = by_output.iter().map(|cells| common_rate(cells)).collect();
    hypothesis.mdp(|edge, samples| {
        let (mean, borrowed) = rates[edge.output as usize];
        let probability = (f64::from(edge.count) + borrowed * mean) / (samples + borrowed);
        Transition { output: edge.output, target: edge.target, probability }
    })
}
