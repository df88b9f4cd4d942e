//! The constants, labels and formulas of a property file. As in PRISM, one may be used above its definition.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::PropertyError;
use super::lexer::{Spanned, Token};
use super::parser::{begins_query, is_keyword};
use crate::nearest;
use crate::text::MAX_DEPTH;

/// The limit on a file's tokens once its labels are filled in. Without it, labels that name other labels
/// could double the size with each line.
const MAX_TOKENS: usize = 100_000;

/// For each name, the place of each of its definitions and the tokens after the name, in the file's order.
type Table<'a> = FxHashMap<&'a str, Vec<(usize, &'a [Spanned])>>;

#[derive(Default)]
pub(super) struct Definitions<'a> {
    /// Values of constants, which take the place of the file's own.
    given: &'a [(String, f64)],
    constants: Table<'a>,
    /// The formulas too, as a name means the same with and without quotes.
    labels: Table<'a>,
    tokens_made: usize,
}

impl<'a> Definitions<'a> {
    pub(super) fn new(given: &'a [(String, f64)]) -> Self {
        Self { given, ..Self::default() }
    }

    /// Notes the `statement` if it is a definition, and says whether it is.
    pub(super) fn take(&mut self, statement: &'a [Spanned]) -> Result<bool, PropertyError> {
        use Token::{Quoted, Sign, Word};
        let [(Word(keyword), start), rest @ ..] = statement else { return Ok(false) };
        let (table, name, value) = match (&**keyword, rest) {
            ("const", [(Word(_), _), (Word(name), _), value @ ..] | [(Word(name), _), value @ ..]) => {
                (&mut self.constants, name, value)
            }
            ("label" | "formula", [(Quoted(name) | Word(name), _), (Sign("="), _), ..]) => {
                (&mut self.labels, name, &rest[1..])
            }
            ("label" | "formula", [(Quoted(name) | Word(name), _), (_, next), ..]) if !is_keyword(name) => {
                return Err(PropertyError::new(
                    next.start,
                    "write `=` between a name and what it stands for",
                ));
            }
            _ => return Ok(false),
        };
        // An unused definition is not parsed, so a gate that had slipped into it would be lost in silence.
        let is_bracket = |(token, _): &Spanned| *token == Sign("[");
        let up_to_bracket = &rest[..rest.iter().rposition(is_bracket).unwrap_or(0)];
        if let Some(query) = up_to_bracket.windows(2).find(|it| begins_query(it)) {
            let cause = format!(
                "this property is a part of the definition of `{name:.60}`; complete that, and end it with `;`"
            );
            return Err(PropertyError::new(query[0].1.start, cause));
        }
        table.entry(name).or_default().push((start.start, value));
        Ok(true)
    }

    /// Refuses a given constant that is none of the file's `tokens`. PRISM lets a model declare it instead.
    pub(super) fn check_given(&self, tokens: &[Spanned]) -> Result<(), PropertyError> {
        let is_named = |name: &str| tokens.iter().any(|it| matches!(&it.0, Token::Word(it) if **it == *name));
        let Some((name, _)) = self.given.iter().find(|(name, _)| !is_named(name)) else { return Ok(()) };
        let known = self.constants.keys().copied().collect::<BTreeSet<_>>().into_iter();
        let remedy =
            nearest(name, known).map_or("it has none".into(), |it| format!("the nearest is `{it:.60}`"));
        Err(PropertyError::new(0, format!("the file has no constant `{name:.60}`; {remedy}")))
    }

    /// The `tokens` of the statement at this `place`, with what each name stands for.
    pub(super) fn filled_in(
        &mut self,
        tokens: &[Spanned],
        place: usize,
    ) -> Result<Vec<Spanned>, PropertyError> {
        let mut filled = Vec::new();
        self.fill(tokens, place, 0, &mut filled).map(|()| filled)
    }

    fn fill(
        &mut self,
        tokens: &[Spanned],
        place: usize,
        depth: usize,
        filled: &mut Vec<Spanned>,
    ) -> Result<(), PropertyError> {
        for (token, span) in tokens {
            self.tokens_made += 1;
            if self.tokens_made > MAX_TOKENS {
                let cause = format!(
                    "with its labels filled in, the file is past the limit of {MAX_TOKENS} names and signs; split it"
                );
                return Err(PropertyError::new(span.start, cause));
            }
            let (constant, label) = match token {
                Token::Word(name) if is_keyword(name) => (self.constant(name, place, 0), None),
                Token::Word(name) => (self.constant(name, place, 0), find(&self.labels, name, place)),
                Token::Quoted(name) => (None, find(&self.labels, name, place)),
                _ => (None, None),
            };
            match (constant, label) {
                (None, Some(_)) if depth > MAX_DEPTH => {
                    let cause = format!(
                        "labels name each other in a circle, or over {MAX_DEPTH} deep; write this one out"
                    );
                    return Err(PropertyError::new(span.start, cause));
                }
                (None, Some((its_place, value))) => {
                    filled.push((Token::Sign("("), value[0].1.clone()));
                    self.fill(&value[1..], its_place, depth + 1, filled)?;
                    filled.push((Token::Sign(")"), value[value.len() - 1].1.clone()));
                }
                (constant, _) => filled.push((constant.unwrap_or_else(|| token.clone()), span.clone())),
            }
        }
        Ok(())
    }

    /// If `name` is a constant: its number, or an invalid token with the reason why it cannot be used.
    fn constant(&self, name: &str, place: usize, depth: usize) -> Option<Token> {
        if let Some(&(_, number)) = self.given.iter().rfind(|(other, _)| other == name) {
            return Some(Token::Number(number));
        }
        let cause = match find(&self.constants, name, place)? {
            (_, [(Token::Sign("="), _), (number @ Token::Number(_), _)]) => return Some(number.clone()),
            (place, [(Token::Sign("="), _), (Token::Word(other), _)])
                if depth < MAX_DEPTH
                    && let Some(value) = self.constant(other, place, depth + 1) =>
            {
                return Some(value);
            }
            (_, []) => "has no value",
            _ => "needs a plain number as its value, with no arithmetic",
        };
        let remedy = format!(
            "write `--const {name:.60}=NUMBER` for `check`, or `constants.{name:.60} = NUMBER` in a spec"
        );
        Some(Token::Invalid(format!("the constant `{name:.60}` {cause}; {remedy}").into()))
    }
}

/// The last definition of `name` above `place`, or else the first below. Within its own, it is the target's name.
fn find<'a>(table: &Table<'a>, name: &str, place: usize) -> Option<(usize, &'a [Spanned])> {
    let all = table.get(name)?;
    let above = all.partition_point(|it| it.0 < place);
    Some(all[above.saturating_sub(1)]).filter(|it| it.0 != place)
}

/// Whether the `tokens` begin a definition, and not a formula with a proposition called `const` or `label`.
pub(super) fn begins_definition(tokens: &[Spanned]) -> bool {
    matches!(tokens, [(Token::Word(keyword), _), (Token::Word(name) | Token::Quoted(name), _), rest @ ..]
        if matches!(&**keyword, "const" | "label" | "formula")
            && (!is_keyword(name) || matches!(rest, [(Token::Sign("="), _), ..])))
}
