//! Formulas and their probabilities straight from the definitions. Shares no code with the checker.

use std::fmt::{self, Write};

/// The propositions. A state shows those whose bits are set in its letter.
const NAMES: [&str; 2] = ["a", "b"];

/// The first position that an operator looks at, and the last unless it is unbounded.
pub(crate) type Bound = (usize, Option<usize>);

#[derive(Clone, Debug)]
pub(crate) enum Formula {
    Constant(bool),
    Holds(usize),
    StepsBelow(usize),
    Not(Box<Formula>),
    Boolean(&'static str, Box<[Formula; 2]>),
    Next(Box<Formula>),
    /// `F` or `G`.
    Unary(char, Bound, Box<Formula>),
    /// `U`, `W` or `R`.
    Binary(char, Bound, Box<[Formula; 2]>),
}

impl fmt::Display for Formula {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let written = |bound: &Bound| match bound {
            (0, None) => String::new(),
            (first, None) => format!(">={first}"),
            (first, Some(last)) => format!("[{first},{last}]"),
        };
        match self {
            Self::Constant(value) => write!(out, "{value}"),
            Self::Holds(bit) => write!(out, "{}", NAMES[*bit]),
            Self::StepsBelow(bound) => write!(out, "steps<{bound}"),
            Self::Not(inner) => write!(out, "!({inner})"),
            Self::Boolean(sign, parts) => write!(out, "({}) {sign} ({})", parts[0], parts[1]),
            Self::Next(inner) => write!(out, "X ({inner})"),
            Self::Unary(sign, bound, inner) => write!(out, "{sign}{} ({inner})", written(bound)),
            Self::Binary(sign, bound, parts) => {
                write!(out, "({}) {sign}{} ({})", parts[0], written(bound), parts[1])
            }
        }
    }
}

/// Letters that go on for ever: after the last comes the one at `loops_to`.
struct Word {
    letters: Vec<u8>,
    loops_to: usize,
}

impl Word {
    fn letter(&self, position: usize) -> u8 {
        let lap = self.letters.len() - self.loops_to;
        self.letters[position.checked_sub(self.loops_to).map_or(position, |past| self.loops_to + past % lap)]
    }

    fn satisfies(&self, formula: &Formula, now: usize) -> bool {
        /// No generated bound on `steps` is larger.
        const SETTLED: usize = 4;
        let positions = |&(first, last): &Bound| {
            let all_seen = (now + first).max(self.loops_to).max(SETTLED) + self.letters.len() - self.loops_to;
            now + first..=last.map_or(all_seen, |last| now + last)
        };
        let until = |bound: &Bound, left: &dyn Fn(usize) -> bool, right: &dyn Fn(usize) -> bool| {
            positions(bound).any(|end| right(end) && (now..end).all(left))
        };
        match formula {
            Formula::Constant(value) => *value,
            Formula::Holds(bit) => self.letter(now) >> bit & 1 == 1,
            Formula::StepsBelow(bound) => now < *bound,
            Formula::Not(inner) => !self.satisfies(inner, now),
            Formula::Next(inner) => self.satisfies(inner, now + 1),
            Formula::Unary('F', bound, inner) => positions(bound).any(|at| self.satisfies(inner, at)),
            Formula::Unary(_, bound, inner) => positions(bound).all(|at| self.satisfies(inner, at)),
            Formula::Boolean(sign, parts) => {
                let (left, right) = (self.satisfies(&parts[0], now), self.satisfies(&parts[1], now));
                match *sign {
                    "&" => left && right,
                    "|" => left || right,
                    "=>" => !left || right,
                    _ => left == right,
                }
            }
            Formula::Binary(sign, bound, parts) => {
                let (left, right) = (|at| self.satisfies(&parts[0], at), |at| self.satisfies(&parts[1], at));
                match sign {
                    'U' => until(bound, &left, &right),
                    'W' => !until(bound, &|at| !right(at), &|at| !left(at) && !right(at)),
                    _ => !until(bound, &|at| !left(at), &|at| !right(at)),
                }
            }
        }
    }
}

pub(crate) type Distribution = Vec<(usize, f64)>;

/// An MDP that starts in state 0.
#[derive(Clone, Debug)]
pub(crate) struct Mdp {
    pub(crate) letters: Vec<u8>,
    /// For each state, a distribution for each input.
    pub(crate) moves: Vec<Vec<Distribution>>,
}

impl Mdp {
    /// Each state also shows its number, so that a strategy can tell where it is.
    pub(crate) fn dot(&self) -> String {
        let mut text = String::from("digraph {\n__start0 -> 0\n");
        for (state, (letter, moves)) in self.letters.iter().zip(&self.moves).enumerate() {
            let names = [0, 1].map(|bit| if letter >> bit & 1 == 1 { NAMES[bit] } else { "" });
            writeln!(text, "{state} [label=\"s{state}__{}\"]", names.join("__")).unwrap();
            for (input, distribution) in moves.iter().enumerate() {
                for (target, probability) in distribution {
                    writeln!(text, "{state} -> {target} [label=\"i{input}:{probability}\"]").unwrap();
                }
            }
        }
        text + "}"
    }

    /// The least and the greatest probability, by trying each input after each history that extends `path`.
    /// A history ends where `loops_to` gives the position from which it repeats.
    pub(crate) fn over_histories(
        &self,
        formula: &Formula,
        path: &[usize],
        loops_to: &dyn Fn(&[usize]) -> Option<usize>,
    ) -> [f64; 2] {
        if let Some(loops_to) = loops_to(path) {
            let word = Word { letters: path.iter().map(|&state| self.letters[state]).collect(), loops_to };
            return [f64::from(u8::from(word.satisfies(formula, 0))); 2];
        }
        extremes(self.moves[path[path.len() - 1]].iter().map(|distribution| {
            distribution.iter().fold([0.0; 2], |sum, &(target, probability)| {
                let values = self.over_histories(formula, &[path, &[target]].concat(), loops_to);
                [0, 1].map(|side| sum[side] + probability * values[side])
            })
        }))
    }

    /// The least and the greatest probability of `a U b`, by trying each strategy without memory.
    pub(crate) fn over_strategies(&self) -> [f64; 2] {
        let count: usize = self.moves.iter().map(Vec::len).product();
        extremes((0..count).map(|mut strategy| {
            let mut chain = vec![vec![0.0; self.moves.len()]; self.moves.len()];
            for (state, moves) in self.moves.iter().enumerate() {
                let staying = vec![(state, 1.0)];
                let chosen =
                    if self.letters[state] == 0b01 { &moves[strategy % moves.len()] } else { &staying };
                chosen.iter().for_each(|&(target, probability)| chain[state][target] += probability);
                strategy /= moves.len();
            }
            // Where the chain is after 2^40 steps.
            let far = (0..40).fold(chain, |chain, _| squared(&chain));
            [far[0].iter().zip(&self.letters).map(|(share, letter)| share * f64::from(letter >> 1)).sum(); 2]
        }))
    }
}

fn extremes(values: impl Iterator<Item = [f64; 2]>) -> [f64; 2] {
    values.reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]).unwrap()
}

fn squared(chain: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let row = |row: &Vec<f64>| {
        let to = |target: usize| row.iter().zip(chain).map(|(share, next)| share * next[target]).sum::<f64>();
        let total: f64 = (0..row.len()).map(to).sum();
        (0..row.len()).map(|target| to(target) / total).collect()
    };
    chain.iter().map(row).collect()
}
