//! Advice for the parts of PRISM's language that probbbc does not have.

use super::lexer::{Spanned, Token};

pub(super) const ARITHMETIC: &str = "arithmetic is not supported; work it out, and write the plain number";
pub(super) const REWARDS: &str = "rewards and steady states are not supported; ask for Pmax=? or Pmin=?";
pub(super) const REWARD_BOUND: &str = "a bound on rewards is not supported; bound the steps, as in F<=10";
const FILTER: &str = "filters are not supported, as a property starts from reset; write only its `P` and the \
    brackets after that, and for another first state give `check` the flag `--initial`";

pub(super) fn is_arithmetic(token: &Token) -> bool {
    matches!(token, Token::Sign("+" | "-" | "*" | "/" | "^"))
}

/// If `tokens` stand where a number belongs and begin a calculation, the index of its first operator.
pub(super) fn operator_in_number(tokens: &[Spanned]) -> Option<usize> {
    let operand = tokens.iter().position(|(token, _)| *token != Token::Sign("("))?;
    let is_value = matches!(tokens[operand].0, Token::Word(_) | Token::Number(_));
    (is_value && is_arithmetic(&tokens.get(operand + 1)?.0)).then_some(operand + 1)
}

/// The advice for `tokens` that stand where a formula belongs, if they begin something else that PRISM has.
pub(super) fn in_place_of_formula(tokens: &[Spanned]) -> Option<&'static str> {
    let token = |index: usize| tokens.get(index).map(|(token, _)| token);
    let Token::Word(word) = token(0)? else { return None };
    let is_operand = |next: &str| !matches!(next, "U" | "W" | "R");
    Some(match (&**word, token(1)?) {
        ("filter", Token::Sign("(")) => FILTER,
        ("multi", Token::Sign("(")) => {
            "queries with several objectives are not supported; ask each by itself"
        }
        ("E", Token::Sign("[")) => {
            "the path quantifier `E` is not supported; ask Pmax=? [ … ], which is above 0 if some finite path satisfies the formula"
        }
        ("A", Token::Sign("[")) => {
            "the path quantifier `A` is not supported; ask Pmin=? [ … ], or give `check` the threshold P>=1 [ … ]"
        }
        ("P" | "Pmax" | "Pmin", Token::Sign("=" | "<" | "<=" | ">" | ">=")) => {
            "a probability within a formula is not supported; a property has one `P`, at its start"
        }
        ("formula", Token::Word(name)) if is_operand(name) => {
            "`formula` belongs in a property file, as in formula bad = \"a\" | \"b\";"
        }
        ("const", Token::Word(name)) if is_operand(name) => {
            "`const` belongs in a property file; give the path of one, or write the number itself"
        }
        ("label", Token::Quoted(_)) => {
            "`label` belongs in a property file, as in label \"bad\" = \"a\" | \"b\";"
        }
        _ => return None,
    })
}

/// The advice for a sign that no supported property holds.
pub(super) fn for_sign(token: &Token) -> Option<&'static str> {
    match token {
        Token::Sign("{") => Some(FILTER),
        _ if is_arithmetic(token) => Some(
            "arithmetic is not supported; if the sign belongs to a proposition, put that in double quotes",
        ),
        _ => None,
    }
}
