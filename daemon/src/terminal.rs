//! The standard streams. Control characters are escaped on the way out, and a closed pipe is no error.

use std::io::{self, Write};
use std::path::Path;

use probbbc_engine::printable;
use serde::Serialize;

use crate::error::{Error, Result};
use crate::kinds;

/// Writes a result to standard output, and ends its last line.
pub(crate) fn show(text: &str) -> Result<()> {
    write_out(&escape_controls(text))
}

/// Writes a result to standard output as JSON, on one line.
pub(crate) fn show_json(value: &impl Serialize) -> Result<()> {
    let json = serde_json::to_string(value).map_err(Error::failure)?;
    // JSON's own escapes leave out some control characters, and those that turn the direction of text.
    let escaped = |character: char| match printable(character.encode_utf8(&mut [0; 4])).len() {
        length if length == character.len_utf8() => character.to_string(),
        _ => format!("\\u{:04x}", u32::from(character)),
    };
    write_out(&json.chars().map(escaped).chain(["\n".into()]).collect::<String>())
}

/// Writes progress, a warning or an error to standard error, and ends its last line.
pub(crate) fn note(text: &str) {
    // There is nowhere left to report a failure of standard error.
    let _ = io::stderr().write_all(escape_controls(text).as_bytes());
}

/// `text` with its control characters escaped, except for line ends.
pub(crate) fn escape_controls(text: &str) -> String {
    text.lines().map(|line| format!("{}\n", printable(line))).collect()
}

fn write_out(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::failure(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// The command that goes on with the run in `folder`.
pub(crate) fn resume_command(folder: &Path) -> String {
    format!("{} run --resume {}", kinds::program_name(), shell_word(&folder.to_string_lossy()))
}

/// `text` as one word of a shell command.
pub(crate) fn shell_word(text: &str) -> String {
    let is_plain = |character: char| character.is_alphanumeric() || "/._-+:=,@".contains(character);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
