//! The rules that turn a reply's text into propositions.

mod in_trace;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use indexmap::IndexMap;
use probbbc_engine::{Output, normalized};
use regex::Regex;
use serde::Deserialize;

use super::json;
use super::number::NumberType;
use super::pattern::pattern;
use super::protocol::Prompt;
use super::terminal::NOISE;
use crate::form::{Form, parse_hex};
use crate::lines::MAX_LINE_BYTES;
use crate::spec_error::{SpecError, check_proposition};
use crate::target::{Fault, FaultKind};

const MAX_RULES: usize = 1_000;
/// What holds after a reset whose ready line fits no rule.
pub(crate) const READY: &str = "ready";

/// The long form of an entry of `replies`.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RuleSpec {
    #[serde(rename = "match")]
    pattern: Option<String>,
    unless: Option<String>,
    json: Option<String>,
    number: Option<String>,
    above: Option<f64>,
    at_least: Option<f64>,
    below: Option<f64>,
    at_most: Option<f64>,
    differs_from: Option<String>,
    falls_by: Option<f64>,
    rises_by: Option<f64>,
    slower_than: Option<crate::Duration>,
}

impl RuleSpec {
    fn has_bounds(&self) -> bool {
        self.above.or(self.at_least).or(self.below).or(self.at_most).is_some()
    }

    fn admits(&self, value: f64) -> bool {
        self.above.is_none_or(|bound| value > bound)
            && self.at_least.is_none_or(|bound| value >= bound)
            && self.below.is_none_or(|bound| value < bound)
            && self.at_most.is_none_or(|bound| value <= bound)
    }

    fn admits_any(&self, range: RangeInclusive<f64>) -> bool {
        let bounds = [self.above, self.at_least, self.below, self.at_most].into_iter().flatten();
        let near = bounds.flat_map(|bound| [bound.next_down(), bound, bound.next_up()]);
        near.chain([*range.start(), *range.end()]).any(|value| range.contains(&value) && self.admits(value))
    }
}

struct Rule {
    proposition: String,
    pattern: Regex,
    /// The names whose values stand in its pattern.
    names: Vec<String>,
    /// Fits the lines that the rule does not see.
    unless: Option<Regex>,
    number: Option<NumberType>,
    spec: RuleSpec,
}

impl Rule {
    fn new(name: &str, form: &Form<RuleSpec>) -> Result<Self, SpecError> {
        let key = format!("replies.{name}");
        check_proposition(&key, name)?;
        let refuse = |message: &str| Err(SpecError::new(&key, message));
        let spec = match form {
            Form::Text(text) => RuleSpec { pattern: Some(text.clone()), ..RuleSpec::default() },
            Form::Table(spec) => spec.clone(),
            Form::List(_) => return refuse("write one pattern, with | between its alternatives"),
        };
        let unless =
            spec.unless.as_deref().map(|text| pattern(&format!("{key}.unless"), text)).transpose()?;
        spec.check_changes(&key)?;
        let (pattern, names) = match (&spec.pattern, &spec.json) {
            (_, Some(pointer)) if !json::is_pointer(pointer) => {
                return refuse(r#"`json` is a path that begins with /, like "/state/on""#);
            }
            (Some(text), _) => in_trace::pattern_with_names(&key, text)?,
            (None, None) if !spec.only_times() => {
                return refuse("`match` is missing; write the pattern there");
            }
            (None, _) => (pattern(&key, "^(.*)$")?, Vec::new()),
        };
        if (spec.has_bounds() || spec.compares()) && pattern.captures_len() != 2 {
            return refuse(
                r"a threshold needs exactly one group, as does a comparison, around the number, like 'T=(\d+)'; write other groups as (?:…)",
            );
        }
        if spec.has_bounds() && !spec.admits_any(f64::NEG_INFINITY..=f64::INFINITY) {
            return refuse("no number lies within these thresholds; check which is the lower one");
        }
        let number = spec.number.as_deref().map(|name| Self::number_type(&key, name, &spec)).transpose()?;
        Ok(Self { proposition: normalized(name).into(), pattern, names, unless, number, spec })
    }

    fn number_type(key: &str, name: &str, spec: &RuleSpec) -> Result<NumberType, SpecError> {
        let message = match NumberType::parse(name) {
            None => format!(
                r#"{name:?} is no type; write u, i or f, the bits, and above 8 bits be or le, like "u8", "i16be" or "f32le""#
            ),
            Some(_) if !spec.has_bounds() && !spec.compares() => {
                "has no effect without a threshold; add `above`, `at_least`, `below` or `at_most`".into()
            }
            Some(number) if !spec.admits_any(number.range()) => {
                format!("no {number} lies within these thresholds; check the sign and the size")
            }
            Some(number) => return Ok(number),
        };
        Err(SpecError::new(format!("{key}.number"), message))
    }

    /// What the pattern sees of `reply`, if it fits that.
    fn fitting<'a>(&self, reply: &'a str) -> Option<Cow<'a, str>> {
        let reply: Cow<_> = match self.unless.as_ref().filter(|unless| unless.is_match(reply)) {
            Some(unless) => Vec::from_iter(reply.lines().filter(|it| !unless.is_match(it))).join("\n").into(),
            None => reply.into(),
        };
        let subject = match &self.spec.json {
            Some(pointer) => json::values_at(pointer, &reply)?.into(),
            None => reply,
        };
        (!self.spec.only_times() && self.pattern.is_match(&subject)).then_some(subject)
    }

    fn captured<'a>(&'a self, reply: &'a str) -> impl Iterator<Item = &'a str> {
        self.pattern.captures_iter(reply).filter_map(|groups| Some(groups.get(1)?.as_str().trim()))
    }
}

