//! Reads the specs that earlier releases wrote into their runs' folders.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::error::Result;
use crate::store::{JOURNAL, SPEC};
use crate::text_file::read_text;

/// How the journals of formats 1 and 2 begin.
const FIRST_LINES: [&str; 2] = ["4ff82468 probbbc-journal 1\n", "d6f175d2 probbbc-journal 2\n"];
/// Their runs wrote this default out. Today a length that a spec gives caps every trace.
const DEFAULT_LENGTH: &str = "\nmax_trace_length = 100\n";

/// The text of the spec at `path`, as it was meant when it was written.
pub(crate) fn read_spec(path: &Path) -> Result<String> {
    let text = read_text(path)?;
    let is_released = path.ends_with(SPEC) && text.contains(DEFAULT_LENGTH) && has_released_journal(path);
    // An empty line keeps the numbers of the lines, for messages.
    Ok(if is_released { text.replace(DEFAULT_LENGTH, "\n\n") } else { text })
}

fn has_released_journal(spec: &Path) -> bool {
    let mut line = [0; FIRST_LINES[0].len()];
    let read = File::open(spec.with_file_name(JOURNAL)).and_then(|mut file| file.read_exact(&mut line));
    read.is_ok() && FIRST_LINES.iter().any(|known| known.as_bytes() == line)
}
