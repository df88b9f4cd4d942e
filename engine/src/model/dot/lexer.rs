//! Splits Graphviz's DOT language into tokens.

use std::borrow::Cow;

use crate::model::ModelError;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token<'a> {
    /// A keyword, or a name without quotes.
    Word(&'a str),
    /// With its escapes resolved.
    Quoted(Cow<'a, str>),
    /// The markup between the outer angle brackets.
    Html(&'a str),
    Arrow,
    Sign(char),
    End,
}

pub(super) struct Lexer<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Lexer<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { rest: text.trim_start_matches('\u{feff}'), line: 1 }
    }

    /// The next token, and the line on which it starts.
    pub(super) fn next(&mut self) -> Result<(Token<'a>, usize), ModelError> {
        self.skip_blanks()?;
        let line = self.line;
        let is_word =
            |c: char| c.is_alphanumeric() || matches!(c, '_' | '.') || !(c.is_ascii() || c.is_whitespace());
        let token = match self.rest.chars().next() {
            None => Token::End,
            Some('"') => Token::Quoted(self.quoted()?),
            Some('“' | '„' | '”') => Token::Quoted(self.typographic()?.into()),
            Some('<') => self.html()?,
            Some('-') if self.rest.starts_with("->") => {
                self.advance(2);
                Token::Arrow
            }
            Some('-') if self.rest.starts_with("--") => {
                return Err(ModelError::new(line, "an edge needs a direction; write `->` in a `digraph`"));
            }
            Some(first) if is_word(first) || first == '-' => {
                let tail = &self.rest[first.len_utf8()..];
                Token::Word(self.advance(first.len_utf8() + tail.find(|c| !is_word(c)).unwrap_or(tail.len())))
            }
            Some(sign) => {
                self.advance(sign.len_utf8());
                Token::Sign(sign)
            }
        };
        Ok((token, line))
    }

    fn advance(&mut self, length: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(length);
        self.line += taken.bytes().filter(|&byte| byte == b'\n').count();
        taken
    }

    fn skip_blanks(&mut self) -> Result<(), ModelError> {
        loop {
            self.advance(self.rest.len() - self.rest.trim_start().len());
            if self.rest.starts_with("//") || self.rest.starts_with('#') {
                self.advance(self.rest.find(['\n', '\r']).unwrap_or(self.rest.len()));
            } else if let Some(comment) = self.rest.strip_prefix("/*") {
                let end = comment
                    .find("*/")
                    .ok_or_else(|| ModelError::new(self.line, "this comment is never closed; add `*/`"))?;
                self.advance(end + "/**/".len());
            } else {
                return Ok(());
            }
        }
    }

    fn quoted(&mut self) -> Result<Cow<'a, str>, ModelError> {
        let mut is_escaped = false;
        let end = self.rest[1..].find(|c| {
            !std::mem::replace(&mut is_escaped, false) && {
                is_escaped = c == '\\';
                c == '"'
            }
        });
        let end = end.ok_or_else(|| self.unclosed_quote())?;
        let raw = &self.advance(end + 2)[1..=end];
        if !raw.contains('\\') {
            return Ok(Cow::Borrowed(raw));
        }
        let (mut text, mut characters) = (String::new(), raw.chars().peekable());
        while let Some(character) = characters.next() {
            match (character, characters.next_if(|_| character == '\\')) {
                (_, None) => text.push(character),
                (_, Some(plain @ ('"' | '\\'))) => text.push(plain),
                (_, Some('n' | 'l' | 'r')) => text.push('\n'),
                // Graphviz breaks long lines like this.
                (_, Some('\n')) => {}
                (_, Some('\r')) => drop(characters.next_if_eq(&'\n')),
                (_, Some(other)) => text.extend(['\\', other]),
            }
        }
        Ok(Cow::Owned(text))
    }

    /// Text between the quotes that a word processor puts in place of plain ones.
    fn typographic(&mut self) -> Result<&'a str, ModelError> {
        const QUOTE_BYTES: usize = '“'.len_utf8();
        let length = self.rest[QUOTE_BYTES..].find(['“', '”']).ok_or_else(|| self.unclosed_quote())?;
        Ok(&self.advance(length + 2 * QUOTE_BYTES)[QUOTE_BYTES..][..length])
    }

    fn unclosed_quote(&self) -> ModelError {
        ModelError::new(self.line, "this quote is never closed; add the closing one")
    }

    fn html(&mut self) -> Result<Token<'a>, ModelError> {
        let mut depth = 0_i64;
        let end = self.rest.find(|c| {
            depth += i64::from(c == '<') - i64::from(c == '>');
            depth == 0
        });
        let end = end.ok_or_else(|| ModelError::new(self.line, "this `<` is never closed; add `>`"))?;
        Ok(Token::Html(&self.advance(end + 1)[1..end]))
    }
}
