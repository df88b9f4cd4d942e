//! Replies that end in a line such as `OK` or `ERROR`, from a board without a prompt.

use std::sync::LazyLock;

use regex::Regex;

use super::patterns::{compile, escaped};
use super::recording::Recording;

/// The usual final codes. A draft has them all, as those of failure may not have shown while it was made.
const USUAL: &str = r"(?i:ok|(\+cm[es] )?error\b.*|err\b.*|fail(ed)?)|NO CARRIER";

static IS_USUAL: LazyLock<Regex> = LazyLock::new(|| compile(&format!("^({USUAL})$")));

/// A pattern for the line that ends each of the `replies`, if some of them have other lines before it. Replies of
/// one line need none.
pub(super) fn pattern(replies: &[&Recording]) -> Option<String> {
    let outputs: Vec<_> =
        replies.iter().map(|reply| reply.output(None)).filter(|it| !it.is_empty()).collect();
    let mut unusual = outputs.iter().filter(|lines| !lines.iter().any(|line| IS_USUAL.is_match(line)));
    let pattern = match unusual.next().and_then(|lines| lines.last()) {
        None => format!("^({USUAL})$"),
        // One word is a code if it ends all other replies too, and those differ before it.
        Some(word) => {
            let starts: Vec<_> =
                outputs.iter().filter(|it| it.last() == Some(word)).map(|it| it[0]).collect();
            let is_code = word.chars().all(char::is_alphabetic)
                && unusual.all(|lines| lines.last() == Some(word))
                && starts.iter().any(|start| *start != starts[0]);
            is_code.then(|| format!("^({}|{USUAL})$", escaped(word)))?
        }
    };
    let code = compile(&pattern);
    outputs.iter().any(|lines| !code.is_match(lines[0])).then_some(pattern)
}
