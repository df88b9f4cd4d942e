//! Turns a board's bytes into lines, as a terminal would show them.
//!
//! The parsers of terminal emulators let an unfinished sequence swallow any amount of text, and repair
//! bytes that are not UTF-8. On a noisy line both would hide output, so this one does neither.

use crate::lines::MAX_LINE_BYTES;

/// Stands in a line for bytes that are not text.
pub(crate) const NOISE: char = char::REPLACEMENT_CHARACTER;

const BELL: u8 = 0x07;
const BACKSPACE: u8 = 0x08;
const ESCAPE: u8 = 0x1b;
/// Vertical tab, form feed, the two character set shifts, XON, XOFF and DEL show nothing.
const INVISIBLE: [u8; 7] = [0x0b, 0x0c, 0x0e, 0x0f, 0x11, 0x13, 0x7f];
/// Never part of UTF-8, so it decodes to [`NOISE`].
const NOISE_BYTE: u8 = 0xff;
/// Wider than any terminal. It bounds what one cursor move can cost.
const MAX_COLUMNS: usize = 256;
/// A progress bar overwrites its line without end.
const MAX_OVERWRITTEN_BYTES: usize = 4096;

/// How far into an escape sequence (ECMA-48) the stream is.
#[derive(Clone, Copy, Default)]
enum Escape {
    #[default]
    Outside,
    Begun,
    /// As in the choice of a character set, `ESC ( B`.
    Intermediate,
    /// After `ESC [`, as in colour codes. Only the first parameter matters here.
    Control {
        number: usize,
        is_whole: bool,
    },
    /// Inside a window title or another control string.
    String,
}

/// Works byte by byte, so it cannot matter how reads split the stream.
#[derive(Default)]
pub(crate) struct Terminal {
    /// The line up to the cursor.
    line: Vec<u8>,
    /// The rest of the line, backwards.
    after_cursor: Vec<u8>,
    /// The line as it stood each time before the cursor went back.
    overwritten: Vec<u8>,
    has_new_text: bool,
    escape: Escape,
    /// The byte that would complete the CRLF or LFCR that ended the last line.
    second_half: Option<u8>,
}

pub(crate) enum Effect {
    Nothing,
    Grew,
    LineEnded,
}

impl Terminal {
    pub(crate) fn push(&mut self, byte: u8) -> Effect {
        if self.second_half.take() == Some(byte) {
            return Effect::Nothing;
        }
        if let b'\r' | b'\n' = byte {
            self.second_half = Some(if byte == b'\r' { b'\n' } else { b'\r' });
            return self.end_line();
        }
        self.escape = match (self.escape, byte) {
            (Escape::Outside, b'\t' | 0x20..=0x7e | 0x80..) => return self.print(byte),
            (_, ESCAPE) => Escape::Begun,
            (_, BELL) => Escape::Outside,
            (Escape::String, _) => Escape::String,
            (escape, _) if INVISIBLE.contains(&byte) => escape,
            (Escape::Begun, b'[') => Escape::Control { number: 0, is_whole: false },
            (Escape::Begun, b']' | b'P' | b'X' | b'^' | b'_') => Escape::String,
            (Escape::Begun | Escape::Intermediate, 0x20..=0x2f) => Escape::Intermediate,
            (Escape::Begun | Escape::Intermediate, 0x30..=0x7e) => Escape::Outside,
            (Escape::Control { number, is_whole: false }, b'0'..=b'9') => {
                let number = (number * 10 + usize::from(byte - b'0')).min(MAX_COLUMNS);
                Escape::Control { number, is_whole: false }
            }
            (Escape::Control { number, .. }, 0x20..=0x3f) => Escape::Control { number, is_whole: true },
            (Escape::Control { number, .. }, 0x40..=0x7e) => return self.control(byte, number),
            (Escape::Outside, BACKSPACE) => {
                self.keep_overwritten();
                while self.line.pop().is_some_and(is_continuation) {}
                Escape::Outside
            }
            _ => return self.print(NOISE_BYTE),
        };
        Effect::Nothing
    }

