//! Reads a property by precedence climbing, with PRISM's precedence or with Spot's.

use super::lexer::{Spanned, Token};
use super::{PropertyError, Query, Threshold, unsupported};
use crate::formula::{Formula, Window};
use crate::text::MAX_DEPTH;

const MAX_BOUND: u32 = 50_000;

type Parsed<T> = Result<T, PropertyError>;

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    /// Temporal operators bind more loosely than Boolean ones.
    Prism,
    /// Temporal operators bind more tightly.
    Spot,
}

/// The levels of precedence. An operator of a later level binds more tightly.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Level {
    Loosest,
    PrismUntil,
    Implies,
    Iff,
    Or,
    And,
    SpotUntil,
    Tightest,
}

pub(super) fn parse(tokens: &[Spanned]) -> Parsed<(Query, Formula)> {
    for (token, place) in tokens {
        let cause = match token {
            Token::Invalid(cause) => cause.to_string(),
            Token::Quoted(name) if name.contains(char::is_whitespace) => format!(
                "a proposition is one word, and \"{name:.60}\" is not; join two propositions with `&`, or write `_` for a space in a model's label"
            ),
            _ => continue,
        };
        return Err(PropertyError::new(place.start, cause));
    }
    let mut parser = Parser { tokens, next: 0, dialect: Dialect::Prism };
    if let Some(query) = parser.query()? {
        parser.expect("[", "the formula goes in square brackets, as in Pmax=? [ F<=10 \"crash\" ]")?;
        let formula = parser.formula(Level::Loosest, 0)?;
        parser.expect("]", "join two formulas with an operator such as `&`, or close the property")?;
        return parser.finish((query, formula));
    }
    let read = |dialect| {
        let mut parser = Parser { tokens, next: 0, dialect };
        let formula = parser.formula(Level::Loosest, 0)?;
        parser.finish(formula)
    };
    let (prism, spot) = (read(Dialect::Prism)?, read(Dialect::Spot)?);
    if prism != spot {
        let cause = format!(
            "this formula is ambiguous: PRISM reads it as `{prism}` and Spot as `{spot}`; write the one that you mean"
        );
        return Err(PropertyError::new(tokens[0].1.start, cause));
    }
    Ok((Query::Maximum, prism))
}

/// Whether the `word` is no proposition unless it is quoted.
pub(super) fn is_keyword(word: &str) -> bool {
    matches!(word, "X" | "F" | "G" | "U" | "W" | "R" | "P" | "Pmax" | "Pmin" | "true" | "false" | "steps")
}

/// Whether the `tokens` begin as `Pmax=?` and `P<=0.1` do.
pub(super) fn begins_query(tokens: &[Spanned]) -> bool {
    matches!(tokens, [(Token::Word(word), _), (Token::Sign("<" | "<=" | ">" | ">=" | "="), _), ..]
        if matches!(&*word.to_lowercase(), "p" | "pmax" | "pmin"))
}