pub(crate) struct ReplyRules {
    /// Without rules, the words of a reply are its propositions.
    rules: Option<Vec<Rule>>,
    on_unmatched: Option<Output>,
    numbers_are_hex: bool,
    pub(crate) prompt: Option<Prompt>,
}

impl ReplyRules {
    pub(crate) fn new(
        replies: Option<&IndexMap<String, Form<RuleSpec>>>,
        on_unmatched: Option<&str>,
        numbers_are_hex: bool,
    ) -> Result<Self, SpecError> {
        if replies.is_some_and(|replies| !(1..=MAX_RULES).contains(&replies.len())) {
            return Err(SpecError::new("replies", format!("must hold from 1 to {MAX_RULES} rules")));
        }
        if replies.is_none() && on_unmatched.is_some() {
            return Err(SpecError::new("on_unmatched", "has no effect without `replies`; add rules there"));
        }
        let compile = |replies: &IndexMap<String, _>| -> Result<Vec<Rule>, SpecError> {
            replies.iter().map(|(name, form)| Rule::new(name, form)).collect()
        };
        let rules = replies.map(compile).transpose()?;
        Ok(Self { rules, on_unmatched: on_unmatched.map(Output::parse), numbers_are_hex, prompt: None })
    }

    pub(crate) fn has_rules(&self) -> bool {
        self.rules.is_some()
    }

    pub(crate) fn on_unmatched(&self) -> Option<&Output> {
        self.on_unmatched.as_ref()
    }

    /// The propositions that the rules name, if there are rules.
    pub(crate) fn propositions(&self) -> Option<BTreeSet<String>> {
        Some(self.rules.as_ref()?.iter().map(|rule| rule.proposition.clone()).collect())
    }

    pub(crate) fn output_of_reply(&self, reply: &str) -> Result<Output, Fault> {
        if reply.contains(NOISE) {
            return Err(garbled(if reply.len() > MAX_LINE_BYTES {
                format!("the reply is longer than the limit of {MAX_LINE_BYTES} bytes")
            } else {
                format!("the reply \"{reply:.80}\" holds bytes that are not text; check `baud` and `framing`")
            }));
        }
        let Some(rules) = &self.rules else { return Ok(Output::parse(reply)) };
        let output = self.apply(rules, reply)?.map(|output| self.with_unmatched_body(output, reply));
        output.or_else(|| reply.is_empty().then(|| Output::parse(""))).or(self.on_unmatched.clone()).ok_or_else(|| {
            garbled(format!(
                "the reply \"{reply:.80}\" fits nothing in `replies`; add a rule for it, put it in `ignore`, or name it with `on_unmatched`"
            ))
        })
    }

    /// Adds `on_unmatched` to `output` if nothing but a final code explains `reply`, as `OK` ends any reply.
    fn with_unmatched_body(&self, output: Output, reply: &str) -> Output {
        let (Some(unmatched), Some(prompt)) = (&self.on_unmatched, &self.prompt) else { return output };
        let (codes, body): (Vec<_>, Vec<_>) = reply.lines().partition(|line| prompt.is(line));
        let is_explained = || self.explains(&body.join("\n")) || self.fits_further_rule(reply, &codes);
        if codes.is_empty() || body.is_empty() || is_explained() {
            return output;
        }
        Output::from_names([output.text(), unmatched.text()])
    }