    /// The line so far, up to the cursor.
    pub(crate) fn line(&self) -> &[u8] {
        &self.line
    }

    /// Puts `text` back at the start of the line, after it was wrongly taken for a prompt.
    pub(crate) fn put_in_front(&mut self, text: &str) {
        self.line.splice(..0, text.bytes());
    }

    /// Empties the line, and gives it as text.
    pub(crate) fn take_line(&mut self) -> String {
        self.line.extend(self.after_cursor.drain(..).rev());
        let text = decode(&self.line);
        self.line.clear();
        self.has_new_text = false;
        text
    }

    /// The earlier states of the line that backspaces or cursor moves have changed since.
    pub(crate) fn take_overwritten(&mut self) -> Vec<String> {
        let states = self.overwritten.split(|byte| *byte == b'\n').filter(|state| !state.is_empty());
        let states = states.map(decode).collect();
        self.overwritten.clear();
        states
    }

    fn print(&mut self, byte: u8) -> Effect {
        (self.escape, self.has_new_text) = (Escape::Outside, true);
        if !is_continuation(byte) {
            self.after_cursor.pop();
            while self.after_cursor.pop_if(|byte| is_continuation(*byte)).is_some() {}
        }
        self.line.push(byte);
        if self.line.len() < MAX_LINE_BYTES {
            return Effect::Grew;
        }
        self.line.push(NOISE_BYTE);
        Effect::LineEnded
    }

    fn end_line(&mut self) -> Effect {
        // Unlike on a terminal, so that noise which looks like a sequence swallows one line at most.
        self.escape = Escape::Outside;
        Effect::LineEnded
    }

    fn control(&mut self, command: u8, number: usize) -> Effect {
        self.escape = Escape::Outside;
        let count = number.max(1);
        match command {
            b'C' => self.move_right(count),
            b'D' => self.move_left(count),
            b'G' => {
                self.move_left(self.line.len());
                self.move_right(count - 1);
            }
            b'K' if number > 0 => {
                self.keep_overwritten();
                self.line.clear();
                self.after_cursor.clear();
            }
            b'K' | b'J' => self.after_cursor.clear(),
            // Only one line is kept, so a move to another one ends it.
            b'A' | b'B' | b'E' | b'F' | b'H' | b'd' | b'f' if !self.line.trim_ascii().is_empty() => {
                return self.end_line();
            }
            _ => {}
        }
        Effect::Nothing
    }

    fn move_left(&mut self, mut columns: usize) {
        self.keep_overwritten();
        while columns > 0
            && let Some(byte) = self.line.pop()
        {
            self.after_cursor.push(byte);
            columns -= usize::from(!is_continuation(byte));
        }
    }

    fn move_right(&mut self, columns: usize) {
        for _ in 0..columns.min(MAX_LINE_BYTES.saturating_sub(self.line.len())) {
            self.line.push(self.after_cursor.pop().unwrap_or(b' '));
            while let Some(byte) = self.after_cursor.pop_if(|byte| is_continuation(*byte)) {
                self.line.push(byte);
            }
        }
    }

    fn keep_overwritten(&mut self) {
        if std::mem::take(&mut self.has_new_text) && self.overwritten.len() < MAX_OVERWRITTEN_BYTES {
            self.overwritten.extend(self.line.iter().chain(self.after_cursor.iter().rev()).chain(b"\n"));
        }
    }
}

fn is_continuation(byte: u8) -> bool {
    byte & 0xc0 == 0x80
}

/// `bytes` as text without control characters other than tab.
pub(crate) fn decode(bytes: &[u8]) -> String {
    if bytes.iter().all(|byte| matches!(byte, b' '..=b'~'))
        && let Ok(text) = str::from_utf8(bytes)
    {
        return text.into();
    }
    let text = String::from_utf8_lossy(bytes);
    text.chars().map(|c| if c.is_control() && c != '\t' { NOISE } else { c }).collect()
}

/// What follows the last noise in `text`.
pub(crate) fn after_noise(text: &str) -> &str {
    text.rsplit(NOISE).next().unwrap_or_default()
}
