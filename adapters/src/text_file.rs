//! Reads text files as editors save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use probbbc_engine::printable;

/// Room for the largest model that the engine takes.
const MAX_BYTES: u64 = 32 << 20;

/// Why a file could not be read as text. The message names the file, and is safe to print.
#[derive(Debug, thiserror::Error)]
#[error("{}", printable(.0))]
pub struct TextError(String);

/// The text of a UTF-8, UTF-16 or UTF-32 file, without its byte-order mark and with `\n` as line end.
pub fn read_text(path: &Path) -> Result<String, TextError> {
    let refuse = |cause: String| TextError(format!("cannot read {}: {cause}", path.display()));
    let mut bytes = Vec::new();
    // A pipe or a device has no length to ask for.
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| refuse(error.to_string()))? as u64 > MAX_BYTES {
        return Err(refuse(format!("it is larger than the limit of {} MiB", MAX_BYTES >> 20)));
    }
    let text = decode(bytes).and_then(|text| match text.split_once('\0') {
        Some((readable, _)) => Err(readable.into()),
        None => Ok(text),
    });
    text.map(normalised).map_err(|readable| {
        let line = normalised(readable).split('\n').count();
        refuse(format!("line {line} is not Unicode text; save the file as UTF-8"))
    })
}

/// The text. The error holds the text up to the first undecodable character.
fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        collect_text(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest)
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let (units, rest) = bytes.as_chunks();
        collect_text(units.iter().copied().map(unit).map(char::from_u32), rest)
    };
    // Without a byte-order mark, the zero bytes of the first character show the encoding, as every format
    // here starts with an ASCII character.
    match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).map_err(|error| {
            String::from_utf8_lossy(&error.as_bytes()[..error.utf8_error().valid_up_to()]).into()
        }),
    }
}

fn collect_text(characters: impl Iterator<Item = Option<char>>, rest: &[u8]) -> Result<String, String> {
    let mut text = String::new();
    for character in characters {
        let Some(character) = character else { return Err(text) };
        text.push(character);
    }
    if rest.is_empty() { Ok(text) } else { Err(text) }
}

fn normalised(mut text: String) -> String {
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    // DOS ends a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    if text.contains('\r') {
        for line_end in ["\r\r\n", "\r\n", "\r"] {
            text = text.replace(line_end, "\n");
        }
    }
    text
}
