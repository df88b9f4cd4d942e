//! Recognises the echo of a request, which a line editor may wrap, scroll or draw anew.

use std::sync::Arc;

use super::pattern::without_white_space;
use super::protocol::Request;
use super::terminal::decode;

/// A line that holds this many characters from the start of a request is its echo, whatever comes before
/// them.
const IDENTIFYING_LENGTH: usize = 16;
/// Even a small receive buffer keeps this many characters of a request, and few replies begin with as many of
/// them.
const SURVIVING_LENGTH: usize = 6;
/// The echo of a longer request is recognised only whole, because matching pieces takes quadratic time.
const LONGEST_ECHO_IN_PIECES: usize = 4096;

/// An echo that has not come in full. White space is left out of every comparison, as wrapping adds some.
pub(crate) struct Echo {
    text: Arc<str>,
    /// How many bytes of it have come.
    seen: usize,
    pub(crate) is_required: bool,
}

/// How a line relates to the expected echo.
pub(crate) enum Fit<'a> {
    /// The line ends the echo. `before` stood in front of it.
    End {
        before: &'a str,
    },
    Piece,
    Not,
}

impl Echo {
    pub(crate) fn of(request: &Request) -> Option<Self> {
        Some(Self { text: request.echo.clone()?, seen: 0, is_required: request.must_echo })
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.seen > 0
    }

    /// Consumes `line` if it is the echo, or the next piece of it.
    pub(crate) fn take<'a>(&mut self, line: &'a str) -> Fit<'a> {
        if let Some(before) = self.strip_from_end(line) {
            return Fit::End { before };
        }
        let Some(end) = self.end_of_piece(line) else { return Fit::Not };
        self.seen = self.seen.max(end);
        if self.seen == self.text.len() { Fit::End { before: "" } } else { Fit::Piece }
    }

    /// Whether an unfinished line could become the echo.
    pub(crate) fn may_be(&self, line: &str) -> bool {
        self.is_whole_in(line) || self.end_of_piece(line).is_some()
    }

    pub(crate) fn is_whole_in(&self, line: &str) -> bool {
        self.strip_from_end(line).is_some()
    }

    /// Whether `line` looks like the request with bytes lost or changed.
    pub(crate) fn resembles(&self, line: &str) -> bool {
        let line = without_white_space(line);
        let mut rest = self.text.chars();
        let lacks_bytes = line.chars().all(|wanted| rest.any(|it| it == wanted))
            && (line.chars().next() == self.text.chars().next()
                || 2 * line.len() >= self.text.len().min(IDENTIFYING_LENGTH));
        let length = self.text.chars().count();
        let changed = line.chars().zip(self.text.chars()).filter(|(a, b)| a != b).count();
        !line.is_empty() && (lacks_bytes || (line.chars().count() == length && 4 * changed <= length))
    }

    /// For a line in which other text has interrupted the echo: each possible rest of it after the echoed
    /// characters.
    pub(crate) fn interruptions<'a>(&self, line: &'a str) -> impl Iterator<Item = &'a str> {
        let mut wanted = self.text[self.seen..].chars();
        let visible = line.char_indices().filter(|(_, character)| !character.is_whitespace());
        let shared = visible.take_while(move |(_, character)| wanted.next() == Some(*character));
        shared.map(move |(index, character)| &line[index + character.len_utf8()..])
    }

    fn strip_from_end<'a>(&self, line: &'a str) -> Option<&'a str> {
        let mut rest = line;
        for wanted in self.text.chars().rev() {
            rest = rest.trim_end().strip_suffix(wanted)?;
        }
        Some(rest)
    }

    /// If `line` is the next piece of the echo: where in the request it ends. A piece may overlap the earlier
    /// ones, but may not leave a gap.
    fn end_of_piece(&self, line: &str) -> Option<usize> {
        if !self.is_required || self.text.len() > LONGEST_ECHO_IN_PIECES {
            return None;
        }
        let piece = without_white_space(line);
        let end_of = |piece: &str| {
            let start = (0..=self.seen).rev().find(|&start| {
                self.text.get(start..).is_some_and(|rest| rest.starts_with(piece))
                    && (start == 0 || start + piece.len() > self.seen)
            });
            start.filter(|_| !piece.is_empty()).map(|start| start + piece.len())
        };
        // An editor that scrolls sideways marks the cut with `<`.
        let scrolled = || end_of(piece.strip_prefix('<').filter(|_| self.has_begun())?);
        let after_prompt = || end_of(&piece[piece.find(self.text.get(..IDENTIFYING_LENGTH)?)?..]);
        end_of(&piece).or_else(scrolled).or_else(after_prompt)
    }
}

/// Whether `reply` begins with `request`, but with bytes lost or changed.
pub(crate) fn is_damaged_copy(reply: &str, request: &[u8]) -> bool {
    let echo = Echo {
        text: without_white_space(&String::from_utf8_lossy(request)).into(),
        seen: 0,
        is_required: true,
    };
    let squeezed = without_white_space(reply);
    echo.text.get(..SURVIVING_LENGTH).is_some_and(|start| squeezed.starts_with(start))
        && !squeezed.starts_with(&*echo.text)
        && echo.resembles(reply.lines().next().unwrap_or_default())
}

/// The message for a request that came back with bytes lost or changed.
pub(crate) fn damaged_echo(request: &[u8]) -> String {
    format!(
        "the echo of \"{:.80}\" is damaged, so the board may have lost some of it; write `char_delay = \"2ms\"`, \
         or put log lines that break into the echo in `ignore`",
        decode(request.trim_ascii())
    )
}
