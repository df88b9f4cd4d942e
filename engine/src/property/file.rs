//! Splits a PRISM property file into its properties, with constants and labels filled in.

use super::PropertyError;
use super::definitions::{Definitions, begins_definition};
use super::lexer::{Spanned, Token};
use super::parser::begins_query;

const MAX_PROPERTIES: usize = 1_000;

/// One property, with its tokens and the characters that it spans.
pub(super) struct Entry {
    pub(super) tokens: Vec<Spanned>,
    pub(super) span: std::ops::Range<usize>,
    pub(super) name: Option<String>,
    /// The text without its name and comments, and with constants and labels filled in.
    pub(super) standalone_text: String,
}

/// The `given` values of constants take the place of the file's own.
pub(super) fn entries(
    characters: &[char],
    tokens: &[Spanned],
    given: &[(String, f64)],
) -> Result<Vec<Entry>, PropertyError> {
    let (mut definitions, mut properties) = (Definitions::new(given), Vec::new());
    for statement in statements(characters, tokens) {
        if definitions.take(statement)? {
            continue;
        } else if properties.len() == MAX_PROPERTIES {
            let cause = format!("the file has more than the limit of {MAX_PROPERTIES} properties");
            return Err(PropertyError::new(statement[0].1.start, cause));
        }
        properties.push(statement);
    }
    definitions.check_given(tokens)?;
    let entry = |statement: &[Spanned]| {
        let span = statement[0].1.start..statement[statement.len() - 1].1.end;
        let (name, property) = match statement {
            [(Token::Quoted(name), _), (Token::Sign(":"), _), rest @ ..] => (Some(name.to_string()), rest),
            _ => (None, statement),
        };
        let mut tokens = definitions.filled_in(property, span.start)?;
        let standalone_text = spelled_out(characters, &tokens);
        tokens.push((Token::End, span.end..span.end));
        Ok(Entry { tokens, span, name, standalone_text })
    };
    properties.into_iter().map(entry).collect()
}

/// The tokens as they were written, with a space wherever they did not touch.
fn spelled_out(characters: &[char], tokens: &[Spanned]) -> String {
    let (mut text, mut last_end) = (String::new(), None);
    for (token, place) in tokens {
        if last_end.replace(place.end).is_some_and(|end| end != place.start) {
            text.push(' ');
        }
        match token {
            // The parentheses around a filled-in label are not in the file, so signs are not copied from it.
            Token::Sign(sign) => text += sign,
            // A constant stands at the place of its name.
            Token::Number(number) if !matches!(characters[place.start], '0'..='9' | '.') => {
                text += &number.to_string()
            }
            _ => text.extend(&characters[place.clone()]),
        }
    }
    text
}

/// Splits tokens into statements. One ends at a semicolon, or at a line's end unless it is between brackets or an
/// operator stands next to the line break. A definition, or a name at a line's start, always begins a new one,
/// so that a mistake above it cannot hide it.
fn statements<'a>(characters: &[char], tokens: &'a [Spanned]) -> impl Iterator<Item = &'a [Spanned]> {
    let is_operator = |token: &Token| match token {
        Token::Word(word) => matches!(&**word, "U" | "W" | "R"),
        Token::Sign(sign) => !matches!(*sign, "(" | ")" | "]" | "}" | "!"),
        _ => false,
    };
    let from = |place: usize| &tokens[tokens.partition_point(|(_, it)| it.start < place)..];
    // `R` also begins a property about rewards: after a whole property, and as `R=?` or `R{`.
    let is_reward = move |last: &Token, (next, place): &Spanned| {
        let is_query =
            matches!(from(place.end), [(Token::Sign("{"), _), ..] | [_, (Token::Sign("?"), _), ..]);
        matches!(next, Token::Word(_)) && (is_query || *last == Token::Sign("]"))
    };
    let share_line = |last: &Spanned, next: &Spanned| !characters[last.1.end..next.1.start].contains(&'\n');
    let is_in_section = move |last: &Spanned, next: &Spanned| {
        let line = from(next.1.start);
        let begins_named = match line {
            // After an operator, it may be the middle of `a ? b : c`.
            [(Token::Quoted(_), _), (Token::Sign(":"), _), rest @ ..] => {
                !is_operator(&last.0) || begins_query(rest)
            }
            _ => false,
        };
        !begins_definition(line) && (!begins_named || share_line(last, next))
    };
    let split = move |section: &'a [Spanned]| {
        let never_closed = never_closed(section);
        let (mut depth, mut is_spoiled) = (0_usize, false);
        section.chunk_by(move |last, next| {
            match last.0 {
                Token::Sign("(" | "[") if never_closed.binary_search(&last.1.start).is_ok() => {
                    is_spoiled = true
                }
                Token::Sign("(" | "[") => depth += 1,
                Token::Sign(")" | "]") => depth = depth.saturating_sub(1),
                _ => {}
            }
            let is_joined = is_operator(&last.0) || (is_operator(&next.0) && !is_reward(&last.0, next));
            // A property that was left unfinished must not swallow the next.
            let is_unfinished = is_joined && !(is_spoiled && begins_query(from(next.1.start)));
            let goes_on = depth > 0 || is_unfinished || share_line(last, next);
            is_spoiled &= goes_on;
            goes_on
        })
    };
    tokens
        .split(|(token, _)| matches!(token, Token::Sign(";") | Token::End))
        .flat_map(move |tokens| tokens.chunk_by(is_in_section))
        .flat_map(split)
}

/// The places of the brackets that are never closed, in order. Either kind closes either, as in `F[1,3)`.
fn never_closed(tokens: &[Spanned]) -> Vec<usize> {
    let mut open = Vec::new();
    for (token, place) in tokens {
        match token {
            Token::Sign("(" | "[") => open.push(place.start),
            Token::Sign(")" | "]") => drop(open.pop()),
            _ => {}
        }
    }
    open
}
