//! The values of a trace, and the `{name}` placeholders that stand for them.

use std::collections::BTreeMap;
use std::ops::Range;

use probbbc_engine::Values;

/// The latest value of a name.
#[derive(Clone)]
pub(crate) struct Value {
    pub(crate) text: String,
    /// Whether the device has said it, so that it may be any text. Otherwise the spec has it.
    pub(crate) is_from_device: bool,
}

/// What one trace has sent and heard so far.
#[derive(Clone, Default)]
pub(crate) struct Memory {
    pub(crate) latest: BTreeMap<String, Value>,
    /// By the index of a rule, the first number that it has captured.
    pub(super) first_numbers: BTreeMap<usize, f64>,
}

impl Memory {
    /// Takes in the values that the search has chosen for a step.
    pub(crate) fn choose(&mut self, values: &Values) {
        let value = |text: &str| Value { text: text.into(), is_from_device: false };
        self.latest.extend(values.iter().map(|(name, text)| (name.into(), value(text))));
    }

    pub(crate) fn remember(&mut self, name: &str, text: &str) {
        self.latest.insert(name.into(), Value { text: text.into(), is_from_device: true });
    }

    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        self.latest.get(name).map(|value| value.text.as_str())
    }
}

/// Each `{name}` in `text`, declared or not, and its place with the braces.
pub(crate) fn placeholders(text: &str) -> impl Iterator<Item = (&str, Range<usize>)> {
    text.match_indices('{').filter_map(|(start, _)| {
        let end = start + 1 + text[start + 1..].find(['{', '}'])?;
        let name = &text[start + 1..end];
        (text[end..].starts_with('}') && Values::is_name(name)).then_some((name, start..end + 1))
    })
}

/// `text` with each placeholder replaced that has a `value`. What is put in is not read again.
pub(crate) fn fill<T: AsRef<str>>(text: &str, mut value: impl FnMut(&str) -> Option<T>) -> String {
    let (mut filled, mut done) = (String::new(), 0);
    for (name, place) in placeholders(text) {
        if let Some(value) = value(name) {
            filled.extend([&text[done..place.start], value.as_ref()]);
            done = place.end;
        }
    }
    filled + &text[done..]
}

/// Whether a shell, or a script in most languages, takes `text` for one word and nothing more.
pub(crate) fn is_plain_word(text: &str) -> bool {
    text.chars().all(|it| it.is_alphanumeric() || "_-.,:/+=@".contains(it))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn only_declared_names_are_filled_in() {
        let filled = fill(r#"{"v":{v},"w":{w}} {{v}} {v {1} {}"#, |name| (name == "v").then_some("{w}"));
        assert_eq!(filled, r#"{"v":{w},"w":{w}} {{w}} {v {1} {}"#);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn filling_one_name_is_replacing_it(text in "[{}aé ]{0,12}", value in "[{}aé]{0,4}") {
            prop_assert_eq!(fill(&text, |name| (name == "a").then_some(&value)), text.replace("{a}", &value));
        }
    }
}
