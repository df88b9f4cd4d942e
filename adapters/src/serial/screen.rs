//! Turns a board's bytes into lines, as a terminal would show them.

use crate::lines::MAX_LINE_BYTES;

/// Stands in a line for bytes that are not text.
pub(super) const NOISE: char = char::REPLACEMENT_CHARACTER;

const BELL: u8 = 0x07;
const BACKSPACE: u8 = 0x08;
const ESCAPE: u8 = 0x1b;
/// Never part of UTF-8, so it decodes to [`NOISE`].
const NOISE_BYTE: u8 = 0xff;

/// How far into an escape sequence (ECMA-48) the stream is.
#[derive(Clone, Copy, Default)]
enum Escape {
    #[default]
    Outside,
    Begun,
    /// After `ESC [`, as in colour codes.
    Control,
    /// After `ESC ]`, as in window titles.
    Title,
}

/// Works byte by byte, so it cannot matter how reads split the stream.
#[derive(Default)]
pub(super) struct Screen {
    line: Vec<u8>,
    escape: Escape,
    /// The byte that would complete the CRLF or LFCR that ended the last line.
    second_half: Option<u8>,
}

pub(super) enum Effect {
    Nothing,
    Grew,
    LineEnded,
}

impl Screen {
    pub(super) fn push(&mut self, byte: u8) -> Effect {
        if self.second_half.take() == Some(byte) {
            return Effect::Nothing;
        }
        if let b'\r' | b'\n' = byte {
            self.second_half = Some(if byte == b'\r' { b'\n' } else { b'\r' });
            // Unlike on a terminal, so that noise which looks like a sequence swallows one line at most.
            self.escape = Escape::Outside;
            return Effect::LineEnded;
        }
        self.escape = match (self.escape, byte) {
            (_, ESCAPE) => Escape::Begun,
            (Escape::Begun, b'[') | (Escape::Control, 0x20..=0x3f) => Escape::Control,
            (Escape::Begun, b']') => Escape::Title,
            (Escape::Begun, 0x20..=0x2f) => Escape::Begun,
            (Escape::Begun | Escape::Control, 0x30..=0x7e) | (_, BELL) => Escape::Outside,
            (Escape::Title, _) => Escape::Title,
            (Escape::Outside, BACKSPACE) => {
                while self.line.pop().is_some_and(is_continuation) {}
                Escape::Outside
            }
            (Escape::Outside, b'\t' | 0x20..) => return self.show(byte),
            _ => return self.show(NOISE_BYTE),
        };
        Effect::Nothing
    }

    /// Adds a byte to the line as it is.
    pub(super) fn show(&mut self, byte: u8) -> Effect {
        self.escape = Escape::Outside;
        self.line.push(byte);
        if self.line.len() < MAX_LINE_BYTES {
            return Effect::Grew;
        }
        self.line.push(NOISE_BYTE);
        Effect::LineEnded
    }

    /// The line so far.
    pub(super) fn line(&self) -> &[u8] {
        &self.line
    }

    pub(super) fn clear_line(&mut self) {
        self.line.clear();
    }
}

fn is_continuation(byte: u8) -> bool {
    byte & 0xc0 == 0x80
}

/// `bytes` as trimmed text without control characters other than tab.
pub(super) fn decode(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    text.trim().chars().map(|c| if c.is_control() && c != '\t' { NOISE } else { c }).collect()
}

/// What follows the last noise in `text`.
pub(super) fn after_noise(text: &str) -> &str {
    text.rsplit(NOISE).next().unwrap_or_default()
}
