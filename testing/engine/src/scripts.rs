//! Targets whose inputs are letters, and whose reply is a rule over the letters since reset.

use probbbc_engine::{Output, Property, Settings};

use crate::driver::{Driver, Reply, Run};

/// The names of the first `count` inputs: `a`, `b` and so on.
pub fn letters(count: usize) -> Vec<String> {
    ('a'..='z').take(count).map(String::from).collect()
}

/// The reply with these propositions.
pub fn says(text: &str) -> Reply {
    Reply::Output(Output::parse(text))
}

/// `crash` or `ok`.
pub fn crash_if(is_crash: bool) -> Reply {
    says(if is_crash { "crash" } else { "ok" })
}

/// Whether the last of `keys` is the `count`th of its kind, and is `key`.
pub fn is_nth(keys: &str, key: char, count: usize) -> bool {
    keys.ends_with(key) && keys.matches(key).count() == count
}

/// A target that says `ok` on reset, and answers each input by `rule`.
pub fn scripted(mut rule: impl FnMut(&str) -> Reply) -> impl FnMut(Option<usize>) -> Reply {
    let mut keys = String::new();
    move |input| {
        let Some(input) = input else {
            keys.clear();
            return says("ok");
        };
        keys.push(char::from(b'a' + input as u8));
        rule(&keys)
    }
}

/// Searches the target of `rule`, which has so many `inputs`.
pub fn run_script(formula: &str, inputs: usize, settings: &Settings, rule: impl FnMut(&str) -> Reply) -> Run {
    Driver::new(&[Property::parse(formula).unwrap()], &letters(inputs), settings).run(scripted(rule))
}

/// The inputs of a trace of a conclusion, as one word.
pub fn keys_of(trace: &Option<(Output, Vec<(String, Output)>)>) -> Option<String> {
    trace.as_ref().map(|(_, steps)| steps.iter().map(|(input, _)| input.as_str()).collect())
}
