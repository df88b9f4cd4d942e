//! Keeps the arguments of a target's commands from the daemon's clients, and its secret keys from everyone.
//!
//! A mistyped command is quoted in an error, and programs repeat their arguments in usage messages and
//! tracebacks. Any argument may be a secret, so all of them are blanked out of such text.

use std::borrow::Cow;
use std::path::Path;

use probbbc_engine::{Output, printable};
use toml::{Table, Value};

use crate::kinds;
use crate::spec::secrets;

const BLANK: &str = "***";
/// Shorter words, such as `1` or `on`, are no secrets, and blanking them would garble every message.
const SHORTEST_WORD: usize = 4;
/// A word of letters alone that is shorter than this is left alone where it begins a longer word.
const SHORTEST_PREFIX: usize = 8;
/// An argument that holds one of these names a credential, or is followed by one.
const CREDENTIAL_NAMES: &[&str] = &["token", "secret", "pass", "pwd", "key", "auth", "bearer", "credential"];
/// Words that commands share with probbbc's own messages, as in `["openocd", "-c", "reset; exit"]`.
const COMMON_WORDS: &[&str] = &[
    "reset", "restart", "start", "stop", "exit", "step", "power", "cycle", "port", "board", "broker",
    "target",
];
/// What parts the words of an argument, which may be a whole line for a shell.
const WORD_SEPARATORS: &[char] = &[' ', '\t', '\n', '\r', '\'', '"', ';'];
/// What parts a value from its name, or a password from the rest of a URL.
const PART_SEPARATORS: &[char] = &['=', ':', '@', '&', '?', ','];

/// What to hide of one target. The default hides nothing.
#[derive(Clone, Default)]
pub(crate) struct Redaction {
    /// Hidden in messages and logs.
    words: Vec<String>,
    /// Hidden in outputs too. Other arguments may well be propositions, as in `["sh", "-c", "echo idle"]`.
    credentials: Vec<String>,
}

impl Redaction {
    /// Hides the values of those of a target's `keys` that its kind or an action calls secret.
    pub(crate) fn of_secrets(keys: &Table) -> Self {
        let kind = keys.get("kind").and_then(Value::as_str).and_then(kinds::find);
        let names = kind.map_or(&[][..], |kind| kind.secret_keys);
        let mut redaction = Self::default();
        keys.iter().for_each(|(key, value)| redaction.add_secrets_in(value, names.contains(&&**key), names));
        let is_binary = keys.get("binary") == Some(&Value::Boolean(true));
        for (path, text) in secrets::all(keys) {
            let digits = text.replace("0x", "").replace(|it: char| !it.is_ascii_hexdigit(), "");
            let decoded = path.ends_with(".hex").then(|| hex::decode(digits).ok()).flatten();
            let bytes = decoded.as_deref().unwrap_or(text.as_bytes());
            for text in [text.as_str(), &String::from_utf8_lossy(bytes)] {
                // A device may repeat only the password of `login PASSWORD`.
                let arguments = text.split_whitespace().skip(1);
                arguments.chain([text.trim()]).for_each(|secret| redaction.add_value(secret, true));
            }
            // A binary reply shows as hex, and may repeat any part of the request.
            for part in bytes.windows(SHORTEST_WORD).filter(|_| is_binary) {
                redaction
                    .add_value(&Vec::from_iter(part.iter().map(|it| format!("{it:02x}"))).join(" "), false);
            }
        }
        redaction
    }

    /// Hides those, and the arguments of every command among the `keys`.
    pub(crate) fn of_commands(keys: &Table) -> Self {
        let folder = Path::new(keys.get("folder").and_then(Value::as_str).unwrap_or_default());
        let mut redaction = Self::of_secrets(keys);
        keys.iter().for_each(|(key, value)| redaction.add_commands_in(key, value, folder));
        redaction
    }

    fn add_secrets_in(&mut self, value: &Value, is_secret: bool, names: &[&str]) {
        match value {
            Value::Array(items) => items.iter().for_each(|item| self.add_secrets_in(item, is_secret, names)),
            Value::Table(table) => table
                .iter()
                .for_each(|(key, it)| self.add_secrets_in(it, is_secret || names.contains(&&**key), names)),
            Value::String(text) if is_secret => {
                self.add_value(text, true);
                // The report shows the spec, where the text may have escapes.
                self.add_value(value.to_string().trim_matches(['"', '\'']), false);
            }
            Value::Integer(number) if is_secret => self.add_value(&number.to_string(), true),
            _ => {}
        }
    }

    fn add_commands_in(&mut self, key: &str, value: &Value, folder: &Path) {
        match value {
            Value::Array(items) if key.ends_with("command") || key == "power_cycle" => {
                self.add_command(items.iter().filter_map(Value::as_str), folder);
            }
            Value::Array(items) => items.iter().for_each(|item| self.add_commands_in("", item, folder)),
            Value::Table(table) => table.iter().for_each(|(key, it)| self.add_commands_in(key, it, folder)),
            _ => {}
        }
    }

