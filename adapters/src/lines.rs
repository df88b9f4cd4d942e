//! Lines of bounded length from a pipe.

use std::io;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

/// Far longer than any set of propositions, and short enough that a flood costs no memory.
pub(crate) const MAX_LINE_BYTES: usize = 64 * 1024;

/// Reads the next line into `line`, with its line end. A line past the limit comes in pieces, and
/// `line` is left empty at the end of the stream.
pub(crate) async fn read_line(
    reader: &mut BufReader<impl AsyncRead + Unpin>,
    line: &mut Vec<u8>,
) -> io::Result<()> {
    line.clear();
    reader.take(MAX_LINE_BYTES as u64).read_until(b'\n', line).await.map(drop)
}