    /// Whether the pattern of a rule fits `text`, whatever its numbers.
    pub(crate) fn explains(&self, text: &str) -> bool {
        self.rules.iter().flatten().any(|rule| rule.fitting(text).is_some())
    }

    pub(crate) fn output_of_ready_line(&self, line: &str) -> Output {
        let by_rules = self.rules.as_ref().and_then(|rules| self.apply(rules, line).ok().flatten());
        by_rules.unwrap_or_else(|| Output::parse(READY))
    }

    /// The propositions of the rules that fit `text`, which need not be a whole or a clean reply.
    pub(crate) fn matching_propositions(&self, text: &str) -> Vec<&str> {
        let text = text.replace(NOISE, "\n");
        let holds = |rule: &&Rule| {
            let Some(text) = rule.fitting(&text) else { return false };
            let mut numbers = rule.captured(&text).filter_map(|digits| self.number(rule, digits));
            !rule.spec.has_bounds() || numbers.any(|it| rule.spec.admits(it))
        };
        self.rules.iter().flatten().filter(holds).map(|rule| rule.proposition.as_str()).collect()
    }

    /// Whether a rule fits `text` that fits none of `others`.
    pub(crate) fn fits_further_rule(&self, text: &str, others: &[&str]) -> bool {
        let mut names = self.matching_propositions(text.trim());
        for other in others {
            if !names.is_empty() {
                let known = self.matching_propositions(other.trim());
                names.retain(|name| !known.contains(name));
            }
        }
        !names.is_empty()
    }

    /// A rule without `number` that does not hold for the frame, but would if its bytes were signed.
    pub(crate) fn holding_if_signed(&self, frame: &str, output: &Output) -> Option<(&str, NumberType)> {
        let rules = self.rules.iter().flatten().filter(|_| self.numbers_are_hex);
        let untyped = rules.filter(|rule| rule.number.is_none() && rule.spec.has_bounds());
        untyped.filter(|rule| !output.holds(&rule.proposition)).find_map(|rule| {
            rule.captured(frame).find_map(|text| {
                let bytes = parse_hex("", text).ok()?;
                let signed = NumberType::signed(bytes.len())?;
                rule.spec.admits(signed.read(&bytes)?).then_some((rule.proposition.as_str(), signed))
            })
        })
    }

    /// The output by `rules`, or `None` if no pattern fits. A pattern that fits with its number out of bounds
    /// adds no proposition, but the reply counts as understood.
    fn apply(&self, rules: &[Rule], reply: &str) -> Result<Option<Output>, Fault> {
        let (mut names, mut is_explained) = (Vec::new(), false);
        for (rule, text) in rules.iter().filter_map(|rule| Some((rule, rule.fitting(reply)?))) {
            is_explained = true;
            let needs_number = rule.spec.has_bounds() || rule.spec.falls_by.or(rule.spec.rises_by).is_some();
            if !needs_number || self.is_within_bounds(rule, &text)? {
                names.push(rule.proposition.as_str());
            }
        }
        Ok(is_explained.then(|| Output::from_names(names)))
    }

    fn is_within_bounds(&self, rule: &Rule, reply: &str) -> Result<bool, Fault> {
        let mut is_within = false;
        for text in rule.captured(reply) {
            let value = self.number(rule, text).ok_or_else(|| {
                let (name, kind) = (&rule.proposition, rule.number.map(|number| number.to_string()));
                let kind = kind.as_deref().unwrap_or("number");
                garbled(format!(
                    "`replies.{name}` captured \"{text:.80}\", which is no {kind}; narrow its group"
                ))
            })?;
            is_within |= rule.spec.admits(value);
        }
        Ok(is_within)
    }

    fn number(&self, rule: &Rule, text: &str) -> Option<f64> {
        match rule.number {
            Some(number) => number.read(&parse_hex("", text).ok()?),
            None => self.untyped_number(text),
        }
    }

    fn untyped_number(&self, text: &str) -> Option<f64> {
        let prefixed = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"));
        match prefixed.or(self.numbers_are_hex.then_some(text)) {
            Some(digits) => u64::from_str_radix(&digits.replace(' ', ""), 16).ok().map(|value| value as f64),
            None => text.parse().ok().filter(|value: &f64| !value.is_nan()),
        }
    }
}

fn garbled(message: String) -> Fault {
    Fault::new(FaultKind::Garbled, message)
}