struct Parser<'a> {
    tokens: &'a [Spanned],
    next: usize,
    dialect: Dialect,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> &'a Token {
        &self.tokens[self.next].0
    }

    fn take(&mut self, sign: &'static str) -> bool {
        let found = *self.peek() == Token::Sign(sign);
        self.next += usize::from(found);
        found
    }

    fn refuse<T>(&self, token: usize, cause: impl Into<String>) -> Parsed<T> {
        Err(PropertyError::new(self.tokens[token].1.start, cause))
    }

    fn unexpected<T>(&self, wanted: &str, remedy: &str) -> Parsed<T> {
        let found = match self.peek() {
            Token::Word(word) => format!("`{word:.40}`"),
            Token::Quoted(name) => format!("\"{name:.40}\""),
            Token::Input(name) => format!("input=\"{name:.40}\""),
            Token::Number(number) => format!("the number {number}"),
            Token::Sign(sign) => format!("`{sign}`"),
            Token::End | Token::Invalid(_) => "the end".into(),
        };
        let remedy = unsupported::for_sign(self.peek()).unwrap_or(remedy);
        let remedy = match (self.next.checked_sub(1).map(|last| &self.tokens[last].0), self.peek()) {
            (Some(Token::Word(word)), Token::Sign("=" | "!")) if &**word == "input" => {
                "name an input as in input=\"write\", and any other as in !input=\"write\""
            }
            (Some(Token::Word(word)), Token::Sign("=" | "<" | "<=" | ">" | ">=")) if &**word != "X" => {
                "a target has propositions such as \"crash\", and no variables; only F, G, U, W, R and steps take a bound"
            }
            _ => remedy,
        };
        self.refuse(self.next, format!("expected {wanted}, but found {found}; {remedy}"))
    }

    fn expect(&mut self, sign: &'static str, remedy: &str) -> Parsed<()> {
        if self.take(sign) { Ok(()) } else { self.unexpected(&format!("`{sign}`"), remedy) }
    }

    fn finish<T>(&mut self, parsed: T) -> Parsed<T> {
        self.take(";");
        match self.peek() {
            Token::End => Ok(parsed),
            _ => self.unexpected("the end", "give one property, with a space between two operators"),
        }
    }

    fn query(&mut self) -> Parsed<Option<Query>> {
        if let [(Token::Word(word), _), (Token::Sign("{"), _), ..] = self.tokens
            && &**word == "R"
        {
            return self.refuse(0, unsupported::REWARDS);
        }
        let [(Token::Word(word), _), (Token::Sign(sign @ ("=" | "<" | "<=" | ">" | ">=")), _), ..] =
            self.tokens
        else {
            return Ok(None);
        };
        let is_upper = sign.starts_with('<');
        self.next = 2;
        match (word.to_lowercase().as_str(), *sign) {
            (name @ ("p" | "pmax" | "pmin"), "=") => {
                self.expect("?", "write Pmax=? or Pmin=?, or a threshold such as P<=0.01")?;
                Ok(Some(match name {
                    "p" => Query::Only { place: self.tokens[0].1.start },
                    "pmax" => Query::Maximum,
                    _ => Query::Minimum,
                }))
            }
            ("p", _) => self.threshold(is_upper, sign.len() == 1).map(Some),
            (name @ ("pmax" | "pmin"), _) if is_upper == (name == "pmax") => {
                self.threshold(is_upper, sign.len() == 1).map(Some)
            }
            ("pmax" | "pmin", _) => self.refuse(
                0,
                format!("a threshold must hold under every strategy; write P{sign}, or ask {word}=?"),
            ),
            (name @ ("r" | "rmax" | "rmin" | "s" | "lra" | "lramax" | "lramin"), _)
                if *sign == "=" || **word != *name =>
            {
                self.refuse(0, unsupported::REWARDS)
            }
            _ => {
                self.next = 0;
                Ok(None)
            }
        }
    }

    fn threshold(&mut self, is_upper: bool, is_strict: bool) -> Parsed<Query> {
        self.refuse_arithmetic()?;
        let &Token::Number(probability) = self.peek() else {
            return self.unexpected("a probability", "write a number from 0 to 1, as in P<=0.01");
        };
        if self.tokens[self.next + 1].0 == Token::Sign(",") {
            return self.refuse(self.next + 1, "a number takes a decimal point, as in 0.05");
        }
        if probability > 1.0 {
            return self.refuse(self.next, "a probability is a number from 0 to 1; write 0.05 for 5%");
        }
        self.next += 1;
        Ok(Query::Threshold(Threshold { probability, is_upper, is_strict }))
    }

    fn binary_operator(&self) -> Option<(&'a str, Level)> {
        let is_prism = self.dialect == Dialect::Prism;
        match self.peek() {
            Token::Sign("=>") => Some(("=>", Level::Implies)),
            Token::Sign("<=>") => Some(("<=>", if is_prism { Level::Iff } else { Level::Implies })),
            Token::Sign("|") => Some(("|", Level::Or)),
            Token::Sign("&") => Some(("&", Level::And)),
            Token::Word(word) if matches!(&**word, "U" | "W" | "R") => {
                Some((word, if is_prism { Level::PrismUntil } else { Level::SpotUntil }))
            }
            _ => None,
        }
    }

    /// Reads operators that bind at least as tightly as `min_level`.
    fn formula(&mut self, min_level: Level, depth: usize) -> Parsed<Formula> {
        let mut left = self.operand(depth)?;
        while let Some((operator, level)) = self.binary_operator().filter(|&(_, level)| level >= min_level) {
            self.next += 1;
            if let "&" | "|" = operator {
                let sign = if operator == "&" { "&" } else { "|" };
                let tighter = if level == Level::Or { Level::And } else { Level::SpotUntil };
                let mut parts = vec![left, self.formula(tighter, depth + 1)?];
                while self.take(sign) {
                    parts.push(self.formula(tighter, depth + 1)?);
                }
                left = if sign == "&" { Formula::And(parts) } else { Formula::Or(parts) };
                continue;
            }
            let window = if operator.ends_with('>') { Window::ALWAYS } else { self.window()? };
            let parts = Box::new([left, self.formula(level, depth + 1)?]);
            left = match operator {
                "=>" => Formula::Implies(parts),
                "<=>" => Formula::Iff(parts),
                "U" => Formula::Until(window, parts),
                "W" => Formula::WeakUntil(window, parts),
                _ => Formula::Release(window, parts),
            };
        }
        Ok(left)
    }

    fn operand(&mut self, depth: usize) -> Parsed<Formula> {
        if depth > MAX_DEPTH {
            let cause = format!(
                "the formula is nested deeper than the limit of {MAX_DEPTH}; use a bound such as F[k,k] in place of repeated operators"
            );
            return self.refuse(self.next, cause);
        }
        if let Some(advice) = unsupported::in_place_of_formula(&self.tokens[self.next..]) {
            return self.refuse(self.next, advice);
        }
        let token = self.peek();
        let starts_operand =
            matches!(token, Token::Word(_) | Token::Quoted(_) | Token::Input(_) | Token::Sign("(" | "!"));
        if !starts_operand || self.binary_operator().is_some() {
            return self.unexpected("a formula", "write a proposition such as \"crash\" here");
        }
        self.next += 1;
        let operand_level = if self.dialect == Dialect::Prism { Level::Implies } else { Level::Tightest };
        let inner = |parser: &mut Self, min_level| parser.formula(min_level, depth + 1).map(Box::new);
        Ok(match token {
            Token::Sign("!") => Formula::Not(inner(self, Level::Tightest)?),
            Token::Quoted(name) => Formula::Proposition(name.to_string()),
            Token::Input(name) => Formula::Input(name.to_string()),
            Token::Word(word) => match &**word {
                "true" | "false" => Formula::Constant(&**word == "true"),
                "X" => Formula::Next(inner(self, operand_level)?),
                "F" => Formula::Eventually(self.window()?, inner(self, operand_level)?),
                "G" => Formula::Globally(self.window()?, inner(self, operand_level)?),
                "steps" => match self.comparison()? {
                    Some(window) => steps_within(window),
                    None => Formula::Proposition(word.to_string()),
                },
                _ => Formula::Proposition(word.to_string()),
            },
            _ => {
                let formula = inner(self, Level::Loosest)?;
                self.expect(")", "close the parenthesis, or join two formulas with an operator")?;
                *formula
            }
        })
    }

    fn window(&mut self) -> Parsed<Window> {
        let start = self.next;
        if let [(Token::Sign("{"), _), ..] | [(Token::Sign("^"), _), (Token::Sign("{"), _), ..] =
            self.tokens[start..]
        {
            return self.refuse(start, unsupported::REWARD_BOUND);
        }
        if !self.take("[") {
            return Ok(self.comparison()?.unwrap_or(Window::ALWAYS));
        }
        let first = self.bound()?;
        self.expect(",", "an interval has two ends, as in F[2,5]")?;
        let mut last = Some(self.bound()?);
        if self.take(")") {
            last = last.and_then(|last| last.checked_sub(1));
        } else {
            self.expect("]", "close the interval with `]`, or with `)` to leave its end out")?;
        }
        if last < Some(first) {
            return self.refuse(start, "this interval holds no position; raise its end");
        }
        Ok(Window { first, last })
    }

    fn comparison(&mut self) -> Parsed<Option<Window>> {
        let Some(sign) = ["<=", "<", ">=", ">", "="].into_iter().find(|sign| self.take(sign)) else {
            return Ok(None);
        };
        let start = self.next;
        let (first, last) = match (sign, self.bound()?) {
            ("<", 0) => return self.refuse(start, "no position is below 0; raise the bound"),
            ("<", bound) => (0, Some(bound - 1)),
            ("<=", bound) => (0, Some(bound)),
            (">", bound) => (bound + 1, None),
            (">=", bound) => (bound, None),
            (_, bound) => (bound, Some(bound)),
        };
        Ok(Some(Window { first, last }))
    }

    fn refuse_arithmetic(&self) -> Parsed<()> {
        match unsupported::operator_in_number(&self.tokens[self.next..]) {
            Some(offset) => self.refuse(self.next + offset, unsupported::ARITHMETIC),
            None => Ok(()),
        }
    }

    fn bound(&mut self) -> Parsed<u32> {
        self.refuse_arithmetic()?;
        let is_in_parentheses = self.take("(");
        let bound = self.whole_number()?;
        if is_in_parentheses {
            self.expect(")", "write a bound such as F<=10")?;
            if unsupported::is_arithmetic(self.peek()) {
                return self.refuse(self.next, unsupported::ARITHMETIC);
            }
        }
        Ok(bound)
    }

    fn whole_number(&mut self) -> Parsed<u32> {
        match *self.peek() {
            Token::Number(number) if number > f64::from(MAX_BOUND) => self.refuse(
                self.next,
                format!("this bound is above the limit of {MAX_BOUND}; lower it, or leave it out"),
            ),
            Token::Number(number) if number.fract() == 0.0 => {
                self.next += 1;
                Ok(number as u32)
            }
            Token::Word(_) => self.unexpected(
                "a whole number of steps",
                "write a bound such as F<=10, or give a property file's constant with `--const` or `constants`",
            ),
            _ => self.unexpected("a whole number of steps", "write a bound such as F<=10"),
        }
    }
}

fn steps_within(window: Window) -> Formula {
    let from_first = Formula::Not(Box::new(Formula::StepsBelow(window.first)));
    match window.last.map(|last| Formula::StepsBelow(last + 1)) {
        None => from_first,
        Some(up_to_last) if window.first == 0 => up_to_last,
        Some(up_to_last) => Formula::And(vec![from_first, up_to_last]),
    }
}