    fn add_command<'a>(&mut self, arguments: impl Iterator<Item = &'a str>, folder: &Path) {
        let names_credential =
            |word: &str| CREDENTIAL_NAMES.iter().any(|it| word.to_lowercase().contains(it));
        let words = arguments.flat_map(|it| it.split(WORD_SEPARATORS)).filter(|word| !word.is_empty());
        let mut follows_credential_name = false;
        for (index, word) in words.enumerate() {
            let (name, value) = match word.split_once('=') {
                Some((name, value)) if !name.contains('/') => (name, value),
                _ if word.starts_with("--") => (word, ""),
                // A short option may have its value attached, as in `-phunter2`.
                _ if word.starts_with('-') => word.split_at_checked(2).unwrap_or(("", word)),
                _ => ("", word),
            };
            let is_credential = follows_credential_name || names_credential(name) || value.contains('@');
            // The names of the program and of its files are what makes an error message useful.
            let is_program = index == 0 && name.is_empty();
            if !is_program && (is_credential || !folder.join(value).is_file()) {
                self.add_value(value, is_credential);
            }
            follows_credential_name = !is_program
                && names_credential(word)
                && (value.is_empty() || name.is_empty() && is_label(word));
        }
    }

    fn add_value(&mut self, value: &str, is_credential: bool) {
        let parts = value.split(PART_SEPARATORS).chain([value]).filter(|part| part.len() >= SHORTEST_WORD);
        let parts = parts.filter(|part| is_credential || !COMMON_WORDS.contains(part));
        // Messages quote text with its control characters escaped, and some with its backslashes doubled.
        let spellings = |part: &str| [part.into(), printable(part).into(), part.replace('\\', r"\\")];
        for word in parts.flat_map(spellings) {
            if !self.words.contains(&word) {
                self.words.push(word);
            }
        }
        if is_credential && value.len() >= SHORTEST_WORD {
            self.credentials.push(value.into());
        }
    }

    /// Leaves the outputs that these `properties` may name as they are, since hiding one could fake a pass.
    pub(crate) fn sparing<'a>(mut self, properties: impl Iterator<Item = &'a str>) -> Self {
        properties.for_each(|text| self.credentials.retain(|credential| !text.contains(credential)));
        self
    }

    /// `text` with each hidden word blanked out.
    pub(crate) fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let (mut shown, mut copied) = (String::new(), 0);
        for (start, _) in text.char_indices().take_while(|_| !self.words.is_empty()) {
            let longest = self.words.iter().filter_map(|word| match_length(text, start, word)).max();
            let Some(length) = longest else { continue };
            if start >= copied {
                shown.extend([&text[copied..start], BLANK]);
            }
            copied = copied.max(start + length);
        }
        if copied == 0 { text.into() } else { (shown + &text[copied..]).into() }
    }

    /// `output` with each credential in it blanked out.
    pub(crate) fn output(&self, output: Output) -> Output {
        if !self.credentials.iter().any(|credential| output.text().contains(credential)) {
            return output;
        }
        let blank = |text: String, credential: &String| text.replace(credential, BLANK);
        let hidden = Output::parse(&self.credentials.iter().fold(output.text().into(), blank));
        if output.is_final() { hidden.into_final() } else { hidden }
    }
}

/// Whether `word` is one like `Authorization:`, `Bearer` or `password`, rather than a file's name or a value.
fn is_label(word: &str) -> bool {
    word.chars().all(|character| character.is_ascii_alphabetic() || "-_:".contains(character))
}

/// How many bytes of `word` stand at `start` in `text`: all, or its beginning where a quotation is cut off.
fn match_length(text: &str, start: usize, word: &str) -> Option<usize> {
    let common = text[start..].chars().zip(word.chars()).take_while(|(a, b)| a == b);
    let length: usize = common.map(|(character, _)| character.len_utf8()).sum();
    let after = &text[start + length..];
    let is_cut_off = length >= SHORTEST_WORD && (after.is_empty() || after.starts_with('"'));
    let is_in_longer_word = || {
        word.len() < SHORTEST_PREFIX
            && word.chars().all(char::is_alphabetic)
            && after.starts_with(char::is_alphabetic)
    };
    (is_cut_off || length == word.len() && !is_in_longer_word()).then_some(length)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn redaction(keys: &str) -> Redaction {
        Redaction::of_commands(&keys.parse().unwrap())
    }

    #[test]
    fn arguments_are_hidden_however_they_are_written_and_quoted() {
        for (keys, text, shown) in [
            (
                "command = ['flash --pin 8642']",
                "cannot start `flash --pin 8642`",
                "cannot start `flash --pin ***`",
            ),
            ("command = ['PIN=8642', 'flash']", "cannot start `PIN=8642`", "cannot start `PIN=***`"),
            ("command = ['db', '-phunter']", "bad option -phunter", "bad option -p***"),
            ("power_cycle = ['curl', 'http://me:hunter2@pdu']", "login hunter2 failed", "login *** failed"),
            ("reset = [{ command = ['a', 'hunter2'] }]", "(\"no hunte\")", "(\"no ***\")"),
            ("boards = [{ power_cycle = ['a', 'x\\y12'] }]", r"'x\\y12'", "'***'"),
            (
                "broker_command = ['a', 'exec', 'on']",
                "exec: not executable on it",
                "***: not executable on it",
            ),
            ("command = ['cargo', 'Cargo.toml']", "cargo: Cargo.toml", "cargo: Cargo.toml"),
            ("power_cycle = ['openocd', '-c', 'reset; exit']", "did not reset", "did not reset"),
            ("inputs = ['open', 'close']", "close", "close"),
            ("inputs.key = { hex = '68756e74657232320a', secret = true }", "key hunter22", "key ***"),
            ("binary = true\ninputs.key = { hex = '01deadbeef', secret = true }", "07 de ad be ef", "07 ***"),
        ] {
            assert_eq!(redaction(keys).text(text), shown, "{keys}");
        }
    }

    #[test]
    fn outputs_lose_only_credentials_that_no_property_names() {
        let redaction = redaction("command = ['sh', '-c', 'echo idle --token hunter2 --key=crash']");
        let output = redaction.sparing(["F crash"].into_iter()).output(Output::parse("idle crash 'hunter2'"));
        assert_eq!(output, Output::parse("idle crash '***'"));
    }
}
